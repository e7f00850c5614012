"""What NumPyro's runner kept of its last finished run."""

from typing import Any

import jax
import numpy as np

from wtgs._reading import EXTRAS
from wtgs._run import health
from wtgs._run.draws import Draws
from wtgs._run.preparing import recover
from wtgs._run.run import Run, Settings
from wtgs.numpyro._carry import State
from wtgs.numpyro._host import Host
from wtgs.numpyro._private import arguments


def _find_state(state: Any, path: str = "") -> tuple[State, str] | None:
    """Our state within a composite kernel's, and its prefix in `extra_fields`."""
    if isinstance(state, State):
        return state, path
    blocks = enumerate(getattr(state, "block_states", ()))
    return next(filter(None, (_find_state(s, f"{path}block_states.{i}.") for i, s in blocks)), None)


def finished(settings: Settings, mcmc: Any) -> Draws:
    found = _find_state(mcmc.last_state)
    if found is None:
        raise ValueError("This MCMC has no draws yet. Call mcmc.run(...) before summarize.")
    state, prefix = found
    run, static, chain = state.run, state.static, state.on_host
    if not isinstance(run, Run):
        run = recover(settings, Host, arguments(mcmc), run, static.given)
    fields, names = mcmc.get_extra_fields(True), zip(EXTRAS, static.extras, strict=False)
    samples = {name: fields[prefix + field] for field, name in names if prefix + field in fields}
    samples = jax.tree.map(np.asarray, samples | mcmc.get_samples(group_by_chain=True))
    if not np.ndim(chain.iteration):
        chain = jax.tree.map(lambda x: x[None], chain)
    kept = max((value.shape[1] for value in samples.values()), default=1)
    if (chain.iteration - chain.num_warmup < max(kept, 1)).any():
        raise ValueError(
            "This MCMC's last run was its warm-up, or began in it, so its draws are not from the "
            "posterior. Call mcmc.run(...) before summarize."
        )
    batches = chain.batches and health.pip_batches(chain.batches)
    return run.draws(samples, run.route.health(static, chain), batches)
