"""The core under strong heredity, against enumeration."""

import itertools

import numpy as np
import pytest
from scipy import special

from tests import oracle
from tests.core import build
from wtgs._core import exchange, joint_flips, sampler
from wtgs._core.columns import Block, Columns
from wtgs._core.odds import flip_log_odds
from wtgs._core.position import Position
from wtgs._core.tableau import build as build_tableau
from wtgs._run.start import start

BATCHES, PROB = 30, 0.1


def all_pairs(size):
    """The parents of `size` main effects and then of their products."""
    return np.array([(-1, -1)] * size + list(itertools.combinations(range(size), 2)))


def with_products(mains):
    first, second = all_pairs(mains.shape[1])[mains.shape[1] :].T
    return np.column_stack([mains, mains[:, first] * mains[:, second]])


def log_prior(gamma, parents, prob):
    """`prob` is one number, a vector, or a Beta prior's pair."""
    eligible = np.append(gamma, True)[parents].all(axis=1)
    if (gamma & ~eligible).any():
        return -np.inf
    if isinstance(prob, tuple):
        return special.betaln(prob[0] + gamma.sum(), prob[1] + eligible.sum() - gamma.sum())
    return np.log(np.where(gamma, prob, 1 - prob)[eligible]).sum()


def log_evidence(family, X, y):
    """With Normal(0, 1) priors, on the intercept too, and a sigma of one."""
    design = np.column_stack([np.ones(len(X)), X])
    size, precision = design.shape[1], design.T @ design + np.eye(design.shape[1])
    if family == "normal":
        score = design.T @ y
        return 0.5 * (score @ np.linalg.solve(precision, score) - np.linalg.slogdet(precision)[1])

    def f(theta):
        fit = oracle.log_likelihood(family, y, 1, theta @ design.T, None)
        return fit - 0.5 * (theta**2).sum(axis=1) - 0.5 * size * np.log(2 * np.pi)

    scale = np.linalg.cholesky(np.linalg.inv(precision))
    return oracle.integrate(f, np.zeros(size), scale, np.random.default_rng(0), 2000)[0]


def exact_pip(family, X, y, parents, prob):
    models, weights = [], []
    for gamma in map(np.array, itertools.product([False, True], repeat=X.shape[1])):
        if (prior := log_prior(gamma, parents, prob)) > -np.inf:
            models.append(gamma)
            weights.append(prior + log_evidence(family, X[:, gamma], y))
    return special.softmax(weights) @ np.array(models)


def respond(rng, family, predictor):
    if family == "binomial":
        return rng.binomial(1, special.expit(predictor))
    return rng.poisson(np.exp(predictor)) if family == "poisson" else rng.normal(predictor)


