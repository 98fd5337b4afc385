"""Stepping through a run."""

import pickle
import signal
from itertools import islice

import attrs
import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from tests.helpers import QUICK, assert_same, assert_same_history, quick_fit

pytestmark = pytest.mark.filterwarnings("error")
SHORT = attrs.evolve(QUICK, stopping=fp.AfterIterations(8))


def test_the_last_iteration_is_the_fit(small_table, small_fit):
    iterations = list(QUICK.iterate("y ~ x", small_table, seed=1))
    assert_same(iterations[-1].fit(), small_fit)
    assert [each.number for each in iterations] == small_fit.history["iteration"].values.tolist()
    assert [each.phase for each in iterations] == small_fit.history["phase"].values.tolist()
    assert_same_history(iterations[6].history, small_fit.history.isel(iteration=slice(7)))
    xr.testing.assert_equal(iterations[6].draws, small_fit.draws.sel(iteration=7, drop=True))


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("streaming", [False, True])
def test_asking_for_fits_changes_nothing(small_table, tmp_path, streaming):
    files = {"draws_file": streaming and tmp_path / "draws.nc", "checkpoint": tmp_path / "run"}
    iterations, early = [], []
    for iteration in SHORT.iterate("y ~ x", small_table, seed=1, **files):
        iterations.append(iteration)
        early.append(iteration.fit())
        iterations[0].fit()
    whole = quick_fit("y ~ x", small_table, SHORT)
    assert_same(early[-1], whole)
    assert_same(iterations[3].fit(), early[3])
    cut_short = quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(4))
    assert_same_history(early[3].history, cut_short.history)
    xr.testing.assert_equal(early[3].draws.head(iteration=4), whole.draws.head(iteration=4))
    assert "before the run had ended" in early[3].summary()
    early[3].save(tmp_path / "early.nc")
    xr.testing.assert_identical(fp.load(tmp_path / "early.nc").coef(), cut_short.coef())


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("streaming", [False, True])
def test_a_checkpoint_goes_on_after_a_break(small_table, tmp_path, streaming):
    files = {"draws_file": streaming and tmp_path / "draws.nc", "checkpoint": tmp_path / "run"}
    for iteration in SHORT.iterate("y ~ x", small_table, seed=1, **files):
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if iteration.number == 5:
            break
    assert not iteration.fit().converged
    rest = list(SHORT.iterate("y ~ x", small_table, **files))
    assert rest[0].number <= 6
    assert_same(rest[-1].fit(), quick_fit("y ~ x", small_table, SHORT))


@pytest.mark.slow(strict=True)
def test_trial_runs_never_show(small_table):
    class Tuned(fp.Unconstrained):
        def tune(self, pilot):
            assert len(list(islice(pilot.iterates(fp.Unconstrained()), 4))) == 4
            return self

    iterations = list(attrs.evolve(SHORT, constraint=Tuned()).iterate("y ~ x", small_table, seed=1))
    assert [each.number for each in iterations] == list(range(1, 10))
    assert {each.draws.sizes["subject"] for each in iterations} == {40}


def test_a_bad_table_is_refused_before_the_first_step(small_table):
    with pytest.raises(ValueError, match="nothere"):
        QUICK.iterate("y ~ nothere", small_table)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["memory", "draws file", "saved"])
def test_a_fit_can_be_pickled(small_table, tmp_path, source):
    file = source == "draws file" and tmp_path / "draws.nc"
    fit = quick_fit("y ~ scale(x)", small_table, SHORT, draws_file=file, link=fp.LogitLink())
    if source == "saved":
        fit.save(tmp_path / "fit.nc")
        fit = fp.load(tmp_path / "fit.nc")
    for _ in range(2):  # before and after the results that are made when first asked for
        copy = pickle.loads(pickle.dumps(fit))
        assert_same(copy, fit)
        xr.testing.assert_identical(copy.predict(small_table[:16]), fit.predict(small_table[:16]))
        np.testing.assert_array_equal(*(f._record.final_draws["weights"] for f in (copy, fit)))
