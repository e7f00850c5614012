"""Posterior inclusion probabilities and how well a run has pinned them down."""

from typing import NamedTuple

import numpy as np

from wtgs._results.error import batch_edges, halves, split_rhat, standard_error
from wtgs._run.draws import Draws, PipBatches

_BATCHES = 32
_FINE_BATCHES = 4096
_FINE_COLUMNS = 256
_CELLS = 1 << 20


class Inclusion(NamedTuple):
    pip: np.ndarray
    mcse: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    by_chain: np.ndarray
    """(chains, P)."""
    spread: np.ndarray
    """The range of the estimates from the halves of the chains."""


def estimate(draws: Draws, weight: np.ndarray) -> Inclusion:
    """ESS and R-hat are those of the indicator, whose variance is ``pip * (1 - pip)``.

    That needs nothing but batch sums, so dense and compact runs agree, and it does not take the
    rare spikes of a negligible covariate for poor mixing.
    """
    sums, mass = batches(draws, weight, _BATCHES)
    by_chain = _clean(sums.sum(axis=1, dtype=float) / mass.sum(axis=1)[:, None])
    pip = by_chain.mean(axis=0)
    mcse = standard_error(sums, mass)
    if not isinstance(draws.pip, PipBatches):
        # Where the error matters, finer batches give a steadier estimate of it.
        columns = np.argsort(-mcse, kind="stable")[:_FINE_COLUMNS]
        mcse[columns] = standard_error(*batches(draws, weight, _FINE_BATCHES, columns))

    variance = pip * (1 - pip)
    mcse = np.where(mcse < 1e-12 * pip, 0.0, np.minimum(mcse, np.sqrt(variance)))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ess = np.where(mcse**2 == 0, weight.size, variance / mcse**2)

    half_mass = halves(mass)
    half = _clean(halves(sums)[half_mass > 0] / half_mass[half_mass > 0, None])
    rhat = split_rhat(half, half * (1 - half))
    return Inclusion(pip, mcse, ess, rhat, by_chain, np.ptp(half, axis=0))


def running(draws: Draws, weight: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers of draws, and the (chains, steps, columns) estimates from that many."""
    sums, mass = batches(draws, weight, 500, columns)
    length, steps = weight.shape[1], mass.shape[1]
    with np.errstate(invalid="ignore"):
        estimates = sums.cumsum(axis=1, dtype=float) / mass.cumsum(axis=1)[..., None]
    return batch_edges(length, steps)[1:], estimates


def _clean(pip: np.ndarray) -> np.ndarray:
    """Undo the round-off that leaves a certain inclusion just off one."""
    return np.where(pip > 1 - 1e-12, 1.0, pip)


def batches(
    draws: Draws, weight: np.ndarray, count: int, columns: np.ndarray | None = None
) -> PipBatches:
    """Sums over about `count` batches a chain; a compact run has only the batches it kept."""
    if isinstance(draws.pip, PipBatches):
        sums, mass = draws.pip
        return PipBatches(sums if columns is None else sums[..., columns], mass.astype(float))
    edges = batch_edges(weight.shape[1], count)
    mass = np.add.reduceat(weight, edges[:-1], axis=1)
    if draws.pip is None:
        return PipBatches(_indicator_sums(draws, weight, edges, columns), mass)
    return PipBatches(_dense_sums(draws.pip, weight, edges, columns), mass)


def _dense_sums(
    pip: np.ndarray, weight: np.ndarray, edges: np.ndarray, columns: np.ndarray | None
) -> np.ndarray:
    size = pip.shape[2] if columns is None else len(columns)
    sums = np.zeros((len(pip), len(edges) - 1, size))
    step = max(1, _CELLS // size)
    for chain in range(len(pip)):
        for batch in range(len(edges) - 1):
            for start in range(edges[batch], edges[batch + 1], step):
                part = slice(start, min(start + step, edges[batch + 1]))
                block = pip[chain, part] if columns is None else pip[chain, part][:, columns]
                sums[chain, batch] += weight[chain, part] @ block
    return sums


def _indicator_sums(
    draws: Draws, weight: np.ndarray, edges: np.ndarray, columns: np.ndarray | None
) -> np.ndarray:
    total = draws.problem.num_covariates
    columns = np.arange(total) if columns is None else columns
    place = positions(columns, total)[draws.index]
    chain, draw, _ = np.nonzero(place >= 0)
    sums = np.zeros((len(weight), len(edges) - 1, len(columns)))
    batch = np.searchsorted(edges, draw, side="right") - 1
    np.add.at(sums, (chain, batch, place[place >= 0]), weight[chain, draw])
    return sums


def positions(columns: np.ndarray, total: int) -> np.ndarray:
    """A table from a covariate to its place in `columns`; -1 for the rest and for padding."""
    table = np.full(total + 1, -1)
    table[columns] = np.arange(len(columns))
    return table
