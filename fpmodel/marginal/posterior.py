"""Each subject's posterior and marginal likelihood at fixed parameters.

Expectation propagation supplies a proposal, and importance sampling on fixed quasi-random points
corrects it. The result is deterministic, and depends on no other outermost unit. Within one, each
subject is corrected under the law that expectation propagation gives it from the others' rows.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from fpmodel.base.arrays import Bools, Floats
from fpmodel.compiled.mixture import log_probabilities
from fpmodel.marginal.propagation import Approximation, Effects, approximate, half_squares
from fpmodel.model.blocks import Block
from fpmodel.model.links.base import event_probability, noise_of
from fpmodel.model.mean import mean_weights
from fpmodel.model.noise import mixture_table
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.target import SubjectTarget

_Result = TypeVar("_Result")
# One-sided intervals leave the prior's tails, so this share of the points is spread as widely.
WIDE_SHARE = 1 / 8


class Posterior(NamedTuple):
    """A subject's curve weights, as a mixture of N(point, spread spread').

    Attributes
    ----------
    masses : (point,)
    points : (point, basis)
    spread : (basis, k)
    log_likelihood : float
        Its share of its outermost unit's.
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
    problem: Problem,
    parameters: Parameters,
    function: Callable[[int, Posterior], _Result],
    wanted: Bools | None = None,
    corrected: bool = True,
) -> list[_Result]:
    """`function(subject, posterior)` for every subject, or for those that are `wanted`.

    Unless `corrected`, the posterior is the Gaussian one of expectation propagation.
    """
    noise, factor = noise_of(problem.link), parameters.inner.factor

    def on_block(block: Block) -> list[_Result]:
        target, scale = block.target(parameters)
        # A few new rows cannot show by themselves which of them is far off.
        law = mixture_table(noise, target.reach)
        found, nesting = approximate(target, law), block.panel.nesting
        shifts, roots, (means, covariances) = given_others(found)
        variances, axes = np.linalg.eigh(covariances)
        sds = np.sqrt(np.maximum(variances, 1e-300))
        by_ep = found.of_rows + np.log(sds).sum(axis=1) - half_squares(means)
        shares = (found.log_likelihood / np.diff(nesting.offsets()))[nesting.owners()]
        centres, results = mean_weights(block.panel.design, parameters) + shifts @ factor.T, []
        for i, subject in enumerate(target.subjects()):
            if wanted is not None and not wanted[block.subjects.start + i]:
                continue
            exact, own = subject.lower == subject.upper, factor @ roots[i]
            masses: Floats
            if not corrected or (exact.all() and (problem.has_gaussian_noise or not exact.size)):
                masses, effects, log_likelihood = np.ones(1), means[[i]], by_ep[i]
                spread = own @ axes[i] * sds[i]
            else:
                mean = subject.mean + subject.loadings @ shifts[i]
                subject = subject._replace(mean=mean, loadings=subject.loadings @ roots[i])
                masses, effects, log_likelihood = _reweight(subject, law, means[i], axes[i], sds[i])
                spread = own[:, :0]
            # The density of an exact row is reported on the identified scale.
            log_likelihood += shares[i] - by_ep[i] + np.log(scale[subject.rows][exact]).sum()
            posterior = Posterior(masses, centres[i] + effects @ own.T, spread, log_likelihood)
            results.append(function(block.subjects.start + i, posterior))
        return results

    return problem.blocks().total(on_block)


def given_others(found: Approximation) -> tuple[Floats, Floats, Effects]:
    """Given only the other subjects' rows, a curve's effects are shift + root @ e, for standard
    normal e. Returns those two, and the law of e given all rows."""
    (centres, alone), whole = found.alone, found.whole
    identity = np.broadcast_to(np.eye(centres.shape[1]), alone.shape)
    if not found.outer.is_nested:
        return 0 * centres, identity, whole
    spread = found.outer.covariances[1]
    without = np.linalg.inv(identity - spread @ (identity - alone))
    shifts = without @ (
        (whole.means - found.own[-1].means)[..., None] - spread @ centres[..., None]
    )
    roots = np.linalg.cholesky(identity + (without @ spread + spread @ without.mT) / 2)
    inverses = np.linalg.inv(roots)
    means = (inverses @ (whole.means[..., None] - shifts))[..., 0]
    return shifts[..., 0], roots, Effects(means, inverses @ whole.covariances @ inverses.mT)


def log_likelihood(problem: Problem, parameters: Parameters) -> Floats:
    """Of each outermost unit, with the latent curves integrated out."""
    shares = map_posteriors(problem, parameters, lambda _, each: each.log_likelihood)
    return problem.panel.nesting.in_outermost(np.array(shares))


def outer_weights(problem: Problem, parameters: Parameters) -> list[tuple[Floats, Floats]]:
    """For each outer kind of unit: their own curves' expected weights (unit, basis), and the mean
    covariance that those expectations have under the model."""

    def on_block(block: Block) -> tuple[tuple[list[Floats], Floats], ...]:
        own = approximate(block.target(parameters)[0], block.model.noise_law).own[:-1]
        return tuple(([means], covariances.sum(axis=0)) for means, covariances in own)

    found = []
    for unit, (parts, total) in zip(
        parameters.by_unit, problem.blocks().total(on_block), strict=False
    ):
        means = np.concatenate(parts)
        left = unit.factor @ total @ unit.factor.T / len(means)
        found.append((means @ unit.factor.T, unit.covariance - left))
    return found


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
    steps[: round(size * (1 - WIDE_SHARE))] *= sds
    narrow = np.log1p(-WIDE_SHARE) - np.log(sds).sum() - half_squares(steps / sds)
    proposal = np.logaddexp(narrow, np.log(WIDE_SHARE) - half_squares(steps))
    effects = mean + steps @ axes.T
    curves = subject.mean + effects @ subject.loadings.T
    fit = log_probabilities(subject.lower, subject.upper, subject.noise_sd, curves, law).sum(axis=1)
    log_masses = fit - half_squares(effects) - proposal
    masses = np.exp(log_masses - log_masses.max())
    return masses / masses.sum(), effects, log_masses.max() + np.log(masses.mean())


@cache
def _normal_points(dimension: int, size: int) -> Floats:
    return ndtri(sobol_points(dimension, size))


@cache
def sobol_points(dimension: int, size: int) -> Floats:
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dimension, rng=0, bits=52).random(size)
