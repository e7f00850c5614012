"""A formula's columns: their values, their spans, and that each row's are its own."""

import contextlib
import itertools
import json
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from wtgs._inputs import encoding
from wtgs._problem import Coding

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "a": RNG.normal(5, 1, 60),
        "b": RNG.uniform(1, 2, 60),
        "CD4+": RNG.normal(1000, 200, 60),
        "CD4-": RNG.normal(5, 1, 60),
        "dose": RNG.integers(4, size=60),
        "packs": RNG.exponential(size=60) * (np.arange(60) % 3 == 0),
        "site": RNG.permutation(np.repeat(["p", "q", "r"], [30, 20, 10])),
        "arm": ["u", "v", "v"] * 20,
    }
)
A, B = FRAME.a.to_numpy(), FRAME.b.to_numpy()


def seeded(examples):
    return settings(derandomize=True, deadline=None, max_examples=examples, database=None)


def columns(formula, frame=FRAME, **options):
    return encoding.encode(frame, encoding.learn(frame, formula, **options))


def rank(*blocks):
    return np.linalg.matrix_rank(np.column_stack([np.ones(60), *blocks]), tol=1e-8)


def scaled(x):
    return (x - x.mean()) / x.std(ddof=1)


@pytest.mark.parametrize(
    "formula",
    [
        "(a + site + arm)**2 - a:arm + 2.5:b",
        "site/a + b %in% arm + {a*b} + `CD4+`:`a` + np.log(`CD4+`)",
        'C(site,contr.treatment("q")) * C(dose, contr.poly) + C(arm, levels=["v", "u"])',
        "bs(a, df=5):arm + poly(b, 1 + 1) + scale(bs(b, df=4)) + poly(a, 2, raw=True)",
        "I((a > 5) & (site != 'q')) + np.invert(b > 1.5) + np.maximum(a, 5) + I(-a**2 // 3)",
        "cr(a, df=3, constraints='center') + standardize(b) + scale(a, center=2, scale=False)",
    ],
)
def test_terms_are_those_of_formulaic(formula):
    found = columns(formula)
    expected = formulaic.model_matrix(formula, FRAME.astype({"dose": float}))
    assert found.names == tuple(expected.columns[1:])
    assert tuple(found.coding.parts) == tuple(map(str, expected.model_spec.terms[1:]))
    assert_allclose(found.values, expected.to_numpy(float)[:, 1:], atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("exp10(b) + exp2(b) + log10(b)", [10**B, 2**B, np.log10(B)]),
        ("I(center(a) * center(a))", [(A - A.mean()) ** 2]),
        ("scale(center(a)**2 + center(a)**2)", [scaled((A - A.mean()) ** 2)]),
        ("scale(`CD4+`) + scale(`CD4-`)", [scaled(FRAME["CD4+"]), scaled(FRAME["CD4-"])]),
        ("I(scale(`CD4+`) * scale(`CD4-`))", [scaled(FRAME["CD4+"]) * scaled(FRAME["CD4-"])]),
        ("I((a > 5) + (b > 1.5)) + I(-(a > 5))", [1 * (A > 5) + (B > 1.5), -1 * (A > 5)]),
        ("scale(`a`) + I(a * 2**-1)", [scaled(A), A / 2]),
    ],
)
def test_values_in_the_fit_and_for_one_row(formula, expected):
    found = columns(formula)
    assert_allclose(found.values, np.transpose(expected), atol=1e-12)
    assert_allclose(encoding.encode(FRAME[7:8], found.coding).values, found.values[7:8])


@pytest.mark.parametrize(
    ("term", "count"),
    [
        *((f"{basis}(a, df=4)", 4) for basis in ("bs", "cc", "cr", "cs")),
        ("cr(a, knots=[4.5, 5.5])", 3),
        ("cr(a, df=3, constraints=None)", 3),
        ("bs(a, df=5, include_intercept=True)", 4),
        ("bs(packs, df=6)", 6),
        ("poly(dose, 3)", 3),
    ],
)
def test_a_basis_does_not_span_the_intercept(term, count):
    found = columns(term).values
    assert found.shape[1] == count and rank(found) == 1 + count


