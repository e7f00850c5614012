"""A model outside the family is refused with the site, the reason and the nearest form."""

import numpy as np
import pytest

from tests.frameworks import framework
from tests.reading.parts import (
    BINARY,
    COUNTS,
    GROUP,
    REAL,
    N,
    P,
    X,
    linear,
    logistic,
    observe,
    reading,
    selection,
)

NONLINEAR = r"'y' has a .* not linear in on \* w.*X @ \(on \* w\)"


def _models(fw):
    dist, sample, xp, x = fw.dist, fw.sample, fw.xp, fw.array(X)

    def by_probability(link):
        return lambda: observe(fw, dist.Bernoulli(probs=link(linear(fw))), BINARY)

    def by_mean(link):
        return lambda: observe(fw, fw.negative_binomial(link(linear(fw)), 2.0), COUNTS)

    def by_effect(effect):
        return lambda: logistic(fw, x @ effect(*selection(fw)))

    def with_term(term):
        def model():
            on, w = selection(fw)
            logistic(fw, x @ (on * w))
            term(on, w)

        return model

    def with_sites(indicator, coefficient, effect=lambda on, w: on * w):
        def model():
            on = sample("on", indicator)
            logistic(fw, x @ effect(on, sample("w", coefficient(on))))

        return model

    def under(handler):
        def model():
            eta = linear(fw)
            with handler():
                logistic(fw, eta)

        return model

    def subsample():
        eta = linear(fw)
        with fw.plate("rows", N, subsample_size=10) as rows:
            sample("y", dist.Bernoulli(logits=eta[rows]), obs=fw.array(BINARY)[rows])

    def spread_follows_the_mean():
        eta = linear(fw)
        observe(fw, dist.Normal(eta, 1 + 0.01 * xp.abs(eta)), REAL)

    def scaled_prior():
        with fw.handlers.scale(scale=0.5):
            on, w = selection(fw)
        logistic(fw, x @ (on * w))

    def imputed():
        eta = linear(fw)
        with fw.plate("rows", N):
            sample("y", dist.Normal(eta, 1.0), obs=fw.array(REAL), obs_mask=fw.array(GROUP > 0))

    class Tempered(dist.Normal):
        def log_prob(self, value):
            return 0.9 * super().log_prob(value)

    coins, normal = dist.Bernoulli(0.2).expand([P]), dist.Normal(0.0, 1.0).expand([P])
    return {
        "probit": (by_probability(fw.ndtr), NONLINEAR),
        "cloglog": (by_probability(lambda eta: 1 - xp.exp(-xp.exp(eta))), NONLINEAR),
        "guessing": (by_probability(lambda eta: 1e-4 + 0.9998 * fw.sigmoid(eta)), NONLINEAR),
        "softplus": (by_mean(fw.softplus), NONLINEAR),
        "floor": (by_mean(lambda eta: xp.exp(eta) + 0.01), NONLINEAR),
        "clip": (lambda: logistic(fw, xp.clip(linear(fw), -15.0, 15.0)), NONLINEAR),
        "tanh": (lambda: logistic(fw, 500 * xp.tanh(linear(fw) / 500)), NONLINEAR),
        "relu mean": (
            lambda: observe(fw, dist.Normal(xp.clip(100 + linear(fw), 0, None), 1.0), REAL),
            NONLINEAR,
        ),
        "positive effects": (by_effect(lambda on, w: on * xp.abs(w)), NONLINEAR),
        "interaction": (by_effect(lambda on, w: on * w * (1 + 0.01 * on[0] * w[1])), NONLINEAR),
        "heredity": (by_effect(lambda on, w: on * w * on[0]), NONLINEAR),
        "by model size": (by_effect(lambda on, w: on * w / (1 + on.sum())), NONLINEAR),
        "leak": (by_effect(lambda on, w: (on + 1e-3) * w), "'on' does not switch"),
        "poisson": (
            lambda: observe(fw, dist.Poisson(xp.exp(linear(fw))), COUNTS),
            "'y' has a Poisson likelihood.*negative binomial",
        ),
        "student": (
            lambda: observe(fw, dist.StudentT(4.0, linear(fw), 1.0), REAL),
            "'y' has a StudentT likelihood",
        ),
        "subclass": (lambda: observe(fw, Tempered(linear(fw), 1.0), REAL), "custom Tempered"),
        "laplace": (
            with_sites(coins, lambda on: dist.Laplace(0.0, 1.0).expand([P])),
            "'w' has a Laplace slab.*Normal",
        ),
        "continuous spike": (
            with_sites(coins, lambda on: dist.Normal(0.0, 0.01 + on), lambda on, w: w),
            "'on' does not switch",
        ),
        "slab by indicator": (
            with_sites(coins, lambda on: dist.Normal(0.0, 1.0 + on)),
            "'w' has a prior that depends on 'on'",
        ),
        "groups": (
            with_sites(
                dist.Bernoulli(0.2).expand([2]),
                lambda on: normal,
                lambda on, w: on[np.array([0, 0, 1, 1])] * w,
            ),
            "'on' holds 2 indicators for the 4 coefficients",
        ),
        "relaxed": (
            with_sites(dist.Beta(1.0, 1.0).expand([P]), lambda on: normal),
            "no latent Bernoulli site",
        ),
        "size limit": (
            with_term(lambda on, w: fw.ppl.factor("limit", -9.0 * (on.sum() > 3))),
            "'limit' has a log density that depends on 'on' or 'w'",
        ),
        "exclusive pair": (
            with_term(lambda on, w: fw.ppl.factor("pair", -9.0 * on[0] * (1 - on[1]) * on[3])),
            "'pair' has a log density",
        ),
        "ridge": (
            with_term(lambda on, w: fw.ppl.factor("ridge", -1e-3 * (w * w).sum())),
            "'ridge' has a log density",
        ),
        "second response": (
            with_term(lambda on, w: sample("z", dist.Normal(on @ (on * w), 1.0), obs=x[0, 0])),
            "'z' has a log density.*Concatenate",
        ),
        "latent child": (
            with_term(lambda on, w: sample("child", dist.Normal(w[0], 1.0))),
            "'child' has a log density",
        ),
        "second discrete": (
            with_term(lambda on, w: sample("c", dist.Categorical(fw.array([0.5, 0.5])))),
            "'c' is a discrete latent site",
        ),
        "subsample": (subsample, "plate 'rows' subsamples"),
        "scale": (under(lambda: fw.handlers.scale(scale=2.0)), "'y' has its log density scaled"),
        "scaled prior": (scaled_prior, "'on' has a masked or scaled prior"),
        "heteroscedastic": (spread_follows_the_mean, "'y' has a dispersion that depends"),
        "obs_mask": (imputed, "'y_unobserved' imputes.*mask handler"),
        "column y": (
            lambda: observe(fw, dist.Normal(linear(fw), 1.0), REAL[:, None]),
            r"'y' observes shape \(30, 1\)",
        ),
        "no response": (lambda: sample("y", dist.Bernoulli(logits=linear(fw))), "no observed site"),
    }


