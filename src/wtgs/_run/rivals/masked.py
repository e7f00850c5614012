"""Finds columns that explain y together, and next to nothing apart.

An uncentred product is mostly a sum of its two factors, and what is left of it may be all that
matters. So each column is regressed greedily on a few others, without regard to y, and the set is
then scored as a whole. On wide data only the columns in the graph of neighbours are regressed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from wtgs._core import exchange
from wtgs._core.neighbours import Pairs
from wtgs._run.rivals.linear import RIDGE, SKETCH, Given, Linear, Noise, Regressed
from wtgs._run.rivals.search import NEGLIGIBLE, Replacement, distinct

_FEW_COLUMNS, _FEW_ENTRIES = 4096, 1 << 28  # up to these, the graph is not needed
_POOL_COLUMNS, _POOL_ENTRIES = 1 << 15, 1 << 25
_MOST_COMPARISONS = 1 << 21  # of the best leads with the whole pool, at each step
_MOST_GLANCES, _GLANCE = 1 << 27, 64  # the same for the other leads, once and in a short sketch
_MOST_NEIGHBOURS = 256  # of a batch of the other leads
_LEAST_PROBES, _MOST_PROBES, _PROBE_WORK = 8, 256, 1 << 31
_RECRUITS = 512
_MOST_PARTNERS = 7
_INFLATED = 5.0  # a variance inflation factor
_MOST_BANS = 4
_LEAST_SHARE = 0.1  # of what is left of a column, for a partner to explain
_HOPE = 1.2  # on the share that a set explains: the slab and the surrogate both understate it
_MOST_EXPLAINED = 0.999
_LENIENCY = 1.1  # on a sketch's z-scores, whose relative error is about 0.045
_BATCH = 32


class _Rest(NamedTuple):
    """The columns that may be added, given the included ones."""

    root: np.ndarray
    """Of their precision matrix, off its diagonal."""
    diagonal: np.ndarray
    score: np.ndarray
    base: np.ndarray
    noise: Noise | None

    def among(self, places: np.ndarray) -> "_Rest":
        root, diagonal, score, base = (part[places] for part in self[:4])
        return _Rest(root, diagonal, score, base, self.noise)


def _rest(given: Given, ids: np.ndarray) -> _Rest:
    model, (root, slopes) = given.model, given.root(ids)
    squares, leniency = np.vecdot(root, root), _LENIENCY if model.length > SKETCH else 1.0
    diagonal, score = squares + given.ridge(ids, squares), leniency * given.score(ids, slopes)
    return _Rest(root, diagonal, score, model.base[ids], model.noise)


def _relief(gain: np.ndarray, noise: Noise | None) -> np.ndarray | float:
    """What a gain in log likelihood grows by, once the noise's scale has shrunk to suit it."""
    if noise is None:
        return 0.0
    share = gain / noise.misfit
    hoped = np.minimum(_HOPE * share, _MOST_EXPLAINED)
    return np.fmax(0.5 * noise.rows * (share - hoped - np.log1p(-hoped)) - gain, 0.0)


