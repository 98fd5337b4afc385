"""The variance J of the score, from the independent units' own scores.

A unit draws the estimate toward itself, which shrinks its score s. CR2 (Bell and McCaffrey 2002)
undoes that by the unit's leverage, so that J is unbiased where the model is right. In coordinates
where the information about the mean is the identity, and the unit's part of it is H_i:

    J = sum over units of (I - H_i)^-1/2 s_i s_i' (I - H_i)^-1/2

In a survey, the scores hold the sampling weights, and are centred within strata.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.held import Held
from fpmodel.data.sample import Sample
from fpmodel.marginal.leverage import ABSORBED, magnified
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.matrices import root_of
from fpmodel.marginal.profile import Profile
from fpmodel.marginal.propagation import Approximation
from fpmodel.marginal.search import MANY_UNITS
from fpmodel.marginal.unit_information import SubjectRoots, outermost_roots, subject_roots
from fpmodel.model.blocks import Block, Span
from fpmodel.model.conditioning import Posterior
from fpmodel.model.model import Model
from fpmodel.model.problem import Problem

# A unit with a smaller share of the design changes no standard error by more than about 0.2%.
_INFLUENTIAL = 1 / 250
# Directions with a smaller share of the largest information are not informed by the data.
UNINFORMED = 1e-9
# The numbers that are kept for the model's own degrees of freedom, which take 64 MB.
_MOST_VARIATIONS = 2**24
# A guard: the share of the information about a variance that REML is taken to leave.
_LEAST_LEFT = 0.01


class ScoreVariance(NamedTuple):
    """Rows whose outer products add up to J: the `empirical` one, and that of the `model`.

    In the coordinates that the first rows of `model` give, the information about the mean is the
    identity, and `roots` (unit, row, coordinate) has orthogonal rows for each influential unit's.
    A row of scores in the mean is multiplied by `inflation`, for the Kenward-Roger adjustment.
    `variations` are as in `_Adjustment`.
    """

    empirical: Floats
    model: Floats
    roots: Floats
    inflation: Floats
    variations: Floats


class _Adjustment(NamedTuple):
    """The `multiplier` of the whitened score, and the `variations` (error, coordinate, coordinate)
    that each independent error in the variances makes in the mean's whitened covariance. Those are
    found only for a fit by visit."""

    multiplier: Floats
    variations: Floats


class BlockScores(NamedTuple):
    """The `scores` of a block's outermost units, and the `posterior` that gives their leverages."""

    scores: Floats
    posterior: Posterior


class UnitScores(NamedTuple):
    """The units' `scores` and `shares` of the subjects, and the scores' `total`.

    The influential units come first, and `roots` has a root of each one's information about the
    mean. Others follow, as far as there are `labels`. For the rest stand a few rows with the same
    sum of outer products.
    """

    scores: Floats
    shares: Floats
    total: Floats
    roots: list[Floats]
    labels: Ints


class Adjusted(NamedTuple):
    """The units' `scores` in the mean after CR2, and the `roots` of `ScoreVariance`.

    Both are in the coordinates that the `whitener` leads to. Where a unit is fitted exactly, its
    information takes the place of its squared score, in further rows of `scores`.
    """

    scores: Floats
    roots: Floats
    whitener: Floats


class Leverages(NamedTuple):
    """Each independent unit's rough `shares` of the design, and the function that gives the
    `roots` of some units' information, as `outermost_roots` does."""

    shares: Floats
    roots: Callable[[Any, Posterior, Ints], Floats] = outermost_roots


