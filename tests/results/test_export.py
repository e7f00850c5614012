"""Resampling and the export to ArviZ."""

import sys
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.results import synthetic
from wtgs import Summary
from wtgs._results import expansion, export
from wtgs._results.weights import systematic

NAMES = tuple("abcdef")


@pytest.fixture(scope="module")
def exact():
    return synthetic.example(names=NAMES)


@pytest.fixture(scope="module")
def draws(exact):
    return exact.draws(np.random.default_rng(0), length=4000, power=0.4)


@settings(derandomize=True, deadline=None)
@given(
    weight=st.lists(st.sampled_from([0.0, 0.1, 1.0, 7.0]), min_size=1, max_size=20).filter(any),
    size=st.integers(1, 50),
    start=st.floats(0, 1, exclude_max=True),
)
def test_resampling_keeps_order_and_proportion(weight, size, start):
    weight = np.array(weight)
    picks = systematic(weight, size, start)
    assert np.all(np.diff(picks) >= 0) and np.all(weight[picks] > 0)
    counts = np.bincount(picks, minlength=len(weight))
    assert np.abs(counts - size * weight / weight.sum()).max() <= 1 + 1e-9


def test_equal_weights_come_back_unchanged(exact):
    draws = exact.draws(np.random.default_rng(1), length=300)
    summary = Summary(draws)
    np.testing.assert_array_equal(summary.resample()["beta"], draws.sites["beta"].reshape(-1, 6))
    np.testing.assert_array_equal(summary.to_arviz().posterior["beta"], draws.sites["beta"])


def test_resampled_draws_follow_the_posterior(exact, draws):
    assert np.abs(draws.sites["gamma"].mean((0, 1)) - exact.pip).max() > 0.1
    dense, compact = (Summary(run).resample(5000) for run in (draws, synthetic.compacted(draws)))
    np.testing.assert_allclose(dense["gamma"].mean(0), exact.pip, atol=0.025)
    assert set(dense) == set(compact) == {"gamma", "beta"}
    for name in dense:
        np.testing.assert_array_equal(dense[name], compact[name])


def test_a_non_centred_site_is_expanded_in_its_own_units(draws):
    run = replace(synthetic.compacted(draws), extras={"site_value": draws.value / 4})
    np.testing.assert_array_equal(
        4 * Summary(run).resample()["beta"], Summary(draws).resample()["beta"]
    )


@pytest.mark.parametrize("store", [replace, synthetic.compacted])
def test_arviz_summary_and_loo(exact, draws, store):
    data = Summary(store(draws)).to_arviz()
    table = az.summary(data, var_names=["gamma"], kind="stats")
    assert list(table.index) == [f"gamma[{name}]" for name in NAMES]
    np.testing.assert_allclose(table["mean"], exact.pip, atol=0.025)
    assert (data.sample_stats["weight"] == 1).all()
    assert (data.sample_stats["source_draw"].diff("draw") >= 0).all()

    # Exact leave-one-out, by enumerating the posterior without each row.
    X, y, total = exact.problem.X, exact.problem.y, 0.0
    for n in range(len(y)):
        rest = synthetic.Enumerated(synthetic.make_problem(np.delete(X, n, 0), np.delete(y, n)))
        chosen = rest.models * X[n]
        sd = np.sqrt(1 + np.einsum("mi,mij,mj->m", chosen, rest.covariance, chosen))
        total += np.log(rest.probability @ stats.norm(rest.means @ X[n], sd).pdf(y[n]))
    name = "elpd_loo" if az.__version__.startswith("0.") else "elpd"
    assert az.loo(data)[name] == pytest.approx(total, abs=0.2)


def test_round_trip_through_netcdf(draws, tmp_path):
    data = Summary(draws).to_arviz(covariates=["c", 0])
    data.to_netcdf(tmp_path / "run.nc")
    loaded = az.from_netcdf(tmp_path / "run.nc")
    assert loaded.posterior["covariate"].values.tolist() == ["c", "a"]
    for group in "posterior", "sample_stats", "log_likelihood", "observed_data":
        assert loaded[group].equals(data[group])


def test_masked_rows_and_a_site_named_like_an_extra(draws):
    problem = replace(draws.problem, observed=np.arange(80) % 2 == 0)
    run = synthetic.make_draws(problem, draws.sites["beta"], draws.weight, draws.pip)
    data = Summary(replace(run, sites={**run.sites, "pip": draws.weight})).to_arviz()
    assert data.log_likelihood["row"].values.tolist() == list(range(0, 80, 2))
    np.testing.assert_array_equal(data.observed_data["y"], problem.y[::2])
    assert data.posterior["pip"].dims == ("chain", "draw")
    assert data.sample_stats["pip"].dims == ("chain", "draw", "covariate")


def test_a_large_compact_run_is_not_expanded_whole(draws, monkeypatch):
    monkeypatch.setattr(expansion, "_LARGEST", 30_000)
    monkeypatch.setattr(export, "_DEFAULT_EXPANSION", 24_000)
    summary = Summary(synthetic.compacted(draws))
    assert summary.to_arviz().posterior["covariate"].values.tolist() == ["a", "b", "c"]
    with pytest.raises(ValueError, match="num_draws="):
        summary.resample()


def test_a_missing_extra_says_what_to_install(draws, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"\[arviz\]"):
        Summary(draws).to_arviz()
