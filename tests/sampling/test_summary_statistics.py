"""`summary_statistics_model` against enumeration, with a study's own LD and with a panel's."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import special, stats

import wtgs
from tests.frameworks import framework
from tests.sampling.runs import assert_pips, float64, summary_of
from wtgs._backend.jax import engine
from wtgs._backend.numpy import NumPyBackend
from wtgs._core.columns import linear_predictor
from wtgs._core.target import Target
from wtgs._problem import panel, study
from wtgs._run import sizing
from wtgs._run.data import lay_out
from wtgs._run.options import Options
from wtgs._run.rivals import masked
from wtgs._run.rivals.linear import Given, LinearModel


@pytest.fixture(params=["numpyro", "pyro"])
def fw(request):
    return framework(request.param)


def genotypes(rng, people, markers, founders=6, blocks=1):
    """Each block's haplotypes are copies of a few founders', so that some markers add up."""
    alleles = np.random.default_rng(7).random((blocks, founders, markers // blocks)) < 0.4
    alleles[:, 0], alleles[:, 1] = True, False
    picks = rng.integers(founders, size=(blocks, 2, people))
    return np.hstack([own[pick].sum(axis=0) for own, pick in zip(alleles, picks, strict=True)])


def z_scores(X, y):
    r = np.array([np.corrcoef(x, y)[0, 1] for x in X.T])
    return r * np.sqrt((len(y) - 2) / (1 - r * r))


def correlated(rng, rows, columns=6, rho=0.85):
    lags = np.abs(np.subtract.outer(*[np.arange(columns)] * 2))
    return rng.multivariate_normal(np.zeros(columns), rho**lags, rows)


def enumerated(size, prior, log_evidence):
    """PIPs, and the weight of each point of the grid that `log_evidence` gives for a model."""
    models = np.array([*itertools.product([False, True], repeat=size)])
    logs = np.array([log_evidence(model) + special.logit(prior) * model.sum() for model in models])
    mass = special.softmax(logs)
    return mass.reshape(len(models), -1).sum(axis=1) @ models, mass.sum(axis=0)


def default_tau(n):
    """A grid of tau, and its log prior."""
    tau = np.exp(np.linspace(-6, 10, 65))
    return tau, stats.gamma(0.5, scale=2 * n / 9).logpdf(tau) + np.log(tau)


def from_rows(X, y, prior, tau, log_prior, sigma):
    """The likelihood of the centred rows, on a grid of (tau, sigma)."""
    X, y = stats.zscore(X), stats.zscore(y)
    noise = sigma[:, None] ** 2

    def log_evidence(model):
        left, values, _ = np.linalg.svd(X[:, model], full_matrices=False)
        along, variance = left.T @ y, noise + values**2 / tau[:, None, None]
        rest = (y @ y - along @ along) / sigma**2 + (len(y) - 1 - len(along)) * np.log(sigma**2)
        inside = (along**2 / variance + np.log(variance)).sum(axis=-1)
        return log_prior[:, None] + stats.norm.logpdf(np.log(sigma), 0, 3) - 0.5 * (inside + rest)

    return enumerated(X.shape[1], prior, log_evidence)


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(1)
    X = correlated(rng, 400)
    X[:, 5] = X[:, 4]
    return X, X @ [0.3, -0.25, 0, 0, 0.15, 0] + rng.normal(size=400)


def fit(fw, model, *data, draws=2500, **options):
    return summary_of(fw.run(fw.runner(fw.wtgs.WTGS(model, **options), 200, draws), *data))


def test_own_ld_gives_the_posterior_of_the_rows(fw, sample):
    X, y = sample
    (tau, log_prior), sigma = default_tau(400), np.exp(np.linspace(-0.3, 0.2, 41))
    pip, mass = from_rows(X, y, 0.3, tau, log_prior, sigma)
    model = fw.wtgs.summary_statistics_model(0.3)
    summary = fit(fw, model, np.corrcoef(X.T), z_scores(X, y), 400)
    assert_pips(summary, pip)
    assert summary.sigma.mean == pytest.approx(mass.sum(axis=0) @ sigma, abs=0.005)
    draws = summary.resample()["tau"]
    assert np.log(np.asarray(draws)).mean() == pytest.approx(mass.sum(1) @ np.log(tau), abs=0.12)


@pytest.mark.parametrize(
    ("options", "draws"), [({"block_size": "all"}, 2500), ({"weighted": True}, 40_000)]
)
def test_a_fixed_slab_and_noise_in_other_modes(sample, options, draws):
    (X, y), fw = sample, framework("numpyro")
    pip, _ = from_rows(X, y, 0.2, np.array([30.0]), np.zeros(1), np.array([0.9]))
    model = fw.wtgs.summary_statistics_model(0.2, 30.0, sigma=0.9)
    summary = fit(fw, model, np.corrcoef(X.T), z_scores(X, y), 400, draws=draws, **options)
    assert_pips(summary, pip)


def panel_matrix(R, z, size, leads):
    """As the manual defines it."""
    absorb = np.eye(len(z))
    absorb[:, leads] -= R[:, leads] @ np.linalg.inv(R[np.ix_(leads, leads)])
    inflation = 1 + z[leads] @ np.linalg.solve(R[np.ix_(leads, leads)], z[leads]) / size
    errors = absorb @ (np.outer(z, z) * R**2) @ absorb.T / inflation
    return R + (np.eye(len(z)) + np.outer(z, z) + errors) / size


@pytest.fixture(scope="module")
def with_panel():
    """An effect whose z-score is twice the root of the panel's size, and a doubtful one."""
    rng = np.random.default_rng(3)
    X = correlated(rng, 5000, rho=0.93)
    y = X @ [0, 0.35, 0, 0, 0, -0.11] + rng.normal(size=5000)
    return np.corrcoef(correlated(rng, 100, rho=0.93).T), z_scores(X, y), 5000


