"""Slopes, groups, crossed items and weights: what is drawn is what the fit and the table say."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

import fpmodel as fp
from fpmodel.plot.canvas import spread_out
from tests import terms
from tests.plot.drawn import start_only

pytestmark = pytest.mark.filterwarnings("ignore:the model misses the data")


def fitted(formula, table, by=None, **options):
    process = fp.LatentGaussianProcess(fp.BSplineBasis(4), by=by)
    return start_only(formula, table, process=process, **options)


@pytest.fixture(scope="module")
def diary():
    table = terms.diary(24, 8, np.random.default_rng(1))
    table = table.assign(arm=np.array(["$a_$", "b"])[table["arm"]], subject=table["subject"] + 100)
    return fitted("y ~ constant(stress) + (stress | subject)", table, by="arm"), table


@pytest.fixture(scope="module")
def same_order():
    """Everyone sees the items in one order, so each mark is one item's."""
    rng, table = np.random.default_rng(1), terms.visits(40, 10)
    table["item"] = np.tile(np.arange(10), 40)
    latent = 0.6 * rng.standard_normal(40)[table["subject"]] + rng.normal(size=10)[table["item"]]
    table = terms.observed(table, latent, rng)
    return fitted("y ~ 1 + (1 | item)", table), table


@pytest.fixture(scope="module")
def survey():
    table = terms.survey(4, 4, np.random.default_rng(1), per_cluster=8)
    table["age"] = table["subject"] % 7
    table.loc[table["subject"] < 3, "weight"] = 0
    table = table.sample(frac=1, random_state=1)
    return fitted("z ~ x + constant(age)", table, link=fp.GaussianLink(), weights="weight"), table


def weighted_means(table, column):
    sums = table.assign(total=table[column] * table["weight"]).groupby("time").sum()
    return sums["total"] / sums["weight"]


def test_slopes_are_sorted_named_and_coloured_by_group(diary):
    fit, table = diary
    (axes,) = fp.plot.slopes(fit, level=0.8, scale="link")
    own = fit.slopes(scale="link").isel(term=0).to_pandas().sort_values("estimate")
    assert [int(name.get_text()) for name in axes.get_xticklabels()] == own.index.tolist()
    arms = table.groupby("subject")["arm"].first()
    for index, (_, part) in enumerate(own.groupby(arms)):
        np.testing.assert_allclose(axes.lines[index].get_ydata(), part["estimate"])
        ends = np.array(axes.collections[index].get_segments())[:, :, 1]
        np.testing.assert_allclose(np.diff(ends)[:, 0], 2 * ndtri(0.9) * part["sd"])
    mean = fit.coef(scale="link").sel(term="constant(stress)")[0]
    np.testing.assert_allclose(axes.lines[2].get_ydata(), mean)
    assert axes.lines[0].get_label() == r"arm = \$a_\$"


def test_groups_have_panels_on_one_scale(diary):
    fit, _ = diary
    axes, whole = fp.plot.covariance(fit), fit.covariance()
    for panel, values in zip(axes, whole, strict=True):
        np.testing.assert_allclose(panel.collections[0].get_array(), values)
        assert panel.collections[0].get_clim()[1] == pytest.approx(abs(whole).max().item())
    assert fp.plot.covariance(fit, group="b").get_title() == "arm = b, at stress = 0"
    first, second = fp.plot.components(fit)
    pca = fit.fpca(group="b").isel(component=0)
    scaled = pca["eigenfunction"] * pca["eigenvalue"] ** 0.5
    np.testing.assert_allclose(second.lines[0].get_ydata(), scaled)
    assert first.get_ylim() == second.get_ylim()


def test_the_overview_has_the_slopes_and_each_group(diary):
    page = fp.plot.overview(diary[0], bands=False, figure=Figure())
    page.draw_without_rendering()
    titles = {each.get_title() for each in page.axes}
    assert {"(stress | subject)", "Principal components\narm = b, at stress = 0"} < titles


