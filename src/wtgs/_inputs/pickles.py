"""The version that a pickled helper model or named matrix carries.

Version 0 has no mark, and names these, which must stay importable: `arrays.NamedMatrix`,
`helper.BinomialModel`, `helper.DispersedModel`, `priors.Priors`, `priors.PerColumn`,
`priors.Dispersion`, and each framework's class in its `_models`.

Version 1 read frames and classes by other rules, so such a model keeps the codings that it holds.
"""

import pickle
from typing import Any

VERSION = 2


def versioned(**fields: Any) -> dict[str, Any]:
    return {"version": VERSION, **fields}


def opened(state: dict[str, Any], what: str) -> dict[str, Any]:
    """The fields of a pickle that this release can read."""
    fields = dict(state)
    version = fields.pop("version", 0)
    if version > VERSION:
        raise pickle.UnpicklingError(
            f"This {what} was pickled by a newer wtgs (format {version}; this one reads up to "
            f"{VERSION}). Upgrade wtgs to open it."
        )
    return fields
