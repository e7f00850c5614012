"""The `ModelView` of a model that is known only by its density, and so has to be run."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from wtgs._reading import named_arguments
from wtgs._reading.density import Model, Term, is_factor, log_density, pointwise, weights
from wtgs._results import conflict
from wtgs._results.design import Correlated, Grouped, ObservedColumns
from wtgs._results.expansion import left_out
from wtgs._results.marginal import Marginal
from wtgs._results.model_prediction import ModelPrediction
from wtgs._results.prediction import Prediction
from wtgs._results.replay import Replay
from wtgs._run.draws import ModelDraws, Source
from wtgs._run.new_rows import in_fitted_order, is_scalar, omitted_by_row, refuse_omitted

Arrays = dict[str, np.ndarray]
_SAVED = "needs the model, and a saved summary does not hold one that was written by hand."
_PREDICTIVE = "Give summary.resample() to the framework's Predictive"


class HandWritten:
    def __init__(self, draws: ModelDraws, weight: np.ndarray) -> None:
        self._draws, self._weight, self.blank = draws, weight, draws.blank
        self.title, self.notes = "Hand-written model: ", list[str]()
        columns = ObservedColumns(draws.columns, np.arange(len(draws.columns)))
        self.design: Correlated = Grouped(columns, draws.column_owner, len(draws.blank))

    def scalars(self) -> tuple[Arrays, Arrays]:
        draws, structure = self._draws, self._draws.structure
        switched = (*structure.indicator_sites.names, *structure.switched_sites)
        return {}, {
            name: value.reshape(draws.weight.shape)
            for name, value in draws.sites.items()
            if name not in switched and value.size == draws.weight.size
        }

    def continuous(self) -> Arrays:
        draws = self._draws
        latent = draws.sites if draws.source is None else draws.source.shapes
        return {repr(name): value for name, value in self.scalars()[1].items() if name in latent}

    @cached_property
    def _checks(self) -> Replay | None:
        """The model, for the checks of a new summary; None if the run did not keep every site."""
        draws, source = self._draws, self._draws.source
        if source is None or source.shapes.keys() - {*draws.sites, *left_out(draws)}:
            return None
        return Replay(draws, source)

    def faults(
        self, pip: np.ndarray, eligible: np.ndarray, parameters: Mapping[str, Marginal]
    ) -> list[str]:
        draws = self._draws
        if draws.source is None or self._checks is None:
            return []
        return conflict.of_model(draws, draws.source, self._checks, self._weight, pip, eligible)

    def total(self, picks: np.ndarray) -> np.ndarray | None:
        if self._checks is None:
            return None
        return np.sum(list(self._checks.totals(picks).values()), axis=0, dtype=float)

    def predict(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Prediction:
        draws, source = self._draws, self._draws.source
        if source is None:
            raise ValueError(f"Prediction {_SAVED} {_PREDICTIVE} with your model.")
        replay = fitted = Replay(draws, source)
        factors = fitted.likelihood_factors()
        if not draws.observed:
            raise ValueError(
                f"The model's likelihood is the factor {factors[0]!r}, which has no predictive "
                f"distribution. {_PREDICTIVE} with a model that samples the response, or use "
                "summary.to_arviz() for the pointwise log likelihood of the fitted rows."
            )
        if args or kwargs:
            args, kwargs = in_fitted_order(source.arguments, (args, kwargs))
            replay = Replay(draws, source, (args, kwargs))
            self._check_arguments(source, (args, kwargs), replay)
        if not replay.outcomes:
            raise ValueError(
                f"On these arguments the model has none of its observed sites, {[*draws.observed]}."
            )
        if factors:
            warnings.warn(
                f"The factor {factors[0]!r} is part of the model's likelihood, but predictions "
                f"come from the distribution of {', '.join(map(repr, replay.outcomes))} alone.",
                stacklevel=3,
            )
        return ModelPrediction(replay, self._weight, tuple(replay.outcomes))

    def _check_arguments(self, source: Source, arguments: Any, replay: Replay) -> None:
        before, now = (named_arguments(source.model, *x) for x in (source.arguments, arguments))
        observed = all(outcome.value is not None for outcome in replay.outcomes.values())
        refuse_omitted(omitted_by_row(before, now, self._draws.observed.values(), observed))
        # A number that is left out, such as one total for all rows, may or may not be a prior's.
        numbers = [k for k in before if k not in now and k.isidentifier() and is_scalar(before[k])]
        if numbers:

            def read(model: Model, key: Any, terms: Mapping[str, Term]) -> dict[str, Any]:
                return {name: log_density(model.xp, terms[name]).sum() for name in replay.outcomes}

            def densities(extra: dict[str, Any]) -> Any:
                other = Replay(self._draws, source, (arguments[0], {**arguments[1], **extra}))
                return list(other.each(read, np.array([0, self._weight.size - 1])).values())

            plain = densities({})
            changed = (k for k in numbers if not np.allclose(densities({k: before[k]}), plain))
            refuse_omitted(list(changed))

    def data(self, picks: np.ndarray | None) -> tuple[Arrays, Arrays, Arrays]:
        draws, source = self._draws, self._draws.source
        if picks is not None and source is None:
            warnings.warn(
                f"The log likelihood {_SAVED} It is left out, as with log_likelihood=False.",
                stacklevel=4,
            )
        if picks is None or source is None:
            return dict(draws.observed), {}, {}
        replay = Replay(draws, source)
        names = (*draws.observed, *replay.likelihood_factors())

        def read(model: Model, key: Any, terms: Mapping[str, Term]) -> dict[str, Any]:
            xp = model.xp
            return {
                name: log_density(xp, term)
                if is_factor(term := terms[name])
                else xp.where(weights(xp, term) != 0, weights(xp, term) * pointwise(xp, term), 0.0)
                for name in names
            }

        observed, found, rows = dict(draws.observed), replay.each(read, picks.ravel()), {}
        for name, (value, counted, shape) in replay.outcomes.items():
            if (
                value is not None
                and shape == counted.shape
                and (len(shape) == 1 or not counted.all())
            ):
                rows[name] = np.flatnonzero(counted)
                observed[name], found[name] = value[counted], found[name][:, counted]
        shaped = {k: x.reshape(*picks.shape, *x.shape[1:] or (1,)) for k, x in found.items()}
        return observed, {name: x.astype(float) for name, x in shaped.items()}, rows
