"""Three or more covariates that matter only together, as a product and its uncentred factors do."""

import functools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit

from tests.core import build
from tests.frameworks import framework
from tests.sampling import runs
from tests.sampling.test_rivals import equal_sums, exchanges
from wtgs._core import exchange
from wtgs._core.position import Position
from wtgs._core.target import Point
from wtgs._run import pilot
from wtgs._run.rivals import masked
from wtgs._run.rivals.linear import Given, LinearModel

KINDS = {
    "normal": ("normal", lambda rng, eta: rng.normal(eta)),
    "logistic": ("binomial", lambda rng, eta: rng.binomial(1, expit(2 * eta))),
    "counts": (
        "negative_binomial",
        lambda rng, eta: rng.poisson(rng.gamma(3, np.exp(3 + 0.7 * eta) / 3)),
    ),
    "few normal": ("normal", lambda rng, eta: rng.normal(eta / 3, 0.3)),
    "few counts": (
        "negative_binomial",
        lambda rng, eta: rng.poisson(rng.gamma(40, np.exp(6 + 0.15 * eta) / 40)),
    ),
}


def products(rng, N, pairs):
    """Measurements far from zero, then these products of them; and the products once centred."""
    first, second = np.transpose(pairs)
    Z = rng.normal(size=(N, second.max() + 1))
    X = np.hstack([Z + 5, (Z + 5)[:, first] * (Z + 5)[:, second]])
    return (X - X.mean(axis=0)) / X.std(axis=0), Z[:, first] * Z[:, second]


# Rows and the effect's size. In few rows a triple of even odds explains most of y.
SIZES = {"normal": (600, 0.35), "logistic": (600, 0.35), "counts": (600, 0.35)}
SIZES |= {"few normal": (30, 3.0), "few counts": (60, 2.0)}


@functools.cache
def middling(kind):
    """One such triple, a prior that gives it even odds, and the exact PIPs."""
    rng, (family, respond), (N, size) = np.random.default_rng(0), KINDS[kind], SIZES[kind]
    X, effect = products(rng, N, [(0, 1)])
    data = {"X": X, "y": respond(rng, size * effect[:, 0])}
    prior = 1e-2
    for _ in range(4):
        pip = runs.exact(data, family, inclusion_prob=prior, num_samples=400).pip
        prior *= np.clip((1 - pip.min()) / pip.min(), 1e-6, 1e6) ** (1 / 3)
    pip = runs.exact(data, family, inclusion_prob=prior).pip
    assert (np.abs(pip - 0.5) < 0.1).all()
    return data, prior, pip


def run(name, kind, blanks, draws, **options):
    data, prior, _ = middling(kind)
    data = data | {"X": np.pad(data["X"], ((0, 0), (0, blanks)))}
    options |= {"family": KINDS[kind][0], "prior": {"inclusion_prob": prior}}
    return runs.summary_of(runs.run(framework(name), data, 100, draws, **options))


@pytest.mark.parametrize(
    ("name", "kind", "blanks", "draws", "options"),
    [
        ("pyro", "normal", 0, 4000, {}),
        ("pyro", "logistic", 300, 1000, {}),
        ("pyro", "few normal", 100, 2500, {}),
        *[
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("pyro", "logistic", 300, 2500, {"route": "regression"}),
                ("numpyro", "counts", 300, 1500, {}),
                ("numpyro", "counts", 300, 6000, {"route": "regression"}),
                ("numpyro", "logistic", 60, 1500, {}),
                ("numpyro", "normal", 300, 40_000, {"weighted": True}),
                ("numpyro", "few normal", 300, 20_000, {}),
                ("numpyro", "few normal", 100, 80_000, {"weighted": True}),
                ("numpyro", "few counts", 300, 20_000, {}),
                ("pyro", "few counts", 0, 5000, {}),
            ]
        ],
    ],
)
def test_a_triple_comes_and_goes_as_enumeration_says(name, kind, blanks, draws, options):
    runs.assert_pips(
        run(name, kind, blanks, draws, **options), middling(kind)[2], largest_error=0.03
    )


def test_without_exchanges_a_chain_never_meets_it(monkeypatch):
    monkeypatch.setattr(exchange, "move", lambda target, key, point, surrogate: point)
    assert run("pyro", "normal", 300, 300).pip[:3].max() < 0.05