def _grow(rest: _Rest, leads: np.ndarray, least_share: float) -> list[tuple[float, np.ndarray]]:
    """Each lead's best set, if it has a partner, and the log odds of adding that.

    It keeps a Cholesky factor for each lead's partners, and what they leave of every column.
    """
    found: dict[int, tuple[float, np.ndarray]] = {}
    rows, diagonal, score, base, noise = rest
    count, most = len(leads), _MOST_PARTNERS
    shared, left = rows[leads] @ rows.T, np.tile(diagonal, (count, 1))
    factor = np.empty((count, most, len(rows)))
    sets, z, log_odds = leads[:, None], np.zeros((count, most)), np.zeros(count)
    for k in range(most):
        at = np.arange(len(sets))
        explained = shared * shared / np.maximum(left, RIDGE * diagonal)
        explained[at[:, None], sets] = 0
        partner = explained.argmax(axis=1)
        # With few rows a true first partner explains no more than chance. The second one does.
        share = least_share if k else _LEAST_SHARE
        going = explained[at, partner] > share * left[at, sets[:, 0]]
        if not going.any():
            break
        sets = np.column_stack([sets, partner])
        if not going.all():
            state = shared, left, factor, sets, z, log_odds
            shared, left, factor, sets, z, log_odds = (part[going] for part in state)
        at, lead, partner = np.arange(len(sets)), sets[:, 0], sets[:, -1]
        root, known = np.sqrt(left[at, partner]), factor[at, :k, partner]
        row = (rows[partner] @ rows.T - (known[:, None] @ factor[:, :k])[:, 0]) / root[:, None]
        factor[:, k] = row
        z[:, k] = (score[partner] - (known * z[:, :k]).sum(axis=1)) / root
        log_odds += 0.5 * z[:, k] ** 2 - np.log(root) + base[partner]
        shared -= row[at, lead, None] * row
        left -= row * row
        own = score[lead] - (factor[at, : k + 1, lead] * z[:, : k + 1]).sum(axis=1)
        gain = 0.5 * own * own / left[at, lead]
        total = log_odds + gain - 0.5 * np.log(left[at, lead]) + base[lead]
        total += _relief(gain + 0.5 * np.vecdot(z, z), noise)
        for odds, columns in zip(total, sets, strict=True):
            if odds > found.get(columns[0], (-np.inf,))[0]:
                found[columns[0]] = odds, columns
    return [*found.values()]


