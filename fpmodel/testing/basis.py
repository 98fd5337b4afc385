"""The check of a basis."""

import numpy as np

from fpmodel.base.arrays import Floats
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
    readings = [contract.call("read_clock", nodes, order) for order in range(3)]
    clock, speed, change = (contract.array(each, "read_clock", nodes.shape) for each in readings)
    contract.close(
        np.cumsum(weights * speed) - weights * speed / 2,
        clock,
        "read_clock must rise from 0 at the speed that its first derivative gives",
        tolerance=1e-2,
    )
    rises = np.all(speed > 0) and np.isclose(contract.call("read_clock", np.ones(1)), 1)
    contract.require(rises, "read_clock must rise from 0 to 1")
    bends = (evaluate(nodes, 2).T - evaluate(nodes, 1).T * change / speed).T
    integrals = [
        ("gram", values, weights, "e_j e_k over [0, 1]"),
        ("roughness", bends, weights / speed**3, "e_j'' e_k'' over the clock"),
    ]
    for method, factors, measure, product in integrals:
        contract.close(
            contract.array(contract.call(method), method, (size, size)),
            (factors.T * measure) @ factors,
            f"{method} must hold the integrals of {product}",
            tolerance=1e-3,
        )
