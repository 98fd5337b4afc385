"""What a nested fit answers, against the dense Gaussian distribution of its own estimates."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import fpmodel as fp
from tests.helpers import quick_fit
from tests.nested import UNITS, three_levels

TIMES = np.linspace(0.1, 0.9, 5)
SETTINGS = {"subject": UNITS, "domain": (0, 1)}


@pytest.fixture(scope="module")
def table():
    table = three_levels("tobit", n=30, n_times=6).sample(frac=1, random_state=0)
    return table.assign(id=table["id"].map("p{:02}".format))


@pytest.fixture(scope="module")
def measured(table):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the model misses the data")
        return quick_fit("y ~ x", table, link=fp.TobitLink(), **SETTINGS)


@pytest.fixture(scope="module")
def binary(table):
    return quick_fit("y ~ x", table.assign(y=table["y"] > 0.5), **SETTINGS)


def kriged(fit, rows, labels):
    """The mean and sd of the curve of the unit with these `labels`, given one id's rows."""
    new = pd.DataFrame(
        {"time": TIMES, "x": rows["x"].iloc[0], **dict(zip(UNITS, labels, strict=False))}
    )
    both, n, covariance = pd.concat([rows, new]), len(rows), 0
    for depth, unit in enumerate(UNITS, 1):
        keys = both[UNITS[:depth]].to_numpy()
        same = (keys[:, None] == keys).all(axis=2)
        covariance += fit.covariance(both["time"], unit=unit).values * same
    coef = fit.coef(both["time"]).values
    mean = coef[0] + both["x"].to_numpy() * coef[1]
    gain = np.linalg.solve(
        covariance[:n, :n] + fit.noise_variance * np.eye(n), covariance[:n, n:]
    ).T
    variance = np.diag(covariance[n:, n:] - gain @ covariance[:n, n:])
    return mean[n:] + gain @ (rows["y"].to_numpy() - mean[:n]), np.sqrt(np.abs(variance))


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_each_units_fitted_curve(measured, table, depth):
    labels = ("p01", 1, 0)[:depth]
    found = measured.fitted(TIMES, unit=UNITS[depth - 1]).sel(
        subject=labels if depth > 1 else "p01"
    )
    np.testing.assert_allclose(
        found, kriged(measured, table.query("id == 'p01'"), labels)[0], atol=1e-4
    )


@pytest.mark.parametrize("labels", [("p01", 1, 0), ("p01", 1, 7), ("p01", 9, 0)], ids=str)
def test_a_forecast_uses_all_rows_of_the_outermost_unit(measured, table, labels):
    rows = table.query("id == 'p01'")
    new = rows[:1].assign(y=np.nan, week=labels[1], day=labels[2])
    found = measured.predict(pd.concat([rows, new]), TIMES).sel(subject=labels)
    expected = kriged(measured, rows, labels)
    np.testing.assert_allclose([found["latent"], found["latent_sd"]], expected, atol=1e-4)


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("pointwise", [None, True])
def test_the_units_add_up_to_a_whole_curve_of_unit_variance(table, pointwise):
    """At each time, or by default in the geometric mean over the rows, taken in bins of time."""
    process = fp.LatentGaussianProcess(fp.BSplineBasis(5), pointwise=pointwise)
    binary = quick_fit("y ~ x", table.assign(y=table["y"] > 0.5), process=process, **SETTINGS)
    parts = np.array([binary.covariance(TIMES, unit=unit) for unit in UNITS])
    np.testing.assert_allclose(parts.sum(axis=0), binary.covariance(TIMES), atol=1e-10)
    shares, bands = binary.variance_shares(TIMES), binary.variance_share_bands(TIMES)
    assert shares["unit"].values.tolist() == UNITS
    total = 1 if pointwise else np.diag(binary.covariance(TIMES))
    np.testing.assert_allclose(shares * total, np.einsum("utt->ut", parts))
    assert abs(np.log(np.diag(binary.covariance(table["time"]))).mean()) < 0.01
    np.testing.assert_allclose(shares.sum("unit"), 1)
    assert ((bands["lower"] > 0) & (bands["lower"] < shares) & (shares < bands["upper"])).all()


def test_a_flat_fit_has_one_unit(small_fit):
    np.testing.assert_array_equal(small_fit.variance_shares([0.2, 0.5]), [[1, 1]])
    xr.testing.assert_allclose(small_fit.covariance(unit="subject"), small_fit.covariance())


def test_scores_rebuild_each_units_curve(binary):
    def deviations(unit):
        found = binary.fpca(TIMES, unit=unit)
        return found["score"] @ found["eigenfunction"]

    own = [
        deviations(unit).sel(subject=key)
        for unit, key in zip(UNITS, ["p01", ("p01", 1), ("p01", 1, 0)], strict=True)
    ]
    whole = deviations(None).sel(subject=("p01", 1, 0))
    np.testing.assert_allclose(np.sum(own, axis=0), whole, atol=1e-5)
    gap = (
        binary.fitted(TIMES).sel(subject=("p01", 1, 0)) - binary.fitted(TIMES, unit="id")[1].values
    )
    np.testing.assert_allclose(gap, own[1].values + own[2].values, atol=1e-5)


def test_an_unknown_unit_is_named(binary):
    with pytest.raises(ValueError, match=r"'id', 'week', 'day'.*month|month.*'id', 'week', 'day'"):
        binary.fpca(unit="month")


