import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp

VALUES = np.array([[1, np.nan, 0], [0, 1, np.nan]])
IDS, TIMES = ["b", "a"], [0, 6, 24]
WIDE = pd.DataFrame(VALUES, IDS, TIMES)
ARRAY = xr.DataArray(VALUES, {"subject": IDS, "time": TIMES})
AGES = pd.Series({"a": 30, "c": 99, "b": 40}, name="age")
LONG = {"subject": [*"bbaa"], "time": [0, 24, 0, 6], "y": [1, 0, 0, 1], "age": [40, 40, 30, 30]}
COORDS = {"subject": ("row", IDS), "time": ("visit", TIMES), "age": ("row", [40, 30])}


@pytest.mark.parametrize(
    ("values", "covariates"),
    [
        (WIDE, AGES.to_frame()),
        (WIDE, AGES),
        (WIDE, {"age": [40, 30]}),
        (WIDE.astype("boolean"), {"age": AGES}),
        (WIDE.rename(columns=str), {"age": AGES.to_xarray()}),
        (ARRAY, AGES),
        (ARRAY.T.assign_coords(age=("subject", [40, 30])), None),
        (xr.DataArray(VALUES.T, COORDS, ["visit", "row"]), None),
    ],
)
def test_labelled_values(values, covariates):
    assert fp.from_wide(values, covariates=covariates).to_dict("list") == LONG


@pytest.mark.parametrize("values", [VALUES, np.ma.masked_equal(np.nan_to_num(VALUES, nan=9), 9)])
def test_a_matrix_is_matched_by_position(values):
    long = fp.from_wide(values, TIMES, pd.DataFrame({"age": [40, 30]}, [1, 0]))
    assert long.to_dict("list") == LONG | {"subject": [0, 0, 1, 1]}


def test_a_list_beside_a_series_keeps_the_order_of_the_values():
    long = fp.from_wide(WIDE, covariates={"age": AGES[["a", "b"]], "name": IDS})
    assert long.to_dict("list") == LONG | {"name": LONG["subject"]}


def test_ordered_levels_are_kept():
    grades = pd.CategoricalDtype(["low", "high"], ordered=True)
    long = fp.from_wide(pd.DataFrame([["low", None], ["high", "low"]]).astype(grades))
    assert long.y.dtype == grades
    assert long.y.tolist() == ["low", "high", "low"]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (VALUES[0], {}, "two dimensions"),
        (VALUES, {"times": [1, 2]}, "2 times for 3 columns"),
        (VALUES, {"covariates": {"age": [1, 2, 3]}}, "3 rows for 2 subjects"),
        (VALUES, {"covariates": {"y": [1, 2]}}, "names must differ"),
        (WIDE.add_prefix("week"), {}, "week0.* are not times"),
        (WIDE.reset_index(), {}, "index.* are not times"),
        (WIDE.set_axis(["a", "a"]), {}, "'a' has two rows"),
        (WIDE, {"covariates": AGES[["a"]]}, "no row with the index 'b'"),
    ],
)
def test_refusals_name_the_cause(values, options, message):
    with pytest.raises(ValueError, match=message):
        fp.from_wide(values, **options)


def test_subjects_with_no_values_are_counted():
    with pytest.warns(fp.DataWarning, match="dropped 1 of 3 subjects, with every value .*: 'c'"):
        long = fp.from_wide(WIDE.reindex(["b", "c", "a"]), covariates=AGES)
    assert long.to_dict("list") == LONG
