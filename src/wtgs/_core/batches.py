"""Accumulates a compact run's PIPs in a fixed amount of memory."""

from wtgs._backend import Array, Backend
from wtgs._core.state import Batches, Info


def add(bk: Backend, batches: Batches, info: Info, run: Array, counts: Array) -> Batches:
    """Add a draw if it `counts`. A new `run` starts from nothing."""
    xp, num = bk.xp, len(batches.weight)
    same_run = batches.run == run

    def make_room(_: Array, old: Batches) -> Batches:
        def halve(sums: Array) -> Array:
            pairs = sums.reshape(num // 2, 2, -1).sum(axis=1).ravel()
            return xp.concatenate([xp.where(same_run, pairs, 0), xp.zeros_like(pairs)])

        length = bk.select(same_run, 2 * old.length, 1)
        return Batches(
            halve(old.weighted_sum), halve(old.weight), length, old.count * same_run, run
        )

    filled = batches.count == num * batches.length
    batches = bk.for_loop(xp.logical_not(same_run) | filled, make_room, batches)
    batch, weight = batches.count // batches.length, info.weight * counts
    stride = len(batches.weighted_sum) // num
    return batches._replace(
        weighted_sum=bk.scatter_add(
            batches.weighted_sum, batch * stride + info.ids, weight * info.pip
        ),
        weight=batches.weight + weight * (xp.arange(num) == batch),
        count=batches.count + counts,
    )
