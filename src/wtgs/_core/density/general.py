"""Moves of discrete sites under the model's own conditional odds, at a run of the model each."""

from collections.abc import Callable

from wtgs._backend import Array, Backend, Key

LogDensity = Callable[[Array], Array]
_WINDOW = 8
_LARGEST_SUPPORT = 256


def log_ratio(bk: Backend, new: Array, old: Array) -> Array:
    """A state that is not a number is never entered, and always left."""
    xp = bk.xp
    return bk.select(xp.isfinite(new), bk.select(xp.isfinite(old), new - old, xp.inf), -xp.inf)


def flip_each(
    bk: Backend, key: Key, log_density: LogDensity, gamma: Array, mobile: Array
) -> tuple[Array, Array]:
    """Visit the indicators at the positions `mobile` in turn. Returns them and their PIPs."""
    xp, uniforms = bk.xp, bk.uniform(key, mobile.shape)

    def visit(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, current, pip = carry
        j = mobile[index]
        new = bk.put(old.copy(), j, 1 - old[j])
        found = log_density(new)
        log_odds = log_ratio(bk, found, current)
        chance = 1 / (1 + xp.exp(-log_odds))
        # Metropolis's rule flips more often than Gibbs's, but at even odds it would be periodic.
        accept = uniforms[index] < xp.maximum(chance, 0.9 * xp.exp(xp.minimum(log_odds, 0.0)))
        pip = bk.put(pip, j, bk.select(old[j] == 0, chance, 1 - chance))
        return *bk.select(accept, (new, found), (old, current)), pip

    start = gamma, log_density(gamma), gamma.copy()
    gamma, _, pip = bk.for_loop(len(mobile), visit, start) if len(mobile) else start
    return gamma, pip


def swap_some(
    bk: Backend,
    key: Key,
    log_density: Callable[[Array, Array], Array],
    start: tuple[Array, Array],
    mobile: Array,
    aligned: Array,
) -> tuple[Array, Array]:
    """Metropolis tests of an indicator that is on trading places with one that is off.

    Single flips cannot pass between rivals if both together, and neither, are improbable. `start`
    is the indicators and a vector, in which a site with an entry for each of them begins at each
    of the positions `aligned`. Those entries trade places too.
    """

    def traded(values: Array, first: Array, second: Array) -> Array:
        moved = bk.scatter(values.copy(), first, values[second])
        return bk.scatter(moved, second, values[first])

    def attempt(index: Array, old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (gamma, x, current), (pick_key, test_key) = old, bk.split(bk.fold(key, index), 2)
        lots = (2 * gamma[mobile] - 1) * bk.uniform(pick_key, mobile.shape)
        j, k = mobile[lots.argmax()], mobile[lots.argmin()]

        def test() -> tuple[Array, Array, Array]:
            new = traded(gamma, j, k), traded(x, aligned + j, aligned + k) if len(aligned) else x
            found = log_density(*new)
            accept = -bk.exponential(test_key) < log_ratio(bk, found, current)
            return bk.select(accept, (*new, found), old)

        return bk.cond(gamma[j] != gamma[k], test, lambda: old)

    return bk.for_loop(len(mobile) // 2, attempt, (*start, log_density(*start)))[:2]


def flip_pairs(
    bk: Backend, key: Key, log_density: LogDensity, gamma: Array, mobile: Array
) -> Array:
    """Metropolis tests of two random indicators flipping at once, as a rule may require."""

    def attempt(index: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        (gamma, current), (pick_key, test_key) = old, bk.split(bk.fold(key, index), 2)
        lots = bk.uniform(pick_key, mobile.shape)
        pair = mobile[bk.xp.stack([lots.argmax(), lots.argmin()])]
        new = bk.scatter(gamma.copy(), pair, 1 - gamma[pair])
        found = log_density(new)
        return bk.select(
            -bk.exponential(test_key) < log_ratio(bk, found, current), (new, found), old
        )

    return bk.for_loop(1 + len(mobile) // 8, attempt, (gamma, log_density(gamma)))[0]


def draw_each(
    bk: Backend, key: Key, log_density: LogDensity, labels: Array, mobile: Array, bounds: Array
) -> Array:
    """A Gibbs step for each label in turn: over all its values, or a random window of them."""
    xp = bk.xp

    def visit(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        old, current = carry
        j, (window_key, race_key) = mobile[index], bk.split(bk.fold(key, index), 2)
        low, high = bounds[0, j], bounds[1, j]
        first = old[j] - xp.floor(_WINDOW * bk.uniform(window_key))
        window = xp.maximum(first, low), xp.minimum(first + _WINDOW - 1, high)
        low, high = bk.select(high - low < _LARGEST_SUPPORT, (low, high), window)

        def race(k: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            value = low + k + (low + k >= old[j])
            found = log_density(bk.put(old.copy(), j, value))
            lead = log_ratio(bk, found, current) - xp.log(bk.exponential(bk.fold(race_key, k + 1)))
            return bk.select(lead > best[0], (lead, value, found), best)

        start = -xp.log(bk.exponential(bk.fold(race_key, 0))), old[j], current
        _, value, found = bk.for_loop(high - low, race, start)
        return bk.put(old.copy(), j, value), found

    return bk.for_loop(len(mobile), visit, (labels, log_density(labels)))[0]


def all_log_odds(bk: Backend, log_density: LogDensity, gamma: Array, mobile: Array) -> Array:
    """For each indicator, the log density with it flipped less this one's; -inf if it is fixed."""
    current = log_density(gamma)

    def visit(index: Array, found: Array) -> Array:
        j = mobile[index]
        flipped = log_density(bk.put(gamma.copy(), j, 1 - gamma[j]))
        return bk.put(found, j, log_ratio(bk, flipped, current))

    nothing = bk.xp.full(len(gamma), -bk.xp.inf)
    return bk.for_loop(len(mobile), visit, nothing) if len(mobile) else nothing
