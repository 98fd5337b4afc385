"""Ctrl-C at random moments gives the work so far or a plain KeyboardInterrupt."""

import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

# The signals for each call and number of threads. The slowest calls get fewer.
COUNTS = {"tuning": 10, "start": 20, "iterations": 35, "mixture": 20}
COUNTS |= {"to_arviz": 5, "bootstrap": 10, "save": 8}
# A long call repeats itself, so its first part stands for the rest.
MAX_DELAY = 0.15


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
        wanted = "raised" if name in ("to_arviz", "bootstrap", "save") else "partial"
        assert found[wanted] >= 3, (name, found)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
