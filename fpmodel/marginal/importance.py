"""Each subject's posterior and marginal likelihood at fixed parameters, by importance sampling.

Expectation propagation supplies the proposal, and fixed quasi-random points correct it. The result
is deterministic, and depends on no other outermost unit. Within one, each subject is corrected
under the distribution that the other subjects' sites give it.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.base.seeds import Seed, generator
from fpmodel.marginal.propagation import Approximation, approximate, log_likelihoods
from fpmodel.model.blocks import BLOCK_ROWS, Block
from fpmodel.model.conditioning import congruence, times
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.parameters import Parameters, factor_of
from fpmodel.model.problem import Problem
from fpmodel.model.terms import mean_weights

_Result = TypeVar("_Result")

# One-sided intervals leave the prior's tails, so this share of the points is spread as widely. That
# makes a defensive mixture (Hesterberg 1995).
_WIDE_SHARE = 1 / 8
# With more rows the posterior is closer to Gaussian, and fewer points do.
MOST_POINTS, _FEWEST_POINTS, _ROWS_TIMES_POINTS = 1024, 128, 2**16
# From which one draw of the effects is resampled.
_N_PROPOSALS = 256
# Of EP. A forecast shows its first-order error, which a log-likelihood does not.
FORECAST_TOLERANCE = 1e-3


class SubjectPosterior(NamedTuple):
    """A subject's curve weights and then any slopes, as a mixture of N(point, spread spread').

    Attributes
    ----------
    masses : (point,)
    points : (point, column)
    spread : (column, k)
    log_likelihood : float
        Its share of its outermost unit's.
    """

    masses: Floats
    points: Floats
    spread: Floats
    log_likelihood: float

    @classmethod
    def weighted(cls, points: Floats, log_weights: Floats, share: float) -> "SubjectPosterior":
        """From importance weights, whose mean corrects EP's `share` of the log-likelihood."""
        weights = np.exp(log_weights - log_weights.max())
        return cls(
            masses=weights / weights.sum(),
            points=points,
            spread=np.empty((points.shape[1], 0)),
            log_likelihood=share + log_weights.max() + np.log(weights.mean()),
        )

    @property
    def mean(self) -> Floats:
        return self.masses @ self.points

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        """Each part's mean (point, time) and their common variance (time,), for the random
        terms' design `values` (time, column)."""
        return self.points @ values.T, np.sum((values @ self.spread) ** 2, axis=1)


class UnitEffects(NamedTuple):
    """One level's L u given the outcomes: each unit's `means` and `variances` (unit, column), and
    the mean `covariance` that those means have under the model."""

    means: Floats
    variances: Floats
    covariance: Floats


def map_posteriors(
    problem: Problem,
    parameters: Parameters,
    function: Callable[[int, SubjectPosterior], _Result],
    wanted: Bools | None = None,
    corrected: bool = True,
) -> list[_Result]:
    """`function(subject, posterior)` for every subject, or for those that are `wanted`.

    Unless `corrected`, the posterior is the Gaussian one of expectation propagation.
    """
    model, n_basis = problem.model(parameters), problem.n_basis
    prior_factors = [
        factor_of(np.sum([level.joint for level in group.levels], axis=0))
        for group in parameters.by_group
    ]

    def on_block(block: Block) -> list[_Result]:
        approximation = approximate(model.on(block), tolerance=FORECAST_TOLERANCE)
        posterior, nesting = approximation.posterior, block.panel.nesting
        groups = block.panel.groups * (len(prior_factors) > 1)
        principal = _principal_axes(posterior.covariances.weights, prior_factors, groups)
        shares = (approximation.log_likelihoods / np.diff(nesting.offsets()))[nesting.owners()]
        centres = posterior.means.weights[-1][:, 0].copy()
        centres[:, :n_basis] += mean_weights(block.panel.design, parameters)
        is_gaussian, results = approximation.model.rows.is_gaussian, []
        for i in range(block.panel.n_subjects):
            if wanted is not None and not wanted[block.subjects.start + i]:
                continue
            rows, (axes, sds) = slice(*block.panel.offsets[i : i + 2]), principal[i]
            directions = prior_factors[groups[i]] @ axes
            if corrected and not is_gaussian[rows].all():
                steps, log_weights = _weighted_points(approximation, i, directions, axes, sds)
                points = centres[i] + steps @ directions.T
                subject = SubjectPosterior.weighted(points, log_weights, shares[i])
            else:
                spread = directions * sds
                subject = SubjectPosterior(np.ones(1), centres[[i]], spread, shares[i])
            results.append(function(block.subjects.start + i, subject))
        return results

    return problem.blocks().total(on_block)


