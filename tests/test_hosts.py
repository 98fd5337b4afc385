"""What other systems and host programs do to a fit, imitated."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import xarray as xr
from threadpoolctl import threadpool_limits

import fpmodel as fp
from fpmodel.cli import main
from fpmodel.compiled import threads
from fpmodel.storage import files, screening
from tests.evaluation.test_jobs import blas_threads
from tests.helpers import in_new_python, quick_fit

FIXTURES = Path(__file__).parent / "fixtures"
MODEL = ["--formula", "y ~ x", "--subject", "subject", "--time", "time"]


def assert_same(first, second):
    histories = (fit.history.drop_vars("seconds") for fit in (first, second))
    xr.testing.assert_identical(*histories)
    xr.testing.assert_identical(first.draws, second.draws)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_control_c_while_loading_does_not_blame_the_file(monkeypatch):
    screen = screening.screen

    def pressed(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        screen(*arguments)

    monkeypatch.setattr(screening, "screen", pressed)
    with pytest.raises(KeyboardInterrupt):
        fp.load(FIXTURES / "fit-format-2.nc")


@pytest.mark.slow
def test_files_of_every_version_load_where_no_process_can_be_started():
    code = """
import pathlib, sys, fpmodel as fp
def forbid(event, _):
    if event.startswith(("subprocess.", "os.fork", "os.posix_spawn", "os.exec", "os.spawn")):
        raise PermissionError(event)
sys.executable = ""
sys.addaudithook(forbid)
print(len([fp.load(each) for each in pathlib.Path("tests/fixtures").glob("fit-format-?.nc")]))
"""
    assert in_new_python(code) == "4\n"


@pytest.fixture
def refuse(monkeypatch):
    """As Windows does, whenever `refuse.when(path)` holds."""
    rule, replace = SimpleNamespace(count=0), os.replace

    def on_windows(source, target):
        if rule.when(Path(target)):
            rule.count += 1
            raise PermissionError(13, "Access is denied", str(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", on_windows)
    monkeypatch.setattr(files, "PAUSES", (0, 0, 0))
    return rule


def test_a_refused_rename_is_tried_again(small_table, small_fit, tmp_path, refuse):
    refuse.when = lambda path: path.parent == tmp_path and refuse.count % 3 < 2
    fit = quick_fit("y ~ x", small_table, checkpoint=tmp_path / "run")
    assert_same(fit, small_fit)
    refuse.count = 0
    fit.save(tmp_path / "fit.nc", draws=False)
    assert refuse.count == 2
    assert sorted(each.name for each in tmp_path.iterdir()) == ["fit.nc", "run"]


def test_a_checkpoint_that_stays_held_does_not_end_the_run(
    small_table, small_fit, tmp_path, refuse
):
    refuse.when = lambda path: path.name == "run"
    with pytest.warns(UserWarning, match="run goes on, but cannot write.*denied"):
        assert_same(quick_fit("y ~ x", small_table, checkpoint=tmp_path / "run"), small_fit)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("held", ["out.csv", "out.nc"])
def test_a_file_open_in_another_program_loses_no_result(
    small_table, tmp_path, refuse, capsys, held
):
    small_table.to_csv(tmp_path / "visits.csv", index=False)
    for name in ("out.csv", "out.nc"):
        (tmp_path / name).write_text("old")
    refuse.when = lambda path: path.name == held
    options = [*MODEL, "--n-basis", "4", "--out", str(tmp_path / "out"), "--force"]
    assert main(["fit", str(tmp_path / "visits.csv"), *options]) == 2
    (kept,) = tmp_path.glob(".out-*")
    assert f"{held}, whose new content is in {kept}" in capsys.readouterr().err
    assert (tmp_path / held).read_text() == "old"
    new = {name: kept if name == held else tmp_path / name for name in ("out.csv", "out.nc")}
    assert fp.load(new["out.nc"]).converged
    assert "estimate" in pd.read_csv(new["out.csv"])


@pytest.mark.parametrize("term", ["C(site)", "C(site // 2)", "x:C(site, levels=[0, 1, 2])"])
def test_an_unseen_level_is_refused_whatever_the_warnings_filters(small_table, term, monkeypatch):
    table = small_table.assign(site=small_table["subject"].astype("category").cat.codes % 3)
    fit = quick_fit(f"y ~ {term}", table, stopping=fp.AfterIterations(0))
    new = pd.DataFrame({"subject": ["new"], "x": 0.0, "site": 7})

    def is_refused(_):
        with pytest.raises(ValueError, match="never saw"):
            fit.predict(new, [0.5])
        return True

    # Another thread that leaves catch_warnings undoes any filter, which this makes certain.
    with warnings.catch_warnings(record=True, action="always") as caught:
        monkeypatch.setattr(warnings, "simplefilter", lambda *_, **__: None)
        with ThreadPoolExecutor(4) as pool:
            assert all(pool.map(is_refused, range(40)))
    assert not caught


@pytest.mark.slow
def test_after_a_fit_another_thread_can_limit_blas():
    code = """
