"""What Pyro's runner kept of its last finished run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from wtgs._backend.checksum import checksum
from wtgs._core.state import Batches
from wtgs._inputs import HelperModel
from wtgs._inputs.fits import Fits
from wtgs._run import health, stored
from wtgs._run.draws import Draws, Health
from wtgs._run.fingerprint import Fingerprint
from wtgs._run.preparing import recover
from wtgs._run.run import Run, Settings
from wtgs.pyro import _private
from wtgs.pyro._host import Host


def digests(draw: Mapping[str, torch.Tensor]) -> dict[str, int]:
    return {name: checksum(value.numpy(force=True).ravel())[-1] for name, value in draw.items()}


@dataclass(frozen=True)
class Receipt:
    """Ties a chain's draws to their run. It travels with the chain's diagnostics."""

    run: Run | Fingerprint = field(repr=False)
    """A pickle, such as one from a worker process, keeps only its fingerprint."""
    last_draw: dict[str, int] = field(repr=False)

    @property
    def fingerprint(self) -> Fingerprint:
        return self.run.fingerprint if isinstance(self.run, Run) else self.run

    def __reduce__(self) -> tuple[Any, ...]:
        plain = {"witness": stored.to_plain(self.fingerprint), "last_draw": self.last_draw}
        model = self.run.settings.model if isinstance(self.run, Run) else None
        if isinstance(model, HelperModel):  # a worker's copy saw the frame, and the user's did not
            plain["fits"] = model.fits.to_plain()
        return restore, (stored.VERSION, plain)


def restore(version: int, plain: dict[str, Any]) -> Receipt:
    stored.check_version(version)
    if "fits" in plain:
        Fits.from_plain(plain["fits"])
    return Receipt(Fingerprint(**plain["witness"]), plain["last_draw"])


restore.__module__, restore.__qualname__ = "wtgs.pyro", "_restore"


def finished(settings: Settings, mcmc: Any) -> Draws:
    chains = _private.finished_chains(mcmc)
    if chains is None:
        raise ValueError("This MCMC has no draws yet. Call mcmc.run(...) before summarize.")
    samples = mcmc.get_samples(group_by_chain=True)
    receipts = [chain["wtgs run"] for chain in chains if "wtgs run" in chain]
    for number, receipt in enumerate(receipts):
        last = {k: v[number, -1] for k, v in samples.items() if k not in mcmc.transforms}
        same = repr(receipt.fingerprint) == repr(receipts[0].fingerprint)
        if not (same and digests(last).items() <= receipt.last_draw.items()):
            raise ValueError(
                "A later run of this MCMC failed after some of its chains had finished, and Pyro "
                "has mixed their records with the earlier draws. Run it again."
            )
    run = receipts[0].run if receipts else None
    if not isinstance(run, Run):
        run = recover(settings, Host, _private.arguments(mcmc), run)
    accounts = [chain["sampler health"] for chain in chains]
    account = {k: np.stack([one[k] for one in accounts]) for k in accounts[0]}
    batches = None
    if "pip batches" in chains[0]:
        fields = ([getattr(d["pip batches"], k) for d in chains] for k in Batches._fields)
        batches = health.pip_batches(Batches(*map(np.stack, fields)))
    samples = {name: value.numpy(force=True) for name, value in samples.items()}
    return run.draws(samples, Health(**account), batches)
