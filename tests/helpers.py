"""Fits that take a fraction of a second."""

import os
import subprocess
import sys
from pathlib import Path

import attrs
import xarray as xr

import fpmodel as fp

# The default estimator, with fewer draws and a looser tolerance.
QUICK = fp.AMCEM(n_draws=4, tolerance=0.1, n_threads=1)


def quick_fit(formula, table, runner=QUICK, **options):
    """`options` are arguments of `AMCEM` or of its `fit`."""
    parts = {name: options.pop(name) for name in attrs.fields_dict(fp.AMCEM) if name in options}
    options = {"seed": 1, "progress": False} | options
    return attrs.evolve(runner, **parts).fit(formula, table, **options)


def assert_same_history(first, second):
    """But for the seconds."""
    xr.testing.assert_identical(first.drop_vars("seconds"), second.drop_vars("seconds"))


def assert_same(first, second):
    assert_same_history(first.history, second.history)
    xr.testing.assert_identical(first.draws, second.draws)


def in_new_python(code, **environment):
    """What the code prints."""
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout
