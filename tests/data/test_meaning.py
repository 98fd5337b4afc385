"""A formula means what it does in R, or says why not."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from tests.data.tables import assert_same_panel, panel_of, read, visits
from tests.helpers import quick_fit

T = visits().assign(z=lambda t: t.value, base=lambda t: t.x**2, n=lambda t: t.grade + 1)
T = T.assign(high=T.z > 0, **{"z.1": T.z, "yield": T.z, "my z": T.z})
TOBIT = fp.TobitLink()
pytestmark = pytest.mark.filterwarnings("error::fpmodel.DataWarning")


@pytest.mark.parametrize(
    ("left", "values"),
    [
        ("z - base", T.z - T.base),
        ("z + base", T.z + T.base),
        ("z * n", T.z * T.n),
        ("z / n", T.z / T.n),
        ("z**2", T.z**2),
        ("-z^2 + 1", 1 - T.z**2),
        ("I(n^2)", T.n**2),
        ("n^-1", 1 / T.n),
        ("n^50", T.n**50.0),
        ("z - 1", T.z - 1),
        ("(z + base) / 2", (T.z + T.base) / 2),
        ("high + flag", 1 * T.high + T.flag),
        ("-high", -1 * T.high),
        ("I(high ^ flag)", 1 * (T.high != T.flag)),
        ("z.1 - `my z` / 2 + yield", T.z - T.z / 2 + T.z),
    ],
)
def test_the_left_side_is_arithmetic(left, values):
    expected = panel_of("w ~ x", T.assign(w=values), TOBIT)
    assert_same_panel(panel_of(f"{left} ~ x", T, TOBIT), expected)


def test_a_condition_is_a_binary_outcome():
    assert_same_panel(panel_of("z > 0 ~ x", T), panel_of("y ~ x", T))


def test_change_from_baseline_is_fitted_and_predicted_from_covariates():
    fit = quick_fit("z - base ~ base + flag", T, link=TOBIT)
    same = quick_fit("w ~ base + flag", T.assign(w=T.z - T.base), link=TOBIT)
    xr.testing.assert_identical(fit.coef(), same.coef())
    new = T[["base", "flag"]].head(2)
    xr.testing.assert_identical(fit.predict(new), same.predict(new))


def test_part_of_an_outcome_in_new_rows_is_pointed_out():
    schema, _, link = read("z - base ~ x", T, TOBIT)
    with pytest.warns(fp.DataWarning, match="no column 'base', so only covariates"):
        schema.read(T.drop(columns="base"), link)


def test_conditions_add_up_among_terms():
    table = T.assign(count=1 * (T.x > 0) + (T.dose > 10))
    assert_same_panel(panel_of("y ~ I((x > 0) + (dose > 10))", T), panel_of("y ~ count", table))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z - nothere ~ x", "no column 'nothere'"),
        ("z > 0 & flag ~ x", "each in parentheses"),
        ("arm * 2 ~ x", "text cannot be multiplied"),
        ("y ~ I(x^2)", r"not a power. Write I\(x\*\*2\)"),
        ("y ~ log(x^2)", r"Write log\(x\*\*2\)"),
        ("y ~ C(dose^2)", "not a power"),
        ("y ~ x**0.5", r"I\(x\*\*0.5\)"),
        ("y ~ 2*x", r"I\(2 \* x\)"),
        ("y ~ x/2", r"inside I\(\)"),
        ("y ~ (x + 1)^2", r"inside I\(\)"),
        ("y ~ x + 2", r"inside I\(\)"),
        ("y ~ 'x'", "backticks"),
        ("y ~ x + y", "'y' is among the terms"),
        ("y ~ log(base, x)", "too many arguments"),
        ("y ~ factor(dose)", r"Write C\(x\)"),
        ("y ~ exp10(x)", r"I\(10\*\*x\)"),
    ],
)
def test_what_would_be_misread_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        fp.AMCEM().fit(formula, T)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        *[(t, r"I\(x\*\*2\)") for t in ("x + x**2", "x^2", "x:x", "x*flag*x")],
        ("log(base)^3", r"I\(log\(base\)\*\*3\)"),
        ("x - nothere", "'- nothere' does nothing"),
        ("-x", "'- x' does nothing"),
        ("x - 50", r"I\(x - 50\)"),
        ("flag + (x - 1)", "'- 1' does nothing"),
        ("1/x", r"I\(1 / x\)"),
        ("2:x", r"I\(2 \* x\)"),
    ],
)
def test_what_is_dropped_is_warned_of(terms, message):
    with pytest.raises(fp.DataWarning, match=message):
        fp.AMCEM().fit(f"y ~ {terms}", T)


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("(x + flag)**2", ["Intercept", "x", "x:flag", "flag"]),
        ("x * flag - x:flag - 1", ["x", "flag"]),
        ("0 + x - 1", ["x"]),
        ("x %in% flag", ["Intercept", "flag", "flag:x"]),
        ("0 + I(x**2) + center(`x`) + Q('dose')", ["I(x ** 2)", "center(`x`)", "Q('dose')"]),
        ("0 + I((x > 0) ^ (dose > 0))", ["I((x > 0) ^ (dose > 0))"]),
    ],
)
def test_ordinary_terms_keep_their_labels_and_give_no_warning(terms, labels):
    assert read(f"y ~ {terms}", T)[0].design.terms == labels


@pytest.mark.parametrize(
    "spelled",
    [
        *("`CD4+`", "`n`", "`dose µg`", "dose_µg", "`it's`", "`a:b`", "`1`", "`.`", "`class`"),
        *("center", "log", "np", "C", "Treatment", "Sepal.Length", "yield"),
    ],
)
@pytest.mark.parametrize("terms", ["center({0}) + log({0}) + scale(`CD4-`)", "{0} + np.log({0})"])
def test_any_name_acts_as_a_plain_one(spelled, terms):
    table = T[["subject", "time", "y", "base"]].assign(**{"CD4-": 100 * T.dose})
    renamed = table.rename(columns={"base": spelled.strip("`")})
    schema, sample, link = read(f"y ~ {terms.format(spelled)}", renamed)
    assert_same_panel(sample.panel, panel_of(f"y ~ {terms.format('base')}", table))
    assert schema.design.formula.is_safe
    assert any(f"log({spelled})" in term for term in schema.design.terms)
    np.testing.assert_allclose(
        schema.read(renamed.head(1), link).panel.design, sample.panel.design[:1]
    )


def test_only_a_columns_name_is_quoted_for_its_colon():
    design = read("y ~ `a:b` + Q('a:b'):flag", T.assign(**{"a:b": T.x}))[0].design
    assert list(design.groups) == ["Intercept", "`a:b`", "Q('a:b'):flag"]


def test_a_column_may_share_its_name_with_a_contrast():
    table = T.assign(Treatment=T.arm, Sum=T.dose)
    one = panel_of("y ~ C(Treatment, Treatment('b')) + C(Sum, Sum)", table)
    assert_same_panel(one, panel_of("y ~ C(arm, Treatment('b')) + C(dose, Sum)", table))


@pytest.mark.slow
def test_alike_names_predict_alike_in_any_process(tmp_path):
    table = T.assign(**{"CD4+": 500 + 100 * T.x, "CD4-": T.dose})
    fit = quick_fit("z ~ scale(`CD4+`) + scale(`CD4-`)", table, link=TOBIT)
    plain = quick_fit("z ~ scale(x) + scale(dose)", table, link=TOBIT)
    np.testing.assert_allclose(fit.coef(), plain.coef(), atol=1e-6)
    fit.save(tmp_path / "fit.nc")
    new = {"CD4+": [600], "CD4-": [10]}
    code = f"import sys, fpmodel; print(fpmodel.load(sys.argv[1]).predict({new}, 1).latent.item())"
    for seed in "12":
        command = [sys.executable, "-c", code, tmp_path / "fit.nc"]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed})
        assert float(printed) == pytest.approx(fit.predict(new, 1).latent.item())
