"""Sigma as a function of an unconstrained position, with its prior."""

from typing import Protocol, Self

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.kernel_process import KernelFamily, KernelProcess, line_and_wander
from fpmodel.model.parameters import directions, steady_root
from fpmodel.model.problem import Problem


class Shape(Protocol):
    @property
    def position(self) -> Floats: ...

    def covariance(self, position: Floats) -> Floats: ...

    def slopes(self, position: Floats, covariance: Floats) -> Floats:
        """The derivatives of Sigma: shape (position, basis, basis)."""

    def log_prior(self, position: Floats, covariance: Floats) -> tuple[float, Floats, Floats]:
        """Its value, and its gradients in the position and in Sigma. Sigma's scale is open."""

    def curvature(self) -> Floats:
        """Roughly the prior's, along each entry of the position."""

    def moved_to(self, position: Floats) -> Self: ...


def prior_kernel(problem: Problem, swings: bool) -> KernelFamily:
    """What Sigma is shrunk toward: `KernelProcess`'s kernel, times a cycle if it `swings`."""
    # Wandering within a few visits can hardly be told from noise, and would take its place.
    shortest = float(np.clip(6 * problem.panel.n_subjects / problem.panel.n_rows, 0.03, 0.6))
    ranges = {**KernelProcess.ranges, "length": (shortest, 1.5 * shortest, 3.0)}
    if swings:
        ranges |= {"cycles": (0.0, 0.8, 2.0), "overtone": (0.0, 0.2, 1.0)}
    return KernelFamily(problem.process.basis, line_and_wander, ranges, takes_readings=True)


@attrs.frozen(eq=False)
class KernelShape:
    """A kernel, whose parameters a Beta(`power`, `power`) prior keeps off their ranges' ends."""

    family: KernelFamily
    position: Floats
    power: float

    def covariance(self, position: Floats) -> Floats:
        return self.family.covariance(position)

    def slopes(self, position: Floats, covariance: Floats) -> Floats:
        return self.family.slopes(position, covariance)

    def log_prior(self, position: Floats, covariance: Floats) -> tuple[float, Floats, Floats]:
        logits = np.append(0, position[1:])
        value = -self.power * np.sum(np.logaddexp(0, logits) + np.logaddexp(0, -logits))
        return value, -self.power * np.tanh(logits / 2), 0 * covariance

    def curvature(self) -> Floats:
        return np.append(0, np.full(len(self.position) - 1, 0.3))

    def moved_to(self, position: Floats) -> Self:
        return attrs.evolve(self, position=position)


@attrs.frozen(eq=False)
class FreeShape:
    """Sigma = L exp(S) L' for a symmetric S, with a prior worth `strength` subjects.

    Their covariance is `kernel` times whichever number suits Sigma best. So the kernel can recede
    where a few components explain the data, and then leaves the noise to sigma^2.
    """

    root: Floats
    kernel: Floats
    strength: float
    position: Floats = attrs.field(
        default=attrs.Factory(lambda self: np.zeros(len(directions(len(self.root)))), True)
    )

    def _axes(self, position: Floats) -> tuple[Floats, Floats]:
        return np.linalg.eigh(np.tensordot(position, directions(len(self.root)), 1))

    def covariance(self, position: Floats) -> Floats:
        logs, vectors = self._axes(position)
        half = self.root @ vectors * np.exp(logs / 2)
        return half @ half.T

    def slopes(self, position: Floats, covariance: Floats) -> Floats:
        logs, vectors = self._axes(position)
        gaps, outer = (logs[:, None] - logs) / 2 + 1e-12, self.root @ vectors
        divided = np.exp((logs[:, None] + logs) / 2) * np.sinh(gaps) / gaps
        return outer @ (vectors.T @ directions(len(logs)) @ vectors * divided) @ outer.T

    def log_prior(self, position: Floats, covariance: Floats) -> tuple[float, Floats, Floats]:
        inverse, size, half = np.linalg.inv(covariance), len(covariance), self.strength / 2
        trace = np.sum(inverse * self.kernel)
        value = -half * (np.linalg.slogdet(covariance)[1] + size * np.log(trace))
        return (
            value,
            0 * position,
            half * (size / trace * inverse @ self.kernel @ inverse - inverse),
        )

    def curvature(self) -> Floats:
        return np.full(len(self.position), self.strength / 2 + 0.01)

    def moved_to(self, position: Floats) -> Self:
        return type(self)(steady_root(self.covariance(position)), self.kernel, self.strength)
