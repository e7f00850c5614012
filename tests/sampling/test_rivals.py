"""Sets of covariates that explain y equally well, but only as whole sets."""

import functools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.special import expit, softmax

from tests import cases
from tests.core import build
from tests.frameworks import framework
from tests.sampling import runs
from wtgs._core import exchange
from wtgs._run import sizing
from wtgs._run.options import Options
from wtgs._run.rivals import lasso

KINDS = {
    "normal": ("normal", lambda rng, eta: rng.normal(eta)),
    "logistic": ("binomial", lambda rng, eta: rng.binomial(1, expit(6 * eta))),
    "large counts": (
        "negative_binomial",
        lambda rng, eta: rng.poisson(rng.gamma(10, np.exp(6 + eta) / 10)),
    ),
}
PRIOR = 1e-3


def rival_sets(rng, N, size, count=2, noise=0.0):
    """Sets of independent columns that all have nearly the same sum, and that sum."""
    total, parts = rng.normal(size=(N, 1)), rng.normal(size=(count, N, size))
    parts += total / size**0.5 - parts.mean(axis=2, keepdims=True)
    return np.hstack([*parts]) + noise * rng.normal(size=(N, count * size)), total[:, 0]


@functools.cache
def known(kind):
    rng, (family, respond) = np.random.default_rng(1), KINDS[kind]
    X, total = rival_sets(rng, 400, 2, noise=0.005)
    data = {"X": X, "y": respond(rng, total)}
    pip = runs.exact(data, family, inclusion_prob=PRIOR).pip
    assert (np.abs(pip - 0.5) < 0.4).all()
    return data, pip


def run(name, kind, blanks, draws, data=None, **options):
    data = data or known(kind)[0]
    data = data | {"X": np.pad(data["X"], ((0, 0), (0, blanks)))}
    prior, family = {"inclusion_prob": PRIOR}, KINDS[kind][0]
    return runs.run(framework(name), data, 100, draws, family=family, prior=prior, **options)


@pytest.mark.parametrize(
    ("name", "kind", "blanks", "options"),
    [
        ("pyro", "normal", 0, {}),
        ("numpyro", "logistic", 500, {"route": "regression"}),
        *[
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("pyro", "large counts", 500, {"max_active": 8}),
                ("pyro", "large counts", 2000, {"compiled": True, "compact": True}),
                ("pyro", "logistic", 500, {"route": "regression"}),
                ("numpyro", "logistic", 500, {}),
                ("numpyro", "normal", 60, {}),
                ("numpyro", "normal", 0, {"route": "regression"}),
                ("numpyro", "large counts", 500, {"weighted": True}),
            ]
        ],
    ],
)
def test_rival_pairs_share_the_posterior_as_enumeration_says(name, kind, blanks, options):
    mcmc = run(name, kind, blanks, 40_000 if "weighted" in options else 1500, **options)
    runs.assert_pips(runs.summary_of(mcmc), known(kind)[1], largest_error=0.03)


def test_without_exchanges_a_chain_keeps_to_one_pair(monkeypatch):
    monkeypatch.setattr(exchange, "move", lambda target, key, point, surrogate: point)
    pip = runs.summary_of(run("pyro", "normal", 0, 500)).pip
    assert (np.abs(pip - 0.5) > 0.49).all()


@pytest.mark.slow
def test_a_chain_that_is_pickled_and_resumed_takes_the_exchanges_of_its_new_data():
    (data, pip), fw = known("normal"), framework("numpyro")
    shuffled = data | {"X": data["X"][:, [0, 2, 1, 3]]}
    mcmc = pickle.loads(pickle.dumps(run("numpyro", "normal", 0, 1500, shuffled)))
    mcmc.post_warmup_state = mcmc.last_state
    runs.assert_pips(runs.summary_of(fw.run(mcmc, seed=1, **data)), pip, largest_error=0.03)


def exchanges(X, y, family="normal", precision=0.25, **options):
    """Each as the two sets of columns."""
    P = X.shape[1]
    priors = {"inclusion_logit": np.full(P, -np.log(P)), "prior_precision": np.full(P, precision)}
    problem = build.problem(family, X, y, **priors)
    data = build.target(problem).data
    config, table = sizing.choose(problem, Options(**options), sizing.EAGER, data, False)
    assert config.has_exchanges == table.any()
    return {(frozenset(r[r > 0] - 1), frozenset(-r[r < 0] - 1)) for r in table if r.any()}


def among_noise(rng, *columns):
    return np.hstack([*columns, rng.normal(size=(len(columns[0]), 1000))])


@pytest.mark.parametrize(("N", "size"), [(200, 2), (300, 3), (600, 5)])
@pytest.mark.parametrize("seed", range(3))
def test_each_of_two_effects_gets_its_own_exchange(N, size, seed):
    rng = np.random.default_rng(seed)
    (a, first), (b, second) = rival_sets(rng, N, size), rival_sets(rng, N, size)
    found = exchanges(among_noise(rng, a, b), rng.normal(2 * (first + second)))
    sets = [frozenset(range(k * size, (k + 1) * size)) for k in range(4)]
    assert {(sets[0], sets[1]), (sets[2], sets[3])} <= found


def equal_sums(rng, N, P, size):
    """Independent columns, but that the second `size` have the sum of the first; and that sum."""
    X = rng.normal(size=(N, P))
    X[:, size : 2 * size] += (X[:, :size] - X[:, size : 2 * size]).mean(axis=1, keepdims=True)
    return X, X[:, :size].sum(axis=1)


