"""All that we rely on in the frameworks without their documenting it. docs/internals.md has why."""

import numpy as np
import pytest


@pytest.fixture
def numpyro():
    return pytest.importorskip("numpyro")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture
def pyro():
    return pytest.importorskip("pyro")


def spy(numpyro, events):
    """A kernel that does nothing, and notes what its runner asks of it."""
    from collections import namedtuple

    class State(namedtuple("State", "z rng_key")):
        def _replace(self, **changes):
            events.append(("replace", *changes))
            return super()._replace(**changes)

    class Spy(numpyro.infer.mcmc.MCMCKernel):
        sample_field = "z"

        def init(self, rng_key, num_warmup, init_params, model_args, model_kwargs):
            events.append(("init", *model_args))
            return State({"a": np.float32(0), "extra": np.float32(0)}, rng_key)

        def sample(self, state, model_args, model_kwargs):
            events.append(("sample",))
            return state

        def refresh(self, state, model_args, model_kwargs):
            return state

        def get_constrain_fn(self, model_args, model_kwargs):
            return lambda z: events.append(("constrain", *model_args, *z)) or z

    return Spy()


def resume(numpyro, jax, kernel, events):
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1, num_samples=1, progress_bar=False)
    mcmc.warmup(jax.random.key(0), 1.0)
    events.clear()
    mcmc.run(jax.random.key(0), 2.0)
    return mcmc


def test_numpyro_resumes_by_a_new_key_then_init_then_steps(numpyro, jax):
    events = []
    resume(numpyro, jax, spy(numpyro, events), events)
    assert events[:3] == [("replace", "rng_key"), ("init", 2.0), ("sample",)]


def test_numpyro_gibbs_shows_a_block_the_data_and_its_sites_before_resuming(numpyro, jax):
    def model(loc):
        numpyro.sample("b", numpyro.distributions.Normal(loc))
        numpyro.sample("a", numpyro.distributions.Normal())

    events = []
    blocks = [(spy(numpyro, events), ["a"]), (numpyro.infer.HMC(model), None)]
    resume(numpyro, jax, numpyro.infer.Gibbs(blocks), events)
    assert events[0] == ("constrain", 2.0, "a")


def test_numpyro_runner_keeps_its_arguments(numpyro, jax):
    from wtgs.numpyro._private import arguments

    assert arguments(resume(numpyro, jax, spy(numpyro, []), [])) == ((2.0,), {})


def test_numpyro_masked_distribution_shows_its_mask(numpyro):
    mask = np.array([True, False])
    assert numpyro.distributions.Normal(np.zeros(2)).mask(mask)._mask.tolist() == [True, False]


def test_jax_lowers_a_primitive_in_float64_within_a_float32_program(jax):
    from wtgs._backend.jax.float64 import wide

    def excess(x):
        return (((x.astype("float64") + 1e-12) - 1) * 1e12).astype("float32")

    assert jax.jit(lambda x: wide(excess, x))(1.0) == pytest.approx(1, abs=1e-3)


def test_jax_programs_can_be_interpreted_in_float64(jax):
    from wtgs._backend.jax.program import Program

    point = np.array([30.0])
    found = Program(lambda x: 1 - jax.nn.sigmoid(jax.nn.relu(jax.numpy.abs(x))), point)(point)
    assert found == pytest.approx(np.exp(-30), rel=1e-2, abs=0)


def test_jax_computes_at_once_within_eval_context(jax):
    def inside():
        with jax.core.eval_context():
            assert not isinstance(jax.numpy.ones(2) + 1, jax.core.Tracer)

    jax.eval_shape(inside)


def test_jax_lists_closed_over_arrays_and_evaluates_with_others(jax):
    closed = jax.make_jaxpr(lambda: jax.numpy.sum(np.ones((3, 3), np.float32)))()
    assert [np.shape(constant) for constant in closed.consts] == [(3, 3)]
    assert jax.core.eval_jaxpr(closed.jaxpr, [np.full((3, 3), 2, np.float32)]) == [18]


def test_jax_pmap_shows_as_a_manual_mesh(jax):
    from wtgs._backend.jax.constants import _under_pmap

    found = [wrap(lambda x: x + _under_pmap())(np.zeros(1)) for wrap in (jax.pmap, jax.jit)]
    assert np.ravel(found).tolist() == [1, 0]


def normal(pyro, loc=0.0):
    pyro.sample("a", pyro.distributions.Normal(loc, 1.0))
    pyro.deterministic("d", pyro.sample("b", pyro.distributions.Normal(0.0, 1.0)))


def test_pyro_runner_keeps_its_arguments_and_each_chains_diagnostics(pyro):
    from wtgs.pyro import _private

    kernel = pyro.infer.RandomWalkKernel(lambda loc: normal(pyro, loc))
    mcmc = pyro.infer.MCMC(kernel, 2, 0, disable_progbar=True, save_params=["a"])
    assert _private.finished_chains(mcmc) is None
    mcmc.run(2.0)
    assert _private.arguments(mcmc) == ((2.0,), {})
    assert [list(chain) for chain in _private.finished_chains(mcmc)] == [["acceptance rate"]]
    assert kernel.save_params == ["a"]


@pytest.mark.parametrize("name", ["NUTS", "RandomWalkKernel"])
def test_pyro_kernels_follow_a_new_density_and_stop_adapting(pyro, name):
    from wtgs.pyro import _private

    pyro.set_rng_seed(0)
    options = {"init_step_size": 1.0} if name != "NUTS" else {"max_tree_depth": 3}
    kernel = getattr(pyro.infer, name)(lambda: normal(pyro), **options)
    kernel.setup(1000)
    z, sizes, potential = kernel.initial_params, set(), kernel.potential_fn
    for step in range(100):
        kernel.potential_fn = lambda z, k=step: potential({**z, "a": z["a"] - 8}) + 1e3 * k
        _private.refresh(kernel, z)
        _private.end_adaptation(kernel, 1000)
        z = kernel.sample(z)
        sizes.add(kernel.logging()["step size"])
    assert len(sizes) == 1 and abs(z["a"] - 8) < 4


def test_pyro_hmc_counts_divergences_and_says_if_it_compiles(pyro):
    from wtgs.pyro import _private

    kernel = pyro.infer.HMC(lambda: normal(pyro), step_size=1e3, num_steps=3, adapt_step_size=False)
    kernel.setup(0)
    kernel.sample(kernel.initial_params)
    assert _private.divergences(kernel) == 1 and not _private.compiles(kernel)
    assert _private.compiles(pyro.infer.NUTS(normal, jit_compile=True))


def test_pyro_marks_deterministic_sites_masks_and_parameterisations(pyro):
    import torch

    assert pyro.poutine.trace(normal).get_trace(pyro).nodes["d"]["infer"]["_deterministic"]
    mask, fn = torch.tensor([True]), pyro.distributions.Bernoulli(logits=torch.zeros(1))
    assert fn.mask(mask)._mask is mask
    assert fn.probs == 0.5
    assert fn._param is vars(fn)["logits"]


def test_torch_counts_writes_to_a_tensor(pyro):
    import torch

    tensor = torch.zeros(2)
    before = tensor._version
    tensor[0] = 1
    assert tensor._version > before
