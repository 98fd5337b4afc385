"""One fit on a Dask cluster of this machine."""

import os
import pickle
import re
import sys
import time
from contextlib import nullcontext
from itertools import islice
from pathlib import Path

import attrs
import cloudpickle
import joblib
import numpy as np
import psutil
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.compiled.held import Held, summed
from fpmodel.fitting.cluster import Cluster
from fpmodel.fitting.workers import Code
from tests.fitting.conftest import NOISE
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


def cluster(n_workers, **options):
    options |= {"threads_per_worker": 1, "dashboard_address": None, "silence_logs": 50}
    # Even without a dashboard, the scheduler would listen on a fixed port of every interface.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    return distributed.Client(n_workers=n_workers, host="127.0.0.1", protocol="tcp", **options)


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


@pytest.mark.filterwarnings("ignore:the model misses")
def test_workers_with_old_code_are_refused_unless_it_is_sent(client, small_table, edited_module):
    def noise(module, client):
        link = fp.TobitLink(noise=module.Own())
        return quick_fit("y ~ x", small_table, BRIEF, link=link, client=client).noise_variance

    module = edited_module(NOISE, WIDTH=9)
    client.run(lambda folder: sys.path.append(folder), str(Path(module.__file__).parent))
    old = noise(module, client)
    assert old == noise(module, None)
    module = edited_module(NOISE, WIDTH=2.5)
    with pytest.raises(ValueError, match="other code for it"):
        noise(module, client)
    cloudpickle.register_pickle_by_value(module)
    try:
        assert noise(module, client) == noise(module, None) != old
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def test_workers_with_another_fpmodel_are_refused(client, small_table, small_fit, monkeypatch):
    monkeypatch.setattr("fpmodel.fitting.workers.FPMODEL_AS_IMPORTED", "another")
    with pytest.raises(ValueError, match="another fpmodel"):
        quick_fit("y ~ x", small_table, BRIEF, client=client)
    with joblib.parallel_config(backend="dask"), pytest.raises(ValueError, match="another fpmodel"):
        fp.bootstrap(small_fit, 10, progress=False)


def test_workers_whose_fpmodel_cannot_read_a_task_are_refused(client, small_table):
    def hide():
        sys.modules["hidden"] = sys.modules[name]
        sys.modules[name] = None

    name = Code.__module__
    client.run(lambda: __import__(name) and None)
    client.run(hide)
    try:
        with pytest.raises(ValueError, match="another fpmodel"):
            quick_fit("y ~ x", small_table, BRIEF, client=client)
    finally:
        client.run(lambda: sys.modules.update({name: sys.modules.pop("hidden")}))


@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize("on_threads", [False, True])
def test_a_notebooks_class_sees_a_new_value_of_its_variable(client, small_table, on_threads):
    def noise(space, client):
        link = fp.TobitLink(noise=space["Own"]())
        return quick_fit("y ~ x", small_table, BRIEF, link=link, client=client).noise_variance

    spaces = [{"__name__": "__main__"} for _ in range(2)]
    for space, width in zip(spaces, (9, 2.5), strict=True):
        exec(NOISE.format(WIDTH=width), space)
    with cluster(1, processes=False) if on_threads else nullcontext(client) as used:
        old = noise(spaces[0], used)
        spaces[0]["WIDTH"] = 2.5
        assert noise(spaces[0], used) == noise(spaces[0], None) == noise(spaces[1], None) != old


def test_workers_that_come_late_are_all_used_and_change_no_sum():
    def slow(value):
        time.sleep(0.03)
        return value, {distributed.get_worker().address: 1}

    values = list(np.random.default_rng(0).normal(size=(37, 50)) * np.logspace(0, 9, 37)[:, None])
    with cluster(1, processes=False) as own:
        held = Held.of(values, Cluster(own, Code.of(None))).map(np.negative)
        other = Held.of(values, held.client, len(held.shares))
        own.cluster.scale(4)
        own.wait_for_workers(4)
        assert any(len(held.total(slow)[1]) == 4 for _ in range(30))
        assert len(held.shares) == 16
        assert np.array_equal(other.total(np.subtract, held), 2 * summed(values))


@pytest.mark.parametrize("last_on_it", [0, 2, 5])
def test_a_client_that_closes_costs_no_fit(small_table, last_on_it):
    local = quick_fit("y ~ x", small_table, BRIEF)

    def fit_while_closing():
        with cluster(1, processes=False) as own:
            iterations = BRIEF.iterate("y ~ x", small_table, seed=1, client=own)
            before = list(islice(iterations, last_on_it))
        every = [*before, *iterations]
        assert every[0].history.sizes["iteration"] == 1
        return every[-1].fit()

    with pytest.warns(UserWarning, match="client has closed"):
        found = fit_while_closing()
    assert found.history.sizes["iteration"] == 5
    assert np.isfinite(found._record.final_draws["weights"]).all()
    np.testing.assert_allclose(found.bands()["se"], local.bands()["se"], rtol=0.05)
    # The chains begin again if the client closes among the iterations.
    slack = 0.25 * local.bands()["se"] * (last_on_it == 2)
    assert (abs(found.coef() - local.coef()) <= slack).all()


def test_the_manuals_cluster_listens_on_loopback_only():
    def listening():
        return {
            each.laddr for each in psutil.Process().net_connections() if each.status == "LISTEN"
        }

    page = (Path(__file__).parents[2] / "docs/long-runs.md").read_text("utf-8")
    before, options = listening(), eval(re.search("^local = (.*)$", page, re.MULTILINE)[1])
    assert "Client(processes=False, **local)" in page
    with distributed.Client(processes=False, **options):
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
