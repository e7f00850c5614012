"""The results layer on real runs, in both frameworks."""

import subprocess
import sys
import warnings

import arviz as az
import jax
import numpy as np
import numpyro.infer
import pandas as pd
import pyro
import pyro.infer
import pytest
import torch

import wtgs
import wtgs.numpyro
import wtgs.pyro
from tests import cases
from tests.results.test_storage import assert_same

NAMES = list("abcdef")


def run(framework, data, draws, **options):
    front = getattr(wtgs, framework)
    helper = front.binomial_model if "total_count" in data else front.negative_binomial_model
    model = helper(inclusion_prob=0.3, autoscale=False)
    kernel = front.WTGS(model, **options)
    if framework == "numpyro":
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(0), **data)
    else:
        pyro.set_rng_seed(0)
        mcmc = pyro.infer.MCMC(kernel, draws, 300, disable_progbar=True)
        mcmc.run(**data)
    return model, mcmc


@pytest.fixture(
    scope="module",
    params=[
        ("numpyro", "nb_exposure", 6000, {"weighted": True, "compact": True}),
        ("numpyro", "binomial", 1500, {}),
        ("pyro", "binomial", 6000, {"weighted": True}),
        ("pyro", "nb_exposure", 1000, {"compact": True}),
    ],
    ids=lambda p: "-".join([p[0], p[1], *p[3]]),
)
def fit(request):
    framework, case, draws, options = request.param
    data = cases.load(case)
    data["X"] = pd.DataFrame(data["X"], columns=NAMES)
    model, mcmc = run(framework, data, draws, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", wtgs.ConvergenceWarning)
        return framework, cases.EXPECTED[case], data, model, wtgs.summarize(mcmc)


def test_the_summary_matches_the_exact_posterior(fit):
    _, expected, _, _, summary = fit
    assert summary.names == tuple(NAMES)
    assert np.all(np.abs(summary.pip - expected["pip"]) < 4 * summary.pip_mcse + 0.005)
    clear = summary.pip > 0.3
    mean, sd = (np.array(expected[key], dtype=float)[clear] for key in ("mean", "sd"))
    assert np.all(np.abs(summary.mean[clear] - mean) < 0.3 * sd)  # 4 errors at an ESS of 180
    np.testing.assert_allclose(summary.sd[clear], sd, rtol=0.2)
    held = {j for group in summary.credible_sets() for j in group.indices}
    assert held >= set(np.flatnonzero(np.array(expected["pip"]) > 0.99))


def test_prediction_agrees_with_the_frameworks_predictive(fit):
    framework, _, data, model, summary = fit
    new = {name: value[:25] for name, value in data.items() if name != "y"}
    sites = summary.resample(1000)
    if framework == "numpyro":
        assert isinstance(sites["beta"], jax.Array)
        simulated = numpyro.infer.Predictive(model, sites)(jax.random.key(1), **new)["y"]
    else:
        assert isinstance(sites["beta"], torch.Tensor)
        simulated = pyro.infer.Predictive(model, sites, parallel=True)(**new)["y"]
    simulated = np.asarray(simulated).reshape(1000, 25)
    error = simulated.std(axis=0) / np.sqrt(1000)
    assert np.all(np.abs(summary.predict(**new).mean - simulated.mean(axis=0)) < 4.5 * error)
    reordered = summary.predict(**new | {"X": new["X"][NAMES[::-1]]})
    np.testing.assert_array_equal(reordered.mean, summary.predict(**new).mean)


def test_a_saved_run_answers_as_the_live_one(fit, tmp_path):
    _, _, data, _, summary = fit
    summary.save(tmp_path / "run", data=True)
    loaded = wtgs.load(tmp_path / "run")
    assert_same(summary, loaded)
    new = {name: value[:25] for name, value in data.items()}
    for each in summary, loaded:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            density = each.predict(**new).log_density
        np.testing.assert_allclose(density, summary.predict().log_density[:25])
        with pytest.raises(ValueError, match=r"offset=\.\.\."):
            each.predict(new["X"])


def test_predict_names_what_a_model_written_by_hand_was_fitted_with():
    def model(X, hits=None, tries=1, shift=0.0, width=1.0):
        dist = pyro.distributions
        on = pyro.sample("on", dist.Bernoulli(0.3).expand([2]).to_event(1))
        w = pyro.sample("w", dist.Normal(0.0, width).expand([2]).to_event(1))
        with pyro.plate("rows", len(X)):
            pyro.sample("hits", dist.Binomial(tries, logits=shift + X @ (on * w)), obs=hits)

    pyro.set_rng_seed(0)
    X, hits, shift = torch.randn(30, 2), torch.randint(5, (30,)).float(), torch.randn(30)
    mcmc = pyro.infer.MCMC(wtgs.pyro.WTGS(model), 10, 10, disable_progbar=True)
    mcmc.run(X, hits, 4, shift, width=2.0)
    with pytest.warns(wtgs.ConvergenceWarning):
        summary = wtgs.summarize(mcmc)
    with pytest.raises(ValueError, match="fitted with shift, which"):
        summary.predict(X[:5], tries=4)
    with pytest.raises(ValueError, match="fitted with tries"):
        summary.predict(X[:5], shift=shift[:5])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        summary.predict(X[:5], tries=4, shift=shift[:5])


def test_arviz_holds_the_models_own_log_likelihood(fit):
    framework, _, data, model, summary = fit
    exported = summary.to_arviz()
    last = {name: value.values[0, -1] for name, value in exported.posterior.items()}
    if framework == "numpyro":
        own = numpyro.infer.log_likelihood(model, last, batch_ndims=0, **data)["y"]
    else:
        fixed = pyro.condition(model, {name: torch.tensor(x) for name, x in last.items()})
        site = pyro.poutine.trace(fixed).get_trace(**data).nodes["y"]
        own = site["fn"].log_prob(site["value"])
    np.testing.assert_allclose(exported.log_likelihood["y"][0, -1], own, atol=1e-3)
    table = az.summary(exported, var_names=["gamma"], kind="stats")
    np.testing.assert_allclose(table["mean"], summary.pip, atol=0.06)
    assert "num_flips" in exported.sample_stats


@pytest.mark.parametrize("weighted", [False, True])
def test_a_stalled_chain_warns(weighted):
    _, mcmc = run("pyro", cases.load("large_counts"), 600, weighted=weighted, surrogate=False)
    with pytest.warns(wtgs.ConvergenceWarning) as caught:
        wtgs.summarize(mcmc)
    text = " ".join(str(warning.message) for warning in caught)
    assert "surrogate=True" in text and "Mixing is poor" in text


def non_centred(features, group, counts=None):
    dist = numpyro.distributions
    scale = numpyro.sample("scale", dist.LogNormal(-1.5, 0.3))
    with numpyro.plate("features", 4):
        on = numpyro.sample("on", dist.Bernoulli(0.3))
        w = numpyro.sample("w", dist.Normal(0.0, 1.0))
    shift = numpyro.sample("shift", dist.Normal(0.0, 1.0).expand([3]))
    logits = shift[group] + features @ (on * w * scale)
    numpyro.sample("counts", dist.Binomial(40, logits=logits), obs=counts)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["compact", "gibbs"])
