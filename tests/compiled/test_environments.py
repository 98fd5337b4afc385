"""numba without a cache, and without compiling."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from fpmodel.compiled.jit import compiled

FITS = """
import fpmodel as fp
from tests.helpers import quick_fit
table = fp.Simulation(n_subjects=8, n_times=4).sample(1)
for sampler in fp.GibbsSampler(), fp.BlockedGibbsSampler():
    process = fp.LatentGaussianProcess(fp.BSplineBasis(4))
    options = {"max_iter": 2, "n_chains": 1}
    print(quick_fit("y ~ 1", table, sampler=sampler, process=process, **options).noise_variance)
"""


def test_a_loop_with_nowhere_to_be_cached_still_runs(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert compiled(lambda number: number + 1)(1) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_without_the_compiler_a_fit_is_the_same(capsys):
    plain = subprocess.run(
        [sys.executable, "-c", FITS],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert plain.returncode == 0, plain.stderr
    exec(FITS)
    found, expected = (np.loadtxt(text.split()) for text in (plain.stdout, capsys.readouterr().out))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_the_progress_bar_says_that_the_first_fit_compiles():
    code = """
import sys, fpmodel as fp
for _ in range(2):
    runner = fp.AMCEM(stopping=fp.AfterIterations(1))
    runner.fit("y ~ x", fp.Simulation(n_subjects=20).sample(1), seed=1)
    print("the fit has ended", file=sys.stderr)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    first, second, _ = run.stderr.split("the fit has ended")
    assert "compiling" in first
    assert "compiling" not in second


@pytest.mark.parametrize("was_on", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(was_on):
    space = {"__name__": "fpmodel.made_up"}
    exec("def fine(x): return x + 1\ndef wrong(x): return x.absent", space)
    (gc.enable if was_on else gc.disable)()
    try:
        assert compiled(space["fine"])(1) == 2
        with pytest.raises(numba.TypingError):
            compiled(space["wrong"])(1)
        assert gc.isenabled() == was_on
    finally:
        gc.enable()
