"""Runs chains to their end without a framework's runner.

Many chains are grouped into superchains (Margossian et al., 2024). Each superchain has a dispersed
start and a whole warm-up of its own, and only then forks into its chains. So every chain, however
short, is as near the posterior as a single one would be, and superchains are independent: their
spread gives the Monte Carlo error. In the draws a superchain stands as one chain, so importance
weights are normalised over all of it, and the bias of a ratio does not grow as chains get shorter.
"""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from wtgs._run import health, memory
from wtgs._run.draws import Draws, Health
from wtgs._run.host import Sites
from wtgs._run.run import Run

Seed = np.random.SeedSequence
LEAST_SUPERCHAINS = 16


def child(seed: Seed, *path: int) -> Seed:
    """Unlike `spawn`, this leaves `seed` as it was."""
    return Seed(seed.entropy, spawn_key=(*seed.spawn_key, *path))


@dataclass(frozen=True)
class Schedule:
    num_warmup: int
    num_samples: int
    num_chains: int
    seed: Seed
    threads: int

    @property
    def nested(self) -> bool:
        return self.num_chains >= 2 * LEAST_SUPERCHAINS

    @property
    def superchains(self) -> int:
        """A number that divides the chains evenly if a small one does. Else chains are added."""
        if not self.nested:
            return self.num_chains
        counts = range(LEAST_SUPERCHAINS, min(2 * LEAST_SUPERCHAINS, self.num_chains // 2 + 1))
        return next((n for n in counts if self.num_chains % n == 0), LEAST_SUPERCHAINS)

    @property
    def subchains(self) -> int:
        return -(-self.num_chains // self.superchains)

    @property
    def parting(self) -> int:
        """The last draws of warm-up, in which a superchain's chains drift apart."""
        return self.nested * min(self.num_warmup // 4, self.num_samples)

    @property
    def adapting(self) -> int:
        return self.num_warmup - self.parting


class Stepper(Protocol):
    """Starts and advances one run's chains."""

    @property
    def lockstep(self) -> bool:
        """Whether `advance` takes many chains at once. Otherwise it takes one."""

    @property
    def threadsafe(self) -> bool:
        """Whether several threads can gain by advancing chains at once."""

    @property
    def config(self) -> Any: ...

    def start(self, seed: Seed) -> Any: ...

    def advance(
        self, seeds: Sequence[Seed], states: list[Any], count: int, segment: int, keep: bool
    ) -> Iterator[Sites]:
        """Yields chunks of draws that lead with (chains, draws), and then updates `states`.

        A state may be in the list, or be passed, several times. Sums start anew in a new `segment`.
        """

    def chain(self, state: Any) -> Any:
        """The core's part, in NumPy."""

    def health(self, chain: Any) -> Health: ...


class _Driver:
    def __init__(self, run: Run, stepper: Stepper, schedule: Schedule) -> None:
        self._stepper, self._schedule, self._engine = stepper, schedule, run.route.host.engine
        self._lock, self.stop = threading.Lock(), threading.Event()
        self.samples: dict[str, np.ndarray] = {}
        """They lead with (superchains, draws, subchains)."""

    def _stored_type(self, dtype: np.dtype) -> np.dtype:
        """As the framework's own runner would keep it."""
        floats = self._engine.dtype
        if dtype.kind == "f" or not (self._engine.traced or dtype == np.int32):
            return floats
        return np.dtype(f"i{floats.itemsize}") if dtype == np.int64 else dtype

    def _store(self, places: Sequence[tuple[int, int]], first: int, chunk: Sites) -> int:
        schedule, (superchain, subchain) = self._schedule, np.array(places).T
        lead, stop = (schedule.superchains, schedule.num_samples, schedule.subchains), first
        for name, value in chunk.items():
            with self._lock:
                if name not in self.samples:
                    dtype = self._stored_type(value.dtype)
                    self.samples[name] = np.empty(lead + value.shape[2:], dtype)
            stop = first + value.shape[1]
            self.samples[name][superchain, first:stop, subchain] = value
        return stop

    def _advance(self, places: Sequence[tuple[int, int]], states: list[Any], phase: int) -> None:
        schedule, done = self._schedule, 0
        count = (schedule.adapting, schedule.parting, schedule.num_samples)[phase]
        seeds = [child(schedule.seed, *place, phase) for place in places]
        for chunk in (
            self._stepper.advance(seeds, states, count, phase, phase == 2) if count else ()
        ):
            if self.stop.is_set():
                raise CancelledError
            done = self._store(places, done, chunk)

    def superchains(self, starts: dict[int, Any]) -> list[Any]:
        """Runs those that advance together. Returns the core's part of each, pooled."""
        stepper, size, warm = self._stepper, self._schedule.subchains, [*starts.values()]
        self._advance([(number, 0) for number in starts], warm, 0)
        places = [(number, k) for number in starts for k in range(size)]
        width = len(places) if stepper.lockstep else 1
        ends: list[Any] = []
        for first in range(0, len(places), width):
            states = [warm[k // size] for k in range(first, first + width)]
            for phase in (1, 2):
                self._advance(places[first : first + width], states, phase)
            ends += map(stepper.chain, states)
        return [_pooled(ends[first : first + size]) for first in range(0, len(ends), size)]


def _pooled(chains: Sequence[Any]) -> Any:
    """The first of a superchain's chains, with the counts and sums of them all."""

    def added(parts: Sequence[Any], *names: str) -> Any:
        found = (name for name in names if hasattr(parts[0], name))
        return parts[0]._replace(**{k: sum(getattr(part, k) for part in parts) for k in found})

    batches = chains[0].batches and added([c.batches for c in chains], "weighted_sum", "weight")
    return added(chains, "counts", "switches")._replace(batches=batches)


def _stacked(parts: Sequence[Any]) -> Any:
    fields = zip(*parts, strict=True)
    return type(parts[0])(*(None if x[0] is None else np.stack(x) for x in fields))


def _check_fits(run: Run, schedule: Schedule) -> None:
    draws = schedule.superchains * schedule.subchains * schedule.num_samples
    need = draws * sum(run.wide_sites.values()) * run.route.host.engine.dtype.itemsize
    if need > memory.capacity() / 2:
        raise ValueError(
            f"{draws:,} draws of {list(run.wide_sites)} take {need / 1e9:,.1f} GB, which is over "
            "half the memory. Pass compact=True to the kernel, which keeps sums instead."
        )


def drive(run: Run, stepper: Stepper, schedule: Schedule) -> Draws:
    """It warns of faults, in the caller's thread."""
    _check_fits(run, schedule)
    driver, numbers = _Driver(run, stepper, schedule), range(schedule.superchains)
    starts = {number: stepper.start(child(schedule.seed, number)) for number in numbers}
    tasks = [starts] if stepper.lockstep else [{k: state} for k, state in starts.items()]
    threads = min(schedule.threads, len(tasks)) if stepper.threadsafe else 1
    with ThreadPoolExecutor(threads) as pool:
        try:
            found = (pool.map if threads > 1 else map)(driver.superchains, tasks)
            chains = [chain for part in found for chain in part]
        finally:
            driver.stop.set()
    account = _stacked([stepper.health(chain) for chain in chains])
    health.warn(stepper.config, account.truncated.any() + 2 * account.numerical_failures.any())
    batches = chains[0].batches and health.pip_batches(_stacked([c.batches for c in chains]))
    lead = schedule.superchains, schedule.num_samples * schedule.subchains
    samples = {name: x.reshape(lead + x.shape[3:]) for name, x in driver.samples.items()}
    return replace(run.draws(samples, account, batches), subchains=schedule.subchains)
