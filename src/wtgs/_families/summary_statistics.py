"""A linear regression that is known by its z-scores and an LD matrix, with X and y standardised.

There are no rows. The response is one stand-in, with y = 1 and the weight n - 1. A model's
predictor is ``[scores @ beta, beta, gram @ beta]`` over its slots, which is linear in the
coefficients and is all that the likelihood needs of them.
"""

from wtgs._backend import Array
from wtgs._families.likelihood import Quadratic
from wtgs._families.normal import Normal, NormalLikelihood


class OwnLDLikelihood(NormalLikelihood):
    """R is that of the study's own rows, so this is their Normal likelihood."""

    def log_density(self, predictor: Array) -> Array:
        return self.log_surrogate(self.expand(predictor), predictor) - 0.5 * self._precision()[0]

    def log_surrogate(self, surrogate: Quadratic, predictor: Array) -> Array:
        slots, response = predictor.shape[-1] // 2, self.response
        square = (predictor[..., 1 : 1 + slots] * predictor[..., 1 + slots :]).sum(axis=-1)
        unit = response.observed[0] * self.bk.xp.exp(-2 * response.log_dispersion[0])
        return (surrogate.kappa[0] * predictor[..., 0] - 0.5 * surrogate.omega[0] * square) / unit


class PanelLikelihood(OwnLDLikelihood):
    """R is that of B other people, and the population's has been integrated out.

    For effects b in units of z, that leaves ``exp(b @ z - b @ G @ b / (2 * inflation))``, where
    ``G = R + (I + outer(z, z)) / B`` and `t` is the log of the inflation. docs/fine-mapping.md
    derives it.
    """

    def log_density(self, predictor: Array) -> Array:
        return self.log_surrogate(self.expand(predictor), predictor)

    def log_normaliser(self) -> Array:
        return 0.0

    def expand(self, predictor: Array) -> Quadratic:
        return Quadratic(self.response.observed * self.bk.xp.exp(-self.t), self.response.observed)


class OwnLD(Normal):
    name, likelihood, has_rows = "own_ld", OwnLDLikelihood, False


class PanelLD(OwnLD):
    name, likelihood = "panel_ld", PanelLikelihood
    dispersion, dispersion_scales_effects = "inflation", True
