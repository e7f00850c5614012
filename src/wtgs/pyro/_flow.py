"""A Pyro model's data-flow graph, from the torch operations of one run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from wtgs._reading.flow import Function, Node, Op, by_name, part_of

_OPS = by_name(
    {
        Op.MOVE: "T atleast_1d atleast_2d broadcast_to cat chunk column_stack concat concatenate "
        "diag diag_embed diagonal expand expand_as flatten flip gather getitem hstack index_put "
        "index_select mT moveaxis movedim narrow pad permute ravel repeat repeat_interleave "
        "reshape reshape_as roll scatter select setitem split squeeze stack swapaxes t take "
        "take_along_dim tile transpose tril triu unbind unflatten unsqueeze view view_as vstack",
        Op.SUM: "cumsum index_add mean scatter_add sum",
        Op.DOT: "bmm dot einsum ger inner kron linalg_matmul linalg_multi_dot linalg_vecdot linear "
        "matmul mm mv outer tensordot vdot _sparse_mm",
        Op.COPY: "as_tensor bool clone contiguous cpu cuda data detach double float int long "
        "requires_grad to type type_as",
        Op.ADD: "add neg negative sub subtract",
        Op.MULTIPLY: "mul multiply",
        Op.DIVIDE: "div divide true_divide truediv",
        Op.SELECT: "masked_fill where",
        Op.SQUARE: "square",
        Op.POWER: "pow reciprocal rsqrt sqrt",
        Op.EXP: "exp exp2",
        Op.LOG: "log log10 log2",
        Op.SMOOTH: "atan cos cosh erf erfc expit expm1 log1p log_sigmoid logit ndtr sigmoid sin "
        "sinh tanh",
        Op.PIECEWISE: "abs and ceil clamp clip eq floor ge gt invert le logical_and logical_not "
        "logical_or lt maximum minimum ne or round sign xor",
    }
)
_QUERIES = {
    *("__format__", "__get__", "__hash__", "__len__", "__repr__", "dim", "element_size"),
    *("is_complex", "is_contiguous", "is_floating_point", "ndimension", "nelement", "numel"),
    *("result_type", "size", "stride"),
}
"""What reads none of a tensor's entries, or only prints them."""
_SIZED_BY_VALUE = {
    *("arange", "argwhere", "bincount", "masked_select", "nonzero", "repeat_interleave"),
    *("unique", "unique_consecutive"),
}
_CONSTANT = 0


class _Input(NamedTuple):
    position: int


def _mapped(change: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) in (list, tuple):
        return type(tree)(_mapped(change, item) for item in tree)
    if isinstance(tree, dict):
        return {key: _mapped(change, item) for key, item in tree.items()}
    return change(tree)


def _tensors(tree: Any) -> Iterator[torch.Tensor]:
    if isinstance(tree, torch.Tensor):
        yield tree
    elif isinstance(tree, list | tuple | dict):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from _tensors(item)
    elif isinstance(tree, slice):
        yield from _tensors((tree.start, tree.stop, tree.step))


def _memory(tensor: torch.Tensor) -> int:
    """Equal for a tensor and its views."""
    dense = tensor.layout == torch.strided and tensor.numel() > 0
    return tensor.untyped_storage().data_ptr() if dense else id(tensor)


def _name(func: Any) -> tuple[str, bool, bool]:
    """Its plain name, whether its operands are swapped, and whether it writes to the first."""
    name = getattr(func, "__name__", "")
    if name == "__get__":
        name = getattr(func.__self__, "__name__", name)
    if name.startswith("__"):
        name = name.strip("_")
        if name not in _OPS and name[0] in "ir" and name[1:] in _OPS:
            return name[1:], name[0] == "r", name[0] == "i"
        return name, False, name == "setitem"
    return name.removeprefix("special_").removesuffix("_"), False, name.endswith("_")


