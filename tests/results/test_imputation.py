"""Multiple imputation, against the fit itself and against a plain jump to reference."""

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from tests.helpers import quick_fit
from tests.visits import LINKS, WEEKS, by_visit, planned_trial


@pytest.fixture(scope="module")
def planned():
    """The second arm spreads more, and some subjects miss a visit and return."""
    table = planned_trial("measured", 150, np.random.default_rng(1), effect=1.0)
    table["y"] *= 1 + table["arm"] * (table["week"] % 8 == 4)
    return table.assign(y=table["y"].mask((table["subject"] % 3 == 0) & (table["week"] == 4)))


@pytest.fixture(scope="module")
def fit(planned):
    return by_visit(planned)


def pooled(tables, outcome=lambda y: y):
    """Rubin's rules for the last visit's analysis of covariance: the estimate, its error, and the
    variance between the tables."""
    estimates, variances = [], []
    for table in tables:
        last = table.query("week == 12")
        design = np.column_stack([np.ones(len(last)), last["base"], last["arm"]])
        coef, (squares,), *_ = np.linalg.lstsq(design, outcome(last["y"]).astype(float))
        estimates.append(coef[2])
        variances.append(squares / (len(last) - 3) * np.linalg.inv(design.T @ design)[2, 2])
    between = np.var(estimates, ddof=1)
    return (
        np.mean(estimates),
        np.sqrt(np.mean(variances) + between * (1 + 1 / len(tables))),
        between,
    )


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("kind", ["measured", "yes/no", "graded", "counted"])
def test_pooling_gives_the_fits_own_estimate_and_error(kind):
    planned, count = planned_trial(kind, 400, np.random.default_rng(2), effect=0.4), 100
    fit = by_visit(planned, kind)
    outcome = (lambda y: y >= 2) if kind == "graded" else (lambda y: y)
    estimate, se, between = pooled(fit.impute(planned, count, seed=1), outcome)
    own = fit.comparisons("arm", 12, cumulative=kind == "graded")
    own = own.isel(level=1, missing_dims="ignore").squeeze()
    # Least squares is the fit's own analysis only for measurements.
    slack = 0.0 if kind == "measured" else 0.15 * se
    assert abs(estimate - own["estimate"]) < 3 * np.sqrt(between / count) + slack
    assert abs(se - own["se"]) < 3 * between * np.sqrt(2 / count) / (2 * se) + 0.03 * se + slack


def conditional(mean, covariance, y):
    """The mean and covariance of all of y, given those entries that are not NaN."""
    seen = ~np.isnan(y)
    gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    return mean + gain @ (y - mean)[seen], covariance - gain @ covariance[seen]


def plain_jump(own_mean, own, reference_mean, reference, y):
    """Carpenter, Roger and Kenward (2013), section 4.3: the joint distribution keeps the own arm's
    margin before the deviation, and the reference's conditional after it."""
    split = np.flatnonzero(~np.isnan(y))[-1] + 1
    pre, post = slice(split), slice(split, None)
    regression = reference[post, pre] @ np.linalg.inv(reference[pre, pre])
    joint = own.copy()
    joint[post, pre] = regression @ own[pre, pre]
    joint[pre, post] = joint[post, pre].T
    joint[post, post] = (
        reference[post, post] - regression @ (reference[pre, pre] - own[pre, pre]) @ regression.T
    )
    return conditional(np.append(own_mean[pre], reference_mean[post]), joint, y)


@pytest.mark.parametrize("by", [None, "arm"])
def test_jump_to_reference_is_that_of_carpenter_roger_and_kenward(planned, by, monkeypatch):
    fit = by_visit(planned, by=by)
    monkeypatch.setattr(fit, "_parameter_draws", lambda count, _: [fit._record.parameters] * count)
    coef, covariances = fit.coef().values, np.broadcast_to(fit.covariance().values, (2, 4, 4))
    patterns = np.array(
        [[1, np.nan, np.nan, np.nan], [-1, np.nan, 2, np.nan], [0, 1, np.nan, np.nan]]
    )
    copies = 4000
    for arm, y in [*((1, each) for each in patterns), (0, patterns[1])]:
        columns = {"week": np.tile(WEEKS, copies), "y": np.tile(y, copies), "arm": arm, "base": 0.5}
        table = pd.DataFrame({"subject": np.repeat(range(copies), 4), **columns})
        (completed,) = fit.impute(table, 1, seed=1, reference=0)
        drawn, is_missing = completed["y"].to_numpy().reshape(copies, 4), np.isnan(y)
        mean, covariance = plain_jump(
            [1, 0.5, arm] @ coef, covariances[arm], [1, 0.5, 0] @ coef, covariances[0], y
        )
        block = np.ix_(is_missing, is_missing)
        sds = np.sqrt(covariance[block].diagonal())
        assert np.all(np.abs(drawn.mean(axis=0) - mean)[is_missing] < 4 * sds / np.sqrt(copies))
        errors = (np.cov(drawn.T) - covariance)[block] / np.outer(sds, sds)
        assert np.abs(errors).max() < 4 * np.sqrt(2 / copies)


