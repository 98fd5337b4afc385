"""The distribution of the estimates that bootstrap replicates give.

Only the replicates' spread is used, not their location: a resample repeats subjects, which shifts
its estimate in a way that the original's is not shifted.
"""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats, Ints, offsets_of, ranges
from fpmodel.base.seeds import Seed, generator
from fpmodel.base.warnings import warn
from fpmodel.data.panel import Panel
from fpmodel.data.sample import Sample
from fpmodel.marginal.augmented.solution import Solver, level_weights
from fpmodel.model.parameters import Parameters
from fpmodel.results.bands import Uncertainty
from fpmodel.results.curves import Quantity
from fpmodel.results.distribution import (
    Distribution,
    Wald,
    deviations_of,
    hotelling,
    wald_statistic,
)
from fpmodel.results.normal import NormalDistribution
from fpmodel.results.record import Record
from fpmodel.results.scales import Asked


class Replicate(NamedTuple):
    """An `estimate`, and the `seed` of its resample."""

    estimate: Parameters
    seed: Seed


class Resample(NamedTuple):
    """The `members` of the fitted panel that were drawn, and their `panel`."""

    members: Ints
    panel: Panel


def resampled(panel: Panel, sample: Sample, seed: Seed) -> Resample:
    """As many independent units as there are, drawn with replacement.

    A stratum of n units gives n - 1, whose weights rise by n / (n - 1) (Rao and Wu 1988). A lone
    unit's weight is doubled or dropped, at random.
    """
    sizes, rng = np.bincount(sample.units), generator(seed)
    if sample.has_strata:
        counts = np.bincount(strata := sample.unit_strata)
        members = np.argsort(strata, kind="stable")
        of_draws = np.repeat(np.arange(len(counts)), np.maximum(counts - 1, 1))
        drawn = members[offsets_of(counts)[of_draws] + rng.integers(counts[of_draws])]
        factors = (counts / np.maximum(counts - 1, 1))[of_draws]
        is_lone = counts[of_draws] == 1
        factors[is_lone] = 2 * rng.integers(2, size=is_lone.sum())
    else:
        drawn, factors = rng.integers(len(sizes), size=len(sizes)), np.ones(len(sizes))
    order = np.argsort(sample.units, kind="stable")
    subjects = order[ranges(offsets_of(sizes)[drawn], sizes[drawn])]
    weights = panel.weights[subjects] * np.repeat(factors, sizes[drawn])
    return Resample(subjects, attrs.evolve(panel.take(subjects), weights=weights))


