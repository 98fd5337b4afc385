import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.testing import ContractError, check_process

RIGHT = fp.LatentGaussianProcess(fp.BSplineBasis(5))


@pytest.mark.parametrize(
    "basis",
    [fp.BSplineBasis(), fp.FourierBasis(5), fp.PolynomialBasis(1), fp.PolynomialBasis(4)],
    ids=repr,
)
def test_the_shipped_process_passes(basis):
    check_process(fp.LatentGaussianProcess(basis))


def test_a_restriction_passes():
    class Diagonal(fp.LatentGaussianProcess):
        def restrict(self, parameters):
            return attrs.evolve(parameters, covariance=np.diag(np.diag(parameters.covariance)))

    check_process(Diagonal())


def components_with(name, change):
    def components(self, *arguments):
        right = RIGHT.components(*arguments)
        return right._replace(**{name: change(getattr(right, name))})

    return {"components": components}


def restricting(change):
    return {"restrict": lambda _, p: attrs.evolve(p, covariance=change(p.covariance))}


WRONG = {
    "moved covariance again": restricting(lambda sigma: sigma + np.eye(5)),
    "must be symmetric": restricting(np.triu),
    "positive semi-definite": restricting(lambda sigma: sigma - np.diag(np.diag(sigma))),
    "restrict must be a Parameters": {"restrict": lambda _, p: p.covariance},
    "restrict raised AttributeError": {"restrict": lambda _, p: p.sigma},
    "values must be .* when standardized": {"values": lambda _, t, p, s: RIGHT.values(t, p, False)},
    "coef must have shape": {"coef": lambda _, *given: RIGHT.coef(*given).T},
    "covariance must be": {"covariance": lambda _, *given: RIGHT.covariance(*given) + 0.3},
    "largest first": components_with("eigenvalues", np.flip),
    "add up to the covariance": components_with("eigenvalues", np.sqrt),
    "orthonormal": components_with("functions", lambda functions: 2 * functions),
    "scores must be the inner products": components_with("scores", np.negative),
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_processes_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Wrong: .*{message}"):
        check_process(type("Wrong", (fp.LatentGaussianProcess,), WRONG[message])(RIGHT.basis))


def test_the_basis_is_checked_too():
    basis = type("Wrong", (fp.BSplineBasis,), {"gram": lambda _: np.eye(5)})(5)
    with pytest.raises(ContractError, match="Wrong: gram"):
        check_process(fp.LatentGaussianProcess(basis))


def test_the_shipped_kernel_passes():
    check_process(fp.KernelProcess())


WRONG_KERNELS = {
    "positive semi-definite throughout": lambda _, s, t, power: np.exp(-(np.abs(s - t) ** power)),
    "symmetric in s and t": lambda _, s, t, power: np.exp(-power * np.abs(s - t)) * (1 + s),
    "'power' must change the kernel's shape": lambda _, s, t, power: power * np.exp(-abs(s - t)),
    "kernel must have shape": lambda _, s, t, power: s**power,
    "kernel raised TypeError": lambda _, s, t, length: np.exp(-np.abs(s - t) / length),
}


@pytest.mark.parametrize("message", WRONG_KERNELS)
def test_wrong_kernels_are_rejected(message):
    members = {"ranges": {"power": (0.5, 1, 3)}, "kernel": WRONG_KERNELS[message]}
    with pytest.raises(ContractError, match=f"^Own: .*{message}"):
        check_process(type("Own", (fp.KernelProcess,), members)(fp.BSplineBasis(5)))
