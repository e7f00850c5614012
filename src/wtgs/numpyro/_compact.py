"""A compact run's draws, which refuse to stand in for the sites that they leave out."""

from collections.abc import Mapping
from typing import Any

import jax

from wtgs._run.sites import COMPACT_DRAWS
from wtgs.numpyro._private import handlers


@jax.tree_util.register_pytree_node_class
class CompactDraws(dict[str, Any]):
    """`Predictive` asks for each site with `get`, and draws one that is absent from its prior."""

    def __init__(self, sites: Mapping[str, Any], left_out: tuple[str, ...]) -> None:
        super().__init__(sites)
        self.left_out = left_out

    def get(self, name: str, default: Any = None, /) -> Any:
        if name in self.left_out and name not in self and handlers():  # a model is running
            raise ValueError(COMPACT_DRAWS)
        return super().get(name, default)

    def copy(self) -> "CompactDraws":
        return CompactDraws(self, self.left_out)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (dict(self),), self.left_out

    @classmethod
    def tree_unflatten(cls, left_out: tuple[str, ...], children: Any) -> "CompactDraws":
        return cls(children[0], left_out)

    def __reduce__(self) -> tuple[Any, ...]:
        return CompactDraws, (dict(self), self.left_out)


CompactDraws.__module__, CompactDraws.__qualname__ = "wtgs.numpyro", "_CompactDraws"
