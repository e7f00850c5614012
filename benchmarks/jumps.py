"""Models that need the general route's jumps, beside DiscreteHMCGibbs and their exact PIPs.

One is a choice between a line and a parabola. The other is predator-prey dynamics, with twelve
candidate terms, Runge-Kutta steps and an unknown noise. The references integrate each model's
coefficients by importance sampling. For the dynamics, they leave out models with over two false
terms or without a true one.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, DiscreteHMCGibbs
from scipy import optimize, special, stats

from benchmarks import samplers
from wtgs.numpyro import WTGS

DRAWS, CHAINS = 2000, 4
X = np.linspace(0.0, 10.0, 300)
POWERS, VAGUE = np.vander(X, 3, increasing=True), 100.0
STEPS, STEP, START = 30, 0.25, (1.0, 2.0)
TRUE = np.array([0, 1.0, 0, 0, -0.5, 0, 0, 0, -1.0, 0, 0.5, 0])


def curves(y: Any) -> None:
    on = numpyro.sample("on", dist.Bernoulli(0.5).expand([1]))
    line = POWERS[:, :2] @ numpyro.sample("line", dist.Normal(0.0, VAGUE).expand([2]).to_event(1))
    bent = POWERS @ numpyro.sample("parabola", dist.Normal(0.0, VAGUE).expand([3]).to_event(1))
    noise = numpyro.sample("noise", dist.LogNormal(-1.0, 2.0))
    numpyro.sample("y", dist.Normal(jnp.where(on, bent, line), noise).to_event(1), obs=y)


def _runge_kutta(xp: Any, c: Any, state: Any) -> Any:
    """`c` is (..., 12): the terms 1, u, v, u², uv and v², for each species."""

    def slope(at: Any) -> Any:
        u, v = at[..., :1], at[..., 1:]
        terms = xp.stack([1 + 0 * u, u, v, u * u, u * v, v * v], axis=-1)
        return (c.reshape(*c.shape[:-1], 2, 6) * terms).sum(axis=-1)

    first = slope(state)
    second = slope(state + STEP / 2 * first)
    third = slope(state + STEP / 2 * second)
    return state + STEP / 6 * (first + 2 * second + 2 * third + slope(state + STEP * third))


def dynamics(y: Any) -> None:
    on = numpyro.sample("on", dist.Bernoulli(0.5).expand([12]))
    c = on * numpyro.sample("w", dist.Normal(0.0, 1.0).expand([12]).to_event(1))
    noise = numpyro.sample("noise", dist.LogNormal(-1.0, 2.0))
    path = jax.lax.scan(
        lambda at, _: (_runge_kutta(jnp, c, at),) * 2, jnp.array(START), length=STEPS
    )
    numpyro.sample("y", dist.Normal(path[1], noise, validate_args=False).to_event(2), obs=y)


def _path(c: np.ndarray) -> np.ndarray:
    state = np.array(START)
    return np.concatenate([state := _runge_kutta(np, c, state) for _ in range(STEPS)], axis=-1)


@np.errstate(all="ignore")
def _log_evidence(mean: Callable[..., Any], y: np.ndarray, start: np.ndarray, slab: float) -> float:
    fit = optimize.least_squares(lambda w: mean(w) - y.ravel(), start)
    variance, shape = np.mean(fit.fun**2), np.eye(len(start) + 1) / (2 * y.size)
    shape[1:, 1:] = np.linalg.inv(fit.jac.T @ fit.jac / variance + np.eye(len(start)) / slab**2)
    proposal = stats.multivariate_t(np.append(np.log(variance) / 2, fit.x), shape, df=8, seed=0)
    draws = proposal.rvs(2000)
    found = stats.norm.logpdf(y.ravel(), mean(draws[:, 1:]), np.exp(draws[:, :1])).sum(axis=1)
    found += stats.norm.logpdf(draws[:, 1:], 0, slab).sum(axis=1)
    found += stats.norm.logpdf(draws[:, 0], -1, 2) - proposal.logpdf(draws)
    return special.logsumexp(found[np.isfinite(found)])


def curves_case() -> tuple[Any, np.ndarray, np.ndarray]:
    y = 1 + 2 * X + 0.5 * np.random.default_rng(0).normal(size=len(X))
    y += (0.0175 - np.polyfit(X, y, 2)[0]) * X**2
    found = [
        _log_evidence(lambda w: w @ POWERS[:, : w.shape[-1]].T, y, np.ones(k), VAGUE)
        for k in (2, 3)
    ]
    return curves, y, special.softmax(found)[1:]


def dynamics_case() -> tuple[Any, np.ndarray, np.ndarray]:
    y = _path(TRUE).reshape(STEPS, 2) + 0.1 * np.random.default_rng(0).normal(size=(STEPS, 2))
    false = [c for k in range(3) for c in itertools.combinations(np.flatnonzero(TRUE == 0), k)]
    models = np.array([(TRUE != 0) | np.isin(np.arange(12), extra) for extra in false])
    found = [
        _log_evidence(lambda w, on=on: _path(w @ np.eye(12)[on]), y, TRUE[on], 1.0) for on in models
    ]
    return dynamics, y, special.softmax(found) @ models


CASES = {"curves": curves_case, "dynamics": dynamics_case}


def main(names: list[str]) -> None:
    print(
        "| Model | Sampler | Least certain PIP | By chain | Worst error | s a chain | Set-up, s |"
    )
    print("|---" * 7 + "|")
    for name in names:
        model, y, exact = CASES[name]()
        j = np.argmax(exact * (1 - exact))
        kernels = {
            "WTGS, general route": (WTGS(model, route="general"), DRAWS),
            "DiscreteHMCGibbs": (DiscreteHMCGibbs(NUTS(model)), DRAWS // 4),
        }
        for label, (kernel, draws) in kernels.items():
            mcmc, seconds, compiling = samplers.timed_mcmc(kernel, {"y": y}, draws, CHAINS)
            z = mcmc.get_samples(group_by_chain=True)
            pips = np.asarray(z.get("pip", z["on"])).mean(axis=1)
            each = ", ".join(f"{pip:.3f}" for pip in pips[:, j])
            cells = f"{each} | {np.abs(pips - exact).max():.3f} | {seconds:.2f} | {compiling:.1f}"
            print(f"| {name} | {label}, {draws} draws | {exact[j]:.3f} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    warnings.simplefilter("ignore")
    main(parser.parse_args().cases)
