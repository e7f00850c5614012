"""A helper as an ordinary model, in a framework's own primitives."""

from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from wtgs._families import Family
from wtgs._inputs import random_intercepts
from wtgs._inputs.checks import whole
from wtgs._inputs.data import Data
from wtgs._inputs.framework import Framework
from wtgs._inputs.groups import Indicators, indicators
from wtgs._inputs.priors import Dispersion, LearnedSlab, Priors
from wtgs._inputs.scaling import scales


def sample_sites(
    fw: Framework,
    family: type[Family],
    priors: Priors,
    dispersion: Dispersion | None,
    data: Data,
    helper: Any,
) -> None:
    """Under a vectorising plate, vectors have shape (draws, P) and scalars (draws, 1)."""
    (rows, size), matrix = data.X.shape, data.X if sparse.issparse(data.X) else fw.floats(data.X)
    switches = indicators(priors.groups, size, data.names, data.coding)
    scaled = scales(priors, family, data, switches, fw)
    note: dict[str, Any] = {"names": switches.names, "columns": data.names, "classes": data.classes}
    note |= {"zero_excluded": True, "helper": helper}
    covariates = fw.plate("covariates", size, dim=-1)

    prior = _indicator_prior(fw, priors, switches, data)
    with covariates if switches.of_column is None else fw.plate("groups", switches.size, dim=-1):
        gamma = fw.sample("gamma", prior, infer={"wtgs": note})
    gamma = fw.floats(gamma)
    if gamma.ndim > 1 and gamma.shape[-1] != switches.size:
        raise ValueError(
            "gamma cannot be enumerated, as every row depends on all of it. Sample this "
            "model with WTGS, or condition on gamma first."
        )
    included, spread = switches.by_column(gamma), None
    weights = None if data.weights is None else fw.floats(np.ones(rows)) * fw.floats(data.weights)
    learned = _learned(fw, priors.learned, rows if weights is None else weights.sum())

    if scaled.whitening is not None:
        index, root, inverse, stretch = scaled.whitening
        scale = fw.floats(stretch * scaled.precision**-0.5)
        scale = scale if scale.ndim == 1 else scale[..., None, :]
        slab = fw.term_normal(scale, index, fw.floats(root), fw.floats(inverse))
    elif priors.g is None:
        scale = fw.floats(scaled.precision**-0.5) * learned**-0.5
        slab = fw.dist.Normal(fw.floats(0.0), scale)
    else:
        spread = sample_dispersion(fw, dispersion, scaled.unit)
        slab = fw.g_prior(
            matrix,
            fw.floats(scaled.lengths),
            included if included.ndim == 1 else included[..., None, :],
            (priors.g * learned) ** 0.5 * (spread if family.gaussian else fw.floats(1.0)),
            weights,
        )
    if family.by_class:
        product = partial(_product, fw, matrix)
        log_odds = helper.sample_log_odds(fw, data, scaled, slab, included, product)
        _observe(fw, family, priors, data, family.distribution(fw, log_odds, None, None), weights)
        return
    with nullcontext() if slab.event_shape else covariates:
        beta = fw.floats(fw.sample("beta", slab))
    effect = included * (beta[..., 0, :] if slab.event_shape and beta.ndim > 2 else beta)

    location = fw.floats(scaled.level)
    if scaled.center is not None:
        center = fw.floats(scaled.center)
        location = location - effect @ (center if effect.ndim == 1 else center[:, None])
    sd, cutpoints = fw.floats(scaled.intercept_precision**-0.5), None
    if family.levels == "ordered":
        intercept, cutpoints = 0.0, helper.sample_cutpoints(fw, data, location, sd)
    elif data.follow_up is not None:
        intercept = 0.0
    else:
        intercept = fw.floats(fw.sample("intercept", fw.dist.Normal(location, sd)))
    predictor = fw.floats(data.offset) + intercept + _product(fw, matrix, effect)
    if data.coding is not None and data.level_index is not None:
        predictor = predictor + random_intercepts.sample(
            fw, data.coding.random, data.level_index, priors.random_sd, scaled.unit
        )
    if data.follow_up is not None:
        helper.observe(fw, data, predictor)
        return

    if priors.g is None:
        spread = sample_dispersion(fw, dispersion, scaled.unit)
    single = isinstance(data.total_count, np.ndarray) and (data.total_count == 1).all()
    total = None if single else _counts(fw, data.total_count)
    likelihood = family.distribution(
        fw, predictor, spread if cutpoints is None else cutpoints, total
    )
    _observe(fw, family, priors, data, likelihood, weights)


def _observe(
    fw: Framework, family: type[Family], priors: Priors, data: Data, likelihood: Any, weights: Any
) -> None:
    with fw.plate("rows", data.X.shape[0], dim=-1), ExitStack() as stack:
        if weights is not None and not fw.predicting():  # neither framework takes a scale of zero
            stack.enter_context(fw.handlers.mask(mask=weights > 0))
            stack.enter_context(fw.handlers.scale(scale=fw.xp.where(weights > 0, weights, 1.0)))
        if data.y is not None:
            y = _counts(fw, data.y) if family.counts else fw.floats(data.y)
            if family.levels and not isinstance(data.y, np.ndarray):
                y = data.y  # positions, which must stay integers
            fw.sample("y", likelihood, obs=y)
        elif priors.autoscale is False:
            fw.sample("y", likelihood)
        elif fw.traced_sample("y", likelihood)["is_observed"] and not fw.predicting():
            raise ValueError(
                "The priors are scaled to y, but a handler gives y only after they are drawn. Pass "
                "y to the model, or state the priors in the data's units with autoscale=False."
            )


def _product(fw: Framework, X: Any, effect: Any) -> Any:
    if not sparse.issparse(X):
        return effect @ X.T
    entries = X.tocoo()
    return fw.sum_by(entries.row, effect[..., entries.col] * fw.floats(entries.data), X.shape[0])


def _indicator_prior(fw: Framework, priors: Priors, switches: Indicators, data: Data) -> Any:
    probability = fw.floats(priors.probabilities(switches, data.names, data.coding))
    if priors.inclusion_distribution is not None:
        shared = fw.floats(fw.sample("inclusion_prob", priors.inclusion_distribution))
        probability = fw.xp.where(probability == 1, probability, shared)
    if (parents := priors.parents(switches, data.coding)) is not None:
        return fw.hereditary(probability, parents)
    return fw.bernoulli(probs=probability)


def _learned(fw: Framework, slab: LearnedSlab | None, rows: Any) -> Any:
    """The factor on tau or g."""
    if slab is None:
        return 1.0
    if slab.site == "tau":
        prior = slab.given
    elif slab.given == "hyper-g":
        prior = fw.hyper_g()
    else:
        prior = fw.dist.InverseGamma(fw.floats(0.5), fw.floats(rows / 2))
    return fw.floats(fw.sample(slab.site, prior))


def sample_dispersion(fw: Framework, dispersion: Dispersion | None, unit: Any) -> Any:
    if dispersion is None:
        return None
    site, value, prior = dispersion
    if prior is not None:
        if value is None:
            value = fw.dist.LogNormal(fw.xp.log(fw.floats(unit)), fw.floats(3.0))
        value = fw.sample(site, fw.flat_on_log() if isinstance(value, str) else value)
    return fw.floats(value)


def _counts(fw: Framework, value: Any) -> Any:
    return fw.counts(value if isinstance(value, np.ndarray) else whole(fw.floats(value), fw.xp))
