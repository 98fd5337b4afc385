import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.base.seeds import generator
from tests.amcem.samplers.cases import simulation
from tests.helpers import QUICK, quick_fit

pytestmark = pytest.mark.slow
TIMES = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def boot(small_fit):
    return fp.bootstrap(small_fit, 40, seed=1, progress=False)


def test_spread_matches_full_refits_of_the_same_resamples(small_table, small_fit, boot):
    assert boot.n_failed == 0
    rows = small_table.set_index("subject")
    refits, light = [], fp.SmoothPrior().lighter()
    for index in range(40):
        chosen = generator((1, index)).integers(40, size=40)
        table = rows.loc[chosen].reset_index(drop=True).assign(subject=np.repeat(range(40), 8))
        refits.append(quick_fit("y ~ x", table, n_draws=32, prior=light).coef(TIMES).values)
    ratio = boot.coef(TIMES).std("replicate").values / np.std(refits, axis=0)
    # An sd from 40 replicates has a relative standard error of 1 / sqrt(80).
    assert np.all(np.abs(ratio - 1) < 2 / np.sqrt(80))


def test_gaussian_bands_match_the_standard_error_of_a_mean():
    table = fp.Simulation(n_subjects=60, n_times=4, link=fp.TobitLink()).sample(1)
    parts = {
        "process": fp.LatentGaussianProcess(fp.BSplineBasis(4)),
        "constraint": fp.Unconstrained(),
    }
    fit = quick_fit("y ~ 1", table, link=fp.TobitLink(), **parts)
    bands = fp.bootstrap(fit, 100, seed=1, progress=False).bands(TIMES)
    exact = table.groupby("time")["y"].sem()[TIMES]
    np.testing.assert_allclose((bands.upper - bands.lower)[0] / 4, exact, rtol=3 / np.sqrt(200))


def assert_same_centre(bands, of_fit):
    """One is a run under the light prior, and the other a Newton step toward its maximum."""
    assert (abs(bands["estimate"] - of_fit["estimate"]) < of_fit["se"] / 4).all()


def test_bands_nest(small_fit, boot):
    bands, narrow = boot.bands(TIMES), boot.bands(TIMES, level=0.5)
    assert_same_centre(bands, small_fit.bands(TIMES))
    order = [bands.simultaneous_lower, bands.lower, narrow.lower, bands.estimate, bands.upper]
    assert np.all(np.diff([*order, bands.simultaneous_upper], axis=0) > 0)
    xr.testing.assert_allclose(boot.bands(0.5), bands.sel(time=[0.5]))
    with pytest.raises(ValueError, match="level"):
        boot.bands(level=95)


def test_contrasts_and_probabilities(small_fit, boot):
    doubled = boot.contrast_bands({"twice": {"x": 2}}, TIMES)
    np.testing.assert_allclose(doubled["upper"][0], 2 * boot.bands(TIMES)["upper"].sel(term="x"))
    new = pd.DataFrame({"x": [-1.0, 1.0]})
    bands = boot.probability_bands(new, TIMES)
    assert_same_centre(bands, small_fit.probability_bands(new, TIMES))
    assert np.all((bands.lower > 0) & (bands.lower < bands.estimate) & (bands.upper < 1))
    with pytest.raises(ValueError, match="no term 'z'"):
        boot.contrast_bands({"bad": {"z": 1}})


def test_a_factor_is_one_term_and_thresholds_get_intervals():
    cell = simulation("ordinal", n_subjects=90, n_times=6)
    table = cell.sample(1)
    table["site"] = np.array(list("abc"))[table["subject"] % 3]
    fit = quick_fit("y ~ x + site", table, link=cell.link)
    boot = fp.bootstrap(fit, 40, seed=1, progress=False)
    p_values = boot.tests()["p_value"].to_series()
    assert list(p_values.index) == ["Intercept", "x", "site"]
    assert p_values["x"] < 0.05 < p_values["site"]
    interval = boot.intervals().sel(parameter="threshold[mid|high]")
    assert 0 < interval.lower < 0.8 < interval.upper
    assert boot.probability_bands(table[:1], TIMES).lower.dims == ("subject", "time", "level")


def test_failed_replicates_are_counted(small_table):
    table = small_table.assign(rare=small_table["subject"] < 2)
    with pytest.warns(fp.ConvergenceWarning, match="no subject of some group"):
        boot = fp.bootstrap(quick_fit("y ~ rare", table), 30, seed=1, progress=False)
    with pytest.warns(fp.DataWarning, match="rare has no p-value: it rests on one or two"):
        boot.tests()
    lacking = sum(generator((1, k)).integers(40, size=40).min() >= 2 for k in range(30))
    assert (boot.n_failed, boot.n_replicates) == (lacking, 30 - lacking)


def test_a_dask_cluster_gives_the_serial_results(small_table):
    import joblib
    from dask.distributed import Client, LocalCluster

    runner = attrs.evolve(QUICK, constraint=fp.KernelShrinkage(5))
    fit = quick_fit("y ~ x", small_table, runner)
    cells = [fp.Simulation(n_subjects=30, n_times=6)]

    def everything():
        options = {"seed": 1, "progress": False}
        return (
            fp.bootstrap(fit, 10, **options).bands(TIMES),
            fp.cross_validate(runner, "y ~ x", small_table, folds=2, **options).to_xarray(),
            fp.simulation_study(runner, cells, n_replicates=2, **options),
        )

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            remote = everything()
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(executed.values()) > 0
    for there, here in zip(remote, everything(), strict=True):
        xr.testing.assert_identical(there, here)
