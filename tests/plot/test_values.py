"""What is drawn is what the fit and the table say."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import fpmodel as fp
from fpmodel.plot.canvas import BLUE, ORANGE, quantile_bins
from tests.helpers import quick_fit
from tests.plot.drawn import assert_band, start_only
from tests.trials import trial


@pytest.mark.slow
def test_coef_draws_both_bands_of_its_own_bootstrap(small_fit, small_table):
    boot = fp.bootstrap(small_fit, 12, seed=1, progress=False)
    (axes,) = fp.plot.coef(small_fit, boot, terms="x", level=0.8)
    bands = boot.bands(level=0.8).sel(term="x")
    np.testing.assert_allclose(axes.lines[0].get_ydata(), bands["estimate"])
    for area, prefix in zip(axes.collections, ["simultaneous_", ""], strict=True):
        ends = np.unique([bands[prefix + "lower"], bands[prefix + "upper"]])
        np.testing.assert_allclose(np.unique(area.get_paths()[0].vertices[:, 1]), ends)
    with pytest.raises(ValueError, match="another fit"):
        fp.plot.coef(quick_fit("y ~ x", small_table, seed=2), boot)


def test_groups_default_to_the_discrete_covariates(small_table):
    table = small_table.assign(arm=small_table["subject"] % 2)
    fit = quick_fit("y ~ x + arm", table)
    (axes,) = fp.plot.probabilities(fit, bands=False)
    assert [line.get_label() for line in axes.lines] == ["arm = 0", "arm = 1"]
    for arm, rows in table.groupby("arm"):
        expected = fit.predict(rows)["population_probability"].mean("subject")
        np.testing.assert_allclose(axes.lines[arm].get_ydata(), expected)
        shares = rows.groupby("time")["y"].mean().reset_index()
        np.testing.assert_allclose(axes.collections[arm].get_offsets(), shares)
    assert len(fp.plot.probabilities(fit, ["x", "arm"])[0].lines) == 6


@pytest.mark.parametrize("until", [0.5, 1.0])
def test_the_forecast_sees_only_earlier_rows(small_fit, small_table, until):
    rows = small_table[small_table["subject"] == 3]
    whole, forecast = fp.plot.subject(small_fit, 3, until=until).lines[:2]
    np.testing.assert_allclose(whole.get_ydata(), small_fit.predict(rows)["latent"][0])
    times = forecast.get_xdata()
    assert times[0] == until
    expected = small_fit.predict(rows[rows["time"] <= until], times)["latent"][0]
    np.testing.assert_allclose(forecast.get_ydata(), expected)


def test_a_forecast_before_any_row_is_the_population_curve(small_table):
    fit = quick_fit("y ~ 1", small_table, domain=(0, 1))
    forecast = fp.plot.subject(fit, 3, until=0).lines[1]
    np.testing.assert_allclose(forecast.get_ydata(), fit.coef()[0], atol=1e-8)


def test_sequences_marks_every_row(small_fit, small_table):
    axes = fp.plot.sequences(small_fit)
    colours, legend = axes.collections[1].get_facecolors(), axes.get_legend()
    counts = {
        int(name.get_text()): np.all(colours == key.get_facecolor(), axis=1).sum()
        for name, key in zip(legend.get_texts(), legend.legend_handles, strict=True)
    }
    assert counts == small_table["y"].value_counts().to_dict()


def test_dense_marks_get_their_share_of_the_ink():
    table = trial(range(1000), 6, lambda t, trt: -0.7)
    axes = fp.plot.sequences(start_only("y ~ 1", table))
    axes.get_legend().remove()
    axes.figure.canvas.draw()
    pixels = np.asarray(axes.figure.canvas.buffer_rgba())[..., :3] / 255
    absent, present = (np.all(abs(pixels - to_rgb(c)) < 0.01, -1).sum() for c in (BLUE, ORANGE))
    assert present / (absent + present) == pytest.approx(table["y"].mean(), abs=0.03)


def test_the_fits_own_bands_are_the_default_and_can_be_left_out(small_fit):
    (axes,) = fp.plot.coef(small_fit, terms="x", scale="link")
    bands = small_fit.bands(scale="link").sel(term="x")
    np.testing.assert_allclose(axes.lines[0].get_ydata(), bands["estimate"])
    assert_band(axes.collections[1], bands)
    assert len(fp.plot.overview(small_fit).axes[0].collections) == 2
    assert not fp.plot.overview(small_fit, bands=False).axes[0].collections
    assert len(fp.plot.probabilities(small_fit, bands=False)[0].collections) == 1


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_a_fit_without_errors_is_drawn_without_bands(small_table):
    fit = start_only("y ~ x", small_table, start=fp.FlatStart())
    assert not fit.has_errors
    assert not fp.plot.coef(fit)[0].collections


def test_a_fast_early_change_is_resolved():
    table = trial([0, 1, 7, 30, 90, 180, 365], 200, lambda t, trt: 0.8 - 1.6 * trt * (t > 0))
    fit = start_only("y ~ trt", table, link=fp.LogitLink())
    (groups,) = fp.plot.probabilities(fit)
    visits = [0, 1, 7]
    expected = fit.bands(visits)["estimate"].sel(term="trt")
    line = fp.plot.coef(fit, terms="trt")[0].lines[0]
    np.testing.assert_allclose(np.interp(visits, *line.get_data()), expected, atol=0.06)
    bands = fit.probability_bands(pd.DataFrame({"trt": [1]}), groups.lines[1].get_xdata())
    np.testing.assert_allclose(groups.lines[1].get_ydata(), bands["estimate"][0])
    assert_band(groups.collections[3], bands)
    assert "Dropout" in groups.get_legend().get_title().get_text()


def test_one_iteration_shows_as_points(small_table):
    fit = start_only("y ~ x", small_table)
    axes = fp.plot.history(fit)
    assert axes[0].get_title() == "Starting values only"
    assert {line.get_marker() for each in axes for line in each.lines} == {"o"}


def test_the_callers_axes_are_drawn_on(small_fit):
    left, right = Figure().subplots(1, 2)
    assert fp.plot.covariance(small_fit, ax=left) is left
    np.testing.assert_allclose(left.collections[0].get_array(), small_fit.covariance())
    assert fp.plot.components(small_fit, 1, ax=right) is right
    np.testing.assert_allclose(right.lines[0].get_ydata(), small_fit.fpca()["eigenfunction"][0])


def test_residuals_are_the_quantile_ones(small_fit):
    drawn = fp.plot.residuals(small_fit)[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, np.sort(small_fit.residuals("quantile")))


def test_each_phase_is_shaded_over_its_iterations(small_fit):
    widths = {each.get_label(): each.get_width() for each in fp.plot.history(small_fit)[0].patches}
    assert widths == small_fit.history["phase"].to_series().value_counts().to_dict()


def test_a_busy_time_gets_its_own_bin():
    bins = quantile_bins(np.concatenate([np.zeros(35), np.linspace(0.01, 1, 65)]))
    assert bins[:35].max() < bins[35:].min()


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda fit: fp.plot.coef(fit.coef()), "takes a Fit"),
        (lambda fit: fp.plot.coef(fit, terms="age"), "'age'"),
        (lambda fit: fp.plot.coef(fit, 200), "must be a Bootstrap"),
        (lambda fit: fp.plot.coef(fit, ax=Figure().subplots()), "2 panel"),
        (lambda fit: fp.plot.probabilities(fit, "sex"), "'sex' is not among"),
        (lambda fit: fp.plot.surface(fit, "x"), "no functional"),
        (lambda fit: fp.plot.probabilities(fit, level=95), "level"),
        (lambda fit: fp.plot.subject(fit, "3"), "no subject '3'"),
        (lambda fit: fp.plot.subject(fit, 3, until=7), "outside the domain"),
        (lambda fit: fp.plot.history(fit, "phase"), "noise_variance"),
    ],
)
def test_bad_arguments_are_named(small_fit, draw, cause):
    with pytest.raises(ValueError, match=cause):
        draw(small_fit)
