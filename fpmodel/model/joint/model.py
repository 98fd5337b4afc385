"""The model of several outcomes: one predictor, and each outcome's own likelihood.

For outcome k at a visit v of subject i, at the time t,

    m_ik(t) = x_i' B_k e(t) + v' gamma_k(t) + e(t)' w_ik,    w_i = L u_i
    eta_vk = offset + m_ik(t) + sigma_vk (Lambda u_v)_k

The visit's effects u_v are the noise that its outcomes share, and the rows keep the rest. A
dependent outcome has no w of its own, and for each current() in its formula it has

    alpha (m_ik(t) - the level of k)
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from scipy.sparse import csr_array

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.design import BandedDesign
from fpmodel.data.joint.visits import OutcomeRows, VisitPanel
from fpmodel.model.blocks import Block
from fpmodel.model.gradient import PredictorGradient
from fpmodel.model.joint.correlations import NoiseSplit, derivatives
from fpmodel.model.joint.factor import JointFactor
from fpmodel.model.joint.predictor import VisitPredictor
from fpmodel.model.joint.rows import StackedRows
from fpmodel.model.joint.structure import Structure
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.likelihoods.auxiliary import Auxiliary, AuxiliaryModel
from fpmodel.model.likelihoods.rows import Rows
from fpmodel.model.model import Model
from fpmodel.model.terms import mean_design


@attrs.frozen
class SeveralOutcomes(Likelihood):
    """What a joint model has in place of one likelihood. It has no noise and no fixed scale."""


@attrs.frozen(eq=False, slots=False)
class JointModel:
    """The `outcomes`' own models, and the `shared` parameters. It holds no rows."""

    structure: Structure
    outcomes: Sequence[Model]
    shared: Floats
    likelihood = SeveralOutcomes()

    @cached_property
    def curves(self) -> JointFactor:
        own = [self.outcomes[outcome].factors[0] for outcome in self.structure.curved]
        return JointFactor(self.structure, own, self.shared)

    @property
    def noise_position(self) -> Floats:
        return self.shared[self.structure.places["noise_correlation"]]

    @cached_property
    def noise(self) -> NoiseSplit:
        return self.structure.noise.split(self.noise_position)

    @cached_property
    def noise_changes(self) -> Floats:
        """(entry, outcome, effect + 1): of Lambda, and of log d, in each entry of the position."""

        def side_by_side(positions: Floats) -> Floats:
            split = self.structure.noise.split(positions)
            return np.concatenate([split.loadings, np.log(split.own)[..., None]], axis=-1)

        return derivatives(side_by_side, self.noise_position)

    def on(self, block: Block) -> "JointBlockModel":
        return JointBlockModel(self, block)


class MeanTerm(NamedTuple):
    """An outcome's mean holds `multiple` times the `design` times the B and gamma of `source`.

    `value` is that product less the source's level, before it is multiplied.
    """

    source: int
    multiple: float
    design: Floats
    value: Floats


@attrs.frozen(eq=False)
class OutcomeModel:
    """One `outcome` of the joint model, on its rows of a block."""

    joint: JointModel
    block: Block
    outcome: int

    @property
    def part(self) -> OutcomeRows:
        assert isinstance(self.block.panel, VisitPanel)
        return self.block.panel.parts[self.outcome]

    @property
    def model(self) -> Model:
        return self.joint.outcomes[self.outcome]

    @cached_property
    def terms(self) -> list[MeanTerm]:
        """Its own, and then one for each current()."""
        structure, panel = self.joint.structure, self.block.panel
        assert isinstance(panel, VisitPanel)
        values, alphas = self.block.values[self.block.points[self.part.visits]], [1.0]
        sources, associations = [self.outcome], structure.of_target(self.outcome)
        sources += [structure.associations[index].source for index in associations]
        alphas += structure.alphas(self.joint.shared)[associations].tolist()
        terms = []
        for source, alpha, designs in zip(sources, alphas, self.part.designs, strict=True):
            design = mean_design(panel.parts[source].layout, designs.subject, designs.row, values)
            value = design @ self.joint.outcomes[source].parameters.locations[: design.shape[1]]
            value -= structure.levels[source] * (source != self.outcome)
            terms.append(MeanTerm(source, alpha, design, value))
        return terms

    @cached_property
    def mean(self) -> Floats:
        return self.part.offset + sum(term.multiple * term.value for term in self.terms)

    @cached_property
    def auxiliary(self) -> Auxiliary:
        """With the whole of the noise."""
        return self._auxiliary_model.at(self.model.parameters, self.part.link_design)

    @cached_property
    def noise_sd(self) -> Floats | float:
        """sigma at each row, or else the standard deviation of its visit effects."""
        if self.model.likelihood.has_noise:
            return np.sqrt(self.auxiliary.noise_variance)
        return self.joint.structure.visit_sds(self.joint.shared)[self.outcome]

    @cached_property
    def rows(self) -> Rows:
        """With the noise that they keep as their own."""
        own = self.auxiliary.noise_variance * self.joint.noise.own[self.outcome]
        auxiliary = self.auxiliary._replace(noise_variance=own)
        return self.model.likelihood.rows(self.part.outcomes, auxiliary, self.mean)

    def in_parameters(self, by_auxiliary: Floats) -> Floats:
        """As `AuxiliaryModel.pullback`."""
        parameters, design = self.model.parameters, self.part.link_design
        return self._auxiliary_model.pullback(parameters, design, by_auxiliary)

    @cached_property
    def _auxiliary_model(self) -> AuxiliaryModel:
        names, size = self.part.layout.link_formulas, len(self.model.parameters.link)
        return self.model.likelihood.auxiliary_model(names, size)


