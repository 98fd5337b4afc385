"""Several outcomes and their table."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, Self

import attrs
import numpy as np
from numpy.polynomial.legendre import legvander

from fpmodel.base.arrays import Floats
from fpmodel.data.joint.visits import VisitPanel
from fpmodel.model.bases import time_rule
from fpmodel.model.blocks import BLOCK_ROWS, Blocks
from fpmodel.model.guess import flat_guess
from fpmodel.model.joint.correlations import CurveCorrelation, NoiseCorrelation
from fpmodel.model.joint.model import JointModel, SeveralOutcomes
from fpmodel.model.joint.structure import Association, Structure
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# A block of subjects with this many columns has the usual number of visits, and wider ones fewer.
_USUAL_COLUMNS = 10


@attrs.frozen(eq=False)
class JointProblem(Problem):
    """Its `panel` holds the visits. Each of the `outcomes` is a problem on its own fitted rows,
    which its prior reads."""

    panel: VisitPanel = attrs.field(kw_only=True)
    outcomes: tuple[Problem, ...] = attrs.field(kw_only=True)
    structure: Structure = attrs.field(kw_only=True)

    @classmethod
    def of(
        cls, outcomes: Sequence[Problem], panel: VisitPanel, structure: Structure
    ) -> "JointProblem":
        process, client = outcomes[0].process, outcomes[0].client
        fields: dict[str, Any] = {"outcomes": tuple(outcomes), "structure": structure}
        return cls(process, SeveralOutcomes(), panel=panel, client=client, **fields)

    @property
    def n_outcomes(self) -> int:
        return len(self.outcomes)

    def here(self) -> Self:
        """It keeps its maximum, whose axes a run's coordinates have."""
        outcomes = tuple(each.here() for each in self.outcomes)
        problem = attrs.evolve(self, outcomes=outcomes, client=None)
        if mode := self._known.get("smooth fit"):
            problem.once("smooth fit", lambda: mode._replace(sites=None))
        return problem

    def model(self, parameters: Any) -> Any:
        pairs = zip(self.outcomes, parameters.outcomes, strict=True)
        models = [problem.model(own) for problem, own in pairs]
        return JointModel(self.structure, models, parameters.shared)

    def blocks(self, max_rows: int | None = None) -> Blocks:
        usual = BLOCK_ROWS * _USUAL_COLUMNS // max(self.n_outcomes * self.n_basis, _USUAL_COLUMNS)
        return Problem.blocks(self, max_rows or usual)

    def unmeasured_share(self, parameters: Any) -> float:
        pairs = [*zip(self.outcomes, parameters.outcomes, strict=True)]
        shares = [problem.unmeasured_share(own) for problem, own in pairs]
        return float(np.average(shares, weights=[each.panel.n_rows for each in self.outcomes]))

    def total_variance(self, parameters: Any) -> float:
        """The coordinates measure each outcome in its own standard deviations."""
        return 1.0


def structure_of(
    outcomes: Sequence[Problem],
    panel: VisitPanel,
    associations: Sequence[Association],
    has_level_intercept: Sequence[bool],
    shared_noise: bool,
) -> Structure:
    """Two outcomes can share noise if both have curves, and some visit has both."""
    dependent = {each.target for each in associations}
    together = panel.outcomes.T @ panel.outcomes
    pairs = [
        pair
        for pair in combinations(range(len(outcomes)), 2)
        if shared_noise and together[pair] and dependent.isdisjoint(pair)
    ]
    has_noise = np.array([each.link.has_noise for each in outcomes])
    return Structure(
        associations=tuple(associations),
        noise=NoiseCorrelation(np.array(pairs, dtype=np.int64).reshape(-1, 2), has_noise),
        shapes=_shapes(outcomes[0]),
        levels=np.array([each.latent_scale.guesses[0].level for each in outcomes]),
        units=np.sqrt([2 * each.latent_scale.variance for each in outcomes]),
        has_level_intercept=np.array(has_level_intercept),
    )


def dependent_guess(problem: Problem) -> Parameters:
    """Without a curve there is nothing to standardize by, so the noise sets the scale, as in an
    ordinary probit or logistic regression."""
    guess = flat_guess(problem)
    if not problem.link.standardized:
        return guess
    return attrs.evolve(guess, noise_variance=noise_of(problem.link).link_unit ** -2)


def _shapes(problem: Problem) -> Floats:
    """Orthonormal on the basis's clock. The first are the nearest to Legendre's polynomials."""
    basis, size = problem.process.basis, CurveCorrelation(1, problem.n_basis).n_free
    nodes, weights = time_rule(basis)
    whitener = np.linalg.inv(np.linalg.cholesky(problem.clock_gram))
    polynomials = legvander(2 * basis.read_clock(nodes) - 1, size - 1)
    products = (basis.evaluate(nodes).T * (weights * basis.read_clock(nodes, 1))) @ polynomials
    return whitener.T @ np.linalg.qr(whitener @ products, "complete").Q
