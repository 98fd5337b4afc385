"""The normal distribution of the estimates, which gives standard errors without refitting."""

from functools import cached_property

import attrs
import numpy as np
from scipy.special import chdtri, fdtri

from fpmodel.base.arrays import Floats
from fpmodel.marginal.augmented.calibration import Calibrated
from fpmodel.marginal.augmented.responses import has_own_equations
from fpmodel.marginal.augmented.solution import Solver, level_weights
from fpmodel.marginal.errors import Errors
from fpmodel.marginal.tangent import Tangent
from fpmodel.model.parameters import Parameters
from fpmodel.results.crossing import Crossing
from fpmodel.results.curves import Quantity
from fpmodel.results.degrees_of_freedom import Shares, one_at_a_time, satterthwaite
from fpmodel.results.distribution import Distribution, Wald, hotelling, wald_statistic
from fpmodel.results.record import Record

# They put a simultaneous band's width within about 1%.
_N_DRAWS = 4000
# Of the delta method's finite differences, in standard errors.
_STEP = 1e-4
# A sandwich finds nothing at the first level that the model would not find at the second.
_LEVEL, _MODEL_LEVEL = 0.05, 0.075


@attrs.frozen(eq=False, slots=False)
class NormalDistribution(Distribution):
    """A quantity's covariance comes from the delta method, along each axis of the `errors`.

    It is linearized about the fit's estimate, or about the centre if that `is_augmented`.
    `influences` (unit, axis) are as in `Augmented`.
    """

    record: Record
    errors: Errors
    influences: Floats | None = None
    is_augmented: bool = False
    _solved: dict[bytes, "NormalDistribution"] = attrs.field(init=False, factory=dict)

    @cached_property
    def centre(self) -> Parameters:  # type: ignore[override]
        return self._at(self.errors.offset)

    @property
    def degrees_of_freedom(self) -> float:
        return self.errors.degrees_of_freedom

    @property
    def n_axes(self) -> int:
        return len(self.errors.axes)

    @property
    def crossing(self) -> Crossing | None:
        """The model's own errors take its word for the nesting."""
        return super().crossing if self.errors.sandwich else None

    def for_averages(self, weights: Floats | None = None) -> "NormalDistribution":
        """That of the augmented equations, unless the model is trusted or they are its own."""
        errors, nesting = self.errors, self.record.cohort.panel.nesting
        if not (errors.sandwich and errors.penalty):
            return self
        is_even = weights is None or np.allclose(level_weights(nesting, weights), 1)
        if is_even and not has_own_equations(self.record.problem):
            return self._stored_augmented
        return self.augmented(weights)

    def for_tests(self) -> "NormalDistribution":
        """A mean of counts follows its few largest, and a test of it would lose much power."""
        has_chances = self.record.problem.link.standardized
        return self.for_averages() if has_chances else self

    def augmented(self, weights: Floats | None) -> "NormalDistribution":
        """Raises `NoRoot` if the equations have none."""
        record = self.record
        by_level = level_weights(record.cohort.panel.nesting, weights)
        if (key := by_level.round(9).tobytes()) not in self._solved:
            assert self.errors.penalty
            solver = Solver(
                record.problem, by_level, self.errors.penalty, record.parameters, self.centre
            )
            self._solved[key] = NormalDistribution(
                record,
                *solver.distribution(record.cohort.sample, self.errors),
                is_augmented=True,
            )
        return self._solved[key]

    def draws(self, count: int, rng: np.random.Generator) -> list[Parameters]:
        """Sets of parameters with the bands' centre and covariance."""
        axes = self.errors.axes
        if self.errors.sandwich:
            svd = np.linalg.svd(self.errors.sandwich.total)
            sds = np.maximum(svd.S, np.sqrt(self._floor(self.degrees_of_freedom)))
            axes = sds[:, None] * svd.Vh @ axes
        return self._tangent.draw(self.errors.offset, axes, rng.standard_normal((count, len(axes))))

    def predictive_draws(self, count: int, rng: np.random.Generator) -> list[Parameters]:
        """Sets that are smoothed as the fit is. The bands' wider spread would predict worse."""
        axes = self.errors.predictive_axes
        return self._tangent.draw(0.0, axes, rng.standard_normal((count, len(axes))))

    def deviations(self, quantity: Quantity) -> Floats:
        """(g(theta + h a) - g(theta)) / h for the quantity g, along each axis a."""
        values = np.array([*map(quantity, self._neighbours)])
        return ((values[1:] - values[0]).T / self._step_lengths).T

    def unshrunk(self, quantity: Quantity) -> Floats | None:
        rows = self.errors.unshrunk
        return None if rows is None else np.tensordot(rows, self.deviations(quantity), 1)

    def critical_value(self, deviations: Floats, level: float) -> Floats:
        """The sup-t quantile, from draws of max |z'D| / se / sqrt(chi^2_df / df), z ~ N(0, I)."""
        rng, df = np.random.default_rng(0), self.degrees_of_freedom
        deviations = self._by_sandwich(deviations)
        scaled = deviations / np.sqrt(np.sum(deviations**2, axis=0) + 1e-300)
        normals = rng.standard_normal((_N_DRAWS, len(scaled)))
        sd_ratios = np.sqrt(chdtri(df, rng.random(_N_DRAWS)) / df)
        curves = np.moveaxis(scaled, 0, -2).reshape(-1, len(scaled), scaled.shape[-1])
        maxima = [np.abs(normals @ curve).max(axis=1) / sd_ratios for curve in curves]
        return np.quantile(maxima, level, axis=1).reshape(scaled.shape[1:-1])

    def standard_errors(self, deviations: Floats, df: Floats) -> Floats:
        """The sandwich's, but no less than `_floor` allows."""
        least = np.sqrt(self._floor(df)) * np.linalg.norm(deviations, axis=0)
        return np.maximum(np.linalg.norm(self._by_sandwich(deviations), axis=0), least)

    def pointwise_df(self, deviations: Floats) -> Floats:
        """Satterthwaite's nu / r^2, where r is the sampling variance's share of the model's whole.

        The rest is the allowance for smoothing bias, which is known.
        """
        if not (sandwich := self.errors.sandwich):
            most, variations = super().pointwise_df(deviations), self.errors.variations
            return np.minimum(satterthwaite(variations, deviations), most) if variations else most
        batches = one_at_a_time(sandwich, deviations, self._has_clusters)
        by_entry = np.hstack([[b.degrees_of_freedom(), b.concentration().ravel()] for b in batches])
        df, concentration = by_entry.reshape(2, *deviations.shape[1:])
        sampled = np.sum(np.tensordot(self.errors.sampling, deviations, 1) ** 2, axis=0)
        share = (sampled + 1e-300) / (np.sum(deviations**2, axis=0) + 1e-300)
        # What no parameter moves, such as the first threshold, needs no units.
        is_open = (concentration >= 1) & deviations.any(axis=0)
        return np.where(is_open, np.nan, np.minimum(df / share**2, self.degrees_of_freedom))

    def testable(self, deviations: Floats) -> tuple[Floats, float]:
        """The combinations (quantity, k) that enough units inform, and their degrees of freedom."""
        sandwich = self.errors.sandwich
        assert sandwich
        combinations = Shares(sandwich, deviations[None], self._has_clusters).testable()
        if not combinations.size:
            return combinations, np.nan
        shares = Shares(sandwich, (deviations @ combinations)[None], self._has_clusters)
        return combinations, min(shares.degrees_of_freedom().item(), self.degrees_of_freedom)

    def wald(self, estimates: Floats, deviations: Floats) -> Wald | None:
        """An F test under the model's errors, and under a sandwich the approximate Hotelling test
        (Tipton and Pustejovsky 2015) of those combinations that enough units inform."""
        if not (sandwich := self.errors.sandwich):
            statistic = wald_statistic(estimates, self.errors.sampling @ deviations)
            size = len(estimates)
            return hotelling(statistic, size, degrees_of_freedom=self.degrees_of_freedom + size - 1)
        testable, df = self.testable(deviations)
        if not (size := testable.shape[1]):
            return None
        estimates, deviations = estimates @ testable, deviations @ testable
        by_sandwich = wald_statistic(estimates, sandwich.sampling @ deviations)
        by_model = wald_statistic(estimates, sandwich.model @ deviations)
        floor = float(self._floor(df, size))
        statistic = by_sandwich if by_sandwich * floor <= by_model else by_model / floor
        wald = hotelling(statistic, size, degrees_of_freedom=df)
        return wald and wald._replace(left_out=len(testable) - size)

    def _by_sandwich(self, deviations: Floats) -> Floats:
        """The deviations along the sandwich's axes, if there is one, in place of the model's."""
        sandwich = self.errors.sandwich
        return np.tensordot(sandwich.total, deviations, 1) if sandwich else deviations

    def _floor(self, degrees_of_freedom: Floats | float, size: int = 1) -> Floats:
        """The least share of the model's variance that a sandwich may claim for so many quantities.

        It is the model's chi-square critical value over Hotelling's, times the share of the rows
        that are not measured. In a group without events all scores are alike, so that its sandwich
        is nearly 0. Measured rows always show their spread.
        """
        df = np.maximum(degrees_of_freedom - size + 1, 1)
        needed = fdtri(size, df, 1 - _LEVEL) * size * degrees_of_freedom / df
        return np.nan_to_num(chdtri(size, _MODEL_LEVEL) / needed) * self._share_unmeasured

    @property
    def _has_clusters(self) -> bool:
        return self.record.schema.cluster is not None

    @cached_property
    def _share_unmeasured(self) -> float:
        return self.record.problem.unmeasured_share(self.record.parameters)

    @cached_property
    def _tangent(self) -> Tangent:
        return Tangent(self.record.problem, self.record.parameters, self.errors.rank)

    @cached_property
    def _step_lengths(self) -> Floats:
        """(axis,): h. An axis that the data leave open is long, so less of it is followed."""
        longest = np.abs(self.errors.axes[:, self.errors.n_locations :]).max(axis=1)
        return _STEP / np.maximum(longest, 1)

    @cached_property
    def _neighbours(self) -> list[Parameters]:
        """The point of linearization, and then the parameters one step along each axis."""
        steps = self._step_lengths[:, None] * self.errors.axes
        origin = self.errors.offset * self.is_augmented
        return [*map(self._at, [origin, *(origin + steps)])]

    @cached_property
    def _stored_augmented(self) -> "NormalDistribution":
        stored = self.errors.augmented
        return NormalDistribution(self.record, stored, is_augmented=True) if stored else self

    def _at(self, step: Floats) -> Parameters:
        size = self.errors.predictive_axes.shape[1]
        return Calibrated.from_parts(self._tangent.at(step[:size]), corrections=step[size:])
