"""A summary as text and as HTML."""

import html
import textwrap
from typing import NamedTuple, Protocol

import numpy as np

from wtgs._results.marginal import Marginal

Table = list[list[str]]
_NAME_WIDTH = 32
_ALL_COEFFICIENTS = "summary.coefficients() has every coefficient."


class EachCoefficient(Protocol):
    """What a summary's table shows of its `Coefficients`."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def covariates(self) -> tuple[str | None, ...]: ...
    @property
    def pip(self) -> np.ndarray: ...
    @property
    def mean(self) -> np.ndarray: ...
    @property
    def sd(self) -> np.ndarray: ...
    @property
    def lower(self) -> np.ndarray: ...
    @property
    def upper(self) -> np.ndarray: ...


class Estimates(Protocol):
    """What a table shows of a summary."""

    names: tuple[str, ...]
    pip: np.ndarray
    pip_mcse: np.ndarray
    pip_ess: np.ndarray
    pip_rhat: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    parameters: dict[str, Marginal]
    warnings: tuple[str, ...]
    omega_acceptance: np.ndarray
    num_chains: int
    num_draws: int
    route: str
    route_advice: str

    def interval(self) -> np.ndarray: ...

    def coefficients(self) -> EachCoefficient: ...


class Context(NamedTuple):
    subject: str
    notes: list[str]
    counts: np.ndarray
    """Each indicator's number of coefficients."""


def as_text(summary: Estimates, context: Context, max_rows: int | None) -> str:
    subject, notes, counts = context
    covariates, rest = _covariates(summary, max_rows)
    parts = [
        _title(summary, subject),
        _aligned(covariates) + (f"\n{rest}" if rest else ""),
    ]
    if counts.max() > 1:
        parts.append(f"{_aligned(_coefficients(summary, counts, max_rows))}\n{_ALL_COEFFICIENTS}")
    parts.append(_aligned(_parameters(summary)))
    parts += [textwrap.fill(line, 96) for line in notes + _notes(summary)]
    parts += [textwrap.fill(f"Warning: {message}", 96) for message in summary.warnings]
    return "\n\n".join(parts)


def as_html(summary: Estimates, context: Context, max_rows: int) -> str:
    subject, notes, counts = context
    covariates, rest = _covariates(summary, max_rows)
    parts = [f"<p>{html.escape(_title(summary, subject))}</p>"]
    parts += [f"<p><strong>Warning:</strong> {html.escape(text)}</p>" for text in summary.warnings]
    parts += [_tags(covariates), f"<p>{rest}</p>" if rest else ""]
    if counts.max() > 1:
        parts += [_tags(_coefficients(summary, counts, max_rows)), f"<p>{_ALL_COEFFICIENTS}</p>"]
    parts.append(_tags(_parameters(summary)))
    parts += [f"<p>{html.escape(line)}</p>" for line in notes + _notes(summary)]
    return _plain_html(parts)


def with_notes(table: Table, notes: list[str]) -> str:
    return "\n\n".join([_aligned(table), *(textwrap.fill(note, 96) for note in notes)])


def html_with_notes(table: Table, notes: list[str]) -> str:
    return _plain_html([_tags(table), *(f"<p>{html.escape(note)}</p>" for note in notes)])


def _plain_html(parts: list[str]) -> str:
    # These classes stop a notebook from typesetting a name with dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def printable(name: str, width: int = _NAME_WIDTH) -> str:
    """A name on one line, cut in the middle if it is long."""
    name = "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)
    half = (width - 3) // 2
    return name if len(name) <= width else f"{name[: width - 3 - half]}...{name[-half:]}"


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _title(summary: Estimates, subject: str) -> str:
    return (
        f"{subject}{count_of(len(summary.pip), 'covariate')}; "
        f"{count_of(summary.num_chains, 'chain')} of {count_of(summary.num_draws, 'draw')}\n"
        "A coefficient's mean, sd and interval are given that its covariate is included."
    )


def _notes(summary: Estimates) -> list[str]:
    rate = summary.omega_acceptance.mean()
    notes = [] if np.isnan(rate) else [f"The Metropolis move for omega accepted {rate:.1%}."]
    if summary.route != "conjugate":
        notes.append(f"The model took the {summary.route} route. {summary.route_advice}".rstrip())
    return notes


def _estimate(mean: float, sd: float, interval: np.ndarray) -> list[str]:
    """Four numbers, with digits enough to resolve the standard deviation."""
    if np.isnan(mean):
        return ["-"] * 4
    if sd == 0:  # a single value was drawn, which says nothing of the spread
        return [f"{mean:.3g}", "-", "-", "-"]
    digits = 3
    if 0 < sd < abs(mean) < np.inf:
        digits = int(np.clip(np.floor(np.log10(abs(mean))) - np.floor(np.log10(sd)) + 2, 3, 9))
    cells = [(mean, digits), (sd, 3), (interval[0], digits), (interval[1], digits)]
    return [f"{value:#.{count}g}".rstrip(".") for value, count in cells]


def _mixing(summary: Estimates, ess: float, rhat: float) -> list[str]:
    total = summary.num_chains * summary.num_draws
    size = "-" if np.isnan(ess) else f">{total}" if ess > total else f"{ess:.0f}"
    return [size, "-" if np.isnan(rhat) else f"{rhat:.2f}"]


def _covariates(summary: Estimates, max_rows: int | None) -> tuple[Table, str]:
    order = np.argsort(-summary.pip, kind="stable")
    shown, interval = order[:max_rows], summary.interval()
    table = [["covariate", "pip", "mcse", "mean", "sd", "2.5%", "97.5%", "ess", "r_hat"]]
    for j in shown:
        table.append(
            [
                printable(summary.names[j]),
                f"{summary.pip[j]:.3f}",
                f"{summary.pip_mcse[j]:.3f}",
                *_estimate(summary.mean[j], summary.sd[j], interval[j]),
                *_mixing(summary, summary.pip_ess[j], summary.pip_rhat[j]),
            ]
        )
    rest = summary.pip[order[len(shown) :]]
    if not rest.size:
        return table, ""
    return table, f"... and {rest.size:,} more (largest PIP {rest[0]:.2g}, sum {rest.sum():.3g})"


def _coefficients(summary: Estimates, counts: np.ndarray, max_rows: int | None) -> Table:
    """Those that share an indicator, and so have no place in the table of covariates."""
    found = summary.coefficients()
    shared = {summary.names[j] for j in np.flatnonzero(counts > 1)}
    order = [j for j in np.argsort(-found.pip, kind="stable") if found.covariates[j] in shared]
    return [["coefficient", "covariate", "mean", "sd", "2.5%", "97.5%"]] + [
        [
            printable(found.names[j]),
            printable(str(found.covariates[j])),
            *_estimate(found.mean[j], found.sd[j], np.array([found.lower[j], found.upper[j]])),
        ]
        for j in order[:max_rows]
    ]


def _parameters(summary: Estimates) -> Table:
    return [["parameter", "mean", "sd", "2.5%", "97.5%", "ess", "r_hat"]] + [
        [printable(name), *_estimate(m.mean, m.sd, m.interval()), *_mixing(summary, m.ess, m.rhat)]
        for name, m in summary.parameters.items()
    ]


def _aligned(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    )


def _tags(table: Table) -> str:
    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = "".join(line(row, "td") for row in table[1:])
    return f"<table><thead>{line(table[0], 'th')}</thead><tbody>{body}</tbody></table>"
