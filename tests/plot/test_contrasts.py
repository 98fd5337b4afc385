import numpy as np

import fpmodel as fp
from tests.arms import fit_of
from tests.helpers import quick_fit
from tests.plot.drawn import assert_band


def test_a_panel_for_each_comparison_with_both_bands():
    fit = fit_of("z ~ arm")
    first, second = fp.plot.comparisons(fit, "arm", level=0.8)
    assert (first.get_title(), second.get_title()) == ("arm: b - a", "arm: c - a")
    assert second.get_ylabel() == "mean of z: difference"
    x, y = second.lines[0].get_data()
    expected = fit.bands(x, 0.8).sel(term="arm[T.c]")
    np.testing.assert_allclose(y, expected["estimate"])
    assert_band(second.collections[1], expected)


def test_a_panel_for_each_grade_and_a_line_for_each_subgroup():
    fit = fit_of("grade ~ arm + sex", link=fp.OrdinalLink())
    asked = {"values": ["a", "b"], "by": "sex", "kind": "odds_ratio"}
    axes = fp.plot.comparisons(fit, "arm", **asked)
    axes[0].figure.draw_without_rendering()
    assert (axes[2].get_ylabel(), axes[2].get_yscale()) == ("P(grade = bad): odds ratio", "log")
    _, men, null = axes[2].lines
    expected = fit.comparisons("arm", men.get_xdata(), **asked).sel(sex="m", level="bad").squeeze()
    assert (men.get_label(), null.get_ydata()[0]) == ("sex = m", 1)
    np.testing.assert_allclose(men.get_ydata(), expected["estimate"])
    assert_band(axes[2].collections[1], expected)


def test_an_event_that_is_not_1_is_named(small_table, small_fit):
    words = small_table.assign(y=np.where(small_table["y"], "good", "poor"))
    fit = quick_fit("y ~ x", words, link=fp.ProbitLink(levels=["poor", "good"]))
    labels = [fp.plot.comparisons(each, "x")[0].get_ylabel() for each in (fit, small_fit)]
    assert labels == ["probability of y = good: difference", "probability of y: difference"]
