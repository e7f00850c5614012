"""How the kernel fares on large and hard problems."""

import argparse
import contextlib
import io
import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import problems, samplers, scoring
from benchmarks.isolate import isolated
from examples.datasets import Dataset


def _runner(data: Dataset, warmup: int, draws: int, bar: bool, compact: bool = True) -> Any:
    """A function from a seed to a summary and the seconds that `run` took."""
    import jax
    from numpyro.infer import MCMC

    from wtgs.numpyro import WTGS

    model, arguments = samplers.model_and_data("numpyro", data)
    mcmc = MCMC(WTGS(model, compact=compact), num_warmup=warmup, num_samples=draws)
    mcmc.progress_bar = bar

    def run(seed: int) -> tuple[Any, float]:
        began = time.perf_counter()
        with contextlib.redirect_stderr(io.StringIO()):
            mcmc.run(jax.random.key(seed), **arguments)
        jax.block_until_ready(mcmc.last_state)
        seconds = time.perf_counter() - began
        return samplers.summarize(mcmc), seconds

    return run


def genotypes(num_rows: int, num_covariates: int) -> tuple[Dataset, np.ndarray]:
    """Independent int8 markers, and the five that have an effect."""
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (num_rows, num_covariates), dtype=np.int8)
    planted = np.sort(rng.choice(num_covariates, 5, replace=False))
    logit = (X[:, planted] - 1.0) @ np.array([1.2, -1.0, 1.0, -0.9, 0.9])
    y = rng.binomial(1, 1 / (1 + np.exp(-logit)))
    return Dataset(X, y, 5 / num_covariates, total_count=1), planted


def agreement(
    names: list[str], draws: int, warmup: int | None, chains: int, seeds: int, **priors: Any
) -> None:
    from wtgs.numpyro import WTGS

    warmup = draws // 10 if warmup is None else warmup
    scoring.header(
        f"Agreement of {chains} chains of {warmup:,} + {draws:,} draws",
        ["Problem", "Seed", "s a chain", "Set-up and compilation, s", "Largest difference in a PIP",
         "Largest ratio among PIPs above 0.1", "Warnings"],
    )  # fmt: skip
    for name, seed in itertools.product(names, range(seeds)):
        model, arguments = samplers.model_and_data("numpyro", problems.load(name), **priors)
        mcmc, seconds, compiling = samplers.timed_mcmc(
            WTGS(model, compact=True), arguments, draws, chains, warmup=warmup, seed=seed
        )
        summary = samplers.summarize(mcmc)
        pip = summary.chain_pip
        likely = pip[:, pip.max(axis=0) > 0.1]
        with np.errstate(divide="ignore"):
            ratio = (likely.max(axis=0) / likely.min(axis=0)).max(initial=1.0)
        cells = f"{seconds:.1f}", f"{compiling:.1f}", f"{np.ptp(pip, axis=0).max():.3f}"
        scoring.row(Path(name).name, seed, *cells, f"{ratio:.2f}", len(summary.warnings))


def _million() -> tuple[str, ...]:
    data, planted = genotypes(1000, 1_000_000)
    summary, seconds = _runner(data, 60, 300, bar=False)(0)
    others = np.delete(summary.pip, planted).max()
    return f"{seconds:.0f}", f"{summary.pip[planted].min():.3f}", f"{others:.3f}"


def million() -> None:
    scoring.header(
        "Five effects among a million int8 covariates, 1,000 rows",
        ["s, with compilation", "Least planted PIP", "Largest other PIP", "Peak GiB"],
    )
    cells, memory = isolated(_million)
    scoring.row(*cells, f"{memory:.2f}")


def _growth(num_rows: int, num_covariates: int) -> float:
    return samplers.numpyro(genotypes(num_rows, num_covariates)[0], 250, 2)[0].seconds / 300


def growth() -> None:
    for shape in ((1000, 10_000), (10_000, 10_000), (1000, 100_000)):
        seconds, memory = isolated(_growth, *shape)
        print(f"{shape}: {1e3 * seconds:.1f} ms a draw, peak memory {memory:.2f} GiB.", flush=True)


def progress(problem: str, draws: int, compact: bool) -> None:
    from wtgs.numpyro import WTGS

    data = problems.load(problem)
    run = _runner(data, draws // 5, draws, bar=True, compact=compact)
    first, with_bar = run(0)[1], []
    model, arguments = samplers.model_and_data("numpyro", data)

    def between() -> None:  # the two take turns, so that a drift in speed hits both
        with_bar.append(run(0)[1])

    without = samplers.timed_mcmc(WTGS(model, compact=compact), arguments, draws, 5, between)[1]
    print(f"With the bar a NumPyro run keeps {without / np.median(with_bar):.0%} of its speed.")
    print(f"Its first run takes {first - np.median(with_bar):.1f} s longer, to compile.")
    with contextlib.redirect_stderr(io.StringIO()):
        runs = [
            samplers.pyro(data, draws // 2, 1, bar, compact=compact) for bar in (False, True) * 5
        ]
    without, with_bar = np.median(np.reshape([run[0].seconds for run in runs], (5, 2)), axis=0)
    print(f"A Pyro run keeps {without / with_bar:.0%}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for command in (agreement, million, growth, progress):
        sub = commands.add_parser(command.__name__)
        sub.set_defaults(command=command)
        if command in (agreement, progress):
            sub.add_argument("--draws", type=int, default=2000)
        if command is progress:
            sub.add_argument("problem", help=problems.load.__doc__)
            sub.add_argument("--compact", action="store_true")
        if command is agreement:
            default = list(problems.RIVALS)
            sub.add_argument("names", nargs="*", default=default, help=problems.load.__doc__)
            sub.add_argument("--chains", type=int, default=4)
            sub.add_argument("--seeds", type=int, default=1, help="runs of each problem")
            sub.add_argument("--warmup", type=int, help="by default a tenth of the draws")
            sub.add_argument("--autoscale", action="store_true")
    options = vars(parser.parse_args())
    options.pop("command")(**options)
