"""Imputations pooled, against the equal mixture of their exact posteriors."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import wtgs
from tests.frameworks import framework
from tests.results import synthetic
from tests.results.studies import Exact, Mixture, cohort
from wtgs._inputs import encoding
from wtgs._results.weights import effective_size

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
FRAME, Y = cohort()


def imputed(seed):
    rng, frame = np.random.default_rng(seed), FRAME.copy()
    frame.loc[:49, "age"] = rng.uniform(25, 75, 50)
    frame.loc[50:110, "region"] = rng.choice(["east", "north", "west"], 61)
    return frame


@pytest.fixture(scope="module")
def exact():
    return [Exact(imputed(k), Y, "cr(age, df=3) + region + smoker + dose") for k in range(3)]


@pytest.fixture(scope="module", params=[False, True])
def pooled(exact, request):
    return wtgs.pool(x.summary(k, 2000, request.param) for k, x in enumerate(exact))


def coded(exact, frame):
    return np.asarray(encoding.encode(frame, exact.problem.coding))


def test_pips_and_coefficients(exact, pooled):
    pips, draws = np.array([x.pip for x in exact]), effective_size(pooled._weight)
    assert np.ptp(pips, axis=0).max() > 20 * pooled.pip_mcse.max()
    assert (abs(pooled.pip - pips.mean(axis=0)) < 4 * pooled.pip_mcse).all()
    assert pooled.pip_mcse.max() < 0.01 and pooled.pip_rhat.max() < 1.01
    assert not [text for text in pooled.warnings if "Run longer" in text]
    assert "More imputations" in str(pooled) and "3 imputations pooled" in str(pooled)
    expected = pips.std(axis=0, ddof=1) / 3**0.5
    np.testing.assert_allclose(pooled.pip_imputation_se, expected, atol=4 * pooled.pip_mcse.max())
    assert abs(pooled.model_size.mean - pips.sum() / 3) < 4 * pooled.model_size.mcse
    assert pooled.model_size.rhat < 1.01 and pooled.model_size.ess > draws / 2
    found = pooled.coefficients()
    for j in range(3, 7):
        law = Mixture.of([x.law(np.eye(7)[j]) for x in exact])
        law.included().check(found.mean[j], found.lower[j], found.upper[j], draws * law.pip)
        law.check(found.averaged_mean[j], found.averaged_lower[j], found.averaged_upper[j], draws)


def test_each_imputation_keeps_its_own_knots(exact, pooled):
    new, y = FRAME[:4].assign(age=[30, 45, 60, 70.0]), Y[:4]
    found, draws = pooled.predict(new, y), effective_size(pooled._weight)
    band, interval, pit = found.mean_interval(), found.interval(), found.pit()
    for n in range(4):
        mean, response = (Mixture.of([x.law(coded(x, new)[n], s) for x in exact]) for s in (0, 1))
        mean.check(found.mean[n], *band[n], min(draws, 4000) / 2)
        response.check(found.mean[n], *interval[n], min(draws, 4000) / 2)
        error = 4 * mean.sd / 2000**0.5
        assert abs(pit[n] - response.cdf(y[n])) < 0.4 * error
        assert abs(found.log_density[n] - np.log(response.pdf(y[n]))) < 3 * error
    fitted = np.mean([x.X @ (x.probability @ x.means) for x in exact], axis=0)
    np.testing.assert_allclose(pooled.predict().mean, fitted, atol=4 * 0.4 / draws**0.5)

    effect, ends = pooled.effect("age", [30], reference=60), FRAME.iloc[[0, 0]].assign(age=[30, 60])
    law = Mixture.of([x.law(np.array([1, -1]) @ coded(x, ends)) for x in exact])
    law.included().check(effect.mean[0], effect.lower[0], effect.upper[0], draws * law.pip)
    with pytest.raises(ValueError, match="other knots"):
        pooled.resample()


def test_intervals_over_blocks_of_rows_that_differ(pooled, monkeypatch):
    whole, real = pooled.predict().mean_interval(), wtgs._results.mixture.responses
    cells = iter([40_000, 70_000, 1 << 20])

    def responses(*args):
        monkeypatch.setattr("wtgs._results.likelihood._CELLS", next(cells))
        return real(*args)

    monkeypatch.setattr("wtgs._results.mixture.responses", responses)
    np.testing.assert_allclose(pooled.predict().mean_interval(), whole)


def chains(rng, centre, time=5.0, shape=(2, 400, 1)):
    return centre + 0.05 * synthetic.autoregressive(rng, shape, time)


def test_the_error_is_that_of_repeated_runs():
    """Each of 250 covariates is a repeat."""
    rng, centres = np.random.default_rng(0), (0.3, 0.5, 0.7)
    pips = [chains(rng, centre, shape=(2, 400, 250)) for centre in centres]
    found = wtgs.pool(synthetic.summary_of_pips(pip, seed=k) for k, pip in enumerate(pips))
    assert np.mean(found.pip_mcse) == pytest.approx(np.std(found.pip), rel=4 / 500**0.5)
    np.testing.assert_allclose(found.pip_ess, 0.25 / found.pip_mcse**2, rtol=0.5)


def test_a_chain_that_has_not_converged_is_not_hidden():
    rng = np.random.default_rng(0)
    pips = [chains(rng, 0.5) for _ in range(9)] + [chains(rng, np.array([[[0.2]], [[0.8]]]))]
    found = wtgs.pool(synthetic.summary_of_pips(pip, seed=k) for k, pip in enumerate(pips))
    (message,) = (text for text in found.warnings if "disagree" in text)
    assert message.startswith("Imputation 9: ") and message[:30] in str(found.coefficients())
    assert found.pip_rhat[0] == found.imputations[9].pip_rhat[0] > 1.1


def test_coefficients_that_differ_only_between_imputations_are_estimated():
    rng, problem = np.random.default_rng(0), synthetic.make_problem(np.eye(3)[:, :1])
    runs = [synthetic.make_draws(problem, k + 1e-3 * rng.normal(size=(1, 60, 1))) for k in (1, 3)]
    found = wtgs.pool(map(wtgs.Summary, runs))
    np.testing.assert_allclose([found.mean[0], found.sd[0]], [2, 1], atol=0.01)


def test_imputations_that_choose_different_stand_ins_share_a_set():
    rng, runs = np.random.default_rng(0), []
    for shares in [[0.9, 0.08, 0.01, 0.01, 0]] * 3 + [[0.08, 0.9, 0.01, 0.01, 0]]:
        gamma = rng.multinomial(1, shares, (1, 2000))
        problem = synthetic.make_problem(synthetic.blocks(rng, 200, [4, 1], 0.9))
        runs.append(synthetic.make_draws(problem, gamma * rng.normal(size=gamma.shape)))
    (found,) = wtgs.pool(map(wtgs.Summary, runs)).credible_sets()
    assert sorted(found.names) == ["x0", "x1"]
    assert found.coverage == pytest.approx(0.98, abs=4 * (0.02 / 8000) ** 0.5)
    assert found.min_correlation == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("data", [False, True])
def test_saving_and_pickling(pooled, tmp_path, data):
    pooled.save(tmp_path / "first", data=data)
    wtgs.load(tmp_path / "first").save(tmp_path / "second")
    for again in (wtgs.load(tmp_path / "second"), pickle.loads(pickle.dumps(pooled))):
        assert isinstance(again, wtgs.PooledSummary) and str(again) == str(pooled)
        np.testing.assert_equal(*([vars(s) for s in x.credible_sets()] for x in (again, pooled)))
        np.testing.assert_equal(*(x.predict(FRAME[:2]).mean for x in (again, pooled)))
        pd.testing.assert_frame_equal(*(x.effect("age", [40]).to_frame() for x in (again, pooled)))


def test_compact_runs_export_and_resample():
    rng = np.random.default_rng(0)
    exact = [synthetic.example(seed) for seed in (0, 1)]
    found = wtgs.pool(wtgs.Summary(synthetic.compacted(x.draws(rng, 2, 1000, 0.7))) for x in exact)
    truth = np.mean([x.pip for x in exact], axis=0)
    assert (abs(found.pip - truth) < 4 * found.pip_mcse).all()
    error = 4 * 0.5 / (effective_size(found._weight) / 2) ** 0.5
    np.testing.assert_allclose(found.resample()["gamma"].mean(axis=0), truth, atol=error)
    gamma = found.to_arviz().posterior["gamma"]
    assert gamma.shape == (4, 1000, 6)
    np.testing.assert_allclose(gamma[2:].mean(("chain", "draw")), exact[1].pip, atol=2 * error)


def test_summaries_that_do_not_match():
    def summary(frame=FRAME, formula=None, length=60, **fields):
        draws = Exact(frame, Y[: len(frame)], formula).draws(1, length)
        return wtgs.Summary(replace(draws, problem=replace(draws.problem, **fields)))

    first = Exact(FRAME, Y).summary(0, 60)
    levels = pd.Categorical(FRAME.region, ["west", "north", "east"])
    for others, message in [
        ([], "two summaries or more"),
        ([first], "0 and 1 have the same draws"),
        ([summary(FRAME[:99])], "150 rows' against .*99 rows"),
        ([summary(FRAME.iloc[:, ::-1])], "covariates: 'age' against 'dose'"),
        ([summary(FRAME.assign(region=levels))], "levels of a category"),
        ([summary(formula="age + dose")], "formula"),
        ([summary(length=70)], "chains and draws: '2 × 60' against '2 × 70'"),
        ([summary(classes=("yes", "no"))], "classes of y"),
        ([summary(inclusion_logit=np.ones(5))], "prior odds"),
        ([wtgs.pool([first, summary()])], "pooled already"),
    ]:
        with pytest.raises(ValueError, match=message):
            wtgs.pool([first, *others])
    for bad in (first, [first, "run.wtgs"]):
        with pytest.raises(TypeError):
            wtgs.pool(bad)


def laplace(X, y=None):
    fw = framework("pyro")
    on = fw.sample("on", fw.dist.Bernoulli(0.3).expand([2]).to_event(1))
    w = fw.sample("w", fw.dist.Laplace(0.0, 1.0).expand([2]).to_event(1))
    fw.sample("y", fw.dist.Normal(X @ (on * w), 1.0).to_event(1), obs=y)


def test_a_model_written_by_hand(tmp_path):
    fw, rng = framework("pyro"), np.random.default_rng(0)
    X = rng.normal(size=(40, 2))
    runs = (
        fw.run(fw.runner(fw.wtgs.WTGS(laplace), 10, 40), fw.array(X), fw.array(k * X[:, 0]), seed=k)
        for k in (2, 6)
    )
    found = wtgs.pool(map(wtgs.summarize, runs))
    prediction = found.predict(fw.array([[1.0, 0.0]]))["y"]
    np.testing.assert_allclose(prediction.mean, [4], atol=0.3)
    np.testing.assert_allclose(prediction.mean_interval(0.5), [[2, 6]], atol=0.3)
    np.testing.assert_allclose(prediction.interval(0.5), [[2, 6]], atol=0.3)
    assert found.effect("x0", [2], basis=[[2]]).mean == pytest.approx(2 * found.mean[0])
    found.save(tmp_path / "run")
    assert wtgs.load(tmp_path / "run").resample(6)["w"].shape == (6, 2)
    for call, message in [
        (lambda: found.coefficients(ratios=True), "does not know the link"),
        (lambda: found.coefficients(per="sd"), "does not know the columns' sd"),
        (lambda: found.effect("x0"), "does not know the terms"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
