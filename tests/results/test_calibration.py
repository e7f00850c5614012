"""Over data sets drawn from the prior, stated probabilities come true as often as stated."""

from dataclasses import replace

import numpy as np
import pyro
import pytest
from pyro.infer import MCMC
from scipy.special import expit, softmax

import wtgs
from tests.results import ordinary, synthetic
from wtgs.pyro import WTGS, binomial_model, normal_model

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")


def run(model, data, draws, warmup, seed, **options):
    pyro.set_rng_seed(seed)
    mcmc = MCMC(WTGS(model, **options), draws, warmup, disable_progbar=True)
    mcmc.run(**data)
    return wtgs.summarize(mcmc)


def enumerated(seed):
    rng = np.random.default_rng(seed)
    X = synthetic.blocks(rng, 60, [4, 3, 2], 0.9)
    gamma = rng.random(9) < 0.2
    y = X @ (gamma * rng.normal(size=9)) + rng.normal(size=60)
    exact = synthetic.Enumerated(synthetic.make_problem(X, y))
    return gamma, wtgs.Summary(exact.draws(rng, chains=1, length=1000, power=0.7))


def sampled(seed):
    rng = np.random.default_rng(seed)
    X = synthetic.blocks(rng, 200, [10] * 5, 0.9)
    gamma = rng.random(50) < 0.06
    y = rng.random(200) < expit(rng.normal() + X @ (gamma * rng.normal(size=50)))
    return gamma, run(
        binomial_model(0.06, tau=1.0, autoscale=False), {"X": X, "y": y}, 300, 80, seed
    )


@pytest.mark.parametrize("fit", [enumerated, pytest.param(sampled, marks=pytest.mark.slow)])
def test_credible_sets_and_false_discoveries(fit):
    hits, false_shares, stated = [], [], []
    for seed in range(200):
        gamma, summary = fit(seed)
        hits += [gamma[group.indices].any() for group in summary.credible_sets()]
        chosen = summary.select(fdr=0.1)
        if chosen:
            false_shares.append(np.mean(~gamma[chosen.indices]))
            stated.append(chosen.fdr)
    error = np.std(false_shares) / np.sqrt(len(false_shares))
    print(
        f"{np.mean(hits):.3f} of {len(hits)} sets hold an effect; the false discovery rate is "
        f"{np.mean(false_shares):.3f} +- {error:.3f}, stated as {np.mean(stated):.3f}"
    )
    assert len(hits) > 150 and np.mean(hits) >= 0.93
    assert len(stated) > 50 and max(stated) <= 0.1
    assert abs(np.mean(false_shares) - np.mean(stated)) < 3 * error


def without_pips(summary):
    return wtgs.Summary(replace(summary._draws, pip=None))


@pytest.mark.slow
def test_stated_coverage_among_near_copies():
    """With one effect and a known sigma, each copy's share of it has a closed form."""
    gaps, sizes = [], []
    settings = [(500, {}), (100, {"compact": True}), (2000, {"weighted": True})]
    for seed, (count, noise) in enumerate([(250, 0.02), (250, 0.15), (60, 0.1), (12, 0.05)]):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(400, 1000))
        X[:, :count] = rng.normal(size=(400, 1)) + noise * X[:, :count]
        y = 0.6 * X[:, 0] + rng.normal(size=400)
        precision = (X * X).sum(0) - X.sum(0) ** 2 / 401 + 1
        score = y @ X - X.sum(0) * y.sum() / 401
        share = softmax(0.5 * score**2 / precision - 0.5 * np.log(precision))
        model = normal_model(1e-5, tau=1.0, sigma=1.0, autoscale=False)
        for draws, options in settings:
            summary = run(model, {"X": X, "y": y}, draws, 100, seed, **options)
            for each in summary, without_pips(summary):
                (group,) = each.credible_sets()
                gaps.append(group.coverage - share[group.indices].sum())
            sizes.append(len(summary.credible_sets()[0]))
        print(
            f"{count} copies, {np.sum(np.cumsum(-np.sort(-share)) < 0.95) + 1} needed: {sizes[-3:]}"
        )
    print(f"{len(gaps)} sets overstate by {np.mean(gaps):.3f} on average, {max(gaps):.3f} at most")
    assert max(gaps) <= 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draws", "options"),
    [(200, {}), (200, {"compact": True}), (1000, {"weighted": True})],
    ids=["dense", "compact", "weighted"],
)
def test_errors_near_zero_and_one(draws, options):
    hits = {}
    for seed in range(50):
        rng = np.random.default_rng([seed, len(options), draws])
        X = synthetic.blocks(rng, 100, [4, 3, 1, 1], rng.choice([0.0, 0.6, 0.9]))
        y = X[:, [0, 4, 8]] @ rng.uniform(0.4, 1.0, 3) + rng.normal(size=100)
        prior = float(rng.choice([0.002, 0.02, 0.1]))
        problem = synthetic.make_problem(np.c_[X, np.ones(100)], y, prior=prior)
        problem.inclusion_logit[-1] = 60.0  # the intercept
        exact = synthetic.Enumerated(problem).pip[:-1]
        model = normal_model(prior, tau=1.0, sigma=1.0, autoscale=False)
        summary = run(model, {"X": X, "y": y}, draws, draws // 3, seed, **options)
        for kind, each in (("kept", summary), ("not kept", without_pips(summary))):
            hit = np.abs(each.pip - exact) <= 1.96 * each.pip_mcse
            for name, near in (("0", exact < 0.05), ("1", exact > 0.95)):
                hits.setdefault(f"near {name}, pip site {kind}", []).extend(hit[near])
    print({name: f"{np.mean(found):.3f} of {len(found)}" for name, found in hits.items()})
    assert all(len(found) > 50 and np.mean(found) >= 0.92 for found in hits.values())


@pytest.mark.slow
@pytest.mark.parametrize("problems", [ordinary.simulated, ordinary.real])
def test_warnings_are_rare_where_nothing_is_wrong(problems):
    """To save time, only a short run that asks for more draws is repeated at a usual length."""
    asked, warned = 0, []
    for seed, (name, family, priors, data) in enumerate(problems()):
        model = getattr(wtgs.pyro, f"{family}_model")(**priors)
        found = run(model, data, 200, 50, seed, compact=seed % 4 == 0).warnings
        if found and all("num_samples" in text for text in found):
            asked += 1
            found = run(model, data, 1000, 300, seed, compact=seed % 4 == 0).warnings
        warned.append(bool(found))
        if found:
            print(name, family, priors, data["X"].shape, found)
    print(f"{asked} of {len(warned)} short runs ask for more draws; {sum(warned)} warn in the end")
    assert np.mean(warned) < 0.02
