"""A model and its data, with all that stays the same between iterations."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.slopes import unless_gaussian
from fpmodel.data.panel import Panel
from fpmodel.model.bases import time_rule, times_at
from fpmodel.model.blocks import Blocks, RowModel, bins_of, block_rows, split
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.links import Link
from fpmodel.model.links.base import noise_of
from fpmodel.model.mean import row_curves
from fpmodel.model.noise import mixture_table
from fpmodel.model.parameters import NUDGE, Gradient, Parameters, joined
from fpmodel.model.process import LatentGaussianProcess, PrincipalComponents, components_of

_Result = TypeVar("_Result")
# Enough to follow K(t, t) through each basis function.
_BINS_PER_FUNCTION = 6
# On the standardized scale. Below it the samplers hardly move.
_MIN_NOISE_VARIANCE = 1e-4
# Exact measurements leave the objective no maximum. Below this share of K(t, t), or this share of
# the outcomes' spread for sigma, the likelihood is rounding error.
_MIN_MEASURED_NOISE, _RESOLUTION = 1e-8, 1e-7
# How much smaller than the outcomes' typical deviation sigma may be, with no value out of reach.
_NOISE_MARGIN = 100


class Ends(NamedTuple):
    """The intervals' finite ends, their median deviation, and each one's deviation in that unit."""

    values: Floats
    spread: float
    distances: Floats


@attrs.frozen(eq=False)
class Problem:
    """What is being fitted.

    Attributes
    ----------
    process : LatentGaussianProcess
    link : Link
    panel : Panel
    prior : Prior or None
        With its open settings chosen. None if the run has none, or has yet to choose it.
    client : distributed.Client or None
        The cluster that holds the blocks.
    gram, roughness : (basis, basis)
        The basis's Omega and P.
    """

    process: LatentGaussianProcess
    link: Link
    panel: Panel
    prior: Any = None
    client: Any = attrs.field(default=None, repr=False)
    _known: dict[Hashable, Any] = attrs.field(init=False, factory=dict, repr=False)

    def take(self, subjects: Ints) -> "Problem":
        """The same model on some of the subjects."""
        return attrs.evolve(self, panel=self.panel.take(subjects))

    def under(self, prior: Any) -> "Problem":
        """With another prior. The two share what `once` has computed."""
        problem = attrs.evolve(self, prior=prior)
        object.__setattr__(problem, "_known", self._known)
        return problem

    def once(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """Share work that depends on the problem alone between the components that need it."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def blocks(self, max_rows: int | None = None) -> Blocks:
        """Of about `max_rows` or fewer, and by default of the usual size."""
        max_rows = max_rows or block_rows(self.panel)

        def made() -> Blocks:
            rows = self.link, self.is_pointwise, self.noise_law, self.n_bins, self.panel.n_rows
            model = RowModel(self.process.basis, *rows)
            return split(model, self.panel, self.leverages, max_rows, self.client)

        return self.once(("blocks", max_rows), made)

    @cached_property
    def noise_law(self) -> Floats:
        """The noise's mixture: a row of chance and variance for each part."""
        reach = 0.0 if self.link.standardized else _NOISE_MARGIN * self.outcome_spread[1]
        return mixture_table(noise_of(self.link), reach)

    @property
    def outcome_spread(self) -> tuple[float, float]:
        """The `spread` of the `ends`, and the greatest of their distances."""

        def measured() -> tuple[float, float]:
            _, spread, distances = self.ends()
            return spread, distances.max(initial=0)

        return self.once("outcome spread", measured)

    def ends(self) -> Ends:
        link, outcomes = self.link, self.panel.outcomes
        values = np.concatenate(link.intervals(outcomes, link.initial_parameters(outcomes)))
        values = values[np.isfinite(values)]
        gaps = np.abs(values - np.median(values)) if values.size else values
        # Most values may be tied, say at a limit.
        spread = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
        return Ends(values, spread, gaps / spread)

    @property
    def has_gaussian_noise(self) -> bool:
        return unless_gaussian(self.noise_law) is None

    def unmeasured_share(self, parameters: Parameters) -> float:
        """The share of the rows that give only an interval."""
        link = self.link
        counts = self.blocks().total(
            lambda block: np.less(*link.intervals(block.panel.outcomes, parameters.link)).sum()
        )
        return float(counts / self.panel.n_rows)

    @property
    def n_row_coef(self) -> int:
        """The number of coefficients of the terms of the row."""
        return self.panel.row_design.shape[1] + self.panel.layout.n_curved * (self.n_basis - 1)

    @cached_property
    def family(self) -> KernelFamily | None:
        """The kernels that Sigma must lie among, unless it is free."""
        return self.process.kernel_family()

    def restrict(self, parameters: Parameters) -> Parameters:
        """The nearest parameters that the process allows, for each kind of unit."""
        return joined([self.process.restrict(u).with_rest_of(u) for u in parameters.by_unit])

    def values(self, times: Floats, parameters: Parameters, standardized: bool = True) -> Floats:
        """(time, basis): takes weights to curves on the identified scale, or else on the raw."""
        return self.process.values(times, parameters, self._divides(standardized))

    def coef(self, times: Floats, parameters: Parameters, standardized: bool = True) -> Floats:
        return self.process.coef(times, parameters, self._divides(standardized))

    def covariance(
        self, times: Floats, at: Parameters, standardized: bool = True, unit: int | None = None
    ) -> Floats:
        """Of a whole curve, or of one kind of unit's part of it."""
        if unit is None:
            return self.process.covariance(times, at, self._divides(standardized))
        loadings = self.values(times, at, standardized) @ at.by_unit[unit].factor
        return loadings @ loadings.T

    def components(
        self, at: Parameters, standardized: bool = True, unit: int | None = None
    ) -> PrincipalComponents:
        if unit is None:
            return self.process.components(at, self._divides(standardized))
        return components_of(self.process, at, self._divides(standardized), at.by_unit[unit].factor)

    def _divides(self, standardized: bool) -> bool:
        """An outcome with units is identified as it stands."""
        return standardized and self.is_pointwise

    @property
    def is_pointwise(self) -> bool:
        """Whether the noise and the thresholds are in proportion to sqrt(K(t, t))."""
        if (pointwise := self.process.pointwise) is None:
            # Many inner curves would bend the few outer ones' variance to keep the total fixed.
            pointwise = self.panel.nesting.depth == 1
        return self.link.standardized and pointwise

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the formula's columns, in the order of `curves`."""
        return self.panel.layout.names

    def curves(self, parameters: Parameters) -> Floats:
        """(term, time): the coefficient curves on the identified scale, at `grid`."""
        values, layout = self._grid_values, self.panel.layout
        columns = parameters.coef @ values.T / self.scale(values, parameters)
        if parameters.row_coef.size:
            columns = np.vstack([columns, row_curves(layout, values, parameters.row_coef)])
        return layout.transform @ columns

    @cached_property
    def grid(self) -> Floats:
        """Times on [0, 1] that are evenly spaced on the basis's clock, and include both ends."""
        return times_at(self.process.basis, np.linspace(0, 1, self.n_bins))

    @cached_property
    def _grid_values(self) -> Floats:
        return self.process.basis.evaluate(self.grid)

    @cached_property
    def gram(self) -> Floats:
        return self.process.basis.gram()

    @cached_property
    def clock_gram(self) -> Floats:
        """The integrals of e_j e_k over the basis's clock."""
        basis = self.process.basis
        nodes, weights = time_rule(basis)
        values = basis.evaluate(nodes)
        return (values.T * (weights * basis.read_clock(nodes, 1))) @ values

    @cached_property
    def roughness(self) -> Floats:
        return self.process.basis.roughness()

    @property
    def n_basis(self) -> int:
        return len(self.gram)

    @cached_property
    def roughness_root(self) -> Floats:
        """Q, of shape (rank of P, basis), with P = Q'Q."""
        values, vectors = np.linalg.eigh(self.roughness)
        kept = values > max(1e-12 * values[-1], 1e-9 * np.trace(self.gram))
        return (vectors[:, kept] * np.sqrt(values[kept])).T

    @cached_property
    def projection(self) -> Floats:
        """(X'X)^-1 X'. A fold may lack a rare level, so this is a pseudo-inverse."""
        return np.linalg.pinv(self.panel.design, rcond=1e-9)

    @cached_property
    def design_products(self) -> Floats:
        """X'X."""
        return self.panel.design.T @ self.panel.design

    @cached_property
    def design_inverse(self) -> Floats:
        """The pseudo-inverse of X'X."""
        return np.linalg.pinv(self.design_products, rtol=1e-12, hermitian=True)

    @cached_property
    def leverages(self) -> Floats:
        return np.einsum("ik,ki->i", self.panel.design, self.projection)

    @property
    def n_bins(self) -> int:
        return _BINS_PER_FUNCTION * self.n_basis

    @cached_property
    def bins(self) -> tuple[Ints, Floats, Floats]:
        """The bins that hold rows, the basis at their mean times, and their shares of the rows."""
        times, counts = self.panel.time_counts
        bins = bins_of(self.process.basis, self.n_bins, times)
        totals = np.bincount(bins, counts)
        used = np.flatnonzero(totals)
        centres = np.bincount(bins, times * counts)[used] / totals[used]
        return used, self.process.basis.evaluate(centres), totals[used] / self.panel.n_rows

    def variances(self, covariance: Floats) -> Floats:
        """K(t, t) in each bin, for one matrix or a stack."""
        values = self.bins[1]
        return np.vecdot(values @ covariance, values)

    def typical_variance(self, covariance: Floats) -> float:
        """The geometric mean of K(t, t) over the rows."""
        return math.exp(self.bins[2] @ np.log(self._positive_variances(covariance)))

    def variance_slope(self, covariance: Floats) -> Floats:
        """The derivative of log `typical_variance` in Sigma: shape (basis, basis)."""
        _, values, shares = self.bins
        return (values.T * (shares / self._positive_variances(covariance))) @ values

    def _positive_variances(self, covariance: Floats) -> Floats:
        """A basis may vanish at a time, and very few draws can leave an estimate indefinite."""
        variances = self.variances(covariance)
        return np.maximum(variances, 1e-6 * abs(variances).max())

    def scale(self, values: Floats, parameters: Parameters) -> Floats:
        """The identified scale's unit on the raw scale, where the basis has these `values`."""
        if not self.is_pointwise:
            return np.ones(len(values))
        return np.sqrt(np.einsum("nj,nj->n", values @ parameters.covariance, values))

    def scale_slope(self, covariance: Floats) -> Floats | None:
        """`variance_slope` if the outcomes leave the latent scale open, and otherwise None."""
        return self.variance_slope(covariance) if self.link.standardized else None

    def normalized(self, parameters: Parameters) -> tuple[Parameters, float]:
        """With a typical K(t, t) of 1 if the scale is open, and what W was divided by.

        The noise, the link's parameters and the terms of the row are divided along with the curves.
        """
        covariance, link = (parameters.covariance + parameters.covariance.T) / 2, parameters.link
        variance = self.typical_variance(covariance)
        if not self.link.standardized:
            noise = max(parameters.noise_variance, self._floor(variance))
            return attrs.evolve(parameters, covariance=covariance, noise_variance=noise), 1.0
        scale = float(np.sqrt(variance))
        return Parameters(
            coef=parameters.coef / scale,
            covariance=covariance / variance,
            noise_variance=max(parameters.noise_variance / variance, self._floor(1.0)),
            link=self.link.update(link, 0 * link, scale) if link.size else link,
            row_coef=parameters.row_coef / scale,
            process=parameters.process,
            units=parameters.units / variance,
        ), scale

    def floor_gradient(self, parameters: Parameters) -> Gradient | None:
        """Of log(sigma^2 / its floor) if normalized parameters are on that floor, or else None."""
        typical, noise = self.typical_variance(parameters.covariance), parameters.noise_variance
        if noise > (floor := self._floor(typical)) * (1 + NUDGE):
            return None
        slope = self.variance_slope(parameters.covariance) * (1 - self._floor(0.0) / floor)
        return {"noise_variance": 1 / noise, "covariance": -slope}

    def _floor(self, typical_variance: float) -> float:
        if self.link.standardized:
            return _MIN_NOISE_VARIANCE * typical_variance
        return _MIN_MEASURED_NOISE * typical_variance + (_RESOLUTION * self.outcome_spread[0]) ** 2

    def total_variance(self, parameters: Parameters) -> float:
        """The typical variance of W about its mean."""
        return self.typical_variance(parameters.covariance) + parameters.noise_variance

    def noise_share(self, parameters: Parameters) -> float:
        """The noise's share of that variance."""
        return parameters.noise_variance / self.total_variance(parameters)

    def noise_logit_gradient(self, parameters: Parameters) -> Gradient:
        """Of the logit of `noise_share`."""
        by_covariance = -self.variance_slope(parameters.covariance)
        return {"noise_variance": 1 / parameters.noise_variance, "covariance": by_covariance}
