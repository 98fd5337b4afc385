import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data.tables import assert_same_panel, panel_of, read, seeded, visits

TABLE = visits()
PANEL = panel_of("y ~ x", TABLE)
DAYS = pd.to_timedelta(TABLE.time, "D")
DATES = pd.Timestamp("2021-03-26") + DAYS


@seeded
@given(power=st.integers(-12, 12), offset=st.floats(-1e6, 1e6))
def test_unit_and_offset_change_nothing(power, offset):
    schema, sample, _ = read("y ~ x", TABLE.assign(time=(TABLE.time + offset) * 10.0**power))
    assert_same_panel(sample.panel, PANEL, atol=1e-15 * (1 + abs(offset)))
    assert schema.axis.length == pytest.approx(5 * 10.0**power, rel=1e-9, abs=0)
    assert schema.axis.to_unit(schema.axis.grid(101))[[0, -1]].tolist() == [0, 1]


@seeded
@given(
    start=st.integers(-(10**9), 4 * 10**9),
    seconds=st.integers(1, 10**7),
    unit=st.sampled_from(["s", "ms", "us", "ns"]),
    zone=st.sampled_from([None, "UTC", "Europe/Oslo", "America/New_York"]),
)
def test_dates_in_any_resolution_and_zone_are_instants(start, seconds, unit, zone):
    instants = pd.to_datetime(start + seconds * TABLE.time, unit="s", utc=True)
    times = instants.dt.tz_convert(zone).dt.as_unit(unit)
    schema, sample, link = read("y ~ x", TABLE.assign(time=times))
    assert_same_panel(sample.panel, PANEL, atol=1e-15)
    assert schema.axis.length == pytest.approx(5 * seconds / 86400)
    elsewhere = TABLE.assign(time=instants.dt.tz_convert("Asia/Tokyo"))
    assert_same_panel(schema.read(elsewhere, link).panel, PANEL, atol=1e-12)


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.astype(object),
        DATES.dt.date,
        DATES.dt.to_period("D"),
        DATES.astype("category"),
        TABLE.time.astype("float32"),
        TABLE.time + 2**60,
    ],
)
def test_other_types_of_time(times):
    schema, sample, _ = read("y ~ x", TABLE.assign(time=times))
    assert_same_panel(sample.panel, PANEL)
    assert schema.axis.length == 5
    for asked in (times[2], [times[2]], times[2:3]):
        assert schema.axis.to_unit(schema.axis.read(asked)).tolist() == [0.4]


@pytest.mark.parametrize(
    ("times", "domain", "text"),
    [
        (DATES, ("2021-03-26", "2021-04-05"), "2021-03-31T02:00+02:00"),
        (DAYS, ("0 days", "240h"), "5 days"),
    ],
)
def test_dates_and_durations_may_be_asked_for_as_text(times, domain, text):
    axis = read("y ~ x", TABLE.assign(time=times), domain=domain)[0].axis
    assert axis.to_unit(axis.read(text)).tolist() == [0.5]


@pytest.mark.parametrize(
    ("times", "asked", "message"),
    [
        (TABLE.time, [5.1], "time 5.1 is outside the domain, 0 to 5.*wider domain"),
        (TABLE.time, [np.nan], "missing or infinite"),
        (TABLE.time, DATES, "must be numbers"),
        (TABLE.time, [[1, 2]], "one-dimensional"),
        (DATES, "2021-04-01", "2021-04-01 is outside"),
        (DATES, [3], "must be dates"),
        (DATES, "03/04/2021", "text like '2020-01-31'"),
        (DAYS, "3", "text like '5 days'"),
    ],
)
def test_times_that_cannot_be_answered(times, asked, message):
    axis = read("y ~ x", TABLE.assign(time=times))[0].axis
    with pytest.raises(ValueError, match=message):
        axis.to_unit(axis.read(asked))


def with_last(times, value):
    return times.where(TABLE.time < 5, value)


@pytest.mark.parametrize(
    ("times", "domain", "message"),
    [
        (with_last(TABLE.time.astype(object), "end"), None, "holds 'end'"),
        (with_last(TABLE.time * 1.0, np.inf), None, "infinite"),
        (with_last(DATES.dt.as_unit("s"), np.datetime64("9999-12-31")), None, "to 9999-12-31"),
        (with_last(DATES, np.datetime64("1700-01-01")), None, "too long"),
        (TABLE.time, (5, 0), "low below high"),
        (TABLE.time, (0, 4), "time 5 is outside the domain.*drop those rows"),
    ],
)
def test_refusals_name_the_cause(times, domain, message):
    with pytest.raises(ValueError, match=message):
        read("y ~ x", TABLE.assign(time=times), domain=domain)
