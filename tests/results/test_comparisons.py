from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import simpson
from scipy.special import ndtr

import fpmodel as fp
from tests import row_terms
from tests.arms import TABLE, LowLink, fit_of

TIMES = [0, 2, 5]
PEOPLE = TABLE.drop_duplicates("subject").drop(columns=["time", "z", "y", "grade"])
FIXTURES = Path(__file__).parents[1] / "fixtures"
KINDS = {
    "difference": lambda new, old: new - old,
    "ratio": lambda new, old: new / old,
    "odds_ratio": lambda new, old: new * (1 - old) / (old * (1 - new)),
}


@pytest.fixture(scope="module")
def fit():
    return fit_of("y ~ arm * sex + scale(age)")


@pytest.fixture(scope="module")
def measured():
    return fit_of("z ~ arm + age")


def predicted(fit, table, times=TIMES, curves=None, **setting):
    found = fit.probability_bands(table.assign(**setting), times, curves=curves)
    return found["estimate"].mean("subject", skipna=False).values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "link"),
    [
        ("y", fp.ProbitLink()),
        ("y", fp.LogitLink()),
        ("y", LowLink()),
        ("grade", fp.OrdinalLink()),
        ("grade", fp.OrdinalLink(noise=fp.LogisticNoise())),
        ("z", fp.TobitLink(noise=fp.StudentNoise(5))),
        ("z", fp.TobitLink(lower="limit")),
    ],
    ids=repr,
)
def test_agrees_with_simulation_within_four_standard_errors(outcome, link):
    formula, prior = f"{outcome} ~ arm + constant(age) + dose", fp.SmoothPrior(coef_penalty=0.03)
    fit = fit_of(formula, TABLE.assign(limit=-0.5), link=link, prior=prior)
    # These averages are the model's own, since its prior is as light as that of the bands.
    found = fit.with_model_errors().comparisons("arm", TIMES, values=["a", "b"])["estimate"][0]
    rows = TABLE[TABLE["time"].isin(TIMES)].merge(pd.DataFrame({"copy": range(400)}), how="cross")
    # The mean that is compared is the one before censoring.
    rows = rows.assign(subject=rows.groupby(["subject", "copy"]).ngroup(), limit=np.nan)
    old, new = (fit.simulate(rows.assign(arm=arm), seed)[outcome] for seed, arm in enumerate("ab"))
    if outcome == "grade":
        old, new = (pd.get_dummies(each, dtype=int)[found["level"].values] for each in (old, new))
    gaps = (new - old).groupby(rows["time"])
    assert np.all(np.abs(gaps.mean().values - found.values) < 4 * gaps.sem().values)
    assert np.abs(found).max() > 20 * gaps.sem().values.max()


def test_a_probit_has_a_closed_form():
    fit = fit_of("y ~ smokes + age").with_model_errors()
    base, smokes, age = fit.bands(TIMES)["estimate"].values
    sd = np.sqrt(1 + fit.noise_variance)
    old, new = (ndtr((base + k * smokes + np.outer(PEOPLE["age"], age)) / sd) for k in (0, 1))
    for kind, contrast in KINDS.items():
        found = fit.comparisons("smokes", TIMES, kind=kind)
        np.testing.assert_allclose(found["estimate"][0], contrast(new.mean(0), old.mean(0)))
    assert found["comparison"].values.tolist() == ["1 / 0"]
    assert list(found) == [*fit.bands(TIMES), "p_value"]
    swapped = fit.comparisons("smokes", TIMES, kind=kind, values=[True, False])
    np.testing.assert_allclose(swapped["lower"], 1 / found["upper"], rtol=1e-4)


@pytest.mark.slow
def test_a_measurement_has_its_coefficients_bands(measured):
    for errors in (
        measured,
        fp.bootstrap(fit_of("z ~ arm + age", stopping=fp.Settled()), 20, seed=1, progress=False),
    ):
        found = errors.comparisons("age", TIMES, 0.9, values=[50, 70])
        expected = errors.contrast_bands({"70 - 50": {"age": 20}}, TIMES, 0.9)
        expected = expected.rename(contrast="comparison")
        xr.testing.assert_allclose(found.drop_vars("p_value"), expected, rtol=1e-4)


