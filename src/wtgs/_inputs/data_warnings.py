"""Data that can be sampled, but are probably not what their owner meant."""

import numpy as np

from wtgs._inputs.checks import Wording
from wtgs._inputs.exact_fit import exactly_fitting_columns
from wtgs._inputs.exposure import follows_log_of_offset
from wtgs._problem import Problem


def data_warnings(problem: Problem) -> list[str]:
    """A message for each such fault of a checked problem. It reads X a few times at most."""
    if not problem.observed.any():
        return []
    if problem.traits.gaussian:
        message = _constant(problem) or _exact_fit(problem)
    elif problem.traits.log_link:
        message = _constant(problem) or _raw_exposure(problem)
    else:
        message = _constant(problem)
    return [message] if message else []


def _constant(problem: Problem) -> str | None:
    y, total = problem.y[problem.observed], problem.total_count[problem.observed]
    same = np.ptp(y) <= 1e-15 * abs(y[0])
    if problem.traits.has_total and not (y.any() and (total - y).any()):
        what = f"it has one class only, as every trial is a {'success' if y.any() else 'failure'}"
    elif same and problem.classes and problem.traits.levels:
        what = f"it is {problem.classes[int(y[0])]!r} in every row"
    elif same and (not problem.traits.has_total or np.ptp(total) == 0):
        what = f"it is {y[0]:g} in every row" if y.any() else "it is all zero"
    else:
        return None
    return (
        f"The response y is constant: {what}. No covariate can explain it, so the PIPs are no "
        "evidence of effects. Check how y was coded and which rows were kept."
    )


def _exact_fit(problem: Problem) -> str | None:
    columns = exactly_fitting_columns(problem)
    if columns is None:
        return None
    terms = [Wording({}, problem.names).column(j) for j in columns[:5]]
    more = f" and {len(columns) - 5} more" if len(columns) > 5 else ""
    cause = (
        f"X fits y exactly: y is a linear function of {', '.join(terms)}{more}"
        if terms
        else "The offset fits y exactly: they differ by a constant"
    )
    effect = (
        "Sigma will shrink towards zero, where the results rest on round-off and on its prior. "
        if problem.dispersion_prior is not None
        else ""
    )
    return f"{cause}, with no noise. {effect}Leave out whatever is y, or was computed from it."


def _raw_exposure(problem: Problem) -> str | None:
    offset = problem.offset + problem.log_dispersion * problem.logit_link
    if not follows_log_of_offset(problem, offset):
        return None
    seen = offset[problem.observed]
    return (
        f"The offset, which runs from {seen.min():.3g} to {seen.max():.3g}, looks like an exposure "
        "without its log: the model multiplies the mean by exp(offset), but the counts grow far "
        "more slowly than that. Pass log(exposure) as the offset."
    )
