"""Names for a hand-written model's indicators and coefficients. A wrong one is worse than none."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wtgs._inputs import NamedMatrix, column_names, to_numpy
from wtgs._inputs.frames import is_instance
from wtgs._reading.design import leaves, replaced
from wtgs._reading.joint import Flat, Joint
from wtgs._run.density import pilot
from wtgs._run.density.proposal import Proposal
from wtgs._run.host import Host
from wtgs._run.route import Finished

_FACTORS = np.outer([1.0, -1.0], 2.0 ** np.arange(-4, 4)).ravel()
"""Powers of two, which scale a column without any round-off."""
_SPARE_DIGITS = 4
"""Each makes it 16 times less likely that a product of columns passes for another column."""


def _entries(flat: Flat) -> list[str]:
    return [
        f"{name}[{','.join(map(str, at))}]" if at else name
        for name, shape in flat.shapes
        for at in np.ndindex(shape)
    ]


def _labelled(plain: list[str], labels: Mapping[int, str]) -> tuple[str, ...]:
    """A label that several entries share is followed by each one's plain name."""
    found = [labels.get(j, name) for j, name in enumerate(plain)]
    counts = Counter(found)
    pairs = zip(found, plain, strict=True)
    return tuple(a if a == b or counts[a] == 1 else f"{a} ({b})" for a, b in pairs)


def names(
    joint: Joint, found: tuple[tuple[str, ...], np.ndarray] | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Of the indicators and of the coefficients, given what `frame_columns` found."""
    size, owner = joint.indicators.size, joint.owner
    indicators, coefficients = _entries(joint.indicators), _entries(joint.coefficients)
    labels: dict[int, str] = {}
    by_coefficient: dict[int, str] = {}
    if found is not None:
        columns, column = found
        live, place = owner <= size, np.arange(len(owner))
        aligned = len(columns) == len(owner) == size and (column == place)[live].all()
        if aligned and (owner == place)[live].all():  # so a blank column has its name too
            return columns, columns
        by_coefficient = {j: columns[c] for j, c in enumerate(column.tolist()) if c >= 0}
        low, high = np.full(size + 2, len(columns)), np.full(size + 2, -1)
        np.minimum.at(low, owner, column)
        np.maximum.at(high, owner, column)
        labels = {j: columns[low[j]] for j in range(size) if low[j] == high[j] >= 0}
    if found is None and len(joint.indicators.names) == 1:
        indicators = [f"x{j}" for j in range(size)]
    return _labelled(indicators, labels), _labelled(coefficients, by_coefficient)


def _scaled(frame: Any, factors: np.ndarray) -> Any:
    factors = factors.astype(np.float32)  # which widens no floats
    if isinstance(frame, NamedMatrix):
        like = getattr(frame.values, "new_tensor", np.asarray)
        return replace(frame, values=frame.values * like(factors))
    values = to_numpy(frame) * factors
    if is_instance(frame, "pandas", "DataFrame"):
        return type(frame)(values, index=frame.index, columns=frame.columns)
    return type(frame)(values, schema=frame.columns, orient="row")


def _slopes(proposal: Proposal, host: Host) -> np.ndarray:
    """The likelihood's slope in each coefficient at zero."""
    gating, size = proposal.gating, proposal.gating.joint.coefficients.size
    gating = replace(gating, joint=replace(gating.joint, coordinates=None))
    x = np.concatenate([np.zeros(size), gating.companions.join(np, gating.free)])
    on = proposal.fit.place._replace(gamma=np.ones(gating.joint.indicators.size))
    return host.compile(partial(pilot.slope_at, gating))(x, proposal.fit.free, on)[1][:size]


def _follow(proposal: Proposal, finished: Finished, frame: Any, count: int) -> np.ndarray:
    """Each coefficient's column, or -1: the one whose scaling its slope at zero follows.

    The data flow cannot tell this, as a frame is converted, sorted or centred outside the graph.
    """
    start = _slopes(proposal, proposal.host)

    def ratios(factors: np.ndarray) -> np.ndarray:
        scaled = _scaled(frame, factors)
        args, kwargs = replaced(finished.arguments, lambda leaf: scaled if leaf is frame else leaf)
        try:
            return _slopes(proposal, finished.host_for([*args], kwargs)) / start
        except Exception:  # only the data differ from `start`'s, so the model refuses those
            return np.nan * start

    base, digits = len(_FACTORS), -(-count.bit_length() // 4) + _SPARE_DIGITS
    codes = 1 + np.random.default_rng(0).choice(base**digits - 1, count, replace=False)
    # The code zero is that of a coefficient which no column bears on.
    factors = np.roll(_FACTORS, -int(np.argmax(_FACTORS == 1)))
    spelt, valid = np.zeros(len(start), np.int64), np.ones(len(start), bool)
    for digit in range(digits):
        ratio = ratios(factors[codes // base**digit % base])
        match = np.isclose(ratio[:, None], factors, 1e-5, 0)
        valid &= match.any(axis=1)
        spelt += match.argmax(axis=1) * base**digit
        if not valid.any():
            break
    column = dict(zip(codes.tolist(), range(count), strict=True))
    return np.where(valid, [column.get(code, -1) for code in spelt.tolist()], -1)


def _numeric_columns(value: Any) -> tuple[str, ...] | None:
    try:
        columns = column_names(value)
        return columns if columns and to_numpy(value).size else None
    except ValueError:  # a column is text, or two have one name
        return None


@np.errstate(all="ignore")
def frame_columns(
    proposal: Proposal | None, finished: Finished
) -> tuple[tuple[str, ...], np.ndarray] | None:
    """The names of a frame that provably is the design, and each coefficient's column or -1."""
    for _, frame in leaves(finished.arguments, ""):
        if proposal and (columns := _numeric_columns(frame)):
            column = _follow(proposal, finished, frame, len(columns))
            if (column >= 0).any():
                return columns, column
    return None
