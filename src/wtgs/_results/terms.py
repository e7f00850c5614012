"""What a regression's columns stand for: a category's levels, a basis, an interaction."""

from typing import NamedTuple

from wtgs._inputs import formulas
from wtgs._problem import Coding
from wtgs._run.draws import Draws, RegressionDraws, by_contrast


class Terms(NamedTuple):
    """By the names of the columns, or after `by_contrast` of the coefficients."""

    baselines: dict[str, str]
    """For each dummy of a category, the level that it is compared with, named like a dummy."""
    bases: dict[str, str]
    """For each column of a spline or a polynomial, its term."""
    interactions: frozenset[str]

    @classmethod
    def of(cls, draws: Draws) -> "Terms":
        coding = coding_of(draws)
        if coding is None or coding.formula is None:
            several = [(k, levels) for k, levels in (coding.levels if coding else ()) if levels[1:]]
            against = {
                f"{k}[{x}]": f"{k}[{levels[0]}]" for k, levels in several for x in levels[1:]
            }
            return cls(against, {}, frozenset())
        baselines, bases, interactions = dict[str, str](), dict[str, str](), set[str]()
        for term, factors in formulas.factors_of_terms(coding.formula).items():
            names = coding.parts[term]
            if any(factor.is_basis for factor in factors):
                bases |= dict.fromkeys(names, term)
            if len(factors) > 1:
                interactions.update(names)
                continue
            # Other contrasts than the treatment ones have other names, and no baseline.
            name, levels = factors[0].name, factors[0].levels
            dropped = [level for level in levels if f"{name}[T.{level}]" not in names]
            if len(dropped) == 1:
                baselines |= dict.fromkeys(names, f"{name}[{dropped[0]}]")
        return cls(baselines, bases, frozenset(interactions))

    def by_contrast(self, contrasts: tuple[str, ...]) -> "Terms":
        """Where each column has a coefficient for each of these."""
        baselines, bases, interactions = (
            {name: x for column, x in found.items() for name in by_contrast(column, contrasts)}
            for found in (self.baselines, self.bases, dict.fromkeys(self.interactions, ""))
        )
        return Terms(baselines, bases, frozenset(interactions))


def coding_of(draws: Draws) -> Coding | None:
    return draws.problem.coding if isinstance(draws, RegressionDraws) else None


def ratio_name(draws: Draws) -> str:
    """What the exponential of a coefficient is called."""
    if not isinstance(draws, RegressionDraws):
        raise ValueError(
            "ratios=True needs a logit or log link, and wtgs does not know the link of a model "
            f"written by hand on the {draws.route} route. If yours has one, take numpy.exp of the "
            "means and of the intervals' ends."
        )
    if (name := draws.problem.traits.ratio) is None:
        family = "linear" if draws.problem.study else draws.problem.family
        raise ValueError(
            f"ratios=True has no meaning for a {family} regression, whose coefficients are "
            "differences in the mean of y. Leave it out."
        )
    return name
