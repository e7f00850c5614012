"""Updates of the random intercepts and their sds, given the coefficients.

Each works on a batch in the coordinates z that are standard normal under a quadratic stand-in for
the likelihood, and is exact whatever the stand-in. They ask a `Likelihood` only for its total and
its slopes, so its rows need not be independent.
"""

import math

from wtgs._backend import Array, Key
from wtgs._core import slice as slicing
from wtgs._core.intercepts.gaussian import Precision, Terms, batches
from wtgs._core.metropolis import acceptance_probability
from wtgs._core.surrogate import CLEAR_GAIN
from wtgs._core.target import Point, Target
from wtgs._families.likelihood import Quadratic

STEP_SIZES = 0.04, 2.0
"""The range of a Hamiltonian step, of which a quarter turn makes a trajectory."""
ACCEPTANCE = 0.75
_BRACKET = 6.0  # in log sd


def _is_blind(target: Target) -> bool:
    """Whether the likelihood ignores a constant in the predictor, as a partial one does."""
    return target.data.response.risk_sets is not None


def _level(quadratic: Quadratic, predictor: Array) -> Array:
    """The constant that the quadratic would add to the predictor."""
    return quadratic.slope(predictor).sum() / (quadratic.omega.sum() + 1e-100)


def _levelled(
    target: Target, key: Key, point: Point, linear: Array, quadratic: Quadratic
) -> tuple[Point, Array]:
    """For a likelihood that is blind to a constant, though its stand-in is not.

    Each term's mean is drawn from its prior. Then `linear` gains an auxiliary constant, which is
    Normal around `_level`. A batch's moves hold it, and so count its density in theirs.
    """
    bk, counts = target.bk, target.config.random_levels
    noise, random = bk.normal(key, (len(counts) + 1,)), point.random
    for number, count in enumerate(counts):
        term = Terms(target, range(number, number + 1))
        mean, own = noise[number] * bk.xp.exp(point.log_sd[number]) / count**0.5, random[term.part]
        random = term.placed(random, own - own.mean() + mean)
    point = point._replace(random=random)
    level = _level(quadratic, linear + target.at(point).offset(point.log_dispersion))
    return point, linear + level + noise[-1] / (quadratic.omega.sum() + 1e-100) ** 0.5


