"""Gaussian priors on the coefficient curves, with weights chosen by Fellner-Schall updates."""

from functools import cached_property

import attrs
import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats
from fpmodel.model.bases import time_rule
from fpmodel.model.problem import Problem

# Degrees of freedom that a covariate's weights borrow from the other covariates'. One curve says
# too little about its weights.
_POOLING = 20.0
# Finite estimates for a group with no events: a prior that is three standard deviations of W wide.
_VAGUE = 1 / 9
# Keeps the equations solvable where the data leave a direction open and nothing else is asked for.
_JITTER = 1e-8
# The first and the largest weight. At its largest, a roughness weight leaves a straight line, and
# any other leaves a tenth of a standard deviation.
_ROUGH, _OTHER = (1e-3, 1e3), (0.1, 1e2)
# Bands are built on at most this share of the fitted weights, which leaves little bias.
LIGHT = 0.03
# A share of a weight that leaves a straight line still leaves one. So for bands, no shape of a
# curve is held within less than a tenth of a standard deviation. Without this, simultaneous bands
# around a step or a peak in a yes/no outcome cover 75%.
_LIGHT_CEILING = 1e2
# Updates of the weights between two passes over the data may cost about this many operations.
_UPDATE_WORK = 1e9


@attrs.define(eq=False, slots=False)
class _Group:
    """Coefficient vectors that are penalized alike: `weights` is (vector, form)."""

    start: int
    base: Floats
    forms: Floats
    weights: Floats
    limits: Floats
    pooled: bool

    @classmethod
    def of(
        cls, start: int, count: int, base: Floats, forms: list[Floats], n_rough: int, pooled: bool
    ) -> "_Group":
        first, limits = (
            np.array([_ROUGH] * n_rough + [_OTHER] * len(forms))[: len(forms)].reshape(-1, 2).T
        )
        shaped = np.reshape(forms, (len(forms), *base.shape))
        return cls(start, base, shaped, np.tile(first, (count, 1)), limits, pooled)

    @cached_property
    def places(self) -> np.ndarray:
        return self.start + np.arange(len(self.weights) * len(self.base)).reshape(
            -1, len(self.base)
        )

    def precisions(self, multiplier: float = 1.0) -> Floats:
        weighted = multiplier * self.weights @ self.forms.reshape(len(self.forms), self.base.size)
        return weighted.reshape(-1, *self.base.shape) + self.base

    def improve(self, estimates: Floats, covariance: Floats) -> float:
        """Set each weight to its degrees of freedom over its part's size; return the top change."""
        places = self.places
        explained = (
            np.linalg.inv(self.precisions()) - covariance[places[:, :, None], places[:, None]]
        )
        freedom = np.maximum(np.einsum("kjm,ajm->ka", explained, self.forms) * self.weights, 1e-12)
        own = estimates[places]
        sizes = np.maximum(np.einsum("akj,kj->ka", own @ self.forms, own), 1e-30)
        if self.pooled:
            sizes = sizes + _POOLING * sizes.sum(axis=0) / freedom.sum(axis=0)
            freedom = freedom + _POOLING
        weights = np.clip(freedom / sizes, self.weights / 10, self.weights * 10)
        before, self.weights = self.weights, np.minimum(weights, self.limits)
        return float(np.abs(np.log(self.weights / before)).max())


class Penalty:
    """The prior precision of the locations, for latent values of unit variance.

    A subject's term is penalized for its roughness, and for its size next to the subjects' own
    curves, direction by direction. A changing term is drawn toward a constant. A surface is
    smoothed in both directions, and is the only part that is penalized when `smooth` is false.
    """

    def __init__(self, problem: Problem, size: int, smooth: bool) -> None:
        gram, layout = problem.clock_gram, problem.panel.layout
        rough = problem.roughness_root.T @ problem.roughness_root
        self._size, self._groups, self._start = size, list[_Group](), 0
        self._gram, vague = gram, _VAGUE if smooth else _JITTER

        is_level = np.ptp(problem.panel.design[:, 0]) < 1e-9
        n_covariates = problem.panel.design.shape[1] - is_level
        # The second form waits for `follow`.
        forms = [rough, 0 * gram] * smooth
        self._add(int(is_level), vague * gram, forms)
        self._add(n_covariates, vague * gram, forms, pooled=True)
        self._of_subjects = list(self._groups) * smooth

        nodes, weights = time_rule(basis := problem.process.basis)
        level = weights * basis.read_clock(nodes, 1) @ basis.evaluate(nodes)
        self._add(layout.n_changing, vague * gram, [rough, gram - np.outer(level, level)] * smooth)
        self._of_curves = list(self._groups) * smooth
        for surface in layout.surfaces:
            size_form = np.kron(surface.gram, gram)
            forms = [np.kron(surface.roughness, gram), np.kron(surface.gram, rough), size_form]
            self._add(1, _JITTER * np.kron(np.eye(len(surface.gram)), gram), forms, n_rough=2)
        self._add(problem.panel.row_design.shape[1] - layout.n_curved, np.full((1, 1), vague), [])

    def _add(
        self, count: int, base: Floats, forms: list[Floats], n_rough: int = 1, pooled: bool = False
    ) -> None:
        if count:
            self._groups.append(_Group.of(self._start, count, base, forms, n_rough, pooled))
            self._start += count * len(base)

    def follow(self, covariance: Floats) -> None:
        """Take Sigma, scaled to a typical variance of 1, as the shape of the subjects' curves."""
        for group in self._of_subjects:
            group.forms[-1], group.weights[:, -1] = np.linalg.inv(covariance), _OTHER[0]

    def matrix(self, multiplier: float = 1.0) -> Floats:
        """With the fitted weights times `multiplier`: shape (location, location)."""
        matrix = np.zeros((self._size, self._size))
        for group in self._groups:
            precisions = group.precisions(multiplier)
            if multiplier <= LIGHT and group in self._of_curves:
                precisions = np.array([self._lightened(each) for each in precisions])
            matrix[group.places[:, :, None], group.places[:, None]] = precisions
        return matrix

    def _lightened(self, precision: Floats) -> Floats:
        values, shapes = scipy.linalg.eigh(precision, self._gram)
        shapes = self._gram @ shapes
        return shapes * np.minimum(values, _LIGHT_CEILING) @ shapes.T

    def improve(self, information: Floats, pull: Floats) -> None:
        """Update the weights, for a log-likelihood pull' b - b' information b / 2."""
        groups = [group for group in self._groups if group.forms.size]
        # A weight creeps when its part is nearly absent, so one or two updates are not enough.
        for _ in range(int(np.clip(_UPDATE_WORK / self._size**3, 4, 25)) * bool(groups)):
            covariance = np.linalg.inv(information + self.matrix() + _JITTER * np.eye(self._size))
            if max([group.improve(covariance @ pull, covariance) for group in groups]) < 0.08:
                break
