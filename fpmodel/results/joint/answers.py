"""What a joint fit and its posterior both answer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.validators import check_whole
from fpmodel.data.joint.schema import curves_for, has_outcome
from fpmodel.model.joint.structure import JointParameters
from fpmodel.results.answers import N_FORECASTERS, Answers
from fpmodel.results.distribution import ATANH, Distribution
from fpmodel.results.estimands import Estimand, band, band_sizes, over_time
from fpmodel.results.forecasts import forecast
from fpmodel.results.joint.dependent import DependentOutcome
from fpmodel.results.joint.quantities import correlations, shared_intervals
from fpmodel.results.joint.record import JointRecord
from fpmodel.results.joint.staying import staying
from fpmodel.results.joint.subjects import AllOutcomes, joint_components
from fpmodel.results.joint.summary import summarize_dependent, summarize_joint
from fpmodel.results.predictions import predict
from fpmodel.results.record import Grid
from fpmodel.results.summary import Summary


class JointAnswers(ABC):
    """A fit answers at its estimate, and a posterior with the mean over its draws."""

    _record: JointRecord
    _sets: list[JointParameters]

    @property
    def outcomes(self) -> list[str]:
        """Their names, which are the formulas' left sides."""
        return self._record.schema.names

    def __getitem__(self, name: str) -> Any:
        """One outcome, as a `Fit` or a `Posterior` of its own, or else as a `DependentOutcome`."""
        outcome = self._record.schema.outcome_named(name)
        own = self._own[outcome]
        if outcome in self._record.structure.curved:
            return own
        return DependentOutcome(own, self, partial(summarize_dependent, self, outcome))

    def __iter__(self) -> Iterator[str]:
        return iter(self.outcomes)

    def correlation(
        self, first: str, second: str, times: Any = None, level: float = 0.95
    ) -> xr.Dataset:
        """(time,): the correlation between two outcomes' curves at each time, without the noise.

        It is among subjects with the same covariates. The variables are those of `Fit.bands`, and a
        `p_value` for each time alone.
        """
        record, pair = self._record, np.array([[*map(self._with_curve, (first, second))]])
        if pair[0, 0] == pair[0, 1]:
            raise ValueError(f"a correlation is between two outcomes, and both are {first!r}")

        def estimand_at(grid: Grid) -> Estimand:
            values = record.problem.process.basis.evaluate(grid.scaled)
            return Estimand(lambda point: correlations(record.problem, point, values, pair)[0])

        grid = record.grid(times)
        self._distribution.check_size(band_sizes(record, {}, grid))
        with record.threads():
            found = band(self._distribution, estimand_at, grid, level, ATANH)
        return over_time(record, found, {}, grid).assign_attrs(level=level)

    def intervals(self, level: float = 0.95) -> xr.Dataset:
        """(parameter,): `estimate`, `se`, `df`, `lower`, `upper` and `p_value` of what is shared.

        `association[event ~ current(y)]` is the change in the event's log hazard, probit or log
        odds for one unit of y's latent value, in the units of y's `coef`. `correlation[a, b]` is
        that of two curves over all times, and `noise_correlation[a, b]` that of their noise at a
        visit. Each outcome's own parameters are in `fit[name].intervals()`.
        """
        with self._record.threads():
            return shared_intervals(self._distribution, level)

    def fpca(self, times: Any = None, *, n_components: int | None = None) -> xr.Dataset:
        """Joint principal components of the outcomes' curves, numbered from 1.

        Each outcome's curves are first divided by their `sd` over the domain, so that their units
        play no part. The variables are otherwise those of `Fit.fpca`, and `eigenfunction` is over
        (component, outcome, time). A subject's `score` rests on all its outcomes.
        """
        if n_components is not None:
            check_whole("n_components", n_components, 1)
        with self._record.threads():
            return joint_components(self._record, times).isel(component=slice(n_components))

    def predict(
        self, table: Any = None, times: Any = None, *, curves: Any = None
    ) -> dict[str, xr.Dataset]:
        """For each outcome with a curve, what `Fit.predict` gives, but given all the outcomes.

        Any of them may be missing in `table`. A subject is known to have stayed until its last
        outcome there, and the event's own columns play no part, since they tell of what came
        later. Without a table, it predicts the fitted subjects from all that is known of them.
        """
        record, result = self._record, {}
        with record.threads():
            cohort = record.read(table, curves, stayed=True)
            for outcome in record.structure.curved:
                own, given = record.outcomes[outcome], self._given(cohort, outcome)
                sets = self._own_sets(outcome)
                found = predict(own, cohort.cohorts[outcome], times, True, sets, given)
                result[self.outcomes[outcome]] = found
        return result

    def forecast(
        self, table: Any, level: float = 0.95, *, curves: Any = None
    ) -> dict[str, xr.Dataset]:
        """For each count or measurement that `table` lacks in some rows, what `Fit.forecast` gives,
        but with its curve given all the outcomes."""
        record, result = self._record, {}
        with record.threads():
            table = record.schema.whole(table)
            cohort = record.read(table, curves, stayed=True)
            for outcome in record.structure.curved:
                own, formula = record.outcomes[outcome], record.schema.formulas[outcome]
                if own.problem.link.standardized or has_outcome(table, formula).all():
                    continue
                its_table, its_curves = (
                    record.schema.for_curve(table, outcome),
                    curves_for(formula, curves),
                )
                sets, given = self._own_sets(outcome), self._given(cohort, outcome)
                result[formula.outcome_name] = forecast(
                    own, its_table, its_curves, level, sets, given
                )
        if not result:
            raise ValueError("the table lacks no count or measurement: predict gives the chances")
        return result

    def staying(self, table: Any, times: Any = None, *, curves: Any = None) -> xr.DataArray:
        """(subject, time): the chance of still being in the study, given the outcomes in `table`.

        A subject is known to have stayed until its last outcome there, and the event's own columns
        play no part. Covariates keep their latest values. With several events, it is the chance of
        none of them. For a yes/no at the visits, those ahead are the fitted ones if most subjects
        shared them, and otherwise the `times`.
        """
        with self._record.threads():
            return staying(self._record, table, times, curves, self._forecasters)

    def check(self) -> pd.DataFrame:
        """As `Fit.check`, with a first column `outcome`.

        Each row is compared with its forecast from all the outcomes of the earlier visits, and from
        the subject's having stayed.
        """
        return self._record.check.drop(columns="about")

    def summary(self) -> Summary:
        """The study, what the outcomes share, each outcome's results, and how they were found."""
        with self._record.threads():
            return summarize_joint(self)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @property
    @abstractmethod
    def has_errors(self) -> bool: ...

    @property
    @abstractmethod
    def _distribution(self) -> Distribution: ...

    @property
    @abstractmethod
    def _own(self) -> list[Answers]:
        """Each outcome's."""

    @property
    def _chains(self) -> dict[str, str] | None:
        """A posterior's facts about its run."""
        return None

    @cached_property
    def _forecasters(self) -> list[JointParameters]:
        return self._sets[:: -(-len(self._sets) // N_FORECASTERS)]

    def _own_sets(self, outcome: int) -> list[Any]:
        return [*map(self._record.margins[outcome].parameters, self._forecasters)]

    def _given(self, cohort: Any, outcome: int) -> AllOutcomes:
        return AllOutcomes(self._record, cohort, self._forecasters, outcome)

    def _with_curve(self, name: str) -> int:
        try:
            outcome = self._record.schema.outcome_named(name)
        except KeyError as error:
            raise ValueError(error.args[0]) from None
        if outcome not in self._record.structure.curved:
            raise ValueError(f"{name!r} has no curve of its own: intervals() has its association")
        return outcome
