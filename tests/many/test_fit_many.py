"""The order, seeds, errors and warnings of `fit_many`. Most cases run in NumPy, in threads."""

import gc
import itertools
import threading
import warnings
import weakref
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal

import wtgs
from tests import oracle
from tests.frameworks import framework
from tests.sampling import runs
from wtgs._inputs import fits

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
SHORT = {"num_warmup": 3, "num_samples": 6, "progress_bar": False}


def dataset(number, rows=30, columns=3):
    rng = np.random.default_rng(number)
    X = rng.normal(size=(rows + number, columns + number % 2))
    return X, 0.5 * X[:, 0] + rng.normal(size=len(X))


@pytest.fixture
def kernel():
    front_end = framework("pyro").wtgs
    return front_end.WTGS(front_end.normal_model())


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


def draws(summaries):
    return [summary.intercept.mean for summary in summaries]


def test_draws_depend_on_the_seed_and_the_position_alone(kernel, threads):
    data = [dataset(0), dataset(1), dataset(0)]

    def fit(data, **options):
        return draws(wtgs.fit_many(kernel, data, **SHORT, **{"executor": threads} | options))

    first = fit(data)
    assert first[0] != first[2] and not set(first) & set(fit(data, seed=1))
    assert fit([dataset(5), {"y": data[1][1], "X": data[1][0]}])[1] == first[1]
    assert fit(data[1:], start=1) == first[1:]
    assert fit(data, executor=None, buffersize=1) == first


def test_each_summary_is_of_its_own_data_set_though_their_buffer_is_reused(kernel, threads):
    def reusing(X=dataset(0, columns=4)[0], y=np.empty(30)):  # noqa: B008
        for column in range(4):
            y[:] = 5 * X[:, column] + np.sin(np.arange(30))
            yield X, y

    found = wtgs.fit_many(kernel, reusing(), executor=threads, **SHORT | {"num_warmup": 10})
    assert [summary.pip.argmax() for summary in found] == [0, 1, 2, 3]


def test_it_reads_lazily_and_keeps_nothing(kernel, threads):
    read, alive = [], weakref.WeakSet()
    endless = (read.append(number) or dataset(0) for number in itertools.count())
    found = wtgs.fit_many(kernel, endless, executor=threads, buffersize=3, **SHORT)
    assert not read
    for count in range(5):
        alive.add(next(found))
        assert len(read) == count + 3
    gc.collect()
    assert len(alive) <= 1


def test_closing_cancels_the_fits_that_wait(kernel):
    class FirstOnly(ThreadPoolExecutor):
        def submit(self, *args):
            futures.append(Future() if futures else super().submit(*args))
            return futures[-1]

    futures = []
    with FirstOnly() as executor:
        for _ in wtgs.fit_many(kernel, [dataset(0)] * 9, executor=executor, buffersize=4, **SHORT):
            break
    assert [future.cancelled() for future in futures] == [False, True, True, True]


def unreadable():
    raise OSError("The disk is gone.")


