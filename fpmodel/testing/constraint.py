"""The check of a smoothness constraint."""

from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.constraints import ConstraintState, Pilot, SmoothnessConstraint, Step
from fpmodel.base.validators import check_whole
from fpmodel.compiled.threads import use_threads
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors import Prior
from fpmodel.model.problem import Problem
from fpmodel.testing.contract import Contract
from fpmodel.testing.examples import example_problems, example_run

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
    for problem in example_problems():
        with use_threads(1), contract.blaming(f"a run with {type(problem.link).__name__}"):
            for run, _ in example_run(problem, constraint=_Watched(contract)).steps(max_iter + 1):
                if run.state.n_settled >= _SETTLED_ITERATIONS:
                    break
            contract.require(
                run.state.n_settled >= _SETTLED_ITERATIONS,
                f"the state must become and stay settled, or no fit converges; it had not after "
                f"max_iter={max_iter} iterations",
            )
            example_run(problem, constraint=run.algorithm.constraint.lighter()).finished(2)


@attrs.frozen
class _Watched(SmoothnessConstraint):
    """Stands between the loop and the constraint."""

    contract: Contract

    def tune(self, pilot: Pilot) -> "_Watched":
        return _Watched(self.contract.successor("tune", pilot))

    def lighter(self) -> "_Watched":
        return _Watched(self.contract.successor("lighter"))

    def default_prior(self, problem: Problem) -> Prior | None:
        return self.contract.call_once("default_prior", problem)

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
        contract.memory(state.memory, method)
        return parameters, state
