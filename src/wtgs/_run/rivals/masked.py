"""Finds columns that explain y together, and next to nothing apart.

An uncentred product is mostly a sum of its two factors, and what is left of it may be all that
matters. So each column is regressed greedily on a few others, without regard to y, and the set is
then scored as a whole. On wide data only the columns in the graph of neighbours are regressed.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from wtgs._core import exchange
from wtgs._core.neighbours import Pairs
from wtgs._run.rivals.linear import (
    SKETCH,
    Given,
    Noise,
    ProductMatrix,
    ProductRoot,
    Residuals,
    log_evidence,
)
from wtgs._run.rivals.search import NEGLIGIBLE, Replacement, distinct

_FEW_COLUMNS, _FEW_ENTRIES = 4096, 1 << 28  # up to these, the graph is not needed
_FEW_MARKERS, _LEAD_MARKERS = 2048, 768  # without rows, the pool's products are held whole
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
_LENIENCY = 1.1
"""On z-scores. A sketch is off by about 4.5%, and an expansion at one model by as much."""
_BATCH, _BATCH_ENTRIES = 32, 1 << 16
_SCORED_AT_ONCE = 1024
_RESOLUTION = 1e-6  # of a squared correlation in float32


def _dispersion_gain(gain: np.ndarray, noise: Noise | None) -> np.ndarray | float:
    """What a gain in log likelihood grows by, once the noise's scale has shrunk to suit it."""
    if noise is None:
        return 0.0
    share = gain / noise.misfit
    hoped = np.minimum(_HOPE * share, _MOST_EXPLAINED)
    return np.fmax(0.5 * noise.rows * (share - hoped - np.log1p(-hoped)) - gain, 0.0)


def _grow(unit: ProductRoot | ProductMatrix, leads: np.ndarray, least_share: float) -> np.ndarray:
    """(leads, 8): each lead, then its partners by forward selection, then -1.

    `unit` has the columns' correlations. For each lead it keeps the Cholesky factor of its
    partners, and what they leave of every column and of that column's product with the lead.
    """
    sets = np.full((len(leads), 1 + _MOST_PARTNERS), -1)
    sets[:, 0], shared = leads, unit.rows(leads)
    left, live, going = np.ones_like(shared), np.arange(len(leads)), np.ones(len(leads), bool)
    factor = np.empty((len(leads), _MOST_PARTNERS, shared.shape[1]), shared.dtype)
    for k in range(_MOST_PARTNERS):
        at, explained = np.arange(len(live)), shared * shared
        explained /= left
        explained[at[:, None], sets[live, : k + 1]] = 0
        partner = explained.argmax(axis=1)
        # With few rows a true first partner explains no more than chance. The second one does.
        share = least_share if k else _LEAST_SHARE
        going &= explained[at, partner] > share * left[at, leads[live]]
        sets[live[going], k + 1] = partner[going]
        if not going.any() or k + 1 == _MOST_PARTNERS:
            break
        if going.mean() < 0.5:  # until then, copying costs more than carrying the others along
            state = shared, left, factor, live, partner, going
            shared, left, factor, live, partner, going = (part[going] for part in state)
        at, row = np.arange(len(live)), unit.rows(partner)
        row -= (factor[at, None, :k, partner] @ factor[:, :k])[:, 0]
        row = np.divide(row, np.sqrt(left[at, partner, None]), out=factor[:, k])
        shared -= row[at, leads[live], None] * row
        left -= row * row
        np.maximum(left, _RESOLUTION, out=left)
    return sets


