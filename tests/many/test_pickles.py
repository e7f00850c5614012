"""An unpickled summary does all that the first one did."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_array_equal
from scipy import sparse

import wtgs
from tests.frameworks import framework
from tests.many.test_fit_many import SHORT, dataset
from wtgs.pyro import WTGS, normal_model

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
X, Y = dataset(0)
FRAME = pd.DataFrame({"a": X[:, 0], "b": list("uvw") * 10, "y": Y})
TENSORS = torch.tensor(X, dtype=torch.float32), torch.tensor(Y, dtype=torch.float32)


def effects(X):
    with pyro.plate("covariates", X.shape[1]):
        return X @ (pyro.sample("on", dist.Bernoulli(0.5)) * pyro.sample("w", dist.Normal(0, 1.0)))


def with_other_sites(X, y=None):
    mean = effects(X) + pyro.sample("curve", dist.Laplace(0.0, 1.0)) * X[:, 0] ** 2
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)


def robust(X, y=None):
    pyro.sample("y", dist.StudentT(4.0, effects(X)).to_event(1), obs=y)


def assert_same(copy, summary, new, tmp_path):
    assert copy.table() == summary.table() and copy.warnings == summary.warnings
    assert_array_equal(copy.pip_mcse, summary.pip_mcse)
    assert repr(copy.credible_sets(0.5, 0.1)) == repr(summary.credible_sets(0.5, 0.1))
    for arguments in ((), new):
        assert_array_equal(copy.predict(*arguments).mean, summary.predict(*arguments).mean)
    for ours, theirs in zip(copy.resample().values(), summary.resample().values(), strict=True):
        assert type(ours) is type(theirs) and (ours == theirs).all()
    assert copy.to_arviz().log_likelihood.equals(summary.to_arviz().log_likelihood)
    copy.save(tmp_path / "copy", data=True)
    assert_array_equal(wtgs.load(tmp_path / "copy").pip, summary.pip)


@pytest.mark.parametrize(
    ("model", "options", "data", "new"),
    [
        (normal_model(), {"compact": True}, (sparse.csc_array(X), Y), X[:4]),
        (normal_model(formula="y ~ a + b"), {}, (FRAME,), FRAME[:4]),
        (with_other_sites, {}, TENSORS, TENSORS[0][:4]),
        (robust, {}, TENSORS, TENSORS[0][:4]),
        pytest.param(robust, {"route": "general"}, TENSORS, TENSORS[0][:4], marks=pytest.mark.slow),
    ],
    ids=["sparse", "formula", "other sites", "regression", "general"],
)
def test_a_summary_pickles_whole(model, options, data, new, tmp_path):
    (summary,) = wtgs.fit_many(WTGS(model, **options), [data], **SHORT)
    stored = pickle.dumps(pickle.loads(pickle.dumps(summary)))
    assert_same(pickle.loads(stored), summary, (new,), tmp_path)
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert not [word for word in words if word.startswith("wtgs._")]


def test_a_runners_summary_and_a_loaded_one(tmp_path):
    fw = framework("pyro")
    summary = wtgs.summarize(fw.run(fw.runner(WTGS(normal_model()), 3, 6), X, Y))
    summary.save(tmp_path / "saved")
    for original in (summary, wtgs.load(tmp_path / "saved")):
        copy = pickle.loads(pickle.dumps(original))
        assert copy.table() == summary.table()
        assert np.array_equal(copy.predict(X).mean, summary.predict(X).mean)
