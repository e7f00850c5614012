"""A block of a design that is stacked for several classes."""

from collections.abc import Callable

from wtgs._backend import Array
from wtgs._core.columns.rows import Columns


class StackedColumns(Columns):
    """Of a stacked design. It holds each term's N values once, and works on those."""

    def _load(self) -> None:
        bk, data = self.target.bk, self.target.data
        assert data.stack is not None
        self._stack, depth = data.stack, data.stack.depth
        # A block has whole terms, after id 0 if it has that. What is left over is padding.
        self._first = int(self.target.config.block_size is None)
        heads = self.ids[self._first : len(self.ids) - depth : depth]
        self._values = self._stack.centred(bk, data.covariates, self._stack.split(heads)[0])
        self._stop = self._first + len(heads) * depth
        self._margins = self._first, len(self.ids) - self._stop

    def _by_position(self, by_term: Array) -> Array:
        return self.target.bk.xp.pad(by_term.ravel(), self._margins)

    def at(self, positions: Array) -> Array:
        terms, which = self._stack.split(positions + 1 - self._first)
        place = self.target.bk.xp.clip(terms, 0, len(self._values) - 1)
        return self._stack.columns((place == terms)[..., None] * self._values[place], which)

    def project(self, vector: Array) -> Array:
        return self._by_position(self._values @ self._stack.folded(vector).T)

    def squares(self, weights: Array) -> Array:
        return self._by_position(self._values**2 @ self._stack.folded(weights, 2).T)

    def all_products(self, weights: Array) -> Array:
        contrasts, (count, rows) = self._stack.contrasts, self._values.shape
        depth, pairs = self._stack.depth, contrasts.T[:, None] * contrasts.T
        weighted = self._values[:, None, None] * (pairs @ weights.reshape(-1, rows))
        found = (weighted.reshape(-1, rows) @ self._values.T).reshape(count * depth, depth, count)
        return self.target.bk.xp.pad(found.swapaxes(1, 2).reshape(len(found), -1), self._margins)

    def predictor(self, coefficients: Array) -> Array:
        """Several may be stacked."""
        lead, (count, rows) = coefficients.shape[:-1], self._values.shape
        by_term = coefficients[..., self._first : self._stop].reshape(*lead, count, -1)
        sums = (by_term.swapaxes(-1, -2).reshape(-1, count) @ self._values).reshape(*lead, -1, rows)
        each = enumerate(self._stack.contrasts.T)
        blocks: Array = sum(column[:, None] * sums[..., d, None, :] for d, column in each)
        return blocks.reshape(*lead, -1)

    def after_flips(
        self, score: Callable[[Array], Array], steps: Array, members: Array, slopes: Array
    ) -> Array:
        xp, depth = self.target.bk.xp, self._stack.depth
        held = 1.0 * (members[:, None] == xp.arange(len(steps)))
        left = xp.diag(1.0 * (held.sum(axis=0) == 0)) - slopes @ held
        changes = self.group_sums(steps[:, None] * left)[self._first : self._stop : depth]
        return self._by_position(xp.repeat(score(self.predictor(changes)), depth))
