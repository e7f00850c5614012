"""`heredity=True`: which terms need which, and the ordinary model's prior."""

import itertools
import pickle
import re

import jax
import numpy as np
import numpyro
import pandas as pd
import pyro
import pytest
import torch
from scipy.special import expit

import wtgs
import wtgs.numpyro
from wtgs._results import selection
from wtgs.pyro import WTGS, normal_model, poisson_model


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    found = pd.DataFrame(rng.normal(size=(90, 4)), columns=["a", "b", "c", "y"])
    return found.assign(g=rng.choice(list("uvw"), 90), h=rng.choice(list("pqr"), 90))


def needs(frame, formula, **options):
    problem = normal_model(formula=f"y ~ {formula}", heredity=True, **options).problem(frame)
    names = problem.group_names or problem.names
    rows = () if problem.parents is None else problem.parents
    found = {names[j]: [names[k] for k in row if k >= 0] for j, row in enumerate(rows)}
    return {name: parents for name, parents in found.items() if parents}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a + b + log(a**2 + 1) + cr(a, df=3)", {}),
        ("a * g", {"a:g": ["a", "g"]}),
        ("cr(a, df=3) * b + a", {"cr(a, df=3):b": ["cr(a, df=3)", "b"]}),
        ("a + b + c + a:b + a:b:c", {"a:b": ["a", "b"], "a:b:c": ["a", "b", "c", "a:b"]}),
        ("I(a**3) + I(a*a/9) + a", {"I(a ** 3)": ["a", "I(a * a / 9)"], "I(a * a / 9)": ["a"]}),
        ("a + I(a * b) + I(c**2)", {"I(a * b)": ["a"]}),
        (
            "(a + I(a**2)) * b",
            {
                "I(a ** 2)": ["a"],
                "a:b": ["a", "b"],
                "I(a ** 2):b": ["a", "b", "I(a ** 2)", "a:b"],
            },
        ),
    ],
)
def test_a_term_needs_those_that_divide_it(frame, formula, expected):
    assert needs(frame, formula) == expected


def test_a_dummy_by_itself_needs_its_own_levels(frame):
    found = needs(frame, "g * h", groups=False)
    assert len(found) == 4
    assert all(parents == name.split(":") for name, parents in found.items())


def test_groups_inherit_their_columns_needs(frame):
    found = needs(frame, "a * b + c + c:a", groups={"both": ["c", "a:b"]})
    assert found == {"both": ["a", "b"], "c:a": ["a", "b", "both"]}
    with pytest.raises(ValueError, match="need each other"):
        needs(frame, "a * b + c + c:a", groups={"one": ["c", "a:b"], "other": ["b", "c:a"]})


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"always_include": "a:b"}, [1, 1, 0.5, 1, 0.5]),
        ({"inclusion_prob": [0.1, 0, 0.2, 0.3, 0.4]}, [0.1, 0, 0.2, 0, 0.4]),
    ],
)
def test_certain_terms_settle_their_relatives(frame, options, expected):
    problem = normal_model(formula="y ~ a * (b + c)", heredity=True, **options).problem(frame)
    np.testing.assert_allclose(expit(problem.inclusion_logit), expected)


