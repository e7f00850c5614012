"""Survival data as people save them get the right reading, or an error that names the cause."""

import pickle

import numpy as np
import pandas as pd
import pytest

from tests.cox import truth

X, TIME, EVENT = np.arange(8.0).reshape(4, 2) ** 2, np.array([2.0, 1, 4, 3]), np.array([1, 0, 1, 1])


@pytest.mark.parametrize(
    "event",
    [EVENT > 0, 1.0 * EVENT, EVENT.tolist(), EVENT[:, None], pd.Series(EVENT, dtype="boolean")],
)
def test_events_of_any_type(fw, event):
    np.testing.assert_array_equal(fw.wtgs.cox_model().problem(X, TIME, event).y, EVENT)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"event": EVENT + 1}, "follows R.*event == 2"),
        ({"event": 2}, "follows R"),
        ({"event": [0, 1, 2, 1]}, "is 2 in row 2. If it holds several outcomes"),
        ({"event": ["dead", "alive", "dead", "dead"]}, "text or categories .'alive'.*'dead'"),
        ({"event": pd.Categorical(EVENT + 1)}, "text or categories"),
        ({"event": [1, np.nan, 0, 1]}, "event has a missing value .NaN. in row 1"),
        ({"event": 0 * EVENT}, "no events"),
        ({"weights": [0, 1, 0, 0]}, "no events"),
        ({"event": None}, "event is missing"),
        ({"time": None, "event": None}, "time and event are missing"),
        ({"time": EVENT, "event": TIME}, "swapped"),
        ({"time": [2, -9, 1, 1]}, "time must not be negative, but is -9 in row 1"),
        ({"time": [2, None, 1, 1]}, "time has a missing value"),
        ({"time": [2, np.inf, 1, 1]}, "time is infinite"),
        ({"time": TIME[:3]}, "time has shape .3,., but X has 4 rows"),
        ({"time": pd.Series(pd.to_timedelta(TIME, "D"))}, "time"),
        ({"entry": [0, 1, 0, 0]}, "entry must come before time, but they are 1 and 1 in row 1"),
        ({"entry": [0, np.nan, 0, 0]}, "entry has a missing value"),
        ({"strata": ["a", None, "a", "b"]}, "strata has a missing value"),
        ({"strata": ["a", "b"]}, "strata has shape .2,., but X has 4 rows"),
        ({"strata": TIME / 7}, "alone in its stratum"),
        ({"weights": [1, -1, 1, 1]}, "weights must not be negative"),
        ({"X": pd.DataFrame(X), "time": pd.Series(TIME)[::-1]}, "index of time is ordered"),
    ],
)
def test_bad_data(fw, changes, message):
    with pytest.raises(ValueError, match=message):
        fw.wtgs.cox_model().problem(**{"X": X, "time": TIME, "event": EVENT} | changes)


def test_bad_formulas(fw):
    frame = pd.DataFrame({"x": X[:, 0], "t": TIME, "d": EVENT, "s": [0, 0, 1, 1]})
    with pytest.raises(ValueError, match=r"as in Surv\(t, event\)"):
        fw.wtgs.cox_model(formula="t ~ x")
    with pytest.raises(ValueError, match="lacks the column 'start'"):
        fw.wtgs.cox_model(formula="Surv(start, t, d) ~ x").problem(frame, TIME, EVENT)
    with pytest.raises(ValueError, match="strata= is given too"):
        fw.wtgs.cox_model(formula="Surv(t, d) ~ x + strata(s)").problem(frame, strata=EVENT)


def test_the_frameworks_own_arrays_and_a_pickled_model(fw):
    data = vars(truth.study(0, 12)) | {"weights": np.arange(12) % 3}
    model = fw.wtgs.cox_model(autoscale=False)
    own = pickle.loads(pickle.dumps(model)).problem(**{k: fw.array(x) for k, x in data.items()})
    for field in ("y", "follow_up", "weights", "prior_precision"):
        np.testing.assert_allclose(getattr(own, field), getattr(model.problem(**data), field))
