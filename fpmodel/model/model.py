"""The model: a predictor made of terms, and a likelihood for each row.

    u ~ N(0, I)                                  for each unit of each level of nesting
    w_i = sum of L u over the units that subject i lies in
    eta_j = offset_j + v_j' gamma(t_j) + c_j(t_j) + (x_i' B e(t_j) + z_j' w_i) / s(t_j)
    y_j ~ p(y_j | eta_j, phi_j)                  with the likelihood's own parameters phi

L may differ between groups of units, and c_j is the sum of the curves of the row's crossed units.
s(t) is sqrt(K(t, t)) if the outcomes are standardized at each time, and otherwise 1. The likelihood
never sees a term, and a term never sees an outcome. They meet in a `Predictor`, and gradients come
back in the same shape. How the effects are integrated out is left to the model's readers. Each
outermost unit's log-likelihood counts by its sampling weight.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy.sparse import csr_array

from fpmodel.base.arrays import Floats
from fpmodel.compiled.design import BandedDesign
from fpmodel.data.panel import Panel
from fpmodel.model.blocks import Block
from fpmodel.model.conditioning import Predictor
from fpmodel.model.gradient import PredictorGradient
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.likelihoods.auxiliary import Auxiliary, AuxiliaryModel
from fpmodel.model.likelihoods.rows import Rows
from fpmodel.model.parameters import Parameters
from fpmodel.model.terms import mean_weights


@attrs.frozen(eq=False)
class Model:
    """The `likelihood` at some `parameters`. It holds no rows, so it can be sent to a worker.

    `factors` are each part's L, which by default are those of the parameters. `is_pointwise` says
    whether the curves are divided by sqrt(K(t, t)). `stretch` is that of the coordinates in which
    the information is wanted, and so is `item_regression` (item coefficient, coefficient), by which
    the items' curves give way to B and gamma.
    """

    likelihood: Likelihood
    is_pointwise: bool
    parameters: Parameters
    factors: Sequence[Floats] = attrs.Factory(lambda self: self.parameters.factors, takes_self=True)
    stretch: Floats | None = None
    item_regression: Floats | None = None

    def level_factors(self, level: int) -> Floats:
        """(group, column, rank). A group of a lower rank than the others begins with zeros."""
        depth = len(self.parameters.levels)
        factors = self.factors[level % depth :: depth]
        rank = max(factor.shape[1] for factor in factors)
        stacked = np.zeros((len(factors), len(factors[0]), rank))
        for padded, factor in zip(stacked, factors, strict=True):
            padded[:, rank - factor.shape[1] :] = factor
        return stacked

    def unit_factors(
        self, panel: Panel, function: Callable[[Floats], Floats] = np.asarray
    ) -> list[Floats]:
        """For each level, a `function` of its L: one for each unit, unless all share theirs."""
        if not self.parameters.groups.size:
            return [*map(function, self.factors)]
        return [
            function(self.level_factors(level))[panel.of_units(panel.groups, level)]
            for level in range(panel.nesting.depth)
        ]

    def on(self, block: Block) -> "BlockModel":
        return BlockModel(self, block)


@attrs.frozen(eq=False)
class BlockModel:
    """The model on one block of subjects."""

    model: Model
    block: Block

    @cached_property
    def scale(self) -> Floats:
        """(point,): s(t)."""
        if not self.model.is_pointwise:
            return np.ones(len(self.block.columns))
        loadings = self.block.columns @ np.hstack(self.model.factors)
        return np.sqrt(np.einsum("jk,jk->j", loadings, loadings))

    def loadings(self, levels: slice = slice(None)) -> Floats:
        """(point, effect): z' L / s(t), with these `levels` side by side."""
        block, depth = self.block, self.block.panel.nesting.depth
        factors = np.concatenate([*map(self.model.level_factors, range(depth)[levels])], axis=2)
        loadings = block.columns @ factors[0]
        for group, factor in enumerate(factors[1:], 1):
            loadings[block.point_groups == group] = (
                block.columns[block.point_groups == group] @ factor
            )
        return loadings / self.scale[:, None]

    def memberships(self, level: int) -> Floats:
        """(group, unit): each unit's sampling weight, in the row of the covariance that it has."""
        panel, n_groups = self.block.panel, len(self.model.parameters.groups)
        weights = panel.of_units(panel.weights, level)[None]
        if not n_groups:
            return weights
        return weights * (panel.of_units(panel.groups, level) == np.arange(n_groups)[:, None])

    @property
    def row_weights(self) -> Floats:
        """(row,): the sampling weights."""
        return np.repeat(self.block.panel.weights, self.block.panel.counts)

    @cached_property
    def predictor(self) -> Predictor:
        """The linear predictor: each row's mean, and its design and factors for the effects."""
        block, parameters = self.block, self.model.parameters
        mean = self._mean_curves
        if block.panel.offset_terms.size:
            mean = mean + block.panel.offset_terms.sum(axis=1)
        if parameters.row_coef.size:
            mean = mean + self.row_term_design @ parameters.row_coef
        if block.item_design is not None:
            mean = mean + block.item_design @ parameters.item_coef
        factors = self.model.unit_factors(block.panel)
        return Predictor(mean, self._design, factors, block.panel.nesting.children)

    @cached_property
    def rows(self) -> Rows:
        outcomes = self.block.panel.outcomes
        return self.model.likelihood.rows(outcomes, self.auxiliary, self.predictor.mean)

    @cached_property
    def auxiliary(self) -> Auxiliary:
        """phi at each row."""
        return self._auxiliary_model.at(self.model.parameters, self.block.panel.link_design)

    @property
    def noise_variance(self) -> float:
        """An average row's."""
        return self.model.parameters.noise_variance

    @cached_property
    def jacobian(self) -> Floats:
        """(own, row, parameter): of the rows' own parameters, in the likelihood's, delta and
        log sigma^2."""
        design = self.block.panel.link_design
        return self._auxiliary_model.pullback(self.model.parameters, design, self.rows.jacobian)

    def chain_rule(self, parameter_scores: Floats) -> Floats:
        """(row, parameter), from scores (own, row) in the rows' own parameters."""
        return np.einsum("ej,ejk->jk", parameter_scores, self.jacobian)

    @cached_property
    def row_term_design(self) -> Floats:
        return self.block.row_term_design()

    def scores(
        self,
        gradient: PredictorGradient,
        parameter_scores: Floats,
        *,
        by_unit: bool = False,
        through_scale: bool = True,
    ) -> Floats:
        """The chain rule through the predictor: the score, or each outermost unit's `by_unit`.

        The search, the Monte Carlo iterations, the sandwich and NUTS all use this one function.
        `parameter_scores` are in the rows' own parameters. The result is in the locations, log
        sigma^2 and the entries of each L, as `Point.pullback` takes it. Without `through_scale`, it
        leaves out that s(t) depends on L, as the paper does.
        """
        panel, predictor = self.block.panel, self.predictor

        def total(level: int, values: Floats, weights: Floats | None = None) -> Floats:
            weights = panel.weights if weights is None else weights
            values = values.reshape(len(values), -1)
            if by_unit:
                return predictor.in_outermost(level, values * weights[:, None])
            return weights[None] @ values

        by_weights = predictor.design.project(gradient.mean[None])[
            :, :, : self.block.values.shape[1]
        ]
        by_terms, by_likelihood = (
            total(-1, np.add.reduceat(by_row, panel.offsets[:-1]))
            for by_row in (
                self.row_term_design * gradient.mean[:, None],
                self.chain_rule(parameter_scores),
            )
        )
        parts = [
            total(-1, panel.design[:, :, None] * by_weights),
            np.hstack([by_terms, *self._item_scores(gradient.mean, by_unit), by_likelihood]),
        ]
        for part, factor in enumerate(self.model.factors):
            group, level = divmod(part, panel.nesting.depth)
            by_factor = gradient.factors[level][:, :, -factor.shape[1] :]
            parts.append(total(level, by_factor, self.memberships(level)[group]))
        if self.model.is_pointwise and through_scale:
            # s^2 = z' L L' z, so the derivative of log s in L is z z' L / s^2.
            by_log_scale = -gradient.mean * self._mean_curves - gradient.design
            by_covariance = total(-1, predictor.design.gram(by_log_scale))
            for level, factor in enumerate(predictor.factors):
                by_factor = by_covariance.reshape(-1, len(factor)) @ factor
                parts[2 + level] += by_factor.reshape(len(by_covariance), -1)
        return np.hstack(parts) if by_unit else np.hstack(parts)[0]

    def _item_scores(self, by_mean: Floats, by_unit: bool) -> list[Floats]:
        """Those in the items' coefficients, if there are any."""
        if (design := self.block.item_design) is None:
            return []
        panel = self.block.panel
        starts = panel.offsets[panel.nesting.offsets() if by_unit else [0, -1]]
        by_row = csr_array((by_mean * self.row_weights, np.arange(panel.n_rows), starts))
        return [(by_row @ design).toarray()]

    @cached_property
    def _auxiliary_model(self) -> AuxiliaryModel:
        names, size = self.block.panel.layout.link_formulas, len(self.model.parameters.link)
        return self.model.likelihood.auxiliary_model(names, size)

    @cached_property
    def _design(self) -> BandedDesign:
        design = self.block.design
        if not self.model.is_pointwise:
            return design
        return design._replace(values=design.values / self.scale[:, None])

    @cached_property
    def _mean_curves(self) -> Floats:
        """(row,): x' B e(t) / s(t)."""
        weights = np.zeros((self.block.panel.n_subjects, 1, self._design.n_columns))
        of_basis = mean_weights(self.block.panel.design, self.model.parameters)
        weights[:, 0, : of_basis.shape[1]] = of_basis
        return self._design.evaluate(weights)[0]
