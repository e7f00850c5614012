"""Random intercepts for the searches of set-up and warm-up, which take the rows as independent."""

from wtgs._core.columns import predictor_at
from wtgs._core.intercepts.gaussian import Terms
from wtgs._core.target import Point, Target
from wtgs._families.likelihood import Quadratic


def whitened(target: Target, point: Point, quadratic: Quadratic) -> Target:
    """With an offset that leaves the point's residuals about independent: quasi-demeaning.

    The intercepts themselves would hide a covariate that is constant within groups, and with no
    offset every such covariate would seem to matter.
    """
    if not target.config.random_levels:
        return target
    omega, offset = quadratic.omega, 0 * quadratic.omega
    fixed = predictor_at(target, point._replace(random=0 * point.random))
    for number in range(len(target.config.random_levels)):
        term = Terms(target, range(number, number + 1))
        prior = term.precision(point.log_sd)
        precision = term.totals(omega) + prior
        score = term.totals(quadratic.slope(fixed + offset))
        offset = offset + term.spread(score / (precision + (precision * prior) ** 0.5))
    return target._replace(random_offset=offset)
