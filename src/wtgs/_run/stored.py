"""What a pickle holds of a kernel or a chain: plain values by name, and a version."""

import dataclasses
import typing
from collections.abc import Mapping
from typing import Any

VERSION = 3
_RENAMED = {
    "fuses": "clocks",
    "restlessness": "pip_variance",
    "arrears": "excess_rounds",
    "scouting": "adaptation",
    "block_groups": "most_active",
}
"""The fields of a chain that had other names in formats 1 and 2."""


def check_version(version: int) -> None:
    if version > VERSION:
        raise ValueError(
            f"This pickle has format version {version}, but this release of wtgs reads versions "
            f"up to {VERSION}. Upgrade wtgs to open it."
        )


def _is_record(kind: Any) -> bool:
    return hasattr(kind, "_fields") or dataclasses.is_dataclass(kind)


def to_plain(value: Any) -> Any:
    """Our named tuples and dataclasses as dicts, all the way down."""
    if not (_is_record(type(value)) and type(value).__module__.startswith("wtgs.")):
        return value
    fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
    return {name: to_plain(item) for name, item in fields.items()}


def from_plain(kind: Any, plain: Mapping[str, Any]) -> Any:
    """The inverse. A field that has gone since is dropped, and a new one takes its default."""
    found, plain = {}, {_RENAMED.get(name, name): value for name, value in plain.items()}
    for name, hint in typing.get_type_hints(kind).items():
        if name in plain:
            inner = next(filter(_is_record, (hint, *typing.get_args(hint))), None)
            nested = inner is not None and isinstance(plain[name], Mapping)
            found[name] = from_plain(inner, plain[name]) if nested else plain[name]
    return kind(**found)
