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
