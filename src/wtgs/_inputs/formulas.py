"""A model formula, evaluated by formulaic. Its terms may do arithmetic and nothing else."""

import ast
import json
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wtgs._inputs.optional import optional
from wtgs._inputs.references import find_column, positions
from wtgs._problem import Formula, Labels

# A transform that looks at other rows, as `x - x.mean()` does, would change with the new rows.
_TRANSFORMS = ("C", "I", "bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
_FUNCTIONS = ("exp", "exp2", "exp10", "log", "log2", "log10")
_CONTRASTS = ("diff", "helmert", "poly", "sum", "treatment")
_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword),
    *(ast.Constant, ast.Load, ast.operator, ast.unaryop, ast.cmpop),
)
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""


class Sides(NamedTuple):
    response: str | None
    terms: str


def split(formula: Any) -> Sides:
    if not isinstance(formula, str):
        raise ValueError(f'formula must be text, such as "y ~ a + b", not {formula!r}.')
    found = re.fullmatch(r"\s*(?:(?:`([^`]+)`|([\w.]+))\s*~|~)?([^~]+)", formula)
    if found is None:
        raise ValueError(
            f"The formula {formula!r} must have terms, and to the left of any ~ the name of one "
            "column. Compute any other response as a column first."
        )
    return Sides(found[1] or found[2], found[3].strip())


def written_out(formula: str, labels: Labels) -> tuple[Sides, Labels]:
    """With a dot replaced by the other columns; and the columns that its terms read."""
    response, text = split(formula)
    others = " + ".join(f"`{name}`" for name in labels if name != response)
    text = re.sub(rf"({_QUOTED})|(?<![\w.])\.(?![\w.])", lambda m: m[1] or f"({others})", text)
    needed, place = _parse(text)[1], positions(labels)
    for name in sorted(needed):
        find_column(name, len(labels), place, "The formula")
    if response in needed:
        raise ValueError(f"The formula has its response {response!r} on both sides. Remove one.")
    return Sides(response, text), tuple(sorted(needed))


def learn(sides: Sides, columns: Mapping[str, Any]) -> Formula:
    response, text = sides
    spec = _evaluate(text, columns).model_spec
    terms = {j: str(term) for term, indices in spec.term_indices.items() for j in indices}
    if len(terms) < 2:
        raise ValueError(f"The formula {text!r} gives no columns. Add a term that varies.")
    state = {
        "transforms": spec.transform_state,
        "categories": {k: s["categories"] for k, (_, s) in spec.encoder_state.items() if s},
    }
    return Formula(
        response,
        text,
        json.dumps(_to_plain(state)),
        tuple(spec.column_names[1:]),
        tuple(terms[j] for j in range(1, len(terms))),
    )


def apply(formula: Formula, columns: Mapping[str, Any]) -> np.ndarray:
    state = json.loads(formula.state, object_hook=_from_plain)
    categorical = optional("formulaic.parser.types", "formula").Factor.Kind.CATEGORICAL
    matrix = _evaluate(
        formula.text,
        columns,
        transform_state=state["transforms"],
        encoder_state={k: (categorical, {"categories": v}) for k, v in state["categories"].items()},
    )
    if tuple(matrix.model_spec.column_names[1:]) != formula.names:
        raise ValueError(
            f"The formula {formula.text!r} gives other columns than it did in the fit. Give the "
            "frame's columns the same types, and use the same release of formulaic."
        )
    return np.asarray(matrix, np.float64)[:, 1:]


def _evaluate(text: str, columns: Mapping[str, Any], **state: Any) -> Any:
    """The model matrix, whose first column is the intercept's."""
    formulaic, pandas = optional("formulaic", "formula"), optional("pandas", "formula")
    spec = formulaic.ModelSpec(formula=_parse(text)[0], na_action="ignore", output="numpy", **state)
    unseen = formulaic.errors.DataMismatchWarning
    try:
        with warnings.catch_warnings(action="error", category=unseen), np.errstate(all="ignore"):
            return spec.get_model_matrix(pandas.DataFrame(columns))
    except (formulaic.errors.FormulaicError, unseen, TypeError, ValueError) as error:
        cause = str(error).partition(" They are being")[0]
        raise ValueError(f"The formula {text!r} fails on these rows: {cause}") from error


def _parse(text: str) -> tuple[Any, set[str]]:
    """formulaic's form of it, and the columns that it reads."""
    formulaic = optional("formulaic", "formula")
    try:
        formula = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula {text!r} cannot be read: {error}") from error
    if not isinstance(formula, formulaic.SimpleFormula):
        raise ValueError(f"The formula {text!r} has several parts. Join its terms with +.")
    if "1" not in map(str, formula):
        raise ValueError(
            f"The formula {text!r} removes the intercept, which the model always has. Leave out "
            "the 0 or - 1."
        )
    columns: set[str] = set()
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            columns.add(factor.expr)
        elif factor.eval_method.value == "python":
            columns.update(_columns_in(factor.expr))
    return formula, columns


def _columns_in(expression: str) -> list[str]:
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        quoted[alias := f"_quoted_{len(quoted)}"] = match[0][1:-1]
        return alias

    def visit(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
            return [quoted.get(node.id, node.id)]
        if isinstance(node, ast.Call) and _is_function(node.func):
            return [name for part in (*node.args, *node.keywords) for name in visit(part)]
        if isinstance(node, _SYNTAX):
            return [name for part in ast.iter_child_nodes(node) for name in visit(part)]
        if _is_function(node):
            return []
        raise ValueError(
            f"The formula's term {expression} may use only arithmetic, NumPy's elementwise "
            f"functions and {', '.join(_TRANSFORMS + _FUNCTIONS)}. Compute it as a column."
        )

    return visit(ast.parse(re.sub(_QUOTED, unquote, expression), mode="eval"))


def _is_function(node: ast.AST) -> bool:
    module, dot, name = ast.unparse(node).partition(".")
    if module == "np":
        return isinstance(vars(np).get(name), np.ufunc)
    return module == "contr" and name in _CONTRASTS if dot else module in _TRANSFORMS + _FUNCTIONS


def _to_plain(value: Any) -> Any:
    """For JSON, which has neither arrays nor integer keys."""
    if isinstance(value, Mapping):
        return {"items": [[key, _to_plain(value[key])] for key in sorted(value)]}
    if isinstance(value, list | tuple):
        return [_to_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    return value.item() if isinstance(value, np.generic) else value


def _from_plain(plain: Mapping[str, Any]) -> Any:
    return np.array(plain["array"]) if "array" in plain else dict(plain["items"])
