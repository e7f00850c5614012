"""From a file to its summary."""

import os
from pathlib import Path

from wtgs._results import archive, pooled, storage
from wtgs._results.summary import Summary


def load(path: str | os.PathLike[str]) -> Summary:
    """Read a file that `Summary.save` wrote. It needs neither framework, and runs no stored code.

    Raises `ValueError` for a file that is damaged, of another kind, or from a newer version.
    """
    header, arrays = archive.read(Path(path))
    try:
        if "imputations" in header:
            return pooled.from_parts(header, arrays)
        stored = storage.from_parts(header, arrays)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise archive.damaged(Path(path), error) from error
    return Summary(*stored)