@attrs.frozen(eq=False)
class BootstrapDistribution(Distribution):
    """The spread of the `replicates`, about the `centre`.

    Resampling cannot tell that a quantity rests on a few units, so the degrees of freedom are those
    of a `sandwich`. Deviations hold the replicates' first, and then the sandwich's.
    """

    record: Record
    centre: Parameters
    replicates: list[Replicate]
    sandwich: NormalDistribution
    _solved: dict[int, "BootstrapDistribution"] = attrs.field(init=False, factory=dict)

    @property
    def degrees_of_freedom(self) -> float:
        return min(len(self.replicates) - 1, self.sandwich.degrees_of_freedom)

    @property
    def n_axes(self) -> int:
        return len(self.replicates) + self.sandwich.n_axes

    def for_averages(self, weights: Floats | None = None) -> "BootstrapDistribution":
        """Each resample solves the augmented equations. An estimate that a component has taken away
        from the maximum is kept as it is."""
        record, errors = self.record, self.sandwich.errors
        if errors is not record.errors or not errors.penalty:
            return self
        if (solved := self.sandwich.for_averages(weights)) is self.sandwich:
            return self

        def again(replicate: Replicate) -> Replicate:
            assert errors.penalty
            members, panel = resampled(record.cohort.panel, record.cohort.sample, replicate.seed)
            problem = record.problem_on(panel)
            by_level = level_weights(
                problem.panel.nesting, None if weights is None else weights[members]
            )
            solver = Solver(
                problem, by_level, errors.penalty, record.parameters, replicate.estimate
            )
            return replicate._replace(estimate=solver.estimate())

        if id(solved) not in self._solved:
            replicates = [*map(again, self.replicates)]
            self._solved[id(solved)] = BootstrapDistribution(
                record, solved.centre, replicates, solved
            )
        return self._solved[id(solved)]

    def deviations(self, quantity: Quantity) -> Floats:
        values = np.array([quantity(replicate.estimate) for replicate in self.replicates])
        return np.concatenate([deviations_of(values, ddof=1), self.sandwich.deviations(quantity)])

    def unshrunk(self, quantity: Quantity) -> Floats | None:
        """Every replicate has the same prior on the variances, so their spread leaves its bias
        out."""
        return self.sandwich.unshrunk(quantity)

    def standard_errors(self, deviations: Floats, df: Floats) -> Floats:
        """Resamples of m units show (m - 1) / m of their mean's variance, and df is near m - 1."""
        errors = np.linalg.norm(deviations[: len(self.replicates)], axis=0)
        return errors * np.sqrt(self._inflation(df))

    def pointwise_df(self, deviations: Floats) -> Floats:
        df = self.sandwich.pointwise_df(deviations[len(self.replicates) :])
        return np.minimum(df, self.degrees_of_freedom)

    def critical_value(self, deviations: Floats, level: float) -> Floats:
        """The quantile of max |replicate - mean| / sd, with the mean and sd of the others."""
        count = len(self.replicates)
        squares = deviations[:count] ** 2
        if (needed := math.ceil(level / (1 - level) - 1e-9)) > count:
            warn(f"a simultaneous band at level {level} needs {needed} replicates or more")
        # The truth is no part of the sd that it is judged by, so neither is each replicate.
        others = (squares.sum(axis=0) - squares * count / (count - 1)) / (count - 2)
        largest = np.sqrt(np.max(squares / np.maximum(others, 1e-300), axis=-1))
        return np.quantile(largest * count / (count - 1), level, axis=0, method="weibull")

    def wald(self, estimates: Floats, deviations: Floats) -> Wald | None:
        testable, df = self.sandwich.testable(deviations[len(self.replicates) :])
        if not (size := testable.shape[1]):
            return None
        df, deviations = min(df, self.degrees_of_freedom), deviations[: len(self.replicates)]
        statistic = wald_statistic(estimates @ testable, deviations @ testable) / self._inflation(
            df
        )
        if (wald := hotelling(statistic, size, degrees_of_freedom=df)) is None:
            return None
        return wald._replace(
            p_value=max(wald.p_value, self._least_p), left_out=len(testable) - size
        )

    def _inflation(self, df: Any) -> Any:
        """Resampling within strata has allowed for that already."""
        return 1 + (self.record.cohort.strata is None) / df

    @property
    def _least_p(self) -> float:
        return 1 / (len(self.replicates) + 1)


@attrs.frozen(eq=False, repr=False)
class Bootstrap(Uncertainty):
    """What `bootstrap` returns. Its bands, intervals and tests are called as `Fit`'s are.

    No p-value is below 1 / (replicates + 1).

    Attributes
    ----------
    failures : tuple of str
        Why each replicate that is left out failed.
    """

    _record: Record
    _distribution: BootstrapDistribution
    failures: tuple[str, ...]

    @property
    def n_replicates(self) -> int:
        """Those that succeeded."""
        return len(self._distribution.replicates)

    @property
    def n_failed(self) -> int:
        return len(self.failures)

    def coef(self, times: Any = None, *, scale: Asked = None) -> xr.DataArray:
        """(replicate, term, time): every replicate's coefficient curves."""
        terms = self._record.schema.design.terms
        grid = self._record.grid(times, replicates=self.n_replicates, terms=len(terms))
        coef, design = self._record.coef(grid, scale), self._record.schema.design
        curves = np.array([coef(replicate.estimate) for replicate in self._distribution.replicates])
        curves[:, self._record.support.hides(design.to_terms[:, None], grid.scaled)] = np.nan
        coords = {"replicate": np.arange(len(curves)), "term": terms, "time": grid.labels}
        return xr.DataArray(curves, coords, name="coef")

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.n_replicates} replicates, {self.n_failed} more failed>"