@pytest.mark.parametrize(
    ("family", "N", "size", "others"),
    [("normal", 100, 5, 0), ("normal", 120, 4, 3), ("normal", 150, 8, 0), ("binomial", 300, 5, 0)],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_set_is_found_whose_members_say_little_one_by_one(family, N, size, others, seed):
    rng = np.random.default_rng(seed)
    X, total = equal_sums(rng, N, 5000, size)
    eta = 2 * (total + X[:, 50 : 50 + others].sum(axis=1))
    y = rng.normal(eta) if family == "normal" else rng.binomial(1, expit(eta))
    assert (frozenset(range(size)), frozenset(range(size, 2 * size))) in exchanges(X, y, family)


@pytest.mark.parametrize("route", ["conjugate", pytest.param("regression", marks=pytest.mark.slow)])
def test_two_sets_of_five_in_few_rows_share_the_posterior_as_their_evidences_say(route):
    rng = np.random.default_rng(3)
    X, total = equal_sums(rng, 100, 5000, 5)
    y = rng.normal(total, 0.5)
    covariances = (Z @ Z.T + 1 + 0.25 * np.eye(100) for Z in (X[:, :5], X[:, 5:10]))
    shares = softmax([stats.multivariate_normal(cov=cov).logpdf(y) for cov in covariances])
    prior = {"tau": 1.0, "tau_intercept": 1.0, "sigma": 0.5, "inclusion_prob": 1e-4}
    options = {"family": "normal", "prior": prior, "route": route}
    mcmc = runs.run(framework("pyro"), {"X": X, "y": y}, 50, 600, **options)
    runs.assert_pips(runs.summary_of(mcmc), np.repeat(shares, 5), largest_error=0.03)


def test_an_exchange_leaves_out_a_covariate_that_one_rival_barely_holds():
    rng = np.random.default_rng(1)
    X, total = equal_sums(rng, 300, 5000, 5)
    found = exchanges(X, rng.binomial(1, expit(1.5 * total)), "binomial", precision=1.0)
    assert (frozenset(range(5)), frozenset(range(5, 10))) in found


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 1000), N=st.integers(1, 20), P=st.integers(2, 40), share=st.floats(0.01, 2)
)
def test_the_lasso_meets_its_optimality_conditions(seed, N, P, share):
    rng = np.random.default_rng(seed)
    rows, target = rng.normal(size=(P, N)), 10 ** rng.uniform(-3, 3) * rng.normal(size=N)
    rows[1] = rows[0]
    penalty = share * abs(rows @ target).max()
    fitted = lasso.solve(rows, target, penalty)
    slope = rows @ (target - fitted @ rows) / penalty
    assert (abs(slope) < 1 + 1e-6).all()
    np.testing.assert_allclose(slope[fitted != 0], np.sign(fitted[fitted != 0]), atol=1e-6)


def test_three_rivals_are_all_reached_despite_near_copies():
    rng = np.random.default_rng(0)
    X, total = rival_sets(rng, 500, 2, count=3)
    copies = np.repeat(X, 10, axis=1) + 0.4 * rng.normal(size=(500, 60))
    found = exchanges(among_noise(rng, X, copies), rng.normal(2 * total))
    assert {one for one, _ in found} >= {frozenset({k, k + 1}) for k in (0, 2, 4)}


def test_there_are_none_where_swaps_do_the_work_or_the_method_is_the_papers():
    rng = np.random.default_rng(0)
    X, total = rival_sets(rng, 300, 2)
    y = rng.normal(total)
    assert not exchanges(among_noise(rng, X[:, :2], X[:, :2]), y)
    assert not exchanges(among_noise(rng, X), y, published=True)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.EXPECTED)
def test_exchanges_leave_the_posterior_as_it_is(case, monkeypatch):
    table = exchange.table([((1, 2), (3,)), ((1,), (2,)), ((1, 3), ()), ((1,), (2, 3))])
    monkeypatch.setattr(sizing, "_exchanges", lambda *_: (table, 0))
    summary = runs.summary_of(runs.run(framework("numpyro"), cases.load(case), 300, 4000))
    runs.assert_pips(summary, cases.EXPECTED[case]["pip"], largest_error=0.03)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 1000),
    N=st.sampled_from([1, 2, 6, 300]),
    P=st.sampled_from([3, 14]),
    scale=st.sampled_from([1e-9, 1.0, 1e9]),
    intercept=st.sampled_from([None, 0.5]),
    held=st.sampled_from([np.asarray, sparse.csc_array]),
)
def test_the_search_bears_copies_constants_and_any_scale(seed, N, P, scale, intercept, held):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(N, 4)), np.ones(N), np.zeros(N)])
    X = X[:, rng.integers(6, size=P)] + rng.choice([0, 0, 1e7], P)
    logit = rng.choice([-np.inf, -9, -2, 0, np.inf], P)
    y, fields = rng.normal(5 * X[:, 0]), {"intercept_precision": intercept}
    problem = build.problem("normal", held(scale * X), y, inclusion_logit=logit, **fields)
    table = sizing.choose(problem, Options(), sizing.EAGER, build.target(problem).data, False)[1]
    assert np.isfinite(logit[abs(table[table != 0]) - 1]).all()
