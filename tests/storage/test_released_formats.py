"""Files saved by earlier releases open whole."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_format_1():
    fit = fp.load(FIXTURES / "fit-format-1.nc")
    dates = ["2020-02-01", "2020-04-01"]
    assert fit.converged
    assert fit.settings["link"].levels == ("low", "mid", "high")
    assert fit.noise_variance == pytest.approx(0.19551186)
    np.testing.assert_allclose(fit.thresholds, [0.0, 0.8157001], atol=1e-6)
    np.testing.assert_allclose(
        fit.coef(dates).sel(term="arm[T.b]"), [0.0677463, -0.0361392], atol=1e-6
    )
    new = pd.DataFrame(
        {"id": ["new"], "x": 1.0, "arm": "b", "day": pd.Timestamp(dates[0]), "y": "mid"}
    )
    forecast = fit.predict(new, dates[1])["probability"].values.ravel()
    # From bivariate normal integrals at the saved parameters.
    np.testing.assert_allclose(forecast, [0.872940, 0.105345, 0.021715], atol=1e-3)
    assert fit.draws.sizes["iteration"] == fit.history.sizes["iteration"] == 34
    assert fit.to_arviz().posterior["subject"][0] == "p00"


@pytest.mark.filterwarnings("ignore:.* have a gap of over")
def test_format_2():
    """The numbers are those that the fit gave before it was saved."""
    fit = fp.load(FIXTURES / "fit-format-2.nc")
    assert fit.settings["link"].noise == fp.LogisticNoise()
    assert fit.settings["mstep"] == fp.SAEMStep()
    np.testing.assert_allclose(
        fit.coef(2), np.c_[[1.776269, -1.004935, 0.188092, -0.016835]], atol=1e-6
    )
    np.testing.assert_allclose(
        fit.bands(3)["se"], np.c_[[0.768806, 0.545572, 0.266501, 0.014031]], rtol=1e-3
    )
    np.testing.assert_allclose(fit.surface("past", 1, [0, 20])[0], [0.175573, -0.162731], atol=1e-6)
    new = pd.DataFrame({"subject": 0, "time": [0, 8], "y": [1, None], "dose": [0, 1]})
    curves = {"past": pd.DataFrame([[1.0, 0, -1]], columns=[0, 2, 4])}
    forecast = fit.predict(new.assign(trt=1, age=50), 8, curves=curves)["probability"]
    np.testing.assert_allclose(forecast.squeeze(), [0.722146, 0.25373, 0.024125], atol=1e-4)
    assert "20 clusters of clinic" in fit.summary()
    assert fit.draws.sizes["iteration"] == fit.history.sizes["iteration"] == 6


def test_format_3():
    """The numbers are those that the fit gave before it was saved."""
    fit = fp.load(FIXTURES / "fit-format-3.nc")
    assert fit.settings["prior"] == fp.SmoothPrior(5) + fp.FlatPrior()
    assert fit.log_posterior() == pytest.approx(-134.2673, abs=1e-3)
    np.testing.assert_allclose(fit.coef(0.5), np.c_[[0.938185, -0.086859]], atol=1e-6)
    np.testing.assert_allclose(fit.bands(0.5)["se"], np.c_[[0.338065, 0.224117]], rtol=1e-3)
    forecast = fit.predict(times=0.6)["probability"][0, 0]
    np.testing.assert_allclose(forecast, [0.044308, 0.237779, 0.717913], atol=1e-4)


def test_format_3_with_nested_units():
    """The numbers are those that the fit gave before it was saved."""
    fit = fp.load(FIXTURES / "fit-format-3-nested.nc")
    expected = {
        "se": [0.228576, 0.149488, 0.071343],
        "df": [8.6378, 2.948081, 12.787917],
    }
    with pytest.warns(fp.DataWarning, match="only 2.9 degrees of freedom"):
        bands = fit.bands(0.6)
    for name, values in expected.items():
        np.testing.assert_allclose(bands[name].squeeze(), values, rtol=1e-3)
    shares = fit.variance_shares(0.5).sel(unit=["id", "day"]).squeeze()
    np.testing.assert_allclose(shares, [0.667343, 0.332657], atol=1e-6)
    # As that release gave it with 65,536 importance points. With its usual 1,024 it was 0.003 off.
    assert fit.fitted(0.6).sel(id=2, day=1).item() == pytest.approx(1.04959, abs=1e-3)
    forecast = fit.predict(times=0.6)["population_probability"][0, 0]
    np.testing.assert_allclose(forecast, [0.234683, 0.318193, 0.447124], atol=1e-6)
    assert fit.draws["unit_weights"].sizes["iteration"] == fit.history.sizes["iteration"] == 4


def test_format_4():
    """The numbers are those that the fit gave before it was saved."""
    fit = fp.load(FIXTURES / "fit-format-4.nc")
    assert fit.settings["constraint"] is None
    assert fit.history["log_posterior"][-1] == pytest.approx(-71.5395, abs=1e-3)
    np.testing.assert_allclose(fit.coef(2).squeeze(), [-0.264645, 0.857247], atol=1e-6)
    np.testing.assert_allclose(fit.bands(2)["se"].squeeze(), [0.292276, 0.534393], rtol=1e-3)


def test_format_4_with_several_outcomes():
    """The numbers are those that the fit gave before it was saved."""
    fit = fp.load(FIXTURES / "joint-format-4.nc")
    np.testing.assert_allclose(fit.intervals()["estimate"], [0.800213, 0.916012, 0.596566], 1e-4)
    np.testing.assert_allclose(fit.intervals()["se"], [0.248293, 0.054420, 0.083128], rtol=1e-3)
    assert fit["z"].coef(0.5).item() == pytest.approx(0.1254, abs=1e-5)
    new = pd.DataFrame({"subject": 0, "time": [0, 0.2], "arm": 1, "y": [1, 1.5], "z": [True, None]})
    assert fit.staying(new, [1]).item() == pytest.approx(0.31027, abs=1e-3)


@pytest.mark.slow(strict=True)
def test_a_posterior_in_format_3():
    posterior = fp.load(FIXTURES / "posterior-format-3.nc")
    bands = posterior.bands(0.6).squeeze()
    np.testing.assert_allclose(bands["estimate"], [0.768659, -0.216227, 0.251653], atol=1e-5)
    np.testing.assert_allclose(bands["se"], [0.275628, 0.134298, 0.078644], atol=1e-5)
    forecast = posterior.predict(times=0.6)["probability"][0, 0]
    np.testing.assert_allclose(forecast, [0.024469, 0.195715, 0.779816], atol=1e-4)
    assert posterior.to_arviz()["sample_stats"]["energy"].shape == (2, 20)


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("version", [1, 2])
def test_an_older_fit_says_that_it_lacks_its_prior_and_can_be_saved_again(version, tmp_path):
    fp.load(FIXTURES / f"fit-format-{version}.nc").save(tmp_path / "fit.nc")
    fit = fp.load(tmp_path / "fit.nc")
    assert fp.AMCEM(**fit.settings).prior is None
    with pytest.raises(ValueError, match="no record of its prior"):
        fit.log_posterior()
