"""The kernels for NumPyro's `MCMC` runner."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from wtgs._backend.jax.program import afresh
from wtgs._inputs import HelperModel
from wtgs._reading import EXTRAS, Layout, Reading, named_arguments, of_helper, read
from wtgs._run import health
from wtgs._run import memory as _memory
from wtgs._run import sites as _sites
from wtgs._run.collect import collect
from wtgs._run.draws import Draws
from wtgs._run.kernel import KernelBase
from wtgs.numpyro._chain import Chains
from wtgs.numpyro._engine import Engine
from wtgs.numpyro._progress import Progress
from wtgs.numpyro._residence import Cargo, steps_from_python, tracing
from wtgs.numpyro._state import State, Structure
from wtgs.numpyro._tracing import Tracer


def _split(kwargs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's own keyword arguments, and the sites of a Gibbs kernel's other blocks."""
    kwargs = dict(kwargs or {})
    return kwargs, kwargs.pop(GIBBS_SITES_KWARG, {})


def _find_state(state: Any, path: str = "") -> tuple[State, str] | None:
    """Our state within a composite kernel's, and its prefix in `extra_fields`."""
    if isinstance(state, State):
        return state, path
    blocks = enumerate(getattr(state, "block_states", ()))
    return next(filter(None, (_find_state(s, f"{path}block_states.{i}.") for i, s in blocks)), None)


