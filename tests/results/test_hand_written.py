"""What a summary claims of a model's columns, its sites' names in ArviZ, and compact draws."""

import functools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wtgs
from tests.frameworks import framework
from tests.routes import forms
from wtgs._results.netcdf import distinct_names

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

_rng = np.random.default_rng(0)
X = _rng.normal(size=(40, 3)) * [1, 1, 0]
Y = 2 * X[:, 0] + 0.5 * _rng.normal(size=40)


def effects(fw, size=3):
    return forms.coins(fw, size) * forms.vector(fw, "w", fw.dist.Normal(0.0, 1.0), size)


def summary_of(model, **options):
    fw = framework("pyro")
    kernel = fw.wtgs.WTGS(functools.partial(model, fw), **options)
    return wtgs.summarize(fw.run(fw.runner(kernel, 20, 30)))


def blanks(summary):
    assert summary.route == "regression"
    return sorted({*summary.names} - {*summary.select(0.0).names})


def trajectory(xp, rates, forcing):
    """Of x' = a + b x + c x² + d forcing, by Euler's method. It starts in a transient."""
    path = [0 * rates[0] + 0.1]
    for push in forcing:
        x = path[-1]
        path.append(x + 0.5 * (rates[0] + rates[1] * x + rates[2] * x * x + rates[3] * push))
    return xp.stack(path[1:])


@pytest.mark.slow
def test_the_terms_of_an_ode_are_not_called_blank():
    y = trajectory(np, np.array([0.0, 1.0, -0.5, 0.0]), np.zeros(12))

    def model(fw):
        mean = trajectory(fw.xp, effects(fw, 4), [0.0] * 12)
        fw.sample("y", fw.dist.Normal(mean, 0.05).to_event(1), obs=fw.array(y))

    assert blanks(summary_of(model)) == ["x3"]


def test_nor_are_columns_where_the_curvature_is_lost(monkeypatch):
    def model(fw):
        fw.sample("y", fw.dist.Laplace(fw.array(X) @ effects(fw), 1.0).to_event(1), obs=fw.array(Y))

    monkeypatch.setattr("wtgs._run.density.curvature._in_batches", lambda _, rows: 0 * rows)
    assert blanks(summary_of(model)) == ["x2"]


def test_nor_is_an_indicator_of_a_group_of_indicators():
    def model(fw):
        chance = 0.1 + 0.8 * fw.sample("group", fw.dist.Bernoulli(0.5))
        on = forms.vector(fw, "on", fw.dist.Bernoulli(chance), 3)
        mean = fw.array(X) @ (on * forms.vector(fw, "w", fw.dist.Normal(0.0, 1.0), 3))
        fw.sample("y", fw.dist.Normal(mean, 1.0).to_event(1), obs=fw.array(Y))

    assert blanks(summary_of(model)) == ["on[2]"]


NAMES = {
    "trial/on": "trial.on_",
    "trial.on": "trial.on",
    "chain": "chain_",
    "draw": "draw_",
    "covariate": "covariate_",
    "coefficient": "coefficient",
    "u": "u",
    "u_dim_0": "u_dim_0_",
    "-σ ": "_-σ_",
    "": "_",
}


@pytest.mark.parametrize("response", ["trial/y", "row"])
def test_any_site_names_reach_netcdf(tmp_path, response):
    az = pytest.importorskip("arviz")

    def model(fw):
        first, *others = NAMES
        on = forms.vector(fw, first, fw.dist.Bernoulli(0.3), 3)
        mean = fw.array(X) @ (on * forms.vector(fw, "trial/w", fw.dist.Normal(0.0, 1.0), 3))
        for name in others:
            forms.vector(fw, name, fw.dist.Normal(0.0, 1.0), 2)
        fw.sample(response, fw.dist.Normal(mean, 1.0).to_event(1), obs=fw.array(Y))

    fw = framework("pyro")
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(functools.partial(model, fw)), 1, 4))
    wtgs.summarize(mcmc).to_arviz().to_netcdf(str(tmp_path / "run.nc"))
    data = az.from_netcdf(str(tmp_path / "run.nc"))
    for site, variable in NAMES.items():
        np.testing.assert_array_equal(data.posterior[variable][0], mcmc.get_samples()[site])
    assert [*data.observed_data.data_vars] == [*data.log_likelihood.data_vars]
    assert [*data.observed_data.data_vars] == ["row_" if response == "row" else "trial.y"]


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.sets(st.text("a_./ \né\u0301-", max_size=3)))
def test_distinct_sites_keep_distinct_names(sites):
    names = {*distinct_names(sites).values()}
    assert len(names) == len(sites) and {*distinct_names(names).items()} == {(x, x) for x in names}


def by_hand(name, X, y=None):
    fw = framework(name)
    fw.sample("y", fw.dist.Normal(X @ effects(fw), 0.5).to_event(1), obs=y)


def test_compact_draws_stay_so_through_the_runners_copies():
    fw = framework("numpyro")
    draws = fw.wtgs._CompactDraws({"active_index": np.zeros((2, 3))}, ("on", "w"))
    draws = pickle.loads(pickle.dumps(fw.jax.tree.map(np.asarray, draws).copy()))
    assert draws.get("on") is None
    with pytest.raises(ValueError, match="resample"):
        fw.ppl.infer.Predictive(by_hand, draws)(fw.jax.random.key(0), fw.name, X)


@pytest.mark.parametrize("name", [pytest.param("numpyro", marks=pytest.mark.slow), "pyro"])
@pytest.mark.parametrize(
    "kind", ["by hand", *(pytest.param(k, marks=pytest.mark.slow) for k in ("helper", "general"))]
)
def test_predictive_refuses_compact_draws(name, kind):
    fw = framework(name)
    model = fw.wtgs.normal_model() if kind == "helper" else functools.partial(by_hand, fw.name)
    kernel = fw.wtgs.WTGS(model, compact=True, route="general" if kind == "general" else None)
    design = fw.array(X)
    mcmc = fw.run(fw.runner(kernel, 50, 50), design, fw.array(Y))
    key = (fw.jax.random.key(0),) if fw.name == "numpyro" else ()
    for runner in (mcmc, pickle.loads(pickle.dumps(mcmc))):
        with pytest.raises(ValueError, match=r"compact run.*summary\.resample\(\)"):
            fw.ppl.infer.Predictive(model, runner.get_samples())(*key, design)
    predicted = fw.ppl.infer.Predictive(model, wtgs.summarize(mcmc).resample())(*key, design)["y"]
    assert np.abs(np.asarray(predicted).mean(axis=0) - 2 * X[:, 0]).mean() < 0.3