def _log_odds(given: Given, ids: np.ndarray, rest: Residuals, sets: np.ndarray) -> np.ndarray:
    """Of adding each row of `sets` as far as each entry. They hold places in `ids`, or -1."""
    model, matrix = given.model, rest.products.blocks(sets)
    ridge = np.maximum(model.precision[ids], rest.round_off)[sets]
    score, pivot = _LENIENCY * rest.score[sets], np.empty(sets.shape)
    for k in range(sets.shape[1]):
        pivot[:, k] = np.maximum(matrix[:, k, k], 0.0) + ridge[:, k]
        slopes = matrix[:, k + 1 :, k] / pivot[:, k, None]
        score[:, k + 1 :] -= slopes * score[:, k, None]
        matrix[:, k + 1 :] -= slopes[..., None] * matrix[:, None, k]
    log_odds = (log_evidence(score, pivot) + model.base[ids][sets]).cumsum(axis=1)
    log_odds += _dispersion_gain((0.5 * score * score / pivot).cumsum(axis=1), model.noise)
    return np.where(sets >= 0, np.fmax(log_odds, -np.inf), -np.inf)


def _likeliest(
    given: Given, ids: np.ndarray, rest: Residuals, sets: np.ndarray
) -> list[np.ndarray]:
    """The ids of the best few, each cut to its best length of two or more."""
    sets = sets[sets[:, 1] >= 0]
    parts = np.array_split(sets, 1 + len(sets) // _SCORED_AT_ONCE)
    log_odds = np.vstack([_log_odds(given, ids, rest, part) for part in parts])[:, 1:]
    length, best = 2 + log_odds.argmax(axis=1), log_odds.max(axis=1)
    order = np.argsort(-best, kind="stable")[: np.count_nonzero(best > -NEGLIGIBLE)]
    found = dict.fromkeys(frozenset(sets[i, : length[i]].tolist()) for i in order)
    return [ids[sorted(places)] for places in [*found][: exchange.MOST]]


def _leads(given: Given, others: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Those of the `others` that have a neighbour, the most promising first; and each one's best.

    A pair promises what it explains of y. A loose one promises less, since it may be chance.
    """
    own, other = np.append(pairs.first, pairs.second), np.append(pairs.second, pairs.first)
    kept = np.isin(own, others)
    own, other, rho = own[kept], other[kept], np.tile(pairs.correlation, 2)[kept]
    linked, z = np.unique(own), np.zeros(len(given.model.base))
    z[linked] = given.scan(linked, lambda found: found.score / np.sqrt(found.pivot))
    promise = z[own] ** 2 + (z[other] - rho * z[own]) ** 2 / np.maximum(1 - rho * rho, 0.01)
    order = np.argsort(-promise - 16 * np.minimum(rho * rho, 0.5), kind="stable")
    best = order[np.sort(np.unique(own[order], return_index=True)[1])]
    return own[best], other[best]


def _recruits(given: Given, ids: np.ndarray, leads: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Those `ids` that best explain what a partner leaves of a lead.

    A set's last members need not resemble any one of the others.
    """
    share = (_shares if given.model.has_rows else _known_shares)(given, ids, leads, partners)
    return ids[np.argsort(-share)[: min(_RECRUITS, (share > _LEAST_SHARE).sum())]]


def _known_shares(
    given: Given, ids: np.ndarray, leads: np.ndarray, partners: np.ndarray
) -> np.ndarray:
    """For each of `ids`, the most that it explains of what a partner leaves of a lead."""
    leads, partners = leads[:_MOST_PROBES], partners[:_MOST_PROBES]
    probed = np.concatenate([leads, partners, ids])
    own, known = (given.residual_products(some, probed) for some in (leads, partners))
    first = np.arange(len(leads))
    slope = own[first, len(leads) + first] / (known[first, len(leads) + first] + 1e-100)
    own -= (slope * ~np.isin(partners, given.included))[:, None] * known
    explained = own[:, 2 * len(leads) :] ** 2 / np.maximum(own[first, first], 1e-100)[:, None]
    return explained.max(axis=0) / given.scan(ids, lambda found: found.pivot)


def _shares(given: Given, ids: np.ndarray, leads: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """The same by a pass over X."""
    model = given.model
    work = len(ids) * (model.entries + _BATCH) + _MOST_PROBES * model.length
    count = int(np.clip(_PROBE_WORK / work, _LEAST_PROBES, _MOST_PROBES))
    probes, known = (given.residual(model.take(some[:count])) for some in (leads, partners))
    known *= ~np.isin(partners[:count], given.included)[:, None]
    probes -= known * (np.vecdot(probes, known) / (np.vecdot(known, known) + 1e-100))[:, None]
    probes /= np.linalg.norm(probes, axis=1, keepdims=True) + 1e-100
    return given.scan(ids, lambda found: (found.products**2).max(axis=1) / found.pivot, probes)


def _batches(places: np.ndarray, size: int = _BATCH) -> list[np.ndarray]:
    return [places[start : start + size] for start in range(0, len(places), size)]


def _second_partners(root: np.ndarray, leads: np.ndarray, first: np.ndarray) -> np.ndarray:
    """For each lead, the row of `root` that is most like what its `first` partner leaves of it."""
    mixer = np.random.default_rng(0).standard_normal((root.shape[1], _GLANCE))
    short, found = root @ mixer.astype(root.dtype), leads.copy()
    short /= np.linalg.norm(short, axis=1, keepdims=True) + 1e-30
    left = short[leads] - np.vecdot(short[leads], short[first])[:, None] * short[first]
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
    size = size if given.model.has_rows else _LEAD_MARKERS
    leads, partners = leads[:size], partners[:size]
    pool = np.intersect1d(np.append(leads, partners), others)
    pool = np.union1d(pool, _recruits(given, np.setdiff1d(others, pool), leads, partners))
    return pool, *np.split(leads, [_MOST_COMPARISONS // len(pool)])


def sets(given: Given, pairs: Pairs) -> list[np.ndarray]:
    """A few that the model has a fair chance of adding, the likeliest first.

    `pairs` is the graph of neighbours, by id.
    """
    model, others = given.model, given.model.others(given.included)
    few = len(others) <= _FEW_COLUMNS and len(others) * model.entries <= _FEW_ENTRIES
    few = few or model.gram is not None if model.has_rows else len(others) <= _FEW_MARKERS
    pool, best, lesser = (others, others, others[:0]) if few else _seeded(given, others, pairs)
    if len(pool) < 2:
        return []
    rest = given.residuals(pool)
    least_share = 2 * np.log(len(others)) / (SKETCH if rest.sketched else model.length)
    least_share = max(least_share, _LEAST_SHARE)
    norm = np.sqrt(rest.squares + np.maximum(model.precision[pool], rest.round_off))
    unit, size = rest.products.divided(norm, np.float32), max(_BATCH, _BATCH_ENTRIES // len(pool))
    grown = [_grow(unit, batch, least_share) for batch in _batches(pool.searchsorted(best), size)]
    if len(lesser):
        assert isinstance(unit, ProductRoot)
        shape = len(model.base), len(model.base)
        graph = sparse.csr_array((abs(pairs.correlation), (pairs.first, pairs.second)), shape)
        graph = (graph + graph.T)[pool][:, pool]
        for places, leads in _neighbourhoods(unit.vectors, pool.searchsorted(lesser), graph):
            local = _grow(ProductRoot(unit.vectors[places]), leads, least_share)
            grown.append(np.append(places, -1)[local])
    return _likeliest(given, pool, rest, np.vstack(grown))


def replacements(whole: Given, pairs: Pairs) -> list[Replacement]:
    """Sets that could stand in for the included ids that mask each other.

    Beside those ids they have nothing to explain, and the lasso passes over a masked set.
    """
    included, droppable = whole.included, np.isfinite(whole.model.base[whole.included])
    variance, ids = whole.covariance.diagonal()[droppable], included[droppable]
    if len(ids) < 2:
        return []
    precision, mean = np.linalg.inv(whole.covariance[np.ix_(droppable, droppable)]), whole.mean
    inflated = variance * precision.diagonal() > _INFLATED
    held = ids[inflated & (mean[droppable] ** 2 / variance > 2 * NEGLIGIBLE)]
    if len(held) < 2:
        return []
    rest = Given(whole.model, np.setdiff1d(included, held))
    new = [each for each in sets(rest, pairs) if not np.isin(each, included).all()]
    return [
        Replacement(int(ban), each, held) for each in new[:_MOST_BANS] for ban in held[:_MOST_BANS]
    ]
