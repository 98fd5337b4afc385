import numpy as np
import pytest
from scipy import stats

import fpmodel as fp
from fpmodel.testing import ContractError, check_noise


def test_shipped_laws_pass():
    check_noise(fp.GaussianNoise(), stats.norm.cdf)
    check_noise(fp.LogisticNoise(), stats.logistic(scale=np.sqrt(3) / np.pi).cdf)
    check_noise(fp.StudentNoise(3), stats.t(3).cdf)


def mixing(chances, variances):
    return {"mixture": lambda _: (chances, variances)}


WRONG = {
    "must return the pair": {"mixture": lambda _: np.ones(1)},
    "variances must have shape": mixing([0.5, 0.5], [1]),
    "at most 64 parts": mixing(np.full(100, 0.01), np.ones(100)),
    "must not be negative": mixing([1.5, -0.5], [1, 2]),
    "add up to 1": mixing([0.5, 0.4], [1, 2]),
    "variances must be positive": mixing([0.5, 0.5], [0, 2]),
    "link_unit": mixing([1], [1]) | {"link_unit": 0},
    "must match cdf": mixing([1], [1.05]),
    "not reproducible": {"mixture": lambda _: ([1], np.random.default_rng().random(1))},
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_laws_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Own: .*{message}"):
        check_noise(type("Own", (fp.Noise,), WRONG[message])(), stats.norm.cdf)
