"""The Gaussian density of the coefficient curves, with weights from Fellner-Schall updates."""

from functools import cached_property
from typing import Literal, Self

import attrs
import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.bases import time_rule
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import flat_guess
from fpmodel.model.parameters import Gradient, Parameters
from fpmodel.model.problem import Problem
from fpmodel.priors.base import Prior

# Degrees of freedom that a covariate's weights borrow from the other covariates'. One curve says
# too little about its weights.
_POOLING = 20.0
# Finite estimates for a group with no events: a prior that is three standard deviations of W wide.
VAGUE = 1 / 9
# That unit is at least this share of the outcomes' spread. Where covariates explain nearly all, the
# prior would otherwise shrink their effects into the subjects' curves, and then to nothing.
_LEAST_UNIT = 0.1
# The first and the largest weight. At its largest, a roughness weight leaves a straight line, and
# any other leaves a tenth of a standard deviation.
_ROUGHNESS, _SIZE = (1e-3, 1e3), (0.1, 1e2)
# By default a curve is then about as large as a subject's own. With the first weight in its place,
# a group without events runs far off, and the posterior's bands for rare events cover 90%.
_USUAL_SIZE = 3.0
# Bands are built on at most this share of the fitted weights, which leaves little bias.
LIGHT = 0.03
# A share of a weight that leaves a straight line still leaves one, and bands around a step or a
# peak would cover 75%. So they also allow a stationary wander, whose sd is this share of W's, and
# whose length is so many basis functions.
_WANDER_SD, _WANDER_LENGTH = 0.2, 1.5
# A weight creeps when its part is nearly absent, so it takes many updates between two passes over
# the data. They end at a change of this share, or when they have cost about this many operations.
_WEIGHT_TOLERANCE, _UPDATE_WORK, _MAX_UPDATES = 0.08, 1e9, 25

Kind = Literal["intercept", "covariate", "changing", "surface", "constant"]


@attrs.frozen(eq=False)
class _Group:
    """Coefficient vectors that are penalized alike, each by `base` plus its own sum of `forms`.

    `places` is (vector, entry) among the locations, and `weights` and `limits` are (vector, form)
    and (form,).
    """

    kind: Kind
    places: Ints
    base: Floats
    forms: Floats
    weights: Floats
    limits: Floats

    @property
    def blocks(self) -> tuple[Ints, Ints]:
        return self.places[:, :, None], self.places[:, None]

    def precisions(self, multiplier: float = 1.0) -> Floats:
        return self.base + multiplier * np.einsum("ka,ajm->kjm", self.weights, self.forms)

    @property
    def usual_weights(self) -> Floats:
        """Where the posterior's prior centres them."""
        return np.array([*(_ROUGHNESS[0] for _ in self.forms[1:]), _USUAL_SIZE])

    @cached_property
    def axes(self) -> Floats:
        """Columns along which every form is diagonal. So is `base`, or else it hardly counts."""
        reference = self.base if self.kind in ("changing", "constant") else self.forms[-1]
        sizes = np.trace(np.linalg.solve(reference, self.forms), axis1=1, axis2=2) + 1e-300
        mixed = np.tensordot(np.sqrt(np.arange(len(sizes)) + 1) / sizes, self.forms, 1)
        return scipy.linalg.eigh(mixed, reference)[1]

    def updated(self, estimates: Floats, covariance: Floats) -> Self:
        """With each weight at its degrees of freedom over its part's size."""
        explained = np.linalg.inv(self.precisions()) - covariance[self.blocks]
        freedom = np.maximum(np.einsum("kjm,ajm->ka", explained, self.forms) * self.weights, 1e-12)
        own = estimates[self.places]
        sizes = np.maximum(np.einsum("akj,kj->ka", own @ self.forms, own), 1e-30)
        if self.kind == "covariate":
            sizes = sizes + _POOLING * sizes.sum(axis=0) / freedom.sum(axis=0)
            freedom = freedom + _POOLING
        weights = np.clip(freedom / sizes, self.weights / 10, self.weights * 10)
        return attrs.evolve(self, weights=np.minimum(weights, self.limits))


