"""Each component gets what it asked for, and nothing else."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp
from tests.helpers import QUICK, quick_fit


def plain_fit(table, formula="y ~ x", **parts):
    return fp.AMCEM(**parts).fit(formula, table, seed=1, progress=False)


class SameConstraint(fp.AdaptiveTruncation):
    def adapt(self, state, step):
        return super().adapt(state, step)


class SameStep(fp.REMLStep):
    def maximize(self, statistics):
        return super().maximize(statistics)


class SameProcess(fp.LatentGaussianProcess):
    def restrict(self, parameters):
        return super().restrict(parameters)


class SameStart(fp.PropagationStart):
    def parameters(self, problem):
        return super().parameters(problem)


class SamePrior(fp.SmoothPrior):
    def log_density(self, problem, parameters):
        return super().log_density(problem, parameters)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("role", "kind"),
    [
        ("constraint", SameConstraint),
        ("mstep", SameStep),
        ("process", SameProcess),
        ("start", SameStart),
        ("prior", SamePrior),
    ],
)
def test_a_subclass_that_changes_nothing_has_the_same_errors(small_table, role, kind):
    ours, theirs = (plain_fit(small_table, **{role: each()}) for each in (kind, kind.__base__))
    xr.testing.assert_identical(ours.bands(), theirs.bands())


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_an_m_step_has_the_last_word_but_far_below_the_start_it_has_not_converged():
    class UnitNoise(fp.MLStep):
        def maximize(self, statistics):
            return attrs.evolve(super().maximize(statistics), noise_variance=1.0)

    table = fp.Simulation(n_subjects=40, link=fp.TobitLink()).sample(1)
    with pytest.warns(fp.ConvergenceWarning, match="below its start"):
        fit = plain_fit(table, link=fp.TobitLink(), mstep=UnitNoise())
    assert fit.noise_variance == 1
    assert not fit.converged


@attrs.frozen
class Rounded(fp.Link):
    standardized = False
    width: float

    def encode(self, outcome, table):
        return outcome.to_numpy(dtype=float)

    def intervals(self, outcomes, parameters):
        return outcomes - self.width / 2, outcomes + self.width / 2

    def simulate(self, latent, parameters, table):
        return self.width * np.round(latent / self.width)


@pytest.mark.slow(strict=True)
def test_an_earlier_fit_with_another_link_leaves_no_trace():
    table = fp.Simulation(n_subjects=60, link=fp.TobitLink()).sample(1).round({"y": 0})
    earlier, cold = (plain_fit(table, link=Rounded(width)) for width in (0.1, 1.0))
    warm = plain_fit(table, link=Rounded(1.0), start=fp.StartAt(earlier))
    error = cold.intervals()["se"].sel(parameter="noise_variance")
    assert abs(earlier.noise_variance - cold.noise_variance) > 2 * error
    assert abs(warm.noise_variance - cold.noise_variance) < error / 4


@pytest.mark.slow
def test_a_run_from_an_earlier_fit_keeps_its_own_constraint(small_table):
    earlier = plain_fit(small_table, constraint=fp.AdaptiveTruncation(0.2, 10))
    later = plain_fit(small_table, start=fp.StartAt(earlier))
    assert later.settings["constraint"] == plain_fit(small_table).settings["constraint"]
    assert np.isinf(later.history["roughness_bound"]).all()


class Idle(fp.SmoothnessConstraint):
    def adapt(self, state, step):
        return step.proposal, state


@pytest.mark.slow
@pytest.mark.parametrize(
    "runner",
    [
        fp.AMCEM(constraint=Idle()),
        fp.AMCEM(constraint=fp.AdaptiveTruncation(freeze_after=0), prior=fp.FlatPrior()),
        fp.AMCEM.as_published(constraint=Idle()),
        fp.AMCEM(prior=fp.FlatPrior()),
    ],
    ids=["idle", "no bounds", "as_published", "flat"],
)
def test_a_changing_covariate_is_not_penalized_unasked(runner):
    table = fp.Simulation(n_subjects=60, link=fp.TobitLink()).sample(1)
    table["v"] = np.random.default_rng(0).normal(size=len(table))
    parts = {"link": fp.TobitLink(), "process": fp.LatentGaussianProcess(fp.BSplineBasis(7))}
    ours = quick_fit("y ~ x + v", table, runner, **parts)
    free, smooth = (
        plain_fit(table, "y ~ x + v", constraint=constraint, **parts)
        for constraint in (fp.Unconstrained(), None)
    )
    gaps = [np.abs(each.coef() - free.coef()).sel(term="v").max() for each in (ours, smooth)]
    assert gaps[0] < gaps[1] / 4
    assert ours.log_posterior() == pytest.approx(ours.log_likelihood().sum().item(), abs=1e-9)


@pytest.mark.filterwarnings("ignore:the noise variance is almost 0")
def test_a_constraint_may_remember_anything(small_table):
    class Remembering(fp.SmoothnessConstraint):
        def adapt(self, state, step):
            return step.proposal, fp.ConstraintState(memory={"anchor_weight": 3.0})

    fit = quick_fit("y ~ x", small_table, constraint=Remembering())
    assert (fit.history["constraint_anchor_weight"] == 3).all()


@pytest.mark.filterwarnings("ignore:the noise variance is almost 0")
@pytest.mark.parametrize(("n_subjects", "n_arms"), [(2000, 2), (100, 5)])
def test_the_folds_hold_every_arm(n_subjects, n_arms):
    counts = []

    class Looking(fp.Unconstrained):
        def tune(self, pilot):
            counts.extend(len(np.unique(fold.panel.design, axis=0)) for fold in pilot.training)
            return self

    table = fp.Simulation(n_subjects=n_subjects, n_times=5).sample(1)
    table["arm"] = table["subject"] % n_arms
    quick_fit("y ~ C(arm)", table, constraint=Looking(), stopping=fp.AfterIterations(0))
    assert counts == [n_arms] * 5


def test_a_start_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr("fpmodel.marginal.search.MAX_ASCENTS", 2)
    runner = fp.AMCEM(constraint=fp.Unconstrained(), stopping=fp.AfterIterations(0))
    table = fp.load_pbcseq().dropna(subset="hepato")
    with pytest.warns(fp.ConvergenceWarning, match="had not reached the maximum"):
        runner.fit("hepato ~ trt", table, subject="id", time="day", progress=False)


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_a_flat_start_alone_has_no_errors(small_table):
    fit = plain_fit(small_table, start=fp.FlatStart(), stopping=fp.AfterIterations(0))
    assert not fit.has_errors
    assert "from the objective's maximum" in fit.summary()


@pytest.mark.parametrize(
    "parts", [{"process": fp.KernelProcess(QUICK.process.basis)}, {"prior": fp.SmoothPrior()}]
)
def test_no_strength_is_tuned_that_would_be_ignored(small_table, monkeypatch, parts):
    monkeypatch.delattr("fpmodel.amcem.constraints.shrinkage.modes_along")
    assert quick_fit("y ~ x", small_table, constraint=fp.KernelShrinkage(), **parts).converged
    with pytest.raises(NameError):
        quick_fit("y ~ x", small_table, constraint=fp.KernelShrinkage())


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_what_programs_read_from_a_default_fit_is_still_there(small_table):
    fit = plain_fit(small_table)
    names = {"roughness_bound", "rejection_rate", "cap_rate", "drift", "monte_carlo_error"}
    assert names <= set(fit.history)
    small = {"process": fp.LatentGaussianProcess(fp.PolynomialBasis(2))}
    other = plain_fit(small_table, **fit.settings | small | {"constraint": fp.Unconstrained()})
    assert other.log_posterior() == pytest.approx(other.log_likelihood().sum().item(), abs=1e-9)


@attrs.frozen
class RankTwo(fp.LatentGaussianProcess):
    def restrict(self, parameters):
        eigenvalues, functions, _ = self.components(parameters, standardized=False)
        factor = (functions * np.sqrt(eigenvalues))[:, :2]
        return attrs.evolve(parameters, covariance=factor @ factor.T)


def test_a_process_of_low_rank_keeps_the_mean_curve_outside_its_range():
    rng, (subject, visit) = np.random.default_rng(1), np.indices((200, 10)).reshape(2, -1)
    times, effects = visit / 9, rng.normal(size=(2, 200))[:, subject]
    curves = np.sum(effects * [np.cos(2.6 * times), np.sin(2.6 * times)], axis=0)
    y = curves - 0.5 * np.cos(2 * np.pi * times) + 0.55 * rng.normal(size=len(times))
    table = pd.DataFrame({"subject": subject, "time": times, "y": y})
    fit = plain_fit(table, "y ~ 1", link=fp.TobitLink(), process=RankTwo())
    means = table.groupby("time")["y"].mean()
    assert fit.converged
    assert np.abs(fit.coef(means.index).values - means.values).max() < 3 * 0.55 / np.sqrt(200)
