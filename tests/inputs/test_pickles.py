"""A helper pickles as its public factory and plain arguments, with a version."""

import copy
import dataclasses
import io
import pickle

import numpy as np
import pytest

from wtgs._inputs import NamedMatrix, pickles

X = NamedMatrix(np.array([[1.0, 0, 2], [4, 1, 2], [2, 1, 5], [0, 0, 1]]), ("a", "b", "c"))
Y = np.array([0, 1, 1, 0])
OPTIONS = [
    ("binomial", lambda dist: {}),
    ("binomial", lambda dist: {"inclusion_prob": {"c": 0.1, "a": 1, "b": 0}, "tau": 2}),
    ("negative_binomial", lambda dist: {"inclusion_prob": dist.Beta(2.0, 3.0), "nu": "flat"}),
    ("negative_binomial", lambda dist: {"tau": np.arange(1, 4), "nu": dist.Gamma(2.0, 1.0)}),
    ("normal", lambda dist: {"always_include": ["b", 0], "standardize": True, "sigma": 2}),
    ("normal", lambda dist: {"inclusion_prob": 0.2, "tau_intercept": 3.0}),
    ("normal", lambda dist: {"autoscale": True, "g": 4, "groups": [7, 3, 7]}),
    ("poisson", lambda dist: {"groups": {"pair": ["c", 0]}, "always_include": "pair"}),
]


def reopened(value):
    """A copy by way of a pickle, and the names in wtgs that the pickle holds."""
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    result = Recorder(io.BytesIO(pickle.dumps(value))).load()
    return result, {name for name in named if name.startswith("wtgs")}


def fields(model):
    return dataclasses.asdict(model.problem(X, Y))


@pytest.mark.parametrize(("family", "options"), OPTIONS)
def test_a_helper_names_only_its_factory(fw, family, options):
    model = getattr(fw.wtgs, f"{family}_model")(**options(fw.dist))
    twin, named = reopened(model)
    assert named == {f"wtgs.{fw.name}.{family}_model"}
    assert twin.__name__ == model.__name__ and len({model, twin}) == 2
    np.testing.assert_equal(fields(twin), fields(model))
    np.testing.assert_equal(fields(copy.deepcopy(model)), fields(model))


def test_a_matrix_keeps_its_names():
    twin, named = reopened(X)
    assert named == {"wtgs._inputs.arrays.NamedMatrix"}
    np.testing.assert_equal(vars(twin), vars(X))


def test_a_newer_pickle_is_refused(fw, monkeypatch):
    for value in (X, fw.wtgs.normal_model()):
        with monkeypatch.context() as patch:
            patch.setattr(pickles, "VERSION", pickles.VERSION + 1)
            stored = pickle.dumps(value)
        with pytest.raises(pickle.UnpicklingError, match="newer wtgs"):
            pickle.loads(stored)