def test_a_panel_against_enumeration(fw, with_panel):
    R, z, n = with_panel
    adjusted, inflation = z * np.sqrt((n - 1) / (z * z + n - 2)), np.exp(np.linspace(0, 2.5, 60))
    G, (tau, log_prior) = panel_matrix(R, adjusted, 100, [abs(z).argmax()]), default_tau(n)

    def log_evidence(model):
        values, vectors = np.linalg.eigh(G[np.ix_(model, model)])
        slab = tau[:, None, None] / (n - 1)
        precision = values / inflation[:, None] + slab
        gain = ((adjusted[model] @ vectors) ** 2 / precision - np.log(precision / slab)).sum(-1)
        own = stats.gamma(101 / 2, scale=2 / 100).logpdf(inflation) + np.log(inflation)
        return log_prior[:, None] + own + 0.5 * gain

    pip, mass = enumerated(6, 0.3, log_evidence)
    summary = fit(fw, fw.wtgs.summary_statistics_model(0.3, panel_size=100), R, z, n)
    assert_pips(summary, pip)
    found = summary.parameters["inflation"]
    assert found.mean == pytest.approx(mass.sum(axis=0) @ inflation, rel=0.02)
    assert found.mean > 3


def target_of(problem):
    data = lay_out(problem, problem.X.T)
    return Target(NumPyBackend(), sizing.for_sweeps(problem, Options(), data, 2, False), data)


def core_log_likelihood(target, beta, t):
    likelihood, ids = target.likelihood(t), 1 + np.arange(len(beta))
    return likelihood.log_density(linear_predictor(target, ids, beta)) + likelihood.log_normaliser()


def test_the_panels_likelihood_is_the_average_over_inverse_wishart_matrices(monkeypatch):
    monkeypatch.setattr(panel, "SCALE_VARIANCE", 0.0)
    size, n, z = 25, 10**9, np.array([3.0, 2.0, -1.0])
    R = np.array([[1, 0.6, 0.1], [0.6, 1, -0.3], [0.1, -0.3, 1]])
    model = framework("numpyro").wtgs.summary_statistics_model(panel_size=size)
    target, grid = target_of(model.problem(R, z, n)), np.linspace(-2, 2, 400)
    matrices = stats.invwishart(size + 2, size * R + np.eye(3)).rvs(200_000, random_state=0)

    def log_ratios(b):
        left = z - matrices @ b
        squares = np.vecdot(left, np.linalg.solve(matrices, left[..., None])[..., 0])
        direct = special.logsumexp(-0.5 * (squares + np.linalg.slogdet(matrices)[1]))
        ours = [core_log_likelihood(target, b / n**0.5, t) for t in grid]
        return np.array([direct, special.logsumexp(ours + target.log_dispersion_prior(grid))])

    null = log_ratios(np.zeros(3))
    for b in [3.0, 0, 0], [4.0, -2, 1]:
        direct, ours = log_ratios(np.array(b)) - null
        assert ours == pytest.approx(direct, abs=0.02)


