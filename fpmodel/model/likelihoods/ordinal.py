"""Graded outcomes."""

from itertools import pairwise
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import role
from fpmodel.base.warnings import warn
from fpmodel.model.likelihoods import levels as labels
from fpmodel.model.likelihoods.link import Link
from fpmodel.model.likelihoods.noise import GaussianNoise, Noise

MAX_LEVELS = 200


@attrs.frozen
class OrdinalLink(Link):
    """The level is the number of thresholds below the standardized W. The first threshold is 0.

    `"thresholds ~ C(year)"` lets the gaps between them depend on covariates.

    Parameters
    ----------
    levels : sequence, optional
        The labels, lowest first. They can be left out for numbers and for an ordered Categorical.
    unseen : sequence, optional
        The levels that never occur, which get no threshold and probability 0. A fit sets it.
    noise : Noise
        `LogisticNoise()` gives proportional odds, for a given subject.
    """

    standardized: ClassVar[bool] = True
    increasing: ClassVar[bool] = True
    levels: tuple[Any, ...] | None = attrs.field(default=None, converter=labels.as_levels)
    unseen: tuple[Any, ...] = attrs.field(default=(), converter=tuple, kw_only=True, repr=False)
    noise: Noise = attrs.field(factory=GaussianNoise, validator=role(Noise), kw_only=True)

    def resolve(self, outcome: pd.Series) -> Self:
        seen = labels.observed_levels(outcome)
        levels = self.levels or labels.declared_order(outcome) or _numeric_order(outcome, seen)
        if len(levels) > MAX_LEVELS:
            raise ValueError(
                f"the outcome {outcome.name!r} has {len(levels):,} levels, and the limit is "
                f"{MAX_LEVELS}: use the Tobit link for a measurement"
            )
        labels.refuse_strays(outcome, seen, levels)
        unseen = [level for level in levels if level not in seen]
        if unseen:
            warn(f"level {labels.listed(unseen)} of {outcome.name!r} never occurs: probability 0")
        return attrs.evolve(self, levels=levels, unseen=unseen)

    def describe(self) -> str:
        return " < ".join(map(repr, self.event_labels))

    @property
    def event_labels(self) -> tuple[Any, ...]:
        if self.levels is None:
            raise ValueError("give OrdinalLink its levels to use it outside a fit")
        return self.levels

    @property
    def _seen(self) -> list[Any]:
        return [level for level in self.event_labels if level not in self.unseen]

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        if self.unseen and outcome.isin(self.unseen).any():
            raise ValueError(
                f"the outcome {outcome.name!r} holds a level that the fitted data never did "
                f"({labels.listed(self.unseen)}), so the model gives it no probability"
            )
        return labels.positions(outcome, self._seen)

    def intervals(self, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        ends, codes = _ends(parameters), outcomes.astype(np.intp)
        if ends.ndim == 1:
            return ends[codes], ends[1:][codes]
        rows = np.arange(len(codes))
        return ends[rows, codes], ends[rows, codes + 1]

    def initial_parameters(self, outcomes: Floats) -> Floats:
        counts = np.bincount(outcomes.astype(np.intp), minlength=len(self._seen)) + 0.5
        cuts = ndtri(np.cumsum(counts)[:-1] / counts.sum())
        return cuts[1:] - cuts[0]

    def thresholds(self, parameters: Floats) -> dict[str, float]:
        names = [f"{below}|{above}" for below, above in pairwise(self._seen)]
        return dict(zip(names, _ends(parameters)[1:-1].tolist(), strict=True))

    def probability(self, mean: Floats, sd: Floats, parameters: Floats) -> Floats:
        below = ndtr((_ends(parameters) - mean[..., None]) / np.asarray(sd)[..., None])
        return self._on_all_levels(np.diff(below, axis=-1))

    def events(self, outcomes: Floats) -> Floats:
        return self._on_all_levels(np.eye(len(self._seen))[outcomes.astype(np.intp)])

    def simulate(self, latent: Floats, parameters: Floats, table: pd.DataFrame) -> Any:
        codes = np.count_nonzero(_ends(parameters)[..., 1:-1] < latent[:, None], axis=1)
        return pd.Categorical.from_codes(codes, self._seen, ordered=True)

    def _on_all_levels(self, values: Floats) -> Floats:
        spread = np.zeros((*values.shape[:-1], len(self.event_labels)))
        spread[..., [self.event_labels.index(level) for level in self._seen]] = values
        return spread


def _ends(parameters: Floats) -> Floats:
    """(..., level + 1), for `parameters` of shape (k, ...)."""
    ends = np.empty((*parameters.shape[1:], len(parameters) + 3))
    ends[..., [0, 1, -1]] = -np.inf, 0.0, np.inf
    ends[..., 2:-1] = np.moveaxis(parameters, 0, -1)
    return ends


def _numeric_order(outcome: pd.Series, seen: list[Any]) -> list[Any]:
    categorical = isinstance(outcome.dtype, pd.CategoricalDtype)
    levels = outcome.dtype.categories.tolist() if categorical else seen
    if not labels.are_numbers(levels):
        raise ValueError(
            f"cannot tell the order of the levels of {outcome.name!r} ({labels.listed(seen)}): "
            "give the levels, lowest first, as in OrdinalLink(levels=[...])"
        )
    return sorted(levels)
