"""Every call that writes a file, under a limit on its size. A child process bears the limit."""

import errno
import gc
import os
import warnings
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path

import attrs
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.cli import main
from tests.helpers import QUICK, assert_same, assert_same_history, in_new_python, quick_fit

resource = pytest.importorskip("resource")
SHORT = attrs.evolve(QUICK, stopping=fp.AfterIterations(4))


@contextmanager
def room_for(n_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def saving(table):
    fit = quick_fit("y ~ x", table, SHORT)
    fit.save("fit.nc")
    before = files()
    for room in (0, 300_000, len(before["fit.nc"]) - 1):
        with room_for(room), pytest.raises(OSError, match=r"'fit\.nc'"):
            fit.save("fit.nc")
        assert files() == before
    fit.save("again.nc")
    assert_same(fp.load("again.nc"), fit)


def running(table):
    whole = quick_fit("y ~ x", table, SHORT, draws_file="whole.nc")
    size = Path("whole.nc").stat().st_size
    for room in (0, size // 20, size // 2, size - 1):
        options = {"checkpoint": f"{room}.npz", "draws_file": f"{room}.nc"}
        with room_for(room), pytest.warns(UserWarning, match="cannot write"):
            fit = quick_fit("y ~ x", table, SHORT, **options)
        assert_same_history(fit.history, whole.history)
        is_lost = fit.draws["latent"].isnull().all(["chain", "draw", "observation"]).values
        assert is_lost[-1]
        assert is_lost[0] == (room < size // 2)
        xr.testing.assert_equal(
            *(each.draws.compute().isel(iteration=~is_lost) for each in (fit, whole))
        )
        assert_same(quick_fit("y ~ x", table, SHORT, **options), whole)


def resuming(table):
    options = {"checkpoint": "run.npz", "draws_file": "draws.nc"}
    quick_fit("y ~ x", table, stopping=fp.AfterIterations(2), **options)
    before = files()
    with room_for(5000), pytest.warns(UserWarning, match="cannot write"):
        quick_fit("y ~ x", table, SHORT, **options)
    assert files() == before
    assert_same(quick_fit("y ~ x", table, SHORT, **options), quick_fit("y ~ x", table, SHORT))


def studying(table):
    cells, options = [fp.Simulation(n_subjects=20)], {"path": "study.nc", "progress": False}
    fp.simulation_study(SHORT, cells, n_replicates=1, **options)
    before = files()
    with room_for(5000), pytest.raises(OSError, match=r"study\.nc"):
        fp.simulation_study(SHORT, cells, n_replicates=2, **options)
    assert files() == before


def commanding(table):
    table.to_csv("visits.csv", index=False)
    before = files()
    model = ["--formula", "y ~ x", "--subject", "subject", "--time", "time", "--n-basis", "4"]
    with room_for(100_000), redirect_stderr(StringIO()) as said:
        assert main(["fit", "visits.csv", *model]) == 2
    (line,) = said.getvalue().splitlines()
    assert line.endswith(f"{os.strerror(errno.EFBIG)}: 'visits-fit.nc'")
    assert files() == before


def try_all(folder):
    warnings.simplefilter("error", UserWarning)
    table = fp.Simulation(n_subjects=40, n_times=8).sample(1)
    for case in (saving, running, resuming, studying, commanding):
        (Path(folder) / case.__name__).mkdir()
        os.chdir(Path(folder) / case.__name__)
        case(table)


@pytest.mark.slow
def test_a_full_disk_costs_one_error_or_warning_and_no_work(tmp_path):
    code = "import sys; from tests.storage.test_full_disk import try_all\n"
    code += f"sys.unraisablehook = print; try_all({str(tmp_path)!r})"
    assert in_new_python(code) == ""
