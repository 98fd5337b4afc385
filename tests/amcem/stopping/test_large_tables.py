"""When a large table's start is its estimate. The size that counts as large is lowered here."""

import attrs
import numpy as np
import pytest

import fpmodel as fp

RUNNER = fp.AMCEM(process=fp.LatentGaussianProcess(fp.BSplineBasis(8)), n_draws=2)
DENSE = fp.Simulation(n_subjects=40, n_times=150).sample(1)


@pytest.fixture(autouse=True)
def _small_is_large(monkeypatch):
    for module in ("settled", "monitor"):
        monkeypatch.setattr(f"fpmodel.amcem.stopping.{module}.LARGE_TABLE", 1000)


def fit(table=DENSE, **parts):
    return attrs.evolve(RUNNER, **parts).fit("y ~ x", table, seed=1, progress=False)


@pytest.mark.slow
def test_a_dense_tables_start_is_kept_and_is_near_a_long_runs_estimate():
    found = fit()
    assert found.converged
    assert found.history.sizes["iteration"] == 2
    assert np.array_equal(found.coef(), fit(stopping=fp.AfterIterations(0)).coef())
    assert "the start was already within the tolerance" in found.summary()
    long = fit(stopping=fp.Settled(150), n_draws=32)
    assert np.all(np.abs(found.coef() - long.coef()) < long.bands()["se"] / 4)
    ours, theirs = found.intervals(), long.intervals()
    assert np.all(np.abs(ours["estimate"] - theirs["estimate"]) <= theirs["se"] / 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"table": fp.Simulation(n_subjects=3000).sample(1)},
        {"mstep": fp.REMLStep()},
        {"constraint": fp.AdaptiveTruncation(0.05)},
        {"start": fp.FlatStart()},
        {"refresh": False},
        {"scale_gradient": False},
        {"stopping": fp.Settled(15)},
        {"tolerance": 1e-7},
    ],
    ids=lambda parts: next(iter(parts)),
)
@pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning")
def test_the_draws_decide_if_the_start_is_rough_or_something_else_is_asked_for(parts):
    history = fit(**parts, max_iter=6).history["noise_variance"]
    assert len(history) == 6
    assert history[-1] != history[0]
