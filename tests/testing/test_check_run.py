"""The checks of a start and of a stopping rule."""

import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.testing import ContractError, check_start, check_stopping


@pytest.mark.parametrize("start", [fp.FlatStart(), fp.PropagationStart()], ids=repr)
def test_shipped_starts_pass(start):
    check_start(start)


def flat(**changes):
    return lambda _, problem: attrs.evolve(fp.FlatStart().parameters(problem), **changes)


WRONG_STARTS = {
    "must be a Parameters": lambda _, problem: (np.zeros((2, 5)), np.eye(5), 1.0),
    "coef from parameters must have shape": flat(coef=np.zeros((5, 2))),
    "full rank": flat(covariance=np.ones((5, 5))),
    "must be positive and finite": flat(noise_variance=0),
    "gave link the shape": flat(link=np.ones(3)),
    "not reproducible": lambda _, p: flat(noise_variance=np.random.default_rng().random())(_, p),
}


@pytest.mark.parametrize("message", WRONG_STARTS)
def test_wrong_starts_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Own: .*{message}"):
        check_start(type("Own", (fp.Start,), {"parameters": WRONG_STARTS[message]})())


@pytest.mark.parametrize(
    "rule", [fp.Settled(), fp.AfterIterations(0), fp.AfterIterations(9)], ids=repr
)
def test_shipped_rules_pass(rule):
    check_stopping(rule)


def counting(self, progress):
    self.calls += 1
    return fp.Verdict(stop=self.calls > 5)


WRONG_RULES = {
    "must be a Verdict": {"judge": lambda _, progress: progress.iteration > 5},
    "had not stopped": {"judge": lambda _, progress: fp.Verdict()},
    "constraint still changes": {"judge": lambda _, p: fp.Verdict(converged=p.iteration > 0)},
    "running away": {"judge": lambda _, p: fp.Verdict(converged=p.n_settled > 3)},
    "must stop": {"judge": lambda _, p: fp.Verdict(converged=p.n_settled > 3, stop=False)},
    "names to numbers": {"judge": lambda _, p: fp.Verdict(diagnostics={"phase": "early"})},
    "keep no state": {"judge": counting, "__init__": lambda self: setattr(self, "calls", 0)},
    "from estimate must be a Parameters": {
        "judge": lambda _, progress: fp.Verdict(stop=True),
        "estimate": lambda _, progress: progress.path,
    },
}


@pytest.mark.parametrize("message", WRONG_RULES)
def test_wrong_rules_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Own: .*{message}"):
        check_stopping(type("Own", (fp.StoppingRule,), WRONG_RULES[message])(), max_iter=15)
