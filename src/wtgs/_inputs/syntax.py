"""The text of a formula, read by formulaic's parser with an operator added for `(1 | group)`.

formulaic would run a factor as Python, so it is shown only a placeholder for each.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

from wtgs._inputs import expressions
from wtgs._inputs.expressions import BACKTICKED, QUOTED, quoted, unquoted
from wtgs._inputs.optional import optional
from wtgs._inputs.references import find_column, positions
from wtgs._problem import Labels

PLACEHOLDER = r"_factor\d+_"
MOST_COLUMNS = 250_000

_TOKEN = re.compile(rf"{QUOTED}|%in%|[\w.]+[(\[]?|.", re.DOTALL)
_FORMULA_SYNTAX = re.compile(r"[-+*/:^|()\[\]\s]|%in%|[0-9.]*[0-9]\.?")
_MOST_FACTORS = 12


class Sides(NamedTuple):
    response: str | None
    """None if the left side is empty or is `Surv(...)`."""
    terms: str
    """The whole right side. Its offsets, strata and random intercepts give X no columns."""
    random: tuple[Labels, ...] = ()
    """For each random intercept, the columns whose combinations are its groups."""
    strata: Labels = ()
    survival: Labels = ()
    """The columns in `Surv(time, event)` or `Surv(entry, time, event)`."""


class Expression(NamedTuple):
    name: str
    tree: ast.expr

    @property
    def columns(self) -> Labels:
        """Those of the frame that it reads."""
        return tuple(dict.fromkeys(unquoted(x.id) for x in expressions.column_nodes(self.tree)))


class Parsed(NamedTuple):
    """A right side."""

    terms: Any
    """formulaic's formula of the terms that give X its columns."""
    factors: dict[str, Expression]
    """What each of their placeholders stands for."""
    offsets: tuple[Expression, ...]
    """Each has the name of the whole term, and the tree of its argument."""
    random: tuple[Labels, ...]
    strata: Labels


def split(formula: Any) -> Sides:
    if not isinstance(formula, str):
        raise ValueError(f'formula must be text, such as "y ~ a + b", not {formula!r}.')
    side = rf"(?>{QUOTED}|[^~])"
    left = rf"\s*(?:({BACKTICKED}|[\w.]+)\s*~|(Surv\({side}*+)~|~)?"
    found = re.fullmatch(rf"{left}({side}++)", formula)
    if found is None:
        raise ValueError(
            f"The formula {formula!r} must have terms, and to the left of any ~ the name of one "
            "column. Compute any other response as a column first."
        )
    sides = Sides(found[1] and unquoted(found[1]), found[3].strip())
    if found[2]:
        with explained(formula, "cannot be read"):
            sides = sides._replace(survival=_arguments(expressions.parse(found[2])))
            if len(sides.survival) not in (2, 3):
                raise ValueError("Write Surv(time, event) or Surv(entry, time, event).")
    if {"|", "strata("}.isdisjoint(_TOKEN.findall(sides.terms)):
        return sides  # a dot, or a long formula, is parsed only once there is a frame
    parsed = parse(sides.terms)
    return sides._replace(random=parsed.random, strata=parsed.strata)


def written_out(formula: str, labels: Labels) -> tuple[Sides, Labels]:
    """With a dot replaced by the columns that have no other role; and the columns that its terms
    and offsets read."""
    sides = split(formula)
    responses = sides.survival or (sides.response,)
    grouping = {name for names in (*sides.random, sides.strata) for name in names}
    text, dot = sides.terms, rf"({QUOTED})|(?<![\w.])\.(?![\w.])"
    if any(not match[1] for match in re.finditer(dot, text)):
        offsets = parse(text).offsets if "offset(" in text else ()
        taken = {*responses, *grouping, *(name for x in offsets for name in x.columns)}
        others = " + ".join(quoted(name) for name in labels if name not in taken)
        text = re.sub(dot, lambda match: match[1] or f"({others})", text)
    parsed = parse(text)
    needed = {name for x in (*parsed.factors.values(), *parsed.offsets) for name in x.columns}
    place = positions(labels)
    for name in sorted(needed | grouping):
        find_column(name, len(labels), place, "The formula")
    # A time of entry may also be a covariate, as age is.
    for response in (needed | grouping).intersection(responses[-2:]):
        raise ValueError(f"The formula has its response {response!r} on both sides. Remove one.")
    return sides._replace(terms=text), tuple(sorted(needed))


