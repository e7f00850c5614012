"""What the conjugate route must know of a model's data flow, since no run can show it.

Once these rules hold, whatever the core samples enters each term as a polynomial, or through a
smooth link of one. Runs at random points then tell whether that polynomial is the reading's.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

from wtgs._reading import refusals
from wtgs._reading.flow import Flow
from wtgs._reading.forms import Dependence, Kind, NodeForm, find_forms
from wtgs._reading.layout import Layout

_LINKS = {
    "loc": [Kind.POLYNOMIAL],
    "logits": [Kind.POLYNOMIAL],
    "rate": [Kind.EXPONENTIAL],
    "probs": [Kind.POLYNOMIAL, Kind.EXPONENTIAL, Kind.SMOOTH],
}
"""The forms that each parameter can have if it carries a linear predictor."""
_EFFECT, _SHIFT, _OFFSET = ((0, 1), (1, 1)), (1, 0), (0, 0)


class FlowRules:
    """The layout's others may include sites that the core will turn out to sample."""

    def __init__(self, flow: Flow, layout: Layout) -> None:
        self.flow, self.layout = flow, layout
        self.others = {*layout.others, *layout.given}
        self.core = layout.indicator, layout.coefficient
        parameters = flow.sites[layout.observed].parameters
        self.link = next(name for name in parameters if name in _LINKS)
        self.mean = parameters[self.link]
        rest = tuple(node for name, node in parameters.items() if name != self.link)
        self.totals = rest if layout.family == "binomial" else ()
        self.spread = () if layout.family == "binomial" else rest

    def _forms_in(self, name: str, logarithmic: bool = False) -> list[NodeForm]:
        return find_forms(self.flow, (), [name], self.others - {name}, logarithmic)

    def _is_linear(self, form: NodeForm) -> bool:
        return form.kind in _LINKS[self.link] and form.degree <= 1

    def _reaches_only(self, name: str, child: str) -> bool:
        return self.flow.children(name) == [child]

    def is_intercept(self, name: str) -> bool:
        form = self._forms_in(name)[self.mean]
        return (
            self._reaches_only(name, self.layout.observed)
            and name not in self.flow.sources(*self.spread)
            and self._is_linear(form)
            and not form.factor(*_EFFECT)
        )

    def is_dispersion(self, name: str) -> bool:
        if not self._reaches_only(name, self.layout.observed):
            return False
        forms = self._forms_in(name, logarithmic=True)
        mean, spread = (forms[node] for node in (self.mean, *self.spread))
        return (
            spread.kind == Kind.EXPONENTIAL
            and spread.degree == 1
            and (mean.free or (self.link != "loc" and self._is_linear(mean)))
            and not (spread.factor(*_EFFECT) or mean.factor(*_EFFECT))
        )

    def is_probability(self, name: str) -> bool:
        indicator = self.layout.indicator
        alone = self._reaches_only(name, indicator) and self.flow.parents(indicator) == {name}
        return alone and self._forms_in(name)[_chance(self.flow, indicator)].kind != Kind.UNKNOWN

    @cached_property
    def _forms(self) -> list[NodeForm]:
        return find_forms(self.flow, self.core[:1], self.core[1:], self.others)

    def rescaled(self, layout: Layout) -> Layout:
        """With any scaling or shift of the effects that other sites may make."""
        form = self._forms[self.mean]
        scaled, shifted = bool(form.factor(*_EFFECT)), bool(form.factor(_SHIFT))
        return replace(layout, scaled=layout.scaled or scaled, shifted=layout.shifted or shifted)

    def moving(self, centred: bool) -> set[str]:
        """The fields of `Conditions` that other sites may change, if the slab is at zero or not."""
        flow, layout, form = self.flow, self.layout, self._forms[self.mean]

        def moves(*nodes: int) -> bool:
            return not self.others.isdisjoint(flow.sources(*nodes))

        slab, scaled = flow.sites[layout.coefficient].parameters, form.factor(*_EFFECT)
        # A negative binomial's dispersion is in its logits, and cancels from its log mean.
        cancels = layout.family == "negative_binomial" and moves(*self.spread)
        found = {
            "offset": form.factor(_OFFSET)
            > (Dependence.SMOOTH if cancels else Dependence.CONSTANT),
            "log_dispersion": moves(*self.spread),
            "inclusion_logit": moves(_chance(flow, layout.indicator)),
            "prior_mean": moves(slab["loc"]) or form.factor(_SHIFT) or (scaled and not centred),
            "prior_precision": moves(slab["scale"]) or scaled,
        }
        if layout.intercept:
            prior = flow.sites[layout.intercept].parameters
            found |= {"intercept_mean": moves(prior["loc"])}
            found |= {"intercept_precision": moves(prior["scale"])}
        return {name for name, moved in found.items() if moved}

    def check(self) -> None:
        """Refuse a model that may differ from its reading where it was not run."""
        flow, layout = self.flow, self.layout
        sources = f"{layout.indicator!r} or {layout.coefficient!r}"
        for name in flow.children(*self.core):
            if name not in (layout.observed, layout.intercept):
                raise refusals.hidden(name, "a log density", sources)
        observed = flow.sites[layout.observed]
        if found := flow.sources(observed.weight, observed.domain, *self.totals):
            raise refusals.hidden(layout.observed, "a response, mask or total", repr(min(found)))
        if not flow.sources(*self.spread).isdisjoint(self.core):
            raise refusals.hidden(layout.observed, "a dispersion", sources)
        for name in filter(None, (*self.core, layout.intercept)):
            if found := flow.sources(flow.sites[name].weight):
                raise refusals.hidden(name, "a mask or scale", repr(min(found)))
        form = self._forms[self.mean]
        if not self._is_linear(form) or form.factor(*_EFFECT, _SHIFT) == Dependence.BY_ROW:
            raise refusals.piecewise(layout.observed, layout.family, *self.core)
        if layout.intercept:
            prior = flow.sites[layout.intercept].parameters
            loc, scale = self._forms[prior["loc"]], self._forms[prior["scale"]]
            linear = loc.kind == Kind.POLYNOMIAL and loc.degree <= 1
            if not (linear and scale.free) or loc.factor(*_EFFECT, _SHIFT):
                raise refusals.hidden(layout.intercept, "a prior", sources)


def has_plain_link(
    flow: Flow, site: str, indicators: Collection[str], coefficients: Collection[str]
) -> bool:
    """Whether a site takes the effects through the identity, logits or a log rate, and no more."""
    forms, reads = find_forms(flow, indicators, coefficients), flow.sites[site]
    moved = {name: forms[node] for name, node in reads.parameters.items() if not forms[node].free}
    return len(moved) == 1 and all(_LINKS.get(name) == [x.kind] for name, x in moved.items())


def has_steady_ends(flow: Flow, indicator: str) -> bool:
    """Whether an inclusion probability that is 0 or 1 at random points is so everywhere."""
    if flow.escapes:
        return False
    parents = flow.sources(node := _chance(flow, indicator))
    return not parents or find_forms(flow, others=parents)[node].factor() <= Dependence.SMOOTH


def _chance(flow: Flow, indicator: str) -> int:
    parameters = flow.sites[indicator].parameters
    return parameters["probs" if "probs" in parameters else "logits"]
