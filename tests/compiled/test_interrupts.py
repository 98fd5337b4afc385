"""Ctrl-C at random moments gives the work so far or a plain KeyboardInterrupt."""

import gc
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import numba
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.compiled.jit import compiled
from tests.helpers import quick_fit

# The signals for each call and number of threads. The slowest calls get fewer.
COUNTS = {"tuning": 10, "start": 20, "iterations": 35, "mixture": 20}
COUNTS |= {"to_arviz": 5, "bootstrap": 10, "save": 8, "load": 8}
# A long call repeats itself, so its first part stands for the rest.
MAX_DELAY = 0.15


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_control_c_at_any_moment(tmp_path):
    command = [sys.executable, "-m", "tests.compiled.interrupted", tmp_path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    rng, outcomes = np.random.default_rng(0), {name: Counter() for name in COUNTS}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as child:

        def attempt(name, n_threads, delay=None):
            print(name, n_threads, int(delay is not None), file=child.stdin)
            assert child.stdout.readline() == "begun\n"
            began = time.perf_counter()
            if delay is not None:
                time.sleep(delay)
                child.send_signal(signal.SIGINT)
            found = child.stdout.readline().strip()
            allowed = ["whole"] if delay is None else ["partial", "raised", "late"]
            assert found in allowed, (name, n_threads, delay, child.poll())
            outcomes[name][found] += 1
            return time.perf_counter() - began

        for name, count in COUNTS.items():
            length = attempt(name, 1)
            if name in ("mixture", "to_arviz", "save"):  # their first call imports or compiles
                length = attempt(name, 1)
            for n_threads in (1, 2):
                for delay in rng.uniform(0, min(length, MAX_DELAY), count):
                    attempt(name, n_threads, delay)
        child.stdin.close()
        assert child.wait() == 0
    for name, found in outcomes.items():
        wanted = "raised" if name in ("to_arviz", "bootstrap", "save", "load") else "partial"
        assert found[wanted] >= 3, (name, found)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def callbacks_of(loop, arguments):
    """The Python functions that run while a compiled loop is entered and left."""
    called = []
    gc.disable()  # An exception in a finalizer is only printed.
    sys.setprofile(lambda frame, event, _: event == "call" and called.append(frame.f_code.co_name))
    try:
        result = loop(*arguments)
    finally:
        sys.setprofile(None)
        gc.enable()
    return result, [name for name in called if name != loop.__name__]


def test_a_generator_would_be_seen_to_call_python():
    loop, arguments = compiled(lambda bits: 1), [np.random.SFC64(1)]
    loop(*arguments)
    assert "cast" in callbacks_of(loop, arguments)[1]


@pytest.mark.slow(strict=True)
def test_no_python_runs_while_a_compiled_loop_is_entered_or_left(small_table, monkeypatch):
    """An exception there, which is what Ctrl-C is, can crash the interpreter."""

    def use_every_loop():
        parts = [{"sampler": fp.BlockedGibbsSampler()}, {"sampler": fp.ExactHMCSampler()}]
        for each in [*parts, {"link": fp.LogitLink()}, {"constraint": fp.AdaptiveTruncation()}]:
            fit = quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(4), **each)
        fit.residuals(), fit.log_likelihood()
        density = fp.AMCEM(stopping=fp.AfterIterations(0), n_threads=1)
        density = density.fit("y ~ x", small_table, seed=1, progress=False).log_density()
        density(density.initial)

    def watched(loop):
        def call(*arguments):
            result, called = callbacks_of(loop, arguments)
            found.setdefault(loop.__name__, set()).update(called)
            return result

        return call

    use_every_loop()
    found = {}
    for module in [each for name, each in sys.modules.items() if name.startswith("fpmodel.")]:
        for name, loop in list(vars(module).items()):
            if isinstance(loop, numba.core.dispatcher.Dispatcher):
                monkeypatch.setattr(module, name, watched(loop))
    use_every_loop()
    assert found.keys() >= {"_sweep", "_travel", "redraw", "draw_variances", "update_sites"}
    assert {name: called for name, called in found.items() if called} == {}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_control_c_waits_for_the_compiler():
    """LLVM's callbacks would discard it, and leave numba without the code that it has made."""

    presses = [signal.SIGINT]

    def inner():
        pass

    @numba.extending.overload(inner)
    def press_while_compiling():
        if presses:
            signal.pthread_kill(threading.main_thread().ident, presses.pop())
        return lambda: 1

    space = {"inner": inner}
    exec("def outer(): return inner()", space)
    loop = compiled(space["outer"])
    with pytest.raises(KeyboardInterrupt):
        loop()
    assert loop.signatures
    assert loop() == 1
