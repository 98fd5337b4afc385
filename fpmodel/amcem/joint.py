"""AMCEM for several outcomes. An iteration is an E-step, and a Newton step on its score.

No `MStep` follows, since `Statistics` are those of one outcome. The Newton step is where `MLStep`
would lead.
"""

from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.algorithm import Algorithm, Info, State
from fpmodel.amcem.estep.bounds import Accepted
from fpmodel.amcem.estep.chains import HeldChains, StoredChains
from fpmodel.amcem.estep.expectation import BySubject, EStep, Expectation, Keep, Totals
from fpmodel.amcem.estep.record import ChainRecord, Draws
from fpmodel.amcem.estep.score import monte_carlo_score, score_sums
from fpmodel.amcem.newton import LocalObjective
from fpmodel.amcem.samplers.chains import Chains, Round
from fpmodel.amcem.starts import Beginning
from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.seeds import generator
from fpmodel.compiled.held import added
from fpmodel.marginal.likelihood import evaluate
from fpmodel.marginal.propagation import approximate
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.blocks import Block
from fpmodel.model.conditioning import Posterior
from fpmodel.model.problem import Problem


@attrs.frozen(eq=False, kw_only=True)
class JointAlgorithm(Algorithm):
    """It keeps the coordinates and the curvature of EP's maximum, which the iterates stay near."""

    def iterate(
        self, state: State, effort: int = 1, keep: Keep | None = None
    ) -> tuple[State, Info]:
        point = self.about(state.parameters).at_origin
        e_step = self.e_step(state, point.model, effort)
        objective = self.objective(point, e_step.run(self.problem, state.chains, np.inf, keep))
        step = objective.newton_step()
        following = attrs.evolve(
            state,
            iteration=state.iteration + 1,
            n_settled=state.n_settled + 1,
            parameters=step.rest,
            chains=attrs.evolve(objective.expectation.chains, sites=step.sites),
        )
        return following, Info(objective, step)

    def about(self, parameters: Any) -> Any:
        coordinates: Any = find_mode(self.problem).coordinates
        return attrs.evolve(coordinates, problem=self.problem).moved_to(parameters)

    def objective(self, point: Any, expectation: Expectation) -> LocalObjective:
        return _NearMode(point, expectation)

    def as_estimate(self, given: Any, last: Any) -> Any:
        return self.about(given).origin

    def e_step(self, state: State, model: Any, effort: int = 1) -> EStep:
        seed = (*self.seed, state.iteration + 1)
        return JointEStep(sampling=self.sampling, model=model, seed=seed, effort=effort)

    def state_at(self, beginning: Beginning) -> State:
        return State(
            iteration=0,
            n_settled=0,
            parameters=beginning.parameters,
            chains=HeldChains(sites=find_mode(self.problem).sites),
            constraint=beginning.state,
            memory={},
            is_plain=True,
        )


class _NearMode(LocalObjective):
    def _expected_curvature(self) -> Floats:
        return find_mode(self.point.coordinates.problem).curvature

    @property
    def _max_steps(self) -> int:
        return 1


@attrs.frozen(eq=False, kw_only=True)
class JointEStep(EStep):
    """It draws the subjects' and the visits' effects, and gives the score alone."""

    def _on_block(
        self,
        roughness_root: Floats,
        keep: Keep,
        block: Block,
        stored: StoredChains | None,
        sites: Floats | None,
        limits: Floats | None,
    ) -> tuple[Totals, BySubject]:
        rng = generator(self.seed, block.subjects.start)
        approximation = approximate(self.model.on(block), sites)
        posterior, n_draws = approximation.posterior, self.sampling.n_draws * self.effort
        subjects = self._kept_subjects(block, keep)
        record = _JointRecord(approximation.model, n_draws, keep.n_draws, subjects, roughness_root)

        sums: Any = None
        counts: Any = None
        for draws in self._rounds(approximation, stored and _restored(stored, posterior), rng):
            sums = added(sums, score_sums(approximation, draws, self._share))
            counts = added(counts, draws.counts)
            record.add(draws, Accepted(draws.drawn.weights[0], np.empty(0), 0, 0))

        totals = Totals(
            propagation=evaluate(approximation),
            monte_carlo=monte_carlo_score(approximation, sums),
            mixing=record.mixing(),
            counts=counts,
            kept=record.kept,
        )
        chains = _stored(record.chains(with_latent=False), posterior)
        return totals, BySubject(chains, approximation.stored_sites, np.empty(0), np.empty(0))

    def _statistics(self, problem: Problem, sums: Any, left: Any) -> Any:
        return None


def _stored(chains: Chains, posterior: Posterior) -> StoredChains:
    """The effects less EP's means. The visits' are (chain and effect, visit), in the place of W."""
    of_subjects, of_visits = map(np.subtract, chains.effects, posterior.means.effects)
    return StoredChains(of_subjects, of_visits.reshape(len(of_visits), of_visits[0].size).T)


def _restored(stored: StoredChains, posterior: Posterior) -> Chains:
    assert stored.latent is not None
    of_subjects, of_visits = posterior.means.effects
    shape = len(of_visits), stored.deviations.shape[1], of_visits.shape[2]
    return Chains([of_subjects + stored.deviations, of_visits + stored.latent.T.reshape(shape)])


class _JointRecord(ChainRecord):
    """Its draws have a last axis for the outcomes, and its rows are the visits."""

    _level = 0

    def __init__(
        self, model: Any, n_draws: int, n_kept: int, subjects: Ints, roughness_root: Floats
    ) -> None:
        super().__init__(model, n_draws, n_kept, subjects)
        self._roughness_root = roughness_root

    def _take(self, draws: Round, accepted: Accepted, places: Ints) -> Draws:
        model: Any = self._model
        panel, n_basis, subjects = model.panel, model.block.values.shape[1], self._subjects
        latent = np.full((*places.shape, *panel.outcomes.shape), np.nan)
        latent[:, :, panel.outcomes > 0] = draws.latent[places]

        weights = np.moveaxis(accepted.weights[subjects][:, places], 0, 2)
        weights = weights.reshape(*weights.shape[:3], -1, n_basis)
        for each in model.outcomes:
            design = np.full((panel.n_subjects, len(each.model.parameters.coef)), np.nan)
            design[panel.owners(each.part.visits)] = each.part.designs[0].subject
            weights[..., each.outcome, :] += design[subjects] @ each.model.parameters.coef
        return Draws(
            latent=latent[:, :, panel.rows_of(subjects)],
            weights=weights.mT,
            roughness=np.sum((weights @ self._roughness_root.T) ** 2, axis=-1),
            unit_weights=np.empty((*weights.shape[:3], 0, 0)),
            slopes=np.empty((*weights.shape[:3], 0)),
        )