import threading, fpmodel as fp
from tests.test_hosts import *
def limit():
    with threadpool_limits(3, "blas"):
        print(blas_threads())
quick_fit("y ~ x", fp.Simulation(n_subjects=20).sample(1), stopping=fp.AfterIterations(0))
thread = threading.Thread(target=limit)
thread.start()
"""
    assert in_new_python(code, OPENBLAS_NUM_THREADS="2") in ("{3}\n", "set()\n")


def test_a_limit_that_is_each_threads_own_holds_on_the_workers(monkeypatch):
    """MKL's is."""
    library, own = next(iter(threads._blas().lib_controllers), None), threading.local()
    if library is None:
        pytest.skip("this BLAS has no threads that can be set")
    monkeypatch.setattr(type(library), "get_num_threads", lambda _: getattr(own, "count", 8))
    monkeypatch.setattr(type(library), "set_num_threads", lambda _, n: setattr(own, "count", n))
    monkeypatch.setattr(threads._blas(), "lib_controllers", [library])
    with threads.use_threads(2):
        assert threads.in_parallel(lambda _: library.num_threads, range(6)) == [1] * 6
    assert library.num_threads == 8


def test_the_users_limit_is_back_after_a_fit(small_table):
    with threadpool_limits(2, "blas"):
        quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(0), n_threads=2)
        assert blas_threads() <= {2}


@pytest.mark.filterwarnings("ignore:a simultaneous band")
@pytest.mark.filterwarnings("ignore:the bands' centre")
@pytest.mark.slow
def test_no_console(small_table, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(sys, "stdout", None)
    fit = quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(0), progress=True)
    assert fp.bootstrap(fit, 10, seed=1).bands().notnull().all()
    small_table.to_csv(tmp_path / "visits.csv", index=False)
    assert main(["fit", str(tmp_path / "visits.csv"), *MODEL, "--out", str(tmp_path)]) == 0


@pytest.mark.slow
def test_a_fit_goes_on_after_the_main_thread_has_ended():
    code = """
import threading, fpmodel as fp
def work():
    threading.main_thread().join()
    fit = fp.AMCEM(n_threads=2).fit("y ~ x", fp.Simulation(n_subjects=70).sample(1), seed=1)
    print(fit.converged, fit.has_errors)
threading.Thread(target=work).start()
"""
    assert in_new_python(code) == "True True\n"


@pytest.mark.slow(strict=True)
def test_no_signal_handler_is_set(small_table, tmp_path, monkeypatch):
    """Python cannot put back one that C installed, as polars does."""
    monkeypatch.setattr(signal, "signal", lambda *_: pytest.fail("a handler was set"))
    quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(2)).save(tmp_path / "fit.nc")
    assert fp.load(tmp_path / "fit.nc").to_arviz()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_the_tests_of_control_c_pass_in_a_background_job():
    chosen = "tests/test_hosts.py::test_control_c_while_loading_does_not_blame_the_file"
    command = f"trap '' INT; exec '{sys.executable}' -m pytest -q --timeout 120 {chosen}"
    run = subprocess.run(command, shell=True, cwd=FIXTURES.parents[1], capture_output=True)
    assert b"1 passed" in run.stdout
