"""Terms of the row with every component, in runs that stop and go on, and against the truth."""

from functools import cache

import attrs
import numpy as np
import pytest
import xarray as xr
from scipy.stats import truncnorm

import fpmodel as fp
from tests.helpers import QUICK
from tests.row_terms import CURVES, KINDS, TABLE, start_fit

TERMS = "x + v + constant(c) + functional(f)"


class RoundedLink(fp.Link):
    standardized = False

    def encode(self, outcome, table):
        return outcome.to_numpy(dtype=float).round()

    def intervals(self, outcomes, parameters):
        return outcomes - 0.5, outcomes + 0.5


class DenseGibbs(fp.Sampler):
    def sample(self, target, start, n_draws, rng):
        """Every subject of the table has six rows, so they are stacked."""
        precision = np.linalg.inv([one.covariance for one in target.subjects()])
        mean, lower, upper = (x.reshape(-1, 6) for x in (target.mean, target.lower, target.upper))
        latent, draws = start.reshape(len(start), -1, 6).copy(), []
        for _ in range(n_draws):
            for j in range(6):
                sd = precision[:, j, j] ** -0.5
                centre = latent[..., j] - sd**2 * np.sum((latent - mean) * precision[:, j], -1)
                ends = (lower[:, j] - centre) / sd, (upper[:, j] - centre) / sd
                latent[..., j] = centre + sd * truncnorm.ppf(rng.random(centre.shape), *ends)
            draws.append(latent.reshape(start.shape).copy())
        return np.stack(draws, axis=1), {}


class CommonBound(fp.SmoothnessConstraint):
    def adapt(self, state, step):
        if step.iteration == 1:
            state = fp.ConstraintState(bounds=np.quantile(step.roughness, 0.99))
        new = step.proposal
        return fp.Parameters(new.coef, new.covariance, new.noise_variance, new.link), state


class PlainStep(fp.MStep):
    def maximize(self, statistics):
        coef, scatter = statistics.regress()
        covariance = (scatter + statistics.curve_covariance) / len(statistics.design)
        return fp.Parameters(coef, covariance, statistics.mean_squared_noise)


@cache
def reference(**parts):
    """From the measurements themselves, of which every link below sees a part."""
    fit = start_fit(stopping=fp.AfterIterations(8), **parts)
    return fit, fit.bands(3).sel(term=["v", "constant(c)"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"link": fp.TobitLink(-2, noise=fp.StudentNoise())},
        {"link": fp.TobitLink(-2, noise=fp.LogisticNoise())},
        {"link": RoundedLink()},
        {"link": RoundedLink(), "sampler": DenseGibbs()},
        {"sampler": fp.BlockedGibbsSampler()},
        {"sampler": fp.ExactHMCSampler()},
        {"constraint": fp.KernelShrinkage(strength=1)},
        {"constraint": fp.Unconstrained()},
        {"constraint": CommonBound()},
        {"mstep": fp.MLStep()},
        {"mstep": fp.SAEMStep()},
        {"mstep": PlainStep()},
        {"start": fp.FlatStart(), "stopping": fp.AfterIterations(20)},
    ],
    ids=lambda parts: "-".join(type(each).__name__ for each in parts.values()),
)
def test_every_component_gives_the_same_terms(parts):
    fit = start_fit(**{"link": fp.TobitLink(-2), "stopping": fp.AfterIterations(8)} | parts)
    exact, bands = reference()
    assert (np.abs(fit.coef(3) - bands["estimate"]) < 2 * bands["se"]).all()
    if isinstance(parts.get("constraint"), fp.KernelShrinkage):
        # It smooths a surface three times as hard as the default, censored or not.
        exact, _ = reference(**parts)
    # The curves see these integrals of the surface. Its other parts rest on the penalty alone.
    curves = CURVES["f"] - CURVES["f"].mean()
    ours, theirs = (np.ravel(curves @ each.surface("f").values) for each in (fit, exact))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "link"),
    [
        ("event", fp.ProbitLink()),
        ("event", fp.LogitLink()),
        ("grade", fp.OrdinalLink()),
        ("grade", fp.OrdinalLink(noise=fp.LogisticNoise())),
        ("grade", fp.OrdinalLink(noise=fp.StudentNoise())),
    ],
)
def test_every_standardized_link_finds_them(outcome, link):
    fit = start_fit(f"{outcome} ~ {TERMS}", link=link, stopping=fp.AfterIterations(8))
    exact, bands = reference()[0], fit.bands(3).sel(term=["v", "constant(c)"])
    expected = exact.coef(3) / np.sqrt(exact.covariance(3).item())
    assert (np.abs(bands["estimate"] - expected) < 3 * bands["se"]).all()
    assert (fit.tests()["p_value"].sel(term=bands["term"]) < 0.05).all()


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_start_at_carries_the_terms_into_other_units_and_another_basis():
    earlier = start_fit(f"event ~ {TERMS}")
    table, curves = TABLE.assign(v=TABLE.v + 3), {"f": CURVES["f"] - 1}
    process = fp.LatentGaussianProcess(fp.BSplineBasis(6))
    options = {"curves": curves, "process": process, "start": fp.StartAt(earlier)}
    later = start_fit(f"event ~ {TERMS}", table, **options)
    np.testing.assert_allclose(later.coef()[1:], earlier.coef()[1:], atol=0.05)
    np.testing.assert_allclose(later.surface("f"), earlier.surface("f"), atol=0.05)
    with pytest.raises(ValueError, match="StartAt needs a fit with this one's terms"):
        start_fit("event ~ x + constant(v + c) + functional(f)", start=fp.StartAt(earlier))


