import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from tests.data.tables import read, visits

TABLE = visits(200, 9).assign(time=lambda t: 1.5 * t.time)
pytestmark = pytest.mark.filterwarnings("error::fpmodel.DataWarning")


def moved(times):
    return TABLE.assign(time=pd.Series(times, dtype=float).combine_first(TABLE.time))


@pytest.mark.parametrize(
    ("times", "named"),
    [
        ({8: 240}, "1 row lies at time 240,"),
        ({8: -99}, "at time -99,"),
        ({8: 240, 17: 2400, 20: -999}, "3 rows lie at time -999, 240, 2400,"),
        ({row: 45 * row + 90 for row in range(9)}, "9 rows lie at time 90, 135, 180 and more,"),
    ],
)
def test_strays_are_named(times, named):
    with pytest.raises(fp.DataWarning, match=rf"{named} far from all the others \(0 to 12\)"):
        fp.AMCEM().fit("y ~ x", moved(times))


def test_a_mistyped_year_gets_one_warning():
    table = moved({8: 36524})
    table["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.time, "D")
    with pytest.warns(fp.DataWarning, match="at time 2120-01-01,") as caught:
        read("y ~ x", table)
    assert len(caught) == 1


@pytest.mark.parametrize("every", [1, 2, 10])
def test_a_late_visit_that_many_attend_is_no_stray(every):
    read("y ~ x", moved(dict.fromkeys(range(8, len(TABLE), 9 * every), 156)))


def test_lognormal_times_seldom_warn():
    rng, table = np.random.default_rng(0), visits(50)
    with pytest.warns(fp.DataWarning) as caught:  # noqa: PT031
        read("y ~ 1", moved({8: 240}))
        for _ in range(100):
            read("y ~ 1", table.assign(time=rng.lognormal(size=len(table))))
    assert len(caught) <= 1 + 4
