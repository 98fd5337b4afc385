"""The normal law of the estimates, which gives standard errors without refitting."""

from functools import cached_property

import attrs
import numpy as np
from scipy.special import chdtri, fdtri

from fpmodel.base.arrays import Floats
from fpmodel.base.warnings import warn
from fpmodel.marginal.errors import Errors
from fpmodel.marginal.tangent import Tangent
from fpmodel.model.parameters import Parameters
from fpmodel.results.degrees_of_freedom import MOST_ABSORBED, Shares, judged, pointwise
from fpmodel.results.distribution import Law, Quantity, Wald, hotelling, wald_statistic
from fpmodel.results.record import Record

# They put a simultaneous band's width within about 1%.
_N_DRAWS = 4000
_NUDGE = 1e-4
# A sandwich finds nothing at the first level that the model would not find at the second.
_LEVEL, _MODEL_LEVEL = 0.05, 0.075


@attrs.frozen(eq=False, slots=False)
class NormalLaw(Law):
    """A quantity's error is found by the delta method, along each axis of the law."""

    _record: Record
    errors: Errors

    @cached_property
    def _centre(self) -> Parameters:  # type: ignore[override]
        return self._tangent.at(self.errors.offset)

    @property
    def _freedom(self) -> float:
        return self.errors.degrees_of_freedom

    @property
    def _has_clusters(self) -> bool:
        return self._record.schema.cluster is not None

    def draws(self, count: int, rng: np.random.Generator) -> list[Parameters]:
        """Sets of parameters from the law, centred as the bands are."""
        axes = self.errors.axes
        if self.errors.sandwich:
            _, ratios, turn = np.linalg.svd(self.errors.sandwich.total)
            axes = np.maximum(ratios, np.sqrt(self._floor(self._freedom)))[:, None] * turn @ axes
        return self._drawn(self.errors.offset, axes, count, rng)

    def predictive_draws(self, count: int, rng: np.random.Generator) -> list[Parameters]:
        """Sets that are smoothed as the fit is. The bands' wider law would predict worse."""
        return self._drawn(0.0, self.errors.predictive_axes, count, rng)

    def _drawn(
        self, offset: Floats | float, axes: Floats, count: int, rng: np.random.Generator
    ) -> list[Parameters]:
        return self._tangent.draw(offset, axes, rng.standard_normal((count, len(axes))))

    @cached_property
    def _tangent(self) -> Tangent:
        return Tangent(self._record.problem.link, self._record.parameters)

    @cached_property
    def _nudged(self) -> tuple[list[Parameters], Floats]:
        # An axis that the data leave open is long, so it is followed for less of its length.
        reach = np.abs(self.errors.axes[:, self.errors.n_locations :]).max(axis=1)
        lengths = _NUDGE / np.maximum(reach, 1)
        steps = [np.zeros(self.errors.axes.shape[1]), *(lengths[:, None] * self.errors.axes)]
        return [self._tangent.at(step) for step in steps], lengths

    def _deviations(self, quantity: Quantity) -> Floats:
        nudged, lengths = self._nudged
        values = np.array([*map(quantity, nudged)])
        return ((values[1:] - values[0]).T / lengths).T

    def _largest(self, deviations: Floats, level: float) -> Floats:
        rng, freedom = np.random.default_rng(0), self._freedom
        deviations = self._along_own_axes(deviations)
        scaled = deviations / np.sqrt(np.sum(deviations**2, axis=0) + 1e-300)
        normals = rng.standard_normal((_N_DRAWS, len(scaled)))
        spread = np.sqrt(chdtri(freedom, rng.random(_N_DRAWS)) / freedom)
        curves = np.moveaxis(scaled, 0, -2).reshape(-1, len(scaled), scaled.shape[-1])
        largest = [
            np.quantile(np.abs(normals @ each).max(axis=1) / spread, level) for each in curves
        ]
        return np.reshape(largest, scaled.shape[1:-1])

    def _along_own_axes(self, deviations: Floats) -> Floats:
        """Those of the sandwich, if there is one, in place of the model's."""
        sandwich = self.errors.sandwich
        return np.tensordot(sandwich.total, deviations, 1) if sandwich else deviations

    def _floor(self, freedom: Floats | float, size: int = 1) -> Floats:
        """The least share of the model's variance that a sandwich may claim for so many quantities.

        A group without events has gradients that are all alike, and so a sandwich of nothing.
        Measured rows always show their spread, and need no floor.
        """
        df = np.maximum(freedom - size + 1, 1)
        needed = fdtri(size, df, 1 - _LEVEL) * size * freedom / df
        return np.nan_to_num(chdtri(size, _MODEL_LEVEL) / needed) * self._share_unmeasured

    @cached_property
    def _share_unmeasured(self) -> float:
        return self._record.problem.unmeasured_share(self._record.parameters)

    def _errors(self, deviations: Floats, freedoms: Floats) -> Floats:
        model, own = (
            np.linalg.norm(each, axis=0) for each in (deviations, self._along_own_axes(deviations))
        )
        return np.maximum(own, np.sqrt(self._floor(freedoms)) * model)

    def _freedoms(self, deviations: Floats) -> Floats:
        if not (sandwich := self.errors.sandwich):
            return super()._freedoms(deviations)
        freedom, absorbed = pointwise(sandwich, deviations, self._has_clusters)
        # The allowance for smoothing bias is known, and so adds to them.
        sampled = np.sum(np.tensordot(self.errors.sampling, deviations, 1) ** 2, axis=0)
        share = (sampled + 1e-300) / (np.sum(deviations**2, axis=0) + 1e-300)
        is_open = (absorbed * share > MOST_ABSORBED) & self._has_clusters
        if is_open.any():
            cluster = self._record.schema.cluster
            warn(
                f"some errors are NaN, because they rest on single clusters of {cluster!r}, "
                "and so there is no spread between clusters to judge them by"
            )
        return np.where(is_open, np.nan, np.minimum(freedom / share**2, self._freedom))

    def _wald(self, estimates: Floats, deviations: Floats) -> Wald | None:
        if not (sandwich := self.errors.sandwich):
            statistic = wald_statistic(estimates, self.errors.sampling @ deviations)
            return hotelling(statistic, len(estimates), self._freedom + len(estimates) - 1)
        kept = judged(sandwich, deviations, self._has_clusters)
        if not kept.size:
            return None
        estimates, deviations = estimates @ kept, deviations @ kept
        own, model = (
            wald_statistic(estimates, each @ deviations)
            for each in (sandwich.sampling, sandwich.model)
        )
        shares = Shares.of(sandwich, deviations[None], self._has_clusters)
        freedom = min(shares.freedom().item(), self._freedom)
        floor = float(self._floor(freedom, len(estimates)))
        wald = hotelling(own if own * floor <= model else model / floor, len(estimates), freedom)
        return wald and wald._replace(left_out=len(kept) - len(estimates))
