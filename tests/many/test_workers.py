"""Fits in other processes: the default pool, the standard one, and a Dask cluster on loopback."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import wtgs
from tests.frameworks import framework
from tests.many.test_fit_many import SHORT, dataset, draws
from tests.sampling import runs

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")


def in_turn(kernel, data, **options):
    return wtgs.fit_many(kernel, data, buffersize=1, **SHORT | options)


@pytest.mark.parametrize("name", [pytest.param("numpyro", marks=pytest.mark.slow), "pyro"])
def test_a_local_model_gets_processes_in_the_callers_precision(name, monkeypatch, caplog):
    fw, caller = framework(name), os.getpid()
    sample, plate, normal, bernoulli = fw.sample, fw.plate, fw.dist.Normal, fw.dist.Bernoulli
    monkeypatch.setattr("loky.cpu_count", lambda: 2)

    def model(X, y, elsewhere=False):
        assert not elsewhere or os.getpid() != caller
        with plate("covariates", X.shape[1]):
            effects = sample("on", bernoulli(0.3)) * sample("w", normal(0.0, 1.0))
        sample("y", normal(X @ effects, 1.0).to_event(1), obs=y)

    with runs.float64(fw):
        array = np.asarray if name == "numpyro" else fw.xp.asarray
        data = [tuple(map(array, dataset(number))) for number in range(2)]
        kernel = fw.wtgs.WTGS(model)
        fits = wtgs.fit_many(kernel, [data[0], (*data[1], True), (), *data], **SHORT)
        first, second = next(fits), next(fits)
        with pytest.raises(wtgs.FitError, match="Data set 2 failed with TypeError"):
            next(fits)
        assert not multiprocessing.active_children() and "CRITICAL" not in caplog.text
        for found, expected in zip((first, second), in_turn(kernel, data), strict=True):
            assert_array_equal(found.pip, expected.pip)
        assert_allclose(first.predict(data[0][0][:3], None).mean, first.predict().mean[:3])


@pytest.mark.slow
def test_a_spawned_pool():
    fw, data = framework("pyro"), [dataset(number) for number in range(3)]
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = wtgs.fit_many(kernel, data, executor=pool, **SHORT)
        assert draws(found) == draws(in_turn(kernel, data))
        with runs.float64(fw), pytest.raises(wtgs.FitError, match=r"set_default_dtype"):
            next(wtgs.fit_many(kernel, data, executor=pool, **SHORT))

        fw = framework("numpyro")
        with runs.float64(fw), pytest.raises(wtgs.FitError, match="rounded to 32 bits"):
            data = [tuple(map(fw.xp.asarray, data[0]))]
            next(wtgs.fit_many(fw.wtgs.WTGS(fw.wtgs.normal_model()), data, executor=pool, **SHORT))


def kill_this_worker(marker):
    """The first time only. It is called as a fit's data are read in the worker."""
    if not marker.exists():
        marker.write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGKILL)


class Fatal:
    def __init__(self, values, marker):
        self.values, self.marker = values, marker

    def __array__(self, dtype=None, copy=None):
        kill_this_worker(self.marker)
        return self.values


@pytest.mark.slow
def test_a_dask_worker_is_killed_in_a_fit(tmp_path):
    distributed, fw = pytest.importorskip("distributed"), framework("pyro")
    kernel, data = fw.wtgs.WTGS(fw.wtgs.normal_model()), [dataset(number) for number in range(8)]
    expected = draws(in_turn(kernel, data))
    data[4] = data[4][0], Fatal(data[4][1], tmp_path / "killed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with distributed.Client(n_workers=2, threads_per_worker=1, **options) as client:
        workers = set(client.run(os.getpid).values())
        found = list(wtgs.fit_many(kernel, data, executor=client.get_executor(), **SHORT))
    assert int((tmp_path / "killed").read_text()) in workers
    assert draws(found) == expected
    assert np.isfinite(found[4].predict(data[4][0]).mean).all()