def test_lines_allow_for_the_spread_of_the_slopes(diary):
    fit, table = diary
    (axes,) = fp.plot.probabilities(fit, [], bands=False)
    last = table[table["time"] == 1].drop(columns="y")
    expected = fit.predict(last, [1.0])["population_probability"].mean()
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(expected.item())


def test_lines_hold_the_items_that_the_marks_hold(same_order):
    fit, table = same_order
    (axes,) = fp.plot.probabilities(fit, bands=False)
    times, shares = np.unique(table["time"]), table.groupby("time")["y"].mean()
    latent = fit.coef(times)[0].values + np.diag(fit.fitted(times, unit="item"))
    line = axes.lines[0].get_ydata()
    np.testing.assert_allclose(line, ndtr(latent / np.sqrt(1 + fit.noise_variance)))
    assert np.std(line - shares) < shares.std() / 4


def test_a_subject_has_a_dash_for_each_item(same_order):
    fit, table = same_order
    dashes, times = fp.plot.subject(fit, 3).lines[1], np.unique(table["time"])
    expected = fit.fitted(times).sel(subject=3) + np.diag(fit.fitted(times, unit="item"))
    np.testing.assert_allclose(dashes.get_ydata(), expected, atol=1e-6)


def test_the_items_covariance_and_curves(same_order):
    fit, _ = same_order
    mesh = fp.plot.covariance(fit, unit="item").collections[0]
    np.testing.assert_allclose(mesh.get_array(), fit.covariance(unit="item"))
    page = fp.plot.overview(fit, bands=False, figure=Figure())
    (panel,) = (each for each in page.axes if each.get_title() == "The 10 curves of item")
    drawn = [line.get_ydata() for line in panel.lines[:10]]
    np.testing.assert_allclose(drawn, fit.fitted(unit="item"))


def test_marks_and_lines_are_weighted(survey):
    fit, table = survey
    (axes,) = fp.plot.probabilities(fit, "x", bands=False)
    for x, rows in table.groupby("x"):
        marks = axes.collections[x].get_offsets()[:, 1]
        np.testing.assert_allclose(marks, weighted_means(rows, "z"))
        coef, age = fit.coef().values, np.average(rows["age"], weights=rows["weight"])
        np.testing.assert_allclose(axes.lines[x].get_ydata(), [1, x, age] @ coef)


def test_residuals_are_weighted(survey):
    fit, table = survey
    normal, over_time = fp.plot.residuals(fit)
    table = table.assign(residual=fit.residuals("quantile").values)
    means = over_time.containers[0].lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(means, weighted_means(table, "residual"))
    quantiles, values = normal.lines[0].get_data()
    share = np.average(table["residual"] < 0.5, weights=table["weight"])
    assert ndtr(np.interp(0.5, values, quantiles)) == pytest.approx(share, abs=0.01)


def test_sequences_give_each_subject_its_share_of_the_height(survey):
    fit, table = survey
    marks = fp.plot.sequences(fit, max_subjects=200).collections[1].get_paths()[::4]
    heights = np.array([np.ptp(mark.vertices[:, 1]) for mark in marks])
    people = table.query("weight > 0").groupby("subject").mean().sort_values("z")
    np.testing.assert_allclose(heights / heights.sum(), people["weight"] / people["weight"].sum())


def test_a_selection_follows_the_weights():
    keys = np.arange(1000.0)
    shown, room = spread_out(keys, np.where(keys < 500, 1.0, 3.0), 40)
    assert np.average(shown >= 500, weights=room) == pytest.approx(0.75, abs=0.03)


def test_bad_arguments_are_named(diary, same_order):
    for draw, cause in [
        (lambda: fp.plot.slopes(same_order[0]), "no random slope"),
        (lambda: fp.plot.slopes(diary[0], unit="day"), "unit must be one of"),
        (lambda: fp.plot.covariance(diary[0], group="c"), "group must be one of"),
        (lambda: fp.plot.covariance(diary[0], ax=Figure().subplots()), "2 panel"),
        (lambda: fp.plot.covariance(same_order[0], unit="item", group="b"), "leave group= out"),
    ]:
        with pytest.raises(ValueError, match=cause):
            draw()
