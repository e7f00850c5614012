"""What the experiments share: their command line, their samplers and their figures."""

import argparse
import importlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from _chains import OneByOne
from datasets import Dataset
from matplotlib.figure import Figure
from tqdm import tqdm

import wtgs

PUBLISHED = ("wGS", "TGS", "wTGS", "ASI")
"""The paper's methods, each run as the paper states it. "default" is `WTGS(model)`."""

COLORS = {"wGS": "C3", "TGS": "C1", "wTGS": "C0", "ASI": "C4", "default": "C2"}

_CHAINS_AT_ONCE = 25

Tick = Callable[[], object] | None


def at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return integer


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--framework", choices=["numpyro", "pyro"], default="numpyro")
    add("--seed", type=at_least(0), default=0, help="of the simulated data and of the chains")
    add("--output", type=Path, default=Path("figures"), help="folder for figures and tables")
    add("--full", action="store_true", help="run at the paper's size")
    add("--warmup", type=at_least(0), help="warm-up draws of a chain")
    add("--draws", type=at_least(1), help="kept draws of a chain")
    return parser


def fill(args: argparse.Namespace, **sizes: tuple[Any, Any]) -> None:
    """Give each option that was left out its quick value, or under --full the paper's."""
    for name, (quick, full) in sizes.items():
        if getattr(args, name) is None:
            setattr(args, name, full if args.full else quick)


def lengths(args: argparse.Namespace, method: str, flips_per_draw: int) -> tuple[int, int]:
    """Warm-up and draws. A default draw holds many flips, so that method gets fewer."""
    share = flips_per_draw if method == "default" else 1
    return args.warmup // share, max(args.draws // share, 1)


def chain_seed(seed: int, *labels: int) -> int:
    return int(np.random.SeedSequence([seed, *labels]).generate_state(1)[0] >> 1)


def kernel(framework: str, data: Dataset, method: str, **options: Any) -> Any:
    front_end = importlib.import_module(f"wtgs.{framework}")
    published = method in PUBLISHED
    if data.total_count is not None:
        model = front_end.binomial_model(data.inclusion_prob, autoscale=False)
    elif published:
        model = front_end.negative_binomial_model(data.inclusion_prob, nu="flat", autoscale=False)
    else:
        model = front_end.negative_binomial_model(data.inclusion_prob, autoscale=False)
    kind = getattr(front_end, method.upper() if published else "WTGS")
    return kind(model, published=published, **options)


def arguments(data: Dataset) -> dict[str, Any]:
    """The model's arguments. A frame carries the covariates' names to the results."""
    X: Any = data.X.astype(np.float32)
    if data.names is not None:
        import pandas as pd

        X = pd.DataFrame(X, columns=list(data.names))
    if data.total_count is None:
        return {"X": X, "y": data.y, "offset": data.offset}
    return {"X": X, "y": data.y, "total_count": data.total_count}


def fit(framework: str, kernel: Any, data: Dataset, warmup: int, draws: int, seed: int) -> Any:
    """Run one chain with a progress bar, and return the finished `MCMC`."""
    if framework == "pyro":
        return _run_pyro(kernel, data, warmup, draws, seed, None)
    return _run_numpyro(kernel, data, warmup, draws, 1, seed, None)


def many_chains(
    framework: str,
    kernel: Any,
    data: Dataset,
    warmup: int,
    draws: int,
    count: int,
    seed: int,
    tick: Tick = None,
) -> Iterator[wtgs.Summary]:
    """Summaries that hold `count` independent chains between them.

    Each chain calls `tick` as it ends, or without one shows a bar of its draws.
    """
    size = _CHAINS_AT_ONCE if framework == "numpyro" else 1
    for first in range(0, count, size):
        group, group_seed = min(size, count - first), chain_seed(seed, first)
        if framework == "pyro":
            mcmc = _run_pyro(kernel, data, warmup, draws, group_seed, tick)
        else:
            mcmc = _run_numpyro(kernel, data, warmup, draws, group, group_seed, tick)
        yield wtgs.summarize(mcmc)


def _run_pyro(kernel: Any, data: Dataset, warmup: int, draws: int, seed: int, tick: Tick) -> Any:
    import pyro.infer

    pyro.set_rng_seed(seed)
    mcmc = pyro.infer.MCMC(kernel, draws, warmup, disable_progbar=tick is not None)
    mcmc.run(**arguments(data))
    if tick:
        tick()
    return mcmc


def _run_numpyro(
    kernel: Any, data: Dataset, warmup: int, draws: int, count: int, seed: int, tick: Tick
) -> Any:
    import jax
    from numpyro.infer import MCMC

    with tqdm(total=count * (warmup + draws), unit="draw", disable=tick is not None) as bar:
        mcmc = MCMC(
            kernel,
            num_warmup=warmup,
            num_samples=draws,
            num_chains=count,
            chain_method=OneByOne(after=tick),
            progress_bar=False,
            postprocess_fn=None if tick else _advancing(bar),
        )
        mcmc.run(jax.random.key(seed), **arguments(data))
        jax.block_until_ready(mcmc.last_state)
        jax.effects_barrier()
        bar.update(bar.total - bar.n)
    if tick and count == 1:
        tick()
    return mcmc


def _advancing(bar: tqdm) -> Callable[[Any], Any]:
    """Moves the bar from inside the compiled loop. NumPyro's own would make each step from Python,
    which takes longer than an iteration of the paper's algorithm."""
    import jax

    seen, every = jax.new_ref(jax.numpy.int32(0)), max(bar.total // 100, 1)

    def advance() -> None:
        bar.update(min(every, bar.total - bar.n))

    def count(draw: Any) -> Any:
        seen[...] += 1
        jax.lax.cond(seen[...] % every == 0, lambda: jax.debug.callback(advance), lambda: None)
        return draw

    return count


def figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, folder: Path, name: str) -> None:
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=90)
    print(f"Wrote {folder / name}")


def report(table: Any, folder: Path, name: str, digits: int = 3) -> None:
    """Print a pandas frame, and write it as CSV."""
    print(table.to_string(index=False, na_rep="-", float_format=f"{{:.{digits}f}}".format))
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / name, index=False)
    print(f"Wrote {folder / name}")
