"""By default a saved summary holds results, and none of the rows."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wtgs
from tests.frameworks import framework
from tests.results import synthetic

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
ROWS = 83
RNG = np.random.default_rng(0)
X = synthetic.blocks(RNG, ROWS, [2, 1, 1], 0.99)
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(same=1.0)
OFFSET = RNG.normal(size=ROWS)
Y = OFFSET + X[:, 0] + RNG.normal(size=ROWS)


def fit(model, *args, **options):
    fw = framework("pyro")
    return wtgs.summarize(fw.run(fw.runner(fw.wtgs.WTGS(model, **options), 20, 120), *args))


def saved(summary, folder):
    """Through a second file too, and checked for any array with a value a row."""
    summary.save(folder / "first")
    wtgs.load(folder / "first").save(folder / "second")
    with np.load(folder / "first") as file:
        assert not [name for name in file.files if ROWS in np.shape(file[name])]
    loaded = wtgs.load(folder / "second")
    assert str(loaded) == str(summary) and loaded._repr_html_() == summary._repr_html_()
    pd.testing.assert_frame_equal(loaded.to_frame(), summary.to_frame())
    assert loaded.select(0.01).names == summary.select(0.01).names
    np.testing.assert_equal(*([vars(s) for s in x.credible_sets()] for x in (loaded, summary)))
    return loaded


@pytest.mark.parametrize("options", [{}, {"compact": True}])
def test_a_helper_still_predicts_new_rows(tmp_path, options):
    summary = fit(framework("pyro").wtgs.normal_model(sigma=1.5), FRAME, Y, OFFSET, **options)
    loaded, new = saved(summary, tmp_path), (FRAME[:3], Y[:3], OFFSET[:3])
    assert [set(s.names) for s in loaded.credible_sets()] == [{"a", "b"}]
    np.testing.assert_equal(loaded.predict(*new).log_density, summary.predict(*new).log_density)
    assert loaded.resample(7)["beta"].shape == (7, 5)
    assert loaded.to_arviz(log_likelihood=False).posterior["gamma"].shape == (1, 120, 5)
    with pytest.raises(ValueError, match="fitted with offset"):
        loaded.predict(FRAME[:3])
    for call in (
        loaded.predict,
        loaded.to_arviz,
        lambda: loaded.credible_sets(0.9),
        lambda: loaded.credible_sets(purity=0.9),
        lambda: loaded.save(tmp_path / "third", data=True),
    ):
        with pytest.raises(ValueError, match="data=True"):
            call()


def counts(X, y=None, trials=1, width=1.0):
    fw = framework("pyro")
    on = fw.sample("on", fw.dist.Bernoulli(0.3).expand([4]).to_event(1))
    w = fw.sample("w", fw.dist.Laplace(0.0, width).expand([4]).to_event(1))
    fw.sample("y", fw.dist.Binomial(trials, logits=X @ (on * w)).to_event(1), obs=y)


@pytest.fixture(scope="module")
def by_hand():
    fw = framework("pyro")
    return fit(counts, fw.array(X), fw.array(np.round(Y).clip(0, 3)), 3, 2.0)


def test_a_model_off_the_conjugate_route(by_hand, tmp_path):
    assert by_hand.route == "regression"
    assert saved(by_hand, tmp_path).resample(7)["w"].shape == (7, 4)


def test_a_number_that_the_likelihood_had_cannot_be_left_out(by_hand):
    new = framework("pyro").array(X[:5])
    with pytest.raises(ValueError, match="fitted with trials, which"):
        by_hand.predict(new)
    assert by_hand.predict(new, trials=3).mean.max() > 1


def test_sites_that_could_reveal_the_rows_are_left_out(tmp_path):
    draws = synthetic.Enumerated(synthetic.make_problem(X, Y)).draws(RNG, 1, 50)
    effect = draws.sites["beta"]
    derived = {"fitted": effect @ X.T, "some": effect @ X[:9].T, "effect": effect}
    draws = replace(draws, sites={**draws.sites, **derived}, deterministic=tuple(derived))
    assert set(saved(wtgs.Summary(draws), tmp_path).resample()) == {"gamma", "beta", "effect"}

    latent = {"by_row": RNG.normal(size=(1, 50, ROWS)), "by_group": RNG.normal(size=(1, 50, 9))}
    loaded = saved(wtgs.Summary(replace(draws, sites={**draws.sites, **latent})), tmp_path)
    assert "by_group" in loaded.to_arviz(log_likelihood=False).posterior
    with pytest.raises(ValueError, match=r"'by_row'.*data=True"):
        loaded.resample()


@pytest.mark.parametrize("name", ["version_2_groups", "version_2_by_hand"])
def test_version_2_opens_whole(name):
    path = Path(__file__).parent / "stored" / name
    loaded = wtgs.load(path.with_suffix(".wtgs"))
    expected = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose([loaded.pip, loaded.pip_mcse], expected["pip"], rtol=1e-9)
    data = loaded.to_arviz(log_likelihood=False)
    np.testing.assert_allclose(data.observed_data["y"], expected["y"])
    if "prediction" in expected:
        np.testing.assert_allclose(loaded.predict().mean, expected["prediction"], rtol=1e-9)
