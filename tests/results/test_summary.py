"""Coefficients, scalars, selection and display."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

from tests.results import synthetic
from wtgs import Summary

NAMES = ("<script>x</script>", "a & b", "$x^$", "two\nlines", "n" * 200, "plain")


@pytest.fixture(scope="module")
def exact():
    return synthetic.example(names=NAMES)


@pytest.fixture(scope="module", params=[1.0, 0.4], ids=["equal", "weighted"])
def summary(request, exact):
    return Summary(exact.draws(np.random.default_rng(0), length=20_000, power=request.param))


def test_coefficients_given_inclusion(summary, exact):
    error = exact.sd / np.sqrt(20_000 * exact.pip)  # the weights cost under half the draws
    assert np.all(np.abs(summary.mean - exact.mean) < 4 * error)
    assert np.all(np.abs(summary.sd - exact.sd) < 4 * error)


def test_intervals_have_the_exact_tails(summary, exact):
    interval = summary.interval(0.8)
    for j in range(6):
        held = exact.models[:, j] == 1
        parts = stats.norm(exact.means[held, j], np.sqrt(exact.covariance[held, j, j]))
        mass = parts.cdf(interval[j, :, None]) @ exact.probability[held] / exact.pip[j]
        np.testing.assert_allclose(mass, [0.1, 0.9], atol=4 * 0.3 / np.sqrt(20_000 * exact.pip[j]))


def test_model_size_and_top_models(summary, exact):
    sizes = np.bincount(exact.models.sum(1), exact.probability)
    found = summary.model_size_probs
    np.testing.assert_allclose(found, sizes[: len(found)], atol=0.012)
    assert abs(summary.model_size.mean - exact.pip.sum()) < 4 * summary.model_size.mcse
    for model, k in zip(summary.top_models(3), np.argsort(-exact.probability), strict=False):
        assert model.indices.tolist() == np.flatnonzero(exact.models[k]).tolist()
        assert model.names == tuple(NAMES[j] for j in model.indices)
        assert model.probability == pytest.approx(exact.probability[k], abs=0.012)


def test_a_run_that_includes_nothing():
    summary = synthetic.summary_of_pips(np.zeros((1, 200, 2)))
    assert np.isnan([summary.mean, summary.sd, *summary.interval()]).all()
    assert [(m.names, m.probability) for m in summary.top_models()] == [((), pytest.approx(1))]
    assert summary.credible_sets() == []
    assert not summary.select(fdr=0.1)
    assert summary.predict().mean.tolist() == [0] * 5
    assert summary.names == ("x0", "x1")


def test_scalars_are_weighted_and_in_natural_units():
    rng = np.random.default_rng(1)
    t = rng.normal(0.5, 1, (2, 20_000))
    draws = synthetic.draws_of_pips(np.zeros((2, 20_000, 1)), np.exp(-0.5 * t))
    problem = replace(draws.problem, family="negative_binomial", log_dispersion=np.full(5, 2.0))
    sites = {"scale": 3 + t, "model_size": t, "vector": np.stack([t, t], -1)}
    summary = Summary(replace(draws, problem=problem, intercept=t, log_dispersion=t, sites=sites))
    assert abs(summary.intercept.mean) < 4 * summary.intercept.mcse < 0.03
    assert summary.intercept.sd == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(np.log(summary.nu.interval(0.9)), [0.355, 3.645], atol=0.06)
    assert summary.sigma is None and summary.inclusion_prob is None
    assert summary.parameters["scale"].quantile(0.5) == pytest.approx(3, abs=0.03)
    assert set(summary.parameters) == {
        "intercept",
        "nu",
        "model_size",
        "scale",
        "model_size (site)",
    }


def test_selection():
    pip = np.broadcast_to([0.6, 1.0, 0.99, 0.1, 0.8, 0.95], (1, 200, 6))
    draws = synthetic.draws_of_pips(pip)
    draws.problem.inclusion_logit[1] = np.inf
    summary = Summary(draws)
    assert summary.select().names == ("x2", "x5", "x4", "x0")
    assert summary.select(0.9).indices.tolist() == [2, 5]
    chosen = summary.select(fdr=0.1)
    assert chosen.indices.tolist() == [2, 5, 4]
    assert chosen.fdr == pytest.approx(0.26 / 3)
    assert len(summary.select(fdr=0.001)) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.select(0.5, fdr=0.1), "not both"),
        (lambda s: s.select(fdr=10), "fdr must"),
        (lambda s: s.select(np.nan), "threshold must"),
        (lambda s: s.interval(95), "prob must"),
        (lambda s: s.credible_sets(95), "coverage must"),
        (lambda s: s.credible_sets(purity=-1), "purity must"),
        (lambda s: s.top_models(0), "count must"),
        (lambda s: s.table(2.5), "max_rows must"),
        (lambda s: s.resample(-1), "num_draws must"),
        (lambda s: s.to_arviz(covariates=["nope"]), "'nope'"),
        (lambda s: s.to_arviz(covariates=[6]), "6 columns"),
    ],
)
def test_bad_arguments_are_named(summary, call, message):
    with pytest.raises(ValueError, match=message):
        call(summary)


def test_frame(summary):
    frame = summary.to_frame(0.9)
    assert tuple(frame.index) == NAMES
    np.testing.assert_array_equal(frame["pip"], summary.pip)
    np.testing.assert_array_equal(frame[["lower", "upper"]], summary.interval(0.9))


def test_text_is_sorted_and_narrow(summary):
    lines = str(summary).splitlines()
    assert max(map(len, lines)) <= 100
    assert lines[4].startswith(NAMES[0]) and lines[5].startswith(NAMES[2])
    assert "4 more" in summary.table(2)


@pytest.mark.parametrize("fault", ["few", "repeated", "one heavy", "slow"])
def test_a_coefficient_that_few_draws_inform_is_not_reported(fault):
    rng = np.random.default_rng(0)
    beta, weight = rng.normal(size=(1, 600, 2)), np.ones((1, 600))
    beta[0, 200:, 1] = 0.0
    if fault == "few":
        beta[0, 3:, 1] = 0.0
    elif fault == "repeated":
        beta[0, :200, 1] = np.repeat([0.3, 0.5, 0.4, 0.9], 50)
    elif fault == "one heavy":
        weight[0, 2:200] = 1e-3
    else:
        beta[0, :200, 1] = synthetic.autoregressive(rng, (1, 200), 300)
    summary = Summary(synthetic.make_draws(synthetic.make_problem(np.eye(2)), beta, weight))
    figures = np.array([summary.mean, summary.sd, *summary.interval().T])
    assert np.isfinite(figures[:, 0]).all() and np.isnan(figures[:, 1]).all()
    assert str(summary).splitlines()[5].split()[3:7] == ["-"] * 4
    assert summary.to_frame().loc["x1", ["mean", "sd", "lower", "upper"]].isna().all()


def test_every_reported_coefficient_is_near_the_truth(exact):
    rng, misses = np.random.default_rng(2), []
    for length in [30, 100, 300, 1000] * 10:
        summary = Summary(exact.draws(rng, 1, length, power=rng.choice([1.0, 0.5])))
        misses.append((summary.mean - exact.mean) / exact.sd)
    assert 0.1 < np.isnan(misses).mean() < 0.6
    assert np.nanmax(np.abs(misses)) < 4 / np.sqrt(20)


@pytest.mark.parametrize("intercept", [False, True])
def test_columns_that_the_data_say_nothing_about(intercept):
    rng = np.random.default_rng(3)
    X, observed, total = rng.normal(size=(40, 5)), np.arange(40) > 3, np.ones(40)
    X[:, 1], X[4:, 2], X[:, 3], X[5:, 4], total[4] = 0.0, 0.0, 0.3, 0.0, 0
    X[::2, 3] = 0.1 + 0.2
    y = (rng.random(40) < 0.5) * total
    problem = synthetic.make_problem(X, y, "binomial", observed=observed, total_count=total)
    draws = synthetic.make_draws(problem, rng.normal(size=(1, 200, 5)))
    if intercept:
        problem = replace(problem, intercept_precision=1.0)
        draws = replace(draws, problem=problem, intercept=rng.normal(size=(1, 200)))
    summary, kept = Summary(draws), ("x0",) if intercept else ("x0", "x3")
    assert summary.select().names == summary.select(fdr=0.5).names == kept
    assert [group.names for group in summary.credible_sets(purity=0)] == [(x,) for x in kept]
    assert f"nothing about x1, x2, {'x3 and 1 more' if intercept else 'x4'}:" in summary.warnings[0]


def test_names_stay_text_in_html(summary):
    tags, texts, parser = set(), set(), HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.handle_data = texts.add
    parser.feed(summary._repr_html_())
    assert "table" in tags and "script" not in tags
    assert texts >= set(NAMES[:3])


def test_warnings_stay_text_in_html(summary):
    page = Summary(summary._draws, ("The data say nothing about <b>&dose</b>",))._repr_html_()
    assert "about &lt;b&gt;&amp;dose&lt;/b&gt;" in page and "<b>" not in page
