"""One fit on a Dask cluster of this machine."""

import os
import pickle

import attrs
import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from tests.helpers import assert_same_history, quick_fit

pytestmark = pytest.mark.slow
distributed = pytest.importorskip("distributed")
CELLS = {
    "yes/no": fp.Simulation(n_subjects=3000, n_times=12),
    "nested grades": fp.Simulation(
        n_subjects=300, n_curves=4, link=fp.OrdinalLink(range(3)), link_parameters=[0.7]
    ),
    "heavy tails": fp.Simulation(
        n_subjects=60, link=fp.TobitLink(lower=0, noise=fp.StudentNoise(4)), terms="constant"
    ),
}
BRIEF = fp.AMCEM(
    process=fp.LatentGaussianProcess(fp.BSplineBasis(5)), stopping=fp.AfterIterations(4)
)


def cluster(n_workers):
    options = {"threads_per_worker": 1, "dashboard_address": None, "silence_logs": 50}
    # Even without a dashboard, the scheduler would listen on a fixed port of every interface.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    return distributed.Client(n_workers=n_workers, host="127.0.0.1", **options)


@pytest.fixture(scope="module")
def client():
    with cluster(2) as found:
        yield found


def run(cell, **options):
    table = cell.sample(1)
    return quick_fit(cell.formula, table, BRIEF, link=cell.link, subject=cell.subject, **options)


def assert_same(found, wanted):
    assert_same_history(found.history, wanted.history)
    xr.testing.assert_identical(found.draws, wanted.draws)
    xr.testing.assert_identical(found.bands(), wanted.bands())
    assert found.check().equals(wanted.check())


@pytest.mark.parametrize("name", CELLS)
def test_the_answer_is_the_local_one(name, client):
    assert_same(run(CELLS[name], client=client), run(CELLS[name]))


@pytest.mark.parametrize(
    "runner",
    [fp.AMCEM.as_published(5), attrs.evolve(BRIEF, mstep=fp.SAEMStep(burn_in=1))],
    ids=["bounds", "curve means"],
)
def test_components_that_read_each_subject_get_them(runner, client, small_table):
    found = [quick_fit("y ~ x", small_table, runner, client=each) for each in (client, None)]
    assert_same_history(found[0].history, found[1].history)


def test_the_driver_makes_no_pass_over_the_rows(client, monkeypatch):
    def refuse(function, shares):
        """The check works here, on a sample of the rows that it takes as one block."""
        assert len(shares) == 1, "the table's blocks were worked on here"
        return [function(shares[0])]

    cell = attrs.evolve(CELLS["nested grades"], n_subjects=700)
    table, options = cell.sample(1), {"link": cell.link, "subject": cell.subject}
    monkeypatch.setattr("fpmodel.compiled.held.in_parallel", refuse)
    fit = quick_fit(cell.formula, table, BRIEF, client=client, **options)
    assert fit.has_errors
    assert len(fit.check())
    with pytest.raises(AssertionError, match="worked on here"):
        quick_fit(cell.formula, table, BRIEF, **options)


def test_an_iterations_traffic_does_not_grow_with_the_rows(client, monkeypatch):
    moved, submit, gather = [], client.map, client.gather

    def counting_map(function, *columns, **options):
        moved.append(len(distributed.protocol.pickle.dumps((function, columns))))
        return submit(function, *columns, **options)

    def counting_gather(futures):
        moved.append(len(pickle.dumps(found := gather(futures))))
        return found

    monkeypatch.setattr(client, "map", counting_map)
    monkeypatch.setattr(client, "gather", counting_gather)

    def traffic(n_subjects):
        table = fp.Simulation(n_subjects=n_subjects).sample(1)
        runner = attrs.evolve(BRIEF, n_draws=4, draws_megabytes=0.01)
        iterations = runner.iterate("y ~ x", table, seed=1, client=client)
        next(iterations)
        moved.clear()
        next(iterations)
        return sum(moved)

    # Both have enough blocks for all of the cluster's shares.
    assert 0 < traffic(40_000) < 1.1 * traffic(10_000)


def test_a_lost_worker_costs_only_time_and_the_fit_outlives_the_cluster(tmp_path):
    cell = CELLS["yes/no"]
    with cluster(2) as own:
        for iteration in BRIEF.iterate("y ~ x", cell.sample(1), seed=1, client=own):
            if iteration.number == 2:
                address = max(own.has_what().items(), key=lambda pair: len(pair[1]))[0]
                with pytest.raises(OSError, match="Stream is closed"):
                    own.run(os._exit, 1, workers=[address])
        found = iteration.fit()
        assert address not in own.scheduler_info()["workers"]
    wanted = run(cell)
    assert_same(found, wanted)
    xr.testing.assert_identical(found._record.final_draws, wanted._record.final_draws)
    found.save(tmp_path / "fit.nc")
    assert pickle.loads(pickle.dumps(found)).noise_variance == wanted.noise_variance


def test_a_checkpoint_moves_between_a_cluster_and_threads(client, small_table, tmp_path):
    path = tmp_path / "run.npz"
    quick_fit("y ~ x", small_table, BRIEF, stopping=fp.AfterIterations(2), checkpoint=path)
    resumed = quick_fit("y ~ x", small_table, BRIEF, checkpoint=path, client=client)
    assert np.array_equal(resumed.coef(), quick_fit("y ~ x", small_table, BRIEF).coef())


def test_anything_else_is_refused_as_a_client(small_table):
    with pytest.raises(ValueError, match=r"client must be a dask\.distributed\.Client"):
        quick_fit("y ~ x", small_table, client="localhost:8786")
