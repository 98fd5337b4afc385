"""The prior, as pseudo-subjects that are averaged into each M-step.

A prior enters through its gradient at the approximate mode, so that mode would be a fixed point if
expectation propagation were exact. Further pseudo-subjects sit at the mode itself. They damp the
Monte Carlo noise in directions where the data say little and EM would wander.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.constraints.mode import Mode
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# The pseudo-subjects at the mode, as a share of the real ones.
SHARE = 0.15
# Past this many subjects the anchor grows no more, so it fades. The tolerance stops falling there.
_MAX_COUNTED = 400
# Without the anchor, an iteration of EM closes only a tenth of sigma^2's distance to its limit. So
# as the anchor fades, each step repeats up to this share of the last one, and closes three tenths.
_MOMENTUM = 0.5
_PREFIX = "anchor_"


@attrs.frozen(eq=False)
class Anchor:
    """`weight` subjects with this B, Sigma and sigma^2, and the mode's other parameters."""

    weight: float = attrs.field(converter=float)
    coef: Floats
    covariance: Floats
    noise_variance: float = attrs.field(converter=float)
    link: Floats
    row_coef: Floats

    @classmethod
    def at(cls, problem: Problem, mode: Mode, share: float) -> "Anchor":
        at, prior, panel = mode.parameters, mode.pull, problem.panel
        weight = mode.prior.strength + share * min(panel.n_subjects, _MAX_COUNTED)
        by_coef, by_rows = np.split(
            prior.locations, [at.coef.size, at.coef.size + at.row_coef.size]
        )[:2]
        by_covariance = prior.covariance
        if problem.link.standardized:
            # The mode holds the overall scale at 1, which the iteration leaves free.
            on_scale = prior.noise + (by_coef @ at.coef.ravel() + by_rows @ at.row_coef) / 2
            by_covariance = by_covariance - on_scale * problem.variance_slope(at.covariance)
        spread = panel.n_subjects * problem.projection @ problem.projection.T
        coef = at.coef + spread @ by_coef.reshape(at.coef.shape) @ at.covariance / weight
        values, vectors = np.linalg.eigh(at.factor.T @ by_covariance @ at.factor)
        loadings = at.factor @ vectors * np.sqrt(np.maximum(1 + 2 * values / weight, 0))
        n_rows = weight * panel.n_rows / panel.n_subjects
        noise = at.noise_variance * max(1 + 2 * prior.noise / n_rows, 0)
        return cls(weight, coef, loadings @ loadings.T, noise, at.link, at.row_coef)

    def as_memory(self) -> dict[str, Floats | float]:
        """For a constraint's state. As arrays, its numbers stay out of the history."""
        return {_PREFIX + name: np.atleast_1d(each) for name, each in attrs.asdict(self).items()}

    @staticmethod
    def is_in(memory: dict[str, Floats | float]) -> bool:
        return f"{_PREFIX}weight" in memory

    @classmethod
    def recall(cls, memory: dict[str, Floats | float]) -> "Anchor | None":
        if not cls.is_in(memory):
            return None
        weight, coef, covariance, noise, link, row_coef = (
            np.asarray(memory[_PREFIX + field.name]) for field in attrs.fields(cls)
        )
        return cls(weight.item(), coef, covariance, noise.item(), link, row_coef)

    def apply(
        self,
        problem: Problem,
        proposal: Parameters,
        names: Sequence[str] = ("coef", "covariance", "noise_variance"),
    ) -> Parameters:
        pull = self.weight / (self.weight + problem.panel.n_subjects)
        blend = {n: (1 - pull) * getattr(proposal, n) + pull * getattr(self, n) for n in names}
        return attrs.evolve(proposal, **blend)


def anchored(
    problem: Problem, current: Parameters, proposal: Parameters, memory: dict[str, Floats | float]
) -> tuple[Parameters, dict[str, Floats | float]]:
    """The M-step's `proposal` under any anchor in `memory`, and the next memory."""
    if not (anchor := Anchor.recall(memory)):
        return proposal, memory
    proposal, noise = anchor.apply(problem, proposal), current.noise_variance
    last_move = noise / np.asarray(memory.get("last_noise_variance", noise)).item()
    faded = max(1 - _MAX_COUNTED / problem.panel.n_subjects, 0)
    hastened = proposal.noise_variance * last_move ** (_MOMENTUM * faded)
    memory = memory | {"last_noise_variance": np.atleast_1d(noise)}
    return attrs.evolve(proposal, noise_variance=hastened), memory
