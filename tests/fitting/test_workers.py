"""Other processes of this machine: the code that they run, and how they end."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import attrs
import joblib
import psutil
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.evaluation.jobs import run_jobs
from tests.fitting.conftest import NOISE
from tests.helpers import QUICK, quick_fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning")]
BRIEF = {"draws": 5, "tune": 5, "chains": 2, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def table():
    return fp.Simulation(n_subjects=12, n_times=5, link=fp.TobitLink()).sample(1)


def runner_with(module):
    link = fp.TobitLink(noise=module.Own())
    return attrs.evolve(QUICK, link=link, stopping=fp.AfterIterations(1))


def until(condition):
    while not (found := condition()):
        time.sleep(0.05)
    return found


def test_folds_run_the_present_code_or_are_refused(table, edited_module):
    def score(n_jobs):
        options = {"folds": 2, "seed": 1, "n_jobs": n_jobs, "progress": False}
        return fp.cross_validate(runner_with(module), "y ~ x", table, **options)["log_likelihood"]

    module = edited_module(NOISE, WIDTH=9)
    old = score(2).item()
    edited_module(NOISE, WIDTH=2.5)
    assert score(2).item() == score(1).item() != old
    module.WIDTH = 9
    with pytest.raises(ValueError, match="variables that it reads"):
        score(2)


class Elsewhere(joblib.ParallelBackendBase):
    """As a cluster is, which cannot see this machine's files."""

    def effective_n_jobs(self, n_jobs):
        return 2

    def submit(self, *_, **__):
        raise FileNotFoundError


def test_chains_run_the_present_code_here_under_any_backend(table, edited_module):
    fit = quick_fit("y ~ x", table, runner_with(module := edited_module(NOISE, WIDTH=9)))
    old = fit.sample(n_jobs=1, **BRIEF)._draws
    edited_module(NOISE, WIDTH=2.5)
    fit = quick_fit("y ~ x", table, runner_with(module))
    with joblib.parallel_config(backend=Elsewhere()):
        found = fit.sample(n_jobs=2, **BRIEF)._draws
    xr.testing.assert_allclose(found, fit.sample(n_jobs=1, **BRIEF)._draws)
    assert not found["lp"].equals(old["lp"])


DYING = """
import os, pathlib
import fpmodel as fp

class Own(fp.Prior):
    def log_density(self, problem, parameters):
        if os.getpid() != {parent}:
            try:
                pathlib.Path(__file__).with_suffix(".died").touch(exist_ok=False)
            except FileExistsError:
                return 0.0
            os._exit(9)
        return 0.0
"""


def test_a_chain_that_is_killed_costs_no_other(table, edited_module):
    prior = fp.SmoothPrior() + edited_module(DYING, parent=psutil.Process().pid).Own()
    fit = quick_fit("y ~ x", table, link=fp.TobitLink(), prior=prior)
    with pytest.warns(fp.ConvergenceWarning, match="1 of the 2 chains were killed"):
        posterior = fit.sample(n_jobs=2, **BRIEF)
    assert len(posterior._sets) == 5
    assert "less 1 whose process was killed" in posterior.summary()


def hang(path):
    path.touch()
    time.sleep(600)


def hang_in_both_kinds_of_worker(folder):
    from fpmodel.fitting.chains import _in_new_process

    ThreadPoolExecutor().submit(_in_new_process, lambda: hang(folder / "chain"))
    list(run_jobs(hang, [(folder / "job",)], 2, "jobs", False))


@pytest.mark.timeout(300)
def test_workers_end_with_their_parent(tmp_path, request):
    code = "import pathlib, sys; from tests.fitting.test_workers import *\n"
    code += "hang_in_both_kinds_of_worker(pathlib.Path(sys.argv[1]))"

    def have_ended():
        return not any(map(is_alive, children))

    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    command = [sys.executable, "-c", code, tmp_path]
    with psutil.Popen(command, cwd=request.config.rootpath, stderr=subprocess.DEVNULL) as parent:
        until(lambda: len(list(tmp_path.iterdir())) == 2 or not is_alive(parent))
        children = parent.children()
        parent.terminate()
        assert len(children) >= 3
        # The workers would sleep for far longer than this test may take.
        until(have_ended)
