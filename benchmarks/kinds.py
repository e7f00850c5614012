"""Wide models of the kinds that people write by hand, each written once for both frameworks.

All have two effects, at columns 0 and 3, and the last indicator's columns copy the first's. So
those two have equal PIPs.
"""

import importlib
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

GROUP_SIZE = 3


def primitives(framework: str) -> SimpleNamespace:
    ppl = importlib.import_module(framework)
    xp = importlib.import_module("jax.numpy" if framework == "numpyro" else "torch")
    functions = (
        importlib.import_module("jax.scipy.special") if framework == "numpyro" else xp.special
    )
    dist = importlib.import_module(f"{framework}.distributions")
    return SimpleNamespace(ppl=ppl, xp=xp, dist=dist, sample=ppl.sample, ndtr=functions.ndtr)


def _indicators(fw: Any, size: int) -> Any:
    with fw.ppl.plate("indicators", size):
        return fw.sample("on", fw.dist.Bernoulli(2 / size))


def _predictor(fw: Any, X: Any, slab: Any = None) -> Any:
    on = _indicators(fw, X.shape[1])
    w = fw.sample("w", (slab or fw.dist.Normal(0.0, 1.0)).expand([X.shape[1]]).to_event(1))
    return fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + X @ (on * w)


def logistic(fw: Any, X: Any, y: Any) -> None:
    fw.sample("y", fw.dist.Bernoulli(logits=_predictor(fw, X)).to_event(1), obs=y)


def poisson(fw: Any, X: Any, y: Any) -> None:
    fw.sample("y", fw.dist.Poisson(fw.xp.exp(_predictor(fw, X))).to_event(1), obs=y)


def probit(fw: Any, X: Any, y: Any) -> None:
    """Clipped, with a Laplace slab."""
    chance = fw.ndtr(_predictor(fw, X, fw.dist.Laplace(0.0, 1.0)))
    fw.sample("y", fw.dist.Bernoulli(fw.xp.clip(chance, 1e-6, 1 - 1e-6)).to_event(1), obs=y)


def student(fw: Any, X: Any, y: Any) -> None:
    noise = fw.sample("noise", fw.dist.HalfNormal(2.0))
    fw.sample("y", fw.dist.StudentT(4.0, _predictor(fw, X), noise).to_event(1), obs=y)


def survival(fw: Any, X: Any, y: Any) -> None:
    """Exponential times, censored at 2, as a factor."""
    log_hazard = _predictor(fw, X)
    fw.ppl.factor("times", ((y < 2) * log_hazard - y * fw.xp.exp(log_hazard)).sum())


def spike(fw: Any, X: Any, y: Any) -> None:
    """Linear, with a centred continuous spike."""
    on = _indicators(fw, X.shape[1])
    w = fw.sample("w", fw.dist.Normal(0.0, 1e-3 + on).to_event(1))
    mean = fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + X @ w
    fw.sample("y", fw.dist.Normal(mean, 1.0).to_event(1), obs=y)


def groups(fw: Any, X: Any, y: Any) -> None:
    """Logistic, with an indicator for every three columns."""
    on = _indicators(fw, X.shape[1] // GROUP_SIZE)
    w = fw.sample("w", fw.dist.Normal(0.0, 1.0).expand([len(on), GROUP_SIZE]).to_event(2))
    logits = fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + X @ (on[:, None] * w).reshape(-1)
    fw.sample("y", fw.dist.Bernoulli(logits=logits).to_event(1), obs=y)


def general(fw: Any, X: Any, y: Any) -> None:
    """Linear, with effects that shrink as the model grows. No regression route takes it."""
    on = _indicators(fw, X.shape[1])
    w = fw.sample("w", fw.dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
    fw.sample("y", fw.dist.Normal(X @ (on * w) / (1.0 + on.sum()) ** 0.5, 4.0).to_event(1), obs=y)


def _coin(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
    return rng.binomial(1, special.expit(2 * signal))


KINDS: dict[str, tuple[Callable[..., None], Callable[..., np.ndarray]]] = {
    "logistic": (logistic, _coin),
    "poisson": (poisson, lambda rng, signal: rng.poisson(np.exp(0.5 + 0.7 * signal))),
    "probit": (probit, lambda rng, signal: rng.binomial(1, special.ndtr(1.2 * signal))),
    "student": (student, lambda rng, signal: signal + rng.standard_t(4, len(signal))),
    "survival": (survival, lambda rng, signal: np.minimum(rng.exponential(np.exp(-signal)), 2)),
    "spike": (spike, lambda rng, signal: signal + rng.normal(size=len(signal))),
    "groups": (groups, _coin),
    "general": (general, lambda rng, signal: signal + 4 * rng.normal(size=len(signal))),
}


def problem(
    framework: str, kind: str, seed: int = 0, rows: int = 400, columns: int = 2000
) -> tuple[Callable[..., None], tuple[Any, Any]]:
    """A model and its arguments."""
    rng, fw = np.random.default_rng(seed), primitives(framework)
    width = GROUP_SIZE if kind == "groups" else 1
    X = rng.normal(size=(rows, columns // width * width))
    X[:, -width:] = X[:, :width]
    model, simulate = KINDS[kind]
    y = simulate(rng, 0.7 * X[:, 0] - 0.6 * X[:, 3])
    return partial(model, fw), tuple(fw.xp.asarray(a.astype(np.float32)) for a in (X, y))
