"""The conjugate route: the core's own step, between updates of a model's other latent sites."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wtgs._backend import Array, Backend, Key
from wtgs._backend.checksum import checksum
from wtgs._backend.engine import Engine
from wtgs._core import sampler
from wtgs._core.config import Config
from wtgs._core.position import Conditions, Position
from wtgs._core.state import Chain, Info
from wtgs._core.target import Target
from wtgs._reading import EXTRAS, Layout, Reading, Slab, density, evaluate, refusals
from wtgs._run import health, padding, sites, stacking
from wtgs._run.collect import collect
from wtgs._run.draws import Draws, Health
from wtgs._run.host import Host, Inner, Sites
from wtgs._run.interweaving import interweave
from wtgs._run.route import Carry, Finished, StaticShape, check_shapes, inner_warmup
from wtgs._run.setup import Setup
from wtgs._run.start import start


class OtherSites(NamedTuple):
    """What a chain carries for a model's other latent sites."""

    inner: Any
    conditions: Conditions
    """Those that move, at the sites' current values."""
    slab: Slab
    refresh_next: Any
    warmup_left: Any


@dataclass(frozen=True)
class _Step:
    config: Config
    dtype: np.dtype

    def __call__(self, bk: Backend, key: Key, chain: Any, *args: Any) -> tuple[Chain, Any, Array]:
        data, covariates, segment, conditions = args
        run = bk.xp.asarray(segment, np.int64)
        target = Target(bk, self.config, data._replace(covariates=covariates, run=run))
        known = health.fault_code(self.config, chain.tally, data.num_includable)
        new, info = sampler.step(target, key, chain, conditions)
        faults = health.fault_code(self.config, new.tally, data.num_includable) & ~known
        return new, sampler.report(target, new, info, self.dtype), faults


class Inputs(NamedTuple):
    """All the arrays that a `PureStep` reads, besides the chain."""

    data: Any
    """The core's `Data` without X, as the engine packs it."""
    covariates: Any
    slab: Slab


def _to_sites(engine: Engine, layout: Layout, key: Key, draw: sampler.Draw, slab: Slab) -> Any:
    draw = padding.crop(draw, layout)
    beta = draw.position.beta
    noise = None if layout.zero_excluded or beta is None else engine.normal(key, beta.shape)
    return sites.to_sites(engine.xp, layout, draw, slab, noise)


@dataclass(frozen=True)
class PureStep:
    """A draw of a model with no other latent sites. It holds no data, so fits can share it."""

    engine: Engine
    config: Config
    layout: Layout

    def __call__(self, inputs: Inputs, key: Key, carry: Carry, segment: Any) -> Carry:
        engine, (data, covariates, slab) = self.engine, inputs
        step_key, noise_key = engine.split(key, 2)
        chain, draw, faults = engine.advance(
            _Step(self.config, engine.dtype), step_key, carry.chain, data, covariates, segment, None
        )
        return Carry(_to_sites(engine, self.layout, noise_key, draw, slab), chain, None, faults)


