"""Latent curves whose coefficients and kernels are any functions.

No basis comes between: a subject's curve is drawn, and integrated out, at its own times.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.base.sizes import check_entries
from fpmodel.data.panel import Layout, Panel
from fpmodel.marginal import importance
from fpmodel.model.bases import PolynomialBasis
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.parameters import LevelCovariance, Parameters, factor_of
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess

Curve = Callable[[Floats], Any] | float
Kernel = Callable[[Floats, Floats], Any]

# No row is drawn at 0, where a curve such as log(t) has no value.
_CHECKED_TIMES = np.arange(1, 51) / 50
# Of the largest variance. Less asymmetry, or a smaller negative eigenvalue, is rounding error.
_ROUNDING = 1e-8
# A rough kernel has as many effects as rows, so this many subjects are integrated at a time.
_SUBJECTS_AT_ONCE = 250


@attrs.frozen(eq=False)
class TrueCurves:
    """eta(t) = (sum_k x_k beta_k(t) + sum_l Z_l(t)) / s(t), with Z_l ~ GP(0, K_l).

    There is one of the `kernels` for each level l of nesting. If the outcomes are `standardized`,
    s(t)^2 is sum_l K_l(t, t), and otherwise it is 1. A `table` has its subjects' rows together.
    """

    coefficients: Mapping[str, Curve]
    kernels: Sequence[Kernel]
    standardized: bool

    def validate(self) -> None:
        """Refuse faulty functions before any table is drawn."""
        _check_covariance(self._kernel_matrix(0, _CHECKED_TIMES))
        self.coef(_CHECKED_TIMES)

    def coef(self, times: Floats) -> Floats:
        """(term, time): beta(t) / s(t)."""
        named = self.coefficients.items()
        curves = [_evaluate(f"the curve of {name!r}", curve, times) for name, curve in named]
        return np.array(curves) / self._scale(times)

    def variances(self, times: Floats) -> Floats:
        """(level, time): K_l(t, t)."""
        return np.array([_evaluate("the kernel", each, times, times) for each in self.kernels])

    def covariances(self, times: Floats) -> Floats:
        """(level, time, time): K_l(s, t) / (s(s) s(t))."""
        matrices = [self._kernel_matrix(level, times) for level in range(len(self.kernels))]
        scale = self._scale(times)
        return np.array(matrices) / np.outer(scale, scale)

    def mean(self, table: pd.DataFrame) -> Floats:
        """(row,): the part of eta that the covariates give."""
        covariates = table.assign(Intercept=1)[list(self.coefficients)].to_numpy(float)
        return np.vecdot(covariates, self.coef(table["time"].to_numpy(float)).T)

    def draw(self, table: pd.DataFrame, rng: np.random.Generator) -> Floats:
        """(row,): eta."""
        latent = self.mean(table)
        for rows, factor in self._factors(table):
            latent[rows] += rng.standard_normal((len(rows), factor.shape[1])) @ factor.T
        return latent

    def log_likelihood(
        self,
        table: pd.DataFrame,
        outcomes: Floats,
        shift: Floats,
        link: Likelihood,
        auxiliary: Auxiliary,
    ) -> Floats:
        """(subject,): of encoded `outcomes`, whose latent values are eta + `shift`."""
        means, edges = self.mean(table) + shift, _offsets(table)
        edges = np.append(edges[:-1:_SUBJECTS_AT_ONCE], edges[-1])
        parts = []
        for span in map(slice, edges[:-1], edges[1:]):
            factors = list(self._factors(table.iloc[span]))
            rank = max(1, *(factor.shape[1] for _, factor in factors))
            loadings = np.zeros((span.stop - span.start, rank))
            for rows, factor in factors:
                loadings[rows, : factor.shape[1]] = factor
            offsets = _offsets(table.iloc[span])
            parts.append(
                _integrate(offsets, outcomes[span], means[span], loadings, link, auxiliary)
            )
        return np.concatenate(parts)

    def _factors(self, table: pd.DataFrame) -> Iterator[tuple[Ints, Floats]]:
        """For subjects with the same times: their rows (subject, row), and L of Cov(eta) = L L'."""
        times, offsets = table["time"].to_numpy(float), _offsets(table)
        curves = pd.factorize(table["curve" if len(self.kernels) > 1 else "subject"])[0]
        alike = defaultdict(list)
        for rows in map(np.arange, offsets[:-1], offsets[1:]):
            alike[times[rows].tobytes(), np.diff(curves[rows]).tobytes()].append(rows)
        for group in alike.values():
            its_curves, by_level = curves[group[0]], self.covariances(times[group[0]])
            covariance = by_level[0] + by_level[1:].sum(axis=0) * np.equal.outer(*[its_curves] * 2)
            _check_covariance(covariance)
            yield np.array(group), factor_of(covariance)

    def _kernel_matrix(self, level: int, times: Floats) -> Floats:
        check_entries({"times": len(times), "other times": len(times)})
        return _evaluate(
            "the kernel", self.kernels[level], *np.meshgrid(times, times, indexing="ij")
        )

    def _scale(self, times: Floats) -> Floats:
        if not self.standardized:
            return np.ones(len(times))
        variances = self.variances(times).sum(axis=0)
        if np.any(variances <= 0):
            raise ValueError(
                "yes/no and graded outcomes are standardized by sqrt(K(t, t)), but the kernel is "
                f"{variances.min():g} at time {times[variances.argmin()]:g}. For log odds that are "
                "not standardized, use BinomialLink(trials=1)"
            )
        return np.sqrt(variances)