def test_yes_no_outcomes_are_drawn_with_their_forecast_chances(monkeypatch):
    fit = by_visit(planned_trial("yes/no", 200, np.random.default_rng(3)), "yes/no")
    monkeypatch.setattr(fit, "_parameter_draws", lambda count, _: [fit._record.parameters] * count)
    one = pd.DataFrame({"week": WEEKS, "y": [1, 0, np.nan, np.nan], "arm": 1, "base": 0.0})
    table = pd.DataFrame({"subject": range(5000)}).merge(one, how="cross")
    drawn = fit.impute(table, 1, seed=1)[0]["y"].to_numpy().reshape(-1, 4)[:, 2:]
    chances = fit.predict(table[:4], [8, 12])["probability"].values[0]
    np.testing.assert_allclose(drawn.mean(axis=0), chances, atol=4 * 0.5 / np.sqrt(5000))
    assert np.corrcoef(drawn.T)[0, 1] > 0.15


def test_delta_moves_only_the_rows_that_are_imputed(planned, fit):
    shuffled = planned.sample(frac=1, random_state=1)
    (plain,), is_missing = fit.impute(shuffled, 1, seed=1), shuffled["y"].isna()
    pd.testing.assert_frame_equal(plain[~is_missing], shuffled[~is_missing])
    assert not plain["y"].hasnans
    for delta, change in [(2.0, 2.0), ("arm", shuffled["arm"]), (3 * shuffled["arm"],) * 2]:
        (moved,) = fit.impute(shuffled, 1, seed=1, delta=delta)
        np.testing.assert_allclose(moved["y"] - plain["y"], change * is_missing, atol=1e-9)


@pytest.mark.slow(strict=True)
def test_smooth_fits_impute_labels_and_undo_the_left_side(planned):
    grades = pd.cut(planned["y"], [-99, -0.5, 0.5, 99], labels=["low", "mid", "high"])
    table = planned.assign(grade=grades, size=np.exp(planned["y"]))
    for left, column, link in [("grade", "grade", "graded"), ("log(size)", "size", "measured")]:
        with pytest.warns(fp.DataWarning):
            fit = quick_fit(f"{left} ~ arm", table, link=LINKS[link], time="week")
        low, high = (fit.impute(table, 1, seed=1, delta=d)[0][column] for d in (0, 1))
        assert low.dtype == table[column].dtype
        assert not low.hasnans
        assert (high >= low).all()
        assert (high > low).any()
    np.testing.assert_allclose(np.log(high / low), table["y"].isna(), atol=1e-6)


def test_every_visit_gives_back_the_planned_table(planned):
    table = planned.assign(label="Week " + planned["week"].astype(str))
    unscored = table[:1].assign(week=0, y=np.nan)
    found = fp.every_visit(pd.concat([unscored, table.dropna(subset="y")]), "y", time="week")
    pd.testing.assert_frame_equal(found.drop(columns="full"), table.drop(columns="full"))
    assert found["full"].isna().equals(table["y"].isna())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "placebo"}, r"reference arm 'placebo' does not exist: arm has \[0, 1\]"),
        ({"reference": {"base": 0}}, "does not exist"),
        ({"delta": [1, 2]}, "one number for each row"),
        ({"delta": "y"}, "delta holds missing"),
        ({"delta": pd.Series([1.0])}, "its index is not that of the table"),
        ({"n": 10**6}, "n must be"),
    ],
)
def test_bad_arguments_are_named(planned, fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.impute(planned, **options)


def test_a_table_needs_rows_of_both_kinds_and_one_arm(planned, fit):
    with pytest.raises(ValueError, match="no row to impute"):
        fit.impute(planned.dropna())
    with pytest.raises(ValueError, match="holds no values of 'y'"):
        fit.impute(planned.drop(columns="y"))
    table = planned.assign(sex=planned["subject"] // 2 % 2)
    with pytest.raises(ValueError, match=r"sex and arm both .* reference=\{'sex': 0\}"):
        by_visit(table, formula="y ~ sex + arm").impute(table, reference=0)
