"""What a pickle holds of a summary: the parts of a saved file, and a hand-written model."""

import importlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from wtgs._results import archive, storage
from wtgs._results.without_rows import Findings
from wtgs._run import stored
from wtgs._run.draws import Draws, RegressionDraws
from wtgs._run.preparing import recover
from wtgs._run.run import Origin, Settings


def plain_origin(draws: Draws) -> dict[str, Any] | None:
    """None if the draws need no model, as a helper's do not, or if they have none."""
    helper = isinstance(draws, RegressionDraws) and draws.helper
    return None if helper or draws.origin is None else stored.to_plain(draws.origin)


def state(
    draws: Draws, warnings: Sequence[str], findings: Findings | None, origin: object
) -> dict[str, Any]:
    header, arrays = storage.parts(draws, warnings, findings, runs_model=origin is None)
    return {
        "version": archive.VERSION,
        "header": header,
        "arrays": arrays,
        "to_framework": draws.to_framework,
    }


def opened(state: dict[str, Any]) -> tuple[Draws, tuple[str, ...], Findings | None]:
    if state["version"] > archive.VERSION:
        raise ValueError("This summary was pickled by a newer wtgs: upgrade to open it.")
    draws, warnings, findings = storage.from_parts(state["header"], state["arrays"])
    return replace(draws, to_framework=state["to_framework"]), warnings, findings


def collect_again(plain: dict[str, Any], old: Draws) -> Draws:
    """The same draws with their model, which is read again on its arguments."""
    origin = stored.from_plain(Origin, plain)
    settings = Settings(origin.model, None, origin.names, origin.options)
    host = importlib.import_module(origin.host).Host
    run = recover(settings, host, origin.arguments, origin.fingerprint, origin.given)
    draws = run.draws(origin.samples, origin.health, origin.batches)
    return replace(draws, subchains=old.subchains, sites=old.sites)
