"""Fits the `Whitening` of a model's Gaussian terms, from products with its curvature.

Nothing here bears on exactness, and nothing depends on a chain's seed.
"""

import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from wtgs._reading import slabs
from wtgs._reading.additive import Additive, GaussianTerm, find_additive
from wtgs._reading.density import Model, Term, log_density
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Flat, Place
from wtgs._reading.overlap import COLLINEAR, mixing_warning
from wtgs._reading.sites import Tracer, unwrapped
from wtgs._reading.survey import Survey
from wtgs._reading.switches import Switches
from wtgs._reading.whitening import Block, Whitening, log_scales
from wtgs._run.density import pilot
from wtgs._run.density.climbing import climb
from wtgs._run.density.curvature import off_zero
from wtgs._run.host import Host, Sites
from wtgs._run.options import Options

MOST_DENSE = 2048
"""Its square is the most entries in the blocks' bases and in the matrices between them."""
_MOST_CROSSED = 1 << 25
"""Entries between a term and the coefficients."""
_MOST_SCALES, _MOST_PARTS = 16, 8
_SMALL = 128  # entries of a block, whose basis then costs little even if it is dense
_BATCH, _STEP, _MOST_PILOTS = 16, 0.02, 4


class _Point(NamedTuple):
    y: np.ndarray
    """The terms' own values, the coefficients and their companions."""
    free: dict[str, np.ndarray]
    place: Place


class _Part(NamedTuple):
    """What becomes a block."""

    term: GaussianTerm
    entries: np.ndarray
    """Of `y`."""
    diagonal: bool = False


def _flat(survey: Survey, names: Collection[str]) -> Flat:
    return Flat(tuple((name, survey.free[name].shape) for name in names))


def _log_gaussian(xp: Any, term: Term) -> Any:
    """A prior's log density, or up to a constant that of the Normal that stands in for it."""
    slab = slabs.slab_of(term.fn)
    if slab is None or not slab.independent:
        return log_density(xp, term)
    loc, scale = slab.moments(xp, unwrapped(term.fn))
    return -(((term.value - loc) / (slab.width * scale)) ** 2) / 2


class _Curvature:
    """Of any sum of the fitted sites' terms, in a `_Point`'s y."""

    def __init__(self, host: Host, survey: Survey, gating: Gating, sites: Flat) -> None:
        self.gating, self.sites, self.names = gating, sites, gating.joint.fitted
        self.observed = [name for name in self.names if survey.sites[name].observed]
        self._exact, self._by_slopes = (host.compile(partial(self._at, s)) for s in (False, True))
        self._chosen = self._exact

    def _at(self, by_slopes: bool, model: Model, point: _Point, weights: Any, rows: Any) -> Any:
        def parts(y: Any) -> list[Any]:
            free = point.free | self.sites.split(y)
            moved = pilot.expanded(self.gating, y[self.sites.size :], free, point.place)
            terms = self.gating.joint.terms(model, *moved)
            own = self.sites.names
            return [(_log_gaussian if k in own else log_density)(xp, terms[k]) for k in self.names]

        def total(y: Any, about: Any = None) -> Any:
            found = parts(y)
            for i, name in enumerate(self.names):
                if about and name in self.observed:
                    found[i] = -((found[i] - about[i]) ** 2) / 2
            return xp.stack([part.sum() for part in found]) @ weights

        xp = model.xp
        bent = partial(total, about=parts(point.y) if by_slopes else None)
        return *model.value_and_grad(total, point.y), model.hessian_products(bent, point.y, rows)

    def _call(self, point: _Point, names: Collection[str], rows: np.ndarray) -> Any:
        """In one shape throughout, so that JAX compiles once."""
        padded = np.pad(rows, ((0, _BATCH - len(rows)), (0, 0)))
        return self._chosen(point, np.array([1.0 * (k in names) for k in self.names]), padded)

    def slope(self, point: _Point, names: Collection[str]) -> tuple[float, np.ndarray]:
        """The sum of these sites' terms, and its gradient."""
        return self._call(point, names, np.zeros((0, len(point.y))))[:2]

    def times(self, point: _Point, names: Collection[str], rows: np.ndarray) -> np.ndarray:
        """`rows`, times minus that sum's Hessian."""
        batches = np.split(rows, range(_BATCH, len(rows), _BATCH))
        found = [self._call(point, names, batch)[2][: len(batch)] for batch in batches]
        return -np.nan_to_num(np.concatenate(found), posinf=0.0, neginf=0.0)

    def rows(self, point: _Point, names: Collection[str], entries: np.ndarray) -> Any:
        """Some rows of that matrix, a batch at a time."""
        for batch in np.split(entries, range(_BATCH, len(entries), _BATCH)):
            yield batch, self.times(point, names, 1.0 * (batch[:, None] == np.arange(len(point.y))))

    def settle(self, point: _Point) -> None:
        """Where the likelihood has no curvature, the rows' squared slopes stand in."""
        row = np.random.default_rng(0).normal(size=(1, len(point.y)))
        if not self.times(point, self.observed, row).any():
            self._chosen = self._by_slopes


