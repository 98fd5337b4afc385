"""Polars and Arrow tables give what pandas ones do."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import fpmodel as fp
from tests.data.tables import assert_same_panel, panel_of, read, visits
from tests.helpers import QUICK, quick_fit

TABLE, FORMULA = visits(), "y ~ x + arm + flag"
kinds = pytest.mark.parametrize("kind", [pl.DataFrame, pl.LazyFrame, pa.table])


@pytest.fixture(scope="module")
def fit():
    return quick_fit(FORMULA, TABLE)


@kinds
def test_fit_and_what_reads_new_rows(kind, fit):
    table = kind(TABLE.to_dict("list"))
    xr.testing.assert_identical(quick_fit(FORMULA, table).coef(), fit.coef())
    xr.testing.assert_identical(fit.predict(table), fit.predict(TABLE))
    xr.testing.assert_identical(fit.log_likelihood(table), fit.log_likelihood(TABLE))
    with pytest.raises(ValueError, match="did you mean 'dose'"):
        quick_fit("y ~ doze", table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_evaluation(fit):
    table, options = pl.LazyFrame(TABLE.to_dict("list")), {"seed": 1, "progress": False}
    scores = [fp.cross_validate(QUICK, "y ~ x", t, folds=2, **options) for t in (table, TABLE)]
    pd.testing.assert_frame_equal(*scores)
    boot = fp.bootstrap(fit, n=20, **options)
    xr.testing.assert_identical(boot.probability_bands(table, 1), boot.probability_bands(TABLE, 1))


@kinds
@pytest.mark.parametrize(
    "convert",
    [
        lambda day: datetime.date(2020, 1, 1 + day),
        lambda day: datetime.datetime(2020, 1, 1 + day, tzinfo=datetime.UTC),
        datetime.timedelta,
    ],
)
def test_nulls_dates_and_long_ids(kind, convert):
    columns = TABLE.assign(subject=TABLE.subject + 2**60).to_dict("list")
    columns["time"] = [convert(day) for day in columns["time"]]
    for row, name in enumerate(["subject", "time", "y", "x", "arm", "flag"]):
        columns[name][7 * row] = None
    with pytest.warns(fp.DataWarning, match="dropped 6 of 144"):
        panel = panel_of(FORMULA, kind(columns))
    assert_same_panel(panel, panel_of(FORMULA, TABLE.drop(range(0, 42, 7))), 1e-12)


def test_declared_orders_are_kept():
    order = ["low", "mid", "high"]
    columns = TABLE.assign(grade=np.array(order)[TABLE.grade]).to_dict("list")
    table = pl.DataFrame(columns).cast({"grade": pl.Enum(order), "arm": pl.Enum([*"cab"])})
    for each in (table, pa.Table.from_pandas(table.to_pandas())):
        schema, _, link = read("grade ~ arm", each, fp.OrdinalLink())
        assert link.levels == tuple(order)
        assert schema.design.terms == ["Intercept", "arm[T.a]", "arm[T.b]"]
    unordered = pl.DataFrame(columns).cast({"arm": pl.Categorical})
    assert read("y ~ arm", unordered)[0].design.terms == ["Intercept", "arm[T.b]", "arm[T.c]"]


@kinds
def test_from_wide(kind):
    cells = {"0": [1.0, 0.0], "6": [None, 1.0]}
    long = {"subject": [*"baa"], "time": [0, 0, 6], "y": [1, 0, 1], "age": [40, 30, 30]}
    values = kind({"subject": ["b", "a"]} | cells)
    for covariates in (kind({"age": [40, 30]}), kind({"subject": [*"ab"], "age": [30, 40]})):
        assert fp.from_wide(values, covariates=covariates).to_dict("list") == long
    by_position = fp.from_wide(kind(cells), pl.Series([0, 6]), {"age": pl.Series([40, 30])})
    assert by_position.to_dict("list") == long | {"subject": [0, 1, 1]}


@pytest.mark.slow
def test_polars_needs_no_pyarrow():
    code = f"""
import sys
sys.modules["pyarrow"] = None
import polars as pl, fpmodel as fp
table = pl.LazyFrame({TABLE.to_dict("list")}).with_columns(
    pl.col("time").cast(pl.Date), pl.col("arm").cast(pl.Enum([*"cab"])), pl.col("subject").cast(str)
)
fp.AMCEM(max_iter=1).fit({FORMULA!r}, table, progress=False).predict(table)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
