"""The prior of a fit by visit, which smooths nothing."""

from functools import reduce
from operator import add
from typing import Self

import attrs
import numpy as np
from attrs.validators import instance_of

from fpmodel.base.arrays import Floats
from fpmodel.marginal.augmented.design import products
from fpmodel.marginal.likelihood import Evaluation, MarginalLikelihood
from fpmodel.marginal.matrices import inverse_of, root_of
from fpmodel.marginal.propagation import Approximation
from fpmodel.marginal.search import Mode, Search
from fpmodel.marginal.smoothing import STRENGTH, FittedPrior
from fpmodel.model.conditioning import times
from fpmodel.model.guess import flat_guesses
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors.base import Prior
from fpmodel.model.priors.dispersions import VagueDispersions
from fpmodel.model.priors.penalty import CurvePenalty
from fpmodel.model.priors.slopes import SlopeShares
from fpmodel.model.priors.variances import InverseWishart, NoiseShare, UnitShares
from fpmodel.model.priors.visits import Allowance, HeldVariances
from fpmodel.model.problem import Problem

# The noise's share of the variance. Measurements need none. Other rows' samplers need some, and
# this much only keeps correlations below 0.99.
_MEASURED_NOISE, _UNMEASURED_NOISE = 1e-5, 0.01
# The subjects that the covariance's prior is worth. It acts as the LKJ density with eta = 2 does on
# one correlation, which is the least that keeps that off the boundary (Chung et al. 2015).
_STRENGTH = 2.0
# Where every row is measured, this share of the coefficients' vague prior keeps them finite at a
# visit where their covariate does not vary.
_TRACE = 1e-6


@attrs.frozen
class VisitPrior(FittedPrior):
    """The prior that goes with `VisitBasis`. For measurements it gives the REML estimates.

    It holds sigma^2 next to 0, so that Sigma is the whole covariance between visits. In proportion
    to the share of rows that are not measurements, it also keeps that covariance off the boundary,
    and keeps an effect finite where an arm has no events.

    Parameters
    ----------
    reml : bool
        Allow for the mean's being estimated, as the restricted likelihood does. False gives
        maximum likelihood. Yes/no and graded outcomes have no scale to allow for.
    on_curves, on_covariance, allowance : Prior, optional
        The fitted densities. `resolve` sets them anew for each table.
    """

    reml: bool = attrs.field(default=True, validator=instance_of(bool))
    on_curves: CurvePenalty = attrs.field(default=None, kw_only=True, eq=False, repr=False)
    on_covariance: Prior = attrs.field(default=None, kw_only=True, eq=False, repr=False)
    allowance: Prior | None = attrs.field(default=None, kw_only=True, eq=False, repr=False)

    def resolve(self, problem: Problem) -> Self:
        if not problem.is_by_visit:
            raise ValueError("VisitPrior needs the basis VisitBasis(): use AMCEM.by_visit()")
        if problem.family or problem.rank:
            raise ValueError("a fit by visit has a free covariance, so it takes no kernel or rank=")
        mode = max((_fit(problem, self, each) for each in flat_guesses(problem)), key=_value)
        problem.once("smooth fit", lambda: mode)
        return mode.prior

    @property
    def _parts(self) -> list[Prior]:
        if self.on_curves is None:
            raise ValueError("VisitPrior has yet to choose its settings: call resolve(problem)")
        return [self.on_curves, self.on_covariance, *filter(None, [self.allowance])]

    @property
    def _is_restricted(self) -> bool:
        return self.allowance is not None


def _value(mode: Mode) -> float:
    return mode.value


def _fit(problem: Problem, prior: VisitPrior, guess: Parameters) -> Mode:
    """REML's allowance, and the weights of any smooth terms and items, are revised on the way."""
    unmeasured, likelihood = problem.unmeasured_share(guess), MarginalLikelihood(problem)
    noise_share = _UNMEASURED_NOISE if unmeasured else _MEASURED_NOISE
    prior = attrs.evolve(
        prior,
        on_curves=CurvePenalty.of(problem).unsmoothed(max(unmeasured, _TRACE)),
        on_covariance=_on_covariance(problem, unmeasured, noise_share),
        allowance=None,
    )
    if problem.link.has_noise:
        variance = problem.typical_variance(guess.covariance)
        guess = attrs.evolve(guess, noise_variance=noise_share * variance)

    def revised(prior: VisitPrior, at: Parameters, evaluation: Evaluation) -> VisitPrior:
        prior = prior.reweighted(problem, at, evaluation)
        if problem.link.standardized or not prior.reml:
            return prior
        return attrs.evolve(prior, allowance=_allowance(likelihood, prior, at, evaluation))

    # The same correlation between any two visits assumes least, and is far from singular.
    variance = problem.typical_variance(guess.covariance) / problem.panel.nesting.depth
    parts = [part._replace(covariance=variance * _exchangeable(problem)) for part in guess.parts]
    mode = Search(problem, problem, None).maximize(guess.with_parts(parts), prior, revised)
    if not mode.prior.allowance:
        return mode
    # The last revision came before the last ascent.
    return Search(problem, problem, None, mode.sites).maximize(mode.parameters, mode.prior, revised)


def _exchangeable(problem: Problem) -> Floats:
    return (np.eye(problem.n_basis) + 1) / 2


def _on_covariance(problem: Problem, unmeasured: float, noise_share: float) -> Prior:
    """Nested units' covariances are seen only through their subjects, as unmeasured rows' are."""
    depth = problem.panel.nesting.depth
    kernels = np.array([_exchangeable(problem)] * depth)
    parts = [
        InverseWishart(kernels, _STRENGTH * (1 if depth > 1 else unmeasured)),
        HeldVariances(noise_share) if problem.link.has_noise else NoiseShare(),
        *[UnitShares()] * (depth > 1),
        SlopeShares(STRENGTH),
        VagueDispersions(),
    ]
    return reduce(add, parts)


def _allowance(
    likelihood: MarginalLikelihood, prior: VisitPrior, at: Parameters, evaluation: Evaluation
) -> Allowance:
    """For each column c of a root of the mean's covariance, X c is treated as a residual. With the
    effects u and the weights w = L u that the conditioning gives it:

        A = sum of w w',    a / sigma^2 = sum of c' X' V^-1 X c - sum of |u|^2
    """
    problem, size = likelihood.problem, at.coef.size + at.row_coef.size
    assert evaluation.information
    information = evaluation.information.locations[:size, :size]
    sds = prior.on_curves.unit_sds(problem, at)[:size]
    penalty = prior.on_curves.precision[:size, :size] / np.outer(sds, sds)
    root = root_of(inverse_of(information + penalty))

    def on_block(approximation: Approximation) -> tuple[Floats, float]:
        model, posterior = approximation.model, approximation.posterior
        linear = root @ products(model, posterior.sites.precision).mixed
        effects = posterior.conditioning.downward(posterior.conditioning.upward(linear).whitened)
        scatters, squares = [], 0.0
        for level, factor in enumerate(posterior.predictor.factors):
            own, memberships = effects.effects[level], model.memberships(level)
            weights = times(own, factor.mT)
            scatters.append(np.tensordot(memberships, weights.mT @ weights, 1))
            squares += memberships.sum(axis=0) @ np.sum(own**2, axis=(1, 2))
        return np.concatenate(np.swapaxes(scatters, 0, 1)), squares

    scatters, squares = likelihood.total(problem.model(at), on_block)
    left = max(np.sum(root @ information * root) - squares, 0) * problem.link.has_noise
    return Allowance(scatters, left * at.noise_variance)
