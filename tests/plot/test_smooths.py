"""A smooth term against its covariate."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fpmodel as fp
from tests import terms
from tests.plot.drawn import assert_band, start_only

pytestmark = pytest.mark.filterwarnings("ignore:the model misses the data")
PROCESS = fp.LatentGaussianProcess(fp.BSplineBasis(4))


@pytest.fixture(scope="module")
def table():
    """Eight ages, and an `old` that goes with them and has an effect of its own."""
    rng = np.random.default_rng(1)
    table = terms.cohort(64, 4, rng, effect=lambda age: 0 * age)
    table["age"] = 20 + 8 * (table["subject"] % 8)
    table["old"] = (table["age"] + rng.normal(0, 12, 64)[table["subject"]] > 48) * 1
    table["z"] += terms.bend(table["age"]) + table["old"]
    return table.assign(y=(table["z"] > 0.5) * 1, weight=1 + table["subject"] % 3)


@pytest.fixture(scope="module")
def constant(table):
    return start_only("y ~ old + constant(s(age))", table, process=PROCESS, weights="weight")


@pytest.fixture(scope="module")
def changing(table):
    table = table.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"] * 3, "D"))
    table["time"] = table["time"].dt.round("D")
    return start_only("z ~ s(log(age))", table, process=PROCESS, link=fp.GaussianLink()), table


def test_the_line_is_adjusted_and_the_dashes_go_with_the_marks(constant, table):
    (axes,) = fp.plot.smooth(constant, "age", bands=False)
    (line, dashes), marks = axes.lines, axes.collections[0].get_offsets()
    people = table.drop_duplicates("subject")[["subject", "age", "old", "weight"]]

    def expected(people):
        chances = constant.predict(people, np.unique(table["time"]))["population_probability"]
        return np.average(chances.mean("time"), weights=people["weight"])

    for index in (0, 6):
        age = 20 + 8 * index
        rows = table[table["age"] == age]
        np.testing.assert_allclose(marks[index], [age, np.average(rows.y, weights=rows.weight)])
        np.testing.assert_allclose(
            line.get_xydata()[index], [age, expected(people.assign(age=age))]
        )
        assert dashes.get_ydata()[index] == pytest.approx(expected(people[people["age"] == age]))


def test_the_effect_is_the_smooth_band(constant):
    (axes,) = fp.plot.smooth(constant, "age", kind="effect", level=0.8, scale="link")
    bands = constant.smooth_bands("age", level=0.8, scale="link")
    np.testing.assert_allclose(axes.lines[0].get_data(), [bands["value"], bands["estimate"]])
    assert_band(axes.collections[1], bands)


def test_an_effect_without_bands_is_the_smoother_estimate(changing):
    fit, table = changing
    (axes,) = fp.plot.smooth(fit, "log(age)", kind="effect", bands=False)
    ends = fit.predict(pd.DataFrame({"age": [20, 76]}), [table["time"].max()])["latent"].values
    line = axes.lines[2].get_ydata()
    assert line[-1] - line[0] == pytest.approx((ends[1] - ends[0]).item())
    assert not axes.collections


def test_a_term_that_changes_has_a_line_for_each_stretch(changing):
    fit, table = changing
    (axes,) = fp.plot.smooth(fit, "s(log(age))")
    assert axes.get_xlabel() == "log(age)"
    labels = ["time 2020-01-01", "time 2020-01-02 to 2020-01-03", "time 2020-01-04"]
    assert [line.get_label() for line in axes.lines] == labels
    last = table[table["time"] == table["time"].max()].groupby("age")["z"].mean()
    marks, band = axes.collections[4:]
    np.testing.assert_allclose(marks.get_offsets().T, [np.log(last.index), last])
    # At one time, the outcome is the effect plus a constant.
    effect = fit.smooth_bands("log(age)", np.log(last.index), [table["time"].max()])["estimate"][0]
    assert np.ptp(axes.lines[2].get_ydata() - effect.values) < 1e-6
    assert all(map(band.get_paths()[0].contains_point, axes.lines[2].get_xydata()[1:-1]))


def test_the_overview_draws_the_shape_and_coef_names_the_slope(constant):
    page = fp.plot.overview(constant, bands=False, figure=Figure())
    page.draw_without_rendering()
    assert [each.get_xlabel() for each in page.axes[:3]] == ["time", "time", "age"]
    (words,) = fp.plot.coef(constant, bands=False)[2].texts
    assert words.get_text().startswith("constant(s(age)): average slope")


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [("old", {}, "no s"), ("age", {"kind": "both"}, "kind"), ("age", {"scale": "link"}, "effect")],
)
def test_bad_arguments_are_named(constant, name, options, cause):
    with pytest.raises(ValueError, match=cause):
        fp.plot.smooth(constant, name, **options)