# The reasoning is shared, so by default NumPyro repeats what its own adapter has a part in.
ADAPTED = ("probit", "poisson", "subclass", "laplace", "groups", "ridge", "second discrete")
ADAPTED += ("subsample", "scale", "scaled prior", "obs_mask", "column y", "no response")
NAMES = list(_models(framework("pyro")))


@pytest.mark.parametrize(
    ("library", "name"),
    [("pyro", name) for name in NAMES]
    + [pytest.param("numpyro", n, marks=[] if n in ADAPTED else pytest.mark.slow) for n in NAMES],
)
def test_refusal(library, name):
    fw = framework(library)
    model, message = _models(fw)[name]
    with pytest.raises(ValueError, match=message):
        reading(fw, model)


def test_hidden_randomness_is_refused():
    fw = framework("pyro")
    with pytest.raises(ValueError, match="'y' differs between two runs"):
        reading(fw, lambda: logistic(fw, linear(fw) * fw.xp.rand(N)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": np.nan}, r"features has a missing value \(NaN\) in row 3, column 0"),
        ({"counts": np.nan}, r"'y' has a missing value \(NaN\) in row 3"),
        ({"counts": -1}, "'y' must hold non-negative whole numbers.*row 3"),
        ({"counts": 0.5}, "'y' must hold.*fractional.*row 3"),
        ({"exposure": 0}, "offset at site 'y' is infinite.*row 3"),
    ],
)
def test_bad_data_is_named_in_the_models_own_words(fw, change, message):
    def model(features, counts, exposure):
        on, w = selection(fw)
        mean = exposure * fw.xp.exp(features @ (on * w))
        fw.sample("y", fw.negative_binomial(mean, 2.0), obs=counts)

    data = {"features": X.copy(), "counts": COUNTS.copy(), "exposure": np.ones(N, np.float32)}
    for name, value in change.items():
        data[name][3] = value
    with pytest.raises(ValueError, match=message):
        reading(fw, model, **{name: fw.array(value) for name, value in data.items()})
