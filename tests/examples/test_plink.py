"""From a .bed file to credible sets."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from bed_reader import open_bed, to_bed
from matplotlib import pyplot

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
PLINK = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "plink.py"))


def test_the_sets_hold_the_simulated_effects(tmp_path):
    options = "--framework pyro --people 1000 --variants 60 --warmup 20 --draws 100"
    sets = PLINK["main"]([*options.split(), "--output", str(tmp_path)])
    pyplot.close("all")
    held = sorted(name for s in sets for name in s.names if name in ("snp9", "snp21", "snp45"))
    assert len(sets) == 3 and held == ["snp21", "snp45", "snp9"]
    assert (tmp_path / "plink.png").exists()


def test_what_is_missing_is_dropped_or_imputed(tmp_path):
    genotypes = np.tile(np.int8([0, 1, 2]), (12, 1))
    genotypes[:2, 1] = genotypes[3, 2] = genotypes[10:, 0] = -127
    to_bed(tmp_path / "a.bed", genotypes, {"pheno": ["1", "2"] * 5 + ["0", "-9"]})
    with open_bed(tmp_path / "a.bed") as bed:
        people, y, binary = PLINK["read_trait"](bed)
        X, kept = PLINK["unpack"](bed, people, tmp_path / "a.npy")
    assert binary and y.tolist() == [0, 1] * 5 and kept.tolist() == [0, 2]
    assert isinstance(X, np.memmap) and X.dtype == np.int8 and X.tolist() == [[0, 2]] * 10