@attrs.frozen(eq=False)
class CurvePenalty(Prior):
    """Of the locations' distance from `centre`, in standard deviations of W.

    A subject's term is penalized for its roughness, and for its size next to the subjects' own
    curves, direction by direction. A changing term is drawn toward a constant, and a surface is
    smoothed in both directions. For an outcome with units, W's `variance` is a setting too, or a
    large effect would inflate it.
    """

    centre: Floats = attrs.field(repr=False)
    allowance: Floats = attrs.field(repr=False)
    groups: tuple[_Group, ...] = attrs.field(repr=False)
    variance: float | None = None
    multiplier: float = 1.0

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """With the first weights. The penalty on size waits for `relative_to`."""
        gram, panel, groups = problem.clock_gram, problem.panel, list[_Group]()
        rough = problem.roughness_root.T @ problem.roughness_root

        def add(kind: Kind, count: int, base: Floats, bends: list[Floats], size: Floats) -> None:
            start = sum(group.places.size for group in groups)
            places = start + np.arange(count * len(base)).reshape(count, len(base))
            first, limits = np.transpose([*(_ROUGHNESS for _ in bends), _SIZE])
            weights = np.tile(first, (count, 1))
            groups.append(_Group(kind, places, base, np.array([*bends, size]), weights, limits))

        n_intercepts = int(np.ptp(panel.design[:, 0]) < 1e-9)
        add("intercept", n_intercepts, VAGUE * gram, [rough], 0 * gram)
        add("covariate", panel.design.shape[1] - n_intercepts, VAGUE * gram, [rough], 0 * gram)
        nodes, weights = time_rule(basis := problem.process.basis)
        level = weights * basis.read_clock(nodes, 1) @ basis.evaluate(nodes)
        add(
            "changing",
            panel.layout.n_changing,
            VAGUE * gram,
            [rough],
            gram - np.outer(level, level),
        )
        for surface in panel.layout.surfaces:
            bends = [np.kron(surface.roughness, gram), np.kron(surface.gram, rough)]
            jitter = 1e-8 * np.kron(np.eye(len(surface.gram)), gram)
            add("surface", 1, jitter, bends, np.kron(surface.gram, gram))
        n_constants = panel.row_design.shape[1] - panel.layout.n_curved
        add("constant", n_constants, np.full((1, 1), VAGUE), [], np.zeros((1, 1)))
        used = tuple(group for group in groups if group.places.size)
        return cls(flat_guess(problem).locations, _wander(problem), used)

    def relative_to(self, covariance: Floats) -> Self:
        """Take Sigma, scaled to a typical variance of 1, as the shape of the subjects' curves."""

        def changed(group: _Group) -> _Group:
            if group.kind not in ("intercept", "covariate"):
                return group
            forms, weights = group.forms.copy(), group.weights.copy()
            forms[-1], weights[:, -1] = np.linalg.inv(covariance), _SIZE[0]
            return attrs.evolve(group, forms=forms, weights=weights)

        return attrs.evolve(self, groups=tuple(map(changed, self.groups)))

    def of_surfaces(self) -> Self:
        return attrs.evolve(self, groups=tuple(g for g in self.groups if g.kind == "surface"))

    def reweighted(
        self, problem: Problem, parameters: Parameters, gradient: Floats, information: Floats
    ) -> Self:
        """With the likeliest weights, given the log-likelihood's derivatives in the locations."""
        variance, groups = problem.total_variance(parameters), self.groups
        if has_units := problem.scale_slope(parameters.covariance) is None:
            variance = max(variance, (_LEAST_UNIT * problem.outcome_spread[0]) ** 2)
        score = (gradient + information @ (parameters.locations - self.centre)) * np.sqrt(variance)
        # Outcomes that are fitted exactly give information whose rounding exceeds the whole prior.
        jitter = max(1e-8, len(score) * np.finfo(float).eps * variance * information.trace())
        for _ in range(min(int(_UPDATE_WORK / len(score) ** 3) + 1, _MAX_UPDATES)):
            precision = variance * information + jitter * np.eye(len(score))
            for group in groups:
                precision[group.blocks] += group.precisions()
            covariance = np.linalg.inv(precision)
            before, groups = (
                groups,
                tuple(g.updated(covariance @ score, covariance) for g in groups),
            )
            pairs = zip(before, groups, strict=True)
            if all((abs(a.weights / b.weights - 1) <= _WEIGHT_TOLERANCE).all() for a, b in pairs):
                break
        return attrs.evolve(self, groups=groups, variance=variance if has_units else None)

    @cached_property
    def precision(self) -> Floats:
        """Shape (location, location)."""
        precision = np.zeros((len(self.centre), len(self.centre)))
        for group in self.groups:
            precision[group.blocks] = group.precisions(self.multiplier)
            if self.multiplier <= LIGHT and group.kind not in ("surface", "constant"):
                widened = np.linalg.inv(precision[group.blocks]) + self.allowance
                precision[group.blocks] = np.linalg.inv(widened)
        return precision

    def _variance(self, problem: Problem, parameters: Parameters) -> float:
        return self.variance or problem.total_variance(parameters)

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        offset = parameters.locations - self.centre
        return -float(offset @ self.precision @ offset) / (2 * self._variance(problem, parameters))

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        offset, variance = parameters.locations - self.centre, self._variance(problem, parameters)
        by_locations = -self.precision @ offset / variance
        if self.variance:
            return parameters.split(by_locations)
        by_variance = -offset @ by_locations / (2 * variance)
        typical = variance - parameters.noise_variance
        return parameters.split(by_locations) | {
            "noise_variance": by_variance,
            "covariance": by_variance * typical * problem.variance_slope(parameters.covariance),
        }

    def curvature(self, coordinates: Coordinates) -> Floats:
        precision = self.precision / self._variance(coordinates.problem, coordinates.origin)
        return np.pad(precision, (0, coordinates.size - len(precision)))

    def lighter(self) -> Self:
        return attrs.evolve(self, multiplier=min(self.multiplier, LIGHT))


def _wander(problem: Problem) -> Floats:
    """The covariance of a Matern 3/2's weights. It is no wider at the ends than in the middle."""
    readings = np.linspace(0, problem.n_basis / _WANDER_LENGTH, len(problem.grid))
    gaps = np.sqrt(3) * np.abs(readings[:, None] - readings)
    to_weights = np.linalg.pinv(problem.process.basis.evaluate(problem.grid))
    return _WANDER_SD**2 * to_weights @ ((1 + gaps) * np.exp(-gaps)) @ to_weights.T
