"""The regression route's surrogate: how it follows a model's other sites."""

from functools import partial
from typing import Any

import numpy as np

from wtgs._backend import Key
from wtgs._core.density.regression import TOGETHER, Local, Moves
from wtgs._reading.density import Model
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Place
from wtgs._reading.survey import Survey
from wtgs._run.density import pilot
from wtgs._run.density.marginal import RowWeights
from wtgs._run.host import Host, Sites
from wtgs._run.interweaving import interweave
from wtgs._run.options import Options

_MOST_SCALARS = 4
_FAINT = 0.3
"""The precision that the data add to the spikes, in their priors' units and summed over all."""


def _spike_slopes(gating: Gating, model: Model, x: Any, free: Sites, place: Place) -> Any:
    """By coefficient, the slope in the site that holds its value when excluded."""
    joint, zeros = gating.joint, gating.joint.coefficients.split(0 * place.w)

    def fit(values: Sites) -> Any:
        given = place._replace(given={**place.given, **values})
        return pilot.fit_at(gating, model, x, free, given)

    slopes = model.value_and_grad(fit, {s: zeros[k] for k, s in gating.spikes.items()})[1]
    return joint.coefficients.join(
        model.xp, zeros | {k: slopes[s] for k, s in gating.spikes.items()}
    )


def _spike_values(gating: Gating, model: Model, free: Sites, place: Place) -> Any:
    values, flat = gating.joint.constrain(model, free, place), gating.joint.coefficients
    spikes = {name: values[spike] for name, spike in gating.spikes.items()}
    return flat.join(model.xp, flat.split(0 * place.w) | spikes)


