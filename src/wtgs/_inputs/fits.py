"""What a helper model remembers of the frames that it was fitted to.

Draws are bare arrays, so only the model can tell `Predictive` which column a coefficient is for.
"""

import uuid
import warnings
from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

from wtgs._inputs import formulas
from wtgs._problem import Coding, Labels

_ADVICE = "Make a new model for each data set, or predict with wtgs.summarize(mcmc).predict."
_alive: "WeakValueDictionary[str, Fits]" = WeakValueDictionary()
_in_process: dict[int, set[int]] = {}
"""For each set of columns or classes that any model was fitted to, its codings. All are hashed."""


class Fits:
    """One in each process for a model and its copies, so that a worker's can be sent back."""

    def __init__(self, token: str | None = None) -> None:
        self._token = token or uuid.uuid4().hex
        self._codings: dict[Coding, None] = {}
        self._classes: dict[Labels, None] = {}
        self._unnamed = False
        """Whether it was fitted to columns without names."""
        self.old_codings: list[Coding] = []
        """Those of a pickle of version 1, which today's rules might not learn from its data."""
        self.old_classes: list[Labels] = []
        _alive[self._token] = self

    def add(self, coding: Coding | None, classes: Labels | None) -> None:
        self._unnamed |= coding is None or coding.is_positional
        if coding is not None:
            self._codings[coding] = None
        if classes is not None:
            self._classes[classes] = None
        for way in (coding, classes):
            if way is not None:
                _in_process.setdefault(_subject(way), set()).add(hash(way))

    def add_if_known(self, coding: Coding | None, classes: Labels | None) -> None:
        """For one of very many fits: keep only what could be mistaken for a remembered fit."""
        for way, kept in ((coding, self._codings), (classes, self._classes)):
            if way is not None and len(_in_process.get(_subject(way), ())) == 1:
                kept[way] = None  # type: ignore[index]
                _in_process[_subject(way)].add(hash(way))

    def check_draws(self, coding: Coding | None, classes: Labels | None) -> None:
        """Refuse to apply draws to data that their fit may have coded otherwise."""
        if coding and not (coding in self._codings or self._needs_no_fit(coding)):
            if coding.expands or _subject(coding) in _in_process:
                _check_fitted(coding, "the columns' order, levels, means and knots")
            else:  # as for draws that were written by hand
                warnings.warn(
                    "No model in this process was fitted to these columns, so Predictive matches "
                    "them to the draws by position. To match them by name, use the model that the "
                    "draws were sampled with; to confirm the order, pass an array.",
                    stacklevel=2,
                )
        if classes and classes not in self._classes:
            two = len(classes) == 2
            _check_fitted(classes, "which class is the success" if two else "y's classes")

    def _needs_no_fit(self, coding: Coding) -> bool:
        if coding.formula:
            return not (formulas.has_state(coding.formula) or coding.random)
        return not coding.levels and (self._unnamed or coding.is_positional)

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
        return found[-1] if found else None

    def classes(self, levels: Labels) -> Labels | None:
        """The fit's, for a y with these levels."""
        found = [classes for classes in list(self._classes) if set(levels) <= set(classes)]
        if len(found) > 1:
            raise ValueError(
                "This model was fitted with more than one coding of y's classes, so it cannot "
                f"tell which fit the draws are from. {_ADVICE}"
            )
        return found[0] if found else None

    def old_order(self, levels: Labels) -> Labels | None:
        """The last of the old classes that has these levels."""
        return next((c for c in reversed(self.old_classes) if set(levels) <= set(c)), None)

    def to_plain(self) -> dict[str, Any]:
        return {
            "token": self._token,
            "codings": [coding.to_plain() for coding in list(self._codings)],
            "classes": list(self._classes),
            "unnamed": self._unnamed,
            "old_codings": [coding.to_plain() for coding in self.old_codings],
            "old_classes": self.old_classes,
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Fits":
        fits = _alive.get(plain["token"]) or cls(plain["token"])
        for coding in map(Coding.from_plain, plain["codings"]):
            fits.add(coding, None)
        fits._classes |= dict.fromkeys(plain["classes"])
        fits._unnamed |= plain.get("unnamed", not plain["codings"])
        fits.old_codings = list(map(Coding.from_plain, plain.get("old_codings", plain["codings"])))
        fits.old_classes = list(plain.get("old_classes", plain["classes"]))
        return fits


class NoFits(Fits):
    """For a copy of a model whose draws go only to summaries, which hold their own coding."""

    def add(self, coding: Coding | None, classes: Labels | None) -> None:
        pass


def _covers(given: set[str], coding: Coding) -> bool:
    return given >= set(coding.columns) if coding.formula else given == set(coding.columns)


def _resembles(given: set[str], coding: Coding) -> bool:
    """Whether draws of that fit could pass for draws of these columns."""
    return len(given) == len(coding.columns) and not given.isdisjoint(coding.columns)


def _subject(way: Coding | Labels) -> int:
    """The same for all the ways to code the same data."""
    if isinstance(way, Coding):
        return hash((frozenset(way.columns), way.formula and way.formula.text))
    return hash(frozenset(way))


def _check_fitted(way: Coding | Labels, unknown: str) -> None:
    if _in_process.get(_subject(way)) != {hash(way)}:
        raise ValueError(
            "Predictive was given draws, but this model has not seen their fit, so it does not "
            f"know {unknown}. Use the model that they were sampled with (it can be pickled), or "
            "wtgs.summarize(mcmc).predict. An array is taken by position."
        )
