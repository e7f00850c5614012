"""Ways of running a model's torch operations while it is read."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from wtgs._backend.layout import LARGE

_QUERIES = ("__get__", "__set__", "__hash__", "size", "dim", "numel")


class Watch(TorchFunctionMode):
    """Notes the matrices that a model's operations take."""

    def __init__(self) -> None:
        super().__init__()
        self.matrices: dict[int, torch.Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in args:
            if isinstance(value, torch.Tensor) and value.ndim == 2:
                self.matrices.setdefault(id(value), value)
        return func(*args, **(kwargs or {}))


class Widen(TorchFunctionMode):
    """Does float32 operations in float64, without touching the data or torch's default dtype.

    It also reuses the last run's work on large data, such as a standardised copy of X.
    """

    def __init__(self) -> None:
        super().__init__()
        self._earlier: dict[Any, Any] = {}
        self._current: dict[Any, Any] = {}
        self._results: set[int] = set()

    def __enter__(self) -> "Widen":
        self._earlier, self._current, self._results = self._current, {}, set()
        return super().__enter__()

    def _wide(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._wide, value))
        if value is torch.float32:
            return torch.float64
        if isinstance(value, torch.Tensor) and value.dtype == torch.float32:
            return self._call(torch.Tensor.double, (value,), {})
        return value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _QUERIES or "out" in kwargs:
            return func(*args, **kwargs)
        kwargs = {key: self._wide(value) for key, value in kwargs.items()}
        if name == "__setitem__" or (name.endswith("_") and not name.endswith("__")):
            return func(args[0], *self._wide(args[1:]), **kwargs)
        result = self._call(
            torch.Tensor.double if name == "float" else func, self._wide(args), kwargs
        )
        return self._wide(result) if isinstance(result, torch.Tensor) else result

    def _call(self, func: Any, args: Any, kwargs: Any) -> Any:
        key = self._key(func, args, kwargs)
        if key is None or (key in self._current and func is not torch.Tensor.double):
            # Two results in one run must not be one tensor, as either may be written to.
            return func(*args, **kwargs)
        entry = self._current.get(key) or self._earlier.get(key)
        if entry is None or entry[0]._version != entry[1]:
            random_state = torch.get_rng_state()
            result = func(*args, **kwargs)
            if not (isinstance(result, torch.Tensor) and random_state.equal(torch.get_rng_state())):
                return result
            entry = result, result._version, (args, kwargs)  # held, so their ids stay theirs
        self._current[key] = entry
        self._results.add(id(entry[0]))
        return entry[0]

    def _key(self, func: Any, args: Any, kwargs: Any) -> Any:
        """None unless the call can be reused and is on large data, or on what came of them."""
        values = (*args, *kwargs.values())
        tensors = [value for value in values if isinstance(value, torch.Tensor)]
        if not any(id(t) in self._results or t.numel() >= LARGE for t in tensors):
            return None
        if any(t.requires_grad or not t.is_cpu or t.is_inference() for t in tensors):
            return None
        parts: list[Any] = []
        for value in values:
            if isinstance(value, torch.Tensor):
                parts.append((id(value), value._version))
            elif isinstance(value, int | float | torch.dtype | None):
                parts.append((type(value), value))
            else:
                return None
        return func, tuple(kwargs), tuple(parts)
