"""A formula's computed factors, such as `log(a)`, evaluated from their syntax trees.

A formula may come from a file, so none of it is run as Python. A row's value depends on that row
and on the state that transforms took from the fitted rows, and on nothing else.
"""

import ast
import copy
import inspect
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from wtgs._inputs.optional import optional

BACKTICKED = r"`(?:[^`]|``)*`"
QUOTED = rf"""{BACKTICKED}|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""

_SCALINGS = ("center", "scale", "standardize")
BASES = ("bs", "cc", "cr", "cs", "poly")
_FUNCTIONS = ("exp", "exp2", "exp10", "log", "log2", "log10")
_CONTRASTS = ("diff", "helmert", "poly", "sum", "treatment")
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_LOGIC = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ON_TRUTHS = {"invert": "logical_not"} | {
    f"bitwise_{kind}": f"logical_{kind}" for kind in ("and", "or", "xor", "not")
}
_LARGEST = {"degree": 50, "df": 1000, "knots": 1200}


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def unquoted(word: str) -> str:
    return word[1:-1].replace("``", "`") if word.startswith("`") else word


def parse(source: str) -> ast.expr:
    """Its syntax tree, in which a name that was in backticks still is."""
    stem, words = "_" * (1 + source.count("_")), dict[str, str]()

    def alias(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        words[name := f"{stem}{len(words)}"] = match[0]
        return f" {name} "

    tree = ast.parse(re.sub(QUOTED, alias, source).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = words.get(node.id, node.id)
    return tree


def column_nodes(node: ast.AST) -> Iterator[ast.Name]:
    """Where it reads a column, from left to right."""
    if isinstance(node, ast.Name):
        yield node
    elif not isinstance(node, ast.Attribute):
        for part in ast.iter_child_nodes(node):
            if part is not getattr(node, "func", None):
                yield from column_nodes(part)


class Evaluator:
    """Evaluates factors on a pandas frame. If `learning`, it adds what `state` lacks.

    `version` is that of `Formula`. Version 1 is evaluated as it was when its draws were sampled.
    """

    def __init__(self, frame: Any, state: dict[str, Any], learning: bool, version: int) -> None:
        self._frame, self._state, self._learning = frame, state, learning
        self._old = version == 1
        self._transforms = optional("formulaic.transforms", "formula").TRANSFORMS
        self._without_contrasts: list[Any] = []

    def __call__(self, factor: ast.expr) -> Any:
        self._factor = factor
        return self._rows(factor)

    def has_default_contrasts(self, value: Any) -> bool:
        """Whether a factor's value is a category whose contrasts the formula does not state."""
        if hasattr(value, "__formulaic_metadata__"):
            return any(value is other for other in self._without_contrasts)
        return is_category(value)

    def _rows(self, node: ast.expr) -> Any:
        if not _ndim(value := self._value(node)):
            raise ValueError(f"{ast.unparse(node)} must have a value for each row.")
        return value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(word):
                return self._frame[unquoted(word)]
            case ast.Constant(int() | float() | str() | None as constant):
                return constant
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](*self._numbers(operand))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](*self._numbers(left, right))
            case ast.BinOp(left, op, right) if type(op) in _LOGIC:
                return _LOGIC[type(op)](*self._operands(left, right))
            case ast.BinOp(left, ast.MatMult(), right) if self._old:
                return self._over_rows(node, np.matmul, left, right)
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                operands = self._operands(left, right)
                if self._learning and not self._old:
                    _check_comparable(node, *operands)
                return _COMPARISONS[type(op)](*operands)
            case ast.Call():
                return self._call(node)
        raise _refused(node)

    def _operands(self, *nodes: ast.expr) -> list[Any]:
        values = [self._value(node) for node in nodes]
        if {1, 2} <= set(map(_ndim, values)):
            raise ValueError("Multiply a basis by a column with `:`, as in poly(a, 2):b.")
        return values

    def _numbers(self, *nodes: ast.expr) -> list[Any]:
        """As floats: Python's integers and text can grow without bound, and True + True is True."""
        values = self._operands(*nodes)
        for node, value in zip(nodes, values, strict=True):
            if value is None or isinstance(value, str | dict) or is_category(value):
                raise ValueError(f"{ast.unparse(node)} is not a number or a column of numbers.")
        if self._old:
            return [value if _ndim(value) else np.float64(value) for value in values]
        return [np.asarray(value, np.float64) for value in values]

    def _call(self, node: ast.Call) -> Any:
        name, count = ast.unparse(node.func), len(node.args)
        if name in (*_SCALINGS, *BASES, "C") and count:
            return self._transform(node, name)
        if node.keywords:
            raise _refused(node)
        if name == "I" and count == 1:
            return self._value(node.args[0])
        if name == "exp10" and count == 1:
            (x,) = self._numbers(*node.args)
            return x**10 if self._old else 10.0**x
        if name in _FUNCTIONS or name.startswith("np."):
            name = name.removeprefix("np.")
            function = vars(np).get(_ON_TRUTHS.get(name, name))
            if isinstance(function, np.ufunc) and (function.nin, function.nout) == (count, 1):
                if function.signature is None:
                    return function(*self._numbers(*node.args))
                if self._old:
                    return self._over_rows(node, function, *node.args)
        raise _refused(node)

    def _transform(self, node: ast.Call, name: str) -> Any:
        function, x = self._transforms[name], self._rows(node.args[0])
        args, kwargs = self._options(node.args[1:], node.keywords)
        _, *given = inspect.signature(function).bind(x, *args, **kwargs).arguments.items()
        options = dict(given)
        if "_state" in options:
            raise _refused(node)
        if name == "C":
            category = function(x, **options)
            if options.get("contrasts") is None:
                self._without_contrasts.append(category)
            return category
        state = self._state_of(node)
        if name in _SCALINGS:
            if any(map(_ndim, options.values())):
                raise ValueError(f"The options of {name} must be single numbers.")
            return function(x, **options, _state=state)
        if _ndim(x) != 1:
            raise ValueError(f"{name} takes one column.")
        for option, value in (*options.items(), *state.items()):
            size = len(value) if _ndim(value) else value
            if option in _LARGEST and size is not None and not size <= _LARGEST[option]:
                raise ValueError(f"The {option} of {name} may be {_LARGEST[option]:,} at most.")
        if state or self._old or not self._learning:
            return function(x, **options, _state=state)
        return _new_basis(function, name, np.asarray(x, np.float64), options, state)

    def _options(self, args: list[ast.expr], keywords: list[ast.keyword]) -> tuple[Any, Any]:
        named = {keyword.arg: self._option(keyword.value) for keyword in keywords}
        return [self._option(node) for node in args], named

    def _option(self, node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple):
            return [self._option(item) for item in node.elts]
        match node.func if isinstance(node, ast.Call) else node:
            case ast.Attribute(ast.Name("contr"), kind) if kind in _CONTRASTS:
                contrasts = getattr(self._transforms["contr"], kind)
                if not isinstance(node, ast.Call):
                    return contrasts
                args, kwargs = self._options(node.args, node.keywords)
                return contrasts(*args, **kwargs)
        if _ndim(value := self._value(node)):
            raise ValueError(f"An option must be a constant, but {ast.unparse(node)} is a column.")
        if isinstance(value, np.floating):  # of arithmetic, as in df=2 + 1
            return int(value) if value.is_integer() else float(value)
        return value

    def _state_of(self, node: ast.expr) -> dict[str, Any]:
        key = self._old_key(node) if self._old else ast.unparse(node)
        if not (self._learning or key in self._state):
            raise ValueError(
                f"{ast.unparse(node)} depends on the fitted rows, and the fit did not keep what "
                "it took from them. Fit the model again."
            )
        return self._state.setdefault(key, {})

    def _over_rows(self, node: ast.expr, function: Any, *operands: ast.expr) -> Any:
        """Version 1 let a sum over the rows through. Here it is that of the fitted rows."""
        if not (state := self._state_of(node)):
            state["value"] = function(*map(np.asarray, self._numbers(*operands)))
        return np.float64(state["value"])

    def _old_key(self, node: ast.expr) -> str:
        """Version 1 made an identifier of a name in backticks, unless that was taken."""
        names: dict[str, str] = {}
        for word in (found.id for found in column_nodes(self._factor)):
            name = re.sub(r"\W|^(?=\d)", "_", column := unquoted(word))
            taken = name != column and (name in self._frame or name in names.values())
            names.setdefault(word, word if taken else name)
        for found in list(column_nodes(node := copy.deepcopy(node))):
            found.id = names[found.id]
        return ast.unparse(node)


