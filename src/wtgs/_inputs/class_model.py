"""What the helpers for a response with several classes have in common."""

from collections.abc import Callable
from typing import Any

from wtgs._families import FAMILIES
from wtgs._inputs import encoding
from wtgs._inputs import levels as reading
from wtgs._inputs.data import Data, response_column
from wtgs._inputs.framework import Framework
from wtgs._inputs.helper import HelperModel
from wtgs._inputs.priors import Priors
from wtgs._problem import Coding, Labels, Problem


class ClassModel(HelperModel):
    """Its `Data.y` and its site `y` hold positions in `Data.classes`."""

    def __init__(
        self,
        framework: type[Framework],
        family: str,
        priors: Priors,
        formula: str | None,
        levels: Any,
    ) -> None:
        super().__init__(framework, family, priors, None, formula)
        self.levels = reading.read_stated(levels)

    def __call__(self, X: Any, y: Any = None, offset: Any = 0.0, weights: Any = None) -> None:
        self._sample(X, y, 1, offset, weights)

    def on_encoded(self, problem: Problem, args: Any, kwargs: Any) -> tuple[Any, Any]:
        args, kwargs = super().on_encoded(problem, args, kwargs)
        return args, kwargs | {"y": reading.Positions(problem.y, problem.classes)}

    def _own_arguments(self) -> dict[str, Any]:
        return {"levels": self.levels}

    def _classes(self, y: Any, known: Callable[[Labels], Labels | None]) -> Labels:
        ordered = FAMILIES[self.family].levels == "ordered"
        return self.levels or reading.find(*response_column(y), ordered, known, self.framework.live)

    def _read(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Data:
        data = super()._read(args, kwargs)
        if data.y is not None and data.classes is not None:
            X, y = map(self._bind(args, kwargs).get, "Xy")
            y = encoding.response(X, self._response) if y is None else y
            reading.check_origin(response_column(y)[0], data.y, data.classes)
        return data

    def _conditioned_y(self) -> Any:
        given = super()._conditioned_y()
        return None if given is None else reading.Positions(given)

    def _check_draws(self, coding: Coding | None, classes: Labels | None) -> None:
        super()._check_draws(coding, None if self.levels else classes)
