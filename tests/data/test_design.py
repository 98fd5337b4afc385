import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fpmodel.data import coding
from tests.data.tables import assert_same_panel, panel_of, read, seeded, visits

TABLE = visits().assign(
    **{"my x": lambda t: t.x, "my arm": lambda t: t.arm, "scale": lambda t: t.x},
    stage=lambda t: pd.Categorical(t.arm, ["c", "unused", "a", "b"], ordered=True),
    site=lambda t: pd.Categorical(t.dose, [30, 0, 10, 20]),
    band=lambda t: pd.cut(t.x, [-9, -0.5, 0.5, 9]),
)
FIRST = TABLE.iloc[::6]


@seeded
@given(power=st.integers(-200, 200), offset=st.floats(-1e9, 1e9))
def test_a_covariates_scale_and_offset_change_nothing(power, offset):
    moved = TABLE.assign(x=(TABLE.x + offset) * 10.0**power)
    rounding = 1e-14 * (10 + abs(offset))
    assert_same_panel(panel_of("y ~ x * flag", moved), panel_of("y ~ x * flag", TABLE), rounding)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "0 + arm",
        "x * arm",
        "stage + site",
        "band",
        "flag:x + C(flag)",
        "C(dose)",
        "C(dose, contr.sum)",
        "C(stage, contr.poly)",
        "C(arm, Treatment('c'))",
        "C(arm, levels=['c', 'b', 'a'])",
        "C(x > 0) + C(dose // 20)",
        "I(arm == 'a') + I(stage > 'a')",
        "center(x) + scale(dose)",
        "standardize(x):arm",
        "bs(x, df=4)",
        "cr(x, df=3, constraints='center')",
        "poly(x, 2)",
        "`my x` * `my arm`",
        "center(`my x`) + C(`my arm`)",
        "Q('my x') + scale:flag",
        "log(dose + 1) + np.exp(x)",
    ],
)
def test_a_single_row_is_coded_as_in_training(terms):
    schema, sample, link = read(f"y ~ {terms}", TABLE)
    for subject in (0, 1, 14, 23):
        typed_in = {name: [value] for name, value in FIRST.iloc[subject].items() if name != "y"}
        coded = schema.read(pd.DataFrame(typed_in), link).panel.design
        np.testing.assert_allclose(coded, sample.panel.design[[subject]], atol=1e-10)


@pytest.mark.parametrize("terms", ["arm", "C(arm)", "stage"])
def test_a_new_tables_own_category_order_is_ignored(terms):
    schema, sample, link = read(f"y ~ {terms}", TABLE)
    other = pd.Categorical(TABLE.arm, ["b", "z", "c", "a"])
    new = schema.read(TABLE.assign(arm=other, stage=other), link)
    np.testing.assert_allclose(new.panel.design, sample.panel.design, atol=1e-12)


def test_terms_are_in_formula_order_and_hold_the_stated_columns():
    schema, sample, _ = read("y ~ x:flag + stage + flag", TABLE)
    assert schema.design.terms == ["Intercept", "x:flag", "stage[T.a]", "stage[T.b]", "flag"]
    expected = [np.ones(24), FIRST.x * FIRST.flag, FIRST.arm == "a", FIRST.arm == "b", FIRST.flag]
    np.testing.assert_allclose(
        np.column_stack(expected) @ schema.design.to_terms, sample.panel.design, atol=1e-12
    )


def test_whole_numbers_do_not_overflow():
    table = TABLE.assign(a=(TABLE.subject + 1) * 10**9, b=(TABLE.dose + 1) * 10**9)
    formula = "y ~ a:b + I(a ** 3)"
    assert_same_panel(panel_of(formula, table), panel_of(formula, table.astype({"a": float})))


def test_a_condition_on_a_measurement_is_a_factor_of_two_levels():
    assert len(read("y ~ C(x > 0)", visits(150, 2))[0].design.terms) == 2


@pytest.mark.parametrize(
    ("terms", "new", "message"),
    [
        ("arm", {"arm": ["z"]}, "'arm' has the level 'z', .* 'a', 'b', 'c'"),
        ("stage", {"stage": ["unused"]}, "'stage' has the level 'unused'"),
        ("C(dose)", {"dose": [15]}, "'dose' has the level 15"),
        ("C(dose // 20)", {"dose": [70]}, "level that the fit never saw"),
        ("x", {"x": ["1"]}, "'x' must hold numbers"),
        ("x", {"x": [np.inf]}, "'x' is infinite"),
        ("x", {"x": [np.nan]}, "x is missing"),
        ("bs(x, df=4)", {"x": [99.0]}, r"bs\(x, df=4\).*bounds"),
    ],
)
def test_what_cannot_be_coded_is_named(terms, new, message):
    schema, _, link = read(f"y ~ {terms}", TABLE)
    with pytest.raises(ValueError, match=message):
        schema.read(pd.DataFrame(new), link)


@pytest.mark.parametrize(
    ("terms", "columns", "message"),
    [
        ("x + z", {"z": 3e6 - 1e3 * TABLE.x}, "'z' is aliased"),
        ("z + x", {"z": 3e6 - 1e3 * TABLE.x}, "'x' is aliased"),
        ("z + x", {"z": 1e9 + TABLE.x}, "'x' is aliased"),
        ("x + z", {"z": "same"}, "'z' is aliased"),
        ("arm + z", {"z": TABLE.arm == "b"}, "'z' is aliased"),
        ("z * flag", {"z": TABLE.flag & (TABLE.x > 0)}, "'z:flag' is aliased"),
        ("z", {"z": pd.to_datetime(TABLE.subject)}, "'z' must hold numbers or text"),
        ("log(dose)", {}, r"'log\(dose\)' is infinite"),
        ("C(subject)", {}, "24 subjects are too few"),
        ("C(dose, levels=[0, 10])", {}, "leave some out"),
        ("I(x - x.mean())", {}, "depends on other subjects"),
        ("I(x - x.mean())", {"x": TABLE.x * 1e-12}, "depends on other subjects"),
        ("I(x - x.min())", {}, "depends on other subjects"),
        ("I(~flag)", {}, "cannot compute"),
        ("0", {}, "0 columns"),
    ],
)
def test_refusals_name_the_cause(terms, columns, message):
    with pytest.raises(ValueError, match=message):
        read(f"y ~ {terms}", TABLE.assign(**columns))


@pytest.mark.filterwarnings("ignore:the level .* is in only")
@pytest.mark.parametrize(
    ("terms", "message"),
    [("C(`my x`)", "'my x' has 150 levels"), ("a * C(b)", "2,000 columns or more")],
)
def test_too_many_columns_are_refused_before_they_are_made(terms, message, monkeypatch):
    table = visits(150, 2).rename(columns={"x": "my x"})
    table = table.assign(a=(table.subject % 50).astype(str), b=table.subject % 40)
    monkeypatch.delattr(coding, "_materialize")
    with pytest.raises(ValueError, match=message):
        read(f"y ~ {terms}", table)
