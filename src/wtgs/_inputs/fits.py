"""What a helper model remembers of the frames that it was fitted to.

Draws are bare arrays, so only the model can tell `Predictive` which column a coefficient is for.
"""

import uuid
import warnings
from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

from wtgs._problem import Coding, Labels

_ADVICE = "Make a new model for each data set, or predict with wtgs.summarize(mcmc).predict."
_alive: "WeakValueDictionary[str, Fits]" = WeakValueDictionary()


class Fits:
    """One in each process for a model and its copies, so that a worker's can be sent back."""

    def __init__(self, token: str | None = None) -> None:
        self._token = token or uuid.uuid4().hex
        self._codings: dict[Coding, None] = {}
        self._classes: dict[Labels, None] = {}
        _alive[self._token] = self

    def add(self, coding: Coding | None, classes: Labels | None) -> None:
        if coding is not None:
            self._codings[coding] = None
        if classes is not None:
            self._classes[classes] = None

    def coding(self, labels: Labels, fitting: bool) -> Coding | None:
        """The fit's, for a frame with these columns; None if the frame is of other data.

        `fitting` says that the call may be part of a new fit, whose draws must follow the frame.
        """
        given, known = set(labels), list(self._codings)
        found = [coding for coding in known if _covers(given, coding)]
        if len(found) > 1:
            raise ValueError(
                "This model was fitted to these columns more than once, with different orders, "
                f"levels or knots, so it cannot tell which fit the draws are from. {_ADVICE}"
            )
        if found and fitting and found[0].formula is None and found[0].columns != labels:
            raise ValueError(
                "This model was fitted to these columns in another order, which its draws follow. "
                "Put them in that order, or make a new model to fit them in this one."
            )
        if not (found or fitting):
            found = [coding for coding in known if _resembles(given, coding)]
            if not found and any(_reorders(labels, fits) for fits in list(_alive.values())):
                warnings.warn(
                    "Another model was fitted to these columns in a different order, and this one "
                    "takes them as they come. Give draws to the model that they were sampled with.",
                    stacklevel=2,
                )
        return found[-1] if found else None

    def classes(self, levels: Labels) -> Labels | None:
        """The fit's, for a y with these levels."""
        found = [classes for classes in list(self._classes) if set(levels) <= set(classes)]
        if len(found) > 1:
            raise ValueError(
                f"This model was fitted with more than one coding of the class {levels[0]!r}, so "
                f"it cannot tell which fit the draws are from. {_ADVICE}"
            )
        return found[0] if found else None

    def to_plain(self) -> dict[str, Any]:
        codings = [coding.to_plain() for coding in list(self._codings)]
        return {"token": self._token, "codings": codings, "classes": list(self._classes)}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Fits":
        fits = _alive.get(plain["token"]) or cls(plain["token"])
        fits._codings |= dict.fromkeys(map(Coding.from_plain, plain["codings"]))
        fits._classes |= dict.fromkeys(plain["classes"])
        return fits


def _covers(given: set[str], coding: Coding) -> bool:
    return given >= set(coding.columns) if coding.formula else given == set(coding.columns)


def _resembles(given: set[str], coding: Coding) -> bool:
    """Whether draws of that fit could pass for draws of these columns."""
    return len(given) == len(coding.columns) and not given.isdisjoint(coding.columns)


def _reorders(labels: Labels, fits: Fits) -> bool:
    plain = (coding for coding in list(fits._codings) if coding.formula is None)
    return any(c.columns != labels and _covers(set(labels), c) for c in plain)