@pytest.mark.parametrize("family", ["normal", "negative_binomial"])
@pytest.mark.parametrize("seed", range(3))
def test_an_interaction_that_leaves_little_noise_is_found_in_few_rows(family, seed):
    rng = np.random.default_rng(seed)
    X, effect = products(rng, 30, [(0, 1)])
    eta = rng.normal(effect[:, 0], 0.05)
    y = eta if family == "normal" else rng.poisson(np.exp(8 + 0.3 * eta))
    data = {"X": np.hstack([X, rng.normal(size=(30, 300))]), "y": y}
    options = {"family": family, "prior": {"inclusion_prob": 0.01}}
    summary = runs.summary_of(runs.run(framework("pyro"), data, 60, 40, **options))
    assert summary.pip[:3].min() > 0.99


@pytest.mark.parametrize("route", ["conjugate", "regression"])
def test_interactions_are_found_among_all_products_even_if_they_share_a_factor(route):
    rng, pairs = np.random.default_rng(0), np.transpose(np.triu_indices(20, 1))
    X, effects = products(rng, 800, pairs)
    chosen = np.array([3, 7, 150])
    true = np.union1d(pairs[chosen], 20 + chosen)
    data = {"X": X, "y": rng.binomial(1, expit(1.5 * effects[:, chosen].sum(axis=1)))}
    options = {"family": "binomial", "prior": {"inclusion_prob": 0.02}, "route": route}
    summary = runs.summary_of(runs.run(framework("pyro"), data, 60, 100, **options))
    assert summary.pip[true].min() > 0.8


@pytest.mark.parametrize("route", ["conjugate", pytest.param("regression", marks=pytest.mark.slow)])
def test_a_set_is_found_that_shows_only_once_others_have_explained_the_noise(route):
    rng = np.random.default_rng(0)
    X, effects = products(rng, 500, np.arange(6).reshape(3, 2))
    data = {"X": np.hstack([X, rng.normal(size=(500, 300))])}
    data["y"] = rng.normal(effects @ [3, 0.3, 0.04], 0.05)
    options = {"family": "normal", "prior": {"inclusion_prob": 0.01}, "route": route}
    summary = runs.summary_of(runs.run(framework("pyro"), data, 60, 60, **options))
    assert summary.pip[:9].min() > 0.99


@pytest.mark.parametrize(("N", "factors", "size"), [(60_000, 25, 0.1), (400, 100, 1.0)])
def test_an_interaction_is_listed_in_tall_data_and_among_thousands_of_products(N, factors, size):
    rng, pairs = np.random.default_rng(0), np.transpose(np.triu_indices(factors, 1))
    X, effects = products(rng, N, pairs)
    found = exchanges(X, rng.normal(size * effects[:, 150]))
    assert (frozenset({*pairs[150], factors + 150}), frozenset()) in found


def scattered(seed, P, means=(5, 5), background=0.0, share=1.0):
    """An interaction at random places among P columns, each correlated with the last; y; where."""
    rng = np.random.default_rng(seed)
    X, where = rng.normal(size=(P, 200)), rng.choice(P, 3, replace=False)
    for j in range(1, P):
        X[j] = background * X[j - 1] + (1 - background**2) ** 0.5 * X[j]
    a, b = X[where[:2]]
    X *= rng.random(X.shape) < share
    product = (a + means[0]) * (b + means[1])
    X[where] = a, b, (product - product.mean()) / product.std()
    return X.T, rng.normal(a * b, 0.5), where