def is_category(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "name", None) == "category"


def _new_basis(function: Any, name: str, x: Any, options: Any, state: dict[str, Any]) -> Any:
    """A spline or polynomial whose columns do not span the intercept."""
    distinct = np.unique(x)
    if name in ("cc", "cr", "cs") and options.get("constraints") is None:
        options["constraints"] = "center"
    if name == "bs" and options.get("knots") is not None:
        options["knots"] = sorted(options["knots"])
    basis = function(x, **options, _state=state)
    if name == "bs":
        degree = options.get("degree", 3)
        steps = np.diff(state["knots"][degree : len(state["knots"]) - degree])
        if options.get("df") and (steps == 0).any():  # quantiles of tied values
            state.clear()
            function(distinct, **options, _state=state)
            basis = function(x, **options, _state=state)
        elif (steps < 0).any() or not steps[0] * steps[-1] > 0:
            raise ValueError("The knots of bs must lie strictly between its bounds.")
    if width(basis) - bool(options.get("include_intercept")) >= len(distinct):
        raise ValueError(
            f"{name} has {width(basis)} columns, which needs more than the {len(distinct)} "
            "different values that it is given. Give it fewer, or use C."
        )
    return basis


def width(value: Any) -> int:
    """How many columns a numeric factor has."""
    return len(value) if isinstance(value, dict) else int(np.prod(np.shape(value)[1:]))


def _ndim(value: Any) -> int:
    return 2 if isinstance(value, dict) else np.ndim(value)


def _check_comparable(node: ast.expr, left: Any, right: Any) -> None:
    """pandas finds a category unequal in every row to anything but its levels."""
    for column, other in ((left, right), (right, left)):
        if _ndim(other) or not _ndim(column):
            continue
        if is_category(column) and other not in (levels := list(column.cat.categories)):
            raise ValueError(f"In {ast.unparse(node)}, {other!r} is not among the levels {levels}.")
        if not is_category(column) and isinstance(other, str):
            raise ValueError(f"{ast.unparse(node)} compares numbers with text.")


def _refused(node: ast.expr) -> ValueError:
    names = ", ".join(("C", "I", *BASES, *_SCALINGS, *_FUNCTIONS))
    return ValueError(
        f"A term may use only arithmetic within a row, NumPy's elementwise functions and {names}, "
        f"but not {ast.unparse(node)}. Compute it as a column; if it is the name of one, put it "
        "in backticks."
    )
