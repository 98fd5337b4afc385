"""Whether standard errors apply to a run, and under which prior."""

from fpmodel.amcem.trajectory import Trajectory
from fpmodel.constraints.base import mode_under
from fpmodel.marginal.errors import Prior
from fpmodel.model.process import LatentGaussianProcess


def prior_of(trajectory: Trajectory) -> Prior | str:
    """The prior that the estimate is a mode under, or why that is not known."""
    algorithm = trajectory.algorithm
    problem, process = algorithm.problem, algorithm.problem.process
    is_restricted = type(process).restrict is not LatentGaussianProcess.restrict
    if not algorithm.constraint.has_known_prior:
        return f"they cannot allow for the smoothing of {algorithm.constraint!r}"
    if is_restricted and not process.kernel_family():
        return f"they cannot allow for the restriction of {type(process).__name__}"
    if not algorithm.mstep.climbs_likelihood:
        return f"{type(algorithm.mstep).__name__} does not set climbs_likelihood"
    if problem.link.standardized and not algorithm.sampling.scale_gradient:
        return "without scale_gradient the estimate is no maximum of the likelihood"
    return mode_under(algorithm.constraint, problem).prior
