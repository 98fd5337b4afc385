import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fpmodel as fp
from tests.data.tables import PROBIT, assert_same_panel, panel_of, read, seeded, visits

TABLE = visits()
LINKS = {"y": PROBIT, "grade": fp.OrdinalLink(), "value": fp.TobitLink(-0.5, 1.0)}


@pytest.mark.filterwarnings("ignore:.* rows repeat a subject")
@pytest.mark.parametrize("outcome", LINKS)
@seeded
@given(seed=st.integers(0, 1000))
def test_row_order_changes_nothing_even_with_tied_times(outcome, seed):
    table, formula = TABLE.assign(time=TABLE.time // 2), f"{outcome} ~ x + arm"
    shuffled = table.sample(frac=1, random_state=seed)
    sample = read(formula, shuffled, LINKS[outcome])[1]
    assert_same_panel(sample.panel, panel_of(formula, table, LINKS[outcome]))
    assert sample.panel.n_rows == len(table)
    pointed_at = shuffled.iloc[sample.positions]
    assert pointed_at.subject.tolist() == sample.ids[sample.panel.owners()].tolist()
    assert pointed_at.time.tolist() == sample.times[:].tolist()


@pytest.mark.parametrize("dtype", ["int64", "Int64", "uint64", "category", "object", "string"])
@seeded
@given(ids=st.lists(st.integers(0, 2**62), min_size=24, max_size=24, unique=True))
def test_each_id_labels_its_own_rows(dtype, ids):
    column = pd.Series(np.array(ids)[TABLE.subject]).astype(dtype)
    schema, sample, _ = read("y ~ x", TABLE.assign(subject=column))
    assert sample.ids.tolist() == sorted(set(column))
    for index, label in enumerate(sample.ids):
        own = TABLE[(column == label).to_numpy(bool)]
        assert sample.panel.span(index, index + 1).outcomes.tolist() == own.y.tolist()
        assert schema.design.covariates.x[index] == own.x.iloc[0]


def test_an_unused_category_is_no_subject_and_mixed_ids_stay_apart():
    ids = pd.Categorical(TABLE.subject, range(30))
    assert read("y ~ x", TABLE.assign(subject=ids))[1].ids.tolist() == list(range(24))
    mixed = TABLE.subject.astype(object).replace({0: "1"})
    assert set(read("y ~ x", TABLE.assign(subject=mixed))[1].ids) == {"1", *range(1, 24)}


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.set_axis([7] * len(table)),
        lambda table: table.set_index(["subject", "time"]),
        lambda table: table.set_index("subject", drop=False),
        lambda table: table.to_dict("list"),
        lambda table: table.convert_dtypes(),
        lambda table: table.astype(object),
        lambda table: table.astype({"time": "category", "y": "category", "arm": "category"}),
        lambda table: table.astype({"time": "uint8", "y": "int8", "dose": "uint8"}),
        lambda table: table.astype({"y": pd.SparseDtype(int), "x": pd.SparseDtype(float)}),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ x * flag + arm", "I(log(grade + 1) > 0) ~ C(dose)"])
def test_index_and_storage_change_nothing(change, formula):
    expected = panel_of(formula, TABLE)
    schema, sample, link = read(formula, change(TABLE))
    assert_same_panel(sample.panel, expected)
    assert_same_panel(schema.read(TABLE, link).panel, expected, atol=1e-12)
    assert_same_panel(read(formula, TABLE)[0].read(change(TABLE), link).panel, expected, 1e-12)


@pytest.mark.parametrize("outcome", LINKS)
def test_arrow_columns_read_as_numpy_ones(outcome):
    pa = pytest.importorskip("pyarrow")
    dates = pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(TABLE.time, "D")
    table = TABLE.assign(
        time=dates,
        arm=pd.Categorical(TABLE.arm, ["c", "b", "a"]),
        subject=TABLE.subject.astype(str),
        grade=pd.Categorical.from_codes(TABLE.grade, ["low", "mid", "high"], ordered=True),
    )
    arrow = pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype)
    formula = f"{outcome} ~ x + arm + flag + C(dose)"
    schema, sample, link = read(formula, arrow, LINKS[outcome])
    assert_same_panel(sample.panel, panel_of(formula, table, LINKS[outcome]))
    assert_same_panel(schema.read(arrow, link).panel, sample.panel, atol=1e-12)
    arrow["x"] = pd.arrays.ArrowExtensionArray(pa.array(np.r_[np.nan, TABLE.x[1:]]))
    with pytest.warns(fp.DataWarning, match="x is missing in 1$"):
        read(formula, arrow, LINKS[outcome])


@pytest.mark.parametrize("nullable", [False, True])
def test_missing_values_are_dropped_counted_and_equal_filtering_by_hand(nullable):
    table = TABLE.convert_dtypes() if nullable else TABLE.copy()
    for name, rows in {"y": [0, 1], "time": [1, 9], "subject": [30], "arm": range(12, 18)}.items():
        table[name] = table[name].mask(table.index.isin(rows))
    before = table.assign(unused=np.nan)
    message = "dropped 10 of 144 rows: y is missing in 2, subject .* 1, time .* 2, arm .* 6"
    with pytest.warns(fp.DataWarning, match=message):
        sample = read("y ~ x + arm", before)[1]
    assert_same_panel(sample.panel, panel_of("y ~ x + arm", table.dropna()))
    assert sample.n_dropped == 10
    assert 2 not in sample.ids
    assert sample.positions.tolist() == table.dropna().index.tolist()
    pd.testing.assert_frame_equal(before.drop(columns="unused"), table)


