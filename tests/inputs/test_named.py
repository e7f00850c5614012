"""Names for the columns of an array or a sparse matrix."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import wtgs
from tests.frameworks import framework

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
WORDS = ("null", "007", "1", "$x$", "naïve/b", "nan")
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(0.5, (80, 6))
Y = 2.0 * COUNTS[:, 1] + RNG.normal(size=80)
FRAMEWORKS = ["pyro", pytest.param("numpyro", marks=pytest.mark.slow)]


def fit(fw, model, X, y=Y):
    return fw.run(fw.runner(fw.wtgs.WTGS(model), 10, 40), X, y)


@pytest.mark.parametrize("name", FRAMEWORKS)
@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_matrix])
def test_names_reach_every_result(name, kind, tmp_path):
    fw, vocabulary = framework(name), {word: WORDS.index(word) for word in sorted(WORDS)}
    priors = dict.fromkeys(sorted(WORDS), 0.2) | {"nan": 0.0}
    model = fw.wtgs.normal_model(always_include="1", inclusion_prob=priors)
    mcmc = fit(fw, model, wtgs.named(kind(COUNTS), vocabulary))
    summary = wtgs.summarize(mcmc)
    assert summary.names == WORDS and summary.select().names == ("007",)
    assert summary.pip[[2, 5]].tolist() == [1, 0]
    assert sparse.issparse(summary._draws.problem.X) == (kind is not np.asarray)
    assert wtgs.summarize(pickle.loads(pickle.dumps(mcmc))).names == WORDS
    assert summary.to_arviz().posterior["covariate"].values.tolist() == list(WORDS)

    summary.save(tmp_path / "run")
    expected, backwards = summary.predict(COUNTS[:9]).mean, COUNTS[:9, ::-1]
    for each in (summary, wtgs.load(tmp_path / "run")):
        assert each.coefficients().to_frame().index.tolist() == list(WORDS)
        assert each.effect("007", [1], reference=0).mean == pytest.approx(each.mean[1])
        for new in (
            wtgs.named(kind(backwards), WORDS[::-1]),
            pd.DataFrame(backwards, None, WORDS[::-1]),
        ):
            np.testing.assert_allclose(each.predict(new).mean, expected)
        with pytest.raises(ValueError, match="lack the column 'nan'"):
            each.predict(wtgs.named(kind(COUNTS), [*WORDS[:5], "other"]))

    predictive = fw.ppl.infer.Predictive(model, summary.resample(40))
    key = [fw.jax.random.key(0)] if name == "numpyro" else []
    simulated = predictive(*key, wtgs.named(kind(backwards), WORDS[::-1]))["y"]
    np.testing.assert_allclose(np.asarray(simulated).mean(axis=0), expected, atol=4 * 1.2 / 40**0.5)


@pytest.mark.parametrize("name", FRAMEWORKS)
@pytest.mark.parametrize("slab", ["Normal", "Laplace"])
def test_a_model_written_by_hand(name, slab):
    fw = framework(name)

    def model(X, y=None):
        on = fw.sample("on", fw.dist.Bernoulli(0.2).expand([X.shape[1]]).to_event(1))
        w = fw.sample("w", getattr(fw.dist, slab)(0.0, 2.0).expand([X.shape[1]]).to_event(1))
        fw.sample("y", fw.dist.Normal(X @ (on * w), 1.0).to_event(1), obs=y)

    X = wtgs.named(fw.array(COUNTS, float), WORDS)
    summary = wtgs.summarize(fit(fw, model, X, fw.array(Y)))
    assert summary.names == WORDS and summary.select().names == ("007",)
    backwards = wtgs.named(fw.array(COUNTS[:, ::-1].copy(), float), WORDS[::-1])
    np.testing.assert_allclose(summary.predict(backwards).mean, summary.predict().mean, atol=1e-5)


def test_forms_of_names():
    for names in (np.array(WORDS), pd.Index(WORDS), pd.Series(WORDS), (w.encode() for w in WORDS)):
        found = wtgs.named(COUNTS, names)
        assert found.names == WORDS and np.shares_memory(found.values, COUNTS)
    assert wtgs.as_arrays(found).names == WORDS


@pytest.mark.parametrize(
    ("X", "names", "message"),
    [
        (COUNTS, WORDS[:5], "5 entries, but X has 6"),
        (COUNTS, [*WORDS[:5], 1], "more than one column named '1'"),
        (COUNTS, set(WORDS), "in their order, but is a set"),
        (COUNTS, "abcdef", "but is a str"),
        (COUNTS, dict.fromkeys(WORDS, 0), "use each of 0 to 5 once"),
        (COUNTS, dict(enumerate(WORDS)), "map each name to its column's position"),
        (COUNTS, [np.nan, *WORDS[1:]], "missing value .* column 0"),
        (COUNTS, pd.Series([None, *WORDS[1:]], dtype="string"), "missing value"),
        (COUNTS, np.array(WORDS)[:, None], r"shape \(6, 1\)"),
        (COUNTS[0], WORDS, "X "),
        (pd.DataFrame(COUNTS), WORDS, "has column names already"),
    ],
)
def test_bad_names(X, names, message):
    with pytest.raises(ValueError, match=message):
        wtgs.named(X, names)
