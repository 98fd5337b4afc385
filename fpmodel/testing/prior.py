"""The check of a prior."""

import reprlib
from numbers import Real

import attrs
import numpy as np

from fpmodel.compiled.threads import use_threads
from fpmodel.marginal.search import RAN_OUT
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors.base import Prior, resolved
from fpmodel.model.problem import Problem
from fpmodel.testing.contract import Contract
from fpmodel.testing.examples import example_problems


def check_prior(prior: Prior) -> None:
    """Check the density and any gradient, and that the objective has a maximum under them.

    It runs on small ordinal and censored data, with the terms "Intercept" and "x".

    Raises
    ------
    ContractError
    """
    unresolved = Contract(prior, Prior)
    for problem in example_problems():
        with use_threads(1), unresolved.blaming(f"a fit with {type(problem.link).__name__}"):
            chosen, usual = unresolved.successor("resolve", problem), find_mode(problem)
            for contract in (chosen, chosen.successor("lighter")):
                _check_density(contract, problem, usual.parameters)
            mode = find_mode(problem.under(chosen.component + usual.prior))
            # A search that runs off ends where rounding stops it.
            has_run_off = problem.noise_share(mode.parameters) > 1 - 1e-9
            chosen.require(
                mode.failure != RAN_OUT and not has_run_off,
                "the objective must have a maximum, but it kept rising",
            )


def _check_density(contract: Contract, problem: Problem, parameters: Parameters) -> None:
    value = contract.call("log_density", problem, parameters)
    contract.require(
        isinstance(value, Real) and np.isfinite(float(value)),
        f"log_density must be one finite number at a usual fit, not {reprlib.repr(value)}",
    )
    gradient = contract.call("gradient", problem, parameters)
    contract.instance(gradient, dict, "the result of gradient")
    for name, values in gradient.items():
        is_field = name in attrs.fields_dict(Parameters)
        contract.require(is_field, f"{name!r} is no field of Parameters")
        shape = np.shape(getattr(parameters, name))
        contract.array(np.asarray(values), f"the gradient in {name}", shape)
    resolved(contract.component, problem)