def _operands(name: str, args: Any, kwargs: Any) -> tuple[Op, list[Any]]:
    """An operation's kind, and those of its arguments that the kind speaks of."""
    op = _OPS.get(name, Op.UNKNOWN)
    if not args or kwargs.get("rounding_mode") or kwargs.get("reduce") or "out" in kwargs:
        return Op.UNKNOWN, []
    if name == "where" and len(args) == 3:
        return op, list(args)
    if name == "masked_fill":
        named = dict(zip(("input", "mask", "value"), args, strict=False)) | kwargs
        return op, [named["mask"], named["input"], named["value"]]
    if name == "embedding":
        return (Op.UNKNOWN, []) if kwargs.get("max_norm") else (Op.MOVE, list(args[1:2]))
    if name == "setitem":
        masked = getattr(args[1], "dtype", None) == torch.bool and not np.ndim(args[2])
        return (Op.SELECT, [args[1], args[0], args[2]]) if masked else (op, [args[0], args[2]])
    if name in ("index_add", "index_put", "scatter", "scatter_add"):
        return Op.SUM if name == "index_put" else op, [args[0], args[-1]]
    if name == "pow" and isinstance(args[-1], int | float) and args[-1] == 2:
        return Op.SQUARE, [args[0]]
    if op in (Op.DOT, Op.PIECEWISE):
        return op, [*_tensors((args, kwargs))]
    if op in (Op.ADD, Op.MULTIPLY, Op.DIVIDE) or name == "pow":
        complete = len(args) > 1 or name.startswith("neg")
        return (op, list(args[:2])) if complete else (Op.UNKNOWN, [])
    if op == Op.SELECT or (name == "logit" and (len(args) > 1 or kwargs)):  # its `eps` clips
        return Op.UNKNOWN, []
    return op, [*_tensors(args[0])]


def _without_examples(name: str, args: Any) -> Any:
    """The arguments, less those of which only the shape, dtype or device is read."""
    if name.startswith("new_") or name.endswith("_like"):
        return args[1:]
    return args[:1] if name.endswith("_as") or name == "to" else args


class _Kernels(TorchDispatchMode):
    """Reports the arguments of every kernel, even those that TorchScript runs unseen."""

    def __init__(self, report: Callable[[Any], None]) -> None:
        super().__init__()
        self._report = report

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would take a second to import its compiler

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._report(args)
        return func(*args, **(kwargs or {}))