@pytest.mark.parametrize(
    ("bad", "cause", "words"),
    [
        (lambda: (np.ones((4, 2)), np.ones(3)), ValueError, "rows"),
        (lambda: np.ones((4, 2)), TypeError, "ndarray, but each data set must be a tuple"),
        (lambda: {"x": 1}, TypeError, "normal_model takes"),
        (unreadable, OSError, "disk"),
    ],
)
def test_a_bad_data_set_is_named_after_the_earlier_results(kernel, threads, bad, cause, words):
    data, kept = (bad() if number == 2 else dataset(number) for number in range(4)), []
    with pytest.raises(wtgs.FitError, match=f"(?s)Data set 12 .*{words}.*start=13") as raised:
        kept.extend(wtgs.fit_many(kernel, data, executor=threads, start=10, **SHORT))
    assert len(kept) == 2 and raised.value.position == 12
    assert isinstance(raised.value.__cause__, cause)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"kernel": print}, "such as WTGS"),
        ({"datasets": np.ones((3, 2))}, "must hold or yield data sets"),
        ({"datasets": {"X": 1}}, r"values\(\)"),
        ({"datasets": 3}, "list or a generator"),
        ({"executor": 4}, "get_executor"),
        ({"num_samples": 0}, "`num_samples` must be a whole number, at least 1"),
        ({"num_warmup": 1.5}, "`num_warmup`"),
        ({"num_chains": True}, "`num_chains`"),
        ({"seed": None}, "`seed`"),
        ({"start": -1}, "`start`"),
        ({"buffersize": 0}, "`buffersize`"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(kernel, change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        wtgs.fit_many(**{"kernel": kernel, "datasets": [], **SHORT} | change)


def test_no_data_sets(kernel):
    assert list(wtgs.fit_many(kernel, [], **SHORT)) == []


def test_the_bar_counts_fits(kernel, capsys):
    list(wtgs.fit_many(kernel, [dataset(0)], num_warmup=0, num_samples=2))
    assert "1/1" in capsys.readouterr().err


def test_warnings_name_their_fit_and_reach_the_callers_thread(threads):
    front_end, (X, y) = framework("pyro").wtgs, dataset(0, rows=100, columns=6)
    kernel, seen = front_end.WTGS(front_end.normal_model(1e-6), max_active=1), []
    data = [(X, y - 0.5 * X[:, 0]), (X, y + 3 * X[:, :3].sum(axis=1))]
    blas = threadpoolctl.threadpool_info()
    with warnings.catch_warnings(action="always"):
        show = warnings.showwarning = lambda *x: seen.append((threading.current_thread(), *x))
        list(wtgs.fit_many(kernel, data, executor=threads, **SHORT | {"num_warmup": 20}))
        assert warnings.showwarning is show and threadpoolctl.threadpool_info()[: len(blas)] == blas
    assert {(thread, file) for thread, _, _, file, *_ in seen} == {
        (threading.current_thread(), __file__)
    }
    found = {(category, str(text)[:10]) for _, text, category, *_ in seen}
    assert found == {
        (wtgs.ConvergenceWarning, "Data set 0"),
        (wtgs.ConvergenceWarning, "Data set 1"),
        (RuntimeWarning, "Data set 1"),
    }


def test_a_helper_forgets_these_frames_unless_it_could_confuse_them(kernel, threads):
    fw, (X, y) = framework("pyro"), dataset(0)
    frames = [pd.DataFrame(X, columns=[f"locus{k}_{j}" for j in "abc"]) for k in range(3)]
    before = len(fits._in_process)
    data = [(frame, y) for frame in frames]
    summary = list(wtgs.fit_many(kernel, data, executor=threads, **SHORT))[-1]
    assert len(fits._in_process) == before and not kernel.model.fits.to_plain()["codings"]
    assert_array_equal(summary.predict(frames[-1].iloc[:, ::-1]).mean, summary.predict().mean)

    fw.run(fw.runner(kernel, 2, 2), frames[-1].iloc[:, ::-1], y)
    (summary,) = wtgs.fit_many(kernel, data[-1:], **SHORT)
    with pytest.raises(ValueError, match="more than once"):
        fw.ppl.infer.Predictive(kernel.model, summary.resample())(frames[-1])


def test_formulas_in_threads(threads):
    front_end, (X, y) = framework("pyro").wtgs, dataset(0)
    frame = pd.DataFrame({"a": X[:, 0], "b": list("uvw") * 10, "y": y})
    kernel = front_end.WTGS(front_end.normal_model(formula="y ~ a + b"))
    found = wtgs.fit_many(kernel, [(frame,), (frame[frame.b != "w"],)], executor=threads, **SHORT)
    assert [(s.names, len(s.coefficients().mean)) for s in found] == [
        (("a", "b"), 3),
        (("a", "b"), 2),
    ]


def test_numpyro_compiles_one_program_for_data_of_differing_shapes(caplog):
    fw, data = framework("numpyro"), [dataset(number, columns=2) for number in range(4)]
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model(fw.dist.Beta(1.0, 2.0), 1.0, autoscale=False))
    lengths = {"num_warmup": 100, "num_samples": 3000, "num_chains": 2, "progress_bar": False}
    with caplog.at_level("INFO", "wtgs"), runs.float64(fw):
        found = list(wtgs.fit_many(kernel, data, **lengths))
        (alone,) = wtgs.fit_many(kernel, data[3:], start=3, **lengths)
    assert caplog.messages.count("compiling the sampler") == 1
    assert_array_equal(alone.chain_pip, found[3].chain_pip)
    for summary, (X, y) in zip(found, data, strict=True):
        assert summary.pip.shape == X.shape[1:] and summary._draws.value.dtype == np.float64
        runs.assert_pips(summary, oracle.posterior("normal", X, y, 1, 0.0, (1, 2), 1.0).pip)
