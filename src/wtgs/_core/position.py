"""The unknowns of a problem, and the parts of it that other latent sites move."""

from typing import Any, NamedTuple


class Conditions(NamedTuple):
    """Fields of a `Problem` that depend on a model's other latent sites, at their current values.

    Each has its `Problem` field's shape, or is None where the field is constant.
    """

    offset: Any = None
    log_dispersion: Any = None
    inclusion_logit: Any = None
    prior_mean: Any = None
    prior_precision: Any = None
    intercept_mean: Any = None
    intercept_precision: Any = None
    intercept: Any = None
    """The intercept's own new value, if it was moved along with the other sites."""
    beta: Any = None
    """(P,): the included coefficients' new values likewise, as under a non-centred slab."""


class Position(NamedTuple):
    """Values of a `Problem`'s unknowns. As a starting point, None leaves one to the sampler."""

    gamma: Any = None
    """Bool: by column for a starting point, and by indicator in a draw."""
    beta: Any = None
    """(P,); zero where excluded."""
    intercept: Any = None
    log_dispersion: Any = None
    """The scalar ``t``."""
    inclusion_prob: Any = None
    log_slab: Any = None
    """The log of a learned tau or g."""
    ancillary: Any = None
    """The values of `Problem.ancillary`, end to end."""
