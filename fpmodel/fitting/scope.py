"""Which fits have a posterior. The others are refused, with the reason."""

import numpy as np

from fpmodel.amcem.constraints.base import NoConstraint
from fpmodel.base.warnings import warn
from fpmodel.marginal.smoothing import completed_prior
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors import FlatPrior, Prior
from fpmodel.model.problem import Problem
from fpmodel.results.record import Record
from fpmodel.storage.absent import require_present

MODEL = ("process", "link", "prior", "constraint")


def problem_of(record: Record) -> Problem:
    """The fit's problem under its prior, whose settings are chosen as the fit chose them."""
    record.require_alone("posterior or prior: sample the joint fit, and take this outcome of that")
    settings, problem = record.settings, record.problem
    require_present({role: settings[role] for role in MODEL})
    if record.ending is None:
        raise ValueError("a fit from a file of version 1 has no prior: fit the model again")
    if np.isfinite(record.history["roughness_bound"]).any():
        raise ValueError(
            f"{settings['constraint']!r} bounds the roughness of each curve. Bounds are no part of "
            "a prior, so there is no posterior: fit with constraint=None"
        )
    refuse_design(record)
    if not (problem.family or is_unrestricted(problem, record.parameters)):
        raise ValueError(
            f"{type(problem.process).__name__}.restrict confines the parameters to a set that has "
            "no density here: write the restriction as a KernelProcess, or as a Prior"
        )
    constraint = settings["constraint"] or NoConstraint()
    prior = settings["prior"] or constraint.default_prior(problem) or FlatPrior()
    warn_if_flat(prior)
    return problem.under(completed_prior(prior, problem))


def refuse_design(record: Record) -> None:
    if (weights := record.schema.survey.weights) is not None:
        raise ValueError(
            f"a likelihood with the sampling weights {weights!r} is no probability of the data, so "
            "there is no posterior: use the fit's own bands, or fpmodel.bootstrap"
        )
    if (cluster := record.schema.cluster) is not None:
        raise ValueError(
            f"the model knows nothing of cluster={cluster!r}, so its posterior would be too "
            f"narrow: fit with subject={[cluster, *record.schema.units]} instead"
        )


def warn_if_flat(prior: Prior) -> None:
    if prior._is_flat:
        warn(
            "this fit has no prior, and under a flat one the posterior may not exist: if the "
            "chains do not settle, fit with prior=fpmodel.SmoothPrior()"
        )


def is_unrestricted(problem: Problem, estimate: Parameters) -> bool:
    """Whether the process leaves arbitrary parameters of its rank as they are."""
    rng, size = np.random.default_rng(0), problem.n_basis
    rest = {
        name: each for name, each in estimate.split(estimate.locations).items() if name != "coef"
    }
    coef = rng.random(estimate.coef.shape)
    factor = rng.normal(size=(size, problem.rank or 9 * size))
    arbitrary = Parameters(coef, factor @ factor.T, estimate.noise_variance, **rest)
    return problem.restrict(arbitrary).is_close(arbitrary)
