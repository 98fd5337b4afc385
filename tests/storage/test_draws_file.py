import io
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.storage import draws_file
from fpmodel.storage.draws_file import DrawsFile
from fpmodel.storage.edits import editing
from tests.helpers import quick_fit

DRAWS = xr.Dataset(
    {"latent": (("iteration", "chain", "draw", "row"), np.arange(96.0).reshape(4, 2, 3, 4))}
)
HOLD = "import h5py, sys; file = h5py.File(sys.argv[1]); print(flush=True); input()"


def write(file, *indexes):
    for index in indexes:
        file.write(index, DRAWS.isel(iteration=index))
    return file


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(draws_file.time, "sleep", lambda _: None)
    return write(DrawsFile(tmp_path / "draws.nc"), 0, 1)


@pytest.fixture
def holder(file):
    command = [sys.executable, "-c", HOLD, file.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield process
        process.kill()


def test_any_part_can_be_read(file):
    stored = write(file, 2, 3).dataset(4)
    for part in (
        {"iteration": -1, "chain": 0, "draw": 1, "row": 2},
        {"iteration": [3, 0], "row": [2, 0, 2]},
        {"chain": 1, "row": [1, 3]},
        {"iteration": slice(None, None, -2), "draw": slice(0)},
    ):
        xr.testing.assert_identical(stored.isel(part), DRAWS.isel(part))


def test_a_relative_path_is_resolved_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = write(DrawsFile(Path("draws.nc")), 0, 1)
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path / "other")
    write(DrawsFile(Path("draws.nc")), 0)
    xr.testing.assert_identical(write(file, 2, 3).dataset(4), DRAWS)


def test_another_runs_file_is_never_read(file):
    file.path.unlink()
    with pytest.raises(FileNotFoundError, match="draws=False"):
        file.dataset(2).load()
    write(DrawsFile(file.path), 0, 1)
    with pytest.raises(OSError, match="another run"):
        file.dataset(2).load()


@pytest.mark.filterwarnings("error")
def test_a_short_lock_is_waited_for(file, holder, monkeypatch):
    def sleep(pause):
        if pause and holder.poll() is None:
            holder.communicate(b"\n")

    monkeypatch.setattr(draws_file.time, "sleep", sleep)
    xr.testing.assert_identical(write(file, 2, 3).dataset(4), DRAWS)
    assert holder.poll() == 0


@pytest.mark.usefixtures("holder")
def test_a_lasting_lock_loses_nothing(file):
    with pytest.warns(UserWarning, match="open elsewhere") as caught:
        write(file, 2, 3)
    assert len(caught) == 1
    xr.testing.assert_identical(file.dataset(4), DRAWS)


def test_an_open_file_that_cannot_be_replaced_as_on_windows(file, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("os.replace", refuse)
    monkeypatch.setattr("fpmodel.storage.files.PAUSES", ())
    with h5py.File(file.path), pytest.warns(UserWarning, match=r"the copy .*draws-\w+\.nc"):
        write(file, 2, 3)
    xr.testing.assert_identical(file.dataset(4), DRAWS)


def test_a_file_that_cannot_be_written_does_not_end_the_run(file):
    away = file.path.rename(file.path.with_name("away.nc"))
    with pytest.warns(UserWarning, match="NaN from iteration 3"):
        write(file, 2, 3)
    away.rename(file.path)
    xr.testing.assert_identical(file.dataset(4), DRAWS.where(DRAWS.latent < 48))


def test_a_resumed_run_is_told_of_a_gap(file):
    resumed = DrawsFile(file.path)
    resumed.run = file.run
    with pytest.warns(UserWarning, match="lacks iterations 3 to 3"):
        write(resumed, 3)
    assert resumed.dataset(4).latent.isnull().values[:, 0, 0, 0].tolist() == [0, 0, 1, 0]


def test_a_resumed_run_leaves_another_runs_file_alone(small_table, tmp_path):
    path = tmp_path / "draws.nc"
    options = {"draws_file": path, "checkpoint": tmp_path / "run"}
    quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(1), **options)
    path.unlink()
    other = quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(2), draws_file=path, seed=2)
    before = other.draws.copy(deep=True).load()
    with pytest.warns(UserWarning, match="another run"):
        quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(2), **options)
    xr.testing.assert_identical(other.draws, before)


def test_an_edit_reads_as_a_file_would_and_is_held_back_until_it_ends(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "file"
    path.write_bytes(old := rng.bytes(100))
    plain = io.BytesIO(old)
    with editing(path) as edited:
        for start, other, size in rng.integers(1, [200, 200, 30], (60, 3)).tolist():
            content, read = rng.bytes(size), []
            for file in (plain, edited):
                file.seek(start)
                file.write(content)
                file.seek(other)
                read.append(file.read(40))
            assert read[0] == read[1]
        assert path.read_bytes() == old
    assert path.read_bytes() == plain.getvalue()
