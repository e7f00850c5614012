"""The paper's experiments, each run as its script."""

import importlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")  # many runs are tiny
both = pytest.mark.parametrize(
    "framework", [pytest.param("numpyro", marks=pytest.mark.slow), "pyro"]
)


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.fixture
def run(example, tmp_path, capsys, monkeypatch):
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # with which the frameworks hide their bars
        monkeypatch.delenv(name, raising=False)

    def run(name, options, *more):
        example(name).main([*options.split(), *map(str, more), "--output", str(tmp_path)])
        return capsys.readouterr()

    return run


def assert_drawn(path):
    assert imread(path)[..., :3].std() > 0.05


def assert_matches(row, pip, mean, sd):
    """Within four Monte Carlo errors, plus the error and rounding of the exact values."""
    assert row["pip_mcse"] < 0.01
    assert row["pip"] == pytest.approx(pip, abs=4 * row["pip_mcse"] + 0.005)
    error = sd / np.sqrt(1000 * pip)  # 2,000 draws are worth about 1,000 independent ones
    assert row["mean"] == pytest.approx(mean, abs=4 * error + 0.001)
    assert row["sd"] == pytest.approx(sd, abs=4 * error / np.sqrt(2) + 0.001)


def printed_nu(text):
    return map(float, re.search(r"^nu +(\S+) +(\S+)", text, re.MULTILINE).groups())


# The exact values below enumerate every model of the real covariates, with no Markov chain.


@pytest.mark.slow
@both
def test_hospital_matches_the_exact_posterior(run, tmp_path, framework):
    out, err = run("hospital", f"--framework {framework}")
    table = pd.read_csv(tmp_path / "hospital.csv", index_col=0)
    assert len(table) == 100
    assert_matches(table.loc["gender"], 0.953, -0.149, 0.031)
    assert_matches(table.loc["type1"], 1.0, 0.634, 0.034)
    assert_matches(table.loc["age75"], 0.121, 0.120, 0.033)
    assert table["pip"].iloc[3:].max() < 0.1
    mean, sd = printed_nu(out)
    assert (mean, sd) == pytest.approx((5.36, 0.36), abs=4 * 0.36 / np.sqrt(1000) + 0.01)

    accuracy = float(re.search(r"long stay: (\S+)%", out)[1])
    assert accuracy == pytest.approx(66.6, abs=3 * 1.6 * np.sqrt(2))  # two splits of 899
    assert "Warning" not in out
    assert "100%" in err
    assert_drawn(tmp_path / "hospital.png")


@both
def test_health_matches_the_exact_posterior(run, tmp_path, framework):
    out, _ = run("health", f"--framework {framework}")
    table = pd.read_csv(tmp_path / "health.csv", index_col=0)
    assert len(table) == 200
    assert_matches(table.loc["badh"], 1.0, 1.153, 0.110)
    age = table.loc["age"]
    assert age["pip"] == pytest.approx(0.0008, abs=4 * age["pip_mcse"] + 0.0001)
    assert table["pip"].iloc[2:].max() < 0.1
    mean, sd = printed_nu(out)
    assert (mean, sd) == pytest.approx((0.99, 0.07), abs=4 * 0.07 / np.sqrt(1000) + 0.005)
    assert "raw ratio: 3.16" in out
    assert_drawn(tmp_path / "health.png")


def test_a_script_runs_from_any_folder_and_as_published(tmp_path):
    options = "--framework pyro --published --warmup 500 --draws 1500".split()  # noqa: SIM905
    command = [sys.executable, EXAMPLES / "health.py", *options]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    badh = pd.read_csv(tmp_path / "figures" / "health.csv", index_col=0).loc["badh"]
    assert badh["pip"] > 0.99
    assert badh["mean"] == pytest.approx(1.153, abs=0.110)


def test_accuracy_shares_out_ties(example):
    accuracy = example("hospital").accuracy
    rising = np.arange(4.0)
    assert accuracy(rising, rising) == 1
    assert accuracy(rising, -rising) == 0
    assert accuracy(np.ones(4), rising) == 0.5
    assert accuracy(rising, np.array([1, 2, 2, 3])) == 0.75


@pytest.mark.slow
@pytest.mark.parametrize(("framework", "seed", "chains"), [("numpyro", 0, 3), ("pyro", 2, 6)])
def test_default_mode_halves_the_correlated_pair(run, tmp_path, framework, seed, chains):
    run(
        "correlated",
        f"--framework {framework} --seed {seed} --chains {chains} --sizes 128x128 "
        "--methods default --warmup 25000 --draws 100000",
    )
    (path,) = (tmp_path / "chains").iterdir()
    assert "-500-2000-" in path.name
    with np.load(path) as stored:
        pip, running = stored["pip"], stored["running"]
    assert pip.shape == (chains, 2)
    assert len(np.unique(pip[:, 0])) == chains
    np.testing.assert_allclose(pip, 0.5, atol=0.05)
    np.testing.assert_allclose(running[:, -1], pip[:, 0], atol=1e-5)


