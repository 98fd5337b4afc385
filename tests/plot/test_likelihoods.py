"""Pictures of counts, shares, offsets, parameters' formulas and users' likelihoods."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.special import expit

import fpmodel as fp
from tests.plot.drawn import assert_band, start_only
from tests.trials import trial

pytestmark = pytest.mark.filterwarnings("ignore:the model misses the data")
RATE = "count ~ trt + offset(log(weeks))"


class Bare(fp.Likelihood):
    log_probability = fp.PoissonLink.log_probability


@pytest.fixture(scope="module")
def table():
    table, rng = trial(range(4), 60, lambda t, trt: -0.2 * t * trt), np.random.default_rng(1)
    z, size = table["z"], len(table)
    weeks, n = rng.integers(1, 9, size), rng.integers(2, 20, size)
    shift = 2.0 * (table["time"] == 2) + rng.normal(0, 0.3, size)
    table = table.assign(weeks=weeks, n=n, shift=shift, moved=z + shift, site=table["subject"] // 4)
    table = table.assign(count=rng.poisson(weeks * np.exp(z)), dose=rng.integers(2, size=size))
    table = table.assign(wins=rng.binomial(n, expit(z)), more=rng.binomial(n, expit(z + shift)))
    return table.assign(grade=1 * (z > -0.6) + (z > 0.3 * table["time"]))


def marks(axes, group=0):
    return axes.collections[group].get_offsets()[:, 1]


def ratio(rows, top, bottom):
    totals = rows.groupby("time")[[top, bottom]].sum()
    return totals[top] / totals[bottom]


@pytest.mark.parametrize(
    ("formula", "link", "top", "bottom", "name", "label"),
    [
        (RATE, fp.NegativeBinomialLink(), "count", "weeks", "expected", "count per unit of weeks"),
        ("wins ~ trt", fp.BinomialLink("n"), "wins", "n", "probability", "wins as a share of n"),
    ],
)
def test_outcomes_are_per_unit_of_exposure(table, formula, link, top, bottom, name, label):
    fit = start_only(formula, table, link=link)
    predicted, (axes,) = fit.predict(), fp.plot.probabilities(fit, bands=False)
    assert axes.get_ylabel().endswith(label)
    for arm, rows in table.groupby("trt"):
        np.testing.assert_allclose(marks(axes, arm), ratio(rows, top, bottom))
        np.testing.assert_allclose(
            axes.lines[arm].get_ydata(), predicted[f"population_{name}"][arm]
        )
    axes, own = fp.plot.subject(fit, 3, level=0.9), predicted.sel(subject=3)
    line, points = axes.lines
    np.testing.assert_allclose(line.get_ydata(), own[name])
    np.testing.assert_allclose(points.get_ydata(), ratio(table.query("subject == 3"), top, bottom))
    lower, upper = (
        (np.exp if name == "expected" else expit)(own["latent"] + z * own["latent_sd"])
        for z in (-1.644853627, 1.644853627)
    )
    assert_band(axes.collections[0], {"lower": lower, "upper": upper})
    assert fp.plot.sequences(fit).figure.axes[1].get_ylabel() == axes.get_ylabel() == label


def test_rows_count_by_their_exposure_under_a_changing_covariate(table):
    fit = start_only(RATE + " + dose", table, link=fp.PoissonLink())
    rates = fit.predict(table, np.arange(4.0))["population_expected"].to_series()
    table = table.assign(model=table["weeks"] * rates.to_numpy())
    (axes,) = fp.plot.probabilities(fit, "trt", bands=False)
    expected = ratio(table.query("trt == 1"), "model", "weeks")
    np.testing.assert_allclose(axes.lines[1].get_ydata(), expected)


def test_a_measurement_is_drawn_without_its_offset(table):
    fit = start_only(["moved ~ offset(shift)", "noise ~ C(time)"], table, link=fp.GaussianLink())
    (axes,) = fp.plot.probabilities(fit, bands=False)
    assert axes.get_ylabel() == "mean moved without its offset"
    np.testing.assert_allclose(marks(axes), table.groupby("time")["z"].mean())
    np.testing.assert_allclose(axes.lines[0].get_ydata(), fit.coef()[0])
    points = fp.plot.subject(fit, 3).lines[1].get_ydata()
    np.testing.assert_allclose(points, table.query("subject == 3")["z"])


@pytest.mark.parametrize(
    ("y", "link"), [("more", fp.BinomialLink("n")), ("moved", fp.TobitLink(upper=0.5))]
)
def test_a_chance_with_an_offset_is_compared_at_the_rows(table, y, link):
    fit = start_only(f"{y} ~ offset(shift)", table, link=link)
    (axes,) = fp.plot.probabilities(fit)
    # The offset lifts one visit's share by about 0.4.
    np.testing.assert_allclose(axes.lines[0].get_ydata(), marks(axes), atol=0.17)
    fp.plot.subject(fit, 3, until=1).figure.draw_without_rendering()


@pytest.mark.slow(strict=True)
def test_thresholds_follow_their_formula(table):
    fit = start_only(["grade ~ 1", "thresholds ~ time"], table, link=fp.OrdinalLink())
    for grade, axes in enumerate(fp.plot.probabilities(fit, bands=False)):
        expected = fit.predict()["population_probability"][0, :, grade]
        np.testing.assert_allclose(axes.lines[0].get_ydata(), expected)
    rows = table.query("subject == 3")
    axes = fp.plot.subject(fit, 3)
    _, points, first, second = (np.array(line.get_ydata()) for line in axes.lines)
    assert np.all(np.diff(second) > 0)
    assert axes.get_ylim()[0] < -1.5
    np.testing.assert_array_equal(1 * (points > first[0]) + (points > second), rows["grade"])
    assert len(fp.plot.sequences(fit).get_legend().get_texts()) == 3


def test_the_overview_has_the_means_of_a_lightly_censored_outcome(table):
    fit = start_only("z ~ 1", table, link=fp.TobitLink(lower=table["z"].quantile(0.02)))
    means, chances = fp.plot.overview(fit, bands=False, figure=Figure()).axes[1:3]
    np.testing.assert_allclose(marks(means), table.groupby("time")["z"].mean(), atol=0.05)
    assert "censored" in chances.get_ylabel()


def test_a_missing_method_is_asked_for_by_name(table):
    fit = start_only(RATE, table, link=Bare())
    for draw, method in [(fp.plot.probabilities, "mean"), (fp.plot.residuals, "cdf")]:
        with pytest.raises(ValueError, match=f"`{method}`"):
            draw(fit)
    with pytest.raises(ValueError, match="`mean`"):
        fp.plot.comparisons(fit, "trt")
    latent, counts = fp.plot.subject(fit, 3).figure.axes
    np.testing.assert_allclose(latent.lines[0].get_ydata(), fit.predict()["latent"][3])
    np.testing.assert_allclose(counts.lines[0].get_ydata(), table.query("subject == 3")["count"])
    assert len(fp.plot.overview(fit, figure=Figure()).axes) == 5
    assert len(fp.plot.history(fit)) == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning", "ignore::fpmodel.DataWarning")
def test_every_picture_of_nested_counts_with_a_posterior_and_a_bootstrap(table):
    link, units = fp.ZeroInflated(fp.PoissonLink()), ["site", "subject"]
    fit = start_only([RATE + " + dose", "zero ~ time"], table, link=link, subject=units)
    posterior = fit.sample(40, chains=1, tune=20, seed=1, progress=False)
    options = {"subject": [(0, 1)], "comparisons": ["trt"], "means": ["trt"]}
    others = {"history", "surface", "overview", "slopes", "smooth"}
    others |= {"correlation", "joint_components", "staying"}
    for name in sorted(set(fp.plot.__all__) - others):
        for each in (fit, posterior):
            assert np.ravel(getattr(fp.plot, name)(each, *options.get(name, [])))[0].has_data()
        pyplot.close("all")
    boot = fp.bootstrap(fit, 10, seed=1, progress=False)
    for page in (fp.plot.overview(posterior), fp.plot.overview(fit, boot)):
        assert "mean of count per unit of weeks" in [each.get_ylabel() for each in page.axes]
