"""Watches a chain from the progress bar's loop: its text, and its faults."""

import math
import time

from wtgs._run import health
from wtgs._run import sites as _sites
from wtgs.numpyro._engine import Engine
from wtgs.numpyro._state import State

_SECONDS = 0.2


class Progress:
    """Reads the state only now and then: that waits for the device, which otherwise runs ahead.

    With `num_draws`, it is shown each draw of a run and must warn of the chain's faults.
    """

    def __init__(self, engine: Engine, num_draws: int | None = None) -> None:
        self._engine, self._left = engine, num_draws
        self._read_at, self._text, self._faults = -math.inf, "", 0

    def text(self, state: State) -> str:
        if self._left is not None:
            self._left -= 1
        if self._left == 0 or time.monotonic() - self._read_at > _SECONDS:
            self._read(state)
        return self._text

    def _read(self, state: State) -> None:
        config, chain = state.chain.program.config, state.chain.on_host()
        parts = _sites.progress(config, chain, int(state.num_flips))
        if hasattr(state.inner_state, "mean_accept_prob"):
            parts["inner acc. prob"] = f"{float(state.inner_state.mean_accept_prob):.2f}"
        self._text = ", ".join(f"{name}={value}" for name, value in parts.items())
        self._read_at = time.monotonic()
        if self._left is not None:
            known, self._faults = self._faults, self._engine.fault_code(config, chain)
            health.warn(config, self._faults & ~known)