def test_against_a_chance_of_zero_the_error_is_that_of_a_chance(fit):
    one = pd.DataFrame({"arm": ["b"], "sex": "f", "age": 55})
    found = fit.comparisons("age", TIMES, values=[-900, 55], table=one)
    for name in ("estimate", "se"):
        np.testing.assert_allclose(found[name], fit.probability_bands(one, TIMES)[name], rtol=1e-4)


def test_a_difference_of_chances_stays_within_one(fit):
    found = fit.comparisons("age", level=0.9999, values=[0, 120])
    assert (found["estimate"] + 2 * found["se"]).max() > 1 >= found["simultaneous_upper"].max()


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("terms", "variable", "values", "labels"),
    [
        ("log(age) * sex", "age", [40, 60, 70.5], ["60 - 40", "70.5 - 40"]),
        ("bs(age, df=3)", "age", [40, 60], ["60 - 40"]),
        ("constant(center(age) + I(center(age)**2))", "age", [40, 60], ["60 - 40"]),
        ("C(site) + scale(age)", "site", None, ["2 - 1", "3 - 1"]),
        ("C(site)", "site", [3.0, 1.0], ["1 - 3"]),
        ("C(arm, contr.treatment('b'))", "arm", None, ["a - b", "c - b"]),
        ("constant(C(arm, levels=['c', 'b', 'a']))", "arm", None, ["a - c", "b - c"]),
        ("dose * sex", "dose", [0, 3], ["3 - 0"]),
    ],
)
def test_through_transforms_and_interactions(terms, variable, values, labels):
    fit = fit_of(f"y ~ {terms}")
    found = fit.comparisons(variable, TIMES, values=values)["estimate"]
    assert found["comparison"].values.tolist() == labels
    for label, estimate in zip(labels, found, strict=True):
        pair = [each if each.isalpha() else pd.to_numeric(each) for each in label.split(" - ")]
        new, old = (predicted(fit, PEOPLE, **{variable: each}) for each in pair)
        np.testing.assert_allclose(estimate, new - old)


def test_a_number_goes_from_quartile_to_quartile(measured):
    low, high = np.sort(PEOPLE["age"])[[22, 67]]
    found = measured.comparisons("age", TIMES)["estimate"].sel(comparison=f"{high:g} - {low:g}")
    np.testing.assert_allclose(found, (high - low) * measured.bands(TIMES)["estimate"][-1])


def test_subgroups_and_a_given_table(fit):
    found = fit.comparisons("arm", TIMES, by="sex")
    assert found["estimate"].dims == ("comparison", "sex", "time")
    men = PEOPLE.query("sex == 'm'")
    expected = predicted(fit, men, arm="c") - predicted(fit, men, arm="a")
    np.testing.assert_allclose(found["estimate"].sel(sex="m", comparison="c - a"), expected)
    # A subject counts once, however many rows it has, and its outcomes play no part.
    rows = TABLE.query("sex == 'm' and time < age / 15").drop(columns="arm").assign(y="?")
    alone = fit.comparisons("arm", TIMES, table=rows)
    np.testing.assert_allclose(alone["estimate"], found["estimate"].sel(sex="m"))
    # Without an interaction with age, the sampling of ages adds next to nothing.
    np.testing.assert_allclose(alone["se"], found["se"].sel(sex="m"), rtol=0.02)


@pytest.mark.slow(strict=True)
def test_grades_by_a_covariate_called_level():
    link = fp.OrdinalLink(["none", "mild", "rare", "bad"])
    with pytest.warns(fp.DataWarning, match="never occurs"):
        fit = fit_of("grade ~ arm + level", TABLE.assign(level=TABLE["sex"]), link=link)
    found = fit.comparisons("arm", TIMES, by="level")["estimate"]
    assert found.dims == ("comparison", "group", "time", "level")
    assert found["level"].values.tolist() == ["none", "mild", "bad"]
    men = PEOPLE.query("sex == 'm'").assign(level="m")
    expected = predicted(fit, men, arm="b") - predicted(fit, men, arm="a")
    np.testing.assert_allclose(found[0, 1], expected[:, [0, 1, 3]])