@pytest.mark.parametrize("own", [{}, {"sigma": 0.8}, {"panel_size": 100}])
def test_the_ordinary_model_has_the_cores_likelihood(fw, with_panel, own):
    model, rng = fw.wtgs.summary_statistics_model(**own), np.random.default_rng(0)
    target, site = target_of(model.problem(*with_panel)), model.site_names.get("dispersion")
    gaps = []
    with float64(fw):
        for _ in range(3):
            beta, t = 0.1 * rng.normal(size=6), 0.1 * rng.normal() * (site is not None)
            values = {"gamma": np.ones(6), "beta": beta, "tau": 1.0, site or "none": np.exp(t)}
            values = {k: fw.xp.asarray(np.asarray(x)) for k, x in values.items()}
            trace = fw.handlers.trace(fw.handlers.condition(model, data=values))
            found = trace.get_trace(*with_panel)
            node = getattr(found, "nodes", found)["z"]
            gaps.append(float(node["fn"].log_factor) - core_log_likelihood(target, beta, t))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_the_panels_matrix_keeps_the_posterior_proper(seed):
    """For any z, even one far outside the range of a singular R."""
    rng = np.random.default_rng(seed)
    R, z = np.corrcoef(genotypes(rng, 50, 30).T), rng.normal(size=30) * 10 ** rng.uniform(0, 2)
    spread, left, right = panel.terms(R, z, 50)
    G = R + np.eye(30) / 50 + np.outer(spread, spread) * R**2 + left @ right.T
    assert np.allclose(G, G.T)
    assert np.linalg.eigvalsh(G)[0] > 0.999 / 50
    assert z @ np.linalg.solve(G, z) < 50


def test_an_honest_panel_is_not_refused_where_markers_add_up():
    model = framework("pyro").wtgs.summary_statistics_model(panel_size=300)
    rng, changed = np.random.default_rng(0), 0
    for _ in range(40):
        X = genotypes(rng, 20_000, 40)
        y = rng.uniform(0.1, 0.5) * stats.zscore(X[:, rng.integers(40)]) + rng.normal(size=len(X))
        found = model.problem(np.corrcoef(genotypes(rng, 300, 40).T), z_scores(X, y), len(X)).study
        changed += len(found.flipped) + len(found.dropped)
    assert changed == 0


@pytest.mark.slow
def test_markers_that_add_up_in_a_panel_make_no_false_sets():
    fw, rng, data, effects = framework("numpyro"), np.random.default_rng(0), [], []
    for _ in range(8):
        X, effect = genotypes(rng, 20_000, 40), rng.integers(40)
        y = 0.25 * stats.zscore(X[:, effect]) + rng.normal(size=len(X))
        data.append((np.corrcoef(genotypes(rng, 300, 40).T), z_scores(X, y), len(X)))
        effects.append(effect)
    kernel = fw.wtgs.WTGS(fw.wtgs.summary_statistics_model(panel_size=300))
    fits = wtgs.fit_many(kernel, data, num_warmup=200, num_samples=1000, progress_bar=False)
    for summary, effect in zip(fits, effects, strict=True):
        assert [effect in found.indices for found in summary.credible_sets()] == [True]


@pytest.mark.parametrize("strength", [8.0, 20.0])
def test_rare_variants_that_are_copies_only_in_the_panel_make_no_false_sets(strength):
    """Their z-scores differ as with a correlation of 0.85, and neither has an effect."""
    fw, R = framework("pyro"), np.eye(12)
    R[:8, :8] = 0.7 ** np.abs(np.subtract.outer(*[np.arange(8)] * 2))
    z = strength * R[3]
    z[8:] = 1.2, 0.55, -0.8, 0.4
    model = fw.wtgs.summary_statistics_model(0.05, panel_size=500)
    assert model.problem(R, z, 50_000).study.ridge == 0
    R[8:10, 8:10] = 1
    summary = fit(fw, model, R, z, 50_000, draws=400)
    assert [list(found.indices) for found in summary.credible_sets()] == [[3]]
    assert summary.pip[8:].max() < 0.1
    assert not summary.discordant