def test_knots_may_come_in_any_order():
    assert_array_equal(*(columns(f"bs(a, knots={k})").values for k in ([4.5, 5.5], [5.5, 4.5])))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(a / np.sqrt(a @ a))", "within a row.* not a @ a"),
        ("I(a * np.matmul(a, b))", "within a row"),
        ("I(a * np.vecdot(a, b))", "within a row"),
        ("np.add(a, a, b)", "within a row"),
        ("np.add(a, a, out=b)", "within a row"),
        ("np.add.accumulate(a)", "within a row"),
        (f"I(a + {[1] * 60})", "within a row"),
        ("scale(a, _state=None)", "within a row"),
        ("scale(a, center=b)", "must be a constant"),
        (f"scale(a, center={[1] * 60})", "single numbers"),
        ("I(poly(a, 2) * b)", "Multiply a basis"),
        ("poly(dose, 4)", "more than the 4 different values"),
        ("bs(a, knots=[50])", "between its bounds"),
        ("I(site == 'P')", "'P' is not among the levels"),
        ("I(dose == '1')", "numbers with text"),
        ("I(2)", "a value for each row"),
        ("a | b", "Join its terms"),
        ("I(a + 'x' * 10**12)", "not a number"),
        ("I(a + (1 << 10**12))", "within a row"),
        ("poly(a, 9**9**9)", "50 at most"),
        ("cr(a, df=10**6)", "1,000 at most"),
        ("(a + b + dose)**99", "expands to over"),
        ("a**9**9**9", "whole number"),
        (":".join(f"C(a > {k})" for k in range(40)), "over 12 factors"),
        ("C(a):C(b):C(-a):C(-b)", "over 250,000 columns"),
        ("I(" + "-" * 5000 + "a)", "cannot be read"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        columns(formula)


def test_a_tower_of_powers_is_a_float():
    assert np.isinf(columns("I(a * 9**9**9)").values).all()


def _compound(inner):
    one = ["center({})", "scale({})", "standardize({})", "np.sin({})", "-{}", "poly({}, 1)"]
    two = ["({} * {})", "({} - {})", "({} > {})", "({} @ {})", "np.hypot({}, {})"]
    return st.builds(str.format, st.sampled_from(one + two), inner, inner)


@seeded(60)
@given(
    st.recursive(st.sampled_from(["a", "`a`", "`CD4+`", "`CD4-`", "2"]), _compound, max_leaves=8)
)
def test_rows_are_independent(expression):
    try:
        found = columns(f"I({expression}):site + cr(b, df=3)", symmetric=True)
    except ValueError:
        return
    for rows in ([3], [9, 2]):
        alone = encoding.encode(FRAME.iloc[rows], found.coding).values
        assert_allclose(alone, found.values[rows], atol=1e-9)


@seeded(40)
@given(st.lists(st.text("`'\"\\~.:( é1a", max_size=4), min_size=2, max_size=2, unique=True))
@example(["1", "0"])
@example(["C", "scale"])
def test_a_column_may_have_any_name(names):
    frame = pd.DataFrame(dict(zip(names, (A, B), strict=True)))
    first, second = ("`" + name.replace("`", "``") + "`" for name in names)
    found = columns(f". + scale({first}) + I(2 * scale({second}))", frame)
    assert found.names[:2] == tuple(names)
    assert_allclose(found.values.T, [A, B, scaled(A), 2 * scaled(B)], atol=1e-12)


@pytest.mark.parametrize("formula", ["a * site * arm", "site:arm + b:site", "C(site) * poly(a, 2)"])
def test_no_span_depends_on_the_order_of_levels(formula):
    first = columns(formula, symmetric=True)
    terms = np.array(first.coding.terms)
    for order in itertools.permutations("pqr"):
        frame = FRAME.assign(
            site=pd.Categorical(FRAME.site, list(order)), arm=pd.Categorical(FRAME.arm, ["v", "u"])
        )
        other = columns(formula, frame, symmetric=True).values
        for own in (terms == term for term in first.coding.parts):
            assert rank(first.values[:, own], other[:, own]) == 1 + own.sum()


def test_dummies_are_centred_only_in_interactions_without_stated_contrasts():
    found, dummies = columns("site * a", symmetric=True), pd.get_dummies(FRAME.site).to_numpy()
    assert found.names == columns("site * a").names and found.coding.formula.centred == ("site",)
    assert_array_equal(found.values[:, :2], dummies[:, 1:])
    assert_allclose(found.values[:, 3:], (dummies[:, 1:] - [1 / 3, 1 / 6]) * A[:, None])
    coding = Coding.from_plain(json.loads(json.dumps(found.coding.to_plain())))
    assert coding == found.coding
    assert_allclose(encoding.encode(FRAME[:1], coding).values, found.values[:1])
    for formula in ("C(site, contr.treatment('q')) * a", "site + a", "site:a"):
        found = columns(formula, symmetric=True)
        assert_array_equal(found.values, columns(formula).values)
        assert not found.coding.formula.centred


RUNS = "__import__('sys').modules.setdefault('formula_ran', 1)"
PIECES = [*"'\"`\\()[]{}~+:,.#= \n", "\\'", '\\"', "I(", "scale(", "C(", "np.", "a", "site", RUNS]
TEXT = st.lists(st.sampled_from(PIECES), max_size=10).map("".join)
STORED = encoding.learn(FRAME, "scale(a) + site").to_plain()


@pytest.fixture(scope="module")
def watched():
    """Calls `encode` with an edited coding, and fails if Python is given any text to run."""
    evaluated = []

    def guarded(real):
        def run(code, *args, **kwargs):
            if sys._getframe(1).f_globals["__name__"].startswith(("wtgs", "formulaic")):
                evaluated.append(code)
            return real(code, *args, **kwargs)

        return run

    def encode(frame=FRAME, **edits):
        formula = STORED["formula"] | edits.pop("formula", {})
        with pytest.MonkeyPatch.context() as patch:
            for real in (eval, exec):
                patch.setattr(f"builtins.{real.__name__}", guarded(real))
            with contextlib.suppress(ValueError):
                encoding.encode(frame, Coding.from_plain(STORED | edits | {"formula": formula}))
        assert not evaluated and sys.modules.pop("formula_ran", None) is None

    return encode


@pytest.mark.filterwarnings("ignore:.*invalid escape sequence")
@seeded(300)
@given(st.builds("{}{}{}".format, TEXT, st.just(RUNS), TEXT) | TEXT, st.sampled_from([1, 2]))
@example(rf"""I(a + ('\'`"' == str({RUNS}) == '`'))""", 1)
@example(f"I(({RUNS})(a)) ~ a", 2)
@example("scale(a) + site", 2)
def test_stored_text_is_never_run(watched, text, version):
    for form in ("{}", "I(a + ({}))", "scale(a, '{}')", "C(site, contr.treatment({}))"):
        watched(formula={"text": form.format(text), "version": version})


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | TEXT,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["items", "array"]), inner, max_size=1)
    ),
    max_leaves=4,
)


@seeded(60)
@given(TEXT, JSON, st.sampled_from(["center", "ddof", "categories", "scale(a)", "site"]))
def test_other_stored_fields_are_never_run(watched, text, value, key):
    def edited(plain):
        if "items" in plain:
            plain["items"] = [[k, value if k == key else v] for k, v in plain["items"]]
        return plain

    for state in (text, json.dumps(json.loads(STORED["formula"]["state"], object_hook=edited))):
        watched(formula={"state": state})
    name = text + RUNS
    watched(FRAME.replace("p", name), levels={"site": [name, "q", "r"]})
    watched(
        FRAME.rename(columns={"a": name}),
        columns=[name, "site"],
        formula={"text": f"scale(`{name}`) + `{name}`", "names": [name], "terms": [name]},
    )
