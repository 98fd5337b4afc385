"""Pictures by visit, the forest plot, and the overview of a long formula."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import fpmodel as fp
from tests.helpers import quick_fit
from tests.visits import WEEKS, by_visit, planned_trial

START = {"stopping": fp.AfterIterations(0), "link": fp.GaussianLink(), "time": "week"}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    table = planned_trial("measured", 120, rng, effect=0.5).dropna()
    return table.assign(**{f"x{k}": rng.standard_normal(120)[table["subject"]] for k in range(14)})


def test_every_picture_by_visit_has_the_visits_labels(table):
    labels = [f"Week {week}" for week in WEEKS]
    fit = by_visit(table.assign(week="Week " + table["week"].astype(str)))
    given = {"subject": [1], "comparisons": ["arm"], "means": ["arm"]}
    others = {"history", "surface", "overview", "slopes", "smooth", "residuals"}
    others |= {"correlation", "joint_components", "staying"}
    for name in sorted(set(fp.plot.__all__) - others):
        panel = np.ravel(getattr(fp.plot, name)(fit, *given.get(name, [])))[0]
        assert [each.get_text() for each in panel.get_xticklabels()] == labels
    (panel,), means = fp.plot.means(fit, "arm"), fit.means("arm")
    for line, bars, (_, arm) in zip(
        panel.lines, panel.collections, means.groupby("arm"), strict=True
    ):
        np.testing.assert_allclose(line.get_ydata(), arm["estimate"].squeeze())
        ends = np.array(bars.get_segments())[:, :, 1]
        np.testing.assert_allclose(ends.T, [arm["lower"].squeeze(), arm["upper"].squeeze()])


def test_constant_terms_share_a_forest_plot(table):
    fit = quick_fit("y ~ arm + constant(base + x0)", table, **START)
    *curves, forest = fp.plot.coef(fit)
    assert [panel.get_title() for panel in curves] == ["Intercept", "arm"]
    bands = fit.bands(2).squeeze().isel(term=[2, 3])
    ends = np.array(forest.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends.T, [bands["lower"], bands["upper"]])
    assert forest.texts[0].get_text().startswith(f"constant(base): {bands['estimate'][0]:.3g} (")


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:some limits")
def test_no_term_is_cut_off_and_a_spline_is_one_panel(table):
    names = [f"x{k}" for k in range(14)]
    fit = quick_fit(f"y ~ {' + '.join(names)} + bs(base, df=4)", table, **START)
    titles = [panel.get_title() for panel in fp.plot.overview(fit, figure=Figure()).axes]
    assert titles[:16] == ["Intercept", *names, "bs(base, df=4)"]
    assert not [title for title in titles[16:] if "bs(" in title]
    effect = fit.smooth_bands("base", [1.0], [12], reference=-1.0)["estimate"].item()
    compared = fit.comparisons("base", 12, values=[-1.0, 1.0])["estimate"].item()
    assert effect == pytest.approx(compared)


def test_a_far_zero_does_not_flatten_a_band(table):
    fit = quick_fit("y ~ arm", table.assign(y=table["y"] + 50 * table["arm"]), **START)
    assert fp.plot.coef(fit, terms="arm")[0].get_ylim()[0] > 45