@pytest.mark.parametrize(
    ("P", "extras"),
    [
        (8500, {}),
        (8500, {"means": (20, 3)}),  # one factor is no neighbour of the product
        (8500, {"background": 0.9}),  # every column has closer neighbours
        (8500, {"means": (20, 4), "background": 0.9}),
        pytest.param(40_000, {}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_an_interaction_is_listed_on_wide_data(seed, P, extras):
    X, y, where = scattered(seed, P, **extras)
    assert (frozenset(where), frozenset()) in exchanges(X, y, precision=0.01)


def test_a_sum_of_four_loosely_correlated_columns_is_listed_on_wide_data():
    rng = np.random.default_rng(0)
    X, where = rng.normal(size=(300, 9000)), rng.choice(9000, 5, replace=False)
    y = rng.normal(X[:, where[0]], 0.5)
    X[:, where[0]] = 0.1 * X[:, where[0]] + X[:, where[1:]].sum(axis=1)
    assert (frozenset(where), frozenset()) in exchanges(X, y, precision=0.01)


@pytest.mark.parametrize(
    "kind", ["sparse", *[pytest.param(k, marks=pytest.mark.slow) for k in ("on disk", "poisson")]]
)
def test_an_interaction_is_found_on_wide_data_however_they_are_held(kind, tmp_path):
    X, y, where = scattered(0, 21_000 if kind == "on disk" else 9000, share=0.05)
    if kind == "on disk":
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    data = {"X": sparse.csc_array(X) if kind == "sparse" else X, "y": y}
    if kind == "poisson":
        data["y"] = np.random.default_rng(0).poisson(np.exp(2 + 0.5 * X[:, where[:2]].prod(axis=1)))
    options = {"family": kind if kind == "poisson" else "normal"}
    options |= {"prior": {"inclusion_prob": 5e-4, "tau": 0.01}}
    summary = runs.summary_of(runs.run(framework("pyro"), data, 40, 20, **options))
    assert summary.pip[where].min() > 0.99


def working_model(rows, precision, linear, base, gram=False):
    """Of these columns, one to a row; and each model's log mass, worked out directly."""
    matrix = rows @ rows.T + np.diag(precision)

    def log_mass(columns):
        block = matrix[np.ix_(columns, columns)]
        fit = linear[columns] @ np.linalg.solve(block, linear[columns])
        return (fit - np.linalg.slogdet(block)[1]) / 2 + base[columns].sum()

    def products(ids, vectors, part):
        return rows[ids, part] @ vectors.T, np.square(rows[ids, part]).sum(axis=1)

    length = rows.shape[1]
    model = LinearModel(rows.__getitem__, products, length, length, precision, linear, base)
    return model.among(np.arange(len(rows))) if gram else model, log_mass


@pytest.mark.parametrize("seed", range(5))
def test_a_sketch_of_long_columns_errs_on_the_side_of_a_set(seed):
    rng = np.random.default_rng(seed)
    X, effects = products(rng, 20_000, [(0, 1), (2, 3)])
    linear = rng.normal(50 * X[:, 2] + 0.06 * effects[:, 0]) @ X
    model, log_mass = working_model(X.T, np.ones(6), linear, np.zeros(6))
    given, ids = Given(model, np.array([2])), np.array([0, 1, 4])
    log_odds = masked._log_odds(given, ids, given.residuals(ids), np.array([[2, 0, 1]]))[0, -1]
    exact = log_mass([2, 0, 1, 4]) - log_mass([2])
    assert exact - 2 < log_odds < exact + 25


def test_there_is_room_for_sets_that_the_pilot_did_not_meet():
    rng = np.random.default_rng(0)
    X, effects = products(rng, 2000, np.arange(20).reshape(10, 2))
    data = {"X": np.hstack([X, rng.normal(size=(2000, 500))]), "y": rng.normal(effects.sum(axis=1))}
    options = {"family": "normal", "prior": {"inclusion_prob": 0.005}}
    summary = runs.summary_of(runs.run(framework("pyro"), data, 200, 50, **options))
    assert summary.pip[:30].min() > 0.99


@pytest.mark.parametrize("name", ["pyro", pytest.param("numpyro", marks=pytest.mark.slow)])
def test_masked_and_rival_sets_are_found_in_a_model_so_large_that_it_is_sampled_in_passes(name):
    rng = np.random.default_rng(0)
    X, total = equal_sums(rng, 800, 600, 2)
    X[:, -3:], effect = products(rng, 800, [(0, 1)])
    data = {"X": X, "y": rng.normal(2 * total + X[:, 10:50].sum(axis=1) + effect[:, 0])}
    options = {"family": "normal", "prior": {"inclusion_prob": 0.002, "tau": 0.04}}
    mcmc = runs.run(framework(name), data, 40, 120, **options)
    assert runs.summary_of(mcmc).pip[-3:].min() > 0.99
    assert np.count_nonzero(np.diff(np.asarray(mcmc.get_samples()["gamma"])[:, 0])) > 3


def test_a_set_that_the_pilot_met_is_listed_for_chains_that_may_not(monkeypatch):
    monkeypatch.setattr(masked, "sets", lambda *_: [])
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 200))
    X[:, 1] = X[:, 0] + 0.1 * X[:, 1]
    found = exchanges(X, rng.normal(5 * (X[:, 0] - X[:, 1])))
    assert (frozenset({0, 1}), frozenset()) in found


@pytest.mark.parametrize("held", [1, 2, 3])
def test_a_set_is_listed_whole_if_the_pilot_ends_with_one_member_by_chance(held):
    rng = np.random.default_rng(0)
    X, effects = products(rng, 500, [(0, 1)])
    X, y = np.hstack([X, rng.normal(size=(500, 50))]), rng.normal(effects[:, 0])
    target = build.target(build.problem("normal", X, y, inclusion_logit=np.full(53, -5.0)))
    members = np.array([0, held, *[target.config.padding] * 6])
    found = pilot.Trial(target, [Point(members, np.zeros(8), 0.0, 0.0)]).search()
    assert ((), (1, 2, 3)) in found.exchanges


def random_model(seed, N, P, gram):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(P, 2)) @ rng.normal(size=(2, N)) + 0.3 * rng.normal(size=(P, N))
    return working_model(rows, rng.uniform(0.01, 1, P), *rng.normal(size=(2, P)), gram)


