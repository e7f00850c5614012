"""A saved summary gives the same answers, and a bad file a clear error."""

import json
import pickle
import subprocess
import sys
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wtgs
from tests.results import synthetic
from wtgs._reading.rows import Deferred

NAMES = ("a/b", "", "two\nlines", "nul\0", "größe \ud800", "header.json")
STORED = Path(__file__).parent / "stored" / "version_1.wtgs"


def small(**changes):
    draws = synthetic.example().draws(np.random.default_rng(0), chains=1, length=30)
    return wtgs.Summary(replace(draws, **changes))


def assert_same(first, second):
    assert str(first) == str(second) and first._repr_html_() == second._repr_html_()
    assert first.names == second.names and first.warnings == second.warnings
    for answer in (
        lambda s: (s.pip, s.pip_mcse, s.mean, s.sd, s.interval(0.8), s.running_pip(0)),
        lambda s: s.select(fdr=0.2).names,
        lambda s: [(model.names, model.probability) for model in s.top_models()],
        lambda s: [(group.names, group.coverage) for group in s.credible_sets()],
        lambda s: (s.predict().log_density, s.predict().interval()),
        lambda s: {name: np.asarray(value) for name, value in s.resample(20).items()},
    ):
        np.testing.assert_equal(answer(first), answer(second))


@pytest.mark.parametrize("power", [1.0, 0.5])
@pytest.mark.parametrize(
    "form", [lambda d: d, synthetic.compacted, lambda d: replace(d, pip=None)], ids=range(3)
)
def test_round_trip(tmp_path, power, form):
    draws = synthetic.example(names=NAMES).draws(np.random.default_rng(0), length=300, power=power)
    summary = wtgs.Summary(form(replace(draws, sites={**draws.sites, "a/../b": draws.weight})))
    summary.save(str(tmp_path / "run"), data=True)
    wtgs.load(tmp_path / "run").save(tmp_path / "run", data=True)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert_same(summary, wtgs.load(tmp_path / "run"))


def test_narrow_x_stays_narrow_and_numpy_opens_the_file(tmp_path):
    X = np.random.default_rng(0).integers(0, 3, (5, 20_000), dtype=np.int8)
    small(problem=synthetic.make_problem(X), pip=None, sites={}).save(tmp_path / "run", data=True)
    with np.load(tmp_path / "run", allow_pickle=False) as file:
        assert file["data/X"].dtype == np.int8 and np.array_equal(file["data/X"], X)
    assert wtgs.load(tmp_path / "run")._draws.problem.X.dtype == np.int8


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "run"
    small().save(path)
    before = path.read_bytes()

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        small().save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="no folder"):
        small().save(tmp_path / "absent" / "run")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        small().save(tmp_path)


def test_damage_is_refused_or_harmless(tmp_path):
    path, rng, summary = tmp_path / "run", np.random.default_rng(0), small()
    summary.save(path, data=True)
    whole = path.read_bytes()
    for size in rng.integers(41, len(whole), 20):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged or incomplete"):
            wtgs.load(path)
    for at in rng.integers(len(whole), size=150):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        try:
            loaded = wtgs.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # a time stamp, say
            assert str(loaded) == str(summary)
            np.testing.assert_array_equal(loaded.predict().mean, summary.predict().mean)


def test_foreign_files(tmp_path):
    path = tmp_path / "run.npz"
    np.savez(path, x=np.ones(3))
    for content in path.read_bytes(), b"", b"x,y\n1,2\n", pickle.dumps({}):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a wtgs summary"):
            wtgs.load(path)
    with pytest.raises(FileNotFoundError):
        wtgs.load(tmp_path / "absent")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4, "arrays": None}, "version 4 .* newer wtgs"),
        ({"format": "other"}, "not a wtgs summary"),
        ({"arrays": ["data/X"]}, "damaged"),
        ({"arrays": ["objects"]}, "damaged.*allow_pickle"),
    ],
)
def test_other_headers(tmp_path, change, message):
    small().save(tmp_path / "old")
    with zipfile.ZipFile(tmp_path / "old") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        new.writestr("header.json", json.dumps(json.loads(old.read("header.json")) | change))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
        with new.open("objects.npy", "w") as member:
            np.save(member, np.array([{}]))
    with pytest.raises(ValueError, match=message):
        wtgs.load(tmp_path / "new")


def test_a_model_written_by_hand_keeps_its_fitted_rows(tmp_path):
    fitted = small()._draws.rows()
    offset = np.random.default_rng(0).normal(size=(1, 30, 80))
    summary = small(rows=lambda: fitted._replace(offset=Deferred(lambda: offset, offset.shape)))
    summary.save(tmp_path / "run", data=True)
    loaded = wtgs.load(tmp_path / "run")
    assert_same(summary, loaded)
    with pytest.raises(ValueError, match=r"needs the model.*Predictive"):
        loaded.predict(np.ones((2, 6)))

    def not_kept():
        raise ValueError("This needs the draws of ['shift']")

    lost = fitted._replace(offset=Deferred(not_kept, offset.shape))
    small(rows=lambda: lost).save(tmp_path / "run", data=True)
    with pytest.raises(ValueError, match="shift"):
        wtgs.load(tmp_path / "run").predict()


def test_version_1_still_loads():
    """Of binomial_model on 40 rows with totals and an offset: Pyro, weighted and compact."""
    loaded, expected = wtgs.load(STORED), json.loads(STORED.with_suffix(".json").read_text())
    assert loaded.names == ("dose", "age", "größe")
    np.testing.assert_allclose(loaded.pip, expected["pip"], rtol=1e-9)
    np.testing.assert_allclose(loaded.mean[0], expected["mean"], rtol=1e-9)
    new = pd.DataFrame(np.eye(3), columns=loaded.names)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mean = loaded.predict(new, total_count=5, offset=0.0).mean
    np.testing.assert_allclose(mean, expected["prediction"], rtol=1e-9)
    with pytest.raises(ValueError, match="fitted with total_count and offset"):
        loaded.predict(new)


def test_a_loaded_summary_needs_no_framework(tmp_path):
    code = f"""
import sys
sys.modules.update(dict.fromkeys(["jax", "torch", "numpyro", "pyro"]))
import matplotlib, pandas, wtgs
matplotlib.use("agg")
summary = wtgs.load({str(STORED)!r})
summary.predict(pandas.DataFrame([[1, 2, 3]], columns=summary.names), [1], 2, 0.5).pit()
summary.to_frame(), summary.resample(5), wtgs.plot.pips(summary)
del sys.modules["jax"], sys.modules["torch"], sys.modules["numpyro"], sys.modules["pyro"]
assert not any(name.startswith(("wtgs.pyro", "wtgs.numpyro")) for name in sys.modules)
summary.to_arviz().to_netcdf({str(tmp_path / "run.nc")!r})
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert (tmp_path / "run.nc").stat().st_size > 0
