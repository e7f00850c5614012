"""Whatever is done with runners, kernels and data, a summary is of its own run or is refused."""

import contextlib
import gc
import pickle
import threading
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wtgs
from tests.frameworks import framework
from tests.runners import gaussian
from wtgs._run import memory, ownership

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning", "ignore:num_chains=")


def frame(number):
    """Data set `number` has its own names, and its one effect in that column."""
    rng = np.random.default_rng(number)
    X = rng.normal(size=(40, 3))
    names = [f"{'ABC'[number]}{j}" for j in range(3)]
    return pd.DataFrame(X, columns=names), 4 * X[:, number] + 0.5 * rng.normal(size=40)


def assert_is(mcmc, number, named=True):
    summary = wtgs.summarize(mcmc)
    assert np.flatnonzero(summary.pip > 0.5).tolist() == [number]
    assert not named or summary.names == tuple(frame(number)[0].columns)
    assert np.corrcoef(summary.predict().mean, frame(number)[1])[0, 1] > 0.9


class Interrupted(Exception):
    pass


@contextlib.contextmanager
def failing(fw, after=0):
    """Stops a run once it is set up. Under Pyro it may first make some draws."""
    name = "postprocess_fn" if fw.name == "numpyro" else "sample"
    calls, original = iter(range(after)), getattr(fw.wtgs.WTGS, name)

    def stop(*args):
        if next(calls, None) is None:
            raise Interrupted
        return original(*args)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(fw.wtgs.WTGS, name, stop)
        yield


def helper_kernel(fw):
    return fw.wtgs.WTGS(fw.wtgs.normal_model(0.1, sigma=0.5))


def with_bar(mcmc):
    mcmc.progress_bar = True  # so that NumPyro reuses compiled steps, stale ones included
    return mcmc


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_any_order_of_events(fw, seed):
    """A state machine. `truth` is what each runner's draws are of: a number, or a refusal."""
    rng, kernel, numpyro = np.random.default_rng(seed), helper_kernel(fw), fw.name == "numpyro"
    runners = [with_bar(fw.runner(kernel, 20, 40)) for _ in range(2)]
    truth, doubtful, data = ["no draws"] * 2, [False] * 2, [frame(0), frame(1)]
    events = ["run", "fail", "pickle", "overwrite"] + numpyro * ["warmup", "resume"]
    for event in [*events, *rng.choice(events, 14 if numpyro else 60)]:
        who, number = rng.integers(2), int(rng.integers(2))
        mcmc = runners[who]
        if event == "overwrite":
            data[number][1][:] = 0.0
            data[number] = frame(number)
            doubtful = [True] * 2
        elif event == "pickle":
            copy = pickle.loads(pickle.dumps(mcmc))
            with contextlib.suppress(*doubtful[who] * [ValueError]):
                if isinstance(truth[who], int):
                    assert_is(copy, truth[who])
        elif event == "fail":
            with failing(fw):
                fw.run(mcmc, *frame(2))
            doubtful[who] = True
        elif event == "warmup":
            mcmc.warmup(fw.jax.random.key(0), *data[number], collect_warmup=bool(number))
            truth[who] = "warm-up"
        else:
            if numpyro:
                mcmc.post_warmup_state = mcmc.last_state if event == "resume" else None
                mcmc._set_collection_params()  # which NumPyro leaves changed if a resumption fails
            fw.run(mcmc, *data[number], seed=int(rng.integers(99)))
            truth[who], doubtful[who] = number, False
        for mcmc, expected in zip(runners, truth, strict=True):
            if isinstance(expected, int):
                assert_is(mcmc, expected)
            else:
                with pytest.raises(ValueError, match=expected):
                    wtgs.summarize(mcmc)


def test_a_run_that_fails_between_chains_is_not_mixed_with_the_last():
    fw = framework("pyro")
    mcmc = fw.run(fw.runner(helper_kernel(fw), 20, 40, num_chains=2), *frame(0))
    with failing(fw, after=70):
        fw.run(mcmc, *frame(1))
    with pytest.raises(ValueError, match="mixed their records"):
        wtgs.summarize(mcmc)


