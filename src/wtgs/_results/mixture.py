"""The equal mixture of several runs' posteriors: its draws, its estimates and its predictions.

Each run's Monte Carlo error is judged by itself, so what sets the runs apart is no part of it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from wtgs._results.inclusion import Inclusion
from wtgs._results.likelihood import responses
from wtgs._results.marginal import Marginal
from wtgs._results.model_prediction import ModelPrediction
from wtgs._results.prediction import RESAMPLED, Prediction, RegressionPrediction
from wtgs._results.weights import quantiles, systematic, tails
from wtgs._run.draws import Draws, PipBatches


def joined(runs: Sequence[Draws], sites: bool) -> Draws:
    """Their chains one after another. Its data and priors are the first's, and not to be used."""
    first, pips = runs[0], [run.pip for run in runs]
    width = max(run.value.shape[2] for run in runs)
    extras = {}
    if sites:
        for name in {"num_flips", "site_value"}.intersection(*(run.extras for run in runs)):
            each = [np.asarray(run.extras[name]) for run in runs]
            extras[name] = np.concatenate(each) if name == "num_flips" else _padded(each, 0, width)
    pip: Any = None
    if all(isinstance(x, PipBatches) for x in pips):
        pip = PipBatches(*map(np.concatenate, zip(*pips, strict=True)))
    elif first.pip is not None:
        pip = np.concatenate(pips)  # type: ignore[arg-type]
    shared = [k for k in first.sites if sites and all(k in run.sites for run in runs)]
    return replace(
        first,
        weight=np.concatenate([run.weight for run in runs]),
        index=_padded([run.index for run in runs], -1, max(run.index.shape[2] for run in runs)),
        value=_padded([run.value for run in runs], 0, width),
        value_index=_padded([run.coefficient_index for run in runs], -1, width),
        pip=pip,
        sites={name: np.concatenate([run.sites[name] for run in runs]) for name in shared},
        extras=extras,
        health=None,
        origin=None,
    )


def _padded(arrays: Sequence[np.ndarray], fill: int, width: int) -> np.ndarray:
    ends = [((0, 0), (0, 0), (0, width - x.shape[2])) for x in arrays]
    return np.concatenate(
        [np.pad(x, end, constant_values=fill) for x, end in zip(arrays, ends, strict=True)]
    )


def error_of_mean(errors: Any) -> Any:
    """Of independent estimates, which lie along the first axis."""
    return np.sqrt(np.square(errors).sum(axis=0)) / len(errors)


def ess_of_mean(sizes: Any) -> float:
    """The same for effective sample sizes."""
    return float(error_of_mean(np.power(sizes, -0.5)) ** -2)


def inclusion(runs: Sequence[Inclusion], draws: int) -> Inclusion:
    """R-hat and the spread are those of the worst run."""
    pips, errors, sizes, rhats, by_chain, spreads = map(np.array, zip(*runs, strict=True))
    pip = pips.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        shown = error_of_mean(np.sqrt(np.where(sizes == 0, 0.0, pips * (1 - pips) / sizes)))
        ess = np.where(shown**2 == 0, draws, pip * (1 - pip) / shown**2)
    return Inclusion(
        pip,
        error_of_mean(errors),
        ess,
        rhats.max(axis=0),
        np.concatenate(by_chain),
        spreads.max(axis=0),
    )


def marginal(runs: Sequence[Marginal], weight: np.ndarray) -> Marginal:
    found = Marginal(np.concatenate([run._values for run in runs]).reshape(weight.shape), weight)
    found.mcse = float(error_of_mean([run.mcse for run in runs]))
    found.ess = ess_of_mean([run.ess for run in runs])
    found.rhat = float(np.max([run.rhat for run in runs]))
    return found


class MixedPrediction(Prediction):
    """Each run predicts by its own coding of the rows."""

    def __init__(self, runs: Sequence[Prediction]) -> None:
        self._runs, self.sites, self.classes = runs, runs[0].sites, runs[0].classes

    def __getitem__(self, site: str) -> Prediction:
        return MixedPrediction([run[site] for run in self._runs])

    def __repr__(self) -> str:
        return f"{self._runs[0]!r}"[:-1] + f", over {len(self._runs)} imputations>"

    @cached_property
    def mean(self) -> np.ndarray:
        return np.mean([run.mean for run in self._runs], axis=0)

    @cached_property
    def log_density(self) -> np.ndarray:
        return logsumexp([run.log_density for run in self._runs], axis=0) - np.log(len(self._runs))

    def pit(self, *, seed: int | None = 0) -> np.ndarray:
        # With one seed a row has the same jitter in every run, as the mixture's transform needs.
        seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
        return np.mean([run.pit(seed=seed) for run in self._runs], axis=0)

    def interval(self, prob: float = 0.95, *, seed: int | None = 0) -> np.ndarray:
        return self._interval(prob, np.random.default_rng(seed))

    def mean_interval(self, prob: float = 0.95) -> np.ndarray:
        return self._interval(prob, None)

    def _interval(self, prob: float, rng: np.random.Generator | None) -> np.ndarray:
        levels, count = tails(prob), -(-RESAMPLED // len(self._runs))
        streams = [_blocks(run, count, rng) for run in self._runs]
        held, found = [next(stream) for stream in streams], []
        if held[0].ndim == 1:  # a scalar site
            return quantiles(np.concatenate(held), None, levels).astype(float)
        while rows := min(block.shape[1] for block in held):  # their blocks may differ in length
            found.append(quantiles(np.concatenate([x[:, :rows] for x in held]), None, levels))
            held = [
                block[:, rows:] if block.shape[1] > rows else next(stream, block[:, :0])
                for block, stream in zip(held, streams, strict=True)
            ]
        return np.moveaxis(np.concatenate(found, axis=1), 0, -1).astype(float)


def _blocks(run: Prediction, count: int, rng: np.random.Generator | None) -> Iterator[np.ndarray]:
    """(count, some rows, ...): equally weighted new responses, or without `rng` expected ones."""
    if isinstance(run, RegressionPrediction):
        picks = run._all[systematic(run._weight, count)]
        for _, response in responses(run._draws, run._rows, picks):
            yield response.mean() if rng is None else response.sample(rng)
        return
    assert isinstance(run, ModelPrediction)
    if rng is None:
        yield run._means[systematic(run._distinct[1], count)]
    else:
        simulated = run._simulated(int(rng.integers(2**31)))
        yield simulated[systematic(np.ones(len(simulated)), count)]
