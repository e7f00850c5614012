"""The plots show the summary's numbers, and its names as text."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from tests.results import synthetic
from tests.results.studies import Exact, cohort
from wtgs import Summary, plot, pool
from wtgs._results.plot_positions import plot_positions

matplotlib.use("Agg")
NAMES = (r"$\nonsense^$", "_hidden", "$_$", "d", "e", "f")


@pytest.fixture(autouse=True)
def render():
    """Drawing fails on any name that is read as mathematics."""
    yield
    try:
        for number in pyplot.get_fignums():
            pyplot.figure(number).canvas.draw()
    finally:
        pyplot.close("all")


@pytest.fixture(scope="module", params=["dense", "compact"])
def summary(request):
    draws = synthetic.example(names=NAMES).draws(np.random.default_rng(0), power=0.5)
    return Summary(draws if request.param == "dense" else synthetic.compacted(draws))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_pips(summary):
    ax = plot.pips(summary)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), summary.pip)
    assert [line.get_xdata().tolist() for line in ax.lines[1:]] == [[0], [2, 1]]
    assert legend(ax) == [NAMES[0], "$_$ and 1 more"]
    assert plot.pips(summary, sets=[]).get_legend() is None


def test_pips_against_position(summary):
    base = 49_000_000 + np.array([0, 10, 30, 70, 60, 100])
    by_name = pd.Series([*base, 5], [*NAMES, "other"]).iloc[::-1]
    for positions in (base, pd.Series(base, range(7, 13)), by_name, by_name.to_dict()):
        np.testing.assert_array_equal(plot_positions(NAMES, positions, None).x, base)
    ax = plot.pips(summary, positions=by_name, chromosomes=[7] * 6)
    np.testing.assert_array_equal(ax.lines[0].get_data(), [base, summary.pip])
    assert ax.lines[2].get_xdata().tolist() == base[[2, 1]].tolist()
    assert len({line.get_color() for line in ax.lines}) == 3
    assert ax.get_xlabel() == "Position on chromosome 7"


def test_chromosomes_lie_end_to_end(summary):
    ax = plot.pips(summary, positions=[0, 5, 60, 45, 9, 30], chromosomes=[2, 10, 2, 10, "$^$", 2])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [0, 61, 60, 101, 102, 30])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10", "$^$"]


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (range(5), r"shape \(5,\), but the summary has 6"),
        ([0, 1, 2, np.nan, 4, 5], "is nan for 'd'"),
        (pd.Series(range(6), [*NAMES[:5], "g"]), "no entry for 'f'"),
        (pd.Series(range(7), [*NAMES, "f"]), "a name more than once"),
        (list("abcdef"), "positions holds"),
    ],
)
def test_bad_positions(positions, message):
    with pytest.raises(ValueError, match=message):
        plot_positions(NAMES, positions, None)


def test_coefficients(summary):
    _, given = pyplot.subplots()
    ax = plot.coefficients(summary, ["$_$", 0], prob=0.5, ax=given)
    assert ax is given
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), summary.interval(0.5)[2])
    assert ax.get_yticklabels()[0].get_text().startswith("$_$")


def labels(texts):
    return [text.get_text() for text in texts]


@pytest.fixture(scope="module")
def study():
    frame, y = cohort()
    frame["region"] = frame.region.replace("west", "$^$")
    frame = frame.rename(columns={"smoker": "$_$"})
    draws = Exact(frame, y, "cr(age, df=3) + region + `$_$` * dose", "poisson").draws(length=500)
    return Summary(draws, ())


@pytest.mark.parametrize("averaged", [False, True])
def test_a_category_s_levels(study, averaged):
    ax = plot.coefficients(study, [1, 0], ratios=True, averaged=averaged)
    rows = [text.partition("  ")[0] for text in labels(ax.get_yticklabels())]
    assert rows == ["region[$^$]", "region[T.east]", "region[T.north]", "cr(age, df=3)"]
    frame = study.coefficients(ratios=True).to_frame().loc["region[T.north]"]
    ends = [frame["averaged_" * averaged + end] for end in ("lower", "upper")]
    assert ax.lines[1].get_xydata().tolist() == [[1, 0]] and ax.get_xscale() == "log"
    assert ax.lines[4].get_xydata().tolist() == [[ends[0], 2], [ends[1], 2]]
    assert labels(ax.texts) == ["a curve: see plot.effect"]


def test_effects(study):
    found, ax = study.effect("age", prob=0.5), plot.effect(study, "age", averaged=True, prob=0.5)
    np.testing.assert_array_equal(ax.lines[1].get_data(), [found.values, found.averaged_mean])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*found.averaged_lower, *found.averaged_upper}
    assert labels(plot.effect(study, "region").get_xticklabels()) == ["$^$", "east", "north"]
    ax = plot.effect(study, "$_$:dose", ratios=True)
    assert legend(ax) == ["0", "1"] and ax.get_ylabel().startswith("Rate ratio against")
    both = study.effect("dose", by="$_$", ratios=True)
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), both.mean[both.by_values == 1])


def test_concordance_stays_within_each_imputation():
    rng = np.random.default_rng(0)
    runs = [Summary(synthetic.example(seed).draws(rng, length=100)) for seed in (0, 1)]
    points = plot.concordance(pool(runs)).lines[1].get_data()
    np.testing.assert_array_equal(points, np.hstack([run.chain_pip for run in runs]))


def test_concordance(summary):
    np.testing.assert_array_equal(plot.concordance(summary).lines[1].get_data(), summary.chain_pip)
    assert plot.concordance(summary, summary, log=True).get_xscale() == "log"
    single = synthetic.summary_of_pips(np.ones((1, 10, 2)))
    with pytest.raises(ValueError, match="num_chains=2"):
        plot.concordance(single)
    with pytest.raises(ValueError, match="different covariates"):
        plot.concordance(summary, single)


def test_running_pips_end_at_the_estimates(summary):
    ax = plot.running_pips(summary, ["_hidden"])
    ends = [line.get_xydata()[-1] for line in ax.lines]
    np.testing.assert_allclose(ends, [[2000, pip] for pip in summary.chain_pip[:, 1]])
    assert legend(ax) == ["_hidden"]


def test_pit(summary):
    prediction = summary.predict()
    bars = plot.pit(prediction, bins=4).containers[0].datavalues
    np.testing.assert_array_equal(bars, np.histogram(prediction.pit(), 4, (0, 1))[0])
