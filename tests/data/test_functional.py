from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad_vec

import fpmodel as fp
from fpmodel.data.functional import Functional
from tests.row_terms import CURVES, TABLE, start_fit

pytestmark = pytest.mark.filterwarnings("error::fpmodel.DataWarning")
FORMULA, WIDE = "y ~ functional(f)", CURVES["f"]
S = WIDE.columns.to_numpy()


def fit_to(wide, table=TABLE, **options):
    return start_fit(FORMULA, table, curves={"f": wide}, **options)


@pytest.fixture(scope="module")
def fit():
    return fit_to(WIDE)


@pytest.mark.parametrize("grid", [[2, 5], [2, 3, 5], [2, 2.1, 2.6, 3, 3.3, 3.9, 4.4, 4.5, 5]])
def test_integrals_against_quadrature(grid):
    grid = np.array(grid, dtype=float)
    values = np.random.default_rng(1).normal(size=len(grid))
    if len(grid) > 3:
        values[[0, 3]] = np.nan
    wide, seen = pd.DataFrame([values], columns=grid), np.isfinite(values)
    term = Functional.covering("f", wide)

    def integrand(s):
        return np.interp(s, grid[seen], values[seen]) * term.values((s - 2) / 3)

    expected = sum(quad_vec(integrand, *ends, epsabs=1e-9)[0] for ends in pairwise(grid))
    np.testing.assert_allclose(term.integrals(wide)[0], expected, atol=1e-7)


def test_a_prediction_is_the_integral_of_the_curve_against_the_surface(fit):
    s, times = np.linspace(0, 1, 2001), [1, 3.5]
    curve = xr.DataArray(np.interp(s, S, WIDE.loc[4]), {"s": s})
    expected = fit.coef(times)[0] + (curve * fit.surface("f", s, times)).integrate("s")
    found = fit.predict(pd.DataFrame({"subject": [4]}), times, curves=CURVES)["latent"][0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


ARRAY = xr.DataArray(WIDE.to_numpy(), {"subject": WIDE.index, "minute": S})
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(101), "D")


@pytest.mark.parametrize(
    ("wide", "per_unit"),
    [
        (WIDE.iloc[::-1, ::-1], 1),
        (WIDE.rename(columns=repr), 1),
        (pd.concat([WIDE, WIDE.set_axis(WIDE.index + 100) * 9]), 1),
        (ARRAY, 1),
        (ARRAY.T, 1),
        (1e3 * WIDE + 50, 1e3),
        (WIDE.set_axis(1440 * S + 7, axis=1), 1440),
        (WIDE.set_axis(DAYS, axis=1), 100),
        (WIDE.set_axis(DAYS.strftime("%Y-%m-%d"), axis=1), 100),
        (WIDE.set_axis(DAYS - DAYS[0], axis=1), 100),
    ],
)
def test_forms_and_units_change_nothing(fit, wide, per_unit):
    other = fit_to(wide)
    np.testing.assert_allclose(other.surface("f") * per_unit, fit.surface("f"), atol=1e-5)
    np.testing.assert_allclose(other.fitted(), fit.fitted(), atol=1e-5)


def test_an_array_is_turned_by_the_name_of_the_subject_column(fit):
    table = TABLE.rename(columns={"subject": "id"})
    other = fit_to(ARRAY.rename(subject="id").T, table, subject="id")
    np.testing.assert_allclose(other.surface("f"), fit.surface("f"), atol=1e-8)


def test_gaps_and_uneven_grids_cost_little(fit):
    """In the surface's integrals against the curves. Its other parts rest on the penalty alone."""
    gaps, curves = np.random.default_rng(1).random(WIDE.shape) < 0.3, WIDE - WIDE.mean()
    for wide in (WIDE.mask(gaps), WIDE.iloc[:, [*range(50), *range(50, 101, 2)]]):
        changed, whole = (curves @ each.surface("f").values for each in (fit_to(wide), fit))
        assert np.linalg.norm(changed - whole) < 0.02 * np.linalg.norm(whole)


@pytest.mark.parametrize("step", [100, 50, 25])
def test_a_grid_of_few_points(step):
    assert np.isfinite(fit_to(WIDE.iloc[:, ::step]).surface("f")).all()


def test_two_surfaces_do_not_depend_on_their_order():
    curves = CURVES | {"g": WIDE.set_axis(WIDE.index[::-1]).iloc[:, ::20]}
    one, other = (
        start_fit(f"y ~ functional({a}) + v + functional({b})", curves=curves)
        for a, b in ("fg", "gf")
    )
    for name in curves:
        np.testing.assert_allclose(one.surface(name), other.surface(name), atol=1e-4)
    assert one.surface("f").std() > 2 * one.surface("g").std()


