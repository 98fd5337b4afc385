"""The estimates' approximate normal distribution, from the information and the units' scores.

With the information H, the prior's curvature P and the variance J of the score, the covariance is

    (H + P)^-1 (J + P) (H + P)^-1

The model's own errors take J to be H, which trusts the fitted covariance. The sandwich takes J from
the scores of the independent units.
"""

from typing import Any, NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.cohort import Cohort
from fpmodel.data.panel import Panel
from fpmodel.marginal.information import information_at
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.matrices import inverse_of, root_of
from fpmodel.marginal.observed import observed_curvature, with_empirical_ridges
from fpmodel.marginal.profile import Profile
from fpmodel.marginal.sandwich import UNINFORMED, Leverages, score_variance
from fpmodel.marginal.tangent import Tangent
from fpmodel.model.coordinates import Coordinates, Point
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors.penalty import LIGHT


class Sandwich(NamedTuple):
    """Each matrix is a map from the model's axes, as `Errors.sampling` is.

    `total` gives the distribution between the `n_units` subjects or clusters, and `sampling` the
    part of it that varies between samples. `model` and `roots` are as in `ScoreVariance`.
    """

    total: Floats
    sampling: Floats
    model: Floats
    roots: Floats
    n_units: int


class Variations(NamedTuple):
    """How the mean's covariance depends on the estimated variances, for Satterthwaite's formula.

    `whitener` takes deviations along the model's axes to coordinates in which that covariance is
    the identity. `changes` (error, coordinate, coordinate) are what each independent error in the
    variances adds to it there.
    """

    whitener: Floats
    changes: Floats


class MeanPenalty(NamedTuple):
    """What the augmented equations take over from a fit, in B and gamma.

    `curvature` and `gradient` are the light prior's at the estimate, and `inflation` is as in
    `ScoreVariance`.
    """

    curvature: Floats
    gradient: Floats
    inflation: Floats


class Errors(NamedTuple):
    """The model's distribution is `offset` + z @ `axes` for standard normal z, in the `Tangent`.

    `sampling` @ `axes` is the part that varies between samples; the rest allows for bias.
    z @ `predictive_axes` is the posterior under the fit's own prior, by which it predicts.
    With several covariances, `unshrunk` @ `axes` is what a light prior on the variances would add.
    Crossed units have no augmented equations, and so no `penalty`. `rank` is the tangent's.
    Only a fit by visit of an outcome with units has `variations`.

    Files older than version 4 have neither that nor a `penalty`. One whose link is the user's own
    holds the `augmented` errors too, since they cannot be worked out without that link.
    """

    offset: Floats
    axes: Floats
    sampling: Floats
    predictive_axes: Floats
    n_locations: int
    degrees_of_freedom: float
    sandwich: Sandwich | None = None
    penalty: MeanPenalty | None = None
    unshrunk: Floats | None = None
    augmented: Any = None
    rank: int | None = None
    variations: Variations | None = None


def find_errors(likelihood: MarginalLikelihood, estimate: Parameters, cohort: Cohort) -> Errors:
    problem = likelihood.problem
    point = Coordinates.about(problem, estimate.of_full_rank()).at_origin
    evaluation = likelihood.evaluate(point.model, with_information=True)
    assert evaluation.information
    errors = errors_at(
        likelihood,
        point,
        cohort,
        score=evaluation.score,
        expected=information_at(point, evaluation.information),
        to_tangent=Tangent(problem, estimate, problem.rank).jacobian(point),
    )
    has_variances = len(estimate.parts) > 1 or estimate.slopes.size
    return errors if has_variances else errors._replace(unshrunk=None)


