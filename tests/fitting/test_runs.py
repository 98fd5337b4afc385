"""Seeds, threads, interruption, checkpoints and limits."""

import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.amcem.algorithm import Algorithm
from tests.helpers import QUICK, assert_same, quick_fit


def stopping(iteration, stop):
    """While this holds, `stop` is called during that iteration."""
    iterate = Algorithm.iterate

    def watched(self, state, *arguments):
        if state.iteration + 1 == iteration:
            stop()
        return iterate(self, state, *arguments)

    return mock.patch.object(Algorithm, "iterate", watched)


def press_control_c():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.slow(strict=True)
def test_a_seed_repeats_a_fit(small_table, small_fit):
    assert_same(quick_fit("y ~ x", small_table), small_fit)
    assert quick_fit("y ~ x", small_table, seed=2).noise_variance != small_fit.noise_variance
    unseeded = quick_fit("y ~ x", small_table, seed=None)
    assert_same(quick_fit("y ~ x", small_table, seed=unseeded.seed), unseeded)


@pytest.mark.slow(strict=True)
def test_threads_change_nothing():
    table = fp.Simulation(n_subjects=500, design="irregular").sample(1)
    assert_same(*(quick_fit("y ~ x", table, n_threads=n) for n in (1, 3)))


def test_progress_shows_phase_and_iteration(small_table, capsys):
    fit = quick_fit("y ~ x", small_table, constraint=fp.AdaptiveTruncation(), progress=True)
    count = fit.history.sizes["iteration"]
    shown = capsys.readouterr().err
    assert all(text in shown for text in ("tighten", "settle", f"converged: iteration {count}"))


@pytest.mark.parametrize("max_iter", [1, 10])
def test_a_short_run_says_what_to_try(small_table, max_iter):
    with pytest.warns(fp.ConvergenceWarning, match="Raise max_iter"):
        fit = quick_fit("y ~ x", small_table, max_iter=max_iter)
    assert not fit.converged
    assert "NOT converged" in repr(fit)
    assert fit.history.sizes["iteration"] == fit.draws.sizes["iteration"] == max_iter


@pytest.mark.parametrize("streaming", [False, True])
def test_control_c_returns_the_fit_so_far_and_a_checkpoint_goes_on(
    small_table, small_fit, tmp_path, streaming
):
    files = {"checkpoint": tmp_path / "run", "draws_file": streaming and tmp_path / "draws.nc"}
    with pytest.warns(fp.ConvergenceWarning, match="interrupted"), stopping(9, press_control_c):
        part = quick_fit("y ~ x", small_table, **files)
    assert not part.converged
    assert part.draws.sizes["iteration"] == 8 + 1
    assert np.isfinite(part.coef()).all()
    assert np.isfinite(part.draws["latent"][-1]).all()
    assert_same(quick_fit("y ~ x", small_table, **files), small_fit)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_control_c_while_choosing_the_smoothing(small_table):
    class Tuned(fp.Unconstrained):
        def tune(self, pilot):
            for _ in pilot.iterates(fp.AdaptiveTruncation(0.1, 3)):
                pass

    with pytest.warns(fp.ConvergenceWarning, match="interrupted"), stopping(2, press_control_c):
        fit = quick_fit("y ~ x", small_table, constraint=Tuned())
    assert not fit.converged
    assert fit.history.sizes["iteration"] == 1


@pytest.mark.parametrize("call", [fp.AMCEM.fit, fp.AMCEM.iterate])
def test_control_c_while_the_table_is_read(small_table, call):
    class Pressing(fp.BSplineBasis):
        def resolve(self, panel):
            press_control_c()

    runner = attrs.evolve(QUICK, process=fp.LatentGaussianProcess(Pressing()))
    with pytest.raises(KeyboardInterrupt):
        call(runner, "y ~ x", small_table)


def test_control_c_in_the_last_iteration_is_reported(small_table):
    with pytest.warns(fp.ConvergenceWarning, match="interrupted"), stopping(4, press_control_c):
        quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(4))


def test_control_c_leaves_a_component_that_never_returns(small_table):
    def press_for_ever():
        while True:
            press_control_c()

    with pytest.warns(fp.ConvergenceWarning, match="interrupted"), stopping(2, press_for_ever):
        fit = quick_fit("y ~ x", small_table)
    assert fit.history.sizes["iteration"] == 1 + 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
def test_a_killed_run_goes_on_to_the_same_answer(small_table, small_fit, tmp_path):
    script = f"""
import os, fpmodel as fp
from tests.fitting.test_runs import quick_fit, stopping
table = fp.Simulation(n_subjects=40, n_times=8).sample(1)
with stopping(9, lambda: os._exit(9)):
    quick_fit("y ~ x", table, checkpoint={str(tmp_path / "run")!r})
"""
    killed = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2])
    assert killed.returncode == 9
    assert (tmp_path / "run").exists()
    assert_same(quick_fit("y ~ x", small_table, seed=None, checkpoint=tmp_path / "run"), small_fit)


def test_a_checkpoint_of_another_run_is_refused_and_kept(small_table, tmp_path):
    path = tmp_path / "run"
    quick_fit("y ~ x", small_table, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other data or settings"):
        quick_fit("y ~ x", small_table[1:], checkpoint=path)
    with pytest.raises(ValueError, match="seed 1"):
        quick_fit("y ~ x", small_table, checkpoint=path, seed=2)
    with pytest.raises(ValueError, match="exists"):
        quick_fit("y ~ x", small_table, draws_file=path)
    assert path.read_bytes() == before
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not an fpmodel checkpoint"):
        quick_fit("y ~ x", small_table, checkpoint=path)


@pytest.mark.parametrize(
    "settings",
    [{"link": fp.ProbitLink}, {"sampler": fp.MLStep()}, {"max_iter": 0}, {"n_draws": 10**6}],
)
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        fp.AMCEM(**settings)


class ShortBasis(fp.Basis):
    def evaluate(self, times, derivative=0):
        return fp.BSplineBasis(4).evaluate(np.unique(times), derivative)


class LooseSampler(fp.Sampler):
    def sample(self, target, start, n_draws, rng):
        return rng.normal(size=(len(start), n_draws, start.shape[1])), {}


class NarrowStep(fp.MLStep):
    def maximize(self, statistics):
        return attrs.evolve(super().maximize(statistics), covariance=np.eye(1))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"process": fp.LatentGaussianProcess(ShortBasis())}, "ShortBasis must give a row"),
        ({"sampler": LooseSampler()}, "LooseSampler must return draws"),
        ({"mstep": NarrowStep()}, "covariance the shape"),
    ],
)
def test_a_broken_component_is_named_before_compiled_code_sees_it(parts, message):
    table = fp.Simulation(design="missing", n_subjects=20).sample(1)
    with pytest.raises(ValueError, match=message):
        quick_fit("y ~ x", table, **parts)


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_a_domain_far_wider_than_the_data_gets_a_warning(small_table):
    with pytest.warns(fp.DataWarning, match="cover only 29% of the domain"):
        quick_fit("y ~ x", small_table, domain=(0, 3))


def test_control_c_between_iterations(small_table, monkeypatch):
    iterations = QUICK.iterate("y ~ x", small_table, seed=1)
    next(iterations)

    def interrupted(n_threads):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr("fpmodel.fitting.driver.use_threads", interrupted)
    with pytest.warns(fp.ConvergenceWarning, match="after 2 iterations: it was interrupted"):
        next(iterations).fit()
