"""Nested tables, and their model written out as one dense Gaussian for each outermost unit."""

import attrs
import numpy as np

import fpmodel as fp
from fpmodel.data.training import prepare
from fpmodel.model.problem import Problem
from tests.amcem.samplers.cases import simulation

UNITS = ["id", "week", "day"]


def three_levels(link="probit", n=5, n_times=3, seed=3, **settings):
    """Two weeks of two days for each id, less a few rows and days. Labels repeat."""
    settings = {"design": "irregular", "n_subjects": n, "n_times": n_times} | settings
    table = simulation(link, n_curves=4, **settings).sample(seed)
    table = table.assign(id=table["subject"], week=table["curve"] // 2, day=table["curve"] % 2)
    return table[(table["id"] + table["curve"]) % 5 > 0].reset_index(drop=True)


def small_problem(link="probit", depth=3, pointwise=True, table=None, formula="y ~ x", **changes):
    """A problem on three splines, and arbitrary parameters for it."""
    cell, table = simulation(link), three_levels(link) if table is None else table
    units = UNITS if depth == 3 else ["id", "curve"]
    _, cohort, own = prepare(
        formula, table, units, "time", attrs.evolve(cell.link, **changes), None
    )
    process = fp.LatentGaussianProcess(fp.BSplineBasis(3), pointwise=pointwise)
    problem, rng = Problem(process, own, cohort.panel), np.random.default_rng(0)
    coef = 0.5 * rng.normal(size=(cohort.panel.design.shape[1], 3))
    rest = 0.4, np.array(cell.link_parameters), 0.3 * rng.normal(size=problem.n_row_coef)
    factors = 0.4 * rng.normal(size=(depth, 3, 3)) + 0.2
    units = factors @ factors.mT
    return problem, fp.Parameters(coef, units.sum(axis=0), *rest, units=units)


def dense_subjects(problem, parameters):
    """For each outermost unit: its rows, W's mean, each unit's covariance, the noise, the ends."""
    panel, nesting = problem.panel, problem.panel.nesting
    values, owners = problem.process.basis.evaluate(panel.times), panel.owners()
    mean = np.sum(panel.design[owners] @ parameters.coef * values, axis=1)
    variance = np.diag(values @ parameters.covariance @ values.T) ** problem.is_pointwise
    ends = np.array(problem.link.intervals(panel.outcomes, parameters.link)) * np.sqrt(variance)
    labels = [nesting.owners(unit)[owners] for unit in range(nesting.depth)]
    for outermost in range(nesting.n_outermost):
        rows = np.flatnonzero(labels[0] == outermost)
        parts = [
            values[rows] @ covariance @ values[rows].T * np.equal.outer(own[rows], own[rows])
            for covariance, own in zip(parameters.units, labels, strict=True)
        ]
        noise = np.diag(parameters.noise_variance * variance[rows])
        yield rows, mean[rows], parts, noise, *ends[:, rows]