def test_correlated_compares_every_method_and_resumes(run, example, tmp_path, monkeypatch):
    options = "--framework pyro --sizes 32x8 24x16 --chains 2 --warmup 100 --draws 400"
    first = run("correlated", options)
    table = pd.read_csv(tmp_path / "correlated.csv")
    assert list(table["method"]) == 2 * ["wGS", "TGS", "wTGS", "ASI", "default"]
    assert list(table["P"]) == 5 * [8] + 5 * [16]
    np.testing.assert_allclose(table["sum_of_both"], 1, atol=0.1)
    metropolis = table["method"].isin(["wGS", "TGS", "wTGS"])
    assert table["omega_acceptance"][metropolis].between(0.5, 1).all()
    assert table["omega_acceptance"][~metropolis].isna().all()
    assert "20/20" in first.err
    assert_drawn(tmp_path / "correlated-running.png")
    assert_drawn(tmp_path / "correlated-violins.png")

    monkeypatch.delattr(example("_shared"), "many_chains")
    assert run("correlated", options, "--resume").out == first.out


@pytest.mark.parametrize(("framework", "covariates"), [("numpyro", [20]), ("pyro", [20, 60])])
def test_runtime_reports_each_size(run, tmp_path, framework, covariates):
    options = f"--framework {framework} --warmup 10 --draws 20 --rows 30 --covariates"
    run("runtime", options, *covariates)
    table = pd.read_csv(tmp_path / "runtime.csv")
    assert list(table["P"]) == covariates
    assert (table["ms"] > 0).all()
    assert_drawn(tmp_path / "runtime.png")


@pytest.fixture
def screen():
    """Frames in DepMap's layout, where knocking out G3 harms the cell lines that express it."""
    rng = np.random.default_rng(0)
    lines, genes = [f"ACH-{n}" for n in range(130)], [f"G{j} ({100 + j})" for j in range(12)]
    expression = pd.DataFrame(rng.normal(5, 2, (130, 12)), lines, genes)
    effect = pd.DataFrame(rng.normal(size=(130, 12)), lines, genes)
    effect["G3 (103)"] -= 0.6 * expression["G3 (103)"]
    effect.iloc[:10, 3] = np.nan
    expression["G7 (107)"] = 0.0
    return expression.iloc[:110], effect.iloc[::-1]


def files(folder, expression, effect):
    expression.to_csv(folder / "expression.csv")
    effect.to_csv(folder / "effect.csv")
    return "--expression", folder / "expression.csv", "--effect", folder / "effect.csv"


def test_cancer_finds_the_knockout_in_a_users_files(run, tmp_path, screen):
    options = "--framework pyro --knockout G3 --warmup 200 --draws 500 --long 2"
    out, _ = run("cancer", options, *files(tmp_path, *screen))
    assert "G3 knockout, from effect.csv: 100 × 11, with 20 cases" in out
    assert "The reference is the long wTGS chain" in out
    hits = pd.read_csv(tmp_path / "cancer-hits.csv", index_col=0)
    assert hits.index[0] == "G3 (103)"
    assert (hits.iloc[0] > 0.95).all()
    agreement = pd.read_csv(tmp_path / "cancer-concordance.csv", index_col=0)
    for method in ("wTGS", "ASI", "default"):
        gap = (hits[f"{method}_1"] - hits[f"{method}_2"]).abs().max()
        assert 0 < gap == pytest.approx(agreement.loc[method, "largest_gap"])
    assert_drawn(tmp_path / "cancer.png")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, e: (x, e.drop(columns="G3 (103)")), "one column for G3, but has 0"),
        (lambda x, e: (x.rename(index=str.lower), e), "share 0 cell lines"),
        (lambda x, e: (x.assign(tissue="lung"), e), "text in the column 'tissue'"),
        (lambda x, e: (x.assign(G=np.nan), e), "no finite value for 'G' in ACH-10"),
        (lambda x, e: (pd.concat([x, x[:1]]), e), "ACH-0 more than once"),
    ],
)
def test_cancer_names_the_fault_in_a_file(run, tmp_path, screen, capsys, spoil, message):
    with pytest.raises(SystemExit):
        run("cancer", "--knockout G3", *files(tmp_path, *spoil(*screen)))
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "label"),
    [
        ("", "(real; not cancer data): 252 × 751"),
        ("--data nci60", "(real; not DepMap): 64 × 6,830"),
    ],
)
def test_cancer_labels_its_stand_ins(run, tmp_path, options, label):
    out, _ = run("cancer", f"--framework pyro --warmup 20 --draws 50 {options}")
    assert label in out
    hits = pd.read_csv(tmp_path / "cancer-hits.csv")
    assert len(hits) == 20
    np.testing.assert_allclose(hits["reference"], (hits["default_1"] + hits["default_2"]) / 2)


def test_largest_ratio_counts_a_covariate_that_either_chain_finds(example):
    largest_ratio = example("cancer").largest_ratio
    pair = np.array([[0.9, 0.02, 0.001, 0.0], [0.6, 0.12, 0.05, 0.005]])
    assert largest_ratio(pair, 0.10) == pytest.approx(6)
    assert largest_ratio(pair, 0.01) == pytest.approx(50)
    assert np.isnan(largest_ratio(pair, 0.95))
