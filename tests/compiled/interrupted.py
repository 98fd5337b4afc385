"""The child of test_interrupts.py: it makes the calls that it is told to, and says how they end."""

import signal
import sys
import time
import traceback
import warnings
from pathlib import Path

import attrs

import fpmodel as fp
from tests.helpers import QUICK, quick_fit

# Large enough for two blocks, so that the threads have work.
TABLE = fp.Simulation(n_subjects=70, n_times=8).sample(1)
RUNNER = attrs.evolve(QUICK, n_draws=16, stopping=fp.AfterIterations(0))
RUNNER = attrs.evolve(RUNNER, constraint=fp.KernelShrinkage(10), draws_megabytes=2)
FOLDER = Path(sys.argv[1])


def fit(n_threads, **parts):
    return quick_fit("y ~ x", TABLE, RUNNER, n_threads=n_threads, **parts)


FITS = {n: fit(n) for n in (1, 2)}


def afresh(n_threads):
    """A fit whose final E-step is still to be made."""
    record = FITS[n_threads]._record
    return fp.Fit(attrs.evolve(record, final=attrs.evolve(record.final)))


def iterations(n_threads, **parts):
    parts |= {"start": fp.FlatStart(), "constraint": fp.Unconstrained()}
    return fit(n_threads, stopping=fp.AfterIterations(10), **parts)


def bootstrap(n_threads):
    return fp.bootstrap(FITS[n_threads], 10, seed=1, progress=False)


CALLS = {
    "tuning": lambda n: fit(n, constraint=fp.KernelShrinkage()),
    "start": fit,
    "iterations": iterations,
    "mixture": lambda n: iterations(n, link=fp.LogitLink()),
    "to_arviz": lambda n: afresh(n).to_arviz(),
    "bootstrap": bootstrap,
    "save": lambda n: FITS[n].save(FOLDER / "fit.nc"),
    "load": lambda n: fp.load(FOLDER / "fit.nc"),
}


def say(text):
    print(text, flush=True)


def outcome(call, n_threads, is_waiting):
    """After the call, wait for the signal. If it never arrives, the call has swallowed it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            say("begun")
            result = call(n_threads)
            if any("interrupted" in str(each.message) for each in caught):
                return "partial" if result.coef().notnull().all() else "not finite"
            for _ in range(300 * is_waiting):
                time.sleep(0.01)
            return "lost" if is_waiting else "whole"
        except KeyboardInterrupt as interrupt:
            frames = traceback.extract_tb(interrupt.__traceback__)
            if type(interrupt) is not KeyboardInterrupt:
                return repr(interrupt)
            return "raised" if len(frames) > 1 else "late"


def hosts_handler(*_):
    """As Spyder and reticulate have."""
    raise KeyboardInterrupt


signal.signal(signal.SIGINT, hosts_handler)
FITS[1].save(FOLDER / "fit.nc")
for line in sys.stdin:
    name, n_threads, is_waiting = line.split()
    found = outcome(CALLS[name], int(n_threads), int(is_waiting))
    is_restored = signal.getsignal(signal.SIGINT) is hosts_handler
    say(found if is_restored else "handler left behind")
fp.load(FOLDER / "fit.nc")
