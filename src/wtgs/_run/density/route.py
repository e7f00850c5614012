"""A chain on the regression or the general route: the inner kernel, then the core's moves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wtgs._backend import Key
from wtgs._core.density.jumps import Table
from wtgs._core.density.sampler import Data
from wtgs._core.density.walker import Sizes, Walker
from wtgs._core.state import Batches, Tally
from wtgs._problem import Problem
from wtgs._reading import EXTRAS
from wtgs._reading.density import Model
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Flat, Joint, Place
from wtgs._reading.survey import Survey
from wtgs._run import health
from wtgs._run.density import likely, starting, step, whitening
from wtgs._run.density.collect import Taken, collect
from wtgs._run.density.covariates import Covariates
from wtgs._run.density.functions import Flattened
from wtgs._run.density.proposal import Proposal
from wtgs._run.draws import Draws, Health
from wtgs._run.host import Host, Sites
from wtgs._run.options import Options
from wtgs._run.route import Carry, Finished, StaticShape, check_shapes, inner_warmup


class OtherSites(NamedTuple):
    """A chain's position, in the user's precision."""

    inner: Any
    free: dict[str, Any]
    place: Place
    """Without its given sites."""
    refresh_next: Any
    warmup_left: Any


class _Jumps(NamedTuple):
    """What a chain that jumps has besides, or instead."""

    table: Table
    """In the user's precision."""
    data: Any
    flat: Flattened
    sites: Flat
    """The table's continuous entries."""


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
    states: tuple[str, ...] = ()
    """The Bernoulli sites that are not selection indicators."""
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
    def _covariates(self) -> dict[tuple[str, ...], Covariates]:
        """By a chain's `Form.states`, which is empty for one that was stored without them."""
        return {states: Covariates(self.joint, states) for states in ((), self.states)}

    def _wide_sites(self, states: tuple[str, ...]) -> dict[str, int]:
        """The indicators, their PIPs, and the sites that matter only where one is on."""
        joint, covariates = self.joint, self._covariates[states]
        always = joint.coefficients.split(joint.owner == joint.indicators.size)
        others = {k: always[k] | x for k, x in covariates.switched_by_states.items()}
        sparse = (k for k in others if k not in joint.spiked and not others[k].any())
        found = {
            k: math.prod(self.shapes[k]) for k in (*covariates.joint.indicators.names, *sparse)
        }
        return found | {self.extra("pip"): len(covariates.positions)}

    @property
    def wide_sites(self) -> dict[str, int]:
        return self._wide_sites(self.states)

    @property
    def largest_index(self) -> int:
        return self.options.compact * self.joint.indicators.size

    @property
    def matrices(self) -> list[Any]:
        return [self.proposal.fit.covariates] if self.proposal else []

    @property
    def buffer_token(self) -> None:
        return None

    def extra(self, name: str) -> str:
        return self.extras[name]

    @cached_property
    def _flat(self) -> Flattened:
        if self.gating is not None:
            return Flattened(self.joint, self.gating.companions)
        switching = {*self.survey.switching} & self.joint.standard
        aligned = {k for k, x in self.survey.free.items() if x.size == self.joint.indicators.size}
        aligned = {
            k for k in aligned - {*self.given} if self.survey.free[k].shape == self.shapes[k]
        }
        shapes = tuple((name, self.shapes[name]) for name in sorted(switching | aligned))
        return Flattened(self.joint, Flat(shapes), bool(switching))

    def _find_jumps(self, wanted: bool) -> _Jumps | None:
        if self.gating is not None:
            return None
        carried, engine = self._flat.carried, self.host.engine
        rest = Flat(tuple((k, x.shape) for k, x in self.survey.free.items())).without(carried.names)
        sites = Flat(carried.shapes + rest.shapes)
        if (table := likely.find_table(self.host, self.survey, sites, wanted)) is None:
            return None
        rounded = Table(*(np.asarray(part.clip(-1e30, 1e30), engine.dtype) for part in table))
        return _Jumps(rounded, self._packed(table), replace(self._flat, rest=rest), sites)

    @cached_property
    def _needed_jumps(self) -> _Jumps | None:
        return self._find_jumps(False)

    @cached_property
    def _jumps(self) -> _Jumps | None:
        """For a chain that jumps, though it may have been resumed on data that need none."""
        return self._needed_jumps or self._find_jumps(True)

    @cached_property
    def _inner_sites(self) -> tuple[str, ...]:
        skipped = (*self.given, *(self.proposal.own_sites if self.proposal else ()))
        return tuple(name for name in (self.gating or self.survey).free if name not in skipped)

    @cached_property
    def _sizes(self) -> Sizes:
        options, size, proposal = self.options, self.joint.indicators.size, self.proposal
        return Sizes(
            num_indicators=size,
            num_coefficients=self.joint.coefficients.size + self._flat.carried.size,
            weighted=options.is_weighted,
            epsilon=float(options.epsilon or (5.0 if options.is_weighted else 0.5)),
            refresh_share=0.0 if options.xi else float(options.refresh_share),
            num_batches=options.num_batches(size),
            most_active=min(size, proposal.fit.config.num_slots) if proposal else size,
            jumps=self._needed_jumps is not None,
        )

    @cached_property
    def _data(self) -> Any:
        return self._packed(None)

    def _packed(self, table: Table | None) -> Any:
        labels, survey = self.joint.labels, self.survey
        own = labels.join(
            np, {k: np.full(shape, k not in self.given) for k, shape in labels.shapes}
        )
        mobile = np.flatnonzero(survey.fixed == 0).astype(np.int32)
        working = self.proposal.fit.working if self.proposal else None
        return self.host.engine.pack(
            Data(mobile, np.flatnonzero(own), survey.bounds, working, self._flat.aligned, table)
        )

    def static_shape(self, num_warmup: int) -> StaticShape:
        extras, warmup = tuple(map(self.extra, EXTRAS[:3])), inner_warmup(self.options, num_warmup)
        masked = (*self.joint.imputed, *self.joint.idle)
        return StaticShape(
            self._sizes, warmup, extras, self.given, 0, self.name, self.states, masked
        )

    def mismatch(self, static: StaticShape, z: Sites) -> str | None:
        old, new = static.config, self._sizes
        same = (old.num_indicators, old.num_coefficients) == (
            new.num_indicators,
            new.num_coefficients,
        )
        same &= (old.weighted, old.num_batches) == (new.weighted, new.num_batches)
        same &= all(z[k].shape[z[k].ndim - len(s) :] == s for k, s in self.shapes.items() if k in z)
        same &= static.states in self._covariates and static.masked == self.static_shape(0).masked
        same = same and not (old.jumps and self._jumps is None)
        return None if same else "had other sites, shapes or sizes than these data call for"

    def _report(
        self, key: Key, static: StaticShape, free: Sites, place: Place, extras: Sites
    ) -> dict[str, Any]:
        joint, xp, compact = self.joint, self.host.engine.xp, self.options.compact
        note = self.survey.sites[joint.indicators.names[0]].note
        sparse = compact or note.get("zero_excluded")

        def complete(model: Model, *point: Any) -> dict[str, Any]:
            values = joint.constrain(model, *point) if sparse else joint.draw(model, key, *point)
            return joint.impute(model, key, values)

        values = self.host.call(complete, free, place)
        z = {name: value for name, value in values.items() if name not in self.given}
        positions = self._covariates[static.states].positions
        extras = {**extras, "pip": extras["pip"][positions]}
        if compact:
            wide, gamma = self._wide_sites(static.states), place.gamma[positions]
            z = {name: value for name, value in z.items() if name not in wide}
            del extras["pip"]
            index = xp.argsort(gamma == 0, stable=True)[: static.config.most_active]
            index = xp.where(gamma[index] != 0, index, -1).astype(np.int32)
            extras["active_index"] = index
            if self.proposal:
                members = xp.asarray(self.proposal.fit.members[np.append(positions, -1)])[index]
                value = xp.pad(place.w, (0, 1))[xp.minimum(members, len(place.w))]
                extras["active_value"] = value[:, 0] if value.shape[1] == 1 else value
        return z | {self.extra(name): value for name, value in extras.items()}

    def start(
        self,
        key: Key,
        static: StaticShape,
        params: Sites,
        constrained: bool,
        num_warmup: int,
        given: Sites,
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

        def begin() -> tuple[dict[str, Any], OtherSites]:
            xp = engine.xp
            if jumps := static.config.jumps and self._jumps:
                origin = whitening.start(engine, place_key, jumps.table, jumps.sites, size)
            else:
                origin = starting.dispersed(self.host, place_key, self.survey, self.proposal, given)
            free, place = starting.overridden(
                self.host, self.survey, self.proposal, origin, params, constrained
            )
            extras = {"weight": xp.ones((), engine.dtype), "pip": place.gamma}
            extras["num_flips"] = xp.zeros((), np.int32)
            z = self._report(noise_key, static, free, place, extras)
            inner = None
            if self._inner_sites:
                kernel = self.host.inner(self.inner_kernel, static.inner_warmup)
                inner = kernel.start(inner_key, {name: free[name] for name in self._inner_sites})
            left = xp.asarray(num_warmup, np.int32)
            return z, OtherSites(inner, free, place._replace(given={}), xp.asarray(True), left)

        z, around = engine.once(begin)
        return Carry(z, engine.pack(walker), around)

    def _potential(self, model: Model, own: Sites, held: tuple[Sites, Place]) -> Any:
        return self.joint.potential(model, {**held[0], **own}, held[1])

    def step(
        self, key: Key, static: StaticShape, carry: Carry, segment: Any, given: Sites
    ) -> Carry:
        host, engine, proposal = self.host, self.host.engine, self.proposal
        inner_key, weave_key, step_key, noise_key = engine.split(key, 4)
        inner, free, place, refresh, warmup_left = carry.other_sites
        place, jumps = place._replace(given=dict(given)), static.config.jumps and self._jumps
        if proposal:
            free, place = proposal.stir(weave_key, free, place)
        if inner is not None:
            kernel, state = host.inner(self.inner_kernel, static.inner_warmup), inner
            own = {name: free[name] for name in self._inner_sites}
            held = {name: free[name] for name in free if name not in own}, place

            def move() -> Any:
                if jumps:
                    parts = jumps.table, jumps.sites, self.joint, own, place, warmup_left == 0
                    return whitening.step(engine.xp, kernel, inner_key, state, *parts)
                new = kernel.step(inner_key, state, self._potential, own, held, warmup_left == 0)
                return new, kernel.position(new)

            def stay() -> Any:
                return kernel.rest(state), own

            inner, moved = engine.cond(refresh, move, stay) if static.config.weighted else move()
            free = free | moved

        flat, data = (jumps.flat, jumps.data) if jumps else (self._flat, self._data)
        point = flat.fold(engine.xp, free, place)
        bind, arrays = host.lift(flat.functions(), point, free, place)
        surrogate = proposal and (proposal.fit.covariates, proposal.local(free, place))
        sizes = replace(self._sizes, most_active=static.config.most_active, jumps=bool(jumps))
        core = step.Step(sizes, proposal.moves if proposal else None, engine.dtype, bind)
        chain, (point, extras, refresh), faults = engine.advance(
            core, step_key, carry.chain, arrays, data, surrogate, point, segment
        )
        free, place = flat.unfold(point, free, place)
        left = engine.xp.maximum(warmup_left - 1, 0)
        around = OtherSites(inner, dict(free), place._replace(given={}), refresh, left)
        return Carry(self._report(noise_key, static, free, place, extras), chain, around, faults)

    def progress(self, static: StaticShape, carry: Carry) -> dict[str, str]:
        gamma = np.asarray(carry.other_sites.place.gamma)
        included = int(gamma[..., self._covariates[self.states].positions].sum())
        flips = int(carry.z[static.extras[2]])
        return {"route": self.name, "included": str(included), "flips": str(flips)}

    def health(self, static: StaticShape, chain: Any) -> Health:
        found = health.health(static.config, chain.tally, np.ones(np.shape(chain.iteration)))
        return found._replace(switches=np.asarray(chain.switches))

    def draws(self, finished: Finished) -> Draws:
        taken = Taken(
            name=self.name,
            advice=self.advice,
            host=self.host,
            survey=self.survey,
            gating=self.gating,
            covariates=self._covariates[self.states],
            proposal=self.proposal,
            problem=self.problem,
            weighted=self.options.is_weighted,
            extra=self.extra,
        )
        return collect(taken, finished)
