"""The check of an M-step."""

from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.msteps.base import MStep, Statistics
from fpmodel.base.arrays import Floats
from fpmodel.model.bases import BSplineBasis
from fpmodel.model.parameters import Parameters
from fpmodel.testing.contract import Contract

_N_BASIS, _N_TERMS, _MANY = 4, 3, 20_000
_N_ITERATIONS = 40


def check_mstep(mstep: MStep) -> None:
    """Check that the parameters are valid, and near the likelihood's maximum for many subjects.

    A prior or a correction for degrees of freedom passes, because it fades as subjects are added.
    A restriction that stays belongs in `LatentGaussianProcess.restrict`. An M-step with a memory
    must reach the same answer when it is given the same statistics 40 times.

    Raises
    ------
    ContractError
    """
    contract, rng = Contract(mstep, MStep), np.random.default_rng(0)
    design = rng.standard_normal((_MANY, _N_TERMS))
    cases = {
        "": design[:12],
        " with one subject more than terms": design[: _N_TERMS + 1],
        " with a column of zeros in the design, as a fold may have": design[:12] * [1, 1, 0],
    }
    for case, few in cases.items():
        with contract.blaming(f"maximize{case}"):
            result = mstep.maximize(_statistics(few, rng))
        contract.parameters(result, f"maximize{case}", _N_TERMS, _N_BASIS)

    statistics = _statistics(design, rng)
    result = contract.call("maximize", statistics)
    contract.parameters(result, "maximize", _N_TERMS, _N_BASIS)
    coef = np.linalg.lstsq(design, statistics.curve_means)[0]
    residuals = statistics.curve_means - design @ coef
    maximum = {
        "coef": coef,
        "covariance": (residuals.T @ residuals + statistics.curve_covariance) / _MANY,
        "noise_variance": statistics.mean_squared_noise,
    }
    for name, exact in maximum.items():
        message = f"with {_MANY:,} subjects, {name} must be near the likelihood's maximum"
        contract.close(getattr(result, name), exact, message, tolerance=0.01)
    memory: dict[str, Any] = {}
    for count in range(_N_ITERATIONS):
        again = attrs.evolve(statistics, n_settled=count)
        pair = contract.call("remember", again, memory)
        result, memory = contract.pair(pair, "remember", "parameters, memory")
        contract.parameters(result, "remember", _N_TERMS, _N_BASIS)
        contract.memory(memory, "remember")
    for name, exact in maximum.items():
        message = f"given the same statistics again and again, remember must settle on their {name}"
        contract.close(getattr(result, name), exact, message, tolerance=0.01)


def _statistics(design: Floats, rng: np.random.Generator) -> Statistics:
    coef = rng.standard_normal((_N_TERMS, _N_BASIS))
    between, within = rng.standard_normal((2, _N_BASIS, _N_BASIS)) / 2
    means = design @ coef + rng.standard_normal((len(design), _N_BASIS)) @ between
    projection, variance = np.linalg.pinv(design).astype(float), within @ within.T
    leverage = np.einsum("ik,ki->", design, projection)
    moments, basis = (len(design) * variance, leverage * variance, 0.7), BSplineBasis(_N_BASIS)
    current = Parameters(coef, between.T @ between + variance, 0.7)
    return Statistics(design, projection, means, *moments, basis.gram(), basis.roughness(), current)
