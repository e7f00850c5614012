"""The kernels for NumPyro's `MCMC` runner."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key, maybe_jit

from wtgs._backend.jax import constants, devices, keys, placement
from wtgs._backend.stages import logger, stage
from wtgs._inputs import HelperModel
from wtgs._run import legacy, memory
from wtgs._run.draws import Draws
from wtgs._run.driver import Schedule
from wtgs._run.kernel import KernelBase
from wtgs._run.ownership import owned
from wtgs._run.preparing import prepare
from wtgs._run.route import Carry
from wtgs._run.run import Run
from wtgs._run.steppers import reads_much
from wtgs.numpyro._carry import ALWAYS, State, handover
from wtgs.numpyro._compact import CompactDraws
from wtgs.numpyro._driven import fit
from wtgs.numpyro._finished import finished
from wtgs.numpyro._host import Host
from wtgs.numpyro._private import drop_finished_loops
from wtgs.numpyro._tracing import Bound


def _split(kwargs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's own keyword arguments, and the sites of a Gibbs kernel's other blocks."""
    kwargs = dict(kwargs or {})
    return kwargs, kwargs.pop(GIBBS_SITES_KWARG, {})


def _is_transformed(arrays: Any) -> bool:
    """Under `jit` and `pmap` even a new array is a tracer, and under `vmap` these are."""
    return constants.is_traced((arrays, jnp.zeros(())))


def _is_eager() -> bool:
    """Whether JAX's or NumPyro's compiling is switched off, to step through a model."""
    return bool(jax.config.values["jax_disable_jit"]) or maybe_jit(identity) is identity


def _room() -> float:
    device, room = jax.local_devices()[0], memory.capacity()
    on_host = device.platform == "cpu"
    return room if on_host else (device.memory_stats() or {}).get("bytes_limit", room)


