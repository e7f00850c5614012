"""Posterior inclusion probabilities and how well a run has pinned them down."""

from typing import NamedTuple

import numpy as np

from wtgs._results.design import Correlated
from wtgs._results.error import batch_edges, parts, rhat, standard_error
from wtgs._results.marginal import mixing
from wtgs._results.weights import effective_size
from wtgs._run.draws import Draws, PipBatches

_BATCHES = 32
_FINE_BATCHES = 4096
_FINE_COLUMNS = 256
_CELLS = 1 << 20
_CERTAIN = 1e-12
_LEADERS = 64


class Inclusion(NamedTuple):
    pip: np.ndarray
    mcse: np.ndarray
    ess: np.ndarray
    """From the error that the draws show, before `mcse` is widened near 0 and 1."""
    rhat: np.ndarray
    by_chain: np.ndarray
    """(chains, P)."""
    spread: np.ndarray
    """The range of the estimates from the parts that R-hat compares."""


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

    sums, mass = (parts(x, draws.subchains > 1) for x in (sums, mass))
    each = _clean(sums[mass > 0] / mass[mass > 0, None])
    return Inclusion(pip, mcse, ess, rhat(each, each * (1 - each)), by_chain, np.ptp(each, axis=0))


def widened_error(
    found: Inclusion, draws: Draws, weight: np.ndarray, design: Correlated
) -> np.ndarray:
    """Widen errors near 0 and 1, where a PIP rests on states that a run meets seldom or never."""
    pip, mcse = found.pip, found.mcse
    rest = np.maximum(np.minimum(pip, 1 - pip), _CERTAIN)
    # A run that met too few of them has both too extreme a PIP and too small an error.
    skew = 1 + 1.5 * np.abs(1 - 2 * pip) * np.minimum(mcse / rest, 1.0)
    # A state that it never met may weigh as much as an independent draw. This is how far such a
    # state would move the PIP. Near 1 it is one with a rival, which can undo much of the evidence.
    jump = np.where(pip > 0.5, np.cbrt(rest), 1.5 * rest)
    # With nothing but counts to go by, two errors are the rule of three. The general route's
    # odds are given all the coefficients, so they too may give no hint of such a state.
    jump = np.where((pip == 0) | (draws.pip is None or draws.route == "general"), 1.5, jump)
    size = min(effective_size(weight), mixing((draws.index >= 0).sum(axis=-1), weight)[0])
    own = np.hypot(skew * mcse, jump / size)

    # What a likely covariate may lose to such states, one that resembles it may gain.
    free = draws.structure.optional
    stake = np.where(free & (pip > 0.3), np.minimum(2 * own, 1 / size), 0.0)
    leaders = np.argsort(-stake, kind="stable")[: min(_LEADERS, np.count_nonzero(stake > 0))]
    gain = design.closeness(leaders, stake[leaders] ** 0.25) ** 4
    widened = np.hypot(own, np.where(pip > 0.3, 0.0, gain))
    return np.where(free, np.minimum(widened, 0.5), mcse)


def running(draws: Draws, weight: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers of draws, and the (chains, steps, columns) estimates from that many."""
    sums, mass = batches(draws, weight, 500, columns)
    length, steps = weight.shape[1], mass.shape[1]
    with np.errstate(invalid="ignore"):
        estimates = sums.cumsum(axis=1, dtype=float) / mass.cumsum(axis=1)[..., None]
    return batch_edges(length, steps)[1:], estimates


def folds(
    draws: Draws, weight: np.ndarray, count: int, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the run into about `count` stretches.

    Returns the fold of each of the flattened draws, and each fold's part of the PIPs of `columns`.
    """
    chains = len(weight)
    each = max(2, count // chains)
    sums, mass = batches(draws, weight, each, columns)
    total = mass.sum(axis=1, keepdims=True)
    starts = batch_edges(mass.shape[1], each)[:-1]
    parts = np.add.reduceat(sums / (chains * total[..., None]), starts, axis=1)
    # A compact run does not record where its batches end, but their weights tell.
    ends = np.cumsum(np.add.reduceat(mass, starts, axis=1), axis=1)[:, :-1] / (chains * total)
    middle = np.cumsum(weight, axis=1) - weight / 2
    fold = [c * len(starts) + np.searchsorted(ends[c], middle[c]) for c in range(chains)]
    return np.concatenate(fold), parts.reshape(-1, len(columns))


def _clean(pip: np.ndarray) -> np.ndarray:
    """Undo the round-off that leaves a certain inclusion just off one."""
    return np.where(pip > 1 - _CERTAIN, 1.0, pip)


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
    total = len(draws.structure.names)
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
