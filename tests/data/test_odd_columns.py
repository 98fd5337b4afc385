"""Names, byte orders and labels that are no reason to treat a column differently."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.data.training import prepare
from tests.helpers import quick_fit

LOOK = {"stopping": fp.AfterIterations(0)}
UNITS = ["subject", "curve"]


@pytest.fixture(scope="module")
def table():
    table = fp.Simulation(n_subjects=12, n_times=5, n_curves=3).sample(1)
    return table.assign(v=np.random.default_rng(1).normal(size=len(table)))


def swapped(values):
    values = np.asarray(values)
    return values.astype(values.dtype.newbyteorder())


@pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
@pytest.mark.parametrize("column", ["v", "x", "y"])
def test_a_column_may_be_named_self(table, column):
    def answers(name):
        rows = table.query("curve == 0").rename(columns={column: name})
        fit = quick_fit("y ~ x + v".replace(column, name), rows, **LOOK)
        compared = fit.comparisons("x".replace(column, name), [0.5], table=rows)
        return fit.simulate(rows, seed=1).to_numpy(float), compared["estimate"].values

    np.testing.assert_equal(answers("self"), answers(column))


@pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
def test_a_units_name_is_text_and_its_dates_keep_their_zone(table, tmp_path):
    # The clocks change between the second day and the third.
    days = pd.date_range("2020-03-28", periods=3, tz="Europe/Berlin")[table["curve"]]
    fit = quick_fit("y ~ x", table.assign(**{"<b>d": days}), subject=["subject", "<b>d"], **LOOK)
    assert "<b>" not in fit._repr_html_()
    assert "&lt;b&gt;d" in fit._repr_html_()
    fit.save(tmp_path / "fit.nc", draws=False)
    loaded = fp.load(tmp_path / "fit.nc").fitted([0.5]).indexes["subject"]
    assert str(loaded.levels[1].tz) == "Europe/Berlin"
    assert loaded.tolist() == fit.fitted([0.5]).indexes["subject"].tolist()


@pytest.mark.filterwarnings("ignore:the curves of")
@pytest.mark.parametrize("form", ["frame", "dict", "index"])
def test_either_byte_order_is_read(table, form):
    def arrays(rows, convert):
        values = convert(np.random.default_rng(1).normal(size=(12, 30)))
        wide = pd.DataFrame(values, convert(np.arange(12)), convert(np.arange(30.0)))
        formula, link = "y ~ x + v + functional(c)", fp.ProbitLink()
        panel = prepare(formula, rows, UNITS, "time", link, curves={"c": wide})[1].panel
        return panel.offsets, panel.times, panel.outcomes, panel.design, panel.row_design

    columns = {name: swapped(column) for name, column in table.items()}
    if form == "index":
        index = pd.Index(columns.pop("subject"), name="subject")
        columns = pd.DataFrame(columns, index)
    given = pd.DataFrame(columns) if form == "frame" else columns
    np.testing.assert_equal(arrays(given, swapped), arrays(table, np.asarray))


def test_either_byte_order_is_made_long():
    def long(convert):
        ids = convert([5, 7])
        coords = {"subject": ids, "time": convert([0.0, 2.0]), "x": ("subject", convert([1.0, 3]))}
        wide = xr.DataArray(convert([[1, np.nan], [0, 1]]), coords, ("subject", "time"))
        return fp.from_wide(wide, covariates={"age": pd.Series(convert([30, 40]), ids)})

    pd.testing.assert_frame_equal(long(swapped), long(np.asarray))