def _leads(given: Given, others: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Those of the `others` that have a neighbour, the most promising first; and each one's best.

    A pair promises what it explains of y. A loose one promises less, since it may be chance.
    """
    own, other = np.append(pairs.first, pairs.second), np.append(pairs.second, pairs.first)
    kept = np.isin(own, others)
    own, other, rho = own[kept], other[kept], np.tile(pairs.correlation, 2)[kept]
    linked, z = np.unique(own), np.zeros(len(given.model.base))

    def z_scores(found: Regressed) -> np.ndarray:
        return given.score(found.ids, found.slopes) / np.sqrt(found.pivot)

    z[linked] = given.scan(linked, given.columns[:0], z_scores)
    promise = z[own] ** 2 + (z[other] - rho * z[own]) ** 2 / np.maximum(1 - rho * rho, 0.01)
    order = np.argsort(-promise - 16 * np.minimum(rho * rho, 0.5), kind="stable")
    best = order[np.sort(np.unique(own[order], return_index=True)[1])]
    return own[best], other[best]


def _recruits(given: Given, ids: np.ndarray, leads: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Those `ids` that best explain what a partner leaves of a lead.

    A set's last members need not resemble any one of the others.
    """
    model = given.model
    work = len(ids) * (model.entries + _BATCH) + _MOST_PROBES * model.length
    count = int(np.clip(_PROBE_WORK / work, _LEAST_PROBES, _MOST_PROBES))
    probes, known = (given.residual(model.take(some[:count])) for some in (leads, partners))
    known *= ~np.isin(partners[:count], given.included)[:, None]
    probes -= known * (np.vecdot(probes, known) / (np.vecdot(known, known) + 1e-100))[:, None]
    probes /= np.linalg.norm(probes, axis=1, keepdims=True) + 1e-100
    share = given.scan(ids, probes, lambda found: (found.products**2).max(axis=1) / found.pivot)
    return ids[np.argsort(-share)[: min(_RECRUITS, (share > _LEAST_SHARE).sum())]]


def _batches(places: np.ndarray) -> list[np.ndarray]:
    return [places[start : start + _BATCH] for start in range(0, len(places), _BATCH)]


def _second_partners(root: np.ndarray, leads: np.ndarray, first: np.ndarray) -> np.ndarray:
    """For each lead, the row of `root` that is most like what its `first` partner leaves of it."""
    short = root @ np.random.default_rng(0).standard_normal((root.shape[1], _GLANCE))
    short /= np.linalg.norm(short, axis=1, keepdims=True) + 1e-100
    left = short[leads] - np.vecdot(short[leads], short[first])[:, None] * short[first]
    short, left, found = short.astype(np.float32), left.astype(np.float32), leads.copy()
    for batch in _batches(np.arange(len(leads))):
        likeness = abs(left[batch] @ short.T)
        likeness[np.arange(len(batch)), leads[batch]] = 0
        found[batch] = likeness.argmax(axis=1)
    return found


def _neighbourhoods(
    root: np.ndarray, leads: np.ndarray, graph: sparse.csr_array
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each batch of leads with their likely partners, and where the leads lie among those."""
    second, some = np.arange(len(root)), leads[: _MOST_GLANCES // len(root)]
    second[some] = _second_partners(root, some, graph[some].argmax(axis=1))
    for batch in _batches(np.sort(leads)):
        edges = graph[batch]
        closest = distinct([edges.indices[np.argsort(-edges.data, kind="stable")]])
        places = np.unique(np.concatenate([batch, second[batch], closest[:_MOST_NEIGHBOURS]]))
        yield places, np.searchsorted(places, batch)


def _seeded(given: Given, others: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, ...]:
    """The ids to search among; the leads that may take any as partners; and the other leads."""
    leads, partners = _leads(given, others, pairs)
    if not len(leads):
        return leads, leads, leads
    size = min(_POOL_COLUMNS, int(_POOL_ENTRIES / (given.model.entries + 1)) + 2)
    leads, partners = leads[:size], partners[:size]
    pool = np.intersect1d(np.append(leads, partners), others)
    pool = np.union1d(pool, _recruits(given, np.setdiff1d(others, pool), leads, partners))
    return pool, *np.split(leads, [_MOST_COMPARISONS // len(pool)])


@np.errstate(all="ignore")
def sets(model: Linear, included: np.ndarray, pairs: Pairs) -> list[np.ndarray]:
    """A few that the `included` ids have a fair chance of adding, the likeliest first.

    `pairs` is the graph of neighbours, by id.
    """
    others, given = model.others(included), Given(model, included)
    few = len(others) <= _FEW_COLUMNS and len(others) * model.entries <= _FEW_ENTRIES
    pool, best, lesser = (others, others, others[:0]) if few else _seeded(given, others, pairs)
    if len(pool) < 2:
        return []
    rest, found = _rest(given, pool), {}
    least_share = max(_LEAST_SHARE, 2 * np.log(len(others)) / min(model.length, SKETCH))

    def grow(ids: np.ndarray, among: _Rest, leads: np.ndarray) -> None:
        for log_odds, columns in _grow(among, leads, least_share):
            if log_odds > -NEGLIGIBLE:
                found[tuple(np.sort(ids[columns]))] = log_odds

    for batch in _batches(np.searchsorted(pool, best)):
        grow(pool, rest, batch)
    if len(lesser):
        shape = len(model.base), len(model.base)
        graph = sparse.csr_array((abs(pairs.correlation), (pairs.first, pairs.second)), shape)
        graph = (graph + graph.T)[pool][:, pool]
        for places, leads in _neighbourhoods(rest.root, np.searchsorted(pool, lesser), graph):
            grow(pool[places], rest.among(places), leads)
    return [*map(np.array, sorted(found, key=found.__getitem__, reverse=True)[: exchange.MOST])]


@np.errstate(all="ignore")
def replacements(model: Linear, included: np.ndarray, pairs: Pairs) -> list[Replacement]:
    """Sets that could stand in for the `included` ids that mask each other.

    Beside those ids they have nothing to explain, and the lasso passes over a masked set.
    """
    whole, droppable = Given(model, included), np.isfinite(model.base[included])
    variance, ids = whole.covariance.diagonal()[droppable], included[droppable]
    if len(ids) < 2:
        return []
    precision, mean = np.linalg.inv(whole.covariance[np.ix_(droppable, droppable)]), whole.mean
    inflated = variance * precision.diagonal() > _INFLATED
    held = ids[inflated & (mean[droppable] ** 2 / variance > 2 * NEGLIGIBLE)]
    if len(held) < 2:
        return []
    rest = np.setdiff1d(included, held)
    new = [each for each in sets(model, rest, pairs) if not np.isin(each, included).all()]
    return [
        Replacement(int(ban), each, held) for each in new[:_MOST_BANS] for ban in held[:_MOST_BANS]
    ]
