"""One kernel on many data sets."""

from wtgs._many.stream import FitError, fit_many

__all__ = ["FitError", "fit_many"]
