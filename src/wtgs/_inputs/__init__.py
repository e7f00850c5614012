"""From a user's data and priors to a checked `Problem`, without loading any framework."""

from wtgs._inputs.arrays import NamedMatrix, column_names, to_numpy
from wtgs._inputs.checks import check_problem
from wtgs._inputs.data import as_arrays
from wtgs._inputs.data_warnings import data_warnings
from wtgs._inputs.factories import Factories
from wtgs._inputs.g_prior import GPriorBase
from wtgs._inputs.helper import HelperModel
from wtgs._inputs.heredity import HereditaryBase
from wtgs._inputs.multinomial import ByClassBase
from wtgs._inputs.naming import named
from wtgs._inputs.ordinal import CutpointsBase
from wtgs._inputs.term_prior import TermNormalBase

__all__ = [
    "ByClassBase",
    "CutpointsBase",
    "Factories",
    "GPriorBase",
    "HelperModel",
    "HereditaryBase",
    "NamedMatrix",
    "TermNormalBase",
    "as_arrays",
    "check_problem",
    "column_names",
    "data_warnings",
    "named",
    "to_numpy",
]
