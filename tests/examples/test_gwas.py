"""The example that goes from a GWAS table and a panel to credible sets."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
GWAS = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "gwas.py"))


def test_the_sets_hold_the_simulated_effects(tmp_path):
    options = "--framework pyro --n 5000 --variants 60 --warmup 20 --draws 100"
    summary = GWAS["main"]([*options.split(), "--output", str(tmp_path)])
    pyplot.close("all")
    sets = summary.credible_sets()
    held = sorted(name for s in sets for name in s.names if name in ("rs15", "rs42"))
    assert len(sets) == 2 and held == ["rs15", "rs42"]
    assert len(summary.names) == 60 and not summary.discordant
    assert summary.mean[15] > 0 > summary.mean[42]
    assert pd.read_csv(tmp_path / "log_bayes_factors.tsv", sep="\t").shape == (2, 60)
    assert (tmp_path / "gwas.png").exists()


@pytest.mark.parametrize(
    ("panel", "reported", "z"),
    [
        ("A G 0.2", ["A G 0.2"], [2]),
        ("A G 0.2", ["g a 0.8"], [-2]),
        ("A G 0.2", ["T C 0.2"], [2]),
        ("A G 0.2", ["C T 0.8"], [-2]),
        ("A G 0.2", ["G A nan"], [-2]),
        ("A G 0.2", ["A C 0.2"], []),
        ("A G 0.2", ["A C 0.1", "G A 0.8"], [-2]),
        ("A G 0.2", ["A G 0.2", "A G 0.2"], []),
        ("A G 0.2", ["A G 0.6"], []),
        ("A T 0.2", ["A T 0.25"], [2]),
        ("A T 0.2", ["T A 0.25"], [2]),
        ("A T 0.2", ["A T 0.75"], [-2]),
        ("C G 0.45", ["C G 0.47"], []),
        ("C G 0.2", ["C G nan"], []),
        ("AT A 0.2", ["A AT 0.8"], [-2]),
        ("AT A 0.2", ["TA T 0.2"], []),
    ],
)
def test_alleles_are_matched(panel, reported, z):
    def frame(rows, *columns):
        table = pd.DataFrame([row.split() for row in rows], columns=columns)
        return table.astype({columns[2]: float}).assign(chromosome="1", base_pair_location=5)

    variants = frame([panel], "first", "second", "frequency").assign(name="rs1")
    table = frame(reported, "effect_allele", "other_allele", "effect_allele_frequency")
    found = GWAS["match"](table.assign(beta=1.0, standard_error=0.5), variants)
    np.testing.assert_array_equal(found.z, z)
