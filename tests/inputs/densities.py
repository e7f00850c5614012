"""The joint log density of a model in its framework, and of a `Problem` by SciPy."""

import numpy as np
from scipy import special, stats


def log_density(fw, model, point, data, live=False):
    """With `live`, the data are tracers or tensors."""
    if fw.name == "numpyro":
        point = {name: fw.array(value) for name, value in point.items()}

        def density(point, data):
            return fw.ppl.infer.util.log_density(model, (), data, point)[0]

        jit = fw.jax.jit
        return float(jit(density)(point, data) if live else jit(lambda p: density(p, data))(point))
    point = {name: fw.array(value) for name, value in point.items()}
    data = {name: fw.array(value) if live else value for name, value in data.items()}
    return float(fw.handlers.trace(fw.ppl.condition(model, point)).get_trace(**data).log_prob_sum())


def problem_log_density(problem, point):
    """For fixed inclusion probabilities, and the default kind of prior on the dispersion."""
    gamma, beta = point["gamma"], point["beta"]
    total = stats.bernoulli.logpmf(gamma, special.expit(problem.inclusion_logit)).sum()
    total += stats.norm.logpdf(beta, problem.prior_mean, problem.prior_precision**-0.5).sum()
    centred = point["intercept"] + problem.center @ (gamma * beta)
    total += stats.norm.logpdf(centred, problem.intercept_mean, problem.intercept_precision**-0.5)
    predictor = problem.offset + point["intercept"] + problem.X @ (gamma * beta)
    if problem.family == "binomial":
        chance = special.expit(predictor)
        return total + stats.binom.logpmf(problem.y, problem.total_count, chance).sum()
    if problem.family == "poisson":
        return total + stats.poisson.logpmf(problem.y, np.exp(predictor)).sum()
    value, prior = point["sigma" if problem.family == "normal" else "nu"], problem.dispersion_prior
    total += stats.lognorm.logpdf(value, prior.precision**-0.5, scale=np.exp(-prior.shift))
    if problem.family == "normal":
        return total + stats.norm.logpdf(problem.y, predictor, value).sum()
    return total + stats.nbinom.logpmf(problem.y, value, value / (value + np.exp(predictor))).sum()
