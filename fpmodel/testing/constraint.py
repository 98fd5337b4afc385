"""The check of a smoothness constraint."""

from itertools import islice
from numbers import Real
from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.loop import Loop
from fpmodel.compiled.threads import use_threads
from fpmodel.constraints import ConstraintState, Pilot, SmoothnessConstraint, Step
from fpmodel.data.validators import check_whole
from fpmodel.model.bases import BSplineBasis
from fpmodel.model.links import OrdinalLink, TobitLink
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.msteps.base import REMLStep
from fpmodel.samplers import GibbsSampler
from fpmodel.testing.contract import Contract
from fpmodel.testing.examples import example_panel

_SETTLED_ITERATIONS = 5


def check_constraint(constraint: SmoothnessConstraint, *, max_iter: int = 200) -> None:
    """Run the constraint on small ordinal and censored data, and check all that it returns.

    Parameters
    ----------
    constraint : SmoothnessConstraint
    max_iter : int
        The iterations within which it must have settled.

    Raises
    ------
    ContractError
    """
    check_whole("max_iter", max_iter, _SETTLED_ITERATIONS)
    contract = Contract(constraint, SmoothnessConstraint)
    process = LatentGaussianProcess(BSplineBasis(n_basis=5))
    for link, thresholds in ((OrdinalLink((0, 1, 2)), (0.8,)), (TobitLink(lower=-1), ())):
        problem = Problem(process, link, REMLStep(), example_panel(link, thresholds, n_times=8))
        with use_threads(1), contract.blaming(f"a run with {type(link).__name__}"):
            loop = Loop(problem, _Watched(contract), GibbsSampler(), 2, 8, (0,)).tuned()
            steps = islice(loop.iterate(loop.start()), max_iter)
            contract.require(
                any(state.n_settled >= _SETTLED_ITERATIONS for _, state in steps),
                f"the state must become and stay settled, or no fit converges; it had not after "
                f"max_iter={max_iter} iterations",
            )
            loop = attrs.evolve(loop, constraint=loop.constraint.lighter())
            next(loop.iterate(loop.start()))


@attrs.frozen
class _Watched(SmoothnessConstraint):
    """Stands between the loop and the constraint."""

    contract: Contract

    def tune(self, pilot: Pilot) -> "_Watched":
        return _Watched(self.contract.successor("tune", pilot))

    def lighter(self) -> "_Watched":
        return _Watched(self.contract.successor("lighter"))

    def start(self, problem: Problem) -> tuple[Parameters, ConstraintState]:
        parameters, state = self._checked("start", problem, problem)
        shape = problem.link.initial_parameters(problem.panel.outcomes).shape
        self.contract.array(parameters.link, "the link's parameters from start", shape)
        return parameters, state

    def adapt(self, state: ConstraintState, step: Step) -> tuple[Parameters, ConstraintState]:
        return self._checked("adapt", step.problem, state, step)

    def _checked(
        self, method: str, problem: Problem, *arguments: Any
    ) -> tuple[Parameters, ConstraintState]:
        contract = self.contract
        result = contract.call(method, *arguments)
        parameters, state = contract.pair(result, method, "parameters, state")
        n_subjects, n_terms = problem.panel.design.shape
        contract.parameters(parameters, method, n_terms, problem.n_basis)
        contract.instance(state, ConstraintState, f"the state from {method}")
        bounds, what = np.asarray(state.bounds), f"bounds from {method}"
        contract.array(bounds, what, (n_subjects,) if bounds.ndim else (), finite=False)
        contract.require(np.all(bounds >= 0), f"{what} must not be negative")
        contract.require(
            isinstance(state.prior_subjects, Real) and 0 <= float(state.prior_subjects) < np.inf,
            f"prior_subjects from {method} must be a finite number, 0 or more",
        )
        for name, value in state.memory.items():
            contract.require(
                isinstance(name, str) and np.asarray(value).dtype.kind in "biuf",
                f"memory from {method} must map names to numbers or arrays of them, so that it "
                f"can be recorded and checkpointed; {name!r} holds a {type(value).__name__}",
            )
        return parameters, state
