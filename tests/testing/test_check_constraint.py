import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.testing import ContractError, check_constraint


class Idle(fp.SmoothnessConstraint):
    calls = 0

    def adapt(self, state, step):
        return step.proposal, state


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint",
    [
        fp.AdaptiveTruncation(),
        fp.AdaptiveTruncation("validation", freeze_after=2),
        fp.KernelShrinkage(),
        fp.Unconstrained(),
        Idle(),
    ],
    ids=["truncation", "validation", "shrinkage", "unconstrained", "only adapt"],
)
def test_right_constraints_pass(constraint):
    check_constraint(constraint)


def with_state(**fields):
    return {"adapt": lambda _, state, step: (step.proposal, fp.ConstraintState(**fields))}


def counting(self, state, step):
    self.calls += 1
    return step.proposal, state


def remembering_in_place(self, state, step):
    state.memory["iteration"] = step.iteration
    return step.proposal, state


def negating(self, state, step):
    return attrs.evolve(step.proposal, covariance=-step.proposal.covariance), state


def without_thresholds(self, problem):
    return fp.Parameters(np.zeros((2, 5)), np.eye(5), 1.0), fp.ConstraintState()


WRONG = {
    "adapt must return the pair": {"adapt": lambda _, state, step: step.proposal},
    "state from adapt must be a ConstraintState": {"adapt": lambda _, s, step: (step.proposal, {})},
    "adapt raised KeyError": {"adapt": lambda _, state, step: state.memory["bound"]},
    "positive semi-definite": {"adapt": negating},
    "keep no state": {"adapt": counting},
    "arguments unchanged": {"adapt": remembering_in_place},
    "bounds from adapt must have shape": with_state(bounds=np.ones(3)),
    "must not be negative": with_state(bounds=-1.0),
    "must not hold NaN": with_state(bounds=np.nan),
    "prior_subjects": with_state(prior_subjects=-1),
    "'phase' holds a str": with_state(memory={"phase": "early"}),
    "become and stay settled": with_state(settled=False),
    "link's parameters from start": {"start": without_thresholds},
    "result of tune": {"tune": lambda _, pilot: 3.0},
    "result of lighter": {"lighter": lambda _: None},
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_constraints_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Wrong: .*{message}"):
        check_constraint(type("Wrong", (Idle,), WRONG[message])(), max_iter=10)