def test_a_model_written_by_hand(form, tmp_path):
    rng = np.random.default_rng(0)
    features, group = rng.normal(size=(60, 4)), np.arange(60) % 3
    counts = rng.binomial(40, 1 / (1 + np.exp(1 - group - 0.5 * features[:, 2])))
    kernel = wtgs.numpyro.WTGS(non_centred, compact=form == "compact")
    if form == "gibbs":
        rest = (numpyro.infer.NUTS(non_centred), ["scale", "shift"])
        kernel = numpyro.infer.Gibbs([(kernel, ["on", "w"]), rest])
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), features, group, counts)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wtgs.ConvergenceWarning)
        summary = wtgs.summarize(mcmc)
    assert abs(summary.mean[2] - 0.5) < 3 * summary.sd[2] < 0.2
    assert set(summary.parameters) == {"model_size", "scale"}
    summary.save(tmp_path / "run", data=True)
    assert_same(summary, wtgs.load(tmp_path / "run"))

    new = 2 * features[:9], group[:9]
    predictive = numpyro.infer.Predictive(non_centred, summary.resample())
    simulated = np.asarray(predictive(jax.random.key(1), *new)["counts"])
    error = simulated.std(axis=0) / np.sqrt(400)
    assert np.all(np.abs(summary.predict(*new).mean - simulated.mean(axis=0)) < 4 * error)


def test_what_cannot_be_summarised():
    def runners(numpyro_kernel, pyro_kernel):
        yield numpyro.infer.MCMC(numpyro_kernel, num_warmup=1, num_samples=1)
        yield pyro.infer.MCMC(pyro_kernel, 1)

    for mcmc in runners(numpyro.infer.NUTS(lambda: None), pyro.infer.NUTS(lambda: None)):
        with pytest.raises(ValueError, match="NUTS has none"):
            wtgs.summarize(mcmc)
    kernels = [front.WTGS(front.binomial_model()) for front in (wtgs.numpyro, wtgs.pyro)]
    for mcmc in runners(*kernels):
        with pytest.raises(ValueError, match=r"Call mcmc\.run"):
            wtgs.summarize(mcmc)
    block = wtgs.numpyro.WTGS(non_centred)
    gibbs = numpyro.infer.Gibbs([(numpyro.infer.NUTS(non_centred), ["scale"]), (block, None)])
    with pytest.raises(ValueError, match=r"Call mcmc\.run"):
        wtgs.summarize(numpyro.infer.MCMC(gibbs, num_warmup=1, num_samples=1))
    with pytest.raises(ValueError, match="StreamingMCMC keeps no draws"):
        wtgs.summarize(pyro.infer.mcmc.api.StreamingMCMC(kernels[1], 1))
    with pytest.raises(TypeError, match="got a dict"):
        wtgs.summarize({})


def test_importing_wtgs_loads_nothing_optional():
    heavy = {"jax", "torch", "numpyro", "pyro", "pandas", "polars", "matplotlib", "arviz"}
    code = f"import sys, wtgs; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
