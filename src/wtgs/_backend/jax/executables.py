"""Compiles a program once, however often it is traced afresh."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax


class Lowered:
    """A jaxpr as a function of its constants and inputs. It equals another if their programs do."""

    def __init__(self, jaxpr: Any, constants: list[Any], inputs: Any = ()) -> None:
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]
        evaluate = jax.jit(partial(jax.core.eval_jaxpr, jaxpr), keep_unused=True)
        self.lowered = lowered = evaluate.lower(constants, *shapes)
        self.text = lowered.as_text()
        types = [x.dtype for x in jax.tree.leaves((lowered.args_info, lowered.out_info))]
        places = [getattr(x, "sharding", None) for x in constants], jax.default_device.value
        # The text does not say which Python function a callback calls.
        own = object() if "callback" in self.text else None
        self.key = self.text, lowered.in_tree, lowered.out_tree, types, places, own

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lowered) and self.key == other.key


@lru_cache(maxsize=32)
def executable(program: Lowered, optimise: bool = True) -> Callable[..., Any]:
    plain: dict[str, Any] = {"xla_backend_optimization_level": 0}
    return program.lowered.compile(None if optimise else plain)
