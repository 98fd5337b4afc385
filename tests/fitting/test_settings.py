"""The E-step's additions, each turned off."""

import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.amcem.stopping.monitor import Monitor
from tests.amcem.samplers.cases import simulation
from tests.helpers import QUICK, assert_same, quick_fit


def gap(first, second):
    """Between two converged fits, in their reported Monte Carlo errors."""
    assert first.converged
    assert second.converged
    one, other = first._record.parameters, second._record.parameters
    distance = Monitor(first._record.problem, one).distance(one, other)
    return distance / np.hypot(
        *(f.history["monte_carlo_error"].values[-1] for f in (first, second))
    )


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["refresh", "exact_moments"])
@pytest.mark.parametrize("link", ["probit", "ordinal", "tobit"])
def test_the_answer_stays_the_same(link, setting):
    cell = simulation(link, n_subjects=60, n_times=8)
    runner = attrs.evolve(QUICK, link=cell.link, constraint=fp.KernelShrinkage(10), n_draws=16)
    gaps = []
    # A run's reported error has few degrees of freedom, so one pair would often pass 3 by chance.
    for seed in (1, 3, 5):
        usual = quick_fit("y ~ x", cell.sample(1), runner, seed=seed)
        other = quick_fit("y ~ x", cell.sample(1), runner, seed=seed + 1, **{setting: False})
        assert other.settings[setting] is False
        gaps.append(gap(usual, other))
    assert np.sqrt(np.mean(np.square(gaps))) < 3


@pytest.mark.slow
def test_without_the_scale_gradient_em_leaves_the_maximum():
    table = fp.Simulation(n_subjects=150, n_times=8).sample(1)
    parts = {"constraint": fp.Unconstrained(), "mstep": fp.MLStep(), "n_draws": 16}
    parts |= {"process": fp.LatentGaussianProcess(fp.PolynomialBasis(3))}
    start, kept, lost = (
        quick_fit("y ~ x", table, stopping=fp.AfterIterations(n), scale_gradient=on, **parts)
        .log_likelihood()
        .sum()
        for n, on in ((0, True), (60, True), (60, False))
    )
    assert lost + 1 < start < kept + 0.5


@pytest.mark.slow(strict=True)
def test_a_checkpoint_keeps_the_latent_values_when_nothing_refreshes_them(small_table, tmp_path):
    runner, path = attrs.evolve(QUICK, refresh=False, link=fp.LogitLink()), tmp_path / "run"
    quick_fit("y ~ x", small_table, runner, stopping=fp.AfterIterations(3), checkpoint=path)
    runner = attrs.evolve(runner, stopping=fp.AfterIterations(6))
    resumed = quick_fit("y ~ x", small_table, runner, checkpoint=path)
    assert_same(resumed, quick_fit("y ~ x", small_table, runner))


class Idle(fp.Sampler):
    def sample(self, target, start, n_draws, rng):
        return np.repeat(start[:, None], n_draws, axis=1), {}


@pytest.mark.parametrize("refresh", [True, False])
@pytest.mark.parametrize("link", [fp.ProbitLink(), fp.LogitLink()], ids=["probit", "logit"])
def test_a_sampler_that_does_not_move_gets_a_warning(small_table, link, refresh):
    parts = {"link": link, "refresh": refresh, "stopping": fp.AfterIterations(3)}
    with pytest.warns(fp.ConvergenceWarning, match="chains of Idle hardly move"):
        fit = quick_fit("y ~ x", small_table, sampler=Idle(), **parts)
    assert not fit.history["move_rate"].any()


@pytest.mark.filterwarnings("error")
def test_outcomes_seen_exactly_leave_nothing_to_move():
    table = fp.Simulation(n_subjects=30, link=fp.TobitLink()).sample(1)
    fit = quick_fit("y ~ x", table, link=fp.TobitLink(), stopping=fp.AfterIterations(2))
    assert fit.history["move_rate"].isnull().all()
