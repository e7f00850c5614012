"""A model formula on a frame's rows. formulaic codes its categories and multiplies them out."""

import ast
import json
import math
import re
import threading
import warnings
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np

from wtgs._inputs import expressions
from wtgs._inputs.optional import optional
from wtgs._inputs.syntax import MOST_COLUMNS, PLACEHOLDER, Expression, Sides, explained, parse
from wtgs._inputs.syntax import split as split
from wtgs._inputs.syntax import written_out as written_out
from wtgs._problem import Formula, Labels

_FILTERS = threading.Lock()  # all threads share the filters of warnings


class Factor(NamedTuple):
    """One of a fitted formula's."""

    name: str
    columns: Labels
    """Those of the frame that it reads."""
    levels: tuple[Any, ...]
    """If it is a category."""
    is_basis: bool
    tree: ast.expr


def learn(sides: Sides, columns: Mapping[str, Any], symmetric: bool = False) -> Formula:
    """If `symmetric`, a category without stated contrasts has centred dummies in interactions."""
    state: dict[str, Any] = {"transforms": {}, "categories": {}}
    if symmetric:
        state["shares"] = {}
    unfitted = Formula(sides.response, sides.terms, "", (), ())
    formula = _evaluate(unfitted, columns, state, learning=True)[0]
    if not formula.names:
        raise ValueError(f"The formula {sides.terms!r} gives no columns. Add a term that varies.")
    return formula


def relearn(formula: Formula, columns: Mapping[str, Any], keep: bool) -> Formula:
    """By the rules of its own version. With `keep`, only what its state lacks is learnt."""
    state = _loaded(formula.state) if keep else {"transforms": {}, "categories": {}}
    return _evaluate(formula, columns, state, learning=True)[0]


def has_state(formula: Formula) -> bool:
    """Whether other rows might have given it other columns."""
    state = _loaded(formula.state)
    return any(state["transforms"].values()) or bool(state["categories"])


def factors_of_terms(formula: Formula) -> dict[str, list[Factor]]:
    """For each term that has columns."""
    terms, parsed, *_ = parse(formula.text)
    levels, known = _loaded(formula.state)["categories"], set(formula.terms)
    factors, labels = {}, {}
    for key, expression in parsed.items():
        (name, tree), columns = expression, expression.columns
        calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        is_basis = not calls.isdisjoint(expressions.BASES)
        factors[key] = Factor(name, columns, tuple(levels.get(name, ())), is_basis, tree)
        labels[key] = _in_term(name, columns)
    # A number among a term's factors only scales it.
    keys = ([f.expr for f in term.factors if f.expr in parsed] for term in terms if term.degree)
    found = {":".join(labels[key] for key in own): [factors[key] for key in own] for own in keys}
    return {term: own for term, own in found.items() if term in known}


def _in_term(factor: str, columns: Container[str]) -> str:
    return f"`{factor}`" if ":" in factor and factor in columns else factor


def apply(formula: Formula, columns: Mapping[str, Any]) -> np.ndarray:
    found, matrix = _evaluate(formula, columns, _loaded(formula.state), learning=False)
    if found.names != formula.names:
        raise ValueError(
            f"The formula {formula.text!r} gives other columns than it did in the fit. Give the "
            "frame's columns the same types, and use the same release of formulaic."
        )
    return matrix


def offsets_of(formula: Formula | None) -> tuple[Expression, ...]:
    return parse(formula.text).offsets if formula and "offset" in formula.text else ()


def offset(formula: Formula, term: Expression, columns: Mapping[str, Any]) -> np.ndarray:
    """(N,): the values of one of its offsets, which need not be finite."""
    frame, state = optional("pandas", "formula").DataFrame(columns), _loaded(formula.state)
    with explained(formula.text, "fails on these rows"), np.errstate(all="ignore"):
        value = expressions.Evaluator(frame, state["transforms"], False, formula.version)(term.tree)
        if _is_categorical(value) or np.ndim(value) != 1:
            raise ValueError(f"{term.name} must be one number a row, not a category or a basis.")
        return np.asarray(value, np.float64)


