"""A chain on the regression or the general route: the inner kernel, then the core's moves."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wtgs._backend import Key
from wtgs._core.density.sampler import Data, Point
from wtgs._core.density.walker import Sizes, Walker
from wtgs._core.state import Batches, Tally
from wtgs._problem import Problem
from wtgs._reading import EXTRAS
from wtgs._reading.density import Model
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Flat, Joint, Place
from wtgs._reading.survey import Survey
from wtgs._run.density import step
from wtgs._run.density.collect import collect
from wtgs._run.density.proposal import Proposal
from wtgs._run.density.stuck import find_stuck
from wtgs._run.draws import Draws, Health
from wtgs._run.host import Host, Sites
from wtgs._run.options import Options
from wtgs._run.route import Carry, Finished, Form, check_shapes, inner_warmup


class Around(NamedTuple):
    """A chain's position, in the user's precision."""

    inner: Any
    free: dict[str, Any]
    place: Place
    """Without its given sites."""
    refresh_next: Any
    warmup_left: Any


@dataclass(frozen=True, eq=False)
class DensityRoute:
    """The regression route if it has a `gating`, and otherwise the general one."""

    host: Host
    options: Options
    inner_kernel: Any
    survey: Survey
    gating: Gating | None
    extras: dict[str, str]
    """The sites' names for the extras."""
    advice: str
    """Why it is not on the next faster route, and what would put it there."""
    problem: Problem | None = None
    """A helper's."""
    intact = True

    @property
    def name(self) -> str:
        return "general" if self.gating is None else "regression"

    @property
    def joint(self) -> Joint:
        return (self.gating or self.survey).joint

    @cached_property
    def proposal(self) -> Proposal | None:
        return Proposal(self.host, self.survey, self.gating, self.options) if self.gating else None

    @property
    def given(self) -> tuple[str, ...]:
        return self.survey.given

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.joint.shapes

    @cached_property
    def sparse_sites(self) -> tuple[str, ...]:
        """The coefficient sites that matter only where an indicator is on."""
        joint = self.joint
        always = joint.coefficients.split(joint.owner == joint.indicators.size)
        return tuple(k for k in always if k not in joint.spiked and not always[k].any())

    @property
    def wide_sites(self) -> dict[str, int]:
        names = (*self.joint.indicators.names, *self.sparse_sites)
        found = {name: math.prod(self.shapes[name]) for name in names}
        return found | {self.extra("pip"): self.joint.indicators.size}

    @property
    def largest_index(self) -> int:
        return self.options.compact * self.joint.indicators.size

    @property
    def matrix(self) -> Any:
        return self.proposal and self.proposal.factor

    def extra(self, name: str) -> str:
        return self.extras[name]

    @cached_property
    def _carried(self) -> Flat:
        """The continuous sites that the core moves, besides coefficients."""
        if self.gating is not None:
            return self.gating.companions
        names = [name for name in self.survey.switching if name in self.joint.standard]
        return Flat(tuple((name, self.shapes[name]) for name in names))

    @cached_property
    def _inner_sites(self) -> tuple[str, ...]:
        skipped = (*self.given, *(self.proposal.own_sites if self.proposal else ()))
        return tuple(name for name in (self.gating or self.survey).free if name not in skipped)

    @cached_property
    def _sizes(self) -> Sizes:
        options, size, proposal = self.options, self.joint.indicators.size, self.proposal
        return Sizes(
            num_indicators=size,
            num_coefficients=self.joint.coefficients.size + self._carried.size,
            weighted=options.is_weighted,
            epsilon=float(options.epsilon or (5.0 if options.is_weighted else 0.5)),
            refresh_share=0.0 if options.xi else float(options.refresh_share),
            num_batches=options.num_batches(size),
            single_flips=proposal.single_flips if proposal else 0,
            block_groups=proposal.block_groups if proposal else size,
            block_columns=proposal.block_columns if proposal else 0,
            # A sweep makes about as many flips in unit time as the model has indicators on.
            longest_sweep=float(np.clip(40 / (proposal.fit.size + 1), 1, 4)) if proposal else 0.0,
        )

    @cached_property
    def _data(self) -> Any:
        labels, survey = self.joint.labels, self.survey
        own = labels.join(
            np, {k: np.full(shape, k not in self.given) for k, shape in labels.shapes}
        )
        mobile = np.flatnonzero(survey.fixed == 0).astype(np.int32)
        plan = self.proposal.plan if self.proposal else None
        return self.host.engine.pack(Data(mobile, np.flatnonzero(own), survey.bounds, plan))

    def form(self, num_warmup: int) -> Form:
        extras, warmup = tuple(map(self.extra, EXTRAS[:3])), inner_warmup(self.options, num_warmup)
        return Form(self._sizes, warmup, extras, self.given, route=self.name)

    def mismatch(self, form: Form, z: Sites) -> str | None:
        old, new = form.config, self._sizes
        same = (old.num_indicators, old.num_coefficients) == (
            new.num_indicators,
            new.num_coefficients,
        )
        same &= (old.weighted, old.num_batches) == (new.weighted, new.num_batches)
        same &= all(z[k].shape[z[k].ndim - len(s) :] == s for k, s in self.shapes.items() if k in z)
        same &= (
            not self.options.compact or z[self.extra("active_index")].shape[-1] == new.block_groups
        )
        return None if same else "had other sites, shapes or sizes than these data call for"

    def _floats(self, tree: Any) -> Any:
        engine = self.host.engine
        dtype = engine.dtype if engine.traced else float
        if isinstance(tree, dict):
            return {name: engine.xp.asarray(value, dtype) for name, value in tree.items()}
        return Place._make([*(engine.xp.asarray(part, dtype) for part in tree[:3]), {}])

    def _report(self, key: Key, free: Sites, place: Place, extras: Sites) -> dict[str, Any]:
        joint, xp, compact = self.joint, self.host.engine.xp, self.options.compact
        note = self.survey.sites[joint.indicators.names[0]].note
        if compact or note.get("zero_excluded"):
            values = self.host.call(joint.constrain, free, place)
        else:
            values = self.host.call(lambda model, *args: joint.draw(model, key, *args), free, place)
        z = {name: value for name, value in values.items() if name not in self.given}
        extras = dict(extras)
        if compact:
            z = {name: value for name, value in z.items() if name not in self.wide_sites}
            del extras["pip"]
            index = xp.argsort(place.gamma == 0, stable=True)[: self._sizes.block_groups]
            index = xp.where(place.gamma[index] != 0, index, -1).astype(np.int32)
            extras["active_index"] = index
            if self.proposal:
                members = xp.asarray(self.proposal.plan.members)[index]
                value = xp.pad(place.w, (0, 1))[xp.minimum(members, len(place.w))]
                extras["active_value"] = value[:, 0] if value.shape[1] == 1 else value
        return z | {self.extra(name): value for name, value in extras.items()}

    def _place(self, key: Key, params: Sites, constrained: bool, given: Sites) -> Any:
        """A start near a point of high density, unless the user gives one."""
        joint, engine, xp = self.joint, self.host.engine, self.host.engine.xp
        origin = self.proposal.fit if self.proposal else self.survey
        free = self._floats({k: x for k, x in origin.free.items() if k not in self.given})
        place = self._floats(origin.place)._replace(given=dict(given))
        spread, keys = 0.1 if self.proposal else 1.0, engine.split(key, len(free) + 1)
        moved, gamma = dict(free), place.gamma
        for name, own in zip(free, keys[1:], strict=True):
            if not (self.proposal and name in self._carried.names):
                moved[name] = free[name] + spread * (2 * engine.uniform(own, free[name].shape) - 1)
        if not self.proposal:
            chance = min(0.5, 5 / len(gamma))
            drawn = engine.uniform(keys[0], gamma.shape) < chance
            gamma = xp.where(self.survey.fixed == 0, drawn, gamma)
        found = self.host.call(joint.potential, moved, place._replace(gamma=gamma))
        usable = xp.isfinite(found) & (found < 1e4 + self.host.call(joint.potential, free, place))
        free = {name: xp.where(usable, moved[name], free[name]) for name in free}
        place = place._replace(gamma=xp.where(usable, gamma, place.gamma))

        flats = joint.indicators, joint.labels, joint.coefficients
        gamma, labels, w = (
            flat.join(xp, flat.split(old) | dict(params))
            for flat, old in zip(flats, place[:3], strict=True)
        )
        gamma = xp.where(self.survey.fixed == 0, gamma != 0, place.gamma)
        place = place._replace(gamma=gamma, labels=labels, w=w * joint.switched(xp, gamma))
        chosen = {name: value for name, value in params.items() if name in free}
        # A standardised site has no bounds, so it is the same whether constrained or not.
        held = {k: value for k, value in chosen.items() if constrained or k in joint.standard}
        free |= {name: value for name, value in chosen.items() if name not in held}
        if held:
            free = self.host.call(joint.unconstrain, free, place._replace(given={**given, **held}))
        return self._floats(free), self._floats(place)

    def start(
        self, key: Key, form: Form, params: Sites, constrained: bool, num_warmup: int, given: Sites
    ) -> Carry:
        engine, sizes, size = self.host.engine, self._sizes, self.joint.indicators.size
        free_shapes = {} if constrained else {k: x.shape for k, x in self.survey.free.items()}
        check_shapes(params, (self.shapes | free_shapes).__getitem__)
        place_key, noise_key, inner_key = engine.split(key, 3)
        pace = (self.options.xi or 5.0) if sizes.weighted else 1.0
        walker = Walker(0, num_warmup, np.array(Tally(), float), np.zeros(size, np.float32), pace)
        if sizes.num_batches:
            sums = np.zeros(sizes.num_batches * (size + 2), np.float32)
            walker = walker._replace(batches=Batches(sums, np.zeros(sizes.num_batches)))

        def begin() -> tuple[dict[str, Any], Around]:
            xp = engine.xp
            free, place = self._place(place_key, params, constrained, given)
            extras = {"weight": xp.ones((), engine.dtype), "pip": place.gamma}
            extras["num_flips"] = xp.zeros((), np.int32)
            z = self._report(noise_key, free, place._replace(given=dict(given)), extras)
            inner = None
            if self._inner_sites:
                kernel = self.host.inner(self.inner_kernel, form.inner_warmup)
                inner = kernel.start(inner_key, {name: free[name] for name in self._inner_sites})
            left = xp.asarray(num_warmup, np.int32)
            return z, Around(inner, free, place, xp.asarray(True), left)

        z, around = engine.once(begin)
        return Carry(z, engine.pack(walker), around)

    def _potential(self, model: Model, own: Sites, held: tuple[Sites, Place]) -> Any:
        return self.joint.potential(model, {**held[0], **own}, held[1])

    def _unfold(self, point: Point, free: Sites, place: Place) -> tuple[Sites, Place]:
        size = self.joint.coefficients.size
        place = place._replace(gamma=point.gamma, labels=point.labels, w=point.x[:size])
        return {**free, **self._carried.split(point.x[size:])}, place

    def _density(self, model: Model, point: Point, free: Sites, place: Place) -> Any:
        return self.joint.log_vector(model, *self._unfold(point, free, place))

    def _centre(self, model: Model, point: Point, free: Sites, place: Place) -> Any:
        values = self.joint.constrain(model, *self._unfold(point, free, place))
        return self._carried.join(model.xp, values)

    def _centred(self, point: Point, free: Sites, place: Place) -> tuple[Sites, Place]:
        """As `_unfold`, for a point whose `x` has the sites' own values."""
        free, place = self._unfold(point, free, place)
        return free, place._replace(given=place.given | self._carried.split(point.x))

    def _functions(self) -> dict[str, Any]:
        joint, found = self.joint, {"density": self._density}
        if self.proposal or not self._carried.size:
            return found
        return found | {
            "centre": self._centre,
            "centred": lambda model, *args: joint.log_vector(model, *self._centred(*args)),
            "uncentre": lambda model, *args: self._carried.join(
                model.xp, joint.unconstrain(model, *self._centred(*args))
            ),
        }

    def step(self, key: Key, form: Form, carry: Carry, segment: Any, given: Sites) -> Carry:
        host, engine, proposal = self.host, self.host.engine, self.proposal
        inner_key, weave_key, step_key, noise_key = engine.split(key, 4)
        inner, free, place, refresh, warmup_left = carry.surroundings
        place = place._replace(given=dict(given))
        if proposal:
            free, place = proposal.stir(weave_key, free, place)
        if inner is not None:
            kernel, state = host.inner(self.inner_kernel, form.inner_warmup), inner
            own = {name: free[name] for name in self._inner_sites}
            held = {name: free[name] for name in free if name not in own}, place

            def move() -> Any:
                new = kernel.step(inner_key, state, self._potential, own, held, warmup_left == 0)
                return new, kernel.position(new)

            def stay() -> Any:
                return kernel.rest(state), own

            inner, moved = engine.cond(refresh, move, stay) if form.config.weighted else move()
            free = free | moved

        x = engine.xp.concatenate([place.w, self._carried.join(engine.xp, free)])
        point = Point(place.gamma, place.labels, x)
        bind, arrays = host.lift(self._functions(), point, free, place)
        surrogate = proposal and (proposal.factor, proposal.local(free, place))
        core = step.Step(self._sizes, engine.dtype, bind)
        chain, (point, extras, refresh) = engine.advance(
            core, step_key, carry.chain, arrays, self._data, surrogate, point, segment
        )
        free, place = self._unfold(point, free, place)
        left = engine.xp.maximum(warmup_left - 1, 0)
        around = Around(inner, dict(free), place._replace(given={}), refresh, left)
        return Carry(self._report(noise_key, free, place, extras), chain, around)

    def progress(self, form: Form, carry: Carry) -> dict[str, str]:
        included = int(np.sum(np.asarray(carry.surroundings.place.gamma)))
        flips = int(carry.z[form.extras[2]])
        return {"route": self.name, "included": str(included), "flips": str(flips)}

    def health(self, form: Form, chain: Any) -> Health:
        return step.health(chain)

    def stuck(self, finished: Finished) -> list[int]:
        """The indicators that never changed on the general route, although they should have."""
        joint, samples, switches = self.joint, finished.samples, finished.health.switches
        needed = {*self.survey.free, *joint.labels.names}
        if self.gating or switches is None or not needed <= samples.keys():
            return []
        still = np.flatnonzero((switches.sum(axis=0) == 0) & (self.survey.fixed == 0))
        last = {name: 1.0 * value[0, -1] for name, value in samples.items()}
        if self.extra("active_index") in last:
            gamma = 1.0 * np.isin(
                np.arange(joint.indicators.size), last[self.extra("active_index")]
            )
        elif last.keys() >= {*joint.indicators.names}:
            gamma = joint.indicators.join(np, last)
        else:
            return []
        if not len(still):
            return []
        host = finished.host_for(*finished.arguments)
        place = Place(gamma, joint.labels.join(np, last), np.zeros(0), {})
        values = {name: last[name] for name in self.survey.free}
        free = host.compile(joint.unconstrain)(self.survey.free, place._replace(given=values))
        return find_stuck(host, joint, [free, self.survey.free], place, still)

    def draws(self, finished: Finished) -> Draws:
        return collect(self, finished)