def score_variance(
    likelihood: MarginalLikelihood,
    profile: Profile,
    sample: Sample,
    information: Floats,
    of_variances: Floats | None,
    leverages: Leverages | None = None,
) -> ScoreVariance:
    """Roots of J by CR2, and of the model's own J with the Kenward-Roger adjustment.

    `of_variances` is the covariance of the estimates of the noise and of Sigma. Without it, that
    adjustment is left out.
    """
    size = profile.n_means
    jacobian = profile.point.jacobian @ profile.directions
    model = profile.model

    def scores(approximation: Approximation) -> BlockScores:
        return BlockScores(approximation.scores(by_unit=True) @ jacobian, approximation.posterior)

    by_unit = unit_scores(
        likelihood, model, sample.units, scores, keep_all=sample.has_strata, leverages=leverages
    )
    by_unit = by_unit._replace(total=by_unit.total + profile.prior_score)
    adjusted = cr2(by_unit, information[:size, :size])
    whitener, influential = adjusted.whitener, slice(len(by_unit.roots))
    mean_root = whitener @ information[:size]

    # The other parameters' scores, less their regression on the mean's. All units are taken to know
    # alike about them, so a unit's leverage is its share of the subjects.
    regression = whitener.T @ mean_root[:, size:]
    of_rest = by_unit.scores[:, size:] - by_unit.scores[:, :size] @ regression
    of_rest -= np.outer(by_unit.shares, by_unit.total[size:] - by_unit.total[:size] @ regression)
    of_rest[influential] /= np.sqrt(1 - by_unit.shares[influential, None])
    remaining = information[size:, size:] - mean_root[:, size:].T @ mean_root[:, size:]
    rest_root = np.pad(root_of(remaining), ((0, 0), (size, 0)))

    adjustment = _kenward_roger(likelihood, profile, of_variances, whitener)
    mean_root = adjustment.multiplier @ mean_root
    empirical = adjusted.scores @ mean_root
    empirical[: len(of_rest), size:] += of_rest
    items = profile.item_scores(whitener, by_unit.total[:size])
    empirical = np.vstack(
        [sample.within_strata(empirical, by_unit.labels), items.scores @ mean_root]
    )
    roots = sample.for_degrees_of_freedom(adjusted.roots, by_unit.labels)
    return ScoreVariance(
        empirical=root_of(empirical.T @ empirical),
        model=np.vstack([mean_root, rest_root]),
        roots=_orthogonal([*roots, *items.roots], len(whitener)) if items.roots else roots,
        inflation=whitener.T @ mean_root[:, :size],
        variations=adjustment.variations,
    )


def cr2(by_unit: UnitScores, information: Floats) -> Adjusted:
    """(I - H_i)^-1/2 (s_i - H_i sum of s), for the `information` about the mean."""
    size = len(information)
    whitener = _whitener(information)
    influential = slice(len(by_unit.roots))
    scores, total = by_unit.scores[:, :size] @ whitener.T, whitener @ by_unit.total[:size]
    roots = _orthogonal([root @ whitener.T for root in by_unit.roots], len(whitener))
    leverages = np.sum(roots**2, axis=2)
    # A Newton step to the fit without a prior leaves no smoothing bias in the scores.
    centred = scores[influential] - _times(roots, 1.0, total)
    # For H = R'R with orthogonal rows, (I - H)^-1/2 = I + R' diag(excess) R.
    excess = (magnified(leverages) - 1) / (leverages + 1e-30)
    scores[influential] = centred + _times(roots, excess, centred)
    return Adjusted(np.vstack([scores, roots[leverages > ABSORBED]]), roots, whitener)


def design_shares(problem: Problem, units: Ints) -> Floats:
    """Each unit's leverage in least squares on the terms, plus its share of each time's rows.

    A sampling weight counts twice, as it does in the variance.
    """
    bins, of_bins, n_rows = problem.bins, np.zeros(problem.n_bins), problem.panel.n_rows
    of_bins[bins.numbers] = 1 / (bins.shares * len(bins.numbers))

    def on_block(block: Block) -> Floats:
        design = block.panel.row_design
        of_rows = np.einsum("nc,nc->n", design, design) + of_bins[block.grid_bins[block.points]]
        return np.add.reduceat(of_rows, block.panel.offsets[:-1]) / n_rows

    weights = problem.panel.weights**2
    of_subjects = problem.leverages + np.concatenate(problem.blocks().each(on_block))
    return np.bincount(units, of_subjects * weights / weights.mean()).astype(float)


