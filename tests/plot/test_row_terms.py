"""Pictures of fits with changing, constant and functional terms."""

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from tests.plot.drawn import start_only
from tests.trials import trial

LIMIT = np.log(0.8)


@pytest.fixture(scope="module")
def dosed():
    """Subject 0 leaves early, and subject 1 after one row."""
    table = trial(range(6), 80, lambda t, trt: -0.5 * trt)
    table["dose"] = np.random.default_rng(1).integers(2, size=len(table))
    table["z"] += 1.5 * table["dose"]
    table = table.query("(subject != 0 or time <= 3) and (subject != 1 or time == 2)")
    link = fp.TobitLink(lower=LIMIT, noise=fp.StudentNoise())
    return start_only("z ~ constant(trt) + dose", table, link=link), table


@pytest.fixture(scope="module")
def curved():
    rng = np.random.default_rng(2)
    wide = pd.DataFrame(rng.normal(size=(80, 6)), columns=np.linspace(0, 10, 6))
    table = trial(range(6), 80, lambda t, trt: trt - 0.5)
    table["y"] = table["z"] + wide.mean(axis=1)[table["subject"]].to_numpy() > 0
    formula = "y ~ constant(trt) + functional(activity)"
    return start_only(formula, table, link=fp.LogitLink(), curves={"activity": wide}), table


@pytest.mark.filterwarnings("ignore:.*predictions are NaN")
def test_a_changing_covariate_is_compared_at_the_rows(dosed):
    fit, table = dosed
    chances = fit.probability_bands(table, np.arange(6.0))["estimate"].to_series()
    table = table.join(chances, on=["subject", "time"]).assign(seen=table["z"] <= LIMIT)
    (axes,) = fp.plot.probabilities(fit, "dose")
    for dose, rows in table.groupby("dose"):
        means = rows.groupby("time")[["estimate", "seen"]].mean()
        np.testing.assert_allclose(axes.lines[dose].get_ydata(), means["estimate"])
        np.testing.assert_allclose(axes.collections[2 * dose].get_offsets()[:, 1], means["seen"])
    assert "at or below -0.223)" in axes.get_ylabel()


def test_imputed_means_include_the_terms_of_the_row(dosed):
    fit, table = dosed
    (axes,) = fp.plot.probabilities(fit, "dose", means=True, bands=False)
    for dose, rows in table.groupby("dose"):
        truth = rows.groupby("time")["z"].mean()
        np.testing.assert_allclose(axes.collections[dose].get_offsets()[:, 1], truth, atol=0.2)
        assert axes.lines[dose].get_ydata().mean() == pytest.approx(truth.mean(), abs=0.2)


@pytest.mark.filterwarnings("error::fpmodel.DataWarning")
def test_a_subjects_curve_follows_its_covariate_over_its_own_rows(dosed):
    fit, table = dosed
    rows = table.query("subject == 0")
    whole, forecast = fp.plot.subject(fit, 0, until=1).lines[:2]
    assert (whole.get_xdata()[0], whole.get_xdata()[-1]) == (0, 3)
    np.testing.assert_allclose(whole.get_ydata(), fit.predict(rows, whole.get_xdata()).latent[0])
    hidden = rows.assign(z=rows["z"].where(rows["time"] <= 1))
    expected = fit.predict(hidden, forecast.get_xdata()).latent[0]
    np.testing.assert_allclose(forecast.get_ydata(), expected)
    for until in (0, 2, 5):
        assert fp.plot.subject(fit, 1, until=until).lines[0].get_xdata().tolist() == [2]


def test_constant_and_functional_terms_enter_groups_and_subjects(curved):
    fit, _ = curved
    predicted = fit.predict()
    (axes,) = fp.plot.probabilities(fit, bands=False)
    for arm in (0, 1):
        expected = predicted["population_probability"][arm::2].mean("subject")
        np.testing.assert_allclose(axes.lines[arm].get_ydata(), expected)
    line = fp.plot.subject(fit, 7).lines[0]
    np.testing.assert_allclose(line.get_ydata(), predicted["latent"].sel(subject=7))


def test_the_surface_has_time_across_and_s_up(curved):
    fit, _ = curved
    axes = fp.plot.surface(fit, "activity", scale="link")
    expected = fit.surface("activity", scale="link")
    np.testing.assert_allclose(axes.collections[0].get_array(), expected)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time", "s of activity")
    assert "functional(activity)" in [each.get_title() for each in fp.plot.overview(fit).axes]


def test_the_other_pictures_draw(dosed, curved):
    for fit, _ in (dosed, curved):
        for draw in (fp.plot.sequences, fp.plot.covariance, fp.plot.residuals, fp.plot.coef):
            assert all(each.has_data() for each in np.ravel(draw(fit)))
        assert fp.plot.history(fit, "row_weights")[0].has_data()
