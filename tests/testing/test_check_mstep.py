import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.testing import ContractError, check_mstep

RIGHT = fp.MLStep().maximize


def mstep(maximize):
    return type("Own", (fp.MStep,), {"maximize": lambda _, statistics: maximize(statistics)})()


def changing(name, change):
    return lambda s: attrs.evolve(RIGHT(s), **{name: change(getattr(RIGHT(s), name), s)})


@pytest.mark.parametrize("shipped", [fp.MLStep(), fp.REMLStep(), fp.SAEMStep()], ids=repr)
def test_shipped_msteps_pass(shipped):
    check_mstep(shipped)


def test_a_prior_passes():
    check_mstep(mstep(changing("covariance", lambda c, s: c + 5 * np.eye(4) / len(s.design))))


def centring_in_place(statistics):
    result = RIGHT(statistics)
    statistics.curve_means[:] -= statistics.design @ result.coef
    return result


def normal_equations(_, statistics):
    design = statistics.design
    return np.linalg.solve(design.T @ design, design.T @ statistics.curve_means)


WRONG = {
    "must be a Parameters": lambda s: s.regress(),
    "coef from maximize must have shape": changing("coef", lambda coef, _: coef.T),
    "coef must be near": changing("coef", lambda coef, _: 0.9 * coef),
    "covariance must be near": changing("covariance", lambda _, s: s.regress()[1] / len(s.design)),
    "positive semi-definite": changing("covariance", lambda c, s: c - s.curve_covariance),
    "noise_variance must be near": changing("noise_variance", lambda noise, _: noise**0.5),
    "noise_variance from maximize must be positive": changing("noise_variance", lambda *_: 0),
    "column of zeros .* raised LinAlgError": changing("coef", normal_equations),
    "arguments unchanged": centring_in_place,
    "not reproducible": changing("coef", lambda c, _: c + 1e-6 * np.random.default_rng().random()),
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_msteps_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Own: .*{message}"):
        check_mstep(mstep(WRONG[message]))


def in_place(self, statistics, memory):
    memory["count"] = 1
    return RIGHT(statistics), memory


def stuck(self, statistics, memory):
    return attrs.evolve(RIGHT(statistics), noise_variance=1 + len(memory)), {"count": 1}


WRONG_MEMORIES = {
    "remember must return the pair": lambda _, statistics, memory: RIGHT(statistics),
    "'last' holds a Parameters": lambda _, s, memory: (RIGHT(s), {"last": RIGHT(s)}),
    "remember must leave its arguments unchanged": in_place,
    "must settle on their noise_variance": stuck,
}


@pytest.mark.parametrize("message", WRONG_MEMORIES)
def test_wrong_memories_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Own: .*{message}"):
        check_mstep(type("Own", (fp.MLStep,), {"remember": WRONG_MEMORIES[message]})())
