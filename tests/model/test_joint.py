"""The joint model, against dense calculations and differences of its own likelihood."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import fpmodel as fp
from fpmodel.marginal.joint.information import information_of
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.model.joint.coordinates import JointCoordinates
from fpmodel.model.joint.correlations import CurveCorrelation, NoiseCorrelation
from tests import joint

pytestmark = pytest.mark.filterwarnings("ignore:the model misses")

START = {"stopping": fp.AfterIterations(0), "process": fp.LatentGaussianProcess(fp.BSplineBasis(4))}


@pytest.mark.parametrize("n_basis", [1, 3, 5])
def test_any_position_leaves_each_curve_its_own_covariance(n_basis):
    curves = CurveCorrelation(4, n_basis)
    root = curves.root(np.random.default_rng(0).standard_normal(curves.size))
    blocks = (root @ root.T).reshape(4, n_basis, 4, n_basis)
    assert all(np.allclose(blocks[k, :, k], np.eye(n_basis)) for k in range(4))
    assert np.abs(root @ root.T - np.eye(len(root))).max() > 0.1


def test_one_entry_for_all_shapes_is_fishers_z():
    curves = CurveCorrelation(2, 5)
    root = curves.root(0.7 * curves.is_alike)
    assert np.allclose((root @ root.T)[:5, 5:], np.tanh(0.7) * np.eye(5))


def test_the_noise_splits_into_a_shared_and_an_own_part():
    noise = NoiseCorrelation(
        np.array([[0, 1], [0, 3], [1, 3]]), np.array([True, True, True, False])
    )
    position = np.array([1.2, -0.8, 0.3])
    split = noise.split(position)
    own = np.diag(split.own * noise.has_noise)
    assert np.allclose(split.loadings @ split.loadings.T + own, noise.matrix(position))
    assert split.own.min() > 0
    assert split.own[2] == 1


@pytest.mark.slow(strict=True)
def test_measurements_with_gaps_have_the_dense_normal_likelihood():
    rng, kinds = np.random.default_rng(1), ["measured"] * 3
    table = joint.several(kinds, 30, rng, noise_correlation=0.5, irregular=True)
    table[["y0", "y1", "y2"]] = table[["y0", "y1", "y2"]].mask(rng.random((len(table), 3)) < 0.3)
    fit = joint.fit_several(kinds, table, **START)
    record, names = fit._record, fit.outcomes
    factor = record.problem.model(record.parameters).curves.factor
    sds = np.sqrt([fit[name].noise_variance for name in names])
    correlation = record.structure.noise.matrix(record.parameters.shared[:3])
    for subject, rows in table.groupby("subject"):
        loadings = (
            np.kron(np.eye(3), fit.settings["process"].basis.evaluate(rows["time"].values)) @ factor
        )
        covariance = loadings @ loadings.T + np.kron(correlation * np.outer(sds, sds), np.eye(7))
        means = [fit[name].coef(rows["time"]).values.T @ [1, subject % 2] for name in names]
        residuals = (rows[names].to_numpy().T - means).ravel()
        seen = np.isfinite(residuals)
        dense = multivariate_normal.logpdf(residuals[seen], cov=covariance[seen][:, seen])
        assert fit.log_likelihood(rows).item() == pytest.approx(dense, abs=1e-8)
    own = loadings[7:14] @ loadings[7:14].T
    assert np.allclose(fit["y1"].covariance(rows["time"]), own)


@pytest.fixture(scope="module")
def everything():
    """Each kind of parameter, with weights."""
    rng = np.random.default_rng(2)
    table = joint.leaving("measured", 60, rng, hazard=True)[0]
    table = table.assign(
        count=rng.poisson(np.exp(1 + 0.4 * table["y"])),
        grade=joint.CUTS.searchsorted(table["y"] + rng.standard_normal(len(table))),
        x=rng.standard_normal(len(table)),
        weight=1 + table["subject"] % 3,
    )
    links = {"y": fp.GaussianLink(), "count": fp.NegativeBinomialLink(), "grade": fp.OrdinalLink()}
    formulas = ["y ~ arm + constant(x)", "noise ~ arm", "count ~ 1", "grade ~ 1"]
    formulas.append("event ~ constant(arm) + current(y) + current(grade) + current(count, 0.2)")
    runner = fp.AMCEM(link=links | {"event": fp.HazardLink("end")}, **START)
    record = runner.fit(formulas, table, weights="weight", seed=1, progress=False)._record
    return record.problem, JointCoordinates.about(record.problem, record.parameters)


def test_the_score_is_the_likelihoods_gradient_in_every_kind_of_parameter(everything):
    problem, coordinates = everything
    likelihood, rng = MarginalLikelihood(problem, tolerance=1e-7), np.random.default_rng(0)
    step = 0.05 * rng.standard_normal(coordinates.size)
    point = coordinates.at(step)
    score = point.pullback(likelihood.evaluate(point.model).score)
    assert np.allclose(coordinates.step_to(point.parameters), step, atol=1e-6)
    by_unit = likelihood.each(point.model, lambda each: each.scores(by_unit=True))
    assert np.allclose(np.vstack(by_unit).sum(axis=0) @ point.jacobian, score, atol=1e-4)
    for places in np.split(
        np.arange(coordinates.size), np.unique([*coordinates.layout.firsts.values()])[1:]
    ):
        change = np.zeros(coordinates.size)
        change[places] = 1e-4 * rng.standard_normal(len(places))
        above, below = (
            likelihood.evaluate(coordinates.at(step + each).model) for each in (change, -change)
        )
        assert score @ change == pytest.approx(
            (above.log_likelihood - below.log_likelihood) / 2, abs=1e-7
        )


@pytest.mark.slow(strict=True)
def test_the_information_of_measurements_is_the_observed_one_at_scale():
    """The average information differs from it by terms whose mean is 0, of order n^-1/2."""
    kinds, process = ["measured"] * 2, fp.LatentGaussianProcess(fp.PolynomialBasis(2))
    table = joint.several(kinds, 2000, np.random.default_rng(3), noise_correlation=0.5)
    record = joint.fit_several(
        kinds, table, stopping=fp.AfterIterations(0), process=process
    )._record
    coordinates, likelihood = (
        JointCoordinates.about(record.problem, record.parameters),
        MarginalLikelihood(record.problem),
    )

    def score(step):
        point = coordinates.at(step)
        return point.pullback(likelihood.evaluate(point.model).score)

    steps = 1e-5 * np.eye(coordinates.size)
    observed = (score(0 * steps[0]) - np.array([*map(score, steps)])) / 1e-5
    found, sds = (
        information_of(likelihood, coordinates.at_origin).matrix,
        np.sqrt(observed.diagonal()),
    )
    assert np.abs((found - observed) / np.outer(sds, sds)).max() < 3 / np.sqrt(2000)
