"""The parameters of several outcomes as one unconstrained vector.

It holds each outcome's own `Coordinates` and the shared parameters, sorted by kind, so that the
search, AMCEM, the errors and NUTS find each kind where they would for one outcome. What has units
is measured in its outcome's standard deviations.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy.linalg import block_diag, null_space

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.coordinates import Coordinates, Point
from fpmodel.model.joint.model import JointModel
from fpmodel.model.joint.problem import JointProblem
from fpmodel.model.joint.structure import JointParameters

_KINDS = ("mean", "link", "threshold", "named", "dispersion", "noise", "covariance")


@attrs.frozen(eq=False)
class Layout:
    """`directions` (own coordinate, coordinate) takes a step to each outcome's own, and last to
    the shared parameters. `firsts` has the first coordinate of each kind."""

    directions: list[Floats]
    firsts: dict[str, int]

    @classmethod
    def of(cls, problem: JointProblem, own: Sequence[Coordinates]) -> "Layout":
        structure, blocks, kinds = problem.structure, [], []
        for outcome, coordinates in enumerate(own):
            block = _free_directions(problem, outcome, coordinates)
            places = coordinates.places
            ends = [places["link"].start, coordinates.first_log_scale, coordinates.first_dispersion]
            ends += [places["link"].stop, coordinates.n_locations, places["covariance"].start]
            blocks.append(block)
            kinds.append(np.searchsorted(ends, np.abs(block).argmax(axis=0), "right"))
        is_of_curves = np.arange(structure.size) >= structure.places["curve_correlation"].start
        blocks.append(np.eye(structure.size))
        kinds.append(np.where(is_of_curves, _KINDS.index("covariance"), _KINDS.index("dispersion")))

        order = np.argsort(np.concatenate(kinds), kind="stable")
        firsts = np.searchsorted(np.concatenate(kinds)[order], np.arange(len(_KINDS))).tolist()
        whole = block_diag(*blocks)[:, order]
        directions = np.split(whole, np.cumsum([each.size for each in own]))
        return cls(directions, dict(zip(_KINDS, firsts, strict=True)))

    @cached_property
    def duals(self) -> list[Floats]:
        """The transposed pseudo-inverses of the `directions`, whose columns are orthogonal."""
        squares = np.sum([np.sum(each**2, axis=0) for each in self.directions], axis=0)
        return [each / squares for each in self.directions]


@attrs.frozen(eq=False)
class JointCoordinates:
    """The step 0 is `offset` away from the origins of the `own` coordinates and from `shared`."""

    problem: JointProblem
    own: Sequence[Coordinates]
    shared: Floats
    layout: Layout
    offset: Floats

    @classmethod
    def about(cls, problem: JointProblem, origin: JointParameters) -> "JointCoordinates":
        pairs = zip(problem.outcomes, origin.outcomes, strict=True)
        own = [Coordinates.about(each, parameters) for each, parameters in pairs]
        layout = Layout.of(problem, own)
        return cls(problem, own, origin.shared, layout, np.zeros(layout.directions[0].shape[1]))

    def moved_to(self, parameters: JointParameters) -> "JointCoordinates":
        """With the same axes, so that a curvature in these still holds."""
        return attrs.evolve(self, offset=self.offset + self.step_to(parameters))

    @property
    def size(self) -> int:
        return len(self.offset)

    @cached_property
    def places(self) -> dict[str, slice]:
        firsts = self.layout.firsts
        return {
            "item_coef": slice(firsts["link"], firsts["link"]),
            "link": slice(firsts["link"], firsts["dispersion"]),
            "noise_variance": slice(firsts["noise"], firsts["covariance"]),
            "covariance": slice(firsts["covariance"], self.size),
        }

    @property
    def first_log_scale(self) -> int:
        return self.layout.firsts["threshold"]

    @property
    def first_dispersion(self) -> int:
        return self.layout.firsts["named"]

    @property
    def n_locations(self) -> int:
        return self.layout.firsts["noise"]

    @property
    def stretch(self) -> Floats:
        return np.concatenate([each.stretch for each in self.own])

    @property
    def least_errors(self) -> Floats:
        return np.full(self.size, self.problem.panel.n_subjects**-0.5)

    @property
    def leading(self) -> Ints:
        """Each outcome's, and for each pair the correlations of their levels and of their
        trends."""
        structure, directions = self.problem.structure, self.layout.directions
        rows = [directions[outcome][self.own[outcome].leading] for outcome in structure.curved]
        entries = np.arange(structure.size)[structure.places["curve_correlation"]]
        by_pair = entries.reshape(-1, len(structure.curves.is_alike))
        rows.append(directions[-1][by_pair[:, structure.curves.is_alike][:, :2].ravel()])
        return np.flatnonzero(np.vstack(rows).any(axis=0))

    @property
    def origin(self) -> JointParameters:
        return self.at_origin.parameters

    @cached_property
    def at_origin(self) -> "JointPoint":
        return self.at(np.zeros(self.size))

    def at(self, step: Floats) -> "JointPoint":
        pairs = zip(self.own, self.layout.directions, strict=False)
        points = [each.at(directions @ (self.offset + step)) for each, directions in pairs]
        return JointPoint(self, step, points)

    def above_floor(self, step: Floats) -> "JointPoint":
        point = self.at(step)
        shortfalls = np.maximum([each.log_floor_ratio for each in point.points], 0)
        if not shortfalls.any():
            return point
        for own, directions, shortfall in zip(
            self.own, self.layout.directions, shortfalls, strict=False
        ):
            step = step + shortfall * directions[own.places["noise_variance"]].sum(axis=0)
        return self.at(step)

    def step_to(self, other: JointParameters) -> Floats:
        steps = [each.step_to(own) for each, own in zip(self.own, other.outcomes, strict=True)]
        pairs = zip([*steps, other.shared - self.shared], self.layout.duals, strict=True)
        return np.sum([step @ duals for step, duals in pairs], axis=0) - self.offset

    def second_order(self, gradient: Floats) -> Floats:
        terms = [
            own.second_order(duals @ gradient) @ np.abs(directions)
            for own, directions, duals in zip(
                self.own, self.layout.directions, self.layout.duals, strict=False
            )
        ]
        return np.sum(terms, axis=0)

    def joined(self, gradients: Sequence[Floats]) -> Floats:
        """From gradients in each outcome's own step, and in any shared parameters, to the step."""
        pairs = zip(gradients, self.layout.directions, strict=False)
        return np.sum([gradient @ directions for gradient, directions in pairs], axis=0)


