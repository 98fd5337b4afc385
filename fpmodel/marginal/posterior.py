"""Each subject's posterior and marginal likelihood at fixed parameters.

Expectation propagation supplies a proposal, and importance sampling on fixed quasi-random points
corrects it. The result is deterministic, and depends on no other subject.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from fpmodel.base.arrays import Floats
from fpmodel.compiled.mixture import log_probabilities
from fpmodel.compiled.threads import in_parallel
from fpmodel.marginal.propagation import BLOCK_ROWS, approximate
from fpmodel.model.blocks import Block
from fpmodel.model.links.base import event_probability, noise_of
from fpmodel.model.mean import mean_weights
from fpmodel.model.noise import mixture_table
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.target import SubjectTarget

_Result = TypeVar("_Result")
# One-sided intervals leave the prior's tails, so this share of the points is spread as widely.
_WIDE_SHARE = 1 / 8


class Posterior(NamedTuple):
    """A subject's curve weights, as a mixture of N(point, spread spread').

    Attributes
    ----------
    masses : (point,)
    points : (point, basis)
    spread : (basis, k)
    log_likelihood : float
    """

    masses: Floats
    points: Floats
    spread: Floats
    log_likelihood: float

    @property
    def mean(self) -> Floats:
        return self.masses @ self.points

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        """Each part's mean (point, time) and their common variance (time,)."""
        return self.points @ values.T, np.sum((values @ self.spread) ** 2, axis=1)


def map_posteriors(
    problem: Problem, parameters: Parameters, function: Callable[[int, Posterior], _Result]
) -> list[_Result]:
    """`function(subject, posterior)` for every subject."""
    factor, noise = parameters.factor, noise_of(problem.link)

    def on_block(block: Block) -> list[_Result]:
        target, scale = block.target(problem.link, parameters)
        # A few new rows cannot show by themselves which of them is far off.
        law = mixture_table(noise, target.reach)
        means, covariances, _, _, log_likelihoods = approximate(target, law)
        variances, axes = np.linalg.eigh(covariances)
        sds = np.sqrt(np.maximum(variances, 1e-300))
        centres, results = mean_weights(block.panel.design, parameters), []
        for i, subject in enumerate(target.subjects()):
            exact = subject.lower == subject.upper
            masses: Floats
            if exact.all() and (problem.has_gaussian_noise or not exact.size):
                masses, effects, log_likelihood = np.ones(1), means[[i]], log_likelihoods[i]
                spread = factor @ axes[i] * sds[i]
            else:
                masses, effects, log_likelihood = _reweight(subject, law, means[i], axes[i], sds[i])
                spread = factor[:, :0]
            # The density of an exact row is reported on the identified scale.
            log_likelihood += np.log(scale[subject.rows][exact]).sum()
            posterior = Posterior(masses, centres[i] + effects @ factor.T, spread, log_likelihood)
            results.append(function(block.subjects.start + i, posterior))
        return results

    return [each for part in in_parallel(on_block, problem.blocks(BLOCK_ROWS)) for each in part]


def log_likelihood(problem: Problem, parameters: Parameters) -> Floats:
    """Of each subject, with the latent curve integrated out."""
    return np.array(map_posteriors(problem, parameters, lambda _, each: each.log_likelihood))


def expected_probability(
    problem: Problem,
    parameters: Parameters,
    posterior: Posterior,
    values: Floats,
    shift: Floats | float = 0.0,
) -> Floats | None:
    """The link's probability at each row of `values`, averaged over the subject's posterior."""
    means, variance = posterior.at(values)
    noise, own = parameters.noise_variance, parameters.link
    probability = event_probability(problem.link, means + shift, variance, noise, own)
    return None if probability is None else np.tensordot(posterior.masses, probability, axes=1)


def _reweight(
    subject: SubjectTarget, law: Floats, mean: Floats, axes: Floats, sds: Floats
) -> tuple[Floats, Floats, float]:
    # With more rows the posterior is closer to Gaussian, and fewer points do.
    size = 2 ** int(np.clip(16 - np.log2(len(subject.mean)), 7, 10))
    # The best coordinates go to the largest components, which come last. Turning the points onto
    # the axes makes the result independent of how tied axes were chosen.
    steps = _normal_points(len(mean), size)[:, ::-1] @ axes
    steps[: round(size * (1 - _WIDE_SHARE))] *= sds
    narrow = np.log1p(-_WIDE_SHARE) - np.log(sds).sum() - 0.5 * _squares(steps / sds)
    proposal = np.logaddexp(narrow, np.log(_WIDE_SHARE) - 0.5 * _squares(steps))
    effects = mean + steps @ axes.T
    curves = subject.mean + effects @ subject.loadings.T
    fit = log_probabilities(subject.lower, subject.upper, subject.noise_sd, curves, law).sum(axis=1)
    log_masses = fit - 0.5 * _squares(effects) - proposal
    masses = np.exp(log_masses - log_masses.max())
    return masses / masses.sum(), effects, log_masses.max() + np.log(masses.mean())


def _squares(rows: Floats) -> Floats:
    return np.einsum("pk,pk->p", rows, rows)


@cache
def _normal_points(dimension: int, size: int) -> Floats:
    from scipy.stats import qmc  # slow to import

    return ndtri(qmc.Sobol(dimension, rng=0, bits=52).random(size))
