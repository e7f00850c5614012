"""Frames as a helper codes them, with draws from the exact posterior of a Normal regression."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from tests.results import synthetic
from wtgs import Summary
from wtgs._inputs import encoding
from wtgs._run.new_rows import rows_of_helper


def cohort(seed=0, rows=150):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, rows),
            "region": rng.choice(["east", "north", "west"], rows),
            "smoker": rng.random(rows) < 0.4,
            "dose": rng.gamma(4, 0.5, rows),
        }
    )
    y = np.sin(frame.age / 12) + 0.45 * (frame.region == "west") + 0.8 * frame.smoker
    return frame, (y + rng.normal(size=rows)).to_numpy()


class Exact:
    """Unit noise, Normal(0, 1) coefficients, no intercept, and even odds for each term."""

    def __init__(self, frame, y, formula=None, family="normal"):
        coding = encoding.learn(frame, formula)
        self.X = X = np.asarray(encoding.encode(frame, coding), float)
        terms = tuple(coding.parts)
        self.owner = np.array([terms.index(term) for term in coding.terms])
        named = {"names": coding.names, "coding": coding, "group_names": terms}
        self.problem = synthetic.make_problem(X, y, family, 0.5, groups=self.owner, **named)
        self.models = np.array(list(itertools.product([0, 1], repeat=len(terms))))
        self.on = on = self.models[:, self.owner]
        outer = on[:, :, None] * on[:, None, :]
        precision = outer * (X.T @ X) + np.eye(len(self.owner))
        self.root = np.linalg.cholesky(np.linalg.inv(precision)) * on[:, :, None]
        self.means = np.linalg.solve(precision, (on * (X.T @ y))[..., None])[..., 0]
        log_mass = self.means @ (X.T @ y) - np.linalg.slogdet(precision)[1]
        self.probability = special.softmax(log_mass / 2)
        self.pip = self.probability @ self.models

    def draws(self, seed=0, length=4000, weighted=False):
        rng = np.random.default_rng(seed)
        proposal = self.probability ** (0.5 if weighted else 1)
        which = rng.choice(len(proposal), (2, length), p=proposal / proposal.sum())
        noise = rng.normal(size=(2, length, len(self.owner)))
        beta = self.means[which] + np.einsum("cdij,cdj->cdi", self.root[which], noise)
        weight, gamma = self.probability[which] / proposal[which], self.models[which]
        draws = synthetic.make_draws(self.problem, beta, weight, helper=True)
        return replace(
            draws,
            index=np.where(gamma, np.arange(gamma.shape[-1]), -1),
            value_index=draws.index,
            sites={"gamma": gamma, "beta": beta},
            rows=rows_of_helper(self.problem),
        )

    def summary(self, *args, **kwargs):
        return Summary(self.draws(*args, **kwargs))

    def law(self, contrast, noise=0.0):
        """Of contrast @ beta: each model's probability, mean and sd."""
        sd = np.linalg.norm(contrast @ self.root, axis=-1)
        return Mixture(self.probability, self.means @ contrast, np.hypot(sd, noise))


class Mixture:
    """Of Normals, some of which may be the point zero."""

    def __init__(self, probability, means, sds):
        self.probability, self.means, self.sds = probability / probability.sum(), means, sds
        self.mean = self.probability @ means
        self.sd = np.sqrt(self.probability @ (sds**2 + (means - self.mean) ** 2))
        self.pip = self.probability[sds > 0].sum()

    @classmethod
    def of(cls, laws):
        fields = ([getattr(law, k) for law in laws] for k in ("probability", "means", "sds"))
        return cls(*map(np.concatenate, fields))

    def included(self):
        return Mixture(*(x[self.sds > 0] for x in (self.probability, self.means, self.sds)))

    def cdf(self, x):
        return self.probability @ stats.norm.cdf(x, self.means, np.maximum(self.sds, 1e-14))

    def pdf(self, x):
        return self.probability @ stats.norm.pdf(x, self.means, self.sds)

    def quantile(self, level):
        return optimize.brentq(lambda x: self.cdf(x) - level, -1e3, 1e3)

    def check(self, mean, lower, upper, draws, prob=0.95):
        """To within four Monte Carlo errors of that many independent draws."""
        assert abs(mean - self.mean) < 4 * self.sd / draws**0.5
        tail = (1 - prob) / 2
        error = 4 * np.sqrt(tail * (1 - tail) / draws)
        for end, level in ((lower, tail), (upper, 1 - tail)):
            assert self.cdf(end - 1e-9) - error < level < self.cdf(end + 1e-9) + error
