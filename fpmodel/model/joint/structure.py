"""How several outcomes are tied together, and the parameters of them all."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Bools, Floats, Ints, offsets_of
from fpmodel.model.joint.correlations import CurveCorrelation, NoiseCorrelation
from fpmodel.model.parameters import Parameters


class Association(NamedTuple):
    """The outcome `target` has alpha times the latent value of `source` in its predictor.

    alpha is learned, unless it is `fixed`.
    """

    target: int
    source: int
    fixed: float | None


@attrs.frozen(eq=False)
class Structure:
    """All that a joint fit holds fixed about its outcomes.

    Attributes
    ----------
    associations : tuple of Association
        By target, in the order of its formula.
    noise : NoiseCorrelation
    shapes : (basis, shape)
        The weights of orthonormal functions, of which the first are a level, a trend and a bend.
    levels, units : (outcome,)
        Roughly the mean and the spread of its latent values. A source is measured from its level,
        and the shared parameters are in these units.
    has_level_intercept : (outcome,)
    """

    associations: tuple[Association, ...]
    noise: NoiseCorrelation
    shapes: Floats
    levels: Floats
    units: Floats
    has_level_intercept: Bools

    @property
    def n_outcomes(self) -> int:
        return len(self.units)

    @cached_property
    def curved(self) -> Ints:
        """The outcomes that have curves of their own. The others are dependent."""
        return np.setdiff1d(np.arange(self.n_outcomes), [each.target for each in self.associations])

    @cached_property
    def curves(self) -> CurveCorrelation:
        return CurveCorrelation(len(self.curved), len(self.shapes))

    @cached_property
    def learned(self) -> Ints:
        """The associations that are not fixed."""
        return np.flatnonzero([each.fixed is None for each in self.associations])

    @cached_property
    def with_visit_effects(self) -> Ints:
        """The outcomes that share noise, and have none of their own to share."""
        return self.noise.sharers[~self.noise.has_noise[self.noise.sharers]]

    @cached_property
    def places(self) -> dict[str, slice]:
        """Of each kind among the shared parameters."""
        sizes = {
            "association": len(self.learned),
            "noise_correlation": len(self.noise.pairs),
            "log_visit_sd": len(self.with_visit_effects),
            "curve_correlation": self.curves.size,
        }
        ends = offsets_of(np.array([*sizes.values()])).tolist()
        return {name: slice(*pair) for name, pair in zip(sizes, pairwise(ends), strict=True)}

    @property
    def size(self) -> int:
        return self.places["curve_correlation"].stop

    @cached_property
    def association_units(self) -> Floats:
        return np.array([self.units[a.target] / self.units[a.source] for a in self.associations])

    def of_target(self, outcome: int) -> list[int]:
        """The associations in an outcome's formula."""
        return [index for index, each in enumerate(self.associations) if each.target == outcome]

    def alphas(self, shared: Floats) -> Floats:
        """(association,)."""
        alphas = np.array([each.fixed or 0.0 for each in self.associations])
        units = self.association_units[self.learned]
        alphas[self.learned] = shared[self.places["association"]] * units
        return alphas

    def mixing(self, shared: Floats) -> Floats:
        """Gamma (outcome, curve): the multiple of each curve that each outcome holds."""
        mixing = np.eye(self.n_outcomes)
        for each, alpha in zip(self.associations, self.alphas(shared), strict=True):
            mixing[each.target, each.source] = alpha
        return mixing[:, self.curved]

    def visit_sds(self, shared: Floats) -> Floats:
        """(outcome,): of its visit effects, or 0 if it has none."""
        sds, outcomes = np.zeros(self.n_outcomes), self.with_visit_effects
        sds[outcomes] = self.units[outcomes] * np.exp(shared[self.places["log_visit_sd"]])
        return sds


@attrs.frozen(eq=False)
class JointParameters:
    """Each outcome's own, and the `shared` ones, which `Structure.places` names.

    A dependent outcome has no curves, so its covariance is only a placeholder.
    """

    outcomes: Sequence[Parameters]
    shared: Floats

    @staticmethod
    def mean_of(sequence: Sequence["JointParameters"]) -> "JointParameters":
        paths = zip(*(each.outcomes for each in sequence), strict=True)
        shared = np.mean([each.shared for each in sequence], axis=0)
        return JointParameters([*map(Parameters.mean_of, paths)], shared)

    @property
    def locations(self) -> Floats:
        return np.concatenate([each.locations for each in self.outcomes])

    @property
    def item_coef(self) -> Floats:
        """There are no crossed units."""
        return np.empty(0)

    def of_full_rank(self) -> "JointParameters":
        return JointParameters([each.of_full_rank() for each in self.outcomes], self.shared)

    def is_close(self, other: Any) -> bool:
        pairs = zip(self.outcomes, other.outcomes, strict=True)
        return all(a.is_close(b) for a, b in pairs) and np.allclose(self.shared, other.shared)