@dataclass(frozen=True, eq=False)
class Conjugate:
    """A `Route`."""

    reading: Reading
    setup: Setup
    host: Host
    inner_kernel: Any
    idle: Sites = field(default_factory=dict)
    """By site, the masked entries that matter to nothing."""

    @property
    def given(self) -> tuple[str, ...]:
        return self.reading.layout.given

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return dict(self.reading.layout.shapes)

    @property
    def matrices(self) -> list[Any]:
        setup, config = self.setup.stepped, self.setup.stepped.config
        may_have_gram = config.in_passes or config.keeps_products
        return [setup.matrix(config), *(setup.packed(config).arrays if may_have_gram else ())]

    @property
    def buffer_token(self) -> object:
        return self.setup.buffer_token

    @property
    def intact(self) -> bool:
        return self.setup.intact

    def extra(self, name: str) -> str:
        return self.reading.layout.extra(name)

    @property
    def largest_index(self) -> int:
        indexed = self.setup.options.compact or self.reading.layout.rescaled
        return indexed * self.reading.problem.num_covariates

    @property
    def wide_sites(self) -> dict[str, int]:
        layout = self.reading.layout
        sizes = {
            name: math.prod(layout.shape(name)) for name in (layout.indicator, layout.coefficient)
        }
        return sizes | {layout.extra("pip"): sizes[layout.indicator]}

    def static_shape(self, num_warmup: int) -> StaticShape:
        config = self.setup.stepped.config
        extras, rows = tuple(map(self.extra, EXTRAS[:3])), self.reading.problem.num_rows
        warmup = inner_warmup(self.setup.options, num_warmup)
        return StaticShape(
            config, warmup, extras, self.given, rows, masked=tuple(self.idle), groups=self._groups
        )

    @property
    def _groups(self) -> int:
        problem = self.reading.problem
        return checksum(problem.groups)[-1] if problem.shares_indicators else 0

    def mismatch(self, static: StaticShape, z: Sites) -> str | None:
        old, new = (static.num_rows, static.config.num_covariates), self.reading.problem.X.shape
        if depth := self.reading.problem.depth:
            if depth * (new[1] + 1) != old[1]:
                return "ran on another number of columns or classes"
            old = old[0], new[1]
        if old != new:
            return f"ran on an X of shape {old}, but this one has shape {new}"
        if static.groups != self._groups:
            return "ran with its columns in other groups"
        parts = ("likelihood", "has_intercept", "infers_dispersion", "infers_inclusion", "g_prior")
        same = all(getattr(static.config, k) == getattr(self.setup.config, k) for k in parts)
        same &= static.config.infers_slab == self.setup.config.infers_slab
        same &= static.config.num_ancillary == self.setup.config.num_ancillary
        same &= static.config.random_levels == self.setup.config.random_levels
        same &= set(self.reading.layout.others) <= z.keys()
        return None if same else "ran on a model with other sites or another likelihood"

    def progress(self, static: StaticShape, carry: Carry) -> dict[str, str]:
        chain = self.setup.engine.unpack(carry.chain)
        return sites.progress(static.config, chain, int(carry.z[static.extras[2]]))

    def draws(self, finished: Finished) -> Draws:
        def make_tracer(model: Any, args: Any, kwargs: Any, constrained: bool = False) -> Any:
            host = finished.host_for(args, kwargs)
            return host.evaluator() if constrained else host.tracer()

        return collect(
            self.host.model,
            make_tracer,
            finished.arguments,
            self.reading,
            finished.samples,
            weighted=self.setup.options.is_weighted,
            health=finished.health,
            batches=padding.crop_batches(finished.batches, self.reading.problem),
            to_framework=self.host.to_framework,
        )

    def health(self, static: StaticShape, chain: Chain) -> Health:
        includable = self.setup.data.num_includable
        return health.health(static.config, chain.tally, chain.tuning.stall_ratio, includable)

    def _potential(self, masked: Collection[str] = ()) -> Any:
        layout, idle = self.reading.layout, {k: x for k, x in self.idle.items() if k in masked}
        return partial(density.potential, layout.indicator, layout.coefficient, idle)

    def _narrowed(self, numbers: Any) -> Any:
        dtype = self.setup.engine.dtype if self.setup.engine.traced else float
        return type(numbers)(*(x if x is None else np.asarray(x, dtype) for x in numbers))

    def _evaluate(self, values: Sites) -> tuple[Conditions, Slab]:
        layout, anchor = self.reading.layout, self._narrowed(self.reading.anchor)
        found, slab = self.host.precisely(lambda model: evaluate(model, layout, anchor, values))
        return Conditions(**{name: getattr(found, name) for name in layout.moving}), slab

    def _report(self, key: Key, draw: sampler.Draw, slab: Slab, values: Sites) -> dict[str, Any]:
        layout = self.reading.layout
        z = _to_sites(self.setup.engine, layout, key, draw, slab)
        return z | {name: values[name] for name in layout.others}

    def check(self) -> None:
        """Refuse a model whose other sites have no finite gradient to follow."""
        layout, base = self.reading.layout, self.reading.base
        if layout.others:
            held = {name: base[name] for name in (layout.indicator, layout.coefficient)}
            held |= {k: v for k, v in base.items() if v.dtype.kind == "i"}
            free = {name: value for name, value in base.items() if name not in held}
            energy, slopes = self.host.compile(density.descent(self._potential()))(free, held)
            if not all(np.isfinite(x).all() for x in (energy, *(slopes[k] for k in layout.others))):
                raise refusals.no_start(list(layout.inner_sites))

    def _place(self, key: Key, params: Sites, constrained: bool, given: Sites) -> Any:
        """A start for the other sites: unconstrained, constrained, and the conditions there."""
        reading, layout, engine = self.reading, self.reading.layout, self.setup.engine
        free = {k: v for k, v in reading.base.items() if k not in (layout.indicator, *given)}
        for name, own in zip(layout.others, engine.split(key, len(layout.others)), strict=True):
            jitter = 2 * engine.uniform(own, free[name].shape) - 1
            free[name] = free[name] + reading.steps[name] * jitter
        held = {layout.indicator: reading.base[layout.indicator], **given}
        chosen = {name: params[name] for name in layout.others if name in params}
        if chosen and constrained:
            free = self.host.call(density.unconstrain, free, held | chosen)
        values = self.host.call(density.constrain, free if constrained else free | chosen, held)
        free = {name: (free if constrained else free | chosen)[name] for name in layout.others}
        return free, values, self._evaluate(values)

    def start(
        self,
        key: Key,
        static: StaticShape,
        params: Sites,
        constrained: bool,
        num_warmup: int,
        given: Sites,
    ) -> Carry:
        reading, layout, engine = self.reading, self.reading.layout, self.setup.engine
        start_key, noise_key, others_key, inner_key = engine.split(key, 4)
        free_shapes = {} if constrained else {k: reading.base[k].shape for k in layout.others}
        check_shapes(params, (self.shapes | free_shapes).__getitem__)
        slab, values = self._narrowed(reading.slab), {}
        if layout.conditioned:
            free, values, (conditions, slab) = engine.once(
                self._place, others_key, params, constrained, given
            )
        target = Target(engine.host, static.config, self.setup.stepped.data)
        stacked = target.data.stack is not None

        def begin(rng: np.random.Generator, position: Position) -> tuple[Chain, sampler.Draw]:
            if stacked:
                position = stacking.position(target.data, position)
            chain = start(target, rng, num_warmup, position)
            return chain, sampler.report(target, chain, Info.at_rest(chain), engine.dtype)

        position = sites.to_position(engine.xp, reading, slab, params, constrained)
        position = position if stacked else self.setup.stepped.pad(position)
        chain, draw = engine.begin(begin, start_key, position)
        z = engine.once(self._report, noise_key, draw, slab, values)
        if not layout.conditioned:
            return Carry(z, chain)
        free = {name: free.get(name, z[name]) for name in layout.inner_sites}
        inner = engine.once(self._inner(static).start, inner_key, free) if free else None
        left = engine.xp.asarray(num_warmup, np.int32)
        return Carry(z, chain, OtherSites(inner, conditions, slab, draw.refresh_next, left))

    def _inner(self, static: StaticShape) -> Inner:
        return self.host.inner(self.inner_kernel, static.inner_warmup)

    def _interweave(self, key: Key, potential: Any, free: Sites, held: Sites) -> Any:
        layout, call = self.reading.layout, self.host.call
        old, on = held[layout.coefficient], held[layout.indicator].reshape(-1) != 0

        def effects_at(free: Sites) -> tuple[Any, Any]:
            slab = self._evaluate(call(density.constrain, free, held))[1]
            return slab.shift, slab.factor

        def energy(free: Sites, w: Any) -> Any:
            return call(potential, free, {**held, layout.coefficient: w.reshape(old.shape)})

        step = layout.slab_sites, (free, old.reshape(-1)), on, effects_at, energy
        free, new = interweave(self.setup.engine, key, *step)
        return free, new.reshape(old.shape)

    def _move_others(self, static: StaticShape, key: Key, around: OtherSites, values: Sites) -> Any:
        layout, engine, host = self.reading.layout, self.setup.engine, self.host
        held = {name: value for name, value in values.items() if name not in layout.inner_sites}
        kernel, potential = self._inner(static), self._potential(static.masked)
        free = kernel.position(around.inner)
        if layout.intercept in free:
            free[layout.intercept] = values[layout.intercept]
        key, weave_key = engine.split(key, 2)
        if layout.slab_sites:
            free, held[layout.coefficient] = self._interweave(weave_key, potential, free, held)
        warm = around.warmup_left == 0
        inner = kernel.step(key, around.inner, potential, free, held, warm)
        return inner, host.call(density.constrain, kernel.position(inner), held)

    def pure_step(self, static: StaticShape) -> tuple[PureStep, Inputs]:
        """The step of a chain without other latent sites, and its data."""
        setup, config, slab = self.setup.stepped, static.config, self._narrowed(self.reading.slab)
        inputs = Inputs(setup.packed(config), setup.matrix(config), slab)
        return PureStep(setup.engine, config, self.reading.layout), inputs

    def step(
        self, key: Key, static: StaticShape, carry: Carry, segment: Any, given: Sites
    ) -> Carry:
        if carry.other_sites is None:
            step, inputs = self.pure_step(static)
            return step(inputs, key, carry, segment)
        layout, setup, engine = self.reading.layout, self.setup.stepped, self.setup.engine
        step_key, noise_key, others_key = engine.split(key, 3)
        advance = partial(engine.advance, _Step(static.config, engine.dtype), step_key, carry.chain)
        advance = partial(
            advance, setup.packed(static.config), setup.matrix(static.config), segment
        )
        around = carry.other_sites
        before = sites.latent_values(engine.xp, layout, carry.z, around.slab) | dict(given)

        def move() -> Any:
            inner, values = around.inner, before
            if layout.others:
                inner, values = self._move_others(static, others_key, around, before)
            return inner, values, self._evaluate(values)

        def stay() -> Any:
            return self._inner(static).rest(around.inner), before, (around.conditions, around.slab)

        inner, values, (conditions, slab) = (
            engine.cond(around.refresh_next, move, stay) if static.config.weighted else move()
        )
        chain, draw, faults = advance(
            setup.pad(sites.to_conditions(layout, conditions, slab, values))
        )
        left = engine.xp.maximum(around.warmup_left - 1, 0)
        after = OtherSites(inner, conditions, slab, draw.refresh_next, left)
        return Carry(self._report(noise_key, draw, slab, values), chain, after, faults)
