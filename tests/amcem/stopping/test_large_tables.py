"""A large table is judged from its first iteration. The size that counts as large is lowered
here."""

import attrs
import numpy as np
import pytest

import fpmodel as fp

RUNNER = fp.AMCEM(process=fp.LatentGaussianProcess(fp.BSplineBasis(8)), n_draws=2)
DENSE = fp.Simulation(n_subjects=40, n_times=150).sample(1)


@pytest.fixture(autouse=True)
def _small_is_large(monkeypatch):
    monkeypatch.setattr("fpmodel.amcem.stopping.monitor.LARGE_TABLE", 1000)


def fit(table=DENSE, **parts):
    return attrs.evolve(RUNNER, **parts).fit("y ~ x", table, seed=1, progress=False)


@pytest.mark.slow
def test_a_dense_table_ends_soon_and_near_a_long_runs_estimate():
    quick = fit()
    assert quick.converged
    assert quick.history.sizes["iteration"] <= 3
    long = fit(stopping=fp.Settled(100), n_draws=32)
    # The tolerance is a quarter of a standard error, in root mean square.
    assert np.sqrt((((quick.coef() - long.coef()) / long.bands()["se"]) ** 2).mean()) < 1 / 4
    ours, theirs = quick.intervals(), long.intervals()
    assert np.all(np.abs(ours["estimate"] - theirs["estimate"]) <= theirs["se"] / 2)


class TooWide(fp.GibbsSampler):
    def sample(self, target, start, n_draws, rng):
        wrong = attrs.evolve(target, grid_noise_sd=1.5 * target.grid_noise_sd)
        return super().sample(wrong, start, n_draws, rng)


@pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
def test_its_draws_are_judged_however_good_its_start_is():
    with pytest.warns(fp.ConvergenceWarning, match="do not follow their target"):
        assert not fit(sampler=TooWide()).converged


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"start": fp.FlatStart()},
        {"stopping": fp.Settled(15)},
        {"tolerance": 1e-7},
    ],
    ids=lambda parts: next(iter(parts)),
)
def test_it_goes_on_if_the_start_is_rough_or_more_is_asked_for(parts):
    with pytest.warns(fp.ConvergenceWarning, match="not converged after 3 iterations"):
        fit(**parts, max_iter=3)


@pytest.mark.slow
def test_it_goes_on_after_the_step_that_undoes_the_starts_bias():
    """With few rows for each subject, that step is far longer than the tolerance."""
    with pytest.warns(fp.ConvergenceWarning, match="not converged after 2 iterations"):
        fit(fp.Simulation(n_subjects=3000).sample(1), max_iter=2)
