"""Prediction by running a hand-written model at its draws."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from wtgs._reading.density import Model, Term, pointwise, shape_of
from wtgs._reading.sites import kind_of, unwrapped
from wtgs._results.prediction import RESAMPLED, Prediction, jitter_stream, no_responses
from wtgs._results.replay import Outcome, Replay
from wtgs._results.weights import quantiles, systematic, tails

_CELLS = 1 << 25
_FEWEST = 200
_CLASSES = ("Categorical", "CategoricalLogits", "CategoricalProbs", "OrderedLogistic")
_SIMULATION = 1 << 20
"""Sets a new response's random numbers apart from those of the sites that were not given."""


class ModelPrediction(Prediction):
    """Arrays have the shape of the observed site. Each member runs the model when it is used."""

    def __init__(self, replay: Replay, weight: np.ndarray, sites: tuple[str, ...]) -> None:
        self._replay, self._weight, self.sites = replay, weight, sites

    def __getitem__(self, site: str) -> Prediction:
        super().__getitem__(site)
        if len(self.sites) == 1:
            return self
        chosen = ModelPrediction(self._replay, self._weight, (site,))
        chosen._index = self._index
        return chosen

    def __repr__(self) -> str:
        shapes = (f"{name!r} of shape {self._replay.outcomes[name].shape}" for name in self.sites)
        return f"<Prediction for {', '.join(shapes)}>"

    @property
    def _site(self) -> str:
        if len(self.sites) > 1:
            raise ValueError(
                f"The model has the observed sites {list(self.sites)}. Choose one first, as in "
                f"summary.predict(...)[{self.sites[0]!r}].mean."
            )
        return self.sites[0]

    @cached_property
    def _picks(self) -> np.ndarray:
        """Equally weighted draws; fewer where there are very many rows."""
        size = max(1, math.prod(self._replay.outcomes[self._site].shape))
        return systematic(self._weight.ravel(), min(RESAMPLED, max(_FEWEST, _CELLS // size)))

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Those without repeats, and their weights. If the run is no longer, all of its own."""
        if self._weight.size <= len(self._picks):
            picks = np.flatnonzero(self._weight)
            return picks, self._weight.ravel()[picks]
        picks, counts = np.unique(self._picks, return_counts=True)
        return picks, counts / counts.sum()

    def _mean(self, model: Model, key: Any, terms: Mapping[str, Term]) -> dict[str, Any]:
        term = terms[self._site]
        fn, shape = unwrapped(term.fn), shape_of(term)
        if kind_of(fn) in _CLASSES:
            return {"": model.xp.broadcast_to(fn.probs, (*shape, fn.probs.shape[-1]))}
        return {"": model.xp.broadcast_to(fn.mean, shape)}

    def _simulate(self, model: Model, key: Any, terms: Mapping[str, Term]) -> dict[str, Any]:
        term = terms[self._site]
        fn, shape = unwrapped(term.fn), shape_of(term)
        fn = fn.expand(shape[: len(shape) - len(fn.event_shape)])
        return {"": model.sample(key, _SIMULATION, fn, shape)}

    def _score(self, model: Model, key: Any, terms: Mapping[str, Term]) -> dict[str, Any]:
        return {"": pointwise(model.xp, terms[self._site])}

    def _each(self, read: Any, picks: np.ndarray, seed: int | None, lacks: str) -> np.ndarray:
        try:
            return self._replay.each(read, picks, seed)[""]
        except NotImplementedError:
            raise ValueError(f"The distribution of site {self._site!r} {lacks}") from None

    @cached_property
    def _means(self) -> np.ndarray:
        return self._each(self._mean, self._distinct[0], 0, "states no mean. Use interval().")

    def _simulated(self, seed: int | None) -> np.ndarray:
        return self._each(self._simulate, self._picks, seed, "cannot be sampled. Use log_density.")

    def _given(self, purpose: str) -> tuple[np.ndarray, Outcome]:
        outcome = self._replay.outcomes[self._site]
        if outcome.value is None:
            raise no_responses(purpose)
        return outcome.value, outcome

    @cached_property
    def mean(self) -> np.ndarray:
        return np.tensordot(self._distinct[1], self._means, 1)

    def interval(self, prob: float = 0.95, *, seed: int | None = 0) -> np.ndarray:
        levels = tails(prob)
        return np.moveaxis(quantiles(self._simulated(seed), None, levels), 0, -1).astype(float)

    def mean_interval(self, prob: float = 0.95) -> np.ndarray:
        levels = tails(prob)
        return np.moveaxis(quantiles(self._means, self._distinct[1], levels), 0, -1).astype(float)

    @cached_property
    def log_density(self) -> np.ndarray:
        counted, (picks, weight) = self._given("log_density")[1].counted, self._distinct
        found = self._each(self._score, picks, 0, "has no density.")
        total = logsumexp(np.moveaxis(np.where(counted, found, 0.0), 0, -1) + np.log(weight), -1)
        return np.where(counted, total, np.nan)

    def pit(self, *, seed: int | None = 0) -> np.ndarray:
        y, outcome = self._given("pit")
        simulated = self._simulated(seed)
        uniform = jitter_stream(seed).random(y.shape)
        rank = (simulated < y).sum(axis=0) + uniform * (1 + (simulated == y).sum(axis=0))
        counted = outcome.counted[(..., *(None,) * (y.ndim - outcome.counted.ndim))]
        return np.where(counted, rank / (1 + len(simulated)), np.nan)
