"""The parts of a formula that give X no columns."""

import re

import pytest

from wtgs._inputs.syntax import parse, split, written_out
from wtgs.pyro import normal_model


@pytest.mark.parametrize(
    ("formula", "random"),
    [
        ("y ~ x + (1 | g)", (("g",),)),
        ("y ~ (1|a:b) + x + (1|g)", (("a", "b"), ("g",))),
        ("y ~ x + (1 | a/b/g)", (("a",), ("a", "b"), ("a", "b", "g"))),
        ("x + (1 | `a | b`)", (("a | b",),)),
        ("y ~ x + (1 | g) + (1 | g)", (("g",),)),
    ],
)
def test_random_intercepts_leave_the_fixed_part(formula, random):
    sides = split(formula)
    assert sides.random == random
    assert [factor.name for factor in parse(sides.terms).factors.values()] == ["x"]


def test_a_bar_within_a_call_is_logic():
    assert split("y ~ I((a > 0) | (b > 0))").random == ()


def test_a_dot_leaves_out_columns_with_other_roles():
    labels = ("in", "t t", "dead", "g", "s", "years", "a", "b")
    formula = "Surv(`in`, `t t`, dead) ~ . + strata(s) + (1 | g) + offset(log(years))"
    sides, read = written_out(formula, labels)
    assert (sides.response, sides.survival, sides.strata) == (None, ("in", "t t", "dead"), ("s",))
    assert [factor.name for factor in parse(sides.terms).factors.values()] == ["a", "b"]
    assert read == ("a", "b", "years")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (x | g)", "Random slopes"),
        ("y ~ x + (1 + x | g)", "Random slopes"),
        ("y ~ x + (0 | g)", "Random slopes"),
        ("y ~ x + (1 || g)", "|| is for random slopes"),
        ("y ~ x | g", "| is only for (1 | group)"),
        ("y ~ x * (1 | g)", "(1 | g) cannot be in an interaction"),
        ("y ~ x - (1 | g)", "(1 | g) cannot be subtracted"),
        ("y ~ x + (1 | log(g))", "names of columns"),
        ("y ~ x + (1 | -g)", "names of columns"),
        ("y ~ x + (1 | gg)", "Did you mean 'g'"),
        ("y ~ x + (1 | y)", "on both sides"),
        ("y ~ x:offset(g)", "offset(g) cannot be in an interaction"),
        ("y ~ x - offset(g)", "offset(g) cannot be subtracted"),
        ("y ~ x + offset(g, x)", "offset takes one expression"),
        ("Surv(y) ~ x", "Write Surv(time, event)"),
        ("Surv(y, g == 2) ~ x", "only names of columns"),
        ("Surv(y, g) ~ x + y", "on both sides"),
        ("Surv(y, g) ~ x + strata()", "only names of columns"),
    ],
)
def test_errors_name_the_cause(formula, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        written_out(formula, ("y", "x", "g"))


@pytest.mark.parametrize("formula", ["Surv(t, e) ~ x", "y ~ x + strata(s)"])
def test_survival_terms_are_for_the_cox_model(formula):
    with pytest.raises(ValueError, match="are for cox_model"):
        normal_model(formula=formula)
