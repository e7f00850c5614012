"""Runs with a known posterior, made without the sampler."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, softmax

from wtgs import Summary
from wtgs._problem import Problem, Rows
from wtgs._run.draws import PipBatches, RegressionDraws

SITES = {"indicator": "gamma", "coefficient": "beta", "intercept": "intercept", "observed": "y"}


def make_problem(X, y=None, family="normal", prior=0.2, **fields):
    rows, size = X.shape
    defaults = {
        "total_count": np.ones(rows),
        "offset": np.zeros(rows),
        "observed": np.ones(rows, dtype=bool),
        "log_dispersion": np.zeros(rows),
        "inclusion_logit": np.full(size, np.log(prior / (1 - prior))),
        "prior_mean": np.zeros(size),
        "prior_precision": np.ones(size),
        "intercept_precision": None,
    }
    return Problem(family, X, np.zeros(rows) if y is None else y, **defaults | fields)


def make_draws(problem, beta, weight=None, pip=None, **fields):
    """A run from (chains, draws, P) coefficients that are zero where excluded."""
    gamma = beta != 0
    order = np.argsort(~gamma, axis=-1, kind="stable")[..., : gamma.sum(-1).max()]
    value = np.take_along_axis(beta, order, -1)

    def rows(X=None, y=None, **given):
        if X is None:
            return Rows(problem, True)
        return Rows(make_problem(X, y, problem.family, **given), y is not None)

    defaults = {
        "intercept": None,
        "log_dispersion": None,
        "inclusion_prob": None,
        "sites": {"gamma": gamma.astype(np.int32), "beta": beta},
        "extras": {},
        "site_names": SITES,
        "rows": rows,
    }
    weight = np.ones(beta.shape[:2]) if weight is None else weight
    kept = {"weight": weight, "index": np.where(value != 0, order, -1), "value": value, "pip": pip}
    return RegressionDraws(problem=problem, **kept, **defaults | fields)


def compacted(draws, batches=16):
    starts = np.arange(0, draws.weight.shape[1], -(-draws.weight.shape[1] // batches))
    sums = np.add.reduceat(draws.weight[..., None] * draws.pip, starts, axis=1)
    sites = {name: value for name, value in draws.sites.items() if name not in ("gamma", "beta")}
    return replace(
        draws, pip=PipBatches(sums, np.add.reduceat(draws.weight, starts, 1)), sites=sites
    )


def summary_of_pips(pip, weight=None, seed=0, **fields):
    """The summary of a run with these (chains, draws, P) conditional PIPs."""
    return Summary(draws_of_pips(pip, weight, seed, **fields))


def draws_of_pips(pip, weight=None, seed=0, names=None, **fields):
    rng = np.random.default_rng(seed)
    beta = (rng.random(pip.shape) < pip) * rng.normal(size=pip.shape)
    problem = make_problem(rng.normal(size=(5, pip.shape[2])), rng.normal(size=5), names=names)
    return make_draws(problem, beta, weight, pip, **fields)


def autoregressive(rng, shape, time):
    """Stationary standard normal series along axis 1 with this integrated autocorrelation time."""
    rho = (time - 1) / (time + 1)
    series = rng.normal(size=shape)
    for t in range(1, shape[1]):
        series[:, t] = rho * series[:, t - 1] + np.sqrt(1 - rho**2) * series[:, t]
    return series


class Enumerated:
    """The exact posterior of a Normal regression with unit noise and no intercept."""

    def __init__(self, problem):
        self.problem = problem
        size = problem.num_covariates
        X = np.asarray(problem.X, dtype=float)
        self.models = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
        outer = self.models[:, :, None] * self.models[:, None, :]
        precision = outer * (X.T @ X) + np.diag(problem.prior_precision)
        self.covariance = np.linalg.inv(precision)
        shift = self.models * (X.T @ problem.y)
        self.means = np.einsum("mij,mj->mi", self.covariance, shift)
        self.log_mass = (
            0.5 * (self.means * shift).sum(1)
            - 0.5 * np.linalg.slogdet(precision)[1]
            + self.models @ problem.inclusion_logit
        )
        self.probability = softmax(self.log_mass)
        self.pip = self.probability @ self.models
        self.mean = self.probability @ self.means / self.pip
        square = self.models * (self.means**2 + np.einsum("mii->mi", self.covariance))
        self.sd = np.sqrt(self.probability @ square / self.pip - self.mean**2)

    def draws(self, rng, chains=2, length=2000, power=1.0):
        """Independent draws from the posterior to a `power`, weighted on a scale a chain."""
        which = rng.choice(len(self.models), (chains, length), p=softmax(power * self.log_mass))
        weight = np.exp((1 - power) * (self.log_mass[which] - self.log_mass.max()))
        if power != 1:
            weight *= 1000.0 ** np.arange(chains)[:, None]
        noise = rng.normal(size=self.means[which].shape)
        root = np.linalg.cholesky(self.covariance)[which]
        beta = self.models[which] * (self.means[which] + np.einsum("cdij,cdj->cdi", root, noise))
        bit = 1 << np.arange(self.problem.num_covariates)
        pip = expit(self.log_mass[which[..., None] | bit] - self.log_mass[which[..., None] & ~bit])
        return make_draws(self.problem, beta, weight, pip.astype(np.float32))


def blocks(rng, rows, sizes, correlation):
    """Standard normal columns that are correlated within consecutive blocks."""
    shared = np.repeat(rng.normal(size=(rows, len(sizes))), sizes, axis=1)
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=shared.shape)


def example(seed=0, **fields):
    """Six covariates: a clear effect, a correlated pair that shares one, and noise."""
    rng = np.random.default_rng(seed)
    X = blocks(rng, 80, [1, 2, 1, 1, 1], 0.97)
    y = X[:, 0] - 0.35 * (X[:, 1] + X[:, 2]) + 0.2 * X[:, 3] + rng.normal(size=80)
    return Enumerated(make_problem(X, y, **fields))
