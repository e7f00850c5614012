"""Plots of a summary. Each draws on `ax`, or on a new figure, and returns the matplotlib axes.

They need the `plot` extra.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wtgs._inputs.optional import optional
from wtgs._results import Coefficients, CredibleSet, Effect, Prediction, Summary
from wtgs._results.coefficients import Line, Per
from wtgs._results.plot_positions import plot_positions
from wtgs._results.summary import Covariates
from wtgs._results.table import printable
from wtgs._results.weights import check_count

__all__ = ["coefficients", "concordance", "effect", "pips", "pit", "running_pips"]

_GREY = "0.45"
_COLORS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")  # C7 is grey
_MARKERS = "osD^v"
_MOST_POINTS = 20_000
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def pips(
    summary: Summary,
    *,
    positions: Any = None,
    chromosomes: Any = None,
    sets: Sequence[CredibleSet] | None = None,
    ax: Any = None,
) -> Any:
    """PIPs along the covariates, with each credible set in a colour of its own.

    Args:
        summary: The run to show.
        positions: A number for each covariate, such as its base pair; by default its column's.
            A dict, or a pandas Series that is indexed by the covariates' names, is matched by name.
        chromosomes: A label for each covariate, given likewise. Several chromosomes are laid end
            to end, in the order of their first covariates.
        sets: Those to mark; by default `summary.credible_sets()`.
        ax: The axes to draw on.
    """
    x, spans = plot_positions(summary.names, positions, chromosomes)
    sets = summary.credible_sets() if sets is None else sets
    ax = _axes(ax, (8.0, 3.6))
    size = len(summary.pip)
    shown = _visible(summary.pip)
    stems = np.flatnonzero(summary.pip > 0.01)
    ax.vlines(x[stems], 0, summary.pip[stems], "0.8", lw=0.8)
    ax.plot(x[shown], summary.pip[shown], ".", color=_GREY, ms=5, rasterized=size > 2000)
    handles = [
        ax.plot(
            x[group.indices],
            group.pip,
            _MARKERS[k // len(_COLORS) % len(_MARKERS)],
            color=_COLORS[k % len(_COLORS)],
            ms=6,
        )[0]
        for k, group in enumerate(sets)
    ]
    if sets:
        labels = [_set_label(group) for group in sets[:10]]
        title = "Credible sets" + (f" (10 of {len(sets)})" if len(sets) > 10 else "")
        _legend(ax, handles[:10], labels, title)
    if len(spans) > 1:
        for ends in list(spans.values())[1::2]:
            ax.axvspan(*ends, color="0.94", lw=0, zorder=0)
        middles = [sum(ends) / 2 for ends in spans.values()]
        ax.set_xticks(middles, [printable(name, 10) for name in spans], **_AS_TEXT)
        ax.set_xlabel("Chromosome")
    elif positions is not None or spans:
        where = "".join(f" on chromosome {printable(name)}" for name in spans)
        ax.set_xlabel(("Column" if positions is None else "Position") + where, **_AS_TEXT)
        ax.ticklabel_format(axis="x", useOffset=False)
    elif size <= 30:
        names = [printable(name, 20) for name in summary.names]
        ax.set_xticks(
            range(size), names, rotation=45, ha="right", rotation_mode="anchor", **_AS_TEXT
        )
    else:
        ax.set_xlabel("Column")
    ax.set(ylabel="Posterior inclusion probability", ylim=(-0.03, 1.05))
    return ax


def coefficients(
    summary: Summary,
    covariates: Covariates | None = None,
    *,
    prob: float = 0.95,
    ratios: bool = False,
    per: Per = None,
    averaged: bool = False,
    ax: Any = None,
) -> Any:
    """Means and credible intervals, with a row for each coefficient and each category's baseline.

    Args:
        summary: The run to show.
        covariates: Their names or positions; by default the ten of highest PIP.
        prob: As in `Summary.coefficients`, like `ratios` and `per`.
        averaged: Shows the posterior over all models, and not that given inclusion.
        ax: The axes to draw on.
    """
    found, owner = (
        summary.coefficients(prob, ratios=ratios, per=per),
        summary._draws.structure.owner,
    )
    columns = _chosen(summary, covariates, 10)
    lines = found._lines([k for j in columns for k in np.flatnonzero(owner == j).tolist()])
    rows: list[tuple[int, Line | None]] = []
    for j in columns:
        rows += [(j, line) for line in lines if owner[line.coefficient] == j] or [(j, None)]
    ax, labels = _axes(ax, (6.5, 1.2 + 0.3 * len(rows))), []
    mean, lower, upper = _figures(found, averaged)
    ax.axvline(found._null, color="0.8", lw=1)
    for row, (j, line) in enumerate(rows):
        style = {"color": "C0", "alpha": 0.3 + 0.7 * float(np.nan_to_num(summary.pip[j]))}
        if line is not None and line.kind == "baseline":
            ax.plot(found._null, row, "o", mfc="white", **style)
            labels.append(f"{printable(line.label)}  (baseline)")
            continue
        labels.append(
            f"{printable(line.label if line else summary.names[j])}  (PIP {summary.pip[j]:.2f})"
        )
        if line is None or line.kind == "curve":
            _remark(ax, row, "a curve: see plot.effect" if line else "no coefficient")
            continue
        ax.plot([lower[line.coefficient], upper[line.coefficient]], [row, row], lw=2, **style)
        ax.plot(mean[line.coefficient], row, "o", **style)
        if np.isnan(lower[line.coefficient]):
            _remark(ax, row, "too few draws")
    ax.set_yticks(range(len(rows)), labels, **_AS_TEXT)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    if ratios:
        _ratio_scale(ax, "x")
    what = (found.ratio or "mean").capitalize()
    ax.set_xlabel(f"{what} and {_interval_label(prob, averaged)}", **_AS_TEXT)
    return ax


def effect(
    summary: Summary,
    term: str,
    at: Any = None,
    *,
    averaged: bool = False,
    ax: Any = None,
    **options: Any,
) -> Any:
    """A spline's or any other term's fitted effect, with its pointwise credible band.

    It draws ``summary.effect(term, at, **options)``: given that the term is included, or if
    `averaged` over all models.
    """
    found = summary.effect(term, at, **options)
    mean, lower, upper = _figures(found, averaged)
    strata = [None] if found.by_values is None else list(dict.fromkeys(found.by_values.tolist()))
    ax, handles = _axes(ax, (5.5 if found.by is None else 6.5, 3.8)), []
    ax.axhline(1.0 if found.ratio else 0.0, color="0.8", lw=1)
    for k, stratum in enumerate(strata):
        own = (
            np.arange(len(mean)) if stratum is None else np.flatnonzero(found.by_values == stratum)
        )
        color = _COLORS[k % len(_COLORS)]
        if found.discrete:
            x = np.arange(len(own)) + 0.4 * ((k + 0.5) / len(strata) - 0.5)
            ax.vlines(x, lower[own], upper[own], color, lw=2)
            ax.set_xticks(range(len(own)), list(map(_value, found.values[own])), **_AS_TEXT)
            ax.set_xlim(-0.5, len(own) - 0.5)
        else:
            own = own[np.argsort(found.values[own], kind="stable")]
            x = found.values[own]
            ax.fill_between(x, lower[own], upper[own], color=color, alpha=0.2, lw=0)
            ax.update_datalim([(x[0], 1), (x[-1], 1)], updatey=False)  # even if all is NaN
        handles += ax.plot(x, mean[own], "o" if found.discrete else "-", color=color)
    if found.by is not None:
        _legend(ax, handles, list(map(_value, strata)), printable(found.by))
    if np.isnan(lower).any():
        ax.text(0.5, 0.9, "too few draws", color=_GREY, ha="center", transform=ax.transAxes)
    if found.ratio:
        _ratio_scale(ax, "y")
    against = "" if found.reference is None else f" against {_value(found.reference)}"
    what = (found.ratio or "effect").capitalize()
    ax.set_xlabel(f"{printable(found.name)}  (PIP {found.pip:.2f})", **_AS_TEXT)
    ax.set_ylabel(f"{what}{against}\n{_interval_label(found.prob, averaged)}", **_AS_TEXT)
    return ax


def concordance(
    summary: Summary, other: Summary | None = None, *, log: bool = False, ax: Any = None
) -> Any:
    """The first chain's PIPs against each other chain's, or one run's against an `other` run's.

    Chains of a pooled summary are compared within each imputation. With `log`, the axes are
    logarithmic down to 1e-5.
    """
    if other is not None:
        if other.names != summary.names:
            raise ValueError("The two summaries have different covariates. Compare runs on one X.")
        first, rest, unit = summary.pip, other.pip[None], "run"
    elif len(summary._runs[0].chain_pip) > 1:
        by_chain = np.hstack([run.chain_pip for run in summary._runs])
        first, rest, unit = by_chain[0], by_chain[1:], "chain"
    else:
        raise ValueError(
            "concordance compares chains, and this run has one. Run with num_chains=2 or more, "
            "or pass the summary of a second run as well."
        )
    ax = _axes(ax, (5.6 if len(rest) > 1 else 4.4, 4.2))
    shown = _visible(np.maximum(first, rest.max(axis=0)))
    floor = 1e-5 if log else 0.0
    ax.plot([floor, 1], [floor, 1], color="0.8", lw=1)
    x = np.maximum(first[shown], floor)
    style = {"ms": 4, "alpha": 0.6, "rasterized": len(shown) > 2000}
    handles = [ax.plot(x, np.maximum(pip[shown], floor), "o", **style)[0] for pip in rest]
    if len(rest) > 1:
        _legend(ax, handles, [f"chain {k + 1}" for k in range(len(rest))], None)
    scale, limits = ("log", (floor / 1.5, 1.5)) if log else ("linear", (-0.03, 1.03))
    ax.set(xscale=scale, yscale=scale, xlim=limits, ylim=limits, aspect="equal")
    ax.set_xlabel(f"PIP in the first {unit}")
    ax.set_ylabel("PIP in another chain" if len(rest) > 1 else f"PIP in the second {unit}")
    return ax


def running_pips(summary: Summary, covariates: Covariates | None = None, *, ax: Any = None) -> Any:
    """Each chain's estimates as its draws add up; by default for the five highest PIPs."""
    columns = _chosen(summary, covariates, 5)
    position, estimate = summary.running_pip(columns)
    ax = _axes(ax, (7.5, 3.6))
    handles = [
        ax.plot(position, estimate[..., k].T, color=f"C{k}", lw=1.2)[0] for k in range(len(columns))
    ]
    _legend(ax, handles, [printable(summary.names[j]) for j in columns], None)
    ax.set(xlabel="Draws", ylabel="Running PIP", xlim=(0, summary.num_draws), ylim=(-0.03, 1.03))
    return ax


