"""The augmented equations, against plain calculations."""

import attrs
import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from fpmodel.marginal.augmented.equations import Equations, Schedule
from fpmodel.marginal.augmented.responses import response_at
from fpmodel.marginal.augmented.solution import level_weights
from fpmodel.marginal.likelihood import MarginalLikelihood
from tests.helpers import quick_fit

LINKS = {"yes/no": fp.ProbitLink(), "graded": fp.OrdinalLink(), "measured": fp.TobitLink()}


def diary(outcome, kept, n=90):
    """People with one to five days of four visits, of which a share is `kept`."""
    rng = np.random.default_rng(1)
    person = np.repeat(np.arange(n), rng.integers(1, 6, n))
    table = pd.DataFrame({"person": person, "subject": np.arange(len(person))})
    table["z"] = 0.6 * rng.standard_normal(n)[person] + 0.5 * rng.standard_normal(len(person))
    table = table.merge(pd.DataFrame({"time": np.arange(4.0)}), how="cross")
    table["x"], table["v"] = table["person"] % 2, rng.standard_normal(len(table))
    z = table["z"] + 0.4 * table["x"] + 0.3 * table["v"] + 0.7 * rng.standard_normal(len(table))
    table["y"] = {"yes/no": z > 0.5, "graded": np.digitize(z, [-0.5, 0.5]), "measured": z}[outcome]
    return table[rng.random(len(table)) < kept]


def equations_of(outcome, kept, subject):
    """A function of the mean's locations, and the fitted ones."""
    fit = quick_fit("y ~ x + v", diary(outcome, kept), link=LINKS[outcome], subject=subject)
    problem, estimate = fit._record.problem, fit._record.parameters
    likelihood = MarginalLikelihood(problem, tolerance=1e-8)
    response = response_at(likelihood, problem.model(estimate))
    weights = level_weights(problem.panel.nesting, np.ones(problem.panel.n_subjects))

    def at(locations):
        moved = attrs.evolve(estimate, **estimate.split(np.append(locations, estimate.link)))
        [approximation] = likelihood.each(problem.model(moved), lambda each: each)
        return Equations(Schedule.of(problem), response, approximation, weights)

    return at, np.append(estimate.coef, estimate.row_coef)


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("subject", ["subject", ["person", "subject"]])
@pytest.mark.parametrize(
    ("outcome", "kept", "tolerance"),
    # With rows missing, the change in the forecasts' variance is left out.
    [("yes/no", 1, 1e-4), ("graded", 1, 1e-4), ("measured", 0.7, 1e-4), ("yes/no", 0.7, 0.03)],
)
def test_the_sensitivity_is_the_derivative(outcome, kept, tolerance, subject):
    at, locations = equations_of(outcome, kept, subject)
    total = at(locations).scores.sum(axis=0)
    steps = 1e-5 * np.eye(len(locations))
    numerical = np.array([total - at(locations + step).scores.sum(axis=0) for step in steps]) / 1e-5
    error = np.linalg.norm(at(locations).sensitivity - numerical.T)
    assert error < tolerance * np.linalg.norm(numerical)


def test_for_measured_rows_they_are_the_likelihoods_own():
    at, locations = equations_of("measured", 0.7, "subject")
    equations = at(locations + 0.1)
    by_subject = equations.approximation.scores(by_unit=True)[:, : len(locations)]
    np.testing.assert_allclose(equations.scores, by_subject, atol=1e-8)
    np.testing.assert_allclose(equations.sensitivity, equations.information, atol=1e-7)


@pytest.mark.parametrize("subject", ["subject", ["person", "subject"]])
def test_on_complete_data_an_unsmoothed_comparison_is_the_raw_one(subject):
    table = diary("yes/no", 1, n=300)
    options = {"prior": fp.FlatPrior(), "stopping": fp.AfterIterations(0), "subject": subject}
    options |= {"cluster": "person"} if subject == "subject" else {}
    found = quick_fit("y ~ x", table, **options).comparisons("x", [0, 1, 2, 3], unit="subject")
    cells = table.groupby(["time", "x"])["y"]
    raw = cells.mean().unstack()
    influence = (table["y"] - cells.transform("mean")) / cells.transform("size")
    by_person = influence.groupby([table["time"], table["person"]]).sum()
    errors = np.sqrt((by_person**2).groupby("time").sum())
    np.testing.assert_allclose(found["estimate"][0], raw[1] - raw[0], atol=errors.min() / 50)
    # CR2 adds about 1%.
    np.testing.assert_allclose(found["se"][0], errors, rtol=0.03)
