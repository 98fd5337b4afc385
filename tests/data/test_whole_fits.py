"""Each kind of table, from the table to the results."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.fitting import limits, wiring
from tests.arms import BareLink
from tests.data.tables import visits
from tests.helpers import QUICK, quick_fit

TABLE = visits()
TIMES = np.arange(6)
ASSERT_CLOSE = {"rtol": 0, "atol": 1e-6}


def test_a_fit_is_unmoved_by_later_changes_to_its_table():
    table = fp.Simulation(n_subjects=30).sample(1).astype({"y": float})
    fit = quick_fit("y ~ x", table, link=BareLink())
    before = fit.draws["observation_time"].copy(), fit.log_likelihood().copy()
    table.loc[:, ["time", "y"]] = 0.0
    xr.testing.assert_identical(fit.draws["observation_time"], before[0])
    xr.testing.assert_identical(fit.log_likelihood(), before[1])


@pytest.fixture(scope="module")
def fit():
    return quick_fit("y ~ x", TABLE)


def test_row_order_ids_and_labels_change_nothing(fit):
    ids = TABLE.subject.map("p{:02}".format).astype("category")
    table = TABLE.assign(subject=ids, y=np.where(TABLE.y, "Yes", "No"))
    other = quick_fit("y ~ x", table.sample(frac=1, random_state=0))
    xr.testing.assert_identical(other.coef(), fit.coef())
    np.testing.assert_array_equal(other.fitted().sel(subject="p07"), fit.fitted().sel(subject=7))
    assert "the event is 'Yes', against 'No'" in other.summary()


@pytest.mark.parametrize(
    ("convert", "length"),
    [
        (lambda time: 2000 + time / 4, 1.25),
        (lambda time: pd.to_timedelta(time * 7, "D"), 35),
        (lambda time: pd.Timestamp("2020-01-01", tz="EST") + pd.to_timedelta(time, "h"), 5 / 24),
    ],
)
def test_units_of_time_and_covariates_change_nothing(fit, convert, length):
    other = quick_fit("y ~ x", TABLE.assign(time=convert(TABLE.time), x=1e6 * TABLE.x + 1e7))
    probability = other.predict(times=convert(TIMES)).probability
    np.testing.assert_allclose(probability, fit.predict(times=TIMES).probability, **ASSERT_CLOSE)
    np.testing.assert_allclose(other.coef()[1] * 1e6, fit.coef()[1], **ASSERT_CLOSE)
    components = other.fpca(n_components=2)
    np.testing.assert_allclose(components.share, fit.fpca().share[:2], **ASSERT_CLOSE)
    norms = np.trapezoid(components.eigenfunction**2, dx=length / 100)
    np.testing.assert_allclose(norms, 1, atol=0.01)
    assert "Intercept" in other.summary()


def test_gaps_in_a_long_or_wide_table_equal_filtering_by_hand():
    table = TABLE.assign(y=TABLE.y.astype("boolean").mask(TABLE.index % 7 == 0))
    with pytest.warns(fp.DataWarning, match="dropped 21 of 144 rows"):
        gappy = quick_fit("y ~ x", table)
    assert "123 rows (21 more dropped" in gappy.summary()
    wide = table.y.to_numpy(float, na_value=np.nan).reshape(24, 6)
    for same in (table.dropna(), fp.from_wide(wide, covariates={"x": TABLE.x[::6]})):
        xr.testing.assert_identical(quick_fit("y ~ x", same).coef(), gappy.coef())


@pytest.mark.filterwarnings("ignore:.* rows repeat a subject")
def test_three_times_fit_on_a_smaller_basis_and_every_row_is_kept():
    table = TABLE.assign(time=TABLE.time // 2, y=TABLE.y.mask(TABLE.subject == 1, 0)).iloc[5:]
    assert quick_fit("y ~ x", table).settings["process"].basis.n_basis == 3
    with pytest.warns(fp.DataWarning, match="3 basis functions are used"):
        fit = quick_fit("y ~ x", table, process=fp.LatentGaussianProcess(fp.BSplineBasis(4)))
    assert fit.fitted().shape == (24, 101)
    assert np.isfinite(fit.fitted()).all()
    assert fit.residuals().observation.values.tolist() == list(range(139))


def test_a_level_that_never_occurs_shifts_no_label():
    levels = ["none", "mild", "moderate", "severe"]
    table = TABLE.assign(grade=np.array(["none", "moderate", "severe"])[TABLE.grade])
    with pytest.warns(fp.DataWarning, match="level 'mild' of 'grade' never occurs"):
        fit = quick_fit("grade ~ x", table, link=fp.OrdinalLink(levels))
    probability = fit.predict().probability
    expected = quick_fit("grade ~ x", TABLE, link=fp.OrdinalLink()).predict().probability
    assert probability.level.values.tolist() == levels
    assert (probability.sel(level="mild") == 0).all()
    np.testing.assert_allclose(probability.drop_sel(level="mild"), expected, rtol=1e-12)
    assert fit.thresholds.threshold.values.tolist() == ["none|moderate", "moderate|severe"]


@pytest.mark.parametrize(
    ("rows", "place", "where"),
    [("arm == 'b'", "arm = 'b'", {"subject": 1}), ("time >= 4", "time 4 to 5", {"time": 5})],
)
def test_no_events_give_finite_estimates_and_small_probabilities(rows, place, where):
    with pytest.warns(fp.DataWarning, match=f"no events .* for {place}"):
        fit = quick_fit("y ~ arm", TABLE.assign(y=TABLE.y.mask(TABLE.eval(rows), 0)))
    assert np.isfinite(fit.coef()).all()
    assert np.isfinite(fit.log_likelihood()).all()
    predicted = fit.predict(pd.DataFrame({"arm": ["a", "b", "c"]}), TIMES)
    assert predicted.probability.sel(where).max() < 0.1


@pytest.mark.parametrize(
    ("outcome", "link"),
    [("y", fp.ProbitLink()), ("grade", fp.OrdinalLink()), ("value", fp.TobitLink(0.0))],
)
def test_a_subject_without_outcomes_gets_the_population_curve(outcome, link):
    fit = quick_fit(f"{outcome} ~ x + arm", TABLE, link=link)
    expected = fit.coef(2).values[:, 0] @ [1, 0.5, 0, 1]
    new = pd.DataFrame({"subject": [99], "x": [0.5], "arm": ["c"]})
    alone = fit.predict(new, 2)
    assert alone.probability.shape == (1, 1, 3)[: 3 if outcome == "grade" else 2]
    assert alone.latent.item() == pytest.approx(expected)
    xr.testing.assert_allclose(fit.predict(pd.concat([TABLE, new]), 2).sel(subject=[99]), alone)
    with pytest.raises(ValueError, match="'arm' has the level 'z'"):
        fit.predict(new.assign(arm="z"))


def test_shapes_with_one_subject_time_and_component(fit):
    assert fit.coef(2).shape == (2, 1)
    assert fit.covariance(2).shape == (1, 1)
    assert dict(fit.fpca(2, n_components=1).sizes) == {"component": 1, "time": 1, "subject": 24}
    assert fit.predict(TABLE.iloc[:1], 2).probability.shape == (1, 1)
    assert fit.log_likelihood(TABLE.iloc[:1]).shape == (1,)


def test_times_outside_the_domain_are_refused_until_it_is_widened(fit):
    for call in (lambda: fit.predict(times=6), lambda: fit.predict(TABLE.assign(time=6))):
        with pytest.raises(ValueError, match="time 6 is outside the domain, 0 to 5"):
            call()
    assert np.isfinite(quick_fit("y ~ x", TABLE, domain=(0, 6)).predict(times=6).latent).all()


def test_a_column_of_limits_equals_the_same_limit_as_a_number():
    by_row = quick_fit("value ~ x", TABLE.assign(low=-0.5), link=fp.TobitLink("low"))
    by_number = quick_fit("value ~ x", TABLE, link=fp.TobitLink(-0.5))
    xr.testing.assert_identical(by_row.coef(), by_number.coef())
    latent = by_row.predict(pd.DataFrame({"x": [0]}), 1).latent.item()
    assert latent == pytest.approx(by_row.coef(1)[0, 0].item())


def test_requests_past_the_limits_are_refused_before_a_run_starts(monkeypatch):
    monkeypatch.delattr(wiring, "Driver")
    with pytest.raises(ValueError, match=r"n_basis .* to 64"):
        fp.BSplineBasis(n_basis=10**6)
    for name in ("n_draws", "n_chains", "draws_megabytes"):
        with pytest.raises(ValueError, match=name):
            quick_fit("y ~ x", TABLE, **{name: 10**12})
    table = visits(60, 64)
    wide = attrs.evolve(QUICK, process=fp.LatentGaussianProcess(fp.BSplineBasis(64)))
    with pytest.raises(ValueError, match="2,560 coefficients, and the limit is 2,000"):
        quick_fit("y ~ C(site)", table.assign(site=table.subject % 40), wide)
    monkeypatch.setattr(limits, "machine_megabytes", lambda: 200)
    with pytest.raises(ValueError, match="GB of memory"):
        quick_fit("y ~ x", TABLE, n_draws=10_000, n_chains=64)
