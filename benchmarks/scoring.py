"""Squared error against a reference, and the tables that report it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

STORE = Path(__file__).parent / ".references"


class Reference(NamedTuple):
    pip: np.ndarray
    variance: np.ndarray | float = 0.0
    """Of each PIP, if they come from chains."""

    @classmethod
    def of_chains(cls, pips: np.ndarray) -> "Reference":
        return cls(pips.mean(axis=0), pips.var(axis=0, ddof=1) / len(pips))


def stored(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """A long run's result, which is kept between benchmarks."""
    path = STORE / f"{name}.npy"
    if not path.exists():
        STORE.mkdir(exist_ok=True)
        np.save(path, compute())
    return np.load(path)


def squared_errors(pips: np.ndarray, reference: Reference) -> np.ndarray:
    """Each chain's, summed over covariates, less what the reference's own noise adds on average."""
    return ((pips - reference.pip) ** 2 - reference.variance).sum(axis=-1)


def squared_error(pips: np.ndarray, reference: Reference) -> float:
    """Of a chain. It is at least the variance between chains, however noisy the reference."""
    return float(max(squared_errors(pips, reference).mean(), pips.var(axis=0, ddof=1).sum()))


def largest_gap(pips: np.ndarray, reference: Reference) -> str:
    """Between the chains' mean and the reference, with its standard error."""
    ours = Reference.of_chains(pips)
    gap, error = np.abs(ours.pip - reference.pip), np.sqrt(ours.variance + reference.variance)
    return f"{gap.max():.3f} ± {error[gap.argmax()]:.3f}"


def rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def columns(names: list[str]) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|", flush=True)


def header(title: str, names: list[str]) -> None:
    print(f"\n### {title}")
    columns(names)
