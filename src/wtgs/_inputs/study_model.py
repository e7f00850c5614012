"""The helper for summary statistics: z-scores and an LD matrix, in place of X and y."""

import math
from typing import Any

import numpy as np
from scipy import special

from wtgs._backend.numpy import NumPyBackend
from wtgs._core import scale_prior
from wtgs._inputs import concordance, statistics
from wtgs._inputs.framework import Framework
from wtgs._inputs.groups import Indicators
from wtgs._inputs.helper import HelperModel
from wtgs._inputs.priors import Dispersion, Priors, positive_number
from wtgs._inputs.program import sample_dispersion
from wtgs._problem import Problem, Study
from wtgs._problem.study import gram

EFFECT_SCALE = 3.0
"""In units of z: of the Cauchy prior that the default prior of tau gives an effect."""
LEAST_PANEL = 20


class SummaryStatisticsModel(HelperModel):
    """The model that `summary_statistics_model` returns."""

    def __init__(
        self, framework: type[Framework], priors: Priors, sigma: Any, panel_size: Any
    ) -> None:
        dispersion = Dispersion.read(sigma, "sigma", framework.dist.Distribution)
        self.panel_size = None if panel_size is None else positive_number(panel_size, "panel_size")
        if self.panel_size is not None:
            if self.panel_size < LEAST_PANEL:
                raise ValueError(
                    f"panel_size is {self.panel_size:g}, but it must be the number of people whose "
                    f"genotypes gave R, and at least {LEAST_PANEL}."
                )
            if sigma is not None:
                raise ValueError(
                    "Only the study's own R tells the noise's sd, so with panel_size it is taken "
                    "to be that of the trait. Leave sigma out."
                )
            shape, rate = (self.panel_size + 1) / 2, self.panel_size / 2
            dispersion = Dispersion("inflation", (shape, rate), scale_prior.gamma(shape, rate))
        family = "own_ld" if panel_size is None else "panel_ld"
        super().__init__(framework, family, priors, dispersion)
        self.__name__ = "summary_statistics_model"

    def _own_arguments(self) -> dict[str, Any]:
        return {"panel_size": self.panel_size}

    @property
    def site_names(self) -> dict[str, str]:
        names = super().site_names | {"observed": "z"}
        del names["intercept"]
        return names | ({"slab": "tau"} if self.priors.tau is None else {})

    def problem(self, *args: Any, **kwargs: Any) -> Problem:
        R, _, n, names = given = statistics.read(**self._bind(args, kwargs))
        z, flipped, dropped, ridge, foreign = concordance.check(given, self.panel_size)
        priors, dispersion, size = self.priors, self.dispersion, len(z)
        assert dispersion is not None
        probability = priors.probabilities(Indicators(size, names), names, None)
        if len(forced := dropped[probability[dropped] == 1]):
            raise ValueError(
                f"The z-score of {statistics.which_markers(names, forced)} contradicts its "
                "neighbours' with either sign, so it cannot be always included. Correct or drop it."
            )
        probability = np.where(np.isin(np.arange(size), dropped), 0.0, probability)
        tau = np.ones(size) if priors.tau is None else priors.tau.resolve(size, names)
        slab_prior = priors.learned and priors.learned.prior(n)
        if priors.tau is None:
            slab_prior = scale_prior.gamma(*_default_tau(n))
        return Problem(
            family=self.family,
            X=R.T if R.flags.c_contiguous else R,
            y=z,
            total_count=np.ones(size),
            offset=np.zeros(size),
            observed=np.ones(size, bool),
            log_dispersion=np.full(size, 0.0 if dispersion.prior else math.log(dispersion.given)),
            inclusion_logit=special.logit(probability),
            prior_mean=np.zeros(size),
            prior_precision=tau,
            intercept_precision=None,
            dispersion_prior=dispersion.prior,
            inclusion_prior=priors.beta_parameters,
            names=names,
            slab_prior=slab_prior,
            study=Study(
                n, self.panel_size, ridge, tuple(flipped.tolist()), tuple(dropped.tolist()), foreign
            ),
        )

    def on_encoded(self, problem: Problem, args: Any, kwargs: Any) -> tuple[Any, Any]:
        return (), self._bind(args, kwargs)

    def __call__(self, R: Any, z: Any, n: Any) -> None:
        problem, priors, dispersion = self.problem(R, z, n), self.priors, self.dispersion
        fw, study, size = self.framework(R), problem.study, problem.num_covariates
        assert study is not None and dispersion is not None
        note = {"names": problem.names, "columns": problem.names, "zero_excluded": True}
        probability = fw.floats(special.expit(problem.inclusion_logit))
        if priors.inclusion_distribution is not None:
            shared = fw.floats(fw.sample("inclusion_prob", priors.inclusion_distribution))
            probability = fw.xp.where(probability == 0.5, shared, probability)
        with (covariates := fw.plate("covariates", size, dim=-1)):
            prior = fw.bernoulli(probs=probability)
            gamma = fw.floats(fw.sample("gamma", prior, infer={"wtgs": note | {"helper": self}}))

        tau = fw.floats(problem.prior_precision)
        if priors.tau is None:
            tau = fw.floats(fw.sample("tau", fw.dist.Gamma(*map(fw.floats, _default_tau(study.n)))))
        elif priors.learned is not None:
            tau = fw.floats(fw.sample("tau", priors.learned.given))
        with covariates:
            beta = fw.sample("beta", fw.dist.Normal(fw.floats(0.0), tau**-0.5))

        effect, known, ids = gamma * fw.floats(beta), gram(problem), 1 + np.arange(size)
        matrix = known.entries(NumPyBackend(), problem.X.T, ids[:, None], ids)
        explained = (effect * fw.floats(known.scores[ids])).sum(-1)
        square = (effect * (effect @ fw.floats(matrix))).sum(-1)
        if effect.ndim > 1:  # under a vectorising plate, scalars have shape (draws, 1)
            explained, square = explained[..., None], square[..., None]
        if study.panel_size is not None:
            inflation = fw.sample("inflation", fw.dist.Gamma(*map(fw.floats, dispersion.given)))
            fw.factor("z", explained - 0.5 * square / fw.floats(inflation))
        elif dispersion.prior is None:  # a fixed sigma is in the Gram matrix
            fw.factor("z", explained - 0.5 * square)
        else:
            sigma = sample_dispersion(fw, dispersion, 1.0)
            misfit = (study.n - 1) * (fw.xp.log(sigma) + 0.5 * (sigma**-2 - 1))
            fw.factor("z", (explained - 0.5 * square) / sigma**2 - misfit)


def _default_tau(n: float) -> tuple[float, float]:
    """The shape and the rate of its Gamma prior."""
    return 0.5, 0.5 * EFFECT_SCALE**2 / n