def test_the_default_probability_counts_main_effects():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 21))).add_prefix("x")
    problem = normal_model(formula="x0 ~ .**2", heredity=True).problem(frame)
    np.testing.assert_allclose(expit(problem.inclusion_logit), 5 / 20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": None}, "heredity=True needs a formula"),
        ({"heredity": "weak"}, "heredity must be True or False"),
        ({"formula": "y ~ a / b"}, "its main effect b, which is not in the formula"),
        ({"always_include": "a:b", "inclusion_prob": [0, 0.5, 0.5]}, "it needs 'a', whose"),
    ],
)
def test_errors_name_the_cause(frame, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        normal_model(**{"formula": "y ~ a * b", "heredity": True} | options).problem(frame)


def test_samplers_that_cannot_keep_it_refuse(frame):
    model = poisson_model(formula="y ~ a * b", heredity=True)
    plain, counts = normal_model(formula="y ~ a * b", heredity=True), frame.assign(y=np.arange(90))
    for kernel, message in [
        (WTGS(model, route="general"), "heredity=True needs the helper's own sampler"),
        (wtgs.pyro.ASI(plain), "cannot take heredity=True"),
        (WTGS(lambda X: plain(X)), "is Hereditary, not Bernoulli"),
    ]:
        with pytest.raises(ValueError, match=message):
            pyro.infer.MCMC(kernel, num_samples=1, disable_progbar=True).run(counts)


PROBABILITIES = np.array([0.6, 0.7, 0.8, 0.5, 0.4, 0.3, 0.9])
MODELS = np.array(list(itertools.product([0, 1], repeat=7)))


def chipman():
    """The prior probability of each of the `MODELS` of a * b * c."""
    a, b, c, ab, ac, bc, _ = MODELS.T
    given = np.stack([a**0, a**0, a**0, a * b, a * c, b * c, ab * ac * bc], 1) * PROBABILITIES
    return np.where(MODELS, given, 1 - given).prod(axis=1)


@pytest.mark.parametrize("framework", ["numpyro", "pyro", "pyro in parallel"])
def test_the_ordinary_model_has_chipmans_prior(frame, framework):
    module = wtgs.numpyro if framework == "numpyro" else wtgs.pyro
    model = module.normal_model(PROBABILITIES, formula="a * b * c", heredity=True)
    model, rows, count = pickle.loads(pickle.dumps(model)), frame.head(6), 2000
    if framework == "numpyro":
        trace = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(rows)
        density = trace["gamma"]["fn"].log_prob(MODELS).sum(-1)
        draws = numpyro.infer.Predictive(model, num_samples=count)(jax.random.key(0), rows)
    else:
        pyro.set_rng_seed(0)
        trace = pyro.poutine.trace(model).get_trace(rows)
        density = trace.nodes["gamma"]["fn"].log_prob(torch.tensor(MODELS)).sum(-1)
        parallel = framework != "pyro"
        count = count if parallel else 40
        draws = pyro.infer.Predictive(model, num_samples=count, parallel=parallel)(rows)
    exact = chipman()
    np.testing.assert_allclose(np.exp(np.asarray(density)), exact, rtol=1e-5)
    numbers = np.asarray(draws["gamma"]).reshape(count, 7).astype(int) @ 2 ** np.arange(7)[::-1]
    share = np.bincount(numbers, minlength=128) / count
    assert (abs(share - exact) <= 4 * np.sqrt(exact / count) + (exact > 0) / count).all()


def test_a_selection_keeps_parents_that_noise_has_put_behind():
    pip, parents = np.array([0.49, 0.9, 0.51, 0.5]), np.array([[-1, -1]] * 2 + [[0, 1], [-1, -1]])
    chosen = selection.select(pip, pip > 0, ["a", "b", "a:b", "c"], 0.505, None, parents)
    assert chosen.names == ("b", "a", "a:b")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", ["cox", "multinomial", "negative_binomial", "ordinal"])
def test_every_helper_finds_a_pure_interaction(frame, family, tmp_path):
    rng, predictor = np.random.default_rng(1), 3 * frame["a"] * frame["b"]
    frame = frame.assign(y=np.digitize(rng.logistic(predictor), [-1, 1]), dead=1)
    frame["time"] = rng.exponential(np.exp(-predictor))
    if family == "negative_binomial":
        frame["y"] = rng.poisson(np.exp(predictor / 3))
    formula = f"{'Surv(time, dead)' if family == 'cox' else 'y'} ~ a * b * g + c"
    formula += " + (1 | h)" * (family != "multinomial")
    model = getattr(wtgs.pyro, f"{family}_model")(formula=formula, heredity=True)
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(WTGS(model), num_samples=20, warmup_steps=15, disable_progbar=True)
    mcmc.run(frame)
    density = pyro.poutine.trace(model).get_trace(frame).nodes["gamma"]["fn"].log_prob
    assert density(mcmc.get_samples()["gamma"]).isfinite().all()
    assert density(torch.eye(8)[4]).sum() == -np.inf
    wtgs.summarize(mcmc).save(tmp_path / "fit.npz")
    assert wtgs.load(tmp_path / "fit.npz").select(0.9).names == ("a", "b", "a:b")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_compiled_fits_of_padded_data_agree_with_eager_ones(frame):
    rng = np.random.default_rng(1)
    frame["y"] = rng.poisson(np.exp(0.4 * frame["a"] * frame["b"]))
    options = {"formula": "y ~ a * (b + g) + c", "heredity": True}
    kernel = wtgs.numpyro.WTGS(wtgs.numpyro.poisson_model(**options))
    lengths = {"num_warmup": 50, "num_samples": 1000}
    (compiled,) = wtgs.fit_many(kernel, [(frame,)], **lengths, progress_bar=False)
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(WTGS(poisson_model(**options)), 300, 50, disable_progbar=True)
    mcmc.run(frame)
    eager = wtgs.summarize(mcmc)
    assert (abs(compiled.pip - eager.pip) <= 4 * np.hypot(compiled.pip_mcse, eager.pip_mcse)).all()
