import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp
from tests.row_terms import CURVES, TABLE, start_fit

STATES = pd.Categorical(TABLE.state, ["off", "low", "high", "unused"], ordered=True)
RICH = TABLE.assign(state=STATES, on=TABLE.v > 0, dose=TABLE.index % 5 // 2 * 10, floor=-2.0)
DAYS = {"f": CURVES["f"].set_axis(pd.date_range("2020-01-01", periods=101), axis=1)}


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ state + constant(on + C(dose) + scale(v):arm)", {}),
        ("y ~ functional(f)", {"curves": DAYS, "link": fp.TobitLink("floor")}),
        ("y ~ x + v + constant(c) + functional(f)", {"curves": CURVES, "cluster": "clinic"}),
    ],
)
def test_a_loaded_fit_answers_as_the_saved_one(formula, options, tmp_path):
    fit, curves = start_fit(formula, RICH, **options), options.get("curves")
    fit.save(tmp_path / "fit.nc")
    loaded, new = fp.load(tmp_path / "fit.nc"), RICH[RICH.subject < 3]
    questions = [
        lambda each: each.bands([2, 4]),
        lambda each: each.fitted([2, 4.5]),
        lambda each: each.residuals(),
        lambda each: each.predict(new, [2, 4.5], curves=curves),
        *[lambda each: each.surface("f")] * bool(curves),
    ]
    for ask in questions:
        xr.testing.assert_allclose(ask(loaded), ask(fit))
    assert loaded.summary() == fit.summary()