class Recorder(TorchFunctionMode):
    """Notes each operation that takes a latent value, or anything computed from one."""

    def __init__(self) -> None:
        super().__init__()
        self.nodes = [Node(Op.UNKNOWN, compute=lambda _: None)]
        self.latent: dict[str, int] = {}
        self.escapes: list[int] = []
        self._known: dict[int, tuple[int, torch.Tensor]] = {}  # held, so their ids stay theirs
        self._written: dict[int, int] = {}
        self._paused = False

    @contextmanager
    def recording(self) -> Iterator[None]:
        with self, _Kernels(self._note_unseen):
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    def _note_unseen(self, args: Any) -> None:
        if not self._paused:
            self.escapes += map(self.position, _tensors(args))

    def merged(self, value: torch.Tensor, start: int) -> int:
        """A value's node, which takes in the escapes from `start` on: they can affect only it."""
        inputs, self.escapes = (self.position(value), *self.escapes[start:]), self.escapes[:start]
        return self._add(Node(Op.UNKNOWN, inputs))

    def declare(self, name: str, value: torch.Tensor) -> None:
        self.latent[name] = self._add(Node(Op.UNKNOWN), value)

    def position(self, value: Any) -> int:
        with self.paused():
            return self._position(value)

    def _position(self, value: Any) -> int:
        if not isinstance(value, torch.Tensor):
            return _CONSTANT
        found = self._known.get(id(value), (_CONSTANT,))[0]
        try:
            written = self._written.get(_memory(value), _CONSTANT)
        except NotImplementedError:  # within `torch.vmap`, which wraps tensors unseen
            self.escapes += self.latent.values()
            return found
        return self._add(Node(Op.UNKNOWN, (found, written)), value) if written > found else found

    def _add(self, node: Node, tensor: torch.Tensor | None = None) -> int:
        if tensor is not None:
            floating = tensor.is_floating_point()
            node = node._replace(shape=tuple(tensor.shape), dtype=tensor.dtype, floating=floating)
            self._known[id(tensor)] = len(self.nodes), tensor
        self.nodes.append(node)
        return len(self.nodes) - 1

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = func if self._paused else partial(self._call, func)
        with self.paused():
            return call(*args, **(kwargs or {}))

    def _call(self, func: Any, /, *args: Any, **kwargs: Any) -> Any:
        name, swapped, writes = _name(func)
        read = _tensors((_without_examples(name, args), kwargs))
        inputs = {id(tensor): self._position(tensor) for tensor in read}
        # The second is how a distribution validates its arguments.
        if not any(inputs.values()) or name == "_is_all_true":
            return func(*args, **kwargs)
        if (result := self._in_steps(name, func, args, kwargs)) is not None:
            return result

        def frozen(value: Any) -> Any:
            if isinstance(value, torch.Tensor) and inputs.get(id(value)):
                return _Input(inputs[id(value)])
            return value.clone() if writes and value is args[0] else value

        call = _mapped(frozen, (args, kwargs))

        def compute(values: dict[int, Any]) -> Any:
            own, named = _mapped(lambda x: values[x[0]] if isinstance(x, _Input) else x, call)
            own = (own[0].clone(), *own[1:]) if writes else own
            found = func(*own, **named)
            return own[0] if writes else found

        result = func(*args, **kwargs)
        target = args[0] if writes else result
        op, operands = _operands(name, args[::-1] if swapped else args, kwargs)
        positions = tuple(inputs.get(id(operand), _CONSTANT) for operand in operands)
        controls = tuple({*inputs.values()} - {*positions, _CONSTANT})
        results = [*_tensors(target)]
        if _is_sized_by_value(name, args, inputs) or not (
            results or getattr(func, "__name__", "") in _QUERIES
        ):
            self.escapes += inputs.values()
        elif isinstance(target, torch.Tensor):
            self._add(Node(_rounded(op, args, target), positions, controls, compute), target)
            in_place = id(target) in inputs and op not in (Op.MOVE, Op.COPY)
            if writes or in_place:
                self._written[_memory(target)] = len(self.nodes) - 1
        elif results:
            whole = self._add(Node(op, positions, controls, compute))
            for index, part in enumerate(results):
                self._add(part_of(whole, index), part)
        return result

    def _in_steps(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        """The result of an operation that is better seen as several, or else None."""
        if kwargs:
            return None
        if name == "broadcast_tensors":
            shape = func(*args)[0].shape
            return tuple(self._call(torch.Tensor.expand, tensor, shape) for tensor in args)
        if name == "linear" and len(args) == 3 and args[2] is not None:
            return self._call(torch.add, self._call(func, *args[:2]), args[2])
        if func in (torch.addmm, torch.addmv):
            return self._call(torch.add, args[0], self._call(torch.matmul, *args[1:]))
        if func is torch.addcmul:
            return self._call(torch.add, args[0], self._call(torch.mul, *args[1:]))
        if func is torch.Tensor.where:
            return self._call(torch.where, args[1], args[0], args[2])
        return None


def _rounded(op: Op, args: Any, result: torch.Tensor) -> Op:
    """An operation's kind, given that its result may be a whole number or a truth value."""
    if result.is_floating_point() or op in (Op.MOVE, Op.SELECT, Op.MULTIPLY, Op.PIECEWISE):
        return op
    if result.dtype == torch.bool or any(x.is_floating_point() for x in _tensors(args[:1])):
        return Op.PIECEWISE if op in (Op.COPY, Op.ADD) else Op.UNKNOWN
    return op


def _is_sized_by_value(name: str, args: Any, inputs: dict[int, int]) -> bool:
    """Whether Python can learn of a latent value from the shape of the result."""
    if name == "getitem":
        index = args[1] if isinstance(args[1], tuple) else args[1:]
        bounds = _tensors([part for part in index if isinstance(part, slice)])
        masks = (part for part in _tensors(index) if part.dtype == torch.bool)
        return any(inputs[id(part)] for part in (*bounds, *masks))
    if name == "repeat_interleave" and len(args) > 1:
        return bool(inputs.get(id(args[1])))
    return name in _SIZED_BY_VALUE or (name == "where" and len(args) == 1)


def compiler(device: torch.device) -> Callable[..., Function]:
    def compile(function: Callable[[list[Any]], list[Any]], dtypes: list[Any]) -> Function:
        @torch.no_grad()
        def run(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
            pairs = zip(arrays, dtypes, strict=True)
            tensors = [torch.tensor(x, dtype=dtype, device=device) for x, dtype in pairs]
            return [result.numpy(force=True) for result in function(tensors)]

        return run

    return compile
