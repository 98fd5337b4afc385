"""The check of a basis."""

import numpy as np

from fpmodel.data.arrays import Floats
from fpmodel.model.bases import Basis
from fpmodel.testing.contract import Contract
from fpmodel.testing.examples import example_panel, fine_rule

_STEP = 1e-6


def check_basis(basis: Basis) -> None:
    """Check shapes, derivatives against differences, and the two matrices against quadrature.

    Raises
    ------
    ContractError
    """
    contract = Contract(basis, Basis).successor("resolve", example_panel())
    nodes, weights = fine_rule()
    values = contract.array(contract.call("evaluate", nodes), "evaluate", (len(nodes), None))
    size = values.shape[1]
    independent = size and np.linalg.matrix_rank(values) == size
    contract.require(independent, "the functions must be linearly independent")

    def evaluate(times: Floats, derivative: int) -> Floats:
        result = contract.call("evaluate", times, derivative)
        return contract.array(result, f"evaluate(derivative={derivative})", (len(times), size))

    # Random times keep clear of knots, where a derivative may jump.
    inside = np.random.default_rng(0).uniform(0.001, 0.999, 40)
    times = np.array([1.0, 0.0, *inside[:5], inside[0]])
    for derivative in range(3):
        contract.close(
            np.vstack([evaluate(time, derivative) for time in times[:, None]]),
            evaluate(times, derivative),
            "evaluate must treat each time on its own, whatever the other times and their order",
        )
    for derivative in (1, 2):
        after, before = (evaluate(inside + step, derivative - 1) for step in (_STEP, -_STEP))
        contract.close(
            evaluate(inside, derivative),
            (after - before) / (2 * _STEP),
            f"derivative {derivative} must be the slope of derivative {derivative - 1}",
            tolerance=1e-5,
        )
    for method, derivative, product in (("gram", 0, "e_j e_k"), ("roughness", 2, "e_j'' e_k''")):
        values = evaluate(nodes, derivative)
        contract.close(
            contract.array(contract.call(method), method, (size, size)),
            (values.T * weights) @ values,
            f"{method} must hold the integrals of {product} over [0, 1]",
            tolerance=1e-3,
        )
