"""The helper for unordered classes, and its priors for the model and the `Problem`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._families.multinomial import MOST_CLASSES, Multinomial, symmetric_root
from wtgs._inputs.class_model import ClassModel
from wtgs._inputs.data import Data
from wtgs._inputs.framework import Framework
from wtgs._inputs.priors import Priors
from wtgs._inputs.scaling import Scales
from wtgs._inputs.spelling import listed
from wtgs._problem import AncillarySite, Labels, Problem


class MultinomialModel(ClassModel):
    """The model that `multinomial_model` returns."""

    def __init__(
        self, framework: type[Framework], priors: Priors, formula: str | None, levels: Any
    ) -> None:
        super().__init__(framework, "multinomial", priors, formula, levels)

    @property
    def site_names(self) -> dict[str, str]:
        """Its intercepts are a vector, and so are ancillary."""
        return {role: name for role, name in super().site_names.items() if role != "intercept"}

    def _classes(self, y: Any, known: Callable[[Labels], Labels | None]) -> Labels:
        classes = super()._classes(y, known)
        if len(classes) > MOST_CLASSES:
            raise ValueError(
                f"y has {len(classes)} classes ({listed(classes)}), but multinomial_model takes at "
                f"most {MOST_CLASSES}. Merge the rare ones, and drop any that have no rows. For "
                "numbers or grades, use normal_model or ordinal_model."
            )
        return classes

    def _level(self, data: Data, xp: Any, floats: Any) -> Any:
        """(..., K - 1): the mean of the prior on the log odds at the column means."""
        assert data.classes is not None
        if data.y is None or not self.priors.scales_intercept or self.priors.autoscale is False:
            return floats(np.zeros(len(data.classes) - 1))
        weights = floats(np.ones(data.X.shape[0])) * floats(
            1 if data.weights is None else data.weights
        )
        return Multinomial.level(xp, floats(data.y), None, floats(data.offset), weights)

    def _assemble(self, data: Data, logit: np.ndarray, scaled: Scales) -> Problem:
        problem = super()._assemble(data, logit, scaled)
        return replace(
            problem,
            intercept_mean=self._level(data, np, np.asarray),
            ancillary=(AncillarySite("intercept", problem.contrasts),),
        )

    def sample_log_odds(
        self,
        fw: Framework,
        data: Data,
        scaled: Scales,
        slab: Any,
        included: Any,
        product: Callable[[Any], Any],
    ) -> Any:
        """(..., N, K - 1). `slab` is the prior of (P,) log odds ratios between any two classes, and
        `product` multiplies those by X."""
        assert data.classes is not None
        xp, root = fw.xp, fw.floats(symmetric_root(len(data.classes)))
        if not slab.event_shape:
            scale = slab.scale if slab.scale.ndim == 1 else slab.scale[..., None, :]
            slab = fw.dist.Normal(fw.floats(0.0), scale).to_event(1)
        beta = fw.floats(fw.sample("beta", fw.by_class(slab, root)))
        if beta.shape[-1] != len(root):
            raise ValueError(
                f"beta has {beta.shape[-1]} columns, but y has {len(root) + 1} classes. Use the "
                "model that it was sampled with, or list its levels=[...]."
            )
        # Under a vectorising plate, an event has (draws, 1) before it.
        effect = included[..., None] * (beta[..., 0, :, :] if beta.ndim > 3 else beta)
        location = self._level(data, xp, fw.floats)
        if scaled.center is not None:
            location = location - fw.floats(scaled.center) @ effect
        location = location if location.ndim == 1 else location[..., None, :]
        spread = fw.floats(scaled.intercept_precision**-0.5) * root
        intercept = fw.sample("intercept", fw.dist.MultivariateNormal(location, scale_tril=spread))
        intercept = fw.floats(intercept[:, None] if intercept.ndim == 2 else intercept)
        linear = xp.swapaxes(product(xp.swapaxes(effect, -1, -2)), -1, -2)
        return fw.floats(data.offset) + intercept + linear


class ByClassBase:
    """(P, K - 1) coefficients: independent draws from `slab`, one to a column, mixed by `root`.

    A framework's distribution derives from this, and supplies `xp`.
    """

    xp: Any

    def _bind(self, slab: Any, root: Any) -> tuple[Any, Any]:
        """Returns the batch and event shapes."""
        self.slab, self.root = slab, root
        return slab.batch_shape, (*slab.event_shape, len(root))

    def _log_density(self, value: Any) -> Any:
        white = value @ self.xp.linalg.inv(self.root).T
        total = sum(self.slab.log_prob(white[..., k]) for k in range(len(self.root)))
        # A g-prior is a density of the included coefficients alone.
        included = getattr(self.slab, "included", None)
        count = value.shape[-2] if included is None else included.sum(-1)
        return total - count * self.xp.log(self.xp.diag(self.root)).sum()

    def _mixed(self, draws: Any) -> Any:
        """From K - 1 draws of the slab, along the first axis."""
        return self.xp.moveaxis(draws, 0, -1) @ self.root.T
