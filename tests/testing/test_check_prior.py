import numpy as np
import pytest

import fpmodel as fp
from fpmodel.testing import ContractError, check_prior
from tests.model.priors.test_priors import NoiseNear


class Ridge(fp.Prior):
    calls = 0

    def log_density(self, problem, parameters):
        return -np.sum(parameters.coef**2) / 2

    def gradient(self, problem, parameters):
        return {"coef": -parameters.coef}


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [fp.SmoothPrior(), fp.FlatPrior(), NoiseNear(), Ridge(), fp.SmoothPrior() + Ridge()],
    ids=["smooth", "flat", "only the density", "with a gradient", "sum"],
)
def test_right_priors_pass(prior):
    check_prior(prior)


def counting(self, problem, parameters):
    self.calls += 1
    return float(self.calls)


RISING = {
    "log_density": lambda _, problem, at: 1e4 * np.log(at.noise_variance),
    "gradient": lambda _, problem, at: {"noise_variance": 1e4 / at.noise_variance},
}
WRONG = {
    "one finite number": {"log_density": lambda _, problem, at: -(at.coef**2)},
    "log_density raised AttributeError": {"log_density": lambda _, problem, at: at.beta},
    "not reproducible|keep no state": {"log_density": counting},
    "not that of its log_density": {"gradient": lambda _, problem, at: {"coef": at.coef}},
    "must have shape": {"gradient": lambda _, problem, at: {"coef": -at.coef.ravel()}},
    "'beta' is no field": {"gradient": lambda _, problem, at: {"beta": -at.coef}},
    "result of gradient must be a dict": {"gradient": lambda _, problem, at: -at.coef},
    "result of resolve": {"resolve": lambda _, problem: None},
    "result of lighter": {"lighter": lambda _: None},
    "maximum": RISING,
}


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("message", WRONG)
def test_wrong_priors_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Wrong: .*({message})"):
        check_prior(type("Wrong", (Ridge,), WRONG[message])())