class Proposal:
    """What the surrogate takes from other sites never includes what its own move changes."""

    def __init__(self, host: Host, survey: Survey, gating: Gating, options: Options) -> None:
        self.host, self.gating = host, gating
        fit = pilot.fit(host, survey, gating, options)
        self._weights = RowWeights(gating.whitening, fit) if gating.whitening else None
        self.fit = fit = self._weights.fit if self._weights else fit
        count = len(survey.fixed)
        together = TOGETHER[: count if count <= 16 or gating.coupled else 1]
        # A sweep makes about as many flips in unit time as the model has indicators on.
        longest_sweep = float(np.clip(40 / (fit.place.gamma.sum() + 1), 1, 4))
        self.moves = Moves(fit.config, together, longest_sweep)
        self._off, self._on = (fit.place._replace(gamma=np.full(count, end)) for end in (0.0, 1.0))
        self._slope, self._step = partial(pilot.slope_at, gating), self._displacement()
        self._zero = np.concatenate([0 * fit.place.w, gating.companions.join(np, gating.free)])
        slope = host.compile(self._slope)
        with np.errstate(all="ignore"):
            self._unit = slope(self._zero, fit.free, self._on)[1][: len(fit.width)]
            self._leak = 0.0
            if gating.spikes:
                found = host.compile(partial(_spike_slopes, gating))(
                    self._zero, fit.free, self._off
                )
                self._leak = self._relative(np, found, 0.0)
            self._faint = self._find_faint(host.compile(partial(_spike_values, gating)))
            value, at_mode = slope(fit.x, fit.free, self._on)
            self._bend = (
                value + at_mode @ self._step - slope(fit.x + self._step, fit.free, self._on)[0]
            )
            self._constant = None
            if not (fit.free.keys() - {*gating.companions.names} or len(fit.place.labels)):
                priors = host.compile(gating.joint.priors)(fit.free, self._on)
                self._constant = self._assemble(np, priors, 1.0, 0 * fit.width, at_mode, 1.0)

    def _find_faint(self, spike_values: Any) -> tuple[str, ...]:
        """The spikes, if they are so narrow that the data say next to nothing about them."""
        fit, names = self.fit, tuple(self.gating.spikes.values())
        if not names:
            return ()
        effects = self._leak * spike_values(
            fit.free | {k: fit.free[k] + 1 for k in names}, self._off
        )
        information = effects**2 @ (fit.factor[: len(effects)] ** 2).sum(axis=1)
        return names if information < _FAINT else ()

    @property
    def own_sites(self) -> tuple[str, ...]:
        """The sites that an inner kernel need not move.

        It keeps the companions if other terms of the predictor may trade off against them.
        """
        return (*self._faint, *(() if self.gating.additive else self.gating.companions.names))

    def _displacement(self) -> np.ndarray:
        """About two standard deviations, along which the likelihood's curvature is measured."""
        fit = self.fit
        lengths = np.linalg.norm(fit.factor, axis=1)
        interest = np.append(fit.working.interest[fit.working.leaders] + fit.place.gamma, [0, 0])
        interest = interest[fit.owner] * (lengths > 0)
        chosen = np.argsort(-interest, kind="stable")[: min(8, np.count_nonzero(interest))]
        step = np.zeros(len(fit.x))
        step[chosen] = np.random.default_rng(0).normal(size=len(chosen)) / lengths[chosen]
        return 2 * step / (np.linalg.norm(step @ fit.factor) or 1.0)

    def _relative(self, xp: Any, slope: Any, default: float) -> Any:
        """A slope at zero, over that of an included coefficient at the mode."""
        ratio = slope[: len(self._unit)] / np.where(self._unit != 0, self._unit, np.nan)
        return xp.where(xp.isfinite(ratio) & (ratio != 0), ratio, default)

    def _at_zero(self, fn: Any, end: Place, free: Sites, given: Sites) -> Any:
        """With no effects, and with all sites but the scalers at the mode."""
        names = self.gating.scalers
        moved = self.fit.free | {name: free[name] for name in names if name in free}
        end = end._replace(given={name: given[name] for name in names if name in given})
        return self.host.call(fn, self._zero, moved, end)

    def _factors(self, free: Sites, given: Sites) -> Any:
        """What the scalers multiply each coefficient by, against the mode."""
        if not self.gating.scalers:
            return np.ones(len(self._unit))
        slope = self._at_zero(self._slope, self._on, free, given)[1]
        return self._relative(self.host.engine.xp, slope, 1.0)

    def _padded(self, xp: Any, values: Any, fill: float = 0.0) -> Any:
        """From the coefficients to their companions too."""
        return xp.concatenate(
            [values + 0 * self.fit.width, xp.full(self.gating.companions.size, fill)]
        )

    def _assemble(
        self, xp: Any, priors: Any, factor: Any, shift: Any, slope: Any, bend: Any
    ) -> Local:
        logit, loc, scale = priors
        return Local(
            logit=xp.clip(xp.nan_to_num(logit), -30, 30) + self.fit.offset,
            mean=self._padded(xp, loc - shift),
            precision=self._padded(xp, xp.clip((self.fit.width * scale) ** -2.0, 1e-30, 1e30)),
            shift=self._padded(xp, shift),
            scale=self._padded(xp, factor, 1.0),
            slope=xp.nan_to_num(slope, posinf=0.0, neginf=0.0),
            curvature=xp.where(bend > 0, xp.clip(bend, 0.03, 30), 1.0),
        )

    def local(self, free: Sites, place: Place) -> Local:
        """The mode's curvature, rescaled, with the slope and the priors that hold at present."""
        if self._constant is not None:
            return self._constant
        gating, call, xp = self.gating, self.host.call, self.host.engine.xp
        free = {**free, **{name: self.fit.free[name] for name in gating.companions.names}}
        off, on = (
            e._replace(labels=place.labels, given=place.given) for e in (self._off, self._on)
        )
        factor, shift = self._factors(free, place.given), 0 * self.fit.width
        if gating.spikes:
            leak = self._leak
            if gating.scalers:
                slopes = self._at_zero(partial(_spike_slopes, gating), self._off, free, place.given)
                leak = self._relative(xp, slopes, 0.0)
            shift = leak * call(partial(_spike_values, gating), free, off) / factor
        factors = self._padded(xp, factor, 1.0)
        x, step = self.fit.x / factors + self._padded(xp, shift), self._step / factors
        value, slope = call(self._slope, x, free, on)
        bend = value + slope @ step - call(partial(pilot.fit_at, gating), x + step, free, on)
        priors = call(gating.joint.priors, free, on)
        if self._weights is None:
            return self._assemble(xp, priors, factor, shift, slope, bend / self._bend)
        weights, shares = self._weights(xp, free), (self._step @ self.fit.factor) ** 2
        expected = self._bend * (weights @ shares) / shares.sum()
        local = self._assemble(xp, priors, factor, shift, slope, bend / expected)
        return local._replace(curvature=local.curvature * weights)

    def stir(self, key: Key, free: Sites, place: Place) -> tuple[dict[str, Any], Place]:
        """The moves of other sites that an inner kernel would make slowly."""
        first, second = self.host.engine.split(key, 2)
        return self._interweave(second, self._redraw(first, free, place), place)

    def _redraw(self, key: Key, free: Sites, place: Place) -> dict[str, Any]:
        """A Metropolis test of faint spikes that are drawn from their prior."""
        joint, engine, call = self.gating.joint, self.host.engine, self.host.call
        if not self._faint:
            return dict(free)
        draw_key, test_key = engine.split(key, 2)
        moved = call(lambda m, *args: joint.redrawn(m, draw_key, self._faint, *args), free, place)
        rest = partial(joint.potential, without=self._faint)
        rise = call(rest, free, place) - call(rest, moved, place)
        accept = engine.xp.log(engine.uniform(test_key, ())) < rise
        return {name: engine.xp.where(accept, moved[name], free[name]) for name in free}

    def _interweave(self, key: Key, free: dict[str, Any], place: Place) -> Any:
        gating, engine = self.gating, self.host.engine
        names = [name for name in gating.scalers if name in free and free[name].size == 1]
        if not 0 < len(names) <= _MOST_SCALARS:
            return free, place
        free, w = interweave(
            engine,
            key,
            names,
            (free, place.w),
            gating.joint.switched(engine.xp, place.gamma),
            lambda free: (0.0, self._factors(free, place.given)),
            lambda free, w: self.host.call(gating.joint.potential, free, place._replace(w=w)),
        )
        return free, place._replace(w=w)