def _offsets(table: pd.DataFrame) -> Ints:
    return offsets_of(np.bincount(pd.factorize(table["subject"])[0]))


def _evaluate(name: str, function: Any, *times: Floats) -> Floats:
    """A user's function at arrays of `times` of one shape. One number stands for a constant."""
    shape = times[0].shape
    try:
        with np.errstate(all="ignore"):
            # Copies, since a function may change its arguments.
            given = function(*map(np.array, times)) if callable(function) else function
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        call = "lambda t: np.sin(t)" if len(times) == 1 else "lambda s, t: np.exp(-abs(s - t))"
        raise ValueError(
            f"{name} must be a number, or a function of arrays of times such as {call} ({error})"
        ) from error
    if values.shape not in ((), shape):
        raise ValueError(
            f"{name} must give a value for each time, but gave the shape {values.shape} for {shape}"
        )
    values = np.broadcast_to(values, shape)
    if not (is_finite := np.isfinite(values)).all():
        where = " and ".join(f"{each[~is_finite][0]:g}" for each in times)
        raise ValueError(f"{name} is not finite at time {where}")
    return values


def _check_covariance(matrix: Floats) -> None:
    tolerance = _ROUNDING * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance:
        raise ValueError("the kernel is not symmetric: K(s, t) must equal K(t, s)")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -tolerance:
        raise ValueError(
            f"the kernel is not positive semi-definite: its matrix at {len(matrix)} times has the "
            f"eigenvalue {least:.3g}, so no curves have that covariance"
        )


def _integrate(
    offsets: Ints,
    outcomes: Floats,
    means: Floats,
    loadings: Floats,
    link: Likelihood,
    auxiliary: Auxiliary,
) -> Floats:
    """(subject,): log E p(y | eta), for eta = means + loadings u and u ~ N(0, I).

    That is the model with an offset, independent random slopes on the loadings, and no curve.
    """
    rank = loadings.shape[1]
    panel = Panel(
        offsets=offsets,
        times=np.zeros(len(means)),
        outcomes=outcomes,
        design=np.ones((len(offsets) - 1, 1)),
        layout=Layout(slope_levels=(0,) * rank),
        offset_terms=means[:, None],
        slope_design=loadings,
    )
    level = LevelCovariance(np.zeros((1, 1)), np.empty(0), slopes=np.eye(rank + 1)[1:])
    truth = Parameters.of(
        [level], auxiliary.noise_variance, coef=np.zeros((1, 1)), link=auxiliary.link
    )
    process = LatentGaussianProcess(PolynomialBasis(1), pointwise=False)
    return importance.log_likelihood(Problem(process, link, panel), truth)
