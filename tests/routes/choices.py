"""Models whose continuous sites must move when a discrete one does, and their exact posteriors."""

import functools
import itertools

import numpy as np
from scipy import optimize, special, stats

ROWS, VAGUE, NOISE = 200, 100.0, 0.5
X = np.linspace(-1.0, 3.0, ROWS)
POWERS = np.vander(X, 4, increasing=True)


def _log_evidence(y, columns, noise=NOISE):
    """Of a regression with vague coefficients, and a LogNormal(0, 1) noise if it is None."""
    u, s, _ = np.linalg.svd(VAGUE * columns, full_matrices=False)
    t = np.linspace(-3, 2, 2001) if noise is None else np.log([noise])
    inside, variance = (y @ u) ** 2, np.exp(2 * t)
    total = s**2 + variance[:, None]
    squares = (inside / total).sum(axis=1) + (y @ y - inside.sum()) / variance
    found = -squares / 2 - np.log(total).sum(axis=1) / 2 - (ROWS - len(s)) * t
    return special.logsumexp(found + stats.norm.logpdf(t))


def degrees(y, count=2, noise=NOISE):
    """The probabilities of a line, a parabola and so on, if they are equal before the data."""
    return special.softmax([_log_evidence(y, POWERS[:, : 2 + k], noise) for k in range(count)])


def curve(seed, noise=NOISE):
    """Data that are just so bent that a line and a parabola are equally probable."""
    y = 1 + 2 * X + NOISE * np.random.default_rng(seed).normal(size=ROWS)
    y = y - np.polyfit(X, y, 2)[0] * X**2
    return y + optimize.brentq(lambda c: degrees(y + c * X**2, 2, noise)[1] - 0.5, 0, 1) * X**2


def _polynomial(fw, name, size, scalars=False):
    prior = fw.dist.Normal(0.0, VAGUE)
    if scalars:
        return sum(fw.sample(f"{name}{k}", prior) * fw.array(X**k) for k in range(size))
    return fw.array(POWERS[:, :size]) @ fw.sample(name, prior.expand([size]).to_event(1))


def line_or_parabola(fw, y, where=False, scalars=False, noises=0):
    g = fw.sample("g", fw.dist.Bernoulli(0.5))

    def either(first, second):
        return fw.xp.where(g == 1, second, first) if where else g * second + (1 - g) * first

    mean = either(_polynomial(fw, "a", 2, scalars), _polynomial(fw, "b", 3, scalars))
    scales = [fw.sample(f"s{k}", fw.dist.LogNormal(0.0, 1.0)) for k in range(noises)] or [NOISE]
    scale = either(*scales) if noises == 2 else scales[0]
    fw.sample("y", fw.dist.Normal(mean, scale).to_event(1), obs=y)


WAVE = np.sin(9 * X)
DEGREE_PRIOR = np.array([1e-3, 1e-3, 1.0]) / 1.002


def three_curves(fw, y):
    """A label chooses the degree, beside an ordinary indicator of one more column."""
    k = fw.sample("k", fw.dist.Categorical(fw.array(DEGREE_PRIOR)))
    mean = sum((k == j) * _polynomial(fw, "abc"[j], 2 + j) for j in range(3))
    on, w = fw.sample("on", fw.dist.Bernoulli(0.5)), fw.sample("w", fw.dist.Normal(0.0, 0.1))
    fw.sample("y", fw.dist.Normal(mean + on * w * fw.array(WAVE), NOISE).to_event(1), obs=y)


def three_curves_posterior(y):
    """(3, 2): by label and indicator."""
    wave = 0.1 / VAGUE * WAVE[:, None]
    found = [
        [_log_evidence(y, np.hstack([POWERS[:, : 2 + k], on * wave])) for on in (0, 1)]
        for k in range(3)
    ]
    return special.softmax(found + np.log(DEGREE_PRIOR)[:, None])


STEPS, STEP, ODE_NOISE, TERMS, SLAB = 12, 0.4, 0.01, 4, 1.0
STARTS = np.array([0.05, 0.2, 0.5, 1.5])


def _slope(u, c):
    return c[0] + u * (c[1] + u * (c[2] + u * c[3]))


def _euler(xp, u, c):
    return xp.stack([u := u + STEP * _slope(u, c) for _ in range(STEPS)])


def growth(seed):
    """Logistic growth, which has two of the four terms."""
    paths = _euler(np, STARTS, [0.0, 1.0, -1.0, 0.0])
    return paths + ODE_NOISE * np.random.default_rng(seed).normal(size=paths.shape)


def dynamics(fw, y, signs=None):
    on = fw.sample("on", fw.dist.Bernoulli(0.5).expand([TERMS]).to_event(1))
    slab = fw.dist.HalfNormal(SLAB) if signs else fw.dist.Normal(0.0, SLAB)
    c = on * fw.sample("w", slab.expand([TERMS]).to_event(1)) * fw.array(signs or 1.0)
    if fw.name == "numpyro":
        step = lambda u, _: (u + STEP * _slope(u, c),) * 2  # noqa: E731
        paths = fw.jax.lax.scan(step, fw.array(STARTS), length=STEPS)[1]
    else:
        paths = _euler(fw.xp, fw.array(STARTS), c)
    fw.sample("y", fw.dist.Normal(paths, ODE_NOISE, validate_args=False).to_event(2), obs=y)


@functools.cache
@np.errstate(all="ignore")
def dynamics_pips(seed):
    """From every model's evidence, by importance sampling around its least-squares fit."""
    y, rng = growth(seed), np.random.default_rng(0)
    models = np.array(list(itertools.product([False, True], repeat=TERMS)))[1:]

    def log_evidence(on):
        def residuals(w):
            paths = _euler(np, STARTS, (np.eye(TERMS)[:, on] @ w.T)[..., None])
            errors = np.moveaxis(paths, 0, -2) - y
            found = np.concatenate([errors.reshape(*w.shape[:-1], -1) / ODE_NOISE, w / SLAB], -1)
            return np.nan_to_num(found, nan=1e9).clip(-1e9, 1e9)

        fit = optimize.least_squares(residuals, np.zeros(on.sum()))
        proposal = stats.multivariate_t(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), df=6)
        w = proposal.rvs(10_000, rng).reshape(10_000, -1)
        log_weights = -(residuals(w) ** 2).sum(axis=1) / 2 - proposal.logpdf(w)
        return special.logsumexp(log_weights) - on.sum() * np.log(SLAB * np.sqrt(2 * np.pi))

    return special.softmax([log_evidence(on) for on in models]) @ models