def test_dropouts_stay_with_their_last_values():
    last = 2 + TABLE["site"]
    fit = fit_of("y ~ arm * dose", TABLE[TABLE["time"] <= last])
    with pytest.warns(fp.DataWarning, match=f"dose open for up to {sum(PEOPLE.site < 3)} of 90"):
        found = fit.comparisons("arm", TIMES)["estimate"][0]
    held = TABLE.assign(dose=TABLE["dose"].where(TABLE["time"] <= last).ffill())
    np.testing.assert_allclose(found, predicted(fit, held, arm="b") - predicted(fit, held, arm="a"))


@pytest.mark.filterwarnings("error::fpmodel.DataWarning")
def test_no_warning_where_no_value_is_held():
    fit = fit_of("y ~ arm + dose", TABLE.query("time <= 2 + site"))
    fit.comparisons("arm", [0, 3])
    fit.comparisons("arm", over=(0, 3))
    fit.comparisons("dose", TIMES)


def test_time_as_a_covariate():
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(1))
    fit = fit_of("y ~ sex + constant(time + time:sex)", process=process)
    expected = predicted(fit, PEOPLE, [0.5, 4], sex="m") - predicted(fit, PEOPLE, [0.5, 4], sex="f")
    np.testing.assert_allclose(fit.comparisons("sex", [0.5, 4])["estimate"][0], expected)


@pytest.mark.filterwarnings("ignore:some limits rest on a few")
def test_functional_terms():
    fit, curves = row_terms.start_fit("event ~ x + functional(f)"), row_terms.CURVES
    people = row_terms.TABLE[["subject"]].drop_duplicates()
    new, old = (predicted(fit, people, [1, 4], curves, x=x) for x in (1, 0))
    for given in ({}, {"table": people, "curves": curves}):
        found = fit.comparisons("x", [1, 4], values=[0, 1], **given)
        np.testing.assert_allclose(found["estimate"][0], new - old)


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("kind", KINDS)
def test_over_compares_the_means_over_time(kind):
    fit = fit_of("y ~ arm * sex + age", process=fp.LatentGaussianProcess(fp.PolynomialBasis(3)))
    grid = np.linspace(1, 4.5, 201)
    new, old = (simpson(predicted(fit, PEOPLE, grid, arm=arm), x=grid) / 3.5 for arm in "ca")
    found = fit.comparisons("arm", over=(1, 4.5), kind=kind).sel(comparison=slice("c", None))
    np.testing.assert_allclose(found["estimate"], KINDS[kind](new, old), rtol=1e-5)
    # At the level that its p-value gives, a limit just touches no effect.
    level = 1 - found["p_value"].item()
    edge = fit.comparisons("arm", level=level, over=(1, 4.5), kind=kind, values=["a", "c"])
    assert min(abs(edge[end].item() - (kind != "difference")) for end in ("lower", "upper")) < 1e-4


@pytest.mark.parametrize(
    ("origin", "over"),
    [(pd.Timestamp("2020-01-01"), ("2020-01-02", "2020-01-05")), (pd.Timedelta(0), ("1D", "4D"))],
)
def test_dates_and_durations(measured, origin, over):
    dated = fit_of("z ~ arm + age", TABLE.assign(time=origin + pd.to_timedelta(TABLE["time"], "D")))
    found, expected = dated.comparisons("arm", over=over), measured.comparisons("arm", over=(1, 4))
    xr.testing.assert_allclose(found, expected, rtol=1e-4)
    found, expected = dated.comparisons("arm", over), measured.comparisons("arm", [1, 4])
    np.testing.assert_allclose(found["upper"], expected["upper"], rtol=1e-4)