def sampled(family, X, y, parents, prob, draws, config=None, exchanges=(), **options):
    """The PIPs and their errors. Each has a row by conditional probabilities, and one by counts."""
    beta, P = isinstance(prob, tuple), X.shape[1]
    problem = build.problem(
        family,
        X,
        y,
        inclusion_logit=np.zeros(P) if beta else np.resize(special.logit(prob), P),
        inclusion_prior=prob if beta else None,
        prior_precision=np.ones(P),
        intercept_precision=1.0,
        parents=parents,
    )
    config = {"rounds": 1, "has_exchanges": bool(exchanges), **(config or {})}
    target, rng = build.target(problem, config, **options), np.random.default_rng(0)
    target = target._replace(data=target.data._replace(exchanges=exchange.table(exchanges)))
    chain, found, warmup = start(target, rng, draws // 10, Position()), [], draws // 10
    with np.errstate(all="ignore"):
        for _ in range(warmup + draws):
            chain, info = sampler.step(target, rng, chain)
            draw = sampler.report(target, chain, info, np.float64)
            found.append([draw.pip, draw.position.gamma, draw.weight + 0 * draw.pip])
    found = np.array(found[warmup:]).reshape(BATCHES, -1, 3, P)
    gamma = found[:, :, 1].reshape(draws, -1) > 0
    assert (np.pad(gamma, ((0, 0), (0, 1)), constant_values=True)[:, parents].all(2) >= gamma).all()
    sums, mass = (found[:, :, :2] * found[:, :, 2:]).sum(axis=1), found[:, :, 2:].sum(axis=1)
    pip = sums.sum(axis=0) / mass.sum(axis=0)
    return pip, (sums - pip * mass).std(axis=0, ddof=1) / mass.mean(axis=0) / BATCHES**0.5


def assert_close(found, exact, most_error=0.04):
    """`most_error` fails a chain that does not mix."""
    pip, error = found
    assert error.max() < most_error
    # A state that a run never met adds no error, so allow for a few such draws.
    assert (abs(pip - exact) <= 4 * error + 0.008).all(), np.round(
        np.vstack([pip, exact, error]), 3
    )


def pure_interaction(family, strength=1.0):
    """Of the first two of three columns, with null main effects. The third is like the first."""
    rng = np.random.default_rng(1)
    mains = rng.normal(size=(150, 3))
    mains[:, 2] = 0.99 * mains[:, 0] + 0.1 * mains[:, 2]
    X, effect = with_products(mains), {"normal": 0.42, "binomial": 1.5, "poisson": 0.4}[family]
    return X, respond(rng, family, strength * effect * X[:, 3]), all_pairs(3)


@pytest.mark.parametrize("most", [1, 2, 6])
def test_flips_have_the_odds_of_their_two_models(most):
    """In random blocks, whose indicators have children outside them and `most` parents."""
    rng, parents = np.random.default_rng(0), np.full((15, 6), -1)
    parents[:10, :2] = all_pairs(4)
    parents[10:14] = [0, 1, 2, 4, 5, 7], [0, 1, 3, 4, 6, 8], [0, 2, 3, 5, 6, 9], [1, 2, 3, 7, 8, 9]
    parents[14, 0], parents = 3, parents[:, :most]
    X, y, prob = rng.normal(size=(20, 15)), rng.normal(size=20), rng.uniform(0.1, 0.9, 15)
    priors = {"prior_precision": np.ones(15), "intercept_precision": 1.0}
    fields = {"inclusion_logit": special.logit(prob), "parents": parents, **priors}
    target = build.target(build.problem("normal", X, y, **fields))

    def log_posterior(gamma):
        return log_prior(gamma, parents, prob) + log_evidence("normal", X[:, gamma], y)

    for _ in range(40):
        point = start(target, rng, 0, Position(gamma=rng.random(15) < 0.8)).point
        gamma = np.isin(np.arange(1, 16), point.members)
        inside = np.flatnonzero(gamma | (rng.random(15) < 0.5))
        ids = np.concatenate([[0], inside + 1, [16, 16]])
        columns, quadratic = (
            Columns(target, Block(ids, 0.0 * ids)),
            target.likelihood(0.0).expand(y),
        )
        system, tableau, _ = build_tableau(columns, rng, quadratic, point)
        exact = [log_posterior(gamma ^ (np.arange(15) == j)) - log_posterior(gamma) for j in inside]
        np.testing.assert_allclose(flip_log_odds(columns, system, tableau)[1:-2], exact, atol=1e-5)


def test_joint_flips_alone_keep_the_posterior():
    """Of a * b * c on weak data, where parents often stay and sweeps would hide an error."""
    rng, parents = np.random.default_rng(0), np.full((7, 6), -1)
    parents[:6, :2], parents[6] = all_pairs(3), range(6)
    X, y = 0.4 * rng.normal(size=(8, 7)), rng.normal(size=8)
    prob = np.array([0.9, 0.5, 0.7, 0.4, 0.6, 0.8, 0.7])
    priors = {"prior_precision": np.ones(7), "intercept_precision": 1.0}
    fields = {"inclusion_logit": special.logit(prob), "parents": parents, **priors}
    target = build.target(build.problem("normal", X, y, **fields))
    columns, point = (
        Columns(target, Block(np.arange(9), np.zeros(9))),
        start(target, rng, 0, Position()).point,
    )
    system, tableau, _ = build_tableau(columns, rng, target.likelihood(0.0).expand(y), point)
    gamma = np.empty((1800, 7))
    for row in gamma:
        with np.errstate(all="ignore"):
            tableau = joint_flips.move(columns, rng, system, tableau)[0]
        row[:] = tableau.sign[1:-1] < 0
    means = gamma.reshape(BATCHES, -1, 7).mean(axis=1)
    found = means.mean(axis=0), means.std(axis=0, ddof=1) / BATCHES**0.5
    assert_close(found, exact_pip("normal", X, y, parents, prob))


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("family", "strength"),
    [
        ("normal", 1.0),
        pytest.param("poisson", 1.0, marks=slow),
        pytest.param("binomial", 1.0, marks=slow),
        pytest.param("normal", 2.0, marks=slow),
    ],
)
def test_a_pure_interaction_and_its_rival(family, strength):
    X, y, parents = pure_interaction(family, strength)
    exact = exact_pip(family, X, y, parents, PROB)
    assert exact[[3, 5]].min() > 0.05
    assert_close(sampled(family, X, y, parents, PROB, 600), exact)


@slow
def test_a_real_main_effect_gives_way_with_its_interaction():
    X, y, parents = pure_interaction("normal", 2.0)
    y = y + X[:, 0] + X[:, 1]
    assert_close(
        sampled("normal", X, y, parents, PROB, 600), exact_pip("normal", X, y, parents, PROB)
    )


@slow
@pytest.mark.parametrize(
    ("prob", "draws", "options"),
    [
        ((1.0, 3.0), 600, {}),
        (np.array([0.5, 0.2, 0.1, 0.05, 0.9, 0.3]), 600, {"exchanges": [((1, 4), (3, 6))]}),
        (PROB, 2400, {"weighted": True}),
    ],
    ids=["a Beta prior", "unequal priors and exchanges", "weighted"],
)
def test_other_priors_and_modes(prob, draws, options):
    X, y, parents = pure_interaction("normal")
    found = sampled("normal", X, y, parents, prob, draws, **options)
    assert_close(found, exact_pip("normal", X, y, parents, prob))


@pytest.mark.parametrize(
    ("family", "size"),
    [
        ("poisson", 14),
        pytest.param("binomial", 14, marks=slow),
        pytest.param("normal", 60, marks=slow),
    ],
)
def test_in_blocks(family, size):
    """Among columns of zeros, which leave the others' PIPs as they were and keep their prior."""
    X, y, few = pure_interaction(family)
    wide = with_products(np.pad(X[:, :3], ((0, 0), (0, size - 3))))
    real = wide.any(axis=0)
    exact = np.where(real, PROB, 0.03)
    config = {"block_size": 32, "num_slots": 24}
    pip, error = sampled(family, wide, y, all_pairs(size), exact, 600, config)
    exact[real] = exact_pip(family, X, y, few, PROB)
    checked = real | (np.arange(len(real)) < size)
    assert_close((pip[:1, checked], error[:1, checked]), exact[checked])