@pytest.mark.slow(strict=True)
def test_a_checkpoint_goes_on_to_the_same_answer(tmp_path):
    formula, path = f"event ~ {TERMS}", tmp_path / "run.npz"
    runner = attrs.evolve(QUICK, stopping=fp.AfterIterations(6))
    options = {"curves": CURVES, "seed": 1, "progress": False}
    for iteration in runner.iterate(formula, TABLE, checkpoint=path, **options):
        if iteration.number == 3:
            break
    assert path.exists()
    resumed, whole = (runner.fit(formula, TABLE, checkpoint=p, **options) for p in (path, None))
    xr.testing.assert_equal(resumed.coef(), whole.coef())
    xr.testing.assert_equal(resumed.surface("f"), whole.surface("f"))


def test_a_checkpoint_tells_a_curve_from_a_constant(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "stopping": fp.AfterIterations(2)}
    start_fit("y ~ v", **options)
    with pytest.raises(ValueError, match=r"checkpoint.* (other|different)"):
        start_fit("y ~ constant(v)", **options)


S, TIMES = np.linspace(0, 1, 41), np.linspace(0.1, 1, 37)


def relative_error(found, truth):
    return float(np.sqrt(((found - truth) ** 2).mean() / (truth**2).mean()))


def errors_of(runner, truth, seed):
    table = truth.sample(seed)
    fit = runner.fit(truth.formula, table, curves=truth.curves(table), seed=1, progress=False)
    found, true = fit.coef(TIMES), truth.coef(TIMES)
    curves = [relative_error(found.sel(term=t), true.sel(term=t)) for t in true["term"].values[2:]]
    return [*curves, relative_error(fit.surface("f", S, TIMES), truth.surface(S, TIMES))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "thresholds", "kind"),
    [
        (fp.ProbitLink(), (), fp.LatentGaussianProcess),
        (fp.OrdinalLink([0, 1, 2]), (1,), fp.LatentGaussianProcess),
        (fp.TobitLink(-1), (), fp.LatentGaussianProcess),
        (fp.TobitLink(), (), fp.KernelProcess),
    ],
    ids=["binary", "ordinal", "censored", "kernel"],
)
def test_the_error_of_each_kind_of_term_falls_with_more_subjects(link, thresholds, kind):
    process = kind(fp.BSplineBasis(7))
    runner = attrs.evolve(QUICK, link=link, process=process, stopping=fp.AfterIterations(5))
    truth = fp.Simulation(n_times=10, link=link, link_parameters=thresholds, terms=KINDS)

    def root_mean_square(n_subjects, seeds):
        sized = attrs.evolve(truth, n_subjects=n_subjects)
        return np.sqrt(np.mean(np.square([errors_of(runner, sized, seed) for seed in seeds]), 0))

    # With 25 times the subjects, a standard error is a fifth as large.
    assert np.all(root_mean_square(1000, [1]) < root_mean_square(40, [2, 3, 4]))


@pytest.mark.slow(strict=True)
def test_the_default_call_recovers_a_surface_from_censored_measurements():
    link = fp.TobitLink(lower=-1)
    truth = fp.Simulation(n_subjects=600, n_times=10, link=link, terms="functional")
    (error,) = errors_of(fp.AMCEM(link=link), truth, 1)
    assert error < 0.25