def _evaluate(
    formula: Formula, columns: Mapping[str, Any], state: dict[str, Any], learning: bool
) -> tuple[Formula, np.ndarray]:
    """The formula with the columns that it gives and its state afterwards; and those columns."""
    terms, factors, offsets, *_ = parse(formula.text)
    frame = optional("pandas", "formula").DataFrame(columns)
    with explained(formula.text, "fails on these rows"), np.errstate(all="ignore"):
        evaluate = expressions.Evaluator(frame, state["transforms"], learning, formula.version)
        values = {key: evaluate(factor.tree) for key, factor in factors.items()}
        for offset in offsets if learning else ():  # for what its transforms take from the rows
            evaluate(offset.tree)
        names = {key: factor.name for key, factor in factors.items()}
        spec, matrix = _model_matrix(terms, values, names, frame, state["categories"])
        term_of = {j: term for term, indices in spec.term_indices.items() for j in indices}
        if "shares" in state:
            interacting = {f.expr for term in terms if term.degree > 1 for f in term.factors}
            centred = {
                key: _centred(value, state["shares"], names[key], learning)
                for key, value in values.items()
                if key in interacting and evaluate.has_default_contrasts(value)
            }
            if centred:
                again = _model_matrix(terms, values | centred, names, frame, state["categories"])
                matrix = np.where([term.degree > 1 for term in term_of.values()], again[1], matrix)

    def named(text: str, names: Mapping[str, str]) -> str:
        return re.sub(PLACEHOLDER, lambda match: names.get(match[0], match[0]), text)

    in_terms = {key: _in_term(name, frame) for key, name in names.items()}
    found = formula._replace(
        state=json.dumps(_to_plain(state)),
        names=tuple(named(name, names) for name in spec.column_names[1:]),
        terms=tuple(named(str(term_of[j]), in_terms) for j in range(1, len(term_of))),
        centred=tuple(sorted(state.get("shares", ()))),
    )
    return found, matrix[:, 1:]


def _model_matrix(
    terms: Any, values: dict[str, Any], names: dict[str, str], frame: Any, levels: dict[str, Any]
) -> tuple[Any, np.ndarray]:
    """Its first column is the intercept's. `levels` gains those of any category that it lacks."""
    formulaic = optional("formulaic", "formula")
    categorical = optional("formulaic.parser.types", "formula").Factor.Kind.CATEGORICAL
    known = {key: levels[name] for key, name in names.items() if name in levels}
    widths = {key: len(known[key]) if key in known else _width(values[key]) for key in values}
    if sum(math.prod(widths.get(f.expr, 1) for f in t.factors) for t in terms) > MOST_COLUMNS:
        raise ValueError(f"It has over {MOST_COLUMNS:,} columns. Build so wide an X yourself.")
    spec = formulaic.ModelSpec(
        formula=terms,
        na_action="ignore",
        output="numpy",
        encoder_state={key: (categorical, {"categories": found}) for key, found in known.items()},
    )
    mismatch = formulaic.errors.DataMismatchWarning
    with _FILTERS, warnings.catch_warnings(action="error", category=mismatch):
        matrix = spec.get_model_matrix(frame[[]], context=values)
    spec = matrix.model_spec
    levels |= {
        names[k]: found["categories"] for k, (_, found) in spec.encoder_state.items() if found
    }
    return spec, np.asarray(matrix, np.float64)


def _is_categorical(value: Any) -> bool:
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    return expressions.is_category(value) or bool(kind and kind.value == "categorical")


def _width(value: Any) -> int:
    return len(set(value)) if _is_categorical(value) else expressions.width(value)


def _centred(category: Any, shares: dict[str, Any], name: str, learning: bool) -> Any:
    """Where a level is dropped, each other dummy less its level's share of the fitted rows.

    These span the same space whichever level that is.
    """
    factor_values = optional("formulaic", "formula").FactorValues
    if not hasattr(category, "__formulaic_metadata__"):
        category = optional("formulaic.transforms", "formula").C(category)

    def encoder(values: Any, reduced_rank: bool, **others: Any) -> Any:
        dummies = category.__formulaic_metadata__.encoder(values, reduced_rank, **others)
        if not reduced_rank:
            return dummies
        plain = np.asarray(dummies, np.float64)
        if learning:
            shares[name] = plain.mean(axis=0)
        return factor_values(plain - shares[name], metadata=dummies.__formulaic_metadata__)

    return factor_values(category, encoder=encoder)


def _to_plain(value: Any) -> Any:
    """For JSON, which has neither arrays nor integer keys."""
    if isinstance(value, Mapping):
        return {"items": [[key, _to_plain(value[key])] for key in sorted(value)]}
    if isinstance(value, list | tuple):
        return [_to_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    return value.item() if isinstance(value, np.generic) else value


def _loaded(state: str) -> Any:
    def restored(plain: Mapping[str, Any]) -> Any:
        return np.array(plain["array"], float) if "array" in plain else dict(plain["items"])

    try:
        return json.loads(state, object_hook=restored)
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError("The formula's stored state is damaged. Fit the model again.") from error
