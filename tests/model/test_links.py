import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import fpmodel as fp

INF = np.inf


def coded(link, values, dtype=None, **columns):
    outcome = pd.Series(values, dtype=dtype, name="y")
    link = link.resolve(outcome)
    return link, link.encode(outcome, pd.DataFrame(columns, outcome.index))


def ordered(*levels):
    return pd.CategoricalDtype(levels, ordered=True)


@pytest.mark.parametrize(
    ("absent", "event", "dtype"),
    [
        *((0, 1, dtype) for dtype in (int, float, "Int8", object, "category")),
        *((False, True, dtype) for dtype in (bool, "boolean", object)),
        (1, 2, None),
        (-1, 1, None),
        ("no", "yes", "string"),
        ("No", "YES", pd.CategoricalDtype(["YES", "maybe", "No"])),
        ("well", "ill", ordered("well", "ill")),
    ],
)
def test_binary_codings_are_found_and_stated(absent, event, dtype):
    link, codes = coded(fp.ProbitLink(), [event, event, absent], dtype)
    assert codes.tolist() == [1, 1, 0]
    assert link.levels == (absent, event)
    assert link.describe() == f"the event is {link.levels[1]!r}, against {link.levels[0]!r}"


def test_given_levels_overrule_the_guess():
    assert coded(fp.ProbitLink(levels=(2, 1)), [1, 2])[1].tolist() == [1, 0]
    assert coded(fp.OrdinalLink(levels=[3, 2, 1]), [1, 2, 3])[1].tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([10, 2, 9], None),
        ([1, 0, 0.5], "category"),
        (["high", "low", "mid"], ordered("low", "mid", "high")),
    ],
)
def test_ordinal_order_is_numeric_or_declared(values, dtype):
    assert coded(fp.OrdinalLink(), values, dtype)[1].tolist() == [2, 0, 1]


def test_a_level_that_never_occurs_keeps_its_place():
    with pytest.warns(fp.DataWarning, match="level 'a', 'c' of 'y' never occurs"):
        link, codes = coded(fp.OrdinalLink(), ["d", "b"], ordered(*"abcd"))
    assert link.events(codes).tolist() == [[0, 0, 0, 1], [0, 1, 0, 0]]
    assert link.thresholds(np.empty(0)) == {"b|d": 0}
    with pytest.raises(ValueError, match="the fitted data never did"):
        link.encode(pd.Series(["c"]), pd.DataFrame())


@pytest.mark.parametrize(
    ("link", "values", "dtype", "message"),
    [
        (fp.ProbitLink(), [0, 0, 1, 1, 9], None, "it holds 9"),
        (fp.ProbitLink(("no", "yes")), ["no", "yes", "yes "], None, "holds 'yes '"),
        (fp.ProbitLink(), ["ill", "well"], "category", "cannot tell which .* is the event"),
        (fp.ProbitLink(), ["a", "a"], ordered("a", "b"), "never varies"),
        (fp.OrdinalLink(), ["low", "high", "mid"], None, "cannot tell the order"),
        (fp.OrdinalLink(), ["low", "high", "mid"], "category", "cannot tell the order"),
        (fp.OrdinalLink(), ["2", "10", "1"], None, "cannot tell the order"),
        (fp.OrdinalLink(["A", "B"]), ["a", "b"], None, "but its levels are 'A', 'B'"),
        (fp.OrdinalLink(), [2, 2], None, "never varies"),
        (fp.OrdinalLink(), range(201), None, "201 levels, and the limit is 200"),
        (fp.TobitLink(), [1.5, 1.5], None, "never varies"),
        (fp.TobitLink(), [1.5, "<0.8"], None, "holds '<0.8'"),
        (fp.TobitLink(upper=3), [1.5, -INF], None, "infinite"),
        (fp.TobitLink(), [1, 2], "timedelta64[s]", "dates or durations"),
    ],
)
def test_outcomes_that_are_refused(link, values, dtype, message):
    with pytest.raises(ValueError, match=message):
        coded(link, values, dtype)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (fp.OrdinalLink, [[1, 2, np.nan]], "missing value is not a level"),
        (fp.OrdinalLink, [{"a", "b"}], "list of labels"),
        (fp.OrdinalLink, [[1, 1]], "different labels"),
        (fp.ProbitLink, [[1, 2, 3]], "two levels"),
        (fp.TobitLink, [2, 1], "must be below"),
        (fp.TobitLink, [np.nan], "a number, a column name or None"),
    ],
)
def test_settings_that_are_refused(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(*arguments)


def test_each_row_has_its_own_limits():
    link, low = fp.TobitLink("low", "high"), pd.array([0, 2, None, 0, 0], "Int64")
    codes = coded(link, [0, 1, -5, 9, 9], low=low, high=[5, 5, 5, 5, np.nan])[1]
    assert codes.tolist() == [[-INF, 0], [-INF, 2], [-5, -5], [5, INF], [9, 9]]
    with pytest.raises(ValueError, match="row 1 has 6 and 5"):
        coded(link, [0, 1], low=[0, 6], high=5)


def test_single_precision_values_at_a_limit_are_censored():
    codes = coded(fp.TobitLink(0.8, 2.1), [0.8, 1, 2.1], "float32")[1]
    assert codes.tolist() == [[-INF, 0.8], [1, 1], [2.1, INF]]
    assert coded(fp.TobitLink("low"), [0.7, 1], low=np.float32(0.7))[1][0, 0] == -INF


def test_the_log_of_zero_is_below_any_limit():
    assert coded(fp.TobitLink(-2), [-INF, 1])[1].tolist() == [[-INF, -2], [1, 1]]


@pytest.mark.parametrize("link", [fp.TobitLink(), fp.TobitLink("low")])
def test_no_event_without_a_fixed_limit(link):
    assert link.probability(np.zeros(1), np.ones(1), np.empty(0)) is None
    assert link.events(np.zeros((1, 2))) is None


@pytest.mark.parametrize(
    ("link", "parameters"),
    [
        (fp.ProbitLink(("no", "yes")), []),
        (fp.OrdinalLink(["z", "b", "k", "a"]), [0.4, 1.5]),
        (fp.TobitLink(-0.5, 1), []),
    ],
)
def test_simulation_intervals_and_probabilities_agree(link, parameters):
    size, parameters = 2000, np.array(parameters)
    latent = norm(0.3, 1.2).ppf((np.arange(size) + 0.5) / size)
    table = pd.DataFrame(index=range(size))
    codes = link.encode(pd.Series(link.simulate(latent, parameters, table)), table)
    lower, upper = link.intervals(codes, parameters)
    assert np.all((lower <= latent) & (latent <= upper))
    expected = link.probability(np.array([0.3]), np.array([1.2]), parameters)[0]
    # Evenly spaced quantiles miss a probability by at most half a step at each end.
    np.testing.assert_allclose(link.events(codes).mean(axis=0), expected, rtol=0, atol=1 / size)


def test_a_wild_step_leaves_the_thresholds_in_order():
    moved = fp.OrdinalLink().update(np.array([0.5, 1.0]), np.array([9.0, -9.0]), 2.0)
    assert 0 < moved[0] < moved[1]