def unit_scores(
    likelihood: MarginalLikelihood,
    model: Model,
    units: Ints,
    scores: Callable[..., BlockScores],
    *others: Held,
    keep_all: bool = False,
    leverages: Leverages | None = None,
) -> UnitScores:
    """Add up `scores(approximation, *others)` within each subject's independent unit, in `units`.

    With `keep_all`, every unit has a row of its own.
    """
    sizes = np.bincount(units)
    leverages = leverages or Leverages(design_shares(likelihood.problem, units))
    is_influential, roots_of = leverages.shares > _INFLUENTIAL, leverages.roots

    def about(span: Span) -> Ints:
        """Each subject's unit, that unit's size, and whether it is influential."""
        its_units = units[span.subjects]
        return np.array([its_units, sizes[its_units], is_influential[its_units]])

    def on_block(approximation: Approximation, of_subjects: Ints, *rest: Any) -> dict[str, Any]:
        panel = approximation.model.block.panel
        offsets, weights = panel.nesting.offsets(), panel.of_units(panel.weights, 0)
        unit, unit_size, is_chosen = of_subjects[:, offsets[:-1]]
        chosen, found = np.flatnonzero(is_chosen), scores(approximation, *rest)
        rows = np.column_stack([found.scores, np.diff(offsets) * weights])
        # A cluster may go on in other blocks, so it is summed before it is squared.
        is_apart = (is_chosen > 0) | (np.diff(offsets) < unit_size) | keep_all
        roots = roots_of(approximation.model, found.posterior, chosen)
        roots *= np.sqrt(weights[chosen])[:, None, None]
        labels, places = np.unique(unit[is_apart], return_inverse=True)
        sums = np.zeros((len(labels), rows.shape[1]))
        np.add.at(sums, places, rows[is_apart])
        return {
            "total": rows.sum(axis=0),
            "products": rows[~is_apart].T @ rows[~is_apart],
            "apart": dict(zip(labels.tolist(), sums, strict=True)),
            "roots": {
                k: [_shortest(roots[unit[chosen] == k])] for k in np.unique(unit[chosen]).tolist()
            },
        }

    sums = likelihood.total(model, on_block, likelihood.problem.blocks().cut(about), *others)
    influential, apart = sorted(sums["roots"]), sums["apart"]
    labels = [*influential, *(unit for unit in apart if unit not in sums["roots"])]
    rows = np.vstack([*map(apart.get, labels), root_of(sums["products"])])
    return UnitScores(
        scores=rows[:, :-1],
        shares=rows[:, -1] / sums["total"][-1],
        total=sums["total"][:-1],
        roots=[_shortest(np.vstack(sums["roots"][unit])) for unit in influential],
        labels=np.array(labels, dtype=np.int64),
    )