def test_pooling_many_subjects_changes_little(fit, monkeypatch):
    rng = np.random.default_rng(1)
    many = pd.DataFrame({"age": rng.normal(55, 15, 1500), "sex": rng.choice(["f", "m"], 1500)})
    pooled = fit.comparisons("arm", over=(0, 5), values=["a", "b"], table=many)
    monkeypatch.setattr("fpmodel.results.averages._MAX_EXACT", len(many))
    exact = fit.comparisons("arm", over=(0, 5), values=["a", "b"], table=many)
    assert 0 < abs(pooled - exact)["estimate"] < 2e-5
    np.testing.assert_allclose(pooled["se"], exact["se"], rtol=1e-3)


@pytest.mark.slow(strict=True)
def test_saved_fits(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    found = fp.load(tmp_path / "fit.nc").comparisons("arm", TIMES, by="sex")
    xr.testing.assert_allclose(found, fit.comparisons("arm", TIMES, by="sex"))
    found = fp.load(FIXTURES / "fit-format-2.nc").comparisons("dose", over=(0, 8))
    np.testing.assert_allclose(found["estimate"].sum("level"), 0, atol=1e-12)
    assert (found["se"] > 0).all()
    with pytest.raises(ValueError, match="no standard errors"):
        fp.load(FIXTURES / "fit-format-1.nc").comparisons("arm")


@pytest.mark.parametrize(
    ("variable", "options", "cause"),
    [
        ("weight", {}, "'weight', which is not a covariate"),
        ("y", {}, "is the outcome"),
        ("time", {}, "is the time"),
        (["arm", "sex"], {}, "name one column"),
        ("arm", {"values": ["a", "d"]}, "no level 'd'"),
        ("arm", {"values": "ab"}, "two or more"),
        ("age", {"values": 50}, "two or more"),
        ("age", {"values": [50, 50.0]}, "different"),
        ("age", {"values": [50, np.nan]}, "values must"),
        ("age", {"values": ["50", "60"]}, "holds numbers"),
        ("age", {"values": [-900, 50], "kind": "ratio"}, "all but 0 or 1"),
        ("arm", {"by": "arm"}, "is being compared"),
        ("arm", {"by": "age"}, "continuous"),
        ("arm", {"by": "site"}, "subgroups by 'site'"),
        ("arm", {"kind": "risk"}, "kind must be"),
        ("arm", {"times": 1, "over": (0, 1)}, "not both"),
        ("arm", {"times": []}, "empty"),
        ("arm", {"over": (3, 1)}, "start before end"),
        ("arm", {"over": 3}, "start before end"),
        ("arm", {"over": (0, 9)}, "outside the domain"),
        ("arm", {"over": (0, 1), "level": 95}, "level"),
        ("arm", {"curves": {}}, "goes with a table"),
        ("arm", {"table": PEOPLE[["age"]]}, "no column 'sex'"),
    ],
)
def test_bad_input(fit, variable, options, cause):
    with pytest.raises(ValueError, match=cause):
        fit.comparisons(variable, **options)


@pytest.mark.filterwarnings("ignore:only events")
def test_what_a_model_cannot_compare(measured, monkeypatch):
    with pytest.raises(ValueError, match="no odds"):
        measured.comparisons("arm", kind="odds_ratio")
    with pytest.raises(ValueError, match="zero or negative"):
        measured.comparisons("age", kind="ratio", values=[30, 80])
    monkeypatch.delattr(LowLink, "probability")
    with pytest.raises(ValueError, match="defines no event"):
        fit_of("y ~ arm", link=LowLink()).comparisons("arm")
    fit = fit_of("y ~ rare + dose", TABLE.assign(rare=np.maximum(TABLE["age"], 75)))
    with pytest.raises(ValueError, match="changes within subjects"):
        fit.comparisons("rare", values=[75, 80], by="dose")
    with pytest.raises(ValueError, match="both quartiles"):
        fit.comparisons("rare")


def test_a_ratio_of_means_that_are_positive_only_where_it_is_asked_for():
    fit = fit_of("z ~ sex", TABLE.assign(z=TABLE["z"] + TABLE["time"] - 2))
    found, (base, men) = fit.comparisons("sex", [4, 5], kind="ratio"), fit.bands([4, 5])["estimate"]
    np.testing.assert_allclose(found["estimate"][0], 1 + men / base)
    assert np.isfinite(found["simultaneous_upper"]).all()
