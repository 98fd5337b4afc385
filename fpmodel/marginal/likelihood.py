"""The marginal log-likelihood of equation (4) by EP, with its gradient and information."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled import slopes as column
from fpmodel.compiled.held import Held
from fpmodel.marginal import chain_rule
from fpmodel.marginal.ascent import root_of
from fpmodel.marginal.propagation import Approximation, approximate
from fpmodel.model.blocks import Block, RowModel
from fpmodel.model.links.base import stored_dtype
from fpmodel.model.parameters import Gradient, Parameters, add_gradients, in_units
from fpmodel.model.problem import Problem
from fpmodel.model.structure import UnitStructures
from fpmodel.model.target import Target

# EP's error in the log-likelihood is of second order in this.
_TOLERANCE = 1e-2
# Enough for a climb, where each pass goes on from the last, and for a mean over many subjects.
LOOSE_TOLERANCE = 0.1
# Past so many rows, sites that fit half precision are held in it.
_MANY_ROWS, _HALF_RANGE = 2**22, np.finfo(np.float16).max


class Evaluation(NamedTuple):
    """What a pass over the rows gives. Only `Likelihood.information` fills in the last four.

    Attributes
    ----------
    log_likelihood : float
    gradient : Gradient
    about_locations : (location, location)
        The observed information.
    about_noise, about_means : float
        Each row's own information about log sigma^2 and about its mean, summed.
    about_weights : (unit, basis, basis)
        For each kind of unit, the sum of their information about their own weights.
    """

    log_likelihood: float
    gradient: Gradient
    about_locations: Any = 0
    about_noise: Any = 0
    about_means: Any = 0
    about_weights: Any = 0


@attrs.frozen(eq=False)
class Solved:
    """EP's answer for a block, and the pieces of the chain rule that several results need."""

    parameters: Parameters
    block: Block
    target: Target
    scale: Floats
    found: Approximation
    precisions: Floats

    def ends(self) -> tuple[Floats, Floats]:
        """How the rows' raw lower and upper ends move with the link's parameters."""
        link, outcomes = self.block.model.link, self.block.panel.outcomes
        lower, upper = chain_rule.end_slopes(link, outcomes, self.parameters.link)
        return lower * self.scale[:, None], upper * self.scale[:, None]

    def row_gradients(self) -> Floats:
        """Each row's gradient in the terms of the row and the link's parameters."""
        slopes, parts = self.found.slopes, [np.empty((len(self.scale), 0))]
        by_lower, by_upper = slopes[:, column.LOWER, None], slopes[:, column.UPPER, None]
        if self.parameters.row_coef.size:
            parts.append(self.block.shift_slopes() * (-(by_lower + by_upper) * self.scale[:, None]))
        if self.parameters.link.size:
            lower, upper = self.ends()
            parts.append(lower * by_lower + upper * by_upper)
        return np.hstack(parts)

    def by_variance(self) -> Floats | None:
        """Each row's derivative in K(t, t), if the noise and the thresholds follow that."""
        if not self.block.model.is_pointwise:
            return None
        return self.found.slopes[:, column.SCALE] / (2 * self.scale**2)

    def gradient(self) -> Evaluation:
        found, inverses = self.found, self.parameters.to_unit_effects
        by_units = []
        for (means, covariances), inverse in zip(found.own, inverses, strict=True):
            excess = means.T @ means + covariances.sum(axis=0) - len(means) * np.eye(len(inverse))
            by_units.append(inverse.T @ excess @ inverse / 2)
        coef = self.block.panel.design.T @ found.own[-1].means @ inverses[-1]
        gradient: Gradient = self.parameters.split(np.append(coef, self.row_gradients().sum(0)))
        noise = found.slopes[:, column.NOISE].sum() / self.parameters.noise_variance
        gradient["noise_variance"] = noise
        if (by_variance := self.by_variance()) is not None:
            gradient["covariance"] = chain_rule.scale_gradient(
                self.block, self.block.points, by_variance
            )
        return Evaluation(found.log_likelihood.sum(), add_gradients([gradient, in_units(by_units)]))

    def by_outermost(self, structure: UnitStructures) -> Floats:
        """Each outermost unit's gradient, where all subjects have rows: shape (unit, parameter).

        It is in the locations, log sigma^2, and the steps of the `structure`.
        """
        found, inverses, panel = self.found, self.parameters.to_unit_effects, self.block.panel
        summed, rank = panel.nesting.in_outermost, self.target.rank
        coef = panel.design[:, :, None] * (found.own[-1].means @ inverses[-1])[:, None]
        rows = np.hstack([self.row_gradients(), found.slopes[:, [column.NOISE]]])
        parts = [coef.reshape(len(coef), -1), np.add.reduceat(rows, panel.offsets[:-1])]
        parts = [*map(summed, parts)]
        by_scale: Floats = np.zeros((rank, rank))
        if (by_variance := self.by_variance()) is not None:
            columns = 2 * by_variance[:, None] * self.target.grid_loadings[self.block.points]
            by_scale = summed(chain_rule.through_effects(self.target, columns))
        scaled = [*(u.loadings.T @ by_scale @ u.loadings for u in self.target.outer), by_scale]
        for unit, ((means, covariances), inverse) in enumerate(
            zip(found.own, inverses, strict=True)
        ):
            excess = means[:, :, None] * means[:, None] + covariances - np.eye(len(inverse))
            changes = inverse @ structure.parts[unit].jacobian @ inverse.T
            excess = summed(excess, unit) + scaled[unit]
            parts.append(np.tensordot(excess, changes, ((1, 2), (1, 2))) / 2)
        return np.hstack(parts)

    def information(self) -> Evaluation:
        """Observed, with the curves integrated out."""
        found, inverses = self.found, self.parameters.to_unit_effects
        own, with_curve = self._given_curves()
        across = chain_rule.through_effects(self.target, with_curve)
        law = inverses[-1], found.alone.covariances, found.outer
        about_weights = [
            inverse.T @ (len(each) * np.eye(len(inverse)) - each.sum(axis=0)) @ inverse
            for (_, each), inverse in zip(found.own, inverses, strict=True)
        ]
        return self.gradient()._replace(
            about_locations=chain_rule.location_information(
                self.block.panel.design, *law, own, across
            ),
            about_noise=self._about_noise(),
            about_means=np.sum(self.precisions / (1 + self.precisions * found.cavities[:, 1])),
            about_weights=np.array(about_weights),
        )

    def information_roots(self, subjects: Ints) -> tuple[Floats, Floats]:
        """Roots (subject, row, parameter) of each of these subjects' information given its outer
        units: about B and the terms of the row, and about its effects. Their rows correspond."""
        inverse, panel = self.parameters.inner.to_effects, self.block.panel
        covariances, rank = self.found.alone.covariances[subjects], len(inverse)
        each = np.eye(rank) - covariances
        if self.parameters.row_coef.size and subjects.size:
            shifts = self.block.shift_slopes() * self.scale[:, None]
            with_curve = shifts * self.precisions[:, None]
            across = chain_rule.through_effects(self.target, with_curve)[subjects]
            moved, rows = covariances @ across, map(slice, *panel.offsets[[subjects, subjects + 1]])
            own = [shifts[r].T @ with_curve[r] for r in rows] - across.swapaxes(1, 2) @ moved
            each = np.block([[each, moved], [moved.swapaxes(1, 2), own]])
        values, vectors = np.linalg.eigh(each)
        roots = vectors.swapaxes(1, 2) * np.sqrt(np.maximum(values, 0))[:, :, None]
        coef = panel.design[subjects, None, :, None] * (roots[:, :, :rank] @ inverse)[:, :, None]
        coef = coef.reshape(*roots.shape[:2], self.parameters.coef.size)
        return np.concatenate([coef, roots[:, :, rank:]], axis=2), roots[:, :, :rank]

    def outermost_roots(self, chosen: Ints) -> Floats:
        """The first of those for each `chosen` outermost unit, with its curves integrated out."""
        nesting = self.block.panel.nesting
        if not (self.target.outer and chosen.size):
            return self.information_roots(chosen)[0]
        roots, of_effects = self.information_roots(np.arange(self.block.panel.n_subjects))
        explained = self.found.outer.whitened(roots.mT @ of_effects)
        owners = [nesting.owners()[nesting.offsets(unit)[:-1]] for unit in range(nesting.depth)]

        def information(unit: int) -> Floats:
            pairs = zip([*explained, roots.mT], owners, strict=True)
            parts = [each[slice(*np.searchsorted(own, [unit, unit + 1]))] for each, own in pairs]
            *outer, inner = (np.tensordot(each, each, ((0, 2), (0, 2))) for each in parts)
            return inner - sum(outer)

        return np.array([root_of(information(unit)) for unit in chosen])

    def _about_noise(self) -> float:
        """If the scale is open, with the locations held still relative to the sd of W."""
        slopes = self.found.slopes
        if not self.block.model.link.standardized:
            return float(slopes[:, column.NOISE_NOISE].sum())
        by_noise = slopes[:, column.NOISE]
        by_mean = -slopes[:, column.LOWER] - slopes[:, column.UPPER]
        by_locations = by_mean * self.target.mean + slopes[:, column.SCALE] - 2 * by_noise
        share = self.parameters.noise_variance / (1 + self.parameters.noise_variance)
        return float(np.sum((by_noise + share / 2 * by_locations) ** 2))

    def _given_curves(self) -> tuple[Floats, Floats]:
        """Given Z: the information about the rows' parameters, and between them and each Z(t)."""
        slopes, spread = self.found.slopes, self.found.cavities[:, 1]
        shifts = self.block.shift_slopes() * self.scale[:, None]
        with_curve = shifts * self.precisions[:, None]
        if not self.parameters.link.size:
            return shifts.T @ with_curve, with_curve
        lower, upper = self.ends()
        between = slopes[:, [column.LOWER_UPPER]]
        with_mean = -lower * (slopes[:, [column.LOWER_LOWER]] + between)
        with_mean -= upper * (slopes[:, [column.UPPER_UPPER]] + between)
        # The slopes have Z(t) integrated out over its cavity, which this undoes.
        link = with_mean * (1 + self.precisions * spread)[:, None]
        own = chain_rule.link_information(lower, upper, slopes) + (with_mean.T * spread) @ link
        mixed = shifts.T @ link
        whole = np.block([[shifts.T @ with_curve, mixed], [mixed.T, own]])
        return whole, np.hstack([with_curve, link])


