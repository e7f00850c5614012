"""The helper for ordered classes, and its cutpoints' prior for the model and the `Problem`."""

import math
import numbers
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from wtgs._core.cutpoints import log_spacing_prior
from wtgs._core.target import CutpointPrior
from wtgs._families.ordinal import class_sizes, marginal_cutpoints
from wtgs._inputs.class_model import ClassModel
from wtgs._inputs.data import Data
from wtgs._inputs.framework import Framework
from wtgs._inputs.priors import Priors
from wtgs._inputs.scaling import Scales
from wtgs._problem import AncillarySite, Problem

SITE = "cutpoints"


class OrdinalModel(ClassModel):
    """The model that `ordinal_model` returns. Its cutpoints take the place of an intercept."""

    def __init__(
        self,
        framework: type[Framework],
        priors: Priors,
        formula: str | None,
        levels: Any,
        cutpoint_range: Any,
    ) -> None:
        super().__init__(framework, "ordinal", priors, formula, levels)
        if not (isinstance(cutpoint_range, numbers.Real) and 0 < float(cutpoint_range) < math.inf):
            raise ValueError(f"cutpoint_range must be a positive number, not {cutpoint_range!r}.")
        self.cutpoint_range = float(cutpoint_range)

    @property
    def site_names(self) -> dict[str, str]:
        return {role: name for role, name in super().site_names.items() if role != "intercept"}

    def _own_arguments(self) -> dict[str, Any]:
        return super()._own_arguments() | {"cutpoint_range": self.cutpoint_range}

    def _location(self, data: Data, xp: Any, floats: Any) -> tuple[Any, Any]:
        """The weights of the cutpoints in their location, and the location that y suggests.

        They are the cutpoints' shares in the information on a shift of the predictor, so a rare
        class at either end hardly moves the location. Unscaled priors have equal ones.
        """
        assert data.classes is not None
        count = len(data.classes)
        if data.y is None or not self.priors.scales_intercept:
            return floats(np.full(count - 1, 1 / (count - 1))), floats(0.0)
        weights = floats(1.0 if data.weights is None else data.weights)
        sizes = class_sizes(xp, floats(data.y), weights, count)
        if sizes.ndim > 1:  # under a vectorising plate, scalars have shape (draws, 1)
            sizes = sizes[..., None, :]
        marginal = marginal_cutpoints(xp, sizes)
        shares = (sizes[..., :-1] + sizes[..., 1:] + 2 / count) / (1 + xp.cosh(marginal))
        shares = shares / shares.sum(-1)[..., None]
        return shares, (shares * marginal).sum(-1)

    def _assemble(self, data: Data, logit: np.ndarray, scaled: Scales) -> Problem:
        problem, (shares, location) = (
            super()._assemble(data, logit, scaled),
            self._location(data, np, np.asarray),
        )
        labels = tuple(map("|".join, pairwise(data.classes or ())))
        return replace(
            problem,
            intercept_mean=problem.intercept_mean - float(location),
            cutpoint_prior=CutpointPrior(tuple(shares.tolist()), self.cutpoint_range),
            ancillary=(AncillarySite(SITE, labels, "ordered"), *problem.ancillary),
        )

    def sample_cutpoints(self, fw: Framework, data: Data, mean: Any, sd: Any) -> Any:
        """`mean` and `sd` are those of the prior that an intercept would have."""
        shares, location = self._location(data, fw.xp, fw.floats)
        prior = fw.cutpoints(location - mean, sd, shares, self.cutpoint_range)
        cutpoints = fw.floats(fw.sample(SITE, prior))
        if cutpoints.shape[-1] != shares.shape[-1]:
            raise ValueError(
                f"{cutpoints.shape[-1]} cutpoints were given, but y has {shares.shape[-1] + 1} "
                "classes. Use the model that they were sampled with, or list its levels=[...]."
            )
        return cutpoints[:, None] if cutpoints.ndim == 2 else cutpoints  # under a plate of draws


class CutpointsBase:
    """Their prior, for a framework's distribution on ordered vectors to derive from.

    Their mean under `weights` is Normal, and their gaps have `log_spacing_prior`.
    """

    xp: Any

    def _bind(self, loc: Any, scale: Any, weights: Any, mean_range: float) -> tuple[Any, Any]:
        """Returns the batch and event shapes."""
        self.loc, self.scale, self.weights, self.mean_range = loc, scale, weights, mean_range
        return (loc + scale + weights[..., 0]).shape, weights.shape[-1:]

    def _log_density(self, value: Any) -> Any:
        xp, gaps = self.xp, value.shape[-1] - 1
        z = ((self.weights * value).sum(-1) - self.loc) / self.scale
        total = -0.5 * (z * z + math.log(math.tau)) - xp.log(self.scale)
        if not gaps:
            return total
        constant = math.lgamma(gaps) - math.log(self.mean_range)
        return total + log_spacing_prior(xp, value, self.mean_range) + constant

    def _draw(self, normal: Any, exponential: Any) -> Any:
        """From standard noise, with one number a draw and one a cutpoint."""
        spread, gaps = self.mean_range * exponential[..., :1], exponential[..., 1:]
        shares = self.xp.concatenate([0 * spread, gaps / gaps.sum(-1)[..., None]], axis=-1)
        cutpoints = spread * self.xp.cumsum(shares, -1)
        shift = self.loc + self.scale * normal - (self.weights * cutpoints).sum(-1)
        return cutpoints + shift[..., None]
