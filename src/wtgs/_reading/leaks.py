"""Showing that an excluded coefficient matters to nothing, so that it can be integrated out.

Every path from a coefficient to a term starts as a polynomial in the indicators and coefficients.
If the last polynomial on each path ignores the excluded coefficients, so does all that follows.
Random points can show that of polynomials, which they cannot of the terms themselves.
"""

import numpy as np

from wtgs._reading.flow import Flow
from wtgs._reading.forms import Dependence, Kind, NodeForm, find_forms
from wtgs._reading.joint import Joint

_PAIRS = 16
"""Of complementary models. Each pair finds a leak with a probability of a half or more."""


def _last_polynomials(flow: Flow, forms: list[NodeForm]) -> dict[int, str]:
    """Those nodes, each with a site that it leads to."""
    site_of = {node: name for name, reads in flow.sites.items() for node in reads.nodes}
    last = dict(site_of)
    for position in reversed(flow.ancestors(site_of)):
        for node in flow.nodes[position].inputs:
            site_of.setdefault(node, site_of[position])
            if forms[position].kind != Kind.POLYNOMIAL:
                last[node] = site_of[position]
    return {k: s for k, s in last.items() if forms[k].kind == Kind.POLYNOMIAL and forms[k].degree}


def find_leak(flow: Flow, joint: Joint) -> str | None:
    """A site whose term may depend on an excluded coefficient, if there is one."""
    gated = [name for name in joint.coefficients.names if name not in joint.spiked]
    others = flow.latent.keys() - {*gated, *joint.indicators.names}
    forms = find_forms(flow, joint.indicators.names, gated, others)
    last = _last_polynomials(flow, forms)
    if not last:
        return None
    # Whatever else enters the polynomials gets values of its own, as it may be zero by chance.
    arbitrary = {
        position
        for position, form in enumerate(forms)
        if form.kind != Kind.POLYNOMIAL or (form.free and form.factor() != Dependence.CONSTANT)
    }
    factors = [position for position in flow.ancestors(last, arbitrary) if position in arbitrary]
    names = [*joint.indicators.names, *gated]
    run = flow.function([*(flow.latent[name] for name in names), *factors], [*last])

    rng, size = np.random.default_rng(0), joint.coefficients.size
    halves = rng.random((_PAIRS, joint.indicators.size)) < 0.5
    for gamma in 1.0 * np.concatenate([halves, ~halves]):
        rest = [
            rng.uniform(0.5, 1.5, node.shape) if node.floating else rng.integers(0, 2, node.shape)
            for node in map(flow.nodes.__getitem__, factors)
        ]
        w, results = rng.normal(size=size), []
        for excluded in (0.0, 1e4 * rng.normal(size=size)):
            values = joint.coefficients.split(np.where(joint.switched(np, gamma), w, excluded))
            values |= joint.indicators.split(gamma)
            results.append(run([*(values[name] for name in names), *rest]))
        for name, first, second in zip(last.values(), *results, strict=True):
            if not np.array_equal(first, second, equal_nan=True):
                return name
    return None
