"""Sampling weights, strata and sampling units."""

import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from tests.helpers import quick_fit
from tests.terms import survey

TABLE = survey(12, 4, np.random.default_rng(1))
DESIGN = {"weights": "weight", "strata": "stratum", "cluster": "psu"}
START = {"stopping": fp.AfterIterations(0)}
SATURATED = {"link": fp.GaussianLink(), "constraint": fp.Unconstrained(), **START}


@pytest.fixture(scope="module")
def fit():
    return quick_fit("y ~ x", TABLE, **DESIGN)


def linearized(rows, outcome):
    """The weighted mean and its standard error, as survey software gives them."""
    mean = np.average(rows[outcome], weights=rows["weight"])
    scores = rows["weight"] * (rows[outcome] - mean) / rows["weight"].sum()
    by_stratum = scores.groupby([rows["stratum"], rows["psu"]]).sum().groupby("stratum")
    lone = by_stratum.sum()[by_stratum.size() == 1]
    return mean, np.sqrt((by_stratum.var() * by_stratum.size()).sum() + (lone**2).sum())


def test_a_mean_has_the_designs_error_and_degrees_of_freedom():
    found = quick_fit("z ~ 1", TABLE, **DESIGN, **SATURATED).bands(1)
    mean, error = linearized(TABLE[TABLE["time"] == 1], "z")
    assert found["estimate"].item() == pytest.approx(mean, abs=1e-4)
    # CR2 adds about one part in twice the number of sampling units.
    assert 1 < found["se"].item() / error < 1.05
    assert found["df"].item() == 12


def test_a_stratum_with_one_unit_is_named_and_measured_from_the_mean_of_all():
    table = TABLE[(TABLE["stratum"] > 0) | (TABLE["psu"] == 0)]
    with pytest.warns(fp.DataWarning, match="only one sampling unit is in stratum 0"):
        found = quick_fit("z ~ 1", table, **DESIGN, **SATURATED).bands(1)
    assert 1 < found["se"].item() / linearized(table[table["time"] == 1], "z")[1] < 1.05


def test_averages_describe_the_weighted_population(fit):
    means = [linearized(rows, "y")[0] for _, rows in TABLE.groupby("x")]
    found = fit.comparisons("x", over=(0, 1))
    assert abs(found["estimate"].item() - np.diff(means).item()) < found["se"].item() / 3
    assert (
        TABLE.groupby("x")["y"].mean().diff()[1] - found["estimate"].item() > 2 * found["se"].item()
    )
    assert not fit.check()["flagged"].any()


def test_a_tables_own_weights_count_in_an_average():
    table = TABLE.assign(base=TABLE["level"].round(1))
    fit = quick_fit("y ~ x * base", table, weights="weight", **START)
    whole, given, even = (
        fit.comparisons("x", [1], table=each)["estimate"].item()
        for each in (None, table, table.drop(columns="weight"))
    )
    assert given == pytest.approx(whole, rel=1e-6)
    assert even != pytest.approx(whole, rel=1e-4)


def test_multiplying_all_weights_changes_nothing(fit):
    other = quick_fit("y ~ x", TABLE.assign(weight=TABLE["weight"] * 2**20), **DESIGN)
    xr.testing.assert_allclose(other.bands(), fit.bands())
    even, plain = quick_fit("y ~ x", TABLE.assign(w=7.0), weights="w"), quick_fit("y ~ x", TABLE)
    xr.testing.assert_identical(even.bands(), plain.bands())


@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.parametrize("outcome", ["y", "count"])
def test_a_whole_weight_is_so_many_copies_of_the_subject(outcome):
    rows = TABLE.assign(weight=1 + 2 * (TABLE["level"] > 0))
    copies = rows.loc[rows.index.repeat(rows["weight"])]
    copies["subject"] = 3 * copies["subject"] + copies.groupby(level=0).cumcount()
    link = {"y": fp.ProbitLink(), "count": fp.PoissonLink()}[outcome]
    model = {"process": fp.LatentGaussianProcess(fp.PolynomialBasis(1)), "prior": fp.FlatPrior()}
    weighted, copied = (
        quick_fit(f"{outcome} ~ x", table, link=link, tolerance=0.003, **model, **options)
        for table, options in [(rows, {"weights": "weight"}), (copies, {})]
    )
    assert (abs(weighted.coef(0) - copied.coef(0)) < weighted.bands(0)["se"] / 5).all()


def test_a_weight_of_0_leaves_a_subject_out():
    is_kept, options = TABLE["subject"] % 3 > 0, {"weights": "weight", **SATURATED}
    zeroed = quick_fit("z ~ x", TABLE.assign(weight=TABLE["weight"] * is_kept), **options)
    dropped = quick_fit("z ~ x", TABLE[is_kept], **options)
    for name in ("estimate", "se"):
        np.testing.assert_allclose(
            zeroed.bands([0, 1])[name], dropped.bands([0, 1])[name], atol=2e-3
        )


def test_a_subpopulation_has_only_its_own_strata_and_terms():
    table = TABLE.assign(weight=TABLE["weight"] * (TABLE["stratum"] > 5))
    assert quick_fit("z ~ 1", table, **DESIGN, **SATURATED).bands(1)["df"] == 6
    with pytest.raises(ValueError, match="over 0 leave a term"):
        quick_fit("z ~ x", TABLE.eval("weight = weight * x"), **DESIGN, **SATURATED)


@pytest.mark.slow(strict=True)
def test_a_file_keeps_the_design(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = fp.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.comparisons("x"), fit.comparisons("x"))
    assert "24 clusters of psu within 12 strata" in loaded.summary()


def test_what_takes_the_model_for_the_data_is_refused(fit):
    with pytest.raises(ValueError, match="sampling weights 'weight'"):
        fit.sample()
    with pytest.raises(ValueError, match="knows nothing of 'weight'"):
        quick_fit("y ~ x", TABLE, weights="weight", **START).with_model_errors()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"weight": TABLE["weight"].where(TABLE["subject"] > 0, -1)},
            "negative or infinite in 4 rows",
        ),
        ({"weight": TABLE["weight"].where(TABLE["subject"] > 0)}, "'weight' is missing in 4 rows"),
        ({"weight": 1 + TABLE["time"]}, "subject 0 has more than one weight"),
        ({"weight": 0}, "are 0"),
        ({"weight": "heavy"}, "must be numbers"),
        ({"stratum": TABLE["time"]}, "subject 0 is in more than one 'stratum'"),
        ({"stratum": TABLE["stratum"].where(TABLE["subject"] > 0)}, "'stratum' is missing"),
        ({"stratum": 2 * TABLE["stratum"] + TABLE["psu"]}, "holds one sampling unit"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(ValueError, match=cause):
        quick_fit("y ~ x", TABLE.assign(**change), **DESIGN)


@pytest.mark.slow
def test_the_bootstrap_draws_within_strata():
    fit = quick_fit("z ~ 1", TABLE, **DESIGN, **SATURATED | {"stopping": fp.Settled()})
    found = fp.bootstrap(fit, 60, seed=1, progress=False).bands(1)["se"].item()
    assert abs(np.log(found / linearized(TABLE[TABLE["time"] == 1], "z")[1])) < 3 / np.sqrt(118)
