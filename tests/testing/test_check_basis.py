import numpy as np
import pytest

import fpmodel as fp
from fpmodel.testing import ContractError, check_basis


class Quadratics(fp.Basis):
    def evaluate(self, times, derivative=0):
        powers = np.polynomial.polynomial.polyder(np.eye(3), derivative)
        return np.polynomial.polynomial.polyval(times, powers).T


@pytest.mark.parametrize("kind", [fp.BSplineBasis, fp.FourierBasis, fp.PolynomialBasis])
@pytest.mark.parametrize("n_basis", [None, 1, 2, 4, 11, 30])
def test_shipped_bases_pass(kind, n_basis):
    check_basis(kind(n_basis))


def test_evaluate_is_enough():
    check_basis(Quadratics())


RIGHT = Quadratics().evaluate


def doubling_in_place(self, times, derivative=0):
    times *= 2
    return RIGHT(times, derivative)


WRONG = {
    "must have shape": {"evaluate": lambda _, t, d=0: RIGHT(t, d).T},
    "linearly independent": {"evaluate": lambda _, t, d=0: RIGHT(t, d)[:, [0, 1, 1]]},
    "each time on its own": {"evaluate": lambda _, t, d=0: RIGHT(np.sort(t), d)},
    "derivative 1 must be the slope": {"evaluate": lambda _, t, d=0: RIGHT(2 * t - 1, d)},
    "derivative 2 must be the slope": {"evaluate": lambda _, t, d=0: RIGHT(t, min(d, 1))},
    "must not hold NaN": {
        "evaluate": lambda _, t, d=0: np.where(t[:, None] < 1, RIGHT(t, d), np.nan)
    },
    "arguments unchanged": {"evaluate": doubling_in_place},
    "evaluate raised TypeError": {"evaluate": lambda _, t: RIGHT(t)},
    "gram must hold the integrals": {"gram": lambda _: np.eye(3)},
    "roughness must hold the integrals": {"roughness": lambda _: np.diag([0, 0, 2.0])},
    "result of resolve must be a Basis": {"resolve": lambda _, panel: None},
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_bases_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Wrong: .*{message}"):
        check_basis(type("Wrong", (Quadratics,), WRONG[message])())


@pytest.mark.parametrize("other", [fp.BSplineBasis, fp.ProbitLink()])
def test_a_class_or_another_role_is_rejected(other):
    with pytest.raises(AssertionError, match="not an instance of a Basis"):
        check_basis(other)


def test_the_components_own_error_is_the_cause():
    with pytest.raises(ContractError) as caught:
        check_basis(type("Wrong", (Quadratics,), {"gram": lambda _: 1 / 0})())
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
