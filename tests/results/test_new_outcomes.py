from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

import fpmodel as fp
from tests import row_terms
from tests.arms import TABLE, BareLink, fit_of

SHUFFLED = TABLE.sample(frac=1, random_state=1, ignore_index=True)


def test_new_subjects_have_the_fitted_mean_and_covariance():
    fit, n = fit_of("z ~ age"), 20000
    plan = pd.DataFrame({"subject": np.repeat(range(n), 2), "time": [5, 0] * n, "age": 70})
    drawn = fit.simulate(plan, 1)["z"].to_numpy().reshape(n, 2)
    covariance = fit.covariance([5, 0]).values + fit.noise_variance * np.eye(2)
    variances = np.diag(covariance)
    errors = drawn.mean(axis=0) - [1, 70] @ fit.coef([5, 0]).values
    assert np.all(np.abs(errors) < 4 * np.sqrt(variances / n))
    se = np.sqrt((covariance**2 + np.outer(variances, variances)) / n)
    assert np.all(np.abs(np.cov(drawn.T) - covariance) < 4 * se)


@pytest.mark.slow(strict=True)
def test_the_fitted_table_comes_back_row_for_row(tmp_path):
    table = SHUFFLED.assign(
        limit=SHUFFLED["dose"] - 2.0, clinic=SHUFFLED["subject"].str[1:].astype(int) // 3
    )
    table["time"] = pd.Timestamp("2020-01-01").as_unit("ns") + pd.to_timedelta(table["time"], "D")
    table.loc[3, "z"] = np.nan
    with pytest.warns(fp.DataWarning, match="dropped 1"):
        fit = fit_of("z ~ arm + dose", table, link=fp.TobitLink("limit"), cluster="clinic")
    new, used = fit.simulate(seed=1), table.drop(3)
    for name in ("subject", "time", "arm", "dose", "limit", "clinic"):
        assert new[name].to_dict() == used[name].to_dict()
    assert (new["z"] - new["limit"]).min() == 0
    np.testing.assert_allclose(fit.simulate(used, 1)["z"], new["z"])
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fp.load(tmp_path / "fit.nc").simulate(seed=1), new)
    assert not np.allclose(fit.simulate(seed=2)["z"], new["z"])


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("outcome", "link"),
    [
        (TABLE["y"], fp.ProbitLink()),
        (TABLE["y"] > 0, fp.LogitLink()),
        (TABLE["y"].map({0: "poor", 1: "good"}), fp.ProbitLink(["poor", "good"])),
        (pd.cut(TABLE["y"], 2, labels=["poor", "good"]), fp.ProbitLink()),
        (TABLE["grade"], fp.OrdinalLink()),
        (TABLE["grade"].cat.rename_categories([3, 2, 1]), fp.OrdinalLink()),
        (TABLE["grade"].cat.codes, fp.OrdinalLink()),
    ],
)
def test_labels_are_kept_and_can_be_fitted_again(outcome, link):
    table = TABLE.assign(y=outcome)
    fit = fit_of("y ~ age", table, link=link)
    assert fit.simulate(table, 1).dtypes.equals(table.dtypes)
    assert table["y"].equals(outcome)
    for new in (fit.simulate(seed=1), fit.simulate(table.drop(columns="y"), 1)):
        assert set(new["y"]) == set(outcome)
        assert fit_of("y ~ age", new, link=link).settings["link"] == fit.settings["link"]


@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.parametrize(
    ("left", "compute", "lower"),
    [
        ("log(size)", lambda t: np.log(t["size"]), -0.3),
        ("log10(size + 1)", lambda t: np.log10(t["size"] + 1), 0.1),
        ("size - age", lambda t: t["size"] - t["age"], None),
        ("z - age / 100", lambda t: t["z"] - t["age"] / 100, 0),
    ],
)
def test_a_transformed_outcome_is_undone(left, compute, lower):
    link = fp.TobitLink(lower)
    new = fit_of(f"{left} ~ age", link=link).simulate(SHUFFLED, 1)
    plain = fit_of("w ~ age", TABLE.assign(w=compute(TABLE)), link=link).simulate(SHUFFLED, 1)
    np.testing.assert_allclose(compute(new), plain["w"], atol=1e-6)


def test_an_incomplete_row_gets_no_outcome():
    plan = TABLE[["subject", "time", "age"]].set_axis([7] * len(TABLE))
    plan.iloc[:6, 2] = np.nan
    with pytest.warns(fp.DataWarning, match="age is missing in 6"):
        new = fit_of("z - age ~ age").simulate(plan, 1)
    assert new["z"].isna().tolist() == plan["age"].isna().tolist()


def test_functional_terms_and_an_old_file():
    fit = row_terms.start_fit()
    given = fit.simulate(row_terms.TABLE, 1, curves=row_terms.CURVES)
    np.testing.assert_allclose(
        given.groupby("subject")["y"].sum(), fit.simulate(seed=1).groupby("subject")["y"].sum()
    )
    old = fp.load(Path(__file__).parents[1] / "fixtures/fit-format-1.nc")
    assert old.simulate(seed=1)["y"].cat.categories.tolist() == ["low", "mid", "high"]


@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.parametrize(
    ("formula", "link", "table", "cause"),
    [
        ("z > 0 ~ arm", fp.ProbitLink(), None, "back into a column"),
        ("sqrt(size) ~ arm", fp.TobitLink(), None, "back into a column"),
        ("z - age ~ arm", fp.TobitLink(), None, "back into a column"),
        ("y ~ arm", BareLink(), None, "`simulate` method"),
        ("y ~ arm", fp.ProbitLink(), TABLE.drop(columns="time"), "no column 'time'"),
        ("y ~ arm", fp.ProbitLink(), TABLE.assign(time=9), "outside the domain"),
    ],
)
def test_refusals(formula, link, table, cause):
    fit = fit_of(formula, link=link)
    with pytest.raises(ValueError, match=cause):
        fit.simulate(table)


@attrs.frozen
class Poisson(fp.Likelihood):
    def log_probability(self, y, latent, rows):
        return y * latent - np.exp(latent) - gammaln(y + 1)

    def draw(self, latent, rows, rng):
        return rng.poisson(np.exp(latent))


@pytest.fixture(scope="module")
def counts():
    table = TABLE.assign(count=np.random.default_rng(1).poisson(np.exp(TABLE["z"] / 2)))
    return fit_of("count ~ 1", table, link=Poisson(), sampler=fp.MetropolisSampler()), table


def test_a_likelihood_that_is_no_link_draws_its_own_outcomes(counts):
    fit, n = counts[0], 20000
    drawn = fit.simulate(pd.DataFrame({"subject": range(n), "time": 2}), 1)["count"]
    assert drawn.dtype.kind == "i"
    lognormal_mean = np.exp(fit.coef(2).item() + fit.covariance(2).item() / 2)
    assert abs(drawn.mean() - lognormal_mean) < 4 * drawn.sem()


def test_such_a_likelihood_has_predictions_in_arviz(counts):
    fit, table = counts
    data = fit.to_arviz(kind="parameters", n_draws=10)
    np.testing.assert_array_equal(data.observed_data["y"].sortby("observation"), table["count"])
    means = data.posterior_predictive["y"].mean("observation")
    assert abs(means.mean() - table["count"].mean()) < 3 * means.std()
