import numpy as np
import pytest

import fpmodel as fp
from fpmodel.data.separation import check_separation
from tests.data.tables import PROBIT, read, visits

TABLE = visits(60)


def check(formula, table, link=PROBIT):
    schema, sample, link = read(formula, table, link)
    outcomes = sample.panel.outcomes
    check_separation(schema, sample, *link.bounded_sides(outcomes))


@pytest.mark.parametrize(
    ("terms", "rows", "place"),
    [
        ("arm * flag", "arm == 'b'", "arm = 'b'"),
        ("arm * flag", "arm == 'b' and flag", "arm = 'b' and flag = 1"),
        ("dose", "dose == 30", "dose = 30"),
        ("C(site)", "site == 11", "site = 11"),
        ("I(x > 0.5)", "x > 0.5", r"I\(x > 0.5\) = 1.0"),
        ("x", "time >= 4", "time 4 to 5"),
        ("x", "time == 2", "time 2"),
    ],
)
@pytest.mark.parametrize(("value", "kind"), [(0, "no events"), (1, "only events")])
def test_the_place_is_named(terms, rows, place, value, kind):
    table = TABLE.assign(site=TABLE.subject % 12)
    table.loc[table.eval(rows), "y"] = value
    with pytest.warns(fp.DataWarning, match=rf"^{kind} \(.*\) for {place}\. The"):
        check(f"y ~ {terms}", table)


def test_a_wholly_censored_group_is_named_and_a_wholly_censored_table_refused():
    table = TABLE.assign(value=TABLE.value.mask(TABLE.arm == "a", -9))
    with pytest.warns(fp.DataWarning, match="at its lowest.* for arm = 'a'"):
        check("value ~ arm", table, fp.TobitLink(lower=0))
    with pytest.raises(ValueError, match="'value' never varies"):
        check("value ~ arm", table, fp.TobitLink(lower=99))


def test_one_subject_without_events_is_no_group(recwarn):
    check("y ~ x + arm * flag", TABLE)
    few = visits(8)
    check("y ~ x", few.assign(y=np.where(few.subject == 0, 0, few.time % 2 == few.subject % 2)))
    assert not recwarn.list


def measured(n_subjects):
    table = visits(n_subjects, 3)
    values = np.random.default_rng(1).normal(size=(3, n_subjects))[:, table.subject]
    return table.assign(a=values[0], b=1e3 * values[1] + 1e6, c=values[2])


@pytest.mark.filterwarnings("error::fpmodel.DataWarning")
@pytest.mark.parametrize("n_subjects", [60, 5000])
@pytest.mark.parametrize(
    ("terms", "event", "named"),
    [
        ("x", "x > 0", "x"),
        ("a + scale(x) + arm", "x < 0.7", r"scale\(x\)"),
        ("a + x + b + c", "x + (b - 1e6) / 1e3 > 0", "a combination of x, b"),
        ("a + poly(x, 2)", "abs(x) > 1", r"poly\(x, 2\)"),
        ("a + x", "x > 0 or (x == 0 and time == 1)", "x"),
    ],
)
def test_a_separating_measurement_is_named_before_the_run(n_subjects, terms, event, named):
    table = measured(n_subjects)
    table.loc[table.subject < 3, "x"] = 0
    with pytest.raises(fp.DataWarning, match=f"separated by {named}: "):
        fp.AMCEM().fit(f"y ~ {terms}", table.assign(y=table.eval(event)))


def test_overlap_is_no_separation(recwarn):
    table = measured(5000)
    check("y ~ x + a + b", table.assign(y=table.x + 0.1 * table.c > 0))
    check("y ~ x + a + b", table.assign(y=(table.x > 0) != (table.subject == 7)))
    check("y ~ x + a + b", table.assign(y=table.value > 3.5))
    assert not recwarn.list


def test_a_group_is_not_named_twice():
    with pytest.warns(fp.DataWarning) as caught:
        check("y ~ x + arm", TABLE.assign(y=TABLE.y.mask(TABLE.arm == "a", 0)))
    assert len(caught) == 1
