"""One check for each role, to run on a component of your own.

A check returns nothing, or raises `ContractError` with the part of the contract that is broken.
"""

from fpmodel.testing.basis import check_basis
from fpmodel.testing.constraint import check_constraint
from fpmodel.testing.contract import ContractError
from fpmodel.testing.likelihood import check_likelihood
from fpmodel.testing.link import check_link
from fpmodel.testing.mstep import check_mstep
from fpmodel.testing.noise import check_noise
from fpmodel.testing.prior import check_prior
from fpmodel.testing.process import check_process
from fpmodel.testing.run import check_start, check_stopping
from fpmodel.testing.sampler import check_sampler

__all__ = [
    "ContractError",
    "check_basis",
    "check_constraint",
    "check_likelihood",
    "check_link",
    "check_mstep",
    "check_noise",
    "check_prior",
    "check_process",
    "check_sampler",
    "check_start",
    "check_stopping",
]