def pit(prediction: Prediction, *, bins: int = 10, seed: int | None = 0, ax: Any = None) -> Any:
    """The histogram of `prediction.pit()`, with a band that holds 95% of bars if the model fits."""
    from scipy import stats  # slow to import, and needed nowhere else

    check_count("bins", bins)
    if not isinstance(prediction, Prediction):
        raise TypeError("pit takes a prediction: wtgs.plot.pit(summary.predict(X, y)).")
    values = prediction.pit(seed=seed)
    values = values[~np.isnan(values)]
    ax = _axes(ax, (5.0, 3.4))
    ax.hist(values, bins, range=(0, 1), color="C0", edgecolor="white")
    ax.axhspan(*stats.binom.interval(0.95, len(values), 1 / bins), color="0.5", alpha=0.25, lw=0)
    ax.axhline(len(values) / bins, color="0.2", lw=1)
    ax.set(xlabel="Probability integral transform", ylabel="Rows", xlim=(0, 1))
    return ax


def _axes(ax: Any, size: tuple[float, float]) -> Any:
    if ax is None:
        _, ax = optional("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Any, handles: list[Any], labels: list[str], title: str | None) -> None:
    # Labels go in afterwards, as some releases drop those that start with an underscore.
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
    legend = ax.legend(handles, ["."] * len(labels), title=title, alignment="left", **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **_AS_TEXT)
    legend.get_title().set(**_AS_TEXT)


def _figures(found: Coefficients | Effect, averaged: bool) -> tuple[np.ndarray, ...]:
    if averaged:
        return found.averaged_mean, found.averaged_lower, found.averaged_upper
    return found.mean, found.lower, found.upper


def _interval_label(prob: float, averaged: bool) -> str:
    return f"{100 * prob:g}% interval {'over all models' if averaged else 'if included'}"


def _remark(ax: Any, row: int, text: str) -> None:
    place = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
    ax.text(0.99, row, text, color=_GREY, fontsize="small", **place)


def _ratio_scale(ax: Any, which: str) -> None:
    """Logarithmic, with ticks that read 0.5, 1 and 2."""
    ticker, axis = optional("matplotlib.ticker", "plot"), getattr(ax, f"{which}axis")
    ax.set(**{f"{which}scale": "log"})
    decades = np.ptp(np.log10(axis.get_view_interval()))
    logarithmic = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
    axis.set_major_locator(logarithmic if decades > 0.9 else ticker.MaxNLocator(7, steps=[1, 2, 5]))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _value(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else printable(str(value), 20)


def _set_label(group: CredibleSet) -> str:
    more = f" and {len(group) - 1} more" if len(group) > 1 else ""
    return printable(group.names[0], 24) + more


def _chosen(summary: Summary, covariates: Covariates | None, count: int) -> np.ndarray:
    if covariates is None:
        return np.argsort(-summary.pip, kind="stable")[:count]
    return summary._columns(covariates)


def _visible(height: np.ndarray) -> np.ndarray:
    """The highest points and an even share of the rest, which lie on top of each other."""
    step = -(-len(height) // _MOST_POINTS)
    return np.union1d(np.argsort(-height)[:_MOST_POINTS], np.arange(0, len(height), step))