@attrs.frozen(eq=False)
class JointBlockModel:
    """The joint model on one block of subjects. Its readers use it as they do a `BlockModel`."""

    model: JointModel
    block: Block

    @property
    def panel(self) -> VisitPanel:
        assert isinstance(self.block.panel, VisitPanel)
        return self.block.panel

    @cached_property
    def outcomes(self) -> list[OutcomeModel]:
        return [OutcomeModel(self.model, self.block, k) for k in range(len(self.model.outcomes))]

    @cached_property
    def rows(self) -> StackedRows:
        return StackedRows([each.rows for each in self.outcomes], self.panel.row_outcomes)

    @cached_property
    def noise_sds(self) -> Floats:
        """(visit, outcome): sigma, or 0 where the outcome was not seen."""
        sds = np.zeros(self.panel.outcomes.shape)
        for each in self.outcomes:
            sds[each.part.visits, each.outcome] = each.noise_sd
        return sds

    @property
    def noise_variance(self) -> Floats:
        """(row,): that of an average row of its outcome."""
        variances = np.array([each.parameters.noise_variance for each in self.model.outcomes])
        return variances[self.panel.row_outcomes]

    @cached_property
    def predictor(self) -> VisitPredictor:
        panel, offsets = self.panel, self.panel.row_offsets
        indicators = BandedDesign(
            offsets=offsets,
            grid_starts=offsets[:-1],
            firsts=panel.row_outcomes.astype(np.int16),
            values=np.ones((offsets[-1], 1)),
            n_columns=len(self.outcomes),
        )
        of_visits = self.noise_sds[:, :, None] * self.model.noise.loadings
        return VisitPredictor(
            mean=self.rows.stacked(lambda outcome, _: self.outcomes[outcome].mean),
            design=indicators,
            factors=[self.model.curves.factor, of_visits],
            children=[panel.offsets],
            basis=self.block.design,
        )

    def scores(
        self,
        gradient: PredictorGradient,
        parameter_scores: Floats,
        *,
        by_unit: bool = False,
        through_scale: bool = True,
    ) -> Floats:
        """The score, or each subject's `by_unit`: each outcome's in the order of
        `BlockModel.scores`, and then that in the shared parameters."""
        joint, structure, panel = self.model, self.model.structure, self.panel
        weights, count = panel.weights, panel.n_subjects if by_unit else 1

        def total(visits: Ints, values: Floats, by_row: Floats | float = 1.0) -> Floats:
            """(unit, column), from `values` (row, column) at these visits."""
            starts = np.searchsorted(visits, panel.offsets if by_unit else panel.offsets[[0, -1]])
            data = np.repeat(weights, panel.counts)[visits] * by_row
            summing = csr_array((data, np.arange(len(visits)), starts), (count, len(visits)))
            return summing @ values

        by_means = [np.zeros((count, each.terms[0].design.shape[1])) for each in self.outcomes]
        by_likelihoods, by_alphas = [], []
        by_noise = np.zeros((count, *joint.noise_changes.shape[1:]))
        by_log_sds = np.zeros((count, structure.n_outcomes))
        for each, places in zip(self.outcomes, self.rows.places, strict=True):
            visits, by_mean = each.part.visits, gradient.mean[places]
            for term in each.terms:
                by_means[term.source] += term.multiple * total(visits, term.design, by_mean)
            by_alphas += [total(visits, term.value, by_mean) for term in each.terms[1:]]

            jacobian = each.rows.jacobian
            by_auxiliary = np.einsum(
                "ej,ejk->jk", parameter_scores[: len(jacobian), places], jacobian
            )
            by_loadings = (gradient.factors[1][visits, each.outcome].T * each.noise_sd).T
            by_split = np.column_stack([by_loadings, by_auxiliary[:, -1]])
            by_noise[:, each.outcome] = total(visits, by_split)
            by_log_sd = by_loadings @ joint.noise.loadings[each.outcome]
            by_log_sds[:, each.outcome] = total(visits, by_log_sd)
            by_auxiliary[:, -1] += by_log_sd / 2 * each.model.likelihood.has_noise
            by_likelihoods.append(total(visits, each.in_parameters(by_auxiliary)))

        by_factor = gradient.factors[0] * weights[:, None, None]
        curves = joint.curves.pullback(by_factor if by_unit else by_factor.sum(0, keepdims=True))
        by_own = dict(zip(structure.curved.tolist(), curves.factors, strict=True))
        parts = []
        for outcome, model in enumerate(joint.outcomes):
            by_its_factor = by_own.get(outcome, np.zeros((count, *model.factors[0].shape)))
            parts += [by_means[outcome], by_likelihoods[outcome], by_its_factor.reshape(count, -1)]
        for index in structure.learned:
            association = structure.associations[index]
            curve = np.searchsorted(structure.curved, association.source)
            by_alpha = by_alphas[index] + curves.mixing[:, association.target, curve]
            parts.append(by_alpha[:, None] * structure.association_units[index])
        parts.append(np.tensordot(by_noise, joint.noise_changes, ((1, 2), (1, 2))))
        parts += [by_log_sds[:, structure.with_visit_effects], curves.correlation]
        return np.hstack(parts) if by_unit else np.hstack(parts)[0]
