"""Coefficients, scalars, selection and display."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

from tests.results import synthetic
from wtgs import Summary

NAMES = ("<script>x</script>", "a & b", "$x^$", "two\nlines", "n" * 200, "plain")


@pytest.fixture(scope="module")
def exact():
    return synthetic.example(names=NAMES)


@pytest.fixture(scope="module", params=[1.0, 0.4], ids=["equal", "weighted"])
def summary(request, exact):
    return Summary(exact.draws(np.random.default_rng(0), length=20_000, power=request.param))


def test_coefficients_given_inclusion(summary, exact):
    error = exact.sd / np.sqrt(20_000 * exact.pip)  # the weights cost under half the draws
    assert np.all(np.abs(summary.mean - exact.mean) < 4 * error)
    assert np.all(np.abs(summary.sd - exact.sd) < 4 * error)


def test_intervals_have_the_exact_tails(summary, exact):
    interval = summary.interval(0.8)
    for j in range(6):
        held = exact.models[:, j] == 1
        parts = stats.norm(exact.means[held, j], np.sqrt(exact.covariance[held, j, j]))
        mass = parts.cdf(interval[j, :, None]) @ exact.probability[held] / exact.pip[j]
        np.testing.assert_allclose(mass, [0.1, 0.9], atol=4 * 0.3 / np.sqrt(20_000 * exact.pip[j]))


def test_model_size_and_top_models(summary, exact):
    sizes = np.bincount(exact.models.sum(1), exact.probability)
    found = summary.model_size_probs
    np.testing.assert_allclose(found, sizes[: len(found)], atol=0.012)
    assert abs(summary.model_size.mean - exact.pip.sum()) < 4 * summary.model_size.mcse
    for model, k in zip(summary.top_models(3), np.argsort(-exact.probability), strict=False):
        assert model.indices.tolist() == np.flatnonzero(exact.models[k]).tolist()
        assert model.names == tuple(NAMES[j] for j in model.indices)
        assert model.probability == pytest.approx(exact.probability[k], abs=0.012)


def test_a_run_that_includes_nothing():
    summary = synthetic.summary_of_pips(np.zeros((1, 200, 2)))
    assert np.isnan([summary.mean, summary.sd, *summary.interval()]).all()
    assert [(m.names, m.probability) for m in summary.top_models()] == [((), pytest.approx(1))]
    assert summary.credible_sets() == []
    assert not summary.select(fdr=0.1)
    assert summary.predict().mean.tolist() == [0] * 5
    assert summary.names == ("x0", "x1")


def test_scalars_are_weighted_and_in_natural_units():
    rng = np.random.default_rng(1)
    t = rng.normal(0.5, 1, (2, 20_000))
    draws = synthetic.draws_of_pips(np.zeros((2, 20_000, 1)), np.exp(-0.5 * t))
    problem = replace(draws.problem, family="negative_binomial", log_dispersion=np.full(5, 2.0))
    sites = {"scale": 3 + t, "model_size": t, "vector": np.stack([t, t], -1)}
    summary = Summary(replace(draws, problem=problem, intercept=t, log_dispersion=t, sites=sites))
    assert abs(summary.intercept.mean) < 4 * summary.intercept.mcse < 0.03
    assert summary.intercept.sd == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(np.log(summary.nu.interval(0.9)), [0.355, 3.645], atol=0.06)
    assert summary.sigma is None and summary.inclusion_prob is None
    assert summary.parameters["scale"].quantile(0.5) == pytest.approx(3, abs=0.03)
    assert set(summary.parameters) == {
        "intercept",
        "nu",
        "model_size",
        "scale",
        "model_size (site)",
    }


def test_selection():
    pip = np.broadcast_to([0.6, 1.0, 0.99, 0.1, 0.8, 0.95], (1, 200, 6))
    draws = synthetic.draws_of_pips(pip)
    draws.problem.inclusion_logit[1] = np.inf
    summary = Summary(draws)
    assert summary.select().names == ("x2", "x5", "x4", "x0")
    assert summary.select(0.9).indices.tolist() == [2, 5]
    chosen = summary.select(fdr=0.1)
    assert chosen.indices.tolist() == [2, 5, 4]
    assert chosen.fdr == pytest.approx(0.26 / 3)
    assert len(summary.select(fdr=0.001)) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.select(0.5, fdr=0.1), "not both"),
        (lambda s: s.select(fdr=10), "fdr must"),
        (lambda s: s.select(np.nan), "threshold must"),
        (lambda s: s.interval(95), "prob must"),
        (lambda s: s.credible_sets(95), "coverage must"),
        (lambda s: s.credible_sets(purity=-1), "purity must"),
        (lambda s: s.top_models(0), "count must"),
        (lambda s: s.table(2.5), "max_rows must"),
        (lambda s: s.resample(-1), "num_draws must"),
        (lambda s: s.to_arviz(covariates=["nope"]), "'nope'"),
        (lambda s: s.to_arviz(covariates=[6]), "6 columns"),
    ],
)
def test_bad_arguments_are_named(summary, call, message):
    with pytest.raises(ValueError, match=message):
        call(summary)


def test_frame(summary):
    frame = summary.to_frame(0.9)
    assert tuple(frame.index) == NAMES
    np.testing.assert_array_equal(frame["pip"], summary.pip)
    np.testing.assert_array_equal(frame[["lower", "upper"]], summary.interval(0.9))


def test_text_is_sorted_and_narrow(summary):
    lines = str(summary).splitlines()
    assert max(map(len, lines)) <= 100
    assert lines[4].startswith(NAMES[0]) and lines[5].startswith(NAMES[2])
    assert "4 more" in summary.table(2)


def test_a_single_visit_shows_no_spread():
    beta = np.zeros((1, 300, 1))
    beta[0, :3] = 0.0559142493
    summary = Summary(synthetic.make_draws(synthetic.make_problem(np.ones((2, 1))), beta))
    assert str(summary).splitlines()[4].split()[3:7] == ["0.0559", "-", "-", "-"]


def test_names_stay_text_in_html(summary):
    tags, texts, parser = set(), set(), HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.handle_data = texts.add
    parser.feed(summary._repr_html_())
    assert "table" in tags and "script" not in tags
    assert texts >= set(NAMES[:3])
