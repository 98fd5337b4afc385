"""The joint density against differences, and against the model written out plainly."""

import attrs
import numpy as np
import pytest
from scipy import stats

import fpmodel as fp
from fpmodel.model import blocks
from tests import test_own_components as own
from tests.amcem.samplers.cases import LINKS, simulation
from tests.posterior import calibration


@attrs.frozen
class OnEverything(fp.Prior):
    def log_density(self, problem, parameters):
        fields = attrs.astuple(parameters, recurse=False)
        return -sum(np.sum(np.sin(k + np.asarray(each)) ** 2) for k, each in enumerate(fields))


@attrs.frozen
class SquaredCut(fp.Link):
    """Three grades, whose second threshold is not linear in its parameter."""

    standardized = True

    def encode(self, outcome, table):
        return outcome.cat.codes.to_numpy(float)

    def initial_parameters(self, outcomes):
        return np.ones(1)

    def update(self, parameters, step, scale):
        return (parameters + step) / np.sqrt(scale)

    def intervals(self, outcomes, parameters):
        ends, codes = np.array([-np.inf, 0, parameters[0] ** 2, np.inf]), outcomes.astype(int)
        return ends[codes], ends[codes + 1]


def density_of(name, n_curves=1, terms=(), n_subjects=8, n_times=5, **settings):
    truth = simulation(
        name,
        n_subjects=n_subjects,
        n_times=n_times,
        n_curves=n_curves,
        terms=terms,
        design="irregular",
    )
    table, units = truth.sample(1), truth.subject
    if n_curves == 4:
        table, units = table.eval("week = curve // 2"), ["subject", "week", "curve"]
    process = fp.LatentGaussianProcess(fp.BSplineBasis(4))
    runner = fp.AMCEM(
        **{"link": truth.link, "process": process, "stopping": fp.AfterIterations(0)} | settings
    )
    options = {"subject": units, "curves": truth.curves(table), "domain": (0, 1), "progress": False}
    fit = runner.fit(truth.formula, table, **options)
    return fit, fit.log_density()


CASES = {
    **{name: {"name": name} for name in LINKS},
    "logit": {"name": "probit", "link": fp.LogitLink()},
    "ordinal logit": {"name": "ordinal", "link": fp.OrdinalLink(noise=fp.LogisticNoise())},
    "student": {"name": "tobit", "link": fp.TobitLink(-0.5, 2, noise=fp.StudentNoise())},
    "own noise": {"name": "tobit", "link": fp.TobitLink(noise=own.LaplaceNoise())},
    "own link": {"name": "ordinal", "link": SquaredCut()},
    "terms": {"name": "ordinal", "terms": ["changing", "constant", "functional"], "n_subjects": 20},
    "measured terms": {"name": "tobit", "terms": ["changing", "constant"]},
    "standardized once": {
        "name": "ordinal",
        "process": fp.LatentGaussianProcess(fp.FourierBasis(3), pointwise=False),
    },
    "kernel": {"name": "probit", "process": fp.KernelProcess(fp.BSplineBasis(4))},
    "own kernel": {"name": "tobit", "process": own.AnchoredOU(fp.BSplineBasis(4))},
    "added prior": {
        "name": "ordinal",
        "terms": ["constant"],
        "prior": fp.SmoothPrior() + OnEverything(),
    },
    "added to a kernel": {
        "name": "probit",
        "process": fp.KernelProcess(fp.BSplineBasis(4)),
        "prior": fp.SmoothPrior() + OnEverything(),
    },
    "own prior alone": {
        "name": "ordinal",
        "process": fp.LatentGaussianProcess(fp.PolynomialBasis(2)),
        "prior": calibration.OwnPrior(),
    },
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
@pytest.mark.parametrize("n_curves", [1, 4], ids=["flat", "nested"])
@pytest.mark.parametrize("case", CASES)
def test_the_gradient(case, n_curves):
    fit, density = density_of(n_curves=n_curves, **CASES[case])
    assert density.parameters(density.initial).is_close(fit._record.parameters)
    rng, size = np.random.default_rng(0), len(density.initial)
    point = density.initial + 0.5 * rng.standard_normal(size)
    directions = [*np.eye(density.n_parameters + 1, size), *rng.standard_normal((5, size))]
    differences = [
        (density(point + 1e-5 * d)[0] - density(point - 1e-5 * d)[0]) / 2e-5 for d in directions
    ]
    np.testing.assert_allclose(directions @ density(point)[1], differences, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
@pytest.mark.parametrize("block_rows", [blocks.BLOCK_ROWS, 8], ids=["one block", "several"])
@pytest.mark.parametrize("name", LINKS)
def test_it_is_the_plain_joint_density_on_the_manuals_measure(name, block_rows, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", block_rows)
    process, prior = fp.LatentGaussianProcess(fp.PolynomialBasis(2)), calibration.OwnPrior()
    fit, density = density_of(name, terms=["constant"], process=process, prior=prior)
    problem = fit._record.problem
    panel, is_open = problem.panel, problem.link.standardized
    values = problem.process.basis.evaluate(panel.times)

    def measured(vector):
        """Matrices that differ by a factor stand for one normalized Sigma. Any factor will do."""
        at = density.parameters(vector)
        entries = at.covariance[np.triu_indices(2)]
        variances = (
            entries * at.noise_variance if is_open else [*entries, np.log(at.noise_variance)]
        )
        return np.concatenate([at.locations, variances, density.weights(vector).ravel()])

    def plain(vector):
        at, weights = density.parameters(vector), density.weights(vector)
        scale = np.sqrt(np.diag(values @ at.covariance @ values.T)) if is_open else 1
        mean = (
            np.sum(values * weights[panel.owners()], axis=1) / scale
            + panel.row_design @ at.row_coef
        )
        (lower, upper), noise = (
            problem.link.intervals(panel.outcomes, at.link),
            stats.norm(mean, at.noise_variance**0.5),
        )
        rows = np.where(lower == upper, noise.pdf(lower), noise.cdf(upper) - noise.cdf(lower))
        curves = stats.multivariate_normal(cov=at.covariance).logpdf(
            weights - panel.design @ at.coef
        )
        steps = 1e-6 * np.eye(len(vector))
        jacobian = np.linalg.slogdet([measured(vector + h) - measured(vector - h) for h in steps])[
            1
        ]
        jacobian -= 3 * np.log(at.noise_variance) * is_open
        return np.log(rows).sum() + curves.sum() + prior.log_density(problem, at) + jacobian

    points = density.initial + np.random.default_rng(0).standard_normal((4, len(density.initial)))
    assert np.ptp([density(each)[0] for each in points]) > 1
    assert np.ptp([density(each)[0] - plain(each) for each in points]) < 1e-4


def test_every_real_vector_has_an_answer_and_no_other_does():
    density = density_of("ordinal")[1]
    value, gradient = density(np.full(len(density.initial), 1e4))
    assert value == -np.inf
    assert np.isfinite(gradient).all()
    with pytest.raises(ValueError, match="must have the shape"):
        density(density.initial[1:])


@pytest.mark.slow
def test_simulation_based_calibration():
    found = [calibration.ranks("censored", index) for index in range(30)]
    assert calibration.p_value(found) > 0.01


@pytest.mark.slow
def test_a_wrong_jacobian_fails_it(monkeypatch):
    calibration.with_a_wrong_jacobian(monkeypatch)
    # The right density needs trees of depth 4. A wrong one may be improper, and take 1,000 steps.
    found = [calibration.ranks("censored", index, maxdepth=5) for index in range(10)]
    assert calibration.p_value(found) < 0.01
