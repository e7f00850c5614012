"""What the text of a level says: a number, a missing value, another level's twin, a yes or a no."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from wtgs._problem import Labels

FEW = 10
"""As many levels as may be told apart by whole numbers."""

_WHOLE = re.compile(r"\s*[-+]?\d+\s*")
_NUMBER = re.compile(r"\s*[-+−(<>]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_MISSING = re.compile(
    r"[^\w+]+|_+|#.+|\\n|\W*(n\W?[adkr]|nan|nat|nil|none|null|blank|empty|err(or)?|missing|miss|"
    r"tbd|unk|unknown|undefined|refused|no data|not [a-z]+|don.?t know|k\W?a|inf)\W*"
)
_GENOTYPE = re.compile(r"(([a-z])[/|]?\2\s*)+", re.IGNORECASE)
_NEGATION = re.compile(r"\b(no|non|not|never|without|free)\b|n['’]t\b")
_NO = re.compile(
    r"n|.*\b(none|false|neg|\w*negative|absent|absence|nein|nee|nej|não|falsch|faux|falso)\b.*|.*-"
)
_CONTROL = re.compile(
    r"\b(controls?|ctrl|ctl|healthy|well|normal|benign|alive|living|censored|placebo|sham|"
    r"baseline|reference|wild.?type|wt|low)\b"
)
_YES = re.compile(
    r"[yt]|.*\b(yes|true|pos|\w*positive|present|cases?|event|success|dead|death|died|deceased|"
    r"ja|oui)\b.*|.*\+"
)


def is_number(label: str) -> bool:
    return bool(_NUMBER.fullmatch(label))


def listed(labels: Sequence[str]) -> str:
    return ", ".join(map(repr, labels[:8])) + ", ..." * (len(labels) > 8)


def such_as(items: Iterable[object]) -> str:
    """For a message: the first text among them that is no number, if there is any."""
    text = (item for item in items if isinstance(item, str) and not is_number(item))
    return next((f", such as {str(item)!r}" for item in text), "")


def failure_first(classes: Labels, by_value: bool) -> Labels:
    """Two classes, in their own order unless their words, or else `by_value`, say otherwise."""
    if by_value and all(map(_WHOLE.fullmatch, classes)):
        return tuple(sorted(classes, key=int))
    first, second = map(_words, classes)
    return classes[::-1] if _rank(first, second) > _rank(second, first) else classes


def _is_missing(label: str) -> bool:
    return bool(_MISSING.fullmatch(folded(label)))


def refuse_missing(classes: Labels, subject: str, kind: str = "a class") -> None:
    """Beside one other class, a mark such as "?" would pass for the failure or the success."""
    for label in classes:
        if re.fullmatch(r"\?+|n/?a|nan|null|#n/a", folded(label)):
            raise ValueError(
                f"{subject} holds {label!r}, which marks a missing value. Drop those rows, or if "
                f"it is {kind}, give the column a categorical type."
            )


def refuse_numbers(counts: Counter[str], subject: str) -> None:
    """A few whole numbers are codes. Other numbers are a measurement that was read as text."""
    found = sorted(filter(is_number, counts))
    others = sorted(counts.keys() - found)
    coded = len(found) <= FEW and all(map(_WHOLE.fullmatch, found))
    # Text in a single row is a slip, unless it is a top category such as "3+".
    stray = len(found) > 1 and counts.total() > 2 * FEW and sum(counts[x] for x in others) == 1
    if found and others and (all(map(_is_missing, others)) or (stray and others[0][-1] != "+")):
        raise ValueError(
            f"{subject} holds numbers as text, such as {listed(found[:3])}, beside "
            f"{listed(others)}. If that marks a missing value, drop or impute those rows and "
            "convert the column to numbers. If they are categories, give it a categorical type."
        )
    if 2 * len(found) > len(counts) and not coded:
        beside = f", beside {listed(others)}" if others else ""
        raise ValueError(
            f"{subject} holds numbers as text, such as {listed(found[:3])}{beside}. Convert it to "
            "numbers, to a categorical type if they are the codes of categories, or drop it if "
            "they are identifiers."
        )


def refuse_twins(levels: Labels, subject: str) -> None:
    """One level in two spellings. Case is all that tells A from a, and AA from Aa, so they pass."""
    alleles = len(set(map(folded, levels))) == 1 == len(levels[0])
    genetic = alleles or all(map(_GENOTYPE.fullmatch, levels))
    for what, key in [
        ("white space", lambda level: " ".join(level.split())),
        ("Unicode form", _normal),
        *([] if genetic else [("letter case", folded)]),
    ]:
        first: dict[str, str] = {}
        for level in levels:
            if (twin := first.setdefault(key(level), level)) != level:
                escaped = f" ({twin!a} and {level!a})" if key is _normal else ""
                raise ValueError(
                    f"{subject} has the levels {twin!r} and {level!r}, which differ only in "
                    f"{what}{escaped}. Make them the same, or give the column a categorical type "
                    "to keep them apart."
                )


def _normal(label: str) -> str:
    visible = "".join(char for char in label if char.isprintable() or char.isspace())
    return " ".join(unicodedata.normalize("NFKC", visible).split())


def folded(label: str) -> str:
    return _normal(_normal(label).casefold())


def _words(label: str) -> str:
    return folded(re.sub(r"_|(?<=[a-z])(?=[A-Z][a-z])", " ", label))


def _rank(label: str, other: str) -> int:
    """Higher for a class that is more plainly the success."""
    bare, stem = (re.sub(r"\W", "", text) for text in (label, other))
    prefixed = bare in (prefix + stem for prefix in ("no", "non", "not", "un", "in"))
    if prefixed or _NEGATION.search(label):
        return 1 if _CONTROL.search(other) and stem in bare else -2  # "not healthy" is the event
    if _NO.fullmatch(label):
        return -2
    return -1 if _CONTROL.search(label) else int(bool(_YES.fullmatch(label)))