SHAPES = {"seed": st.integers(0, 1000), "N": st.integers(1, 30), "P": st.integers(4, 12)}


@settings(max_examples=30, deadline=None, derandomize=True)
@given(**SHAPES, gram=st.booleans())
@mock.patch.object(masked, "_LENIENCY", 1.0)  # which is added to the exact ratio on purpose
def test_a_set_is_grown_by_forward_selection_and_scored_by_the_ratio_of_evidences(seed, N, P, gram):
    (model, log_mass), ids = random_model(seed, N, P, gram), np.arange(1, P)
    given = Given(model, np.array([0]))
    rest, matrix = given.residuals(ids), model.block(np.arange(P)) + np.diag(model.precision)

    def left(lead, partners):
        columns = [lead, 0, *partners]
        return 1 / np.linalg.inv(matrix[np.ix_(columns, columns)])[0, 0]

    norm = np.sqrt(rest.squares + model.precision[ids])
    sets = masked._grow(rest.products.divided(norm), np.arange(P - 1), 0.1)
    for places, log_odds in zip(sets, masked._log_odds(given, ids, rest, sets), strict=True):
        lead, *partners = ids[places[places >= 0]]
        for k in range(len(partners) + 1):
            taken = partners[:k]
            assert log_odds[k] == pytest.approx(log_mass([0, lead, *taken]) - log_mass([0]))
            after = {j: left(lead, [*taken, j]) for j in ids if j not in (lead, *taken)}
            if k < 7 and min(after.values(), default=np.inf) < 0.9 * left(lead, taken):
                assert partners[k] == min(after, key=after.get)
            else:
                assert k == len(partners)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(**SHAPES, size=st.integers(0, 4))
def test_a_model_and_its_flips_are_scored_by_their_evidences(seed, N, P, size):
    (model, log_mass), included = random_model(seed, N, P, gram=True), np.arange(size)
    given = Given(model, included)
    assert given.log_mass == pytest.approx(log_mass(included))
    flipped = [log_mass(np.setxor1d(included, j)) - log_mass(included) for j in range(P)]
    np.testing.assert_allclose(given.flips()[0], flipped, atol=1e-8)


def test_a_forced_column_with_a_huge_effect_costs_the_others_no_digits():
    model, log_mass = random_model(0, 20, 5, gram=True)
    shift = 1e9 * (model.gram + np.diag(model.precision))[3]
    forced = np.where(np.arange(5) == 3, np.inf, model.base)
    given = Given(model._replace(linear=model.linear + shift, base=forced), np.array([1, 3, 4]))
    assert given.log_mass == pytest.approx(log_mass([1, 3, 4]) - log_mass([3]), abs=1e-3)


def test_masked_rows_and_impossible_columns_are_ignored():
    rng = np.random.default_rng(0)
    X, effects = products(rng, 300, [(0, 1)])
    X, y = np.hstack([X, rng.normal(size=(300, 60))]), rng.normal(effects[:, 0], 0.5)
    X = np.vstack([np.column_stack([X, y, X[:, :3]]), 50 * rng.normal(size=(20, 67))])
    fields = {"inclusion_logit": np.where(np.arange(67) < 63, -5.0, -np.inf)}
    problem = build.problem(
        "normal", X, np.pad(y, (0, 20)), observed=np.arange(320) < 300, **fields
    )
    target = build.target(problem)
    trial = pilot.run(target.config, target.data, rng, Position(gamma=np.zeros(67)))
    found = trial.search()
    assert ((), (1, 2, 3)) in found.exchanges
    assert max(j for sides in found.exchanges for side in sides for j in side) <= 63
