"""A unit's Sigma = L L' as unconstrained numbers, with the density of its shape."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import expit, log_expit

from fpmodel.base.arrays import Floats
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import NUDGE, Parameters
from fpmodel.priors.variances import KERNEL_POWER


class Placed(NamedTuple):
    """L, the process's own parameters, and the log density with its Jacobian.

    `pullback` takes the gradients in the first two, and adds that of the third.
    """

    factor: Floats
    process: Floats
    value: float
    pullback: Callable[[Floats, Floats | float], Floats]


class Factor(Protocol):
    """The density rises by `growth` when the log of Sigma's scale rises by 1."""

    initial: Floats
    growth: float

    def at(self, vector: Floats) -> Placed: ...


class FreeFactor:
    """L = L0 U^-1 exp(D), for a unit lower triangular U and a diagonal D.

    With a `kernel`, the shape is that of an inverse Wishart with `strength` + J + 1 degrees of
    freedom, under which the mean of Sigma is shrunk as the fit's estimate is. Else Sigma is flat.
    """

    def __init__(
        self, estimate: Parameters, gram: Floats, kernel: Floats | None, strength: float
    ) -> None:
        size = len(gram)
        reference = np.linalg.cholesky(np.linalg.inv(gram) if kernel is None else kernel)
        turn, sds, _ = np.linalg.svd(np.linalg.solve(reference, estimate.root))
        root = reference @ turn * sds
        # The data say most about the largest components, and the rest are regressed on those.
        order = np.argsort(-np.einsum("jk,jk->k", root, gram @ root))
        self._root, self._ratios = root[:, order], 1 / sds[order]
        self._below = np.flatnonzero(np.tri(size, k=-1))
        self._freedom = 0.0 if kernel is None else strength + size + 1
        self._powers = 2.0 * np.arange(size, 0, -1)
        if kernel is not None:
            self._powers -= size + 1 + self._freedom
        self.initial: Floats = np.zeros(size + len(self._below))
        self.growth = float(len(self.initial) * (kernel is None))

    def at(self, vector: Floats) -> Placed:
        size = len(self._root)
        logs, unit = vector[:size], np.eye(size)
        unit.flat[self._below] = vector[size:]
        sds, inverse = np.exp(logs), dtrtri(unit, lower=1)[0]
        factor = self._root @ inverse * sds
        weights = self._ratios / sds[:, None]
        relative = unit * weights
        trace, power = np.vdot(relative, relative), self._freedom * size

        def pullback(by_factor: Floats, _: Floats | float) -> Floats:
            by_relative = -power / trace * relative
            by_logs = (by_factor * factor).sum(axis=0) - (by_relative * relative).sum(axis=1)
            by_unit = (
                by_relative * weights - (self._root @ inverse).T @ (by_factor * sds) @ inverse.T
            )
            return np.concatenate([by_logs + self._powers, by_unit.take(self._below)])

        return Placed(factor, logs[:0], self._powers @ logs - power / 2 * np.log(trace), pullback)


class KernelFactor:
    """At a position in a `family`. It is flat in the log variance and along each range, unless the
    prior `is_smooth`, which keeps the parameters off the ranges' ends."""

    growth = 0.0

    def __init__(self, estimate: Parameters, family: KernelFamily, is_smooth: bool) -> None:
        self._family, self._power = family, 1 + KERNEL_POWER * is_smooth
        self.initial = family.position_of(estimate)

    def at(self, vector: Floats) -> Placed:
        family, logits = self._family, vector[1:]
        factor = np.linalg.cholesky(family.covariance(vector))

        def pullback(by_factor: Floats, by_process: Floats | float) -> Floats:
            moved = [family.covariance(vector + step) for step in NUDGE * np.eye(len(vector))[1:]]
            changes = [factor / 2, *((np.linalg.cholesky(each) - factor) / NUDGE for each in moved)]
            gradient = np.tensordot(changes, by_factor, 2) + by_process * family.value_derivatives(
                vector
            )
            return gradient + np.append(0, self._power * (1 - 2 * expit(logits)))

        value = self._power * np.sum(log_expit(logits) + log_expit(-logits))
        return Placed(factor, family.values_at(vector), value, pullback)