@attrs.frozen(eq=False)
class JointPoint:
    """As a `Point`, made of the outcomes' own `points`."""

    coordinates: JointCoordinates
    step: Floats
    points: Sequence[Point]

    @cached_property
    def parameters(self) -> JointParameters:
        coordinates = self.coordinates
        change = coordinates.layout.directions[-1] @ (coordinates.offset + self.step)
        outcomes = [each.parameters for each in self.points]
        return JointParameters(outcomes, coordinates.shared + change)

    @cached_property
    def model(self) -> JointModel:
        models = [each.model for each in self.points]
        return JointModel(self.coordinates.problem.structure, models, self.parameters.shared)

    def split(self, score: Floats) -> list[Floats]:
        """Along the last axis: each outcome's part, and then the shared one."""
        sizes = [each.coordinates.n_locations + 1 + each.factors[0].size for each in self.points]
        return np.split(score, np.cumsum(sizes), axis=-1)

    def pullback(self, score: Floats) -> Floats:
        *own, shared = self.split(score)
        gradients = [point.pullback(each) for point, each in zip(self.points, own, strict=True)]
        return self.coordinates.joined([*gradients, shared])

    def pullback_fields(self, gradient: Any) -> Floats:
        """From a `JointPrior`'s gradient."""
        pairs = zip(self.points, gradient["outcomes"], strict=True)
        gradients = [point.pullback_fields(each) for point, each in pairs]
        return self.coordinates.joined([*gradients, gradient["shared"]])

    def pullback_both(self, score: Floats, gradient: Any) -> Floats:
        *own, shared = self.split(score)
        parts = zip(self.points, own, gradient["outcomes"], strict=True)
        gradients = [point.pullback_both(its_score, fields) for point, its_score, fields in parts]
        return self.coordinates.joined([*gradients, shared + gradient["shared"]])

    @cached_property
    def jacobian(self) -> Floats:
        directions = self.coordinates.layout.directions
        own = [point.jacobian @ each for point, each in zip(self.points, directions, strict=False)]
        return np.vstack([*own, directions[-1]])

    def along_floor(self, gradient: Floats) -> Floats:
        own = [duals @ gradient for duals in self.coordinates.layout.duals]
        pairs = zip(self.points, own, strict=False)
        return gradient + self.coordinates.joined([p.along_floor(each) - each for p, each in pairs])

    def log_jacobian(self) -> tuple[float, Floats]:
        values, gradients = zip(*(each.log_jacobian() for each in self.points), strict=True)
        return float(sum(values)), self.coordinates.joined(gradients)


def _free_directions(problem: JointProblem, outcome: int, own: Coordinates) -> Floats:
    """(own coordinate, k). A dependent outcome has no covariance, and a noise only if it has
    units."""
    directions, places = np.eye(own.size), own.places
    directions[: own.first_log_scale] *= np.sqrt(own.problem.total_variance(own.origin))
    if outcome in problem.structure.curved:
        return directions
    stop = own.n_locations if own.problem.link.standardized else places["covariance"].start
    if not problem.structure.has_level_intercept[outcome]:
        return directions[:, :stop]
    n_means, layout = places["link"].start, own.problem.panel.layout
    values = problem.process.basis.evaluate(problem.grid)
    to_intercept = layout.transform[0, : own.problem.panel.design.shape[1] + layout.n_curved]
    changes = np.kron(to_intercept, values - values.mean(axis=0))
    level = null_space(np.pad(changes, ((0, 0), (0, n_means - changes.shape[1]))), 1e-9)
    return np.hstack([directions[:, :n_means] @ level, directions[:, n_means:stop]])