@contextmanager
def explained(text: str, fault: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise
    except Exception as error:  # any text and any state may have come from a file
        cause = str(error).partition(" They are being")[0] or type(error).__name__
        raise ValueError(f"The formula {text!r} {fault}: {cause}") from error


@lru_cache(maxsize=8)
def parse(text: str) -> Parsed:
    """A formula's right side. The result is shared, and must not be changed."""
    formulaic = optional("formulaic", "formula")
    with explained(text, "cannot be read"):
        skeleton, factors = _with_placeholders(text)
        groupings: dict[str, Labels] = {}
        parser = _parser(factors, groupings)
        try:
            tree = parser.get_ast(f"1 + {skeleton}")
            if _most_terms(tree) > MOST_COLUMNS:
                raise ValueError(f"It expands to over {MOST_COLUMNS:,} terms.")
            terms = list(parser.get_terms(f"1 + {skeleton}"))
        except formulaic.errors.FormulaicError as error:
            said = str(error).partition("\n")[0]
            said = re.sub(PLACEHOLDER, lambda match: factors[match[0]].name, said)
            raise ValueError(said) from None
        if any(term.degree > _MOST_FACTORS for term in terms):
            raise ValueError(f"It has an interaction of over {_MOST_FACTORS} factors.")
        offsets, strata = _calls(factors, "offset"), _calls(factors, "strata")
        special = {key: x.name for key, x in (offsets | strata).items()}
        special |= {key: f"(1 | {':'.join(names)})" for key, names in groupings.items()}
        fixed = formulaic.Formula(_without(terms, special))
        arguments = tuple(Expression(x.name, _only_argument(x)) for x in offsets.values())
        by = tuple(dict.fromkeys(name for x in strata.values() for name in _arguments(x.tree)))
    if "1" not in map(str, fixed):
        raise ValueError(
            f"The formula {text!r} removes the intercept, which the model always has. Leave out "
            "the 0 or - 1."
        )
    used = {factor.expr for term in fixed for factor in term.factors}
    factors = {key: factor for key, factor in factors.items() if key in used}
    random = tuple(groupings[key] for key in map(_first_factor, terms) if key in groupings)
    return Parsed(fixed, factors, arguments, random, by)


def _first_factor(term: Any) -> str:
    return term.factors[0].expr


def _parser(factors: dict[str, Expression], groupings: dict[str, Labels]) -> Any:
    """One that turns each term to the right of a bar into a factor, and adds it to `groupings`."""
    parsers = optional("formulaic.parser", "formula")
    types = optional("formulaic.parser.types", "formula")

    def intercepts(effects: Iterable[Any], groups: Iterable[Any]) -> Any:
        if [str(term) for term in effects] != ["1"]:
            raise ValueError("Random slopes are not supported. Write (1 | group) for intercepts.")
        found, fault = [], "To the right of | go names of columns, as in (1 | a:b)."
        if not groups:
            raise ValueError(fault)
        for term in groups:
            own = [factors.get(factor.expr) for factor in term.factors]
            names = tuple(x.name for x in own if x and isinstance(x.tree, ast.Name))
            if len(names) < len(own) or "." in names:
                raise ValueError(fault)
            key = "|".join(["", *sorted(factor.expr for factor in term.factors)])
            groupings.setdefault(key, names)
            found.append(types.Term([types.Factor(key, eval_method="lookup")]))
        return types.OrderedSet(found)

    def uncorrelated(effects: Any, groups: Any) -> NoReturn:
        raise ValueError("|| is for random slopes, which are not supported. Write (1 | group).")

    def bare(left: Any, right: Any) -> NoReturn:
        raise ValueError("| is only for (1 | group), in brackets. Join its terms with +.")

    def bar(symbol: str, to_terms: Any, accepts: Any = None) -> Any:
        return types.Operator(
            symbol, arity=2, precedence=-50, to_terms=to_terms, accepts_context=accepts
        )

    class Resolver(parsers.DefaultOperatorResolver):  # type: ignore[name-defined]
        @property
        def operators(self) -> list[Any]:
            return [
                *(operator for operator in super().operators if operator.symbol != "|"),
                bar("|", intercepts, lambda context: bool(context) and context[-1] == "("),
                bar("|", bare),
                bar("||", uncorrelated),
            ]

    # Its own way to add the intercept would put one after each bar.
    return parsers.DefaultFormulaParser(Resolver(), include_intercept=False)


def _calls(factors: dict[str, Expression], function: str) -> dict[str, Expression]:
    return {
        key: x
        for key, x in factors.items()
        if isinstance(x.tree, ast.Call) and ast.unparse(x.tree.func) == function
    }


def _without(terms: list[Any], special: dict[str, str]) -> list[Any]:
    """The terms with none of these factors, each of which must be a term by itself."""
    fixed, missing = [], dict(special)
    for term in terms:
        own = [factor.expr for factor in term.factors if factor.expr in special]
        if not own:
            fixed.append(term)
        elif len(term.factors) > 1:
            raise ValueError(f"{special[own[0]]} cannot be in an interaction. Add it with +.")
        else:
            del missing[own[0]]
    for name in missing.values():
        raise ValueError(f"{name} cannot be subtracted. Add it with +.")
    return fixed


def _only_argument(offset: Expression) -> ast.expr:
    match offset.tree:
        case ast.Call(_, [argument], []):
            return argument
    raise ValueError(f"offset takes one expression, unlike {offset.name}.")


def _arguments(call: ast.expr) -> Labels:
    match call:
        case ast.Call(ast.Name(), [_, *_] as arguments, []):
            names = tuple(unquoted(x.id) for x in arguments if isinstance(x, ast.Name))
            if len(names) == len(arguments):
                return names
    raise ValueError(
        f"{ast.unparse(call)} must hold only names of columns, without keywords. Compute anything "
        "else as a column first."
    )


def _with_placeholders(text: str) -> tuple[str, dict[str, Expression]]:
    """Text of only placeholders, numbers, brackets and the operators that combine terms."""
    skeleton, factors, keys = [], {}, dict[tuple[str, bool], str]()
    tokens = iter(_TOKEN.findall(text))
    for token in tokens:
        if _FORMULA_SYNTAX.fullmatch(token):
            skeleton.append(token)
            continue
        if re.fullmatch(rf"{BACKTICKED}|[\w.]+", token):
            factor = Expression(unquoted(token), ast.Name(token))
        elif token[-1] in "([{":
            tree = expressions.parse(_enclosed(token, tokens))
            is_column = isinstance(tree, ast.Name)
            factor = Expression((unquoted if is_column else str)(ast.unparse(tree)), tree)
        else:
            raise ValueError(f"{token} has no meaning here. Join its terms with +.")
        identity = factor.name, isinstance(factor.tree, ast.Name)
        key = keys.setdefault(identity, f"_factor{len(keys)}_")
        factors[key] = factor
        skeleton.append(f" {key} ")
    return "".join(skeleton), factors


def _enclosed(opening: str, tokens: Iterator[str]) -> str:
    """A call up to its closing bracket, or what lies within braces."""
    parts, depth = [opening], 1
    for token in tokens:
        parts.append(token)
        depth += (token[-1] in "([{") - (token[-1] in ")]}")
        if not depth:
            return "".join(parts[1:-1] if opening == "{" else parts)
    raise ValueError(f"{opening} is not closed.")


def _most_terms(node: Any) -> float:
    """A bound on how many formulaic would list for this syntax tree, before it drops repeats."""
    steps, count = [], 1.0
    while hasattr(node, "operator"):  # a long sum is deep on its left
        steps.append(node)
        node = node.args[0]
    for step in reversed(steps):
        symbol, other = step.operator.symbol, sum(map(_most_terms, step.args[1:]))
        if symbol in ("**", "^"):
            if not (power := getattr(step.args[1], "token", "")).isdigit():
                raise ValueError(f"{symbol} must be followed by a whole number.")
            count = max(count, 2.0) ** min(int(power), 20)
        elif symbol == ":":
            count *= other
        else:
            count += other + (symbol == "*") * count * other
        if count > MOST_COLUMNS:
            break
    return count
