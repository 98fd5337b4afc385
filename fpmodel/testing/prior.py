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
            chosen, at = unresolved.successor("resolve", problem), find_mode(problem).parameters
            for contract in (chosen, chosen.successor("lighter")):
                _check_density(contract, problem, at)
            chosen.require(
                RAN_OUT
                not in find_mode(
                    problem.under(chosen.component + find_mode(problem).prior)
                ).failure,
                "the objective must have a maximum, but it kept rising",
            )


def _check_density(contract: Contract, problem: Problem, at: Parameters) -> None:
    value = contract.call("log_density", problem, at)
    contract.require(
        isinstance(value, Real) and np.isfinite(float(value)),
        f"log_density must be one finite number at a usual fit, not {reprlib.repr(value)}",
    )
    gradient = contract.call("gradient", problem, at)
    contract.instance(gradient, dict, "the result of gradient")
    for name, each in gradient.items():
        contract.require(name in attrs.fields_dict(type(at)), f"{name!r} is no field of Parameters")
        contract.array(np.asarray(each), f"the gradient in {name}", np.shape(getattr(at, name)))
    resolved(contract.component, problem)
