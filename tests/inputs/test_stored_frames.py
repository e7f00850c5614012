"""Stored runs keep their columns and classes, though their frames are now read by other rules."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import wtgs
from tests.frameworks import framework
from tests.inputs.stored.make import FOLDER, table

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

FRAME, Y = table()


def opened(name):
    framework("numpyro" if name == "changed" else "pyro")
    return pickle.loads((FOLDER / f"{name}.pkl").read_bytes())


@pytest.mark.parametrize("name", ["plain", "folds", "unkept", "changed"])
def test_a_runner_is_summarised_and_predicts_as_it_was_fitted(name):
    for again in (False, True):
        model, runs = pickle.loads(pickle.dumps(opened(name))) if again else opened(name)
        for mcmc, X, log_density in runs:
            problem = model.problem(FRAME[: len(X)], Y[: len(X)])
            assert_allclose(problem.X, X, atol=1e-12)
            assert problem.classes == ("case", "control")
            found = wtgs.summarize(mcmc).predict(FRAME[3:5], Y[3:5])
            assert_allclose(found.log_density, log_density[3:5], 1e-5)


@pytest.mark.parametrize("name", ["plain", "folds", "changed"])
def test_a_summary_predicts_as_it_was_fitted(name):
    found = wtgs.load(FOLDER / f"{name}.wtgs").predict(FRAME[3:5], Y[3:5])
    assert_allclose(found.log_density, opened(name)[1][-1][2][3:5], 1e-5)


def test_a_summary_that_lacks_a_state_predicts_only_its_own_rows():
    summary = wtgs.load(FOLDER / "unkept.wtgs")
    assert_allclose(summary.predict().log_density, opened("unkept")[1][0][2], 1e-5)
    with pytest.raises(ValueError, match="the fit did not keep"):
        summary.predict(FRAME[3:5])


def test_predictive_has_the_fitted_columns():
    fw, (model, [(mcmc, X, _)]) = framework("numpyro"), opened("changed")
    draws = {name: mcmc.get_samples()[name] for name in ("gamma", "beta", "intercept")}
    found = fw.ppl.infer.log_likelihood(model, draws, FRAME[3:5], Y[3:5])["y"]
    logits = draws["intercept"][:, None] + (draws["gamma"] * draws["beta"]) @ X[3:5].T
    assert_allclose(
        found, -np.logaddexp(0, np.where(Y[3:5] == "case", logits, -logits)), 1e-3, 1e-5
    )
    assert (
        fw.ppl.infer.Predictive(model, draws)(fw.jax.random.key(0), FRAME[3:5])["y"].shape[1] == 2
    )


@pytest.mark.slow
def test_a_runner_resumes():
    _, [(mcmc, X, _)] = opened("changed")
    mcmc.post_warmup_state = mcmc.last_state
    run = framework("numpyro").run(mcmc, FRAME, Y).last_state.run
    assert_allclose(run.arguments[1]["X"].values, X, atol=1e-12)
    assert_array_equal(run.arguments[1]["y"], Y == "control")
    assert "success is y = 'control'" in " ".join(str(wtgs.summarize(mcmc)).split())