class _Batch:
    """One batch, with the rest of the point held. `linear` is the coefficients' predictor."""

    def __init__(
        self, target: Target, terms: Terms, point: Point, linear: Array, quadratic: Quadratic
    ) -> None:
        self._target, self._terms, self._point = target.at(point), terms, point
        self._bk, self._quadratic, self.random = target.bk, quadratic, point.random[terms.part]
        self._likelihood = self._target.likelihood(point.log_dispersion)
        self._rest = linear + self._target.offset(point.log_dispersion) - terms.spread(self.random)
        self._score = terms.totals(quadratic.slope(self._rest))
        self._precision = Precision(terms, quadratic.omega, point.log_sd)

    def _at(self, z: Array, precision: Precision) -> Array:
        return precision.colour(z + precision.whiten_score(self._score))

    def _standardised(self, random: Array, precision: Precision) -> Array:
        return precision.whiten(random) - precision.whiten_score(self._score)

    def _log_likelihood(self, random: Array) -> Array:
        predictor = self._rest + self._terms.spread(random)
        total = self._likelihood.log_density(predictor)
        if _is_blind(self._target):
            total -= 0.5 * self._quadratic.omega.sum() * _level(self._quadratic, predictor) ** 2
        return total

    def _log_density(self, random: Array, precision: Precision) -> Array:
        return self._log_likelihood(random) - 0.5 * (random * random) @ precision.prior

    def _moved(self, random: Array, log_sd: Array) -> Point:
        return self._point._replace(
            random=self._terms.placed(self._point.random, random), log_sd=log_sd
        )

    def drawn(self, key: Key) -> Point:
        """An exact draw, if the quadratic is the likelihood."""
        random = self._at(self._bk.normal(key, self.random.shape), self._precision)
        return self._moved(random, self._point.log_sd)

    def hamiltonian(self, key: Key, step_size: Array, climbing: Array) -> tuple[Point, Array]:
        """A step of split Hamiltonian Monte Carlo, and its acceptance probability.

        It follows the quadratic exactly, by rotation, and is kicked by the slope of the rest. Where
        a test of independent draws fails with hundreds of levels, this needs only shorter steps.
        """
        bk, xp, precision, stand_in = self._bk, self._bk.xp, self._precision, self._quadratic
        noise_key, size_key, test_key = bk.split(key, 3)
        count = xp.ceil(0.5 * math.pi / (step_size * (0.5 + bk.uniform(size_key))))
        angle = 0.5 * math.pi / count

        def rotated(z: Array, momentum: Array) -> tuple[Array, Array]:
            cos, sin = xp.cos(0.5 * angle), xp.sin(0.5 * angle)
            return cos * z + sin * momentum, cos * momentum - sin * z

        def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z, momentum = rotated(*state)
            predictor = self._rest + self._terms.spread(self._at(z, precision))
            slope = self._likelihood.expand(predictor).slope(predictor) - stand_in.slope(predictor)
            if _is_blind(self._target):
                slope += stand_in.omega * _level(stand_in, predictor)
            return rotated(z, momentum + angle * precision.whiten_score(self._terms.totals(slope)))

        noise = bk.normal(noise_key, self.random.shape)
        z, momentum = bk.for_loop(count, step, (self._standardised(self.random, precision), noise))
        start, end = self._log_density(self.random, precision), self._at(z, precision)
        kinetic = 0.5 * (momentum @ momentum - noise @ noise)
        acceptance = acceptance_probability(bk, self._log_density(end, precision) - start - kinetic)

        def stay() -> Array:
            """Far from the mode no trajectory passes, so early warm-up takes a clear gain."""
            fresh = self._at(noise, precision)
            gain = self._log_density(fresh, precision) - start
            return bk.select(gain > CLEAR_GAIN + 3 * len(noise) ** 0.5, fresh, self.random)

        random = bk.cond(climbing, stay, lambda: self.random)
        random = bk.select(bk.uniform(test_key) < acceptance, end, random)
        return self._moved(random, self._point.log_sd), acceptance

    def rescaled(self, key: Key) -> Point:
        """Slice-sample each log sd: with the intercepts held, then with z held, and then with the
        intercepts scaled along with it.

        The first and last are the centred and non-centred forms. The second lies between them,
        level by level, and under a Normal likelihood it integrates the batch out.
        """
        bk, xp, terms, design = self._bk, self._bk.xp, self._terms, self._target.data.random
        assert design is not None

        def update(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (random, log_sd), term = state, terms.terms.start + index
            keys, own = bk.split(bk.fold(key, index), 3), xp.arange(len(log_sd)) == term
            levels = terms.by_level(1.0 * own)
            squares, count = (random * random) @ levels, levels.sum()

            def log_prior(change: Array) -> Array:
                return design.prior.log_density(xp, log_sd[term] + change)

            def centred(change: Array) -> Array:
                spread = squares * xp.exp(-2 * (log_sd[term] + change))
                return log_prior(change) - count * change - 0.5 * spread

            def whitened(change: Array) -> Array:
                moved = self._precision.at(log_sd + own * change)
                log_density = self._log_density(self._at(z, moved), moved) - moved.log_det
                return log_prior(change) - count * change + log_density

            def non_centred(change: Array) -> Array:
                return log_prior(change) + self._log_likelihood(random * xp.exp(levels * change))

            log_sd = log_sd + own * slicing.step(bk, keys[0], centred, _BRACKET)[0]
            z = self._standardised(random, self._precision.at(log_sd))
            log_sd = log_sd + own * slicing.step(bk, keys[1], whitened, _BRACKET)[0]
            random = self._at(z, self._precision.at(log_sd))
            if self._target.config.family.gaussian:  # which has nothing left to gain
                return random, log_sd
            change = slicing.step(bk, keys[2], non_centred, _BRACKET)[0]
            return random * xp.exp(levels * change), log_sd + own * change

        start = self.random, self._point.log_sd
        return self._moved(*bk.for_loop(len(terms.terms), update, start))


def draw(target: Target, key: Key, point: Point, linear: Array, quadratic: Quadratic) -> Point:
    """A Gibbs step for the intercepts, where the likelihood is exactly this quadratic."""
    for number, terms in enumerate(batches(target)):
        point = _Batch(target, terms, point, linear, quadratic).drawn(target.bk.fold(key, number))
    return point


def update(
    target: Target,
    key: Key,
    point: Point,
    linear: Array,
    surrogate: Quadratic,
    step_size: Array,
    climbing: Array,
) -> tuple[Point, Array]:
    """The moves that need no omega, and the Hamiltonian steps' least acceptance probability.

    They leave a Normal likelihood's intercepts to `draw`.
    """
    bk, gaussian, acceptance = target.bk, target.config.family.gaussian, 1.0
    if gaussian:
        surrogate = target.likelihood(point.log_dispersion).expand(linear)
    level_key, key = bk.split(key, 2)
    if _is_blind(target):
        point, linear = _levelled(target, level_key, point, linear, surrogate)
    for number, terms in enumerate(batches(target)):
        step_key, scale_key = bk.split(bk.fold(key, number), 2)
        if not gaussian:
            batch = _Batch(target, terms, point, linear, surrogate)
            point, chance = batch.hamiltonian(step_key, step_size, climbing)
            acceptance = bk.xp.minimum(acceptance, chance)
        point = _Batch(target, terms, point, linear, surrogate).rescaled(scale_key)
    return point, acceptance
