"""A model and its data, with all that stays the same between iterations."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.panel import Panel
from fpmodel.model.bases import VisitBasis, time_rule, times_at
from fpmodel.model.blocks import Blocks, bins_of, n_bins_of, split
from fpmodel.model.items import item_shapes, n_shapes
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.likelihoods.auxiliary import Auxiliary, AuxiliaryModel
from fpmodel.model.likelihoods.base import Likelihood
from fpmodel.model.likelihoods.independent import LatentScale
from fpmodel.model.model import Model
from fpmodel.model.parameters import Gradient, Parameters
from fpmodel.model.process import LatentGaussianProcess, PrincipalComponents, components_of
from fpmodel.model.terms import row_curves

_Result = TypeVar("_Result")
# On the standardized scale. Below it the samplers hardly move.
_MIN_NOISE_VARIANCE = 1e-4
# Exact measurements leave the objective no maximum. Below this share of K(t, t), or this share of
# the outcomes' spread for sigma, the likelihood is rounding error.
_MIN_MEASURED_NOISE, _RESOLUTION = 1e-8, 1e-7


class Bins(NamedTuple):
    """The bins of time that hold rows: their `numbers`, their mean `times`, the basis `values`
    there, and their `shares` of the rows."""

    numbers: Ints
    times: Floats
    values: Floats
    shares: Floats


@attrs.frozen(eq=False)
class Problem:
    """What is being fitted, as components see it.

    Attributes
    ----------
    process : LatentGaussianProcess
    link : Likelihood
    panel : Panel
    prior : Prior or None
        With its open settings chosen. None if the run has none, or has yet to choose it.
    client : Cluster or None
        The cluster that holds the blocks.
    gram, roughness : (basis, basis)
        The basis's Omega and P.
    """

    process: LatentGaussianProcess
    link: Likelihood
    panel: Panel
    prior: Any = None
    client: Any = attrs.field(default=None, repr=False)
    _known: dict[Hashable, Any] = attrs.field(init=False, factory=dict, repr=False)

    def take(self, subjects: Ints) -> Self:
        """The same model on some of the subjects."""
        return attrs.evolve(self, panel=self.panel.take(subjects))

    def under(self, prior: Any) -> Self:
        """With another prior. The two share what `once` has computed."""
        problem = attrs.evolve(self, prior=prior)
        object.__setattr__(problem, "_known", self._known)
        return problem

    def here(self) -> Self:
        """Without its cluster."""
        return attrs.evolve(self, client=None)

    def once(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """Share work that depends on the problem alone between the components that need it."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @property
    def n_outcomes(self) -> int:
        return 1

    def model(self, parameters: Parameters) -> Model:
        return Model(self.link, self.is_pointwise, parameters)

    def blocks(self, max_rows: int | None = None) -> Blocks:
        """Of about `max_rows` or fewer, and by default of the usual size."""
        return self.once(
            ("blocks", max_rows),
            lambda: split(self.panel, self.process.basis, self.leverages, max_rows, self.client),
        )

    @property
    def latent_scale(self) -> LatentScale:
        def find() -> LatentScale:
            return self.link.latent_scale(self.panel.outcomes, self.panel.offset_terms.sum(axis=1))

        return self.once("latent scale", find)

    def auxiliary_model(self, parameters: Parameters) -> AuxiliaryModel:
        return self.link.auxiliary_model(self.panel.layout.link_formulas, len(parameters.link))

    def auxiliary(self, parameters: Parameters, link_design: Floats) -> Auxiliary:
        """The likelihood's own parameters, at rows with this design (..., column)."""
        return self.auxiliary_model(parameters).at(parameters, link_design)

    def unmeasured_share(self, parameters: Parameters) -> float:
        """The share of the rows that do not measure their latent value."""
        model = self.model(parameters)
        count = self.blocks().total(lambda block: np.sum(~model.on(block).rows.is_measured))
        return float(count / self.panel.n_rows)

    @property
    def n_row_coef(self) -> int:
        """The number of coefficients of the terms of the row."""
        return self.panel.row_design.shape[1] + self.panel.layout.n_curved * (self.n_basis - 1)

    @cached_property
    def family(self) -> KernelFamily | None:
        """The kernels that Sigma must lie among, unless it is free."""
        return self.process.kernel_family()

    @property
    def n_item_coef(self) -> int:
        return sum(self.panel.layout.item_counts) * n_shapes(self.panel.layout, self.n_basis)

    @cached_property
    def item_shapes(self) -> Floats:
        return item_shapes(self.panel.layout, self.process.basis)

    def item_variances(self, parameters: Parameters) -> Floats:
        """(crossed unit, shape): those of the items' coefficients, on the identified scale."""
        return parameters.item_variances * parameters.noise_variance

    @property
    def rank(self) -> int | None:
        """Sigma's, if the process reduces it."""
        return self.process.rank if (self.process.rank or np.inf) < self.n_basis else None

    @property
    def group_shares(self) -> Floats:
        """Each group's share of the subjects, if their covariances differ."""
        n_groups, panel = self.panel.layout.n_groups, self.panel
        return np.bincount(panel.groups, panel.weights, n_groups)[:n_groups] / panel.weights.sum()

    def restrict(self, parameters: Parameters) -> Parameters:
        """The nearest parameters that the process allows, for each level and group."""
        restricted = [self.process.restrict(each).with_rest_of(each) for each in parameters.by_part]
        last = attrs.evolve(restricted[-1], group_shares=parameters.group_shares)
        return last.with_parts([each.levels[0] for each in restricted])

    def at_zero(self, parameters: Parameters) -> Parameters:
        """With the curves that subjects have where the slopes' covariates are 0, and not
        average."""
        if not parameters.slopes.size:
            return parameters
        moved = np.eye(len(parameters.parts[0].joint))
        moved[: self.n_basis, self.n_basis :] = self.slopes_at_zero
        return parameters.with_parts(
            [p.with_joint(moved @ p.joint @ moved.T) for p in parameters.parts]
        )

    @cached_property
    def slopes_at_zero(self) -> Floats:
        """(basis, slope): what each slope adds to a curve's weights, where its covariate is 0."""
        return np.outer(self.constant_weights, self.panel.layout.slope_zeros)

    @cached_property
    def constant_weights(self) -> Floats:
        """(basis,): those of the curve that is 1 throughout."""
        return np.linalg.lstsq(self._grid_values, np.ones(len(self.grid)))[0]

    def values(self, times: Floats, parameters: Parameters, standardized: bool = True) -> Floats:
        """(time, basis): takes weights to curves on the identified scale, or else on the raw."""
        return self.process.values(times, parameters, self._divides(standardized))

    def coef(self, times: Floats, parameters: Parameters, standardized: bool = True) -> Floats:
        return self.process.coef(times, parameters, self._divides(standardized))

    def covariance(
        self, times: Floats, at: Parameters, standardized: bool = True, unit: int | None = None
    ) -> Floats:
        """Of a whole curve, or of one level's part of it."""
        at = self.at_zero(at)
        if unit is None:
            return self.process.covariance(times, at, self._divides(standardized))
        loadings = self.values(times, at, standardized) @ at.by_unit[unit].factor
        return loadings @ loadings.T

    def components(
        self, at: Parameters, standardized: bool = True, unit: int | None = None
    ) -> PrincipalComponents:
        at = self.at_zero(at)
        if unit is None:
            return self.process.components(at, self._divides(standardized))
        return components_of(self.process, at, self._divides(standardized), at.by_unit[unit].factor)

    def _divides(self, standardized: bool) -> bool:
        """An outcome with units is identified as it stands."""
        return standardized and self.is_pointwise

    @property
    def is_pointwise(self) -> bool:
        """Whether the curves are divided by sqrt(K(t, t)) at each time."""
        if (pointwise := self.process.pointwise) is None:
            # Many inner curves would bend the few outer ones' variance to keep the total fixed.
            pointwise = self.panel.nesting.depth == 1
        layout = self.panel.layout
        return self.link.standardized and pointwise and not (layout.slope_levels or layout.n_groups)

    @property
    def is_by_visit(self) -> bool:
        """Whether every visit is free, so that no noise can be told from the curves."""
        return isinstance(self.process.basis, VisitBasis)

    @property
    def has_own_noise(self) -> bool:
        """Whether sigma^2 is a result to report."""
        return self.link.has_noise and not self.is_by_visit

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
        return n_bins_of(self.n_basis)

    @cached_property
    def bins(self) -> Bins:
        times, counts = self.panel.time_counts
        bins = bins_of(self.process.basis, self.n_bins, times)
        totals = np.bincount(bins, counts)
        used = np.flatnonzero(totals)
        centres = np.bincount(bins, times * counts)[used] / totals[used]
        values = self.process.basis.evaluate(centres)
        return Bins(used, centres, values, shares=totals[used] / self.panel.n_rows)

    def variances(self, covariance: Floats) -> Floats:
        """K(t, t) in each bin, for one matrix or a stack."""
        values = self.bins.values
        return np.vecdot(values @ covariance, values)

    def typical_variance(self, covariance: Floats) -> float:
        """The geometric mean of K(t, t) over the rows."""
        return math.exp(self.bins.shares @ np.log(self._positive_variances(covariance)))

    def log_variance_gradient(self, covariance: Floats) -> Floats:
        """The gradient of log `typical_variance` in Sigma: shape (basis, basis)."""
        values, shares = self.bins.values, self.bins.shares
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

    def normalized(self, parameters: Parameters) -> tuple[Parameters, float]:
        """With a typical K(t, t) of 1 if the scale is open, and what W was divided by.

        The noise, the link's parameters and the terms of the row are divided along with the curves.
        Leaving the scale free in an M-step, and then fixing it so, is parameter expansion (Liu,
        Rubin and Wu 1998).
        """
        variance = self.typical_variance(parameters.covariance) if self.link.standardized else 1.0
        scale, link = math.sqrt(variance), parameters.link
        parts = [
            part._replace(covariance=(part.covariance + part.covariance.T) / 2).times(1 / variance)
            for part in parameters.parts
        ]
        noise_variance = parameters.noise_variance / variance
        if not self.link.has_noise:
            noise_variance = self.latent_scale.variance_at(link)
        rest = parameters.rest(parameters.locations / scale)
        rest["link"] = self.link.update(link, 0 * link, scale) if link.size else link
        rest["link_coef"] = parameters.link_coef
        scaled = Parameters.of(parts, noise_variance, **rest)
        floor = self.least_noise_variance(scaled.covariance)
        return attrs.evolve(scaled, noise_variance=max(scaled.noise_variance, floor)), scale

    def least_noise_variance(self, covariance: Floats) -> float:
        """For a normalized Sigma."""
        if not self.link.has_noise:
            return 0.0
        if self.link.standardized:
            return _MIN_NOISE_VARIANCE
        rounding = (_RESOLUTION * self.latent_scale.spread) ** 2
        return _MIN_MEASURED_NOISE * self.typical_variance(covariance) + rounding

    def total_variance(self, parameters: Parameters) -> float:
        """The typical variance of W about its mean."""
        return self.typical_variance(parameters.covariance) + parameters.noise_variance

    def noise_share(self, parameters: Parameters) -> float:
        """The noise's share of that variance."""
        return parameters.noise_variance / self.total_variance(parameters)

    def noise_logit_gradient(self, parameters: Parameters) -> Gradient:
        """Of the logit of `noise_share`."""
        by_covariance = -self.log_variance_gradient(parameters.covariance)
        return {"noise_variance": 1 / parameters.noise_variance, "covariance": by_covariance}