def _kenward_roger(
    likelihood: MarginalLikelihood, profile: Profile, of_variances: Floats | None, whitener: Floats
) -> _Adjustment:
    """What the whitened score is multiplied by, because rows are weighted by a fitted Sigma.

    The estimate then varies more, and its errors come out too small by as much again (Kenward and
    Roger 1997), so the multiplier is (I + 2 U)^1/2. U is the sum of D'D - (X'D)^2 over independent
    errors in Sigma, where D is the change that one makes in the weighted design X. That is nothing
    for a curve on a common schedule, and most for a changing term. Nested units hold their level
    without it, and among many subjects it adds under 1% to a standard error.
    """
    panel, point = likelihood.problem.panel, profile.point
    identity, variations = np.eye(len(whitener)), list[Floats]()
    if of_variances is None or panel.n_subjects > MANY_UNITS or panel.nesting.depth > 1:
        return _Adjustment(identity, np.array(variations))

    def of_all(each: Approximation) -> SubjectRoots:
        subjects = np.arange(each.model.block.panel.n_subjects)
        return subject_roots(each.model, each.posterior, subjects)

    parts = likelihood.each(profile.model, of_all)
    roots = np.concatenate([part.mean for part in parts]) @ whitener.T
    roots *= np.sqrt(panel.weights)[:, None, None]
    weights = np.concatenate([part.weights for part in parts])
    # More noise weights the rows as a smaller Sigma does. A fit by visit has next to none.
    problem = likelihood.problem
    by_noise = [-part.joint * problem.has_own_noise for part in point.parameters.parts]
    derivatives = [by_noise] * problem.link.has_noise
    derivatives += [*np.swapaxes(point.covariance_derivatives, 0, 1)]
    errors = np.tensordot(root_of(of_variances), np.array(derivatives), 1)
    if problem.prior._is_restricted:
        errors = _restricted(errors, roots, weights, panel.groups * (errors.shape[1] > 1))
    rows, excess = roots.reshape(-1, len(whitener)), np.zeros((len(whitener), len(whitener)))
    for by_group in errors:
        change = by_group[panel.groups] if len(by_group) > 1 else by_group
        moved = (weights @ change @ weights.mT @ roots).reshape(rows.shape)
        shared = rows.T @ moved
        excess += moved.T @ moved - shared @ shared
        if problem.is_by_visit and len(errors) * shared.size <= _MOST_VARIATIONS:
            variations.append(shared)
    values, vectors = np.linalg.eigh(excess)
    multiplier = vectors * np.sqrt(1 + np.clip(2 * values, 0, 1)) @ vectors.T
    return _Adjustment(multiplier, np.array(variations))


def _restricted(errors: Floats, roots: Floats, weights: Floats, groups: Ints) -> Floats:
    """The independent `errors` (error, group, column, column) in Sigma, under REML's information.

    Theirs is the identity under the likelihood's. With D as above, REML's is less by

        trace(D_k' D_l) - trace(X'D_k X'D_l) / 2
    """
    information, shared = np.eye(len(errors)), np.zeros(())
    for group, changes in enumerate(errors.swapaxes(0, 1)):
        its_weights = weights[groups == group]
        mixed = its_weights.mT @ roots[groups == group]
        products = np.tensordot(its_weights.mT @ its_weights, mixed @ mixed.mT, (0, 0))
        information -= np.einsum("kab,bcda,lcd->kl", changes, products, changes, optimize=True)
        of_errors = [np.tensordot(mixed, change @ mixed, ((0, 1), (0, 1))) for change in changes]
        shared = shared + np.reshape(of_errors, (len(errors), -1))
    values, vectors = np.linalg.eigh(information + shared @ shared.T / 2)
    return np.tensordot((vectors / np.sqrt(values.clip(_LEAST_LEFT))).T, errors, 1)


def _shortest(rows: Floats) -> Floats:
    """With the same sum of outer products, and no more rows than columns."""
    rows = rows.reshape(-1, rows.shape[-1])
    return rows if len(rows) <= rows.shape[1] else np.linalg.qr(rows).R


def _whitener(information: Floats) -> Floats:
    """Makes it the identity, on those directions that the data inform."""
    values, vectors = np.linalg.eigh(information)
    kept = values > UNINFORMED * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def _orthogonal(roots: list[Floats], width: int) -> Floats:
    """Stacked, with orthogonal rows, of which those that are empty for all units are left out."""
    stacked = np.zeros((len(roots), max(map(len, roots), default=0), width))
    for padded, root in zip(stacked, roots, strict=True):
        padded[: len(root)] = root
    leverages, turns = np.linalg.eigh(stacked @ stacked.swapaxes(1, 2))
    return (turns.swapaxes(1, 2) @ stacked)[:, np.any(leverages > 1e-6, axis=0)]


def _times(roots: Floats, weights: Floats | float, vectors: Floats) -> Floats:
    """Each unit's information, with its rows weighted, times a vector: (unit, coordinate)."""
    return np.einsum("ur,urc->uc", weights * (roots @ vectors[..., None])[..., 0], roots)