def test_the_summary_counts_each_unit_and_gives_its_share(binary, table):
    text = binary.summary()
    counts = [f"{table.groupby(UNITS[:n]).ngroups} '{UNITS[n - 1]}' units" for n in (1, 2, 3)]
    assert " holding ".join(counts) in text
    heading, *rows = text.split("Shares of the variance (noise left out)")[1].splitlines()[1:5]
    shares = binary.variance_shares([float(heading.split()[0])]).values[:, 0]
    assert [row.split()[:2] for row in rows] == [
        [unit, f"{share:.2f}"] for unit, share in zip(UNITS, shares, strict=True)
    ]


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_the_outermost_unit_is_the_independent_one(binary):
    ids = [f"p{k:02}" for k in range(30)]
    assert binary.log_likelihood()["subject"].values.tolist() == ids
    assert "between the 30 units of id" in binary.summary()
    assert binary.bands(TIMES)["df"].max() < 30
    drawn = binary.to_arviz(kind="parameters", n_draws=25)
    assert drawn.log_likelihood["y"]["subject"].values.tolist() == ids
    assert az.loo(drawn).n_data_points == 30


@pytest.mark.slow(strict=True)
def test_draws_and_history_are_kept_by_unit(binary):
    draws, history = binary.draws, binary.history
    assert draws["unit"].values.tolist() == history["unit"].values.tolist() == UNITS
    outer = draws["unit_weights"].sel(id="p01", unit="id")
    assert float(outer.std("subject").max()) < 1e-6 < float(outer.std("chain").min())
    np.testing.assert_allclose(
        history["unit_covariance"].sum("unit"), history["covariance"], atol=1e-9
    )
    assert binary.to_arviz().posterior["week_curve"].shape[2:] == (60, 5)
    assert binary.to_arviz(subjects=["p01/1/0"]).posterior.sizes["subject"] == 1
    assert "variance_share" in binary.to_arviz(kind="history").posterior


def test_simulated_tables_have_the_fitted_covariances(measured):
    index = pd.MultiIndex.from_product([range(4000), [0, 1], [0, 1]], names=UNITS)
    drawn = measured.simulate(index.to_frame(index=False).assign(time=0.5, x=0.0), seed=1)
    found = np.cov(drawn["y"].to_numpy().reshape(-1, 4).T)[0]
    parts = np.cumsum([measured.covariance(0.5, unit=unit).item() for unit in UNITS])
    expected = parts[2] + measured.noise_variance, parts[1], parts[0], parts[0]
    np.testing.assert_allclose(found, expected, atol=4 * expected[0] * np.sqrt(2 / 4000))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["measured", "binary"])
def test_a_saved_fit_answers_alike(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    loaded = fp.load(tmp_path / "fit.nc")
    for ask in (
        lambda each: each.draws,
        lambda each: each.history,
        lambda each: each.fpca(TIMES, unit="week"),
        lambda each: each.variance_share_bands(TIMES),
        lambda each: each.predict(times=TIMES),
    ):
        xr.testing.assert_allclose(ask(loaded), ask(fit))
    assert loaded.summary() == fit.summary()


def test_the_pictures_show_the_units(binary):
    lines = fp.plot.variance_shares(binary, ax=Figure().subplots()).lines
    assert [line.get_label() for line in lines] == UNITS
    np.testing.assert_allclose(
        lines[1].get_ydata(), binary.variance_shares(lines[1].get_xdata())[1]
    )
    line = fp.plot.components(binary, unit="week", ax=Figure().subplots()).lines[0]
    expected = binary.fpca(line.get_xdata(), unit="week")["eigenfunction"][0]
    np.testing.assert_allclose(line.get_ydata(), expected)
    titles = {each.get_title() for each in fp.plot.overview(binary, figure=Figure()).axes}
    assert {"Shares of the variance", *(f"Principal components of {u}" for u in UNITS)} <= titles


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("covariance", {"unit": "id"}),
        ("sequences", {}),
        ("subject", {"id": ("p01", 1, 0)}),
        ("probabilities", {}),
        ("comparisons", {"variable": "x"}),
        ("residuals", {}),
    ],
)
def test_every_other_picture_is_drawn(binary, name, options):
    assert np.ravel(getattr(fp.plot, name)(binary, **options))[0].has_data()
    pyplot.close("all")


def test_an_outer_curve_is_unknown_wherever_one_of_its_days_covariates_is():
    truth = fp.Simulation(n_subjects=12, n_times=6, n_curves=3, terms=["changing"])
    table = truth.sample(1).query("subject > 0 or curve > 0 or time <= 0.5")
    fit = quick_fit(truth.formula, table, subject=truth.subject)
    with pytest.warns(fp.DataWarning, match="NaN"):
        found = fit.fitted([0.4, 0.8], unit="subject")
    assert np.argwhere(np.isnan(found.values)).tolist() == [[0, 1]]


def test_a_fitted_person_without_their_rows_is_said_to_be_a_stranger(table, measured):
    earlier = table.query("id == 'p03'")
    new = earlier[:1].assign(day=99, y=np.nan)
    with pytest.warns(fp.DataWarning, match="id 'p03' was in the fit, but is predicted as a str"):
        alone = measured.predict(new, TIMES)
    stranger = measured.predict(new.assign(id="unknown"), TIMES)
    known = measured.predict(pd.concat([earlier, new]), TIMES).sel(day=99)
    np.testing.assert_array_equal(alone["latent"], stranger["latent"])
    assert np.all(known["latent_sd"].values < stranger["latent_sd"].values)