def _eigenbasis(data: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The data's precisions, and the rows of a basis in which the prior's are 1.

    Negative curvature counts by its size, and a prior's lack of it as a little.
    """
    if data.ndim == 1:
        prior = np.maximum(np.abs(prior), 1e-12 * np.abs(data) + 1e-30)
        return np.abs(data) / prior, prior**-0.5
    root = np.diag(_eigenbasis(np.diag(data), np.diag(prior))[1])
    if np.count_nonzero(prior) > len(prior):
        values, vectors = linalg.eigh(root @ prior @ root)
        root = (root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))).T
    values, vectors = linalg.eigh(root @ data @ root.T)
    return np.abs(values), vectors.T @ root


def _product(basis: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return basis @ matrix if basis.ndim > 1 else basis[:, None] * matrix


def _log_ratio(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Zero where either is."""
    return np.nan_to_num(np.log(new / old), posinf=0.0, neginf=0.0)


def _stored(array: Any) -> Any:
    return None if array is None else np.ascontiguousarray(array, np.float32)


class _Fitter:
    def __init__(self, host: Host, survey: Survey, gating: Gating, found: Additive) -> None:
        self.survey, self.terms, joint = survey, found.terms, gating.joint
        self.sites = _flat(survey, [name for term in found.terms for name in term.sites])
        moving = (*joint.fitted, *self.sites.names, *found.companions)
        self.gating = gating = replace(
            gating,
            joint=replace(joint, fitted=tuple(name for name in survey.sites if name in moving)),
            companions=_flat(survey, found.companions),
        )
        self.curvature = _Curvature(host, survey, gating, self.sites)
        apart = (*self.sites.names, *found.companions, *gating.spikes.values(), *survey.given)
        rest = sorted(gating.free.keys() - {*apart}, key=lambda k: (survey.free[k].size, k))
        sizes = np.cumsum([survey.free[name].size for name in rest])
        self.scales = _flat(survey, rest[: np.count_nonzero(sizes <= _MOST_SCALES)])
        self.rng = np.random.default_rng(0)

    def point(self, free: Sites, place: Place) -> _Point:
        y = self.sites.join(np, free), place.w, self.gating.companions.join(np, free)
        full = place._replace(gamma=np.ones_like(place.gamma))
        return _Point(off_zero(np.concatenate(y)), dict(free), full)

    def start(self) -> _Point:
        """The mode of the terms and the companions, with no coefficients and the scales held."""
        gating, names = self.gating, self.curvature.names
        # A scale that may have either sign starts at zero, where its term would have no effect.
        signed = {*self.scales.names} & {*self.survey.located}
        free = gating.free | {name: gating.free[name] + 0.1 for name in signed}
        point = self.point(free, gating.place)
        moved = np.ones(len(point.y), bool)
        moved[self.sites.size + np.arange(len(gating.place.w))] = False

        def descent(at: Sites) -> tuple[float, Sites]:
            value, slope = self.curvature.slope(point._replace(y=at["y"]), names)
            return -value, {"y": -slope * moved}

        return point._replace(y=off_zero(climb(descent, {"y": point.y})[1]["y"]))

    def _split(self, term: GaussianTerm) -> list[np.ndarray]:
        """Random intercepts and slopes may share a site, with a scale for each of its rows."""
        entries, shape = self.sites.positions(term.sites), self.survey.free[term.sites[0]].shape
        several = sum(self.survey.free[k].size for k in term.scales if k in self.survey.free) > 1
        axes = [axis for axis, length in enumerate(shape) if length > 1]
        if len(term.sites) > 1 or len(axes) < 2 or not several:
            return [entries]
        axis = min(axes, key=shape.__getitem__)
        rows = np.moveaxis(entries.reshape(shape), axis, 0).reshape(shape[axis], -1)
        return [*rows] if len(rows) <= _MOST_PARTS else [entries]

    def _is_diagonal(self, point: _Point, entries: np.ndarray) -> bool:
        rows = np.zeros((2, len(point.y)))
        rows[:, entries] = [np.ones(len(entries)), self.rng.uniform(1, 2, len(entries))]
        found = self.curvature.times(point, self.curvature.names, rows)[:, entries]
        return np.allclose(found[0] * rows[1, entries], found[1], 1e-5, 0)

    def choose(self, point: _Point) -> list[_Part]:
        """The terms that can be whitened, and at a bearable cost."""
        parts: list[_Part] = []
        width, cost = len(point.y) - self.sites.size, 0
        for term in self.terms:
            tried, added = [*parts], 0
            for entries in self._split(term):
                size = len(entries)
                diagonal = not tried and size > _SMALL and self._is_diagonal(point, entries)
                added += size * (size * (not diagonal) + sum(len(p.entries) for p in tried))
                tried.append(_Part(term, entries, diagonal))
            local = {*term.scales} & self.gating.free.keys() - {*self.scales.names}
            crossed = width * sum(len(part.entries) for part in tried)
            small = cost + added <= MOST_DENSE**2 and crossed <= _MOST_CROSSED
            if small and not local - {*self.survey.given}:
                parts, cost = tried, cost + added
        return parts

    def _powers(
        self, point: _Point, parts: list[_Part], blocks: tuple[Block, ...], bounded: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """By a step in each scale, which is a multiplier if it does nothing where all else is zero.

        Also whether each changes a prior's shape, as a length scale does. Its power is then the
        mean over the block's directions, and holds only nearby.
        """
        curvature, coefficients = self.curvature, self.gating.joint.coefficients
        spans = [part.entries for part in parts]
        spans += [self.sites.size + coefficients.positions([k]) for k in coefficients.names]
        member = np.array([np.isin(np.arange(len(point.y)), span) for span in spans])
        rows, count = member * self.rng.normal(size=member.shape), len(parts)
        zero = off_zero(point.y * ~member.any(axis=0))
        draws = np.zeros((count, _BATCH, len(point.y)))  # from the priors, but for the first
        for k, (part, block) in enumerate(zip(parts, blocks, strict=True)):
            noise = self.rng.normal(size=(len(part.entries), _BATCH))
            draws[k][:, part.entries] = _product(block.basis.T, noise).T
        draws[:, 0] = rows[:count]

        def bends(at: _Point, names: Collection[str], rows: np.ndarray) -> np.ndarray:
            return np.abs(np.vecdot(curvature.times(at, names, rows), rows))

        def bare(free: dict[str, np.ndarray]) -> tuple[float, np.ndarray]:
            at = _Point(zero, free, point.place)
            return curvature.slope(at, curvature.observed)[0], bends(at, curvature.observed, rows)

        def precisions(free: dict[str, np.ndarray], multipliers: np.ndarray) -> np.ndarray:
            """(3, blocks): the prior's along its draws and along white noise; and the data's."""
            factor = np.exp(-multipliers @ member)
            at, steps = _Point(point.y * factor, free, point.place), draws * factor
            priors = np.array([bends(at, p.term.sites, steps[k]) for k, p in enumerate(parts)])
            data = bends(at, curvature.observed, steps[:, 0].sum(axis=0)[None])
            return np.array([priors[:, 1:].sum(axis=1), priors[:, 0], data.repeat(count)])

        origin, (value, start) = self.scales.join(np, point.free), bare(point.free)
        before, logs = precisions(point.free, np.zeros(len(rows))), log_scales(np, origin, bounded)
        powers = np.zeros((len(origin), 2 * count + 1 + coefficients.size))
        shapes = np.zeros(len(origin), bool)
        for j, step in enumerate(_STEP * np.eye(len(origin))):
            free = point.free | self.scales.split(origin + step)
            there, end = bare(free)
            multipliers = np.isclose(there, value, 1e-10, 0) * _log_ratio(end, start) / 2
            prior, rough, data = _log_ratio(precisions(free, multipliers), before)
            by_entry = (multipliers @ member)[self.sites.size :][: coefficients.size]
            powers[j] = np.hstack([multipliers[:count], prior - data, data[0], by_entry])
            powers[j] /= (log_scales(np, origin + step, bounded) - logs)[j]
            shapes[j] = np.abs(prior - rough).max() > 0.01 * _STEP
        return powers, shapes

    def _matrices(
        self, point: _Point, part: _Part, names: Collection[str], rest: np.ndarray
    ) -> Any:
        """A block's own curvature; and its curvature against the rest, with a last column that
        makes minus their product the slope where the block is zero."""
        own, curvature = part.entries, self.curvature
        if part.diagonal:
            ones = 1.0 * np.isin(np.arange(len(point.y)), own)
            square = curvature.times(point, names, ones[None])[0, own]
            cross = np.vstack([x[:, own] for _, x in curvature.rows(point, names, rest)]).T
        else:
            rows = np.vstack(
                [x[:, np.append(own, rest)] for _, x in curvature.rows(point, names, own)]
            )
            square, cross = np.hsplit(rows, [len(own)])
        return square, np.column_stack(
            [cross, -np.nan_to_num(curvature.slope(point, names)[1][own])]
        )

    def _blocks(self, point: _Point, parts: list[_Part]) -> tuple[Block, ...]:
        """Gaussian elimination, one block after another."""
        order = np.concatenate(
            [*(p.entries for p in parts), np.arange(self.sites.size, len(point.y))]
        )
        blocks: list[Block] = []
        rest = order
        # By earlier entry, against the rest: a root of what its elimination took, and its strain.
        taken, strain = np.zeros((2, 0, len(order) + 1))
        for part in parts:
            size, rest = len(part.entries), rest[len(part.entries) :]
            others = {*self.curvature.names} - {*part.term.sites}
            data, data_cross = self._matrices(point, part, others, rest)
            prior, prior_cross = self._matrices(point, part, part.term.sites, rest)
            (own, taken), (own_strain, strain) = (np.hsplit(x, [size]) for x in (taken, strain))
            if blocks:
                data, data_cross = data - own.T @ own, data_cross - own.T @ taken
            information, basis = _eigenbasis(data, prior)
            data_cross, prior_cross = _product(basis, data_cross), _product(basis, prior_cross)
            precision = information[:, None] + 1
            taken = np.vstack([taken, (data_cross + prior_cross) / np.sqrt(precision)])
            # From steps away from the point to the values themselves.
            here = point.y[part.entries]
            here = np.linalg.solve(basis.T, here) if basis.ndim > 1 else here / basis
            data_cross[:, -1] -= data_cross[:, :-1] @ point.y[rest] + information * here
            prior_cross[:, -1] -= prior_cross[:, :-1] @ point.y[rest] + here

            shifted = prior_cross[:, :-1].any() or np.abs(prior_cross[:, -1]).max() > 1e-6
            own_strain = _product(basis, own_strain.T).T
            arrays = [basis, information, data_cross.T, prior_cross.T if shifted else None]
            arrays += [own_strain, strain.T] if blocks else []
            blocks.append(Block(*map(_stored, arrays)))
            mean = -(data_cross + prior_cross) / precision
            strain = np.vstack([strain + own_strain @ mean, mean + prior_cross])
        return tuple(blocks)

    def whitened(self, point: _Point, parts: list[_Part]) -> Gating:
        """The model, with these terms in coordinates that are fitted at this point."""
        gating, survey, scales = self.gating, self.survey, self.scales
        sites = _flat(survey, dict.fromkeys(name for part in parts for name in part.term.sites))
        kinds = {
            k: np.full(s, survey.sites[k].kind in ("Uniform", "Beta")) for k, s in scales.shapes
        }
        bounded = scales.join(np, kinds).astype(np.float32)
        entries = np.concatenate([part.entries for part in parts])
        blocks = self._blocks(point, parts)
        powers, shapes = self._powers(point, parts, blocks, bounded)
        whitening = Whitening(
            sites,
            gating.companions,
            scales,
            bounded,
            log_scales(np, scales.join(np, point.free), bounded).astype(np.float32),
            powers.astype(np.float32),
            blocks,
            np.searchsorted(np.sort(entries), entries),
        )
        x = point.y[self.sites.size :]
        free = pilot.expanded(gating, x, point.free | self.sites.split(point.y), point.place)[0]
        # A term's scale now has a mode of its own, but a slab's still has not.
        freed = {*sites.names, *gating.companions.names}.union(*(p.term.scales for p in parts))
        parents = tuple(name for name in gating.parents if name not in freed)
        held = (*parents, *gating.scalers, *gating.spikes.values())
        free |= {name: gating.free[name] for name in held if name in free}
        # A pilot moves these by at most 1, as their powers may not hold further off.
        parents += tuple(k for k, x in scales.split(shapes).items() if x.any() and k in freed)
        return replace(
            gating,
            joint=replace(gating.joint, coordinates=whitening),
            whitening=whitening,
            free=free | sites.split(np.zeros(sites.size)),
            parents=parents,
            additive=sites.size < self.sites.size,
        )

    def overlap(self, point: _Point, term: GaussianTerm) -> float:
        """The largest share of a candidate's information that a term can take, at least.

        Conjugate gradients find it, for the columns that one step makes most suspect.
        """
        curvature, own = self.curvature, self.sites.positions(term.sites)
        size, times = len(point.place.w), partial(curvature.times, point, curvature.observed)
        companions = np.arange(self.sites.size + size, len(point.y))
        crossed = np.vstack([x for _, x in curvature.rows(point, curvature.observed, companions)])
        solved = np.linalg.lstsq(crossed[:, companions], crossed)[0]
        inside, residual, whole = np.isin(np.arange(len(point.y)), own), crossed[:0], np.zeros(0)
        for batch, rows in curvature.rows(
            point, curvature.observed, self.sites.size + np.arange(size)
        ):
            rows = rows - rows[:, companions] @ solved
            whole = np.append(whole, rows[np.arange(len(batch)), batch])
            residual = np.vstack([residual, rows * inside])
            best = np.argsort(-np.vecdot(residual, residual) / whole)[:_BATCH]
            residual, whole = residual[best], whole[best]
        direction, taken = residual, np.zeros(len(whole))
        for _ in range(min(len(own), 30)):
            image, square = times(direction), np.vecdot(residual, residual)
            image = (image - image[:, companions] @ solved) * inside
            length = np.nan_to_num(square / np.vecdot(direction, image), posinf=0.0, neginf=0.0)
            taken, residual = taken + length * square, residual - length[:, None] * image
            turn = np.nan_to_num(np.vecdot(residual, residual) / square)
            direction = residual + turn[:, None] * direction
        return float(np.nan_to_num(taken / whole, posinf=0.0).max())


@np.errstate(all="ignore")
def whiten(
    host: Host, tracer: Tracer, switches: Switches, gating: Gating, options: Options
) -> Gating:
    """`gating`, with its Gaussian terms whitened at a pilot's mode."""
    found = find_additive(switches, gating, tracer)
    if not found.terms:
        return gating
    fitter = _Fitter(host, switches.survey, gating, found)
    point = fitter.start()
    fitter.curvature.settle(point)
    parts = fitter.choose(point)
    for term in found.terms:
        if all(part.term != term for part in parts) and fitter.overlap(point, term) > COLLINEAR:
            reason = "it is too large to be moved with them, or has too many scales"
            warnings.warn(mixing_warning(term.sites, reason), stacklevel=2)
    if not parts:
        return replace(fitter.gating, additive=True)
    old = fitter.whitened(point, parts)
    for _ in range(_MOST_PILOTS):
        assert old.whitening is not None
        fit = pilot.fit(host, switches.survey, old, options)
        free = old.whitening.restored(np, fit.free, fit.place.w)
        new = fitter.whitened(fitter.point(free, fit.place), parts)
        if all(np.abs(new.free[k] - old.free[k]).max() < 0.9 for k in new.parents if k in free):
            break
        old = new
    return new
