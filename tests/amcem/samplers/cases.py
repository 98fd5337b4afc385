"""Small problems whose answers can be had by other means."""

import numpy as np
from scipy.stats import multivariate_normal

import fpmodel as fp
from fpmodel.data.training import prepare
from fpmodel.model.problem import Problem

LINKS = {
    "probit": (fp.ProbitLink(), ()),
    "ordinal": (fp.OrdinalLink(levels=["low", "mid", "high"]), (0.8,)),
    "tobit": (fp.TobitLink(lower=-0.5, upper=2.0), ()),
}


def simulation(name, **settings):
    link, parameters = LINKS[name]
    return fp.Simulation(link=link, link_parameters=parameters, **settings)


def small_problem(name, n_subjects=12, n_times=4, n_basis=3, design="irregular"):
    """A problem, and arbitrary parameters for it."""
    cell = simulation(name, n_subjects=n_subjects, n_times=n_times, design=design)
    _, sample, link = prepare("y ~ x", cell.sample(3), "subject", "time", cell.link, (0, 1))
    process = fp.LatentGaussianProcess(fp.BSplineBasis(n_basis))
    rng = np.random.default_rng(0)
    factor = 0.6 * rng.normal(size=(n_basis, n_basis)) + 0.4
    coef, cuts = 0.5 * rng.normal(size=(2, n_basis)), np.array(cell.link_parameters)
    parameters = fp.Parameters(coef, factor @ factor.T, 0.4, cuts)
    return Problem(process, link, sample.panel), parameters


def dense_subjects(problem, parameters):
    """For each subject: basis values, mean weights, noise variances and raw intervals."""
    for subject in range(problem.panel.n_subjects):
        own = problem.panel.take(np.array([subject]))
        values = problem.process.basis.evaluate(own.times)
        variance = np.diag(values @ parameters.covariance @ values.T)
        variance = variance if problem.link.standardized else np.ones(len(values))
        ends = np.array(problem.link.intervals(own.outcomes, parameters.link)) * np.sqrt(variance)
        yield values, own.design[0] @ parameters.coef, parameters.noise_variance * variance, *ends


def exact_log_likelihood(problem, parameters):
    """The density of the exact rows, times Genz's integral over the others."""
    results = []
    for values, centre, noise, lower, upper in dense_subjects(problem, parameters):
        mean = values @ centre
        covariance = values @ parameters.covariance @ values.T + np.diag(noise)
        exact, total = lower == upper, 0.0
        if exact.any():
            known = covariance[np.ix_(exact, exact)]
            total += multivariate_normal(mean[exact], known).logpdf(lower[exact])
            gain = covariance[:, exact] @ np.linalg.inv(known)
            mean = mean + gain @ (lower - mean)[exact]
            covariance = covariance - gain @ covariance[exact]
        if (free := ~exact).any():
            law = multivariate_normal(mean[free], covariance[np.ix_(free, free)], seed=0)
            total += np.log(law.cdf(upper[free], lower_limit=lower[free]))
        results.append(total)
    return np.array(results)
