"""Slopes, groups, a reduced rank, items and weights, against dense and numerical calculations."""

import numpy as np
import pytest
from scipy import stats

import fpmodel as fp
from fpmodel.marginal.information import information_at
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import stretch
from tests.helpers import quick_fit
from tests.terms import diary

pytestmark = pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
RNG = np.random.default_rng(1)
TABLE = diary(36, 5, RNG).assign(
    sleep=RNG.normal(7, 1, 180),
    item=RNG.integers(6, size=180),
    clinic=lambda rows: rows["subject"] // 3,
    arm=lambda rows: rows["subject"] // 3 % 2,
    weight=lambda rows: 1 + rows["clinic"] % 3,
    grade=lambda rows: np.digitize(rows["z"], [-0.5, 0.7]),
)
NESTED = {"subject": ["clinic", "subject"]}
SLOPES = "constant(stress + sleep) + (stress + sleep | subject)"
# The right side, the process's settings, and the arguments of the fit.
CASES = {
    "slopes": (SLOPES, {}, {}),
    "groups": ("arm", {"by": "arm"}, {}),
    "rank": ("arm", {"rank": 2}, {}),
    "items": ("s(stress) + constant(s(sleep)) + (1 | item)", {}, {}),
    "all": (
        "stress + constant(sleep) + (stress | clinic) + (sleep | subject) + (1 | item)",
        {"by": "arm", "rank": 2},
        NESTED,
    ),
}
LINKS = {"z": fp.GaussianLink(), "grade": fp.OrdinalLink(), "count": fp.NegativeBinomialLink()}


def started(case, outcome, kind=fp.LatentGaussianProcess, **more):
    right, settings, options = CASES[case]
    parts = {"link": LINKS[outcome], "process": kind(fp.BSplineBasis(4), **settings)}
    stopping = fp.AfterIterations(0)
    return quick_fit(f"{outcome} ~ {right}", TABLE, stopping=stopping, **parts, **options, **more)


def coordinates_of(fit):
    problem = fit._record.find_errors.problem
    return Coordinates.about(problem, fit._record.parameters.of_full_rank())


def test_the_likelihood_is_that_of_the_dense_normal():
    fit = started("all", "z")
    record, at = fit._record, fit._record.parameters
    panel, values = record.cohort.panel, record.problem.process.basis.evaluate(TABLE["time"].values)
    slopes = stats.zscore(TABLE[["stress", "sleep"]].to_numpy())
    columns = np.hstack([values, slopes])
    curves = fit.coef(np.linspace(0, 1, 5)).values[:, np.tile(np.arange(5), 36)]
    mean = curves[0] + curves[1] * TABLE["stress"] + curves[2] * TABLE["sleep"]
    mean += fit.fitted(np.linspace(0, 1, 5), unit="item").values[TABLE["item"], TABLE.index % 5]
    expected = []
    for _, rows in TABLE.groupby("clinic"):
        z, (outer, inner) = columns[rows.index], at.groups[rows["arm"].iloc[0]]
        is_same = rows["subject"].to_numpy()[:, None] == rows["subject"].to_numpy()
        covariance = z @ outer @ z.T + is_same * (z @ inner @ z.T) + at.noise_variance * np.eye(15)
        expected.append(stats.multivariate_normal.logpdf(rows["z"], mean[rows.index], covariance))
    np.testing.assert_allclose(fit.log_likelihood(), expected, rtol=1e-8)
    assert panel.layout.slope_levels == (0, 1)
    # Each slope is one level's, and each curve has the rank that was asked for.
    assert np.abs(at.groups[:, 0, -1]).max() < 1e-12 > np.abs(at.groups[:, 1, -2]).max()
    assert {np.linalg.matrix_rank(part.covariance, 1e-9) for part in at.parts} == {2}


@pytest.mark.parametrize("outcome", ["z", "grade"])
@pytest.mark.parametrize("case", CASES)
def test_the_weighted_objectives_gradient(case, outcome):
    coordinates = coordinates_of(started(case, outcome, weights="weight"))
    problem, rng = coordinates.problem, np.random.default_rng(2)

    def objective(step):
        point = coordinates.at(step)
        found = MarginalLikelihood(problem, tolerance=1e-9).evaluate(point.model)
        prior = problem.prior._density(problem, point.parameters)
        gradient = point.pullback(found.score) + point.pullback_fields(prior.gradient)
        return found.log_likelihood + prior.value, gradient

    step, *directions = 0.1 * rng.standard_normal((4, coordinates.size))
    measured = [
        (objective(step + 1e-4 * d)[0] - objective(step - 1e-4 * d)[0]) / 2e-4 for d in directions
    ]
    np.testing.assert_allclose(directions @ objective(step)[1], measured, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(
        coordinates.step_to(coordinates.at(step).parameters), step, atol=1e-3
    )


def test_the_weighted_information_about_the_mean():
    coordinates = coordinates_of(started("all", "z", weights="weight"))
    likelihood, size = MarginalLikelihood(coordinates.problem), coordinates.n_locations
    origin = likelihood.evaluate(coordinates.at_origin.model, with_information=True)
    information = information_at(coordinates.at_origin, origin.information)[:size, :size]
    step = np.pad(np.random.default_rng(2).standard_normal(size), (0, coordinates.size - size))
    fall = origin.score - likelihood.evaluate(coordinates.at(step).model).score
    np.testing.assert_allclose(information @ step[:size], fall[:size], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "outcome", "kind"),
    [
        *((case, outcome, fp.LatentGaussianProcess) for case in CASES for outcome in LINKS),
        *((case, "grade", fp.KernelProcess) for case in ("slopes", "groups")),
    ],
)
def test_the_posteriors_gradient(case, outcome, kind):
    density, rng = started(case, outcome, kind).log_density(), np.random.default_rng(0)
    point, *directions = 0.3 * rng.standard_normal((7, len(density.initial)))
    measured = [
        (density(point + 1e-5 * d)[0] - density(point - 1e-5 * d)[0]) / 2e-5 for d in directions
    ]
    np.testing.assert_allclose(directions @ density(point)[1], measured, rtol=1e-3, atol=1e-3)


def test_a_stretch_reaches_another_covariance_of_the_same_rank():
    old, new = (factor @ factor.T for factor in np.random.default_rng(1).normal(size=(2, 5, 2)))
    matrix = stretch(old, new)
    np.testing.assert_allclose(matrix @ old @ matrix.T, new, atol=1e-10)