def test_subjects_with_one_row_or_equal_outcomes_are_kept():
    table = TABLE.assign(y=TABLE.y.mask(TABLE.subject == 1, 1)).iloc[5:]
    panel = panel_of("y ~ x", table)
    assert panel.counts.tolist() == [1] + [6] * 23
    assert panel.span(1, 2).outcomes.tolist() == [1] * 6


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("y ~ x", TABLE.iloc[::6], "every value of 'subject' has one row"),
        ("y ~ x", TABLE.assign(y=1), "'y' never varies"),
        ("y ~ x", TABLE.assign(time=3), "'time' never varies"),
        ("y ~ x", TABLE.assign(x=np.nan), "no row is complete .x is missing in 144"),
        ("y ~ x", TABLE.iloc[:0], "no rows"),
        ("y ~ x", TABLE.to_numpy(), "from_wide"),
        ("y ~ x", TABLE.rename(columns={"value": "x"}), "more than one column named 'x'"),
        ("y ~ doze", TABLE, "no column 'doze'; did you mean 'dose'"),
        ("I(value > value.median()) ~ x", TABLE, "depends on other rows"),
        ("log(value) ~ x", TABLE, r"log\(value\) is undefined in \d+ rows"),
    ],
)
def test_refusals_name_the_cause(formula, table, message):
    with pytest.raises(ValueError, match=message):
        read(formula, table)


def test_time_is_no_covariate():
    with pytest.raises(ValueError, match="'time' cannot be a covariate"):
        fp.AMCEM().fit("y ~ x * time", TABLE)


def test_a_covariate_that_was_fixed_cannot_vary_in_a_new_subject():
    schema, _, link = read("y ~ x", TABLE)
    with pytest.raises(ValueError, match="'x' varies within subject 0"):
        schema.read(TABLE.assign(x=TABLE.value), link)


def test_a_slip_in_one_cell_names_its_subject_and_its_level():
    with pytest.warns(fp.DataWarning) as caught:
        read("y ~ arm", TABLE.assign(arm=TABLE.arm.mask(TABLE.index == 20, "z")))
    varies, level = (str(each.message) for each in caught)
    assert "'arm' varies within only 1 of 24 subjects (3)" in varies
    assert "the level 'z' of 'arm' is in only 1 of 144 rows" in level


@pytest.mark.parametrize("outcome", LINKS)
def test_new_subjects_need_no_outcomes(outcome):
    schema, sample, link = read(f"{outcome} ~ x", TABLE, LINKS[outcome])
    new = TABLE.iloc[:18].assign(**{outcome: TABLE[outcome].where(TABLE.subject == 1)})
    assert schema.read(new, link).panel.counts.tolist() == [0, 6, 0]
    for bare in (new.assign(**{outcome: None}), new[["subject", "x"]]):
        panel = schema.read(bare, link).panel
        assert panel.counts.tolist() == [0, 0, 0]
        np.testing.assert_allclose(panel.design, sample.panel.design[:3])
        assert link.intervals(panel.outcomes, np.ones(1))[0].shape == (0,)


@pytest.mark.parametrize(
    ("index", "ids"), [(["a", "b", "c"], ["a", "b", "c"]), ([0, 0, 1], [0, 1, 2])]
)
def test_without_a_subject_column_each_row_is_a_subject(index, ids):
    schema, _, link = read("y ~ x", TABLE)
    new = pd.DataFrame({"x": [1.0, 1.0, 2.0]}, index)
    assert schema.read(new, link).ids.tolist() == ids
    assert list(new) == ["x"]


def test_new_outcomes_need_their_subject_and_time():
    schema, _, link = read("y ~ x", TABLE)
    for name in ("subject", "time"):
        with pytest.raises(ValueError, match=f"no column '{name}'"):
            schema.read(TABLE.drop(columns=name), link)
    with pytest.warns(fp.DataWarning, match="dropped 1 of 144 rows: time is missing in 1"):
        schema.read(TABLE.assign(time=TABLE.time.mask(TABLE.index == 3)), link)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("log(`the dose`)", lambda counts: np.log(counts)),
        ("I(Q('the dose') - 50)", lambda counts: counts - 50),
        ("I(`the dose` ** 2)", lambda counts: counts**2),
    ],
)
def test_a_transformed_outcome_is_computed_in_full_precision(left, expected):
    counts = np.arange(1, 145)
    table = TABLE.assign(**{"the dose": counts.astype("uint8")})
    schema, sample, link = read(f"{left} ~ x", table, fp.TobitLink())
    np.testing.assert_array_equal(sample.panel.outcomes[:, 0], expected(counts))
    assert schema.read(table.iloc[[7]], link).panel.outcomes[0, 0] == expected(counts)[7]


def test_an_outcome_may_be_transformed_to_labels():
    formula = "where(value > 0, 'yes', 'no') ~ x"
    assert_same_panel(panel_of(formula, TABLE), panel_of("y ~ x", TABLE))
