"""Columns that cannot be nested get a named cause."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from fpmodel.data.nesting import Nesting
from fpmodel.data.training import prepare

TABLE = fp.Simulation(n_subjects=30, n_times=8, n_curves=4, link=fp.TobitLink()).sample(1)
UNITS = ["subject", "curve"]


def read(table=TABLE, subject=UNITS, formula="y ~ x"):
    return prepare(formula, table, subject, "time", fp.TobitLink(), None)[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"table": TABLE.query("curve == 0")}, "every 'subject' holds one 'curve'"),
        ({"table": TABLE.query("subject < 3")}, "3 values of 'subject' are too few"),
        (
            {"table": TABLE.eval("curve = 4 * subject + curve"), "subject": UNITS[::-1]},
            "list it first",
        ),
        ({"subject": ["subject", "day"]}, "'day'"),
        ({"subject": ["subject", "subject"]}, "twice"),
        ({"subject": []}, "names a column"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        read(**arguments)


def test_a_row_without_its_label_is_dropped_aloud():
    with pytest.warns(fp.DataWarning, match="dropped 1 of 960 rows: curve is missing"):
        read(TABLE.assign(curve=TABLE["curve"].mask(TABLE.index == 5)))


def test_repeated_labels_in_the_wrong_order_are_noticed():
    table = TABLE.assign(y=TABLE["y"] + 2 * np.cos(TABLE["subject"]))
    with pytest.warns(fp.DataWarning, match="check the order"):
        read(table, UNITS[::-1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read(table)


def test_a_flat_table_that_repeats_its_times_is_pointed_to_nesting():
    with pytest.warns(fp.DataWarning, match=r"subject=\["):
        read(subject="subject")


def test_times_that_do_not_start_again_are_noticed():
    with pytest.warns(fp.DataWarning, match="Time should start again in each 'curve'"):
        read(TABLE.eval("time = time + curve"))


def test_inner_labels_may_repeat_or_not():
    unique = TABLE.assign(curve=pd.Categorical(TABLE.eval("100 + 4 * subject + curve").map(str)))
    first, second = read().panel, read(unique.sample(frac=1, random_state=1)).panel
    np.testing.assert_array_equal(first.nesting.shared, second.nesting.shared)
    np.testing.assert_array_equal(first.outcomes, second.outcomes)


def test_a_unit_that_is_taken_twice_counts_as_two():
    nesting = Nesting.of(("a", "b"), np.array([[0, 0, 1, 2, 2, 2]]))
    taken = nesting.take(nesting.members(np.array([2, 2, 1, 1])))
    assert taken.owners().tolist() == [0, 0, 0, 1, 1, 1, 2, 3]