class WTGS(KernelBase, MCMCKernel):
    __doc__ = KernelBase.__doc__
    __module__ = "wtgs.numpyro"
    sample_field = "z"
    default_fields = ("z", "diverging")

    def _check_compiled(self) -> None:
        if self._settings.options.compiled not in (None, True):
            raise ValueError("Under NumPyro the sampler is always compiled: leave `compiled` out.")

    def _prepare(self, args: Any, kwargs: Any, own: Callable[[str], bool]) -> Run:
        known = [offer.run for offer in handover.offers.values()]
        run = prepare(self._settings, Host, args, kwargs, own=own, known=known)
        handover.offer(run)
        return run

    @stage("setting up")
    def init(
        self,
        rng_key: Any,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> State:
        in_gibbs, options = GIBBS_SITES_KWARG in (model_kwargs or {}), self._settings.options
        self._check_compiled()
        if in_gibbs and (options.is_weighted or options.compact):
            raise ValueError(
                "As a block of Gibbs the kernel needs its default mode, without `weighted` or "
                "`compact`. For those, use it alone: it updates other sites with `inner_kernel`."
            )
        handover.transformed = _is_transformed(rng_key)
        drop_finished_loops()
        kwargs, given = _split(model_kwargs)
        run = self._prepare(model_args, kwargs, lambda name: name not in given)
        memory.check_fits(run.wide_sites, 2 * run.route.host.engine.dtype.itemsize, _room())
        params, is_draw = run.starting_point(init_params, "init_params")
        static = run.route.static_shape(num_warmup)
        # In these cases the runner's program holds the data whatever the state does, or is none.
        carried = not (in_gibbs or handover.transformed or _is_eager())
        if not carried:
            constants.reside(run.matrices)

        def one(key: Any, params: Any) -> State:
            key, start_key = keys.split(key, 2)
            params = {name: jnp.asarray(value, float) for name, value in params.items()}
            carry = run.route.start(
                start_key, static, params, is_draw or in_gibbs, num_warmup, given
            )
            if options.compact:
                left_out = tuple(k for k in run.route.wide_sites if k in run.route.shapes)
                carry = carry._replace(z=CompactDraws(carry.z, left_out))
            carry = carry._replace(faults=jnp.uint32(0))
            return State(*carry, key, jnp.int32(0), static, run, ALWAYS if in_gibbs else None)

        rng_key = keys.for_chain(rng_key)
        state = (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, params)
        device = None
        if carried:
            worthwhile = state.segment.size > 1 or reads_much(run.route)
            device = placement.runner_device(run.matrices, worthwhile, (model_args, kwargs))
        state = devices.committed(state, device).on(handover.offer(run, carried, device))
        if state.step is not None:
            with devices.using(device):
                constants.reside(array for array in state.step.large if array is not None)
        return state

    def sample(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        state, (kwargs, given) = state.settled(), _split(model_kwargs)
        advance: Callable[..., Carry] | None = state.step
        if advance is None:
            run = state.run
            if not isinstance(run, Run):  # it was pickled, and is stepped without a runner
                run = self._prepare(model_args, kwargs, lambda name: name not in given)
            run.check_resumes(state.static, state.z)

            def advance(_: None, key: Any, carry: Carry, segment: Any) -> Carry:
                return run.route.step(key, state.static, carry, segment, given)

        def one(inputs: Any, key: Any, carry: Carry, segment: Any) -> Any:
            key, step_key = keys.split(key, 2)
            new = advance(inputs, step_key, carry, segment)
            return key, new._replace(faults=carry.faults | new.faults)

        step = one if is_prng_key(state.rng_key) else jax.vmap(one)
        step = partial(step, state.inputs, state.rng_key, state.carry, state.segment)
        if traced := constants.is_traced(step.args):
            logger.info("compiling the sampler")
        key, carry = constants.hoisted(step) if traced else step()
        if isinstance(state.z, CompactDraws):
            carry = carry._replace(z=CompactDraws(carry.z, state.z.left_out))
        state = replace(state, rng_key=key, **carry._asdict())
        return state.reported_by_callback() if traced and handover.transformed else state.reported()

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        model, options = self._settings.model, self._settings.options
        if options.compact or isinstance(model, HelperModel):
            return identity
        kwargs, given = _split(model_kwargs)
        bound = Bound(model, *owned((model_args, kwargs)))
        return lambda z: z | constants.hoisted(partial(bound.deterministic, {**z, **given}))

    def get_diagnostics_str(self, state: State) -> str:
        assert isinstance(state.run, Run)
        parts = state.run.route.progress(state.static, state.carry)
        if hasattr(state.inner_state, "mean_accept_prob"):
            parts["inner acc. prob"] = f"{float(state.inner_state.mean_accept_prob):.2f}"
        return ", ".join(f"{name}={value}" for name, value in parts.items())

    def refresh(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        """Nothing is stale: each step evaluates the other blocks' sites for itself."""
        return state

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        # Gibbs skips `init` when it resumes, even on other data. This is the one call that a
        # block gets before the steps of such a run.
        def constrain(z: dict[str, Any]) -> dict[str, Any]:
            kwargs = _split(model_kwargs)[0]
            if not constants.is_traced((model_args, kwargs)):
                run = self._prepare(model_args, kwargs, z.__contains__)
                if run.route.extra("weight") not in z:  # as it is within a step
                    constants.reside(run.matrices)
                    handover.transformed = _is_transformed(z)
            return z

        return constrain

    def wrap_model(self, wrapper: Callable[..., Any]) -> "WTGS":
        kernel = copy.copy(self)
        kernel._settings = self._settings._replace(model=wrapper(self.model))
        return kernel

    def _draws(self, mcmc: Any) -> Draws:
        return finished(self._settings, mcmc)

    def _drive(self, args: Any, kwargs: Any, schedule: Schedule) -> Draws:
        self._check_compiled()
        return fit(self._settings, args, kwargs, schedule)


class TGS(WTGS):
    """Tempered Gibbs sampling, which attends to all covariates equally."""

    __module__, _method = WTGS.__module__, "tgs"


class WGS(WTGS):
    """Weighted Gibbs sampling, whose flips are not tempered and face a Metropolis test."""

    __module__, _method = WTGS.__module__, "wgs"


class ASI(WTGS):
    """Adaptively scaled individual adaptation, which proposes several flips at once.

    It has no weights and no blocks.
    """

    __module__, _method = WTGS.__module__, "asi"


legacy.install_variants("wtgs.numpyro", TGS, WGS, ASI)
