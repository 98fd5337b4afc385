"""Every picture, on every kind of link, time and id."""

import subprocess
import sys

import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fpmodel as fp
from tests.helpers import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning")


@attrs.frozen
class BareLink(fp.Link):
    """Only what the contract requires."""

    standardized = True

    def encode(self, outcome, table):
        return outcome.to_numpy(float)

    def intervals(self, outcomes, parameters):
        return np.where(outcomes > 0, 0, -np.inf), np.where(outcomes > 0, np.inf, 0)


def measured():
    return fp.Simulation(n_subjects=30, n_times=8, link=fp.TobitLink()).sample(1)


def graded_by_date(_):
    table = measured()
    table["y"] = pd.cut(table["y"], [-99, -1, 0.5, 99], labels=["low", "mid", "$_$"])
    table["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"] * 400, "D")
    table["subject"] = "s" + table["subject"].astype(str)
    table["arm"] = np.where(table["x"] > 0, "$a_$", "b")
    return quick_fit("y ~ arm", table, link=fp.OrdinalLink(), max_iter=4), "time"


def censored_by_duration(_):
    table = measured().assign(limit=-1.0)
    table["time"] = pd.to_timedelta(table["time"] * 20, "h")
    return quick_fit("y ~ 1", table, link=fp.TobitLink(lower="limit"), max_iter=4), "time (hours)"


def own_link(table):
    return quick_fit("y ~ x", table, link=BareLink(), max_iter=4), "time"


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("make", "loaded"),
    [(graded_by_date, True), (censored_by_duration, True), (own_link, False), (own_link, True)],
)
def test_every_picture_draws_with_labels(make, loaded, small_table, tmp_path):
    fit, time_label = make(small_table)
    if loaded:
        fit.save(tmp_path / "fit.nc")
        fit = fp.load(tmp_path / "fit.nc")
    first, middle = fit.fitted()["subject"].values[0], fit.coef()["time"].values[50]
    pictures = [
        fp.plot.subject(fit, first, until=middle),
        *(draw(fit) for draw in (fp.plot.sequences, fp.plot.probabilities, fp.plot.covariance)),
        fp.plot.residuals(fit),
    ]
    for axes in map(np.ravel, pictures):
        axes[0].figure.draw_without_rendering()
        assert axes[-1].get_xlabel() == time_label
        assert all(each.get_ylabel() and each.has_data() for each in axes)
    page = fp.plot.overview(fit, figure=Figure())
    page.draw_without_rendering()
    titles = [each.get_title() for each in page.axes]
    assert {"Intercept", "Principal components", "NOT converged after 4 iterations"} < set(titles)


def test_ordinal_levels_keep_their_order_and_sum_to_one():
    fit, _ = graded_by_date(None)
    axes = fp.plot.probabilities(fit)
    assert [each.get_ylabel() for each in axes] == ["P(y = low)", "P(y = mid)", r"P(y = \$_\$)"]
    np.testing.assert_allclose(sum(each.lines[0].get_ydata() for each in axes), 1)
    keys = fp.plot.sequences(fit).get_legend().get_texts()
    assert [key.get_text() for key in keys] == [r"\$_\$", "mid", "low"]


def test_means_are_compared_where_nothing_is_censored():
    table = measured()
    (axes,) = fp.plot.probabilities(quick_fit("y ~ 1", table, link=fp.TobitLink(), max_iter=4))
    assert axes.get_ylabel() == "mean y"
    np.testing.assert_allclose(
        axes.collections[0].get_offsets()[:, 1], table.groupby("time")["y"].mean()
    )


@pytest.mark.filterwarnings("ignore:the noise variance is almost 0")
@pytest.mark.slow
def test_thousands_of_subjects():
    table = fp.Simulation(n_subjects=2000, n_times=5).sample(1)
    fit = quick_fit("y ~ x", table, max_iter=2, constraint=fp.Unconstrained())
    assert "60 of 2,000" in fp.plot.sequences(fit).get_ylabel()
    covariates = table.drop_duplicates("subject")[["subject", "x"]]
    expected = fit.predict(covariates)["population_probability"].mean("subject")
    (axes,) = fp.plot.probabilities(fit, bands=False)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), expected)


@pytest.mark.slow
def test_importing_loads_neither_pyplot_nor_arviz():
    code = "import sys, fpmodel.cli, fpmodel.plot; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "fpmodel.plot" in loaded
    assert not {"matplotlib.pyplot", "arviz"} & set(loaded)
