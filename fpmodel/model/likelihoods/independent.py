"""A first fit of any likelihood, as if the rows were independent and shared one latent value."""

from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.likelihoods.density import DensityRows, NotANumberError
from fpmodel.model.likelihoods.quadrature import AtPoints

_MAX_ROWS = 2000
# The latent values and distances that are tried first, which cover any units.
_SIZES = 10.0 ** np.arange(-8, 8.1, 0.25)
# The starting values count as a prior with this standard deviation. Independent rows may not tell
# a parameter that the whole model can.
_START_SD = 3.0
# A parameter is not identified if others leave less than this share of its scores unexplained.
_LEFT_OVER = 1e-9


class LatentScale(NamedTuple):
    """Roughly where the outcomes put the latent values, before anything is fitted.

    `level` is their mean, less any offset. `variance` is that of the curves, and `spread` a robust
    deviation. `parameters` are the likelihood's own that suit that level, if it has found any.
    """

    level: float = 0.0
    variance: float = 1.0
    spread: float = 1.0
    parameters: Floats | None = None


def fit_independent(rows: DensityRows, offset: Floats) -> LatentScale:
    """The level and the parameters maximize the likelihood. The spread is the distance d at which
    the mean log probability has fallen by half the dispersion, mean(score^2) / mean(information).

    For normal rows d is their standard deviation. For counts it is about their coefficient of
    variation, but grows only as its log where they are rare.
    """
    from scipy.optimize import minimize  # slow to import

    chosen = _some(rows)
    rows, offset, start = rows.take(chosen), offset[chosen], rows.auxiliary.link
    levels = np.concatenate([[0], _SIZES, -_SIZES]) - np.median(offset)
    level = levels[np.argmax([_mean_log_probability(rows, offset + each) for each in levels])]
    if not np.isfinite(values := rows.log_probability(offset + level)).all():
        raise ValueError(
            f"{type(rows.likelihood).__name__} gives the outcome "
            f"{rows.outcomes[values.argmin(), 0]:g} no probability at its starting values"
        )

    def at(link: Floats, unit: float = 1.0) -> DensityRows:
        return attrs.evolve(rows, auxiliary=rows.auxiliary._make([link, unit**2]))

    def loss(point: Floats) -> float:
        penalty = np.sum((point[1:] - start) ** 2) / (2 * _START_SD**2 * len(offset))
        return min(penalty - _mean_log_probability(at(point[1:]), offset + point[0]), 1e300)

    first = np.array([level, *start])
    simplex = first + np.vstack([0 * first, np.diag([abs(level) / 3 or 0.3, *0 * start + 0.5])])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 1e-6}
    best = minimize(loss, first, method="Nelder-Mead", options=options).x
    level, link = float(best[0]), best[1:]

    latent = offset + level
    top = _mean_log_probability(at(link), latent)
    falls = np.array(
        [
            top - min(_mean_log_probability(at(link), latent + d) for d in (-size, size))
            for size in _SIZES
        ]
    )
    if not falls.max() > 0:
        raise ValueError(f"{type(rows.likelihood).__name__} does not depend on the latent value")

    def distance(fall: float) -> float:
        return float(_SIZES[np.argmax(falls >= min(fall, falls.max() / 2))])

    points = AtPoints(at(link, distance(1 / 2)), latent)
    dispersion = np.mean(points.score**2) / max(np.mean(points.information), 1e-300)
    spread = distance(max(float(np.nan_to_num(dispersion)), 1) / 2)
    # A first fit may have run to where a parameter no longer acts, as a huge size does not.
    cause = _unidentified(at(link, spread), latent)
    if cause and _unidentified(at(start, spread), latent):
        raise ValueError(cause)
    return LatentScale(level=level, variance=spread**2 / 2, spread=spread, parameters=link)


def _unidentified(rows: DensityRows, latent: Floats) -> str:
    """Names any parameter whose scores are a combination of the others', near `latent` (row,).

    The others include a shift and a stretch of eta, which the curves' mean and variance can make.
    """
    names = list(rows.likelihood.parameters)
    deviations = np.array([[-0.7], [0.0], [0.6]]) * rows.unit
    points = AtPoints(rows, latent + deviations)
    scores = np.array([points.score, points.score * deviations, *points.parameter_scores])
    scores = scores[:, np.isfinite(scores).all(axis=0)]
    causes = ["the mean of the latent values", "the variance of the latent values", *names]
    for index, name in enumerate(names, 2):
        own, others = scores[index], scores[:index]
        if np.abs(own).max() < 1e-9:
            cause = "the log probability of these rows does not depend on it"
        else:
            weights = np.linalg.lstsq(others.T, own)[0]
            if np.sum((own - weights @ others) ** 2) > _LEFT_OVER * (own @ own):
                continue
            parts = np.abs(weights) * np.linalg.norm(others, axis=1)
            cause = f"a change in it does the same as one in {causes[parts.argmax()]}"
        return (
            f"the data cannot identify the parameter {name!r} of "
            f"{type(rows.likelihood).__name__}, because {cause}. Make it a fixed setting"
        )
    return ""


def _some(rows: DensityRows) -> np.ndarray:
    """Spread evenly over the outcomes' ranks, so that rare ones are among them."""
    order = np.argsort(rows.outcomes[:, 0], kind="stable")
    return order[np.linspace(0, len(order) - 1, min(len(order), _MAX_ROWS)).round().astype(int)]


def _mean_log_probability(rows: DensityRows, latent: Floats) -> float:
    try:
        with np.errstate(over="ignore"):
            return float(rows.log_probability(latent).mean())
    except NotANumberError:
        return -np.inf