class WTGS(KernelBase, MCMCKernel):
    __doc__ = KernelBase.__doc__
    sample_field = "z"
    default_fields = ("z", "diverging")
    # With no `_sample_fn`, the runner calls `init` on every run, so new data are always loaded.

    def _forget(self) -> None:
        super()._forget()
        self._engine = engine = Engine(self._options)
        self._chains = Chains(self._model, engine, self._options.is_weighted, self._inner_kernel)
        self._deterministic: tuple[str, ...] = ()
        self._carried: tuple[str, ...] = ()
        """Deterministic sites that the step computes, since `postprocess_fn` gets no cargo."""
        self._in_gibbs = False
        self._progress = Progress(engine)

    def _read(self, args: Any, kwargs: Any, given: Iterable[str]) -> tuple[Reading, Tracer | None]:
        model, given = self._model, sorted(given)
        if isinstance(model, HelperModel) and not given:
            return self._cache.get(lambda: of_helper(model, model.problem(*args, **kwargs))), None
        tracer, arguments = Tracer(model, args, kwargs), named_arguments(model, args, kwargs)
        leaves = jax.tree.leaves(list(arguments.values()))
        key = tracer.fingerprint, given, [list(getattr(leaf, "columns", ())) for leaf in leaves]
        return self._cache.get(lambda: read(tracer, arguments, self._names, given), key), tracer

    def _load(self, num_warmup: int, args: Any, kwargs: Any, given: Iterable[str]) -> Structure:
        """Take in the data of a run."""
        reading, tracer = self._read(args, kwargs, given)
        layout = reading.layout
        runner, variables = _memory.calling_runner(MCMC)
        self._given, self._loaded_for = tuple(given), variables.get("init")
        if runner is not None:
            self._check_memory(layout, runner, variables.get("remove_sites", ()))
            self._readings[runner] = reading
        self._deterministic = tracer.deterministic if tracer and not self._options.compact else ()
        constants: int | None = None
        matrices: list[Any] = []
        if tracer is not None and (layout.conditioned or self._deterministic):
            constants, matrices = tracer.closure(not getattr(runner, "_jit_model_args", False))
        warmup = self._inner_warmup(num_warmup)
        self._chains.load(reading, warmup, afresh(args), afresh(kwargs), matrices)
        structure = Structure(layout, constants)
        self._carried, self._progress = (), Progress(self._engine)
        if runner is not None and runner.sampler is self:
            self._serve(runner, structure, variables.get("remove_sites", ()))
        return structure

    def _serve(self, runner: MCMC, structure: Structure, removed: Iterable[str]) -> None:
        """Make a step cheap to call, if the runner calls it once a draw."""
        as_cargo = steps_from_python(runner) and self._engine.program.sharding is None
        self._engine.residence.offer(runner, as_cargo, structure)
        if as_cargo:
            self._progress = Progress(self._engine, runner._collection_params["upper"])
        if as_cargo and runner.postprocess_fn is None:
            self._carried = tuple(name for name in self._deterministic if name not in removed)

    def init(
        self,
        rng_key: Any,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> State:
        self._in_gibbs = GIBBS_SITES_KWARG in (model_kwargs or {})
        if self._in_gibbs and (self._options.is_weighted or self._options.compact):
            raise ValueError(
                "As a block of Gibbs the kernel needs its default mode, without `weighted` or "
                "`compact`. For those, use it alone: it updates other sites with `inner_kernel`."
            )
        kwargs, given = _split(model_kwargs)
        structure = self._load(num_warmup, model_args, kwargs, given)
        params = {} if init_params is None else init_params
        if isinstance(params, dict):  # a draw from `get_samples` has these too
            params = {k: v for k, v in params.items() if k not in self._deterministic}
        is_draw = _sites.check_start(structure.layout, params, "init_params")

        def one(key: Any, params: Any) -> State:
            state = self._chains.init(
                key,
                params,
                constrained=is_draw or self._in_gibbs,
                structure=structure,
                num_warmup=num_warmup,
                given=given,
            )
            arguments = afresh(model_args), afresh(kwargs)
            found = self._chains.deterministic(state.z, self._carried, None, *arguments)
            return state._replace(z=state.z | found)

        state = (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, params)
        return state._replace(cargo=Cargo())

    def _check_memory(self, layout: Layout, runner: MCMC, removed: Any) -> None:
        if self._options.compact:
            return
        device = jax.local_devices()[0]
        room = _memory.capacity()
        if device.platform != "cpu":
            room = (device.memory_stats() or {}).get("bytes_limit", room)
        size = runner._collection_params["collection_size"] or runner.num_samples
        dropped = (*removed, layout.extra("pip")) if self._in_gibbs else removed
        draws = runner.num_chains * (size // runner.thinning)
        itemsize = np.dtype(jnp.result_type(float)).itemsize
        _memory.check_fits(layout, lambda name: name not in dropped, draws, 2 * itemsize, room)

    def sample(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        kwargs, given = _split(model_kwargs)
        arguments = afresh(model_args), afresh(kwargs)
        data = self._engine.residence.read(state.cargo)
        carried = [name for name in self._deterministic if name in state.z]
        single = is_prng_key(state.rng_key)
        # Cargo shows that the bar's loop is calling. It hands us each state of a single chain.
        watched = bool(single and state.cargo and state.cargo.data)

        def one(state: State) -> State:
            new = self._chains.step(state, data, *arguments, given)
            found = self._chains.deterministic({**new.z, **given}, carried, data, *arguments)
            return new._replace(z=new.z | found)

        bare = state._replace(chain=state.chain.calling_host(not watched), cargo=None)
        new = (one if single else jax.vmap(one))(bare)
        return new._replace(chain=new.chain.calling_host(True), cargo=state.cargo and Cargo(()))

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        kwargs, given = _split(model_kwargs)

        def add_deterministic(z: dict[str, Any]) -> dict[str, Any]:
            missing = [name for name in self._deterministic if name not in z]
            data = self._engine.residence.read() if missing and tracing() else None
            arguments = afresh(model_args), afresh(kwargs)
            return z | self._chains.deterministic({**z, **given}, missing, data, *arguments)

        return add_deterministic if self._deterministic else identity

    def get_diagnostics_str(self, state: State) -> str:
        return self._progress.text(state)

    def refresh(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        """Nothing is stale: each step evaluates the other blocks' sites for itself."""
        return state

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        # Gibbs skips `init` when it resumes, even on other data. This is the one call that a
        # block gets before the steps of such a run.
        runner, run = _memory.calling_runner(MCMC) if self._in_gibbs else (None, {})
        if runner and "init" in run and run["init"] is not self._loaded_for:
            self._load(runner.num_warmup, run["args"], run["kwargs"], self._given)
        return identity

    def wrap_model(self, wrapper: Callable[..., Any]) -> "WTGS":
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        kernel._forget()
        return kernel

    def _draws(self, mcmc: Any) -> Draws:
        found = _find_state(mcmc.last_state)
        assert found is not None
        state, prefix = found
        layout = state.structure.layout
        reading = self._readings.get(mcmc)
        if reading is None:  # the runner was pickled
            reading = self._read(mcmc._args, mcmc._kwargs, layout.given)[0]
        fields = mcmc.get_extra_fields(group_by_chain=True)
        samples = {layout.extra(k): fields[prefix + k] for k in EXTRAS if prefix + k in fields}
        samples = jax.tree.map(np.asarray, samples | mcmc.get_samples(group_by_chain=True))
        chain = state.chain.on_host()
        if mcmc.num_chains == 1:
            chain = jax.tree.map(lambda x: x[None], chain)
        problem, config = reading.problem, state.chain.program.config
        includable = (problem.inclusion_logit > -np.inf).sum() + config.has_intercept
        return collect(
            self._model,
            Tracer,
            (mcmc._args, mcmc._kwargs),
            reading,
            samples,
            weighted=config.weighted,
            health=health.health(config, chain.tally, chain.tuning.stall_ratio, includable),
            batches=chain.batches and health.pip_batches(chain.batches),
            to_framework=jnp.asarray,
        )
