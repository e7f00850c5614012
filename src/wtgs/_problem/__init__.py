"""What is sampled: a design, a likelihood and priors, free of any framework."""

from wtgs._problem.ancillary import AncillarySite
from wtgs._problem.coding import Coding, Formula, Labels, RandomTerm
from wtgs._problem.extent import Extent
from wtgs._problem.problem import Problem, Rows, Study

__all__ = [
    "AncillarySite",
    "Coding",
    "Extent",
    "Formula",
    "Labels",
    "Problem",
    "RandomTerm",
    "Rows",
    "Study",
]