class Likelihood:
    """Keeps EP's sites, so that a nearby evaluation takes few sweeps."""

    def __init__(
        self, problem: Problem, tolerance: float = _TOLERANCE, sites: Held | None = None
    ) -> None:
        self.problem, self._tolerance, self.sites = problem, tolerance, sites

    def total(self, at: Parameters, function: Callable[..., Any], *others: Held) -> Any:
        """One pass: the sum of `function(solved, *others)` over the blocks of subjects."""
        visit = partial(_visit, at, self._tolerance, function)
        total, self.sites = self.problem.blocks().sweep(visit, self.sites, *others)
        return total

    def each(self, at: Parameters, function: Callable[[Solved], Any]) -> list[Any]:
        return self.total(at, lambda solved: [function(solved)])

    def gradient(self, at: Parameters) -> Evaluation:
        return self.total(at, Solved.gradient)

    def information(self, at: Parameters) -> Evaluation:
        return self.total(at, Solved.information)


def _visit(
    at: Parameters,
    tolerance: float,
    function: Callable[..., Any],
    block: Block,
    last: Floats | None,
    *others: Any,
) -> tuple[Any, Floats]:
    (target, scale), law = block.target(at), block.model.noise_law
    if not np.all(target.lower <= target.upper):
        raise FloatingPointError("the link's parameters leave an interval empty")
    sites = np.zeros((len(scale), 2)) if last is None else last.astype(float)
    found = approximate(target, law, sites, tolerance)
    if not np.isfinite(found.log_likelihood.sum()):
        # They may be those of a far point that a line search has rejected.
        sites[:] = 0
        found = approximate(target, law, sites, tolerance)
    result = function(Solved(at, block, target, scale, found, sites[:, 0]), *others)
    return result, _stored(sites, block.model)


def _stored(sites: Floats, model: RowModel) -> Floats:
    """They only begin the next pass, so rounding them costs at most a sweep."""
    if model.n_rows > _MANY_ROWS and model.link.standardized and np.abs(sites).max() < _HALF_RANGE:
        return sites.astype(np.float16)
    return sites.astype(stored_dtype(model.link))
