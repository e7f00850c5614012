"""Several NumPyro chains from one compiled loop."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass
class OneByOne:
    """A `chain_method` like "sequential", which would compile each chain's loop anew."""

    before: Callable[[], object] | None = None
    after: Callable[[], object] | None = None
    """These two are called around each chain, and are not timed."""
    compile_seconds: float = 0.0
    seconds: list[float] = field(default_factory=list)
    """Of each chain."""

    def __call__(self, run_chain: Callable[[Any], Any]) -> Callable[[Any], Any]:
        import jax

        def run_all(starts: Any) -> Any:
            count = len(jax.tree.leaves(starts)[0])
            each = [jax.tree.map(lambda x, k=k: x[k], starts) for k in range(count)]
            began = time.perf_counter()
            compiled, chains = jax.jit(run_chain).lower(each[0]).compile(), []
            self.compile_seconds = time.perf_counter() - began
            for start in each:
                if self.before:
                    self.before()
                began = time.perf_counter()
                chains.append(jax.block_until_ready(compiled(start)))
                self.seconds.append(time.perf_counter() - began)
                if self.after:
                    self.after()
            return jax.tree.map(lambda *xs: jax.numpy.stack(xs), *chains)

        return run_all