@pytest.fixture(scope="module")
def wide():
    """600 markers. Three hide each other, so that no z-score is large, and one stands alone."""
    rng = np.random.default_rng(5)
    X = np.hstack([correlated(rng, 3000, 20, 0.8) for _ in range(30)])
    X[:, 300] = X[:, 10] + X[:, 450] + 0.1 * rng.normal(size=3000)
    y = 2.5 * (X[:, 300] - X[:, 10] - X[:, 450]) + 0.2 * X[:, 100] + rng.normal(size=3000)
    return np.corrcoef(X.T), z_scores(X, y), 3000


def test_a_masked_triple_is_found_in_a_matrix_that_stays_on_the_host(wide, monkeypatch):
    monkeypatch.setattr(engine, "LARGEST_COPIED", 0)
    monkeypatch.setattr(masked, "_FEW_MARKERS", 100)
    fw = framework("numpyro")
    summary = fit(fw, fw.wtgs.summary_statistics_model(), *wide, draws=400)
    assert sorted(summary.select(0.9).indices) == [10, 100, 300, 450]


def test_a_gram_matrix_recruits_as_the_rows_do():
    rng = np.random.default_rng(0)
    columns = correlated(rng, 80, 30).T

    def products(ids, vectors, part):
        return columns[ids] @ vectors.T, (columns[ids] ** 2).sum(axis=1)

    priors = np.full(30, 1e-9), rng.normal(size=30), np.zeros(30)
    model = LinearModel(columns.__getitem__, products, 80, 80, *priors, gram=columns @ columns.T)
    found = Given(model, np.array([3, 20])), np.arange(21, 30), *np.array([[5, 10, 4], [6, 12, 3]])
    assert masked._known_shares(*found) == pytest.approx(masked._shares(*found), rel=1e-6)


def test_results_survive_saving_and_say_what_needs_rows(with_panel, tmp_path):
    fw, names = framework("pyro"), [f"rs{j}" for j in range(6)]
    R, z, n = with_panel
    odds = dict(zip(names[::-1], [0.0, 0.2, 0.2, 0.2, 0.2, 0.2], strict=True))
    model = pickle.loads(pickle.dumps(fw.wtgs.summary_statistics_model(odds, panel_size=100)))
    summary = fit(fw, model, R, dict(zip(names, z, strict=True)), n, draws=300)
    assert summary.names == tuple(names)
    assert summary.pip[5] == 0
    assert "a panel of 100" in summary.table()
    assert "inflation" in summary.to_arviz().posterior
    for data in False, True:
        summary.save(tmp_path / "fit", data=data)
        for found in wtgs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(summary)):
            assert found.table() == summary.table()
            assert [s.names for s in found.credible_sets()] == [
                s.names for s in summary.credible_sets()
            ]
            assert "inflation" in found.to_arviz().posterior
            with pytest.raises(ValueError, match="no rows to predict"):
                found.predict(R)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"panel_size": 0.5}, "number of people"),
        ({"panel_size": -3}, "positive"),
        ({"panel_size": 500, "sigma": 1.0}, "Leave sigma out"),
    ],
)
def test_bad_priors_name_the_cause(fw, arguments, message):
    with pytest.raises(ValueError, match=message):
        fw.wtgs.summary_statistics_model(**arguments)


@pytest.mark.parametrize(("tau", "said"), [(1e8, ["narrow"]), (1e-8, ["wide"]), (10.0, [])])
def test_a_tau_in_the_wrong_units_is_warned_of(with_panel, tau, said):
    fw = framework("pyro")
    summary = fit(
        fw, fw.wtgs.summary_statistics_model(tau=tau, panel_size=100), *with_panel, draws=50
    )
    assert [word for word in ("narrow", "wide") if f"too {word}" in str(summary.warnings)] == said


def test_padding_adds_only_zero_columns(with_panel):
    problem = framework("pyro").wtgs.summary_statistics_model(panel_size=100).problem(*with_panel)
    gram, ids = study.gram(problem), np.arange(12)
    found = gram.padded(4).entries(NumPyBackend(), problem.X.T, ids[:, None], ids)
    real = gram.entries(NumPyBackend(), problem.X.T, ids[1:7, None], ids[1:7])
    assert np.array_equal(found, np.pad(real, (1, 5)))
