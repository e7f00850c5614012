import subprocess
import sys

import numpy as np
import pytest

from examples import distributed
from tests.frameworks import framework
from tests.sampling import runs


@pytest.mark.slow
def test_two_processes_match_one_device(tmp_path):
    P, output = 400, tmp_path / "pips.npz"
    flags = ["--covariates", str(P), "--draws", "400", "--output", str(output)]
    printed = subprocess.run(
        [sys.executable, distributed.__file__, *flags],
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert printed.returncode == 0, printed.stderr
    assert f"holds {P // 2} of {P} columns" in printed.stdout

    data = {"X": distributed.columns(0, P), "y": distributed.response(P), "total_count": 1}
    prior = {"inclusion_prob": None, "autoscale": True}
    alone = runs.summary_of(runs.run(framework("pyro"), data, 200, 1500, prior=prior))
    with np.load(output) as split:
        error = np.hypot(alone.pip_mcse, split["pip_mcse"])
        assert error.max() < 0.04
        assert (np.abs(split["pip"] - alone.pip) < 4 * error + 0.005).all()
    assert alone.pip[0] > 0.9
