"""Small truncated Gaussians whose distribution is known by quadrature, without the compiled
loops."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from fpmodel.amcem.samplers.target import SubjectTarget, Target
from fpmodel.base.arrays import Floats, offsets_of

_INF = np.inf
# Two scores keep the quadrature small. They are spread over more, so that every column matters.
_SPREAD = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 2)))[0].T
_GRIDS = [
    ([[1.0, 0.3], [0.8, -0.5], [0.2, -1.1]], [0.5, 0.7, 0.6]),
    ([[0.9, 0.0], [-0.6, 0.7]], [0.8, 0.4]),
    ([[0.5, 0.5]], [1.5]),
    ([[1.2, 0.4], [1.0, 0.0], [0.7, -0.6], [-0.3, -0.9]], [0.6, 0.5, 0.9, 0.7]),
    ([[1.0, 0.1], [1.0, -0.1]], [0.3, 0.3]),
]
# For each subject: its grid, and the mean, lower end and upper end of each row.
_SUBJECTS = {
    "one-sided rows": (0, [(0.3, 0, _INF), (-0.2, -_INF, 0), (0.5, 0, _INF)]),
    "two-sided rows": (1, [(0.1, -0.5, 1.2), (-0.4, 0.3, 0.6)]),
    "an exact row among others": (0, [(-0.5, -_INF, 0.2), (0.4, 1.3, 1.3), (0.0, -1, 2.5)]),
    "a single row": (2, [(2.0, 2.5, _INF)]),
    "only exact rows": (1, [(0.0, 0.7, 0.7), (0.2, -0.4, -0.4)]),
    "rows of every kind": (3, [(1, 0, _INF), (0, -_INF, _INF), (0, -1, -1), (-1, -2, 0.5)]),
    "strongly correlated rows": (4, [(0.0, 0, _INF), (0.1, 0, _INF)]),
    "a row far in the upper tail": (1, [(0.0, 12, _INF), (0.0, -_INF, -5)]),
    "a row very far in the lower tail": (2, [(1.0, -_INF, -70)]),
    "a two-sided row far in the tail": (2, [(0.0, 18, 18.3)]),
}
CASES = tuple(_SUBJECTS)


def example_target() -> Target:
    """One subject for each of `CASES`, on shared and different grids."""
    grids, rows = zip(*_SUBJECTS.values(), strict=True)
    mean, lower, upper = np.concatenate(rows).T.copy()
    loadings, noise_sd = zip(*_GRIDS, strict=True)
    return Target(
        offsets_of(np.array([len(subject) for subject in rows])),
        mean,
        lower,
        upper,
        np.array(grids, dtype=np.int64),
        offsets_of(np.array([len(subject) for subject in noise_sd])),
        np.concatenate(loadings) @ _SPREAD,
        np.concatenate(noise_sd),
    )


class ExactDistribution(NamedTuple):
    """`mean` (row,), `covariance` (row, row), and independent `draws` (draw, row)."""

    mean: Floats
    covariance: Floats
    draws: Floats


def exact_distribution(target: Target, n_draws: int, rng: np.random.Generator) -> ExactDistribution:
    """For a target whose loadings are those of `example_target`."""
    means, covariances, draws = zip(
        *(_of_subject(subject, n_draws, rng) for subject in target.subjects()), strict=True
    )
    return ExactDistribution(
        np.concatenate(means), linalg.block_diag(*covariances), np.hstack(draws)
    )


def _of_subject(
    subject: SubjectTarget, n_draws: int, rng: np.random.Generator
) -> ExactDistribution:
    """Given the scores the rows are independent, so only the scores need quadrature."""
    coarse = square(np.linspace(-30, 30, 61))
    mode = coarse[np.argmax(_given_scores(subject, coarse)[0])]
    # The effects' distribution is log-concave with variance at most 1, so this square holds all of
    # it.
    scores = mode + square(np.linspace(-8, 8, 81))
    log_weights, centres, means, variances = _given_scores(subject, scores)
    weights = special.softmax(log_weights)
    mean = weights @ means
    covariance = ((means - mean).T * weights) @ (means - mean) + np.diag(weights @ variances)

    free = subject.lower < subject.upper
    centres = centres[rng.choice(len(weights), n_draws, p=weights)][:, free]
    draws, sd = np.tile(subject.lower, (n_draws, 1)), subject.noise_sd[free]
    if free.any():
        low, high = (subject.lower[free] - centres) / sd, (subject.upper[free] - centres) / sd
        draws[:, free] = centres + sd * stats.truncnorm.ppf(rng.random(low.shape), low, high)
    return ExactDistribution(mean, covariance, np.clip(draws, subject.lower, subject.upper))


def square(side: Floats) -> Floats:
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)


def _given_scores(subject: SubjectTarget, scores: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The effects' log density, then Z and the mean and variance of W, each (node, row)."""
    centres, sd = subject.mean + scores @ _SPREAD @ subject.loadings.T, subject.noise_sd
    low, high = (subject.lower - centres) / sd, (subject.upper - centres) / sd
    free = subject.lower < subject.upper
    log_mass, shift, variance = stats.norm.logpdf(low), low.copy(), np.zeros(low.shape)
    log_mass[:, free], shift[:, free], variance[:, free] = _truncated(low[:, free], high[:, free])
    log_density = log_mass.sum(axis=1) - 0.5 * np.sum(scores**2, axis=1)
    return log_density, centres, centres + sd * shift, sd**2 * variance


def _truncated(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """Log mass, mean and variance of the standard normal on an interval."""
    far, near = special.log_ndtr(np.where(low > 0, [-high, -low], [low, high]))
    log_mass = near + np.log1p(-np.exp(far - near))
    at_low, at_high = np.exp(stats.norm.logpdf([low, high]) - log_mass)
    low, high = np.nan_to_num([low, high], posinf=0, neginf=0)
    mean = at_low - at_high
    return log_mass, mean, 1 + low * at_low - high * at_high - mean**2
