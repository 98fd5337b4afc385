"""Simulation-based calibration (Talts et al. 2018), under priors that are fixed before the data.

The priors are drawn from here as the manual describes them, with none of the density's code.
"""

from functools import cache

import attrs
import numpy as np
import pandas as pd
from scipy import stats

import fpmodel as fp
from fpmodel.data.training import prepare
from fpmodel.fitting.chains import run_chains
from fpmodel.marginal.propagation import log_likelihoods
from fpmodel.marginal.search import Search
from fpmodel.model.covariances import Unstructured
from fpmodel.model.guess import flat_guess
from fpmodel.model.problem import Problem
from fpmodel.model.simulation import draw_outcomes
from fpmodel.posterior.density import LogDensity
from tests.amcem.samplers.cases import simulation

SEED, N_DRAWS, THINNING = 22, 49, 3
# The link, the curves of each subject, and the prior.
MODELS = {
    "yes/no": ("probit", 1, "default"),
    "graded": ("ordinal", 1, "default"),
    "censored": ("tobit", 1, "default"),
    "nested yes/no": ("probit", 2, "default"),
    "yes/no, own prior": ("probit", 1, "own"),
    "censored, own prior": ("tobit", 1, "own"),
}


@attrs.frozen
class OwnPrior(fp.Prior):
    """Standard normal weights, a lognormal noise variance, and a Wishart with 6 df."""

    def log_density(self, problem, parameters):
        covariance, size = parameters.covariance, problem.n_basis
        value = -np.sum(parameters.coef**2) / 2 - 2 * (np.log(parameters.noise_variance) + 0.5) ** 2
        value += (5 - size) / 2 * np.linalg.slogdet(covariance)[1]
        if problem.link.standardized:
            return value - 3 * size * np.log(covariance.trace())
        return value - 3 * covariance.trace()


@cache
def fixed(model):
    """The design, under a prior whose settings come from a table that is never used again."""
    name, n_curves, kind = MODELS[model]
    truth = simulation(name, n_subjects=12, n_times=5, n_curves=n_curves)
    _, cohort, link = prepare("y ~ x", truth.sample(0), truth.subject, "time", truth.link, None)
    basis = fp.BSplineBasis(4) if kind == "default" else fp.PolynomialBasis(2)
    problem = Problem(fp.LatentGaussianProcess(basis), link, cohort.panel)
    return problem.under((fp.SmoothPrior() if kind == "default" else OwnPrior()).resolve(problem))


def from_own_prior(problem, rng):
    covariance = stats.wishart(6, np.eye(2) / 6).rvs(random_state=rng)
    covariance /= problem.typical_variance(covariance) if problem.link.standardized else 1
    return fp.Parameters(rng.standard_normal((2, 2)), covariance, rng.lognormal(-0.5, 0.5))


def from_default_prior(problem, rng):
    prior, size, guess = problem.prior, problem.n_basis, flat_guess(problem)
    wisharts = [stats.invwishart(prior.strength + size + 1, c) for c in prior.on_covariance.kernels]
    units = np.array([each.rvs(random_state=rng) for each in wisharts])
    shares = rng.dirichlet([0.5] * len(units))
    units *= (shares / (problem.variances(units) @ problem.bins.shares))[:, None, None]
    units /= problem.typical_variance(units.sum(axis=0))
    share = rng.beta(2, 2)
    variance = unit = 1 / (1 - share)
    if not problem.link.standardized:
        unit = prior.on_curves.variance
        variance = unit * rng.lognormal(0, 2)
    rows = []
    for group in prior.on_curves.groups[:2]:
        sds = rng.exponential((prior.coef_penalty * group.usual_weights) ** -0.5)
        precision = group.base + np.tensordot(sds**-2, group.forms, 1)
        rows.append(
            group.axes @ rng.normal(0, np.diag(group.axes.T @ precision @ group.axes) ** -0.5)
        )
    coef = guess.split(prior.on_curves.centre)["coef"] + np.sqrt(unit) * np.array(rows)
    link = np.sqrt(unit) * np.abs(rng.normal(0, 3, guess.link.size)).cumsum()
    units *= variance * (1 - share)
    levels = units if len(units) > 1 else np.empty(0)
    return fp.Parameters(coef, units.sum(axis=0), variance * share, link, units=levels)


def ranks(model, index, **settings):
    """Of the truth among the draws, from 0 to 1, for a few quantities."""
    problem, rng = fixed(model), np.random.default_rng([SEED, list(MODELS).index(model), index])
    truth = (from_own_prior if MODELS[model][2] == "own" else from_default_prior)(problem, rng)
    outcomes = draw_outcomes(problem, truth, pd.DataFrame(index=range(problem.panel.n_rows)), rng)
    start, prior = flat_guess(problem), problem.prior
    problem = attrs.evolve(problem, panel=attrs.evolve(problem.panel, outcomes=outcomes))
    density = LogDensity(problem, Search(problem, problem, None).maximize(start, prior).parameters)
    settings |= {"draws": N_DRAWS * THINNING, "tune": 100}
    found, _ = run_chains(density, None, index, 1, 1, False, **settings)

    def quantities(at):
        curves, covariance = problem.curves(at), problem.covariance(np.array([0.0, 0.5]), at)
        return {
            "intercept": curves[0, 0],
            "effect": curves[1, -1],
            "noise": at.noise_variance,
            "covariance": covariance[0, 1],
            "outermost variance": at.by_unit[0].covariance[0, 0],
            **({"threshold": at.link[0]} if at.link.size else {}),
            "log-likelihood": log_likelihoods(problem, at).sum(),
        }

    sets = map(density._parameters_of, found["numbers"].values[::THINNING])
    below = (pd.DataFrame(map(quantities, sets)) < pd.Series(quantities(truth))).sum()
    return ((below + rng.random(len(below))) / (N_DRAWS + 1)).to_dict()


def p_value(found):
    """That all ranks are uniform: Kolmogorov's test of each and of its fold, with Bonferroni."""
    columns = pd.DataFrame(found).to_numpy().T
    each = [stats.kstest(own, "uniform").pvalue for own in (*columns, *np.abs(2 * columns - 1))]
    return min(min(each) * len(each), 1)


def with_a_wrong_jacobian(patch):
    """Counts that of the components' log variances twice."""
    right = Unstructured.at

    def wrong(self, position):
        factor = right(self, position)
        powers = 2 * factor.log_jacobian_gradient
        return factor._replace(log_jacobian=powers @ position, log_jacobian_gradient=powers)

    patch.setattr(Unstructured, "at", wrong)
