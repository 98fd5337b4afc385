"""The rows of several likelihoods, as one set of rows."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.model.conditioning import Normal, Posterior, Sites
from fpmodel.model.likelihoods.rows import RowInformation, Rows, Stretch, Tilted


@attrs.frozen(eq=False)
class StackedRows(Rows):
    """`parts` has each outcome's rows, and `outcomes` (row,) says whose turn it is."""

    parts: Sequence[Rows]
    outcomes: Ints

    @cached_property
    def places(self) -> list[Ints]:
        """Of each part's rows among all."""
        return [np.flatnonzero(self.outcomes == index) for index in range(len(self.parts))]

    def stacked(self, function: Callable[[int, Ints], Any], *leading: int) -> Floats:
        """(..., row): `function(outcome, places)` of each outcome that has rows."""
        result = np.empty((*leading, len(self.outcomes)))
        for outcome, places in enumerate(self.places):
            if places.size:
                result[..., places] = function(outcome, places)
        return result

    def log_probability(self, latent: Floats) -> Floats:
        return self.log_masses(latent, np.zeros(latent.shape[-1]))

    def log_masses(self, means: Floats, variance: Floats) -> Floats:
        def of_part(outcome: int, places: Ints) -> Floats:
            return self.parts[outcome].log_masses(means[..., places], variance[places])

        return self.stacked(of_part, *means.shape[:-1])

    def tilted(self, mean: Floats, variance: Floats, near: Normal | None = None) -> "StackedTilted":
        parts = [
            part.tilted(
                mean[..., places],
                variance[places],
                near and Normal(near.mean[places], near.variance[places]),
            )
            for part, places in zip(self.parts, self.places, strict=True)
        ]
        return StackedTilted(self, parts, mean.shape[:-1])

    def take(self, rows: Ints | slice) -> Self:
        outcomes, within = self.outcomes[rows], self._within[rows]
        parts = [part.take(within[outcomes == index]) for index, part in enumerate(self.parts)]
        return attrs.evolve(self, parts=parts, outcomes=outcomes)

    @cached_property
    def is_measured(self) -> Bools:  # type: ignore[override]
        return self.stacked(lambda outcome, _: self.parts[outcome].is_measured) > 0

    @cached_property
    def is_gaussian(self) -> Bools:  # type: ignore[override]
        return self.stacked(lambda outcome, _: self.parts[outcome].is_gaussian) > 0

    def with_exact_sites(self, sites: Sites) -> Sites:
        def of_part(outcome: int, places: Ints) -> Sites:
            its_sites = Sites(sites.precision[places], sites.linear[places])
            return self.parts[outcome].with_exact_sites(its_sites)

        return Sites._make(self.stacked(of_part, 2))

    def updated_sites(
        self, posterior: Posterior, tolerance: float, damping: float
    ) -> tuple[Sites, float]:
        sites, move = Rows.updated_sites(self, posterior, tolerance, damping)
        return self.with_exact_sites(sites), move

    @property
    def jacobian(self) -> Floats:
        raise NotImplementedError("each outcome has its own parameters: ask its part")

    def quantile_residuals(self, mean: Floats, variance: Floats, uniforms: Floats) -> Floats:
        raise NotImplementedError("only some outcomes have them: ask a part")

    @cached_property
    def _within(self) -> Ints:
        """Each row's place in its part."""
        return self.stacked(lambda _, places: np.arange(len(places))).astype(np.int64)


@attrs.frozen(eq=False)
class StackedTilted(Tilted):
    """`parts` has each outcome's. A row has as many own parameters as any, of which some are
    idle."""

    rows: StackedRows
    parts: Sequence[Tilted]
    _leading: tuple[int, ...]

    @cached_property
    def log_mass(self) -> Floats:  # type: ignore[override]
        return self.rows.stacked(lambda outcome, _: self.parts[outcome].log_mass, *self._leading)

    @cached_property
    def score(self) -> Floats:  # type: ignore[override]
        return self.rows.stacked(lambda outcome, _: self.parts[outcome].score, *self._leading)

    @cached_property
    def information(self) -> Floats:  # type: ignore[override]
        return self.rows.stacked(lambda outcome, _: self.parts[outcome].information, *self._leading)

    @cached_property
    def parameter_scores(self) -> Floats:  # type: ignore[override]
        scores = [part.parameter_scores for part in self.parts]
        result = np.zeros((max(map(len, scores)), *self._leading, len(self.rows.outcomes)))
        for each, places in zip(scores, self.rows.places, strict=True):
            result[: len(each), ..., places] = each
        return result

    def parameter_information(
        self, jacobian: Floats, stretch: Stretch, weights: Floats
    ) -> RowInformation:
        raise NotImplementedError("each outcome has its own parameters: ask its part")
