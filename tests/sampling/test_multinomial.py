"""`multinomial_model` against an independent posterior, and its results."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import wtgs
from tests import softmax_oracle
from tests.frameworks import framework
from tests.sampling.runs import assert_pips, summary_of

RNG = np.random.default_rng(3)
N, CLASSES = 60, ("walk", "bus", "car")
FRAME = pd.DataFrame(
    {"age": RNG.normal(40, 12, N), "km": RNG.gamma(3, 2, N), "kind": RNG.choice([*"abc"], N)}
)
MATRIX = np.column_stack([FRAME.age, FRAME.km, FRAME.kind == "b", FRAME.kind == "c"])
OFFSET, WEIGHTS = RNG.normal(0, 0.5, (N, 3)), RNG.choice([0, 0.5, 1, 2], N)
EFFECTS = np.array([[0, 0.03, -0.03], [0, 0.2, 0.25], [0, 1, 0], [0, 0, 0.5]])
CODES = ((MATRIX - MATRIX.mean(0)) @ EFFECTS + OFFSET + RNG.gumbel(size=(N, 3))).argmax(1)
Y = pd.Series(pd.Categorical.from_codes(CODES, CLASSES))


def fit(name, *data, warmup=100, draws=1000, priors=None, kernel=None, **rows):
    fw = framework(name)
    kernel = fw.wtgs.WTGS(fw.wtgs.multinomial_model(**priors or {}), **kernel or {})
    return fw.run(fw.runner(kernel, warmup, draws), *data, **rows)


def assert_posterior(summary, exact, largest_error=0.015):
    """An estimate from 150 independent draws is within a third of an sd, at four errors."""
    assert_pips(summary, exact.pip, largest_error)
    table, size = summary.coefficients(), exact.mean.size
    likely = table.pip[:size] > 0.3
    mean, sd = exact.mean.ravel()[likely], exact.sd.ravel()[likely]
    assert likely.any()
    assert (abs(table.mean[:size][likely] - mean) < sd / 3).all()
    assert (abs(table.sd[:size][likely] / sd - 1) < 0.25).all()
    intercepts = [x for name, x in summary.parameters.items() if name.startswith("intercept[")]
    for found, value in zip(intercepts, exact.intercept, strict=True):
        assert abs(found.mean - value) < 4 * found.mcse + 0.05 * found.sd


@pytest.fixture(scope="module")
def exact():
    return softmax_oracle.posterior(MATRIX, CODES, 3, 0.4, [0, 1, 2, 2], OFFSET, WEIGHTS)


@pytest.fixture(scope="module")
def mcmc():
    return fit("pyro", FRAME, Y, priors={"inclusion_prob": 0.4}, offset=OFFSET, weights=WEIGHTS)


@pytest.fixture(scope="module")
def summary(mcmc):
    return summary_of(mcmc)


def test_the_posterior_of_a_frame_with_an_offset_and_weights(summary, exact):
    assert summary.names == ("age", "km", "kind")
    assert_posterior(summary, exact)
    assert abs(summary.predict().mean - exact.chances).max() < 0.04


def test_the_table_has_a_row_for_each_column_and_class(summary, mcmc):
    table, beta = summary.coefficients(), mcmc.get_samples()["beta"].numpy()
    assert beta.shape == (1000, 4, 2)
    assert table.names[:3] == ("age (bus vs walk)", "age (car vs walk)", "km (bus vs walk)")
    assert table.covariates == ("age",) * 2 + ("km",) * 2 + ("kind",) * 4
    np.testing.assert_allclose(table.mean[3], beta[beta[:, 1, 1] != 0, 1, 1].mean(), 1e-5)
    ratios = summary.coefficients(ratios=True, per={"km": 5})
    np.testing.assert_allclose(ratios.mean[1:4], np.exp(table.mean[1:4] * [1, 5, 5]))
    assert str(ratios).count("kind[a]") == 1
    assert "intercept[car vs walk]" in str(summary)

    effect = summary.effect("km", [2, 7], reference=2).to_frame()
    assert effect.loc[("car vs walk", 7), "mean"] == pytest.approx(5 * table.mean[3])
    strata = summary.effect("km", [7], reference=2, by="kind")
    assert (strata.by, strata.by_values[4]) == ("class, kind", "car vs walk, b")
    assert strata.mean[4] == pytest.approx(5 * table.mean[3])
    plot = pytest.importorskip("wtgs.plot")
    labels = [x.get_text() for x in plot.coefficients(summary, "km").get_yticklabels()]
    assert [x.split("  ")[0] for x in labels] == list(table.names[2:4])
    assert len(plot.effect(summary, "kind").get_legend().get_texts()) == 2


def test_predictions_are_the_softmax_of_the_draws(summary, mcmc, tmp_path):
    draws = {name: x.numpy() for name, x in mcmc.get_samples().items()}
    odds = MATRIX @ draws["beta"] + draws["intercept"][:, None]
    chances = special.softmax(np.pad(odds, ((0, 0), (0, 0), (1, 0))) + OFFSET, -1).mean(0)
    by_name = pd.DataFrame(OFFSET, columns=CLASSES)[["car", "walk", "bus"]]
    summary.save(tmp_path / "plain")
    summary.save(tmp_path / "rows", data=True)
    copies = [wtgs.load(tmp_path / "plain"), wtgs.load(tmp_path / "rows")]
    for each in (summary, *copies, pickle.loads(pickle.dumps(summary))):
        found = each.predict(FRAME, Y.astype(str), offset=by_name)
        assert found.classes == CLASSES
        np.testing.assert_allclose(found.mean, chances, 1e-4)
        np.testing.assert_allclose(np.exp(found.log_density), chances[np.arange(N), CODES], 1e-4)
        assert each.coefficients().names == summary.coefficients().names
    assert found.mean_interval().shape == (N, 3, 2)
    assert ((found.pit() >= 0) & (found.pit() <= 1)).all()
    with pytest.raises(ValueError, match="fitted with offset"):
        summary.predict(FRAME)


def test_arviz_names_the_classes(summary, mcmc):
    pytest.importorskip("arviz")
    data = summary.to_arviz(covariates=["km", "kind"])
    beta, source = data.posterior["beta"], data.sample_stats["source_draw"].values[0]
    assert beta.dims == ("chain", "draw", "coefficient", "class")
    assert data.posterior["intercept"].dims[2:] == ("class",)
    found = beta.sel({"coefficient": "kind[b]", "class": "car vs walk"}).values[0]
    np.testing.assert_array_equal(found, mcmc.get_samples()["beta"].numpy()[source, 2, 1])
    assert data.log_likelihood["y"].shape == (1, 1000, np.count_nonzero(WEIGHTS))


def test_other_labels_units_and_storage_change_nothing(exact):
    """With another baseline, a sparse X in blocks, and a compact run. Blank columns fill it out."""
    order = [2, 0, 1]
    X = sparse.csc_array(np.pad(MATRIX[:, :2] * [100, 0.01], ((0, 0), (0, 60))))
    priors = {"inclusion_prob": [0.4, 0.4] + [0.01] * 60, "levels": [CLASSES[k] for k in order]}
    kernel = {"compact": True, "block_size": 16}
    rows = {"offset": OFFSET[:, order], "weights": WEIGHTS}
    found = summary_of(fit("pyro", X, Y, draws=600, priors=priors, kernel=kernel, **rows))
    exact = softmax_oracle.posterior(MATRIX[:, :2], CODES, 3, 0.4, None, OFFSET, WEIGHTS)
    assert_pips(found, exact.pip, 0.025)
    assert abs(found.predict().mean - exact.chances[:, order]).max() < 0.05


def hard_data(kind):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(150 if kind == "rare" else 45, 3))
    X[:, 1] = 0.8 * X[:, 0] + 0.6 * X[:, 1]
    if kind == "separated":
        return X, np.digitize(X[:, 0] + 0.15 * X[:, 2], [-0.5, 0.5]), 3, 0.04
    odds = np.outer(X[:, 0], [0, 0.4, 1.5, 0]) + np.array([0, -1, -4.5, -np.inf])
    return X, (odds + rng.gumbel(size=odds.shape)).argmax(1), 4, 1.0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rare", "separated"])
def test_rare_empty_and_separated_classes(kind):
    X, y, K, tau = hard_data(kind)
    priors = {"inclusion_prob": 0.4, "tau": tau, "autoscale": True, "levels": range(K)}
    given = sparse.csc_array(X) if kind == "rare" else X
    found = summary_of(fit("numpyro", given, y, warmup=300, draws=4000, priors=priors))
    assert_posterior(found, softmax_oracle.posterior(X, y, K, 0.4, tau=tau, draws=8000), 0.012)


@pytest.mark.slow
def test_two_classes_are_the_logistic_model():
    fw, y, offset = framework("pyro"), CODES == 2, OFFSET[:, 2] - OFFSET[:, 0]
    priors = {"tau": fw.dist.Gamma(3.0, 2.0), "autoscale": True}
    found = summary_of(fit("pyro", MATRIX, y, draws=1500, priors=priors, offset=OFFSET[:, ::2]))
    kernel = fw.wtgs.WTGS(fw.wtgs.binomial_model(**priors))
    other = summary_of(fw.run(fw.runner(kernel, 100, 1500), MATRIX, y, offset=offset))
    assert (abs(found.pip - other.pip) < 4 * np.hypot(found.pip_mcse, other.pip_mcse)).all()
    assert found.pip_mcse.max() < 0.012
    ours = [found.parameters[name] for name in ("tau", "intercept[True vs False]")]
    for one, two in zip(ours, (other.parameters["tau"], other.intercept), strict=True):
        assert abs(one.mean - two.mean) < 4 * np.hypot(one.mcse, two.mcse)


@pytest.mark.slow
def test_many_fits_on_padded_data(exact):
    fw = framework("numpyro")
    kernel = fw.wtgs.WTGS(fw.wtgs.multinomial_model(0.4))
    data = {"X": FRAME, "y": Y, "offset": OFFSET, "weights": WEIGHTS}
    with ThreadPoolExecutor(1) as pool:
        options = {"num_warmup": 200, "num_samples": 1000, "progress_bar": False}
        fits = list(wtgs.fit_many(kernel, [data] * 2, executor=pool, **options))
    assert_posterior(fits[0], exact)
    assert_posterior(wtgs.pool(fits), exact, 0.008)
