"""The check of a latent process."""

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Parameters
from fpmodel.model.process import LatentGaussianProcess, PrincipalComponents
from fpmodel.testing.basis import check_basis
from fpmodel.testing.contract import Contract
from fpmodel.testing.examples import example_panel, fine_rule

_N_TERMS, _N_POSITIONS = 2, 50


def check_process(process: LatentGaussianProcess) -> None:
    """Check the basis, that `restrict` is a projection, and that the results describe one process.

    A `KernelProcess`'s kernel must be a covariance throughout its ranges.

    Raises
    ------
    ContractError
    """
    contract = Contract(process, LatentGaussianProcess).successor("resolve", example_panel())
    check_basis(contract.component.basis)
    with contract.blaming("kernel"):
        if family := contract.component.kernel_family():
            _check_kernel(contract, family)
    size, rng = len(contract.component.basis.gram()), np.random.default_rng(0)
    for rank in (2 * size, max(size - 1, 1)):
        factor = rng.standard_normal((size, rank)) / np.sqrt(rank)
        free = Parameters(rng.standard_normal((_N_TERMS, size)), factor @ factor.T, 0.3)
        once = contract.parameters(contract.call("restrict", free), "restrict", _N_TERMS, size)
        twice = contract.parameters(contract.call("restrict", once), "restrict", _N_TERMS, size)
        for name in ("coef", "covariance", "noise_variance"):
            message = f"restrict must leave allowed parameters as they are, but moved {name} again"
            contract.close(getattr(twice, name), getattr(once, name), message, tolerance=1e-6)
        for standardized in (False, True):
            _check_curves(contract, once, standardized)
            _check_components(contract, once, standardized)


def _check_kernel(contract: Contract, family: KernelFamily) -> None:
    """A fit may go anywhere in the ranges, so the kernel must be a covariance throughout."""
    times, rng = np.linspace(0, 1, 41), np.random.default_rng(0)

    def kernel(position: Floats) -> Floats:
        named = dict(zip(family.ranges, family.values_at(position)[1:], strict=True))
        result = family.kernel(times[:, None], times[None], **named)
        return contract.array(result, "kernel", (len(times), len(times)))

    size = len(family.ranges) + 1
    for position in rng.uniform(-family.LIMIT, family.LIMIT, (_N_POSITIONS, size)):
        result = kernel(position)
        contract.close(result, result.T, "kernel must be symmetric in s and t")
        smallest, largest = np.linalg.eigvalsh(result)[[0, -1]]
        message = "kernel must be positive semi-definite throughout its ranges"
        contract.require(largest > 0 and smallest >= -1e-9 * largest, message)
    position = rng.uniform(-1, 1, size)
    here = kernel(position)
    for name, step in zip(family.ranges, np.eye(size)[1:], strict=True):
        moved = kernel(position + step)
        contract.require(
            not np.allclose(moved / moved.trace(), here / here.trace(), rtol=1e-9, atol=0),
            f"{name!r} must change the kernel's shape; the variance is fitted apart from it",
        )


def _check_curves(contract: Contract, parameters: Parameters, standardized: bool) -> None:
    times = np.linspace(0, 1, 23)
    values = contract.component.basis.evaluate(times)
    if standardized:
        values = values / np.sqrt(np.diag(values @ parameters.covariance @ values.T))[:, None]
    expected = {
        "values": (values, "e(t)"),
        "coef": (parameters.coef @ values.T, "B e(t)"),
        "covariance": (values @ parameters.covariance @ values.T, "e(s)' Sigma e(t)"),
    }
    scale = ", with e(t) divided by sqrt(K(t, t)) when standardized" * standardized
    for method, (exact, formula) in expected.items():
        result = contract.call(method, times, parameters, standardized)
        contract.array(result, method, exact.shape)
        contract.close(result, exact, f"{method} must be {formula}{scale}", tolerance=1e-6)


def _check_components(contract: Contract, parameters: Parameters, standardized: bool) -> None:
    result = contract.call("components", parameters, standardized)
    contract.instance(result, PrincipalComponents, "the result of components")
    eigenvalues = contract.array(result.eigenvalues, "eigenvalues", (None,))
    shape = len(parameters.covariance), len(eigenvalues)
    functions = contract.array(result.functions, "functions", shape)
    scores = contract.array(result.scores, "scores", shape)
    contract.require(np.all(np.diff(eigenvalues) <= 0), "components must come largest first")
    nodes, weights = fine_rule()
    values = contract.call_once("values", nodes, parameters, standardized)
    gram = (values.T * weights) @ values
    claims = [
        (functions.T @ gram @ functions, np.eye(shape[1]), "eigenfunctions must be orthonormal"),
        (
            (functions * eigenvalues) @ functions.T,
            parameters.covariance,
            "components must add up to the covariance",
        ),
        (scores, gram @ functions, "scores must be the inner products with the eigenfunctions"),
    ]
    for claimed, exact, message in claims:
        contract.close(claimed, exact, message, tolerance=1e-3)
