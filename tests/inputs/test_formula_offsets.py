"""`offset(...)` in a formula is the same model as `offset=`."""

import pickle
import re

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import MCMC

import wtgs
from wtgs.pyro import WTGS, normal_model, poisson_model

FORMULA = "y ~ . + offset(log(years)) + offset(center(shift) / 2)"


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    found = pd.DataFrame(rng.normal(size=(60, 3)), columns=["a", "b", "shift"])
    found["years"] = rng.uniform(0.5, 4, 60)
    found["y"] = rng.poisson(np.exp(offset_of(found, found) + 0.5 * found["a"]))
    return found


def offset_of(rows, fitted):
    return np.log(rows["years"]) + (rows["shift"] - fitted["shift"].mean()) / 2


def fit(model, *args, route=None, **kwargs):
    pyro.set_rng_seed(0)
    mcmc = MCMC(WTGS(model, route=route), num_samples=8, warmup_steps=4, disable_progbar=True)
    mcmc.run(*args, **kwargs)
    return mcmc


def test_offsets_add_up_with_the_given_one(frame):
    problem = poisson_model(formula=FORMULA).problem(frame, offset=frame["b"])
    assert problem.names == ("a", "b")
    np.testing.assert_allclose(problem.offset, offset_of(frame, frame) + frame["b"])


@pytest.mark.parametrize("given", [0.3, torch.full((60,), 0.3)])
def test_the_ordinary_model_has_them(frame, given):
    def trace(model, **kwargs):
        pyro.set_rng_seed(0)
        return pyro.poutine.trace(model).get_trace(frame, **kwargs).nodes["y"]["fn"].log_rate

    options = {"tau": 1.0, "autoscale": False}
    ours = trace(poisson_model(formula=FORMULA, **options), offset=given)
    plain = poisson_model(formula="y ~ a + b", **options)
    np.testing.assert_allclose(ours, trace(plain, offset=offset_of(frame, frame) + 0.3), atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("route", [None, "regression"])
def test_draws_and_predictions_are_those_of_a_given_offset(frame, route, tmp_path):
    mcmc = fit(normal_model(formula=FORMULA), frame, route=route)
    plain = normal_model(formula="y ~ a + b")
    other = wtgs.summarize(fit(plain, frame, offset=offset_of(frame, frame), route=route))
    summary, new = wtgs.summarize(mcmc), frame.head(5).assign(years=9.0).drop(columns="y")
    np.testing.assert_allclose(summary.pip, other.pip, atol=1e-4)
    summaries = [summary, wtgs.summarize(pickle.loads(pickle.dumps(mcmc)))]
    for data in (False, True) if route is None else ():
        summary.save(tmp_path / f"{data}.npz", data=data)
        summaries.append(wtgs.load(tmp_path / f"{data}.npz"))
    expected = other.predict(new, offset=offset_of(new, frame)).mean
    for found in summaries:
        np.testing.assert_allclose(found.predict(new).mean, expected, atol=1e-4)
        np.testing.assert_allclose(found.predict(new, offset=1).mean, expected + 1, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_new_rows_need_all_that_gave_the_offset(frame):
    summary = wtgs.summarize(fit(normal_model(formula=FORMULA), frame, offset=frame["b"]))
    with pytest.raises(ValueError, match="fitted with offset"):
        summary.predict(frame)
    with pytest.raises(ValueError, match="lack the column 'years'"):
        summary.predict(frame.drop(columns="years"), offset=0)
    with pytest.raises(ValueError, match="needs the rows as a data frame"):
        summary.predict(np.zeros((1, 2)), offset=0)
    with pytest.raises(ValueError, match="is nan in row 0, where years is -1"):
        summary.predict(frame.assign(years=-1), offset=0)
    with pytest.raises(ValueError, match="only in an offset"):
        summary.effect("years")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(years)", "offset(log(years)) is -inf in row 3, where years is 0.0"),
        ("place", "not a category"),
        ("C(b)", "not a category"),
        ("poly(b, 2)", "or a basis"),
        ("bs(b, df=4)", "or a basis"),
        ("2", "a value for each row"),
        ("b.mean()", "only arithmetic within a row"),
    ],
)
def test_bad_offsets_name_the_cause(frame, term, message):
    frame.loc[3, "years"] = 0
    with pytest.raises(ValueError, match=re.escape(message)):
        poisson_model(formula=f"y ~ a + offset({term})").problem(
            frame.assign(place=["u", "v"] * 30)
        )