def errors_at(
    likelihood: MarginalLikelihood,
    point: Point,
    cohort: Cohort,
    *,
    score: Floats,
    expected: Floats,
    to_tangent: Floats,
    leverages: Leverages | None = None,
) -> Errors:
    """From the `score` and the `expected` information at the estimate's `point`. Bands are built
    on the lighter prior, so that is P.

    Several outcomes bring their own `leverages`, and have no Kenward-Roger adjustment.
    """
    problem, coordinates = likelihood.problem, point.coordinates
    size, light = coordinates.n_locations, problem.prior.lighter()
    # The dispersions have no units, so they must not set the scale of those that have.
    has_units = np.arange(coordinates.size) < coordinates.first_dispersion
    ridge = np.diag(np.where(has_units, UNINFORMED * np.diag(expected)[has_units].max(), 1e-6))
    light_curvature = light.curvature(coordinates)
    penalty = light_curvature + ridge
    curvature = observed_curvature(likelihood, coordinates, light, expected + penalty)
    curvature = with_empirical_ridges(likelihood, point, curvature, penalty)

    profile, kept = Profile(point, curvature, penalty), size - problem.n_item_coef
    information, penalty = profile.information, profile.prior_curvature
    bread, sample = inverse_of(information + penalty), cohort.sample
    of_variances = None if leverages else bread[kept:, kept:]
    meat = score_variance(likelihood, profile, sample, information, of_variances, leverages)

    by_model = meat.model.T @ meat.model
    if not problem.prior._is_restricted:
        by_model *= allowance(problem.panel)
    between_units = meat.empirical.T @ meat.empirical
    axes = root_of(bread @ (by_model + penalty) @ bread)
    # The variances' prior stays in the sampling part, since no test is about them.
    on_variances = np.pad(penalty[kept:, kept:], (kept, 0))

    def from_axes(rows: Floats) -> Floats:
        return on_axes(rows @ bread, axes)

    # The Newton step to the light prior's maximum, less that to the fit's own. The estimate is at
    # the latter already, so the second step is only EP's bias, which the first shares.
    score = point.pullback(score)[:size]
    of_light, of_own = (
        point.pullback_fields(prior.gradient(problem, point.parameters))[:size]
        for prior in (light, problem.prior)
    )
    own_curvature = curvature - light_curvature + problem.prior.curvature(coordinates)
    offset = inverse_of(curvature[:size, :size]) @ (score + of_light)
    offset -= inverse_of(own_curvature[:size, :size]) @ (score + of_own)

    df = problem.panel.nesting.n_outermost - round(problem.panel.n_outermost_terms(), 6)
    of_mean = slice(len(meat.inflation))
    of_equations = MeanPenalty(penalty[of_mean, of_mean], of_light[of_mean], meat.inflation)
    variations = None
    if meat.variations.size and not problem.link.standardized:
        whitener = from_axes(meat.model)[: meat.variations.shape[1]]
        variations = Variations(whitener, meat.variations.astype(np.float32))
    return Errors(
        offset=offset @ to_tangent[:size],
        axes=axes @ profile.directions.T @ to_tangent,
        sampling=from_axes(root_of(by_model + on_variances)),
        predictive_axes=root_of(inverse_of(own_curvature)) @ to_tangent,
        n_locations=size,
        degrees_of_freedom=float(max(min(df, sample.degrees_of_freedom), 1)),
        sandwich=Sandwich(
            total=from_axes(root_of(between_units + penalty)),
            sampling=from_axes(root_of(between_units + on_variances)),
            model=from_axes(meat.model),
            roots=meat.roots.astype(np.float32),
            n_units=cohort.n_sampled_units,
        ),
        penalty=None if problem.n_item_coef else of_equations,
        unshrunk=on_axes(_unshrunk(bread, on_variances), axes),
        rank=problem.rank,
        variations=variations,
    )


def _unshrunk(covariance: Floats, curvature: Floats) -> Floats:
    """Rows that add to the `covariance` what it gains when a prior's `curvature` is made light.

    A direction that has the share p of its precision from that prior gains the factor
    1 / (1 - (1 - LIGHT) p).
    """
    root = root_of(covariance)
    shares, directions = np.linalg.eigh(root @ curvature @ root.T)
    gains = 1 / (1 - (1 - LIGHT) * shares.clip(0, 1)) - 1
    return (directions * np.sqrt(gains)).T @ root


def allowance(panel: Panel) -> float:
    """N / (N - q), but at most 2. Maximum likelihood leaves the variances too small by one unit
    for each term."""
    return 1 / max(1 - panel.n_outermost_terms() / panel.nesting.n_outermost, 0.5)


def on_axes(rows: Floats, axes: Floats) -> Floats:
    """The matrix M with M @ `axes` = `rows`."""
    lengths = np.linalg.norm(axes, axis=0)
    return np.linalg.solve((axes / lengths).T, (rows / lengths).T).T
