"""What survival times and several classes cost over the logistic model, at 400 × 2,000.

Each family has a fresh process. Its first fit includes compiling, and under NumPyro a second fit
to the same data does not. The last column of X copies the first, which has an effect, so the
two have equal PIPs: their gap is an error that the stated one must account for.
"""

import argparse
import contextlib
import importlib
import io
import time
import warnings
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.isolate import isolated

ROWS, COLUMNS, WARMUP, DRAWS = 400, 2000, 100, 500
FAMILIES = "binomial", "cox", "cox, with strata and entry", "ordinal", "multinomial"


def _arguments(name: str) -> dict[str, Any]:
    rng = np.random.default_rng(1)
    X = rng.standard_normal((ROWS, COLUMNS), np.float32)
    X[:, -1] = X[:, 0]
    signal = X[:, [0, 3, 6]] @ [1.0, -0.8, 0.4]
    if name == "multinomial":
        scores = signal[:, None] * [0.0, 1.0, -0.5, 0.5] + rng.gumbel(size=(ROWS, 4))
        return {"X": X, "y": scores.argmax(axis=1)}
    if not name.startswith("cox"):
        cutpoints = [0.0] if name == "binomial" else [-1.5, 0.0, 1.5]
        return {"X": X, "y": np.searchsorted(cutpoints, rng.logistic(signal))}
    lasted, followed = rng.exponential(np.exp(-0.6 * signal)), rng.exponential(2.0, ROWS)
    days = np.ceil(100 * np.minimum(lasted, followed))
    found = {"X": X, "time": days, "event": lasted < followed}
    if name == "cox":
        return found
    entry = rng.integers(100, size=ROWS)
    return found | {"time": entry + days, "entry": entry, "strata": rng.integers(10, size=ROWS)}


def _measure(framework: str, name: str, clock: str) -> tuple[list[float], float, float]:
    """The fits' seconds; and for the last, the largest stated error and the twins' gap."""
    wtgs, helpers, ppl = map(importlib.import_module, ("wtgs", f"wtgs.{framework}", framework))
    kernel = helpers.WTGS(getattr(helpers, f"{name.split(',')[0]}_model")())
    now, seconds, arguments = getattr(time, clock), [], _arguments(name)
    if framework == "pyro":
        ppl.set_rng_seed(0)
        mcmc = importlib.import_module("pyro.infer").MCMC(
            kernel, DRAWS, WARMUP, disable_progbar=True
        )
        began = now()
        mcmc.run(**arguments)
        seconds = [now() - began, np.nan]
    else:
        jax = importlib.import_module("jax")
        mcmc = ppl.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, jit_model_args=True)
        mcmc.progress_bar = True  # without it, the runner compiles again for every fit
        for seed in range(2):
            began = now()
            with contextlib.redirect_stderr(io.StringIO()):
                mcmc.run(jax.random.key(seed), **arguments)
            jax.block_until_ready(mcmc.last_state.z)
            seconds.append(now() - began)
    with warnings.catch_warnings(action="ignore"):
        summary = wtgs.summarize(mcmc)
    return seconds, summary.pip_mcse.max(), abs(summary.pip[0] - summary.pip[-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES[1:])
    parser.add_argument("--frameworks", nargs="+", default=["numpyro"], choices=["numpyro", "pyro"])
    parser.add_argument("--clock", default="perf_counter", choices=["perf_counter", "process_time"])
    options = parser.parse_args()
    times = "First fit, s", "Over logistic", "Second fit, s", "Over logistic"
    scoring.columns(["Framework", "Family", *times, "Largest MCSE", "Twins' gap"])
    for framework in options.frameworks:
        logistic = None
        for name in dict.fromkeys([FAMILIES[0], *options.families]):
            (seconds, *errors), _ = isolated(_measure, framework, name, options.clock)
            logistic = logistic or seconds
            pairs = zip(seconds, logistic, strict=True)
            cells = (
                f"{x:.1f}" if own > 0 else "" for own, base in pairs for x in (own, own / base)
            )
            scoring.row(framework, name, *cells, *(f"{x:.3f}" for x in errors))