def _principal_axes(
    covariances: Floats, prior_factors: list[Floats], groups: Ints
) -> dict[int, tuple[Floats, Floats]]:
    """For each subject: its posterior's axes and standard deviations, where its prior is N(0,
    I)."""
    result: dict[int, tuple[Floats, Floats]] = {}
    for group, to_effects in enumerate(map(np.linalg.pinv, prior_factors)):
        members = np.flatnonzero(groups == group)
        variances, axes = np.linalg.eigh(to_effects @ covariances[members] @ to_effects.T)
        sds = np.sqrt(np.maximum(variances, 1e-16))
        result |= dict(zip(members.tolist(), zip(axes, sds, strict=True), strict=True))
    return result


def log_likelihood(problem: Problem, parameters: Parameters) -> Floats:
    """Of each outermost unit, with the latent curves integrated out."""
    shares = map_posteriors(problem, parameters, lambda _, each: each.log_likelihood)
    return problem.panel.nesting.in_outermost(np.array(shares))


def propagation_error(
    problem: Problem, parameters: Parameters, exact: Callable[..., Floats] = log_likelihood
) -> float:
    """The `exact` log-likelihood less EP's. On a large table it is scaled up from one block's worth
    of rows."""
    panel = problem.panel
    wanted = -(-panel.n_subjects * BLOCK_ROWS // panel.n_rows)
    subjects = panel.nesting.sample(wanted, 1, np.random.default_rng(0))
    part = problem.take(subjects)
    gaps = exact(part, parameters) - log_likelihoods(part, parameters)
    gap = gaps @ part.panel.of_units(part.panel.weights, 0)
    return float(gap * panel.n_subjects / len(subjects))


def draw_weights(problem: Problem, parameters: Parameters, seed: Seed) -> Floats:
    """(subject, column): one joint draw of the subjects' weights L u, given their rows.

    It is by sampling importance resampling (Rubin 1987). Each outermost unit takes one of many
    draws from EP's Gaussian, with a chance in proportion to the product of p(y | eta) / site(eta).
    """
    model = problem.model(parameters)

    def on_block(block: Block) -> Floats:
        rows, rng = model.on(block), generator(seed, block.subjects.start)
        posterior, nesting = (
            approximate(rows, tolerance=FORECAST_TOLERANCE).posterior,
            block.panel.nesting,
        )
        count = 1 if rows.rows.is_gaussian.all() else _N_PROPOSALS
        whitened = [
            each + rng.standard_normal((len(each), count, each.shape[2]))
            for each in posterior.messages.whitened
        ]
        weights = posterior.conditioning.downward(whitened).weights[-1]
        latent = rows.predictor.latent(weights)
        log_ratios = rows.rows.log_probability(latent) - posterior.log_site_ratios(latent)
        by_unit = rng.gumbel(size=(nesting.n_outermost, count))
        np.add.at(by_unit, nesting.owners()[block.panel.owners()], log_ratios.T)
        return weights[np.arange(len(weights)), by_unit.argmax(axis=1)[nesting.owners()]]

    return np.concatenate(problem.blocks().each(on_block))


def unit_effects(problem: Problem, parameters: Parameters) -> list[UnitEffects]:
    """For each level of nesting, under expectation propagation."""
    model = problem.model(parameters)

    def on_block(block: Block) -> tuple[tuple[list[Floats], list[Floats], Floats], ...]:
        posterior, results = (
            approximate(model.on(block), tolerance=FORECAST_TOLERANCE).posterior,
            [],
        )
        for level, factor in enumerate(posterior.predictor.factors):
            means = times(posterior.means.effects[level], factor.mT)[:, 0]
            left = congruence(factor, posterior.covariances.effects[level])
            explained = np.sum(factor @ factor.mT - left, axis=0)
            results.append(([means], [np.einsum("ikk->ik", left).copy()], explained))
        return tuple(results)

    return [
        UnitEffects(
            np.concatenate(means), np.concatenate(variances), explained / sum(map(len, means))
        )
        for means, variances, explained in problem.blocks().total(on_block)
    ]


def expected(
    function: Callable[[Floats, Floats, Auxiliary], Floats | None],
    auxiliary: Auxiliary,
    posterior: SubjectPosterior,
    values: Floats,
    shift: Floats | float = 0.0,
    further_variance: Floats | float = 0.0,
) -> Floats | None:
    """A likelihood's `event_probability` or `expected_outcome` at each row of `values`, averaged
    over the subject's posterior."""
    means, variance = posterior.at(values)
    given_points = function(means + shift, variance + further_variance, auxiliary)
    return None if given_points is None else np.tensordot(posterior.masses, given_points, axes=1)


class Proposal(NamedTuple):
    """`steps` (point, axis) from EP's mean, in the prior's standard deviations, and the
    `log_ratios` of EP's Gaussian to the density that they follow."""

    steps: Floats
    log_ratios: Floats


def propose(axes: Floats, sds: Floats, n_rows: int) -> Proposal:
    """For a subject whose Gaussian has these `axes` and standard deviations."""
    affordable = 2 ** int(np.log2(_ROWS_TIMES_POINTS / n_rows))
    n_points = min(max(affordable, _FEWEST_POINTS), MOST_POINTS)
    # The best coordinates go to the largest components, which come last. Turning the points onto
    # the axes makes the result independent of how tied axes were chosen.
    steps = normal_points(len(sds), n_points)[:, ::-1] @ axes
    steps[: round(n_points * (1 - _WIDE_SHARE))] *= sds
    log_gaussian = -np.log(sds).sum() - _half_squares(steps / sds)
    log_proposal = np.logaddexp(
        np.log1p(-_WIDE_SHARE) + log_gaussian, np.log(_WIDE_SHARE) - _half_squares(steps)
    )
    return Proposal(steps, log_gaussian - log_proposal)


def _weighted_points(
    approximation: Approximation, subject: int, directions: Floats, axes: Floats, sds: Floats
) -> tuple[Floats, Floats]:
    """The steps of `propose`, and their weights:

        log weight = log q - log proposal + sum over rows of (log p(y | eta) - log site)

    q is EP's Gaussian. The weights' mean is the ratio of the exact likelihood to EP's.
    `directions` take a step to the subject's weights.
    """
    posterior, model = approximation.posterior, approximation.model
    rows = slice(*model.block.panel.offsets[subject : subject + 2])
    proposal, points = propose(axes, sds, rows.stop - rows.start), model.block.points[rows]
    loadings = model.block.columns[points] @ directions / model.scale[points, None]
    change = proposal.steps @ loadings.T
    log_rows = model.rows.take(rows).log_probability(posterior.latent_mean[rows] + change)
    log_sites = approximation.log_sites[rows].sum() + change @ posterior.site_scores[rows]
    log_sites -= change**2 @ posterior.sites.precision[rows] / 2
    return proposal.steps, log_rows.sum(axis=1) - log_sites + proposal.log_ratios


def _half_squares(steps: Floats) -> Floats:
    return np.einsum("...k,...k->...", steps, steps) / 2


@cache
def normal_points(dimension: int, size: int) -> Floats:
    from scipy.stats import qmc  # slow to import

    return ndtri(qmc.Sobol(dimension, rng=0, bits=52).random(size))