def test_another_grid_at_predict(fit):
    def latent(wide):
        return fit.predict(TABLE, [2, 5], curves={"f": wide})["latent"]

    finer = np.union1d(S, np.linspace(0, 1, 38)[1:-1])
    wide = pd.DataFrame([np.interp(finer, S, row) for row in WIDE.to_numpy()], columns=finer)
    np.testing.assert_allclose(latent(wide), latent(WIDE), atol=1e-9)
    with pytest.warns(fp.DataWarning, match="run from 0 to 24, and only the fitted range, 0 to 1"):
        latent(WIDE.set_axis(24 * S, axis=1))
    with pytest.warns(fp.DataWarning, match="gap of over a quarter"):
        latent(WIDE.set_axis(S / 24, axis=1))
    with pytest.raises(ValueError, match="outside the fitted range"):
        latent(WIDE.set_axis(S + 5, axis=1))
    with pytest.raises(ValueError, match="must be numbers, as in the data, not dates"):
        latent(WIDE.set_axis(DAYS, axis=1))


def test_subjects_without_curves_are_dropped_and_counted():
    wide = WIDE.drop(index=3)
    wide.loc[5] = np.nan
    with pytest.warns(fp.DataWarning, match=r"dropped 12 of 360 rows: functional\(f\) is missing"):
        fit = fit_to(wide)
    expected = fit_to(WIDE, TABLE[~TABLE.subject.isin([3, 5])])
    xr.testing.assert_allclose(fit.surface("f"), expected.surface("f"))


def test_a_long_gap_is_named():
    wide = WIDE.copy()
    wide.iloc[7, 30:70] = np.nan
    with pytest.warns(fp.DataWarning, match="gap of over a quarter .* 1 subjects, such as 7"):
        fit_to(wide)


@pytest.mark.parametrize(
    ("wide", "cause"),
    [
        (pd.DataFrame(WIDE.iloc[:, [0, 50]].to_numpy() @ [S**0, S], columns=S), "only 2 ways"),
        (WIDE.sub(np.trapezoid(WIDE, S), axis=0), "as when each was centred"),
    ],
)
def test_curves_that_span_too_little(wide, cause):
    with pytest.warns(fp.DataWarning, match=f"span too little to identify the surface: .*{cause}"):
        assert np.isfinite(fit_to(wide).surface("f")).all()


@pytest.mark.parametrize(
    ("curves", "message"),
    [
        (None, "needs its curves"),
        (WIDE, "must be a dict"),
        ({"f": WIDE, "g": WIDE}, r"no functional\(g\)"),
        ({"f": WIDE.to_numpy()}, "not a ndarray"),
        ({"f": xr.DataArray(WIDE.to_numpy())}, "needs coordinates"),
        ({"f": WIDE.reset_index()}, "the ids go in its index"),
        ({"f": WIDE.iloc[:, :1]}, "two or more columns"),
        ({"f": WIDE.iloc[:, [0, 1, 1]]}, "its own finite value"),
        ({"f": WIDE.iloc[[0, 1, 1]]}, "two rows for subject 1"),
        ({"f": WIDE.rename(index=str)}, "none of the table's subjects"),
        ({"f": WIDE.astype(object).mask(WIDE > 2, "high")}, "must hold numbers"),
        ({"f": WIDE.mask(WIDE > 2, np.inf)}, "infinite"),
        ({"f": WIDE * np.nan}, r"functional\(f\) is missing in 360"),
        ({"f": 0 * WIDE + S}, "is aliased"),
    ],
)
def test_refusals(curves, message):
    with pytest.raises(ValueError, match=message):
        start_fit(FORMULA, curves=curves)


def test_row_numbers_are_not_taken_for_ids_from_1():
    with pytest.raises(ValueError, match="indexed by row numbers"):
        fit_to(WIDE.reset_index(drop=True), TABLE.assign(subject=TABLE.subject + 1))


def test_refusals_of_a_fit(fit):
    with pytest.raises(ValueError, match=r"no functional\(g\)"):
        fit.surface("g")
    with pytest.raises(ValueError, match="keep s within"):
        fit.surface("f", [2])
    with pytest.raises(ValueError, match="needs its curves"):
        fit.predict(TABLE)
    with pytest.raises(ValueError, match="goes with a table"):
        fit.predict(curves=CURVES)