def test_one_kernel_on_two_threads():
    fw, barrier = framework("numpyro"), threading.Barrier(2)

    class Meeting(fw.wtgs.WTGS):
        def init(self, *args, **kwargs):
            state = super().init(*args, **kwargs)
            barrier.wait(120)
            return state

    kernel = Meeting(fw.wtgs.normal_model(0.1, sigma=0.5))
    runners = [fw.runner(kernel, 20, 40) for _ in range(2)]
    threads = [threading.Thread(target=fw.run, args=(m, *frame(k))) for k, m in enumerate(runners)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    for number, mcmc in enumerate(runners):
        assert_is(mcmc, number)


def test_one_kernel_in_a_run_within_a_run():
    fw = framework("pyro")
    kernel = helper_kernel(fw)

    def hook(kernel, params, stage, i):
        if (stage, i) == ("Warmup", 5):
            kernel.setup(0, *frame(1))
            kernel.sample(kernel.initial_params)

    outer = fw.runner(kernel, 20, 40, hook_fn=lambda *args: hook(*args))
    assert_is(fw.run(outer, *frame(0)), 0)


def centred(X, y, centre=0.0):
    fw = framework("numpyro")
    fw.sample("spare", fw.dist.Normal(centre, 0.1).expand([2]).to_event(1))
    gaussian.plain_model(fw, X, y)


def arrays(number):
    X, y = frame(number)
    return X.to_numpy(), y


@pytest.mark.slow
def test_one_gibbs_kernel_in_two_runners():
    fw = framework("numpyro")
    infer = fw.ppl.infer
    blocks = [(fw.wtgs.WTGS(centred), ["on", "w", "bias"]), (infer.NUTS(centred), None)]
    kernel = infer.Gibbs(blocks)
    first = fw.runner(kernel, 20, 40)
    fw.run(first, *arrays(0))
    kernel.init(fw.jax.random.key(0), 20, None, arrays(1), {})  # as the second runner's run starts
    first.post_warmup_state = first.last_state
    assert_is(fw.run(first, *arrays(0)), 0, named=False)


@pytest.mark.parametrize(
    ("bar", "passed"),
    [
        (True, False),
        pytest.param(False, True, marks=pytest.mark.slow),
        pytest.param(True, True, marks=pytest.mark.slow),
        pytest.param(False, False, marks=pytest.mark.slow),
    ],
)
def test_resuming_after_another_sites_prior_changed_in_place(bar, passed):
    fw = framework("numpyro")
    centre = np.zeros(2)
    model = centred if passed else lambda X, y: centred(X, y, centre)
    arguments = (*arrays(0), centre)[: 2 + passed]
    mcmc = fw.runner(fw.wtgs.WTGS(model), 100, 200)
    mcmc.progress_bar = bar
    mcmc.warmup(fw.jax.random.key(0), *arguments)
    centre[:] = 0.5, -0.5
    spare = fw.run(mcmc, *arguments).get_samples()["spare"]
    assert_allclose(spare[50:].mean(axis=0), centre, atol=0.05)


def test_a_shared_x_that_changed_is_noticed(monkeypatch):
    monkeypatch.setattr(ownership, "LARGEST_COPY", 0)
    fw, (X, y) = framework("pyro"), arrays(0)
    X = np.array(X, order="F")
    mcmc = fw.run(fw.runner(helper_kernel(fw), 20, 40), X, y)
    X[3, 1] += 1
    with pytest.raises(ValueError, match="changed in place"):
        wtgs.summarize(mcmc)


@pytest.mark.parametrize("named", [False, True])
def test_a_kernel_keeps_nothing_of_a_run(named):
    fw, (X, y) = framework("pyro"), frame(0)
    kernel = helper_kernel(fw)
    # For `Predictive`, a helper's model remembers a frame's column names, or that there were none.
    other = X[:20] + 1
    fw.run(fw.runner(kernel, 1, 1), other if named else other.to_numpy(), y[20:])
    before = pickle.dumps(kernel)
    mcmc = fw.run(fw.runner(kernel, 5, 5), X if named else X.to_numpy(), y)
    run = weakref.ref(mcmc.diagnostics()["wtgs run"]["chain 0"].run)
    del mcmc
    gc.collect()
    assert run() is None
    assert pickle.dumps(kernel) == before


def test_a_dense_run_is_judged_by_the_size_of_one_draw(fw, monkeypatch):
    def start(room, **options):
        monkeypatch.setattr(memory, "capacity", lambda: room)
        kernel = fw.wtgs.WTGS(fw.wtgs.normal_model(), **options)
        if fw.name == "pyro":
            return kernel.setup(0, *frame(0))
        return kernel.init(fw.jax.random.key(0), 0, None, frame(0), {})

    with pytest.raises(ValueError, match="compact=True"):
        start(10_000)
    with pytest.warns(UserWarning, match="compact=True"):
        start(100_000)
    start(10_000, compact=True)
