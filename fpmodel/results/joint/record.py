"""All that a run on several outcomes leaves behind, and each outcome's part of it."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Ints
from fpmodel.data.cohort import Cohort
from fpmodel.data.joint.schema import JointSchema
from fpmodel.data.joint.visits import JointCohort
from fpmodel.marginal.errors import Errors
from fpmodel.model.joint.problem import JointProblem
from fpmodel.model.joint.structure import JointParameters, Structure
from fpmodel.model.problem import Problem
from fpmodel.results.check.comparisons import compare
from fpmodel.results.draws import FinalDraws
from fpmodel.results.history import with_parameters
from fpmodel.results.joint.filtering import forecasts
from fpmodel.results.joint.margins import Margin
from fpmodel.results.joint.paths import joint_sets, without_parameters
from fpmodel.results.record import Record


@attrs.frozen(eq=False, kw_only=True)
class JointRecord(Record):
    """Its rows are the visits, and `settings["link"]` has each outcome's link, by name."""

    schema: Any
    cohort: Any
    structure: Structure

    @cached_property
    def path(self) -> list[JointParameters]:
        """Each iteration's parameters."""
        return joint_sets(self.history, self.structure.n_outcomes)

    @cached_property
    def parameters(self) -> Any:
        return self.centre or self.path[-1]

    @cached_property
    def problem(self) -> JointProblem:  # type: ignore[override]
        own = [
            Problem(self.settings["process"], link, cohort.panel)
            for link, cohort in zip(self.links, self.cohort.cohorts, strict=True)
        ]
        return JointProblem.of(own, self.cohort.visits, self.structure)

    @property
    def links(self) -> list[Any]:
        return [*self.settings["link"].values()]

    def problem_on(self, panel: Any) -> JointProblem:
        return attrs.evolve(self.problem, panel=panel)

    def read(self, table: Any, curves: Any, stayed: bool = False) -> JointCohort:
        """`stayed` is as for `JointSchema.read`."""
        if table is None:
            return Record.read(self, table, curves)  # type: ignore[return-value]
        schema: JointSchema = self.schema
        return schema.read(table, self.links, curves, self.cohort, stayed)

    @cached_property
    def margins(self) -> list[Margin]:
        return [Margin(self.problem, outcome) for outcome in range(self.structure.n_outcomes)]

    @cached_property
    def outcomes(self) -> list["OutcomeRecord"]:
        return [*map(self._outcome, self.margins)]

    @cached_property
    def checks(self) -> list[pd.DataFrame]:
        """Each outcome's."""
        with self.threads():
            pairs = zip(self.outcomes, forecasts(self.problem, self.parameters), strict=True)
            return [
                compare(
                    each.schema,
                    self._checked(each),
                    each.problem,
                    each.parameters,
                    self.seed,
                    given,
                    len(self.links),
                )
                for each, given in pairs
            ]

    def _checked(self, own: "OutcomeRecord") -> Cohort:
        """An event must be counted in the same period as the time at risk that led to it. So a
        hazard's rows are moved to the middles of their stretches, which no period then divides."""
        way, panel = self.schema.exits.get(own.outcome), own.cohort.panel
        if way is None or way.end is None:
            return own.cohort
        stretches = np.searchsorted(way.times[1:-1], panel.times)
        middles = (way.times[stretches] + way.times[stretches + 1]) / 2
        return attrs.evolve(own.cohort, panel=attrs.evolve(panel, times=middles))

    @cached_property
    def check(self) -> pd.DataFrame:  # type: ignore[override]
        named = dict(zip(self.schema.names, self.checks, strict=True))
        table = pd.concat(named, names=["outcome", "place"]).reset_index()
        table = table.sort_values(["flagged", "place"], ascending=[False, True], kind="stable")
        return table.drop(columns="place").reset_index(drop=True)

    def _outcome(self, margin: Margin) -> "OutcomeRecord":
        outcome, link = margin.outcome, margin.link
        cohort, process = self.cohort.cohorts[outcome], self.settings["process"]
        path = [*map(margin.parameters, self.path)]

        def errors() -> Errors | str:
            joint = self.errors
            return joint if isinstance(joint, str) else margin.errors(joint, self.path[-1])

        def own_draws(draws: xr.Dataset) -> xr.Dataset:
            return _own_draws(draws, self.cohort, outcome)

        return OutcomeRecord(
            schema=self.schema.outcomes[outcome],
            cohort=cohort,
            settings=self.settings | {"link": link},
            seed=self.seed,
            converged=self.converged,
            status=self.status,
            history=with_parameters(
                without_parameters(self.history), path, Problem(process, link, cohort.panel)
            ),
            draws=own_draws(self.draws),
            final=FinalDraws(self.final.n_draws, lambda: own_draws(self.final_draws)),
            ending=None,
            prior=self.prior,
            find_errors=errors,
            centre=self.centre and margin.parameters(self.centre),  # type: ignore[arg-type]
            propagation_error=self.propagation_error,
            joint=self,
            outcome=outcome,
        )


@attrs.frozen(eq=False, kw_only=True)
class OutcomeRecord(Record):
    """One `outcome` of a `joint` fit, as if it were a fit of its own."""

    joint: JointRecord
    outcome: int

    @cached_property
    def check(self) -> pd.DataFrame:  # type: ignore[override]
        return self.joint.checks[self.outcome]

    @property
    def companions(self) -> list[str]:
        names = self.joint.schema.names
        return names[: self.outcome] + names[self.outcome + 1 :]

    def require_ignorable(self) -> None:
        schema = self.joint.schema
        for target in schema.exits:
            raise ValueError(
                f"impute takes outcomes to be missing at random, and in this fit they go with "
                f"{schema.names[target]!r}. The fit's own means and comparisons allow for that"
            )


def _own_draws(draws: xr.Dataset, cohort: JointCohort, outcome: int) -> xr.Dataset:
    """Labelled by position in the outcome's own cohort."""
    if not draws.data_vars:
        return draws
    members, part = cohort.members[outcome], cohort.visits.parts[outcome]
    visits = part.visits[np.argsort(part.places)]

    def kept(name: str, positions: Ints) -> tuple[Ints, Ints]:
        places = pd.Index(draws[name].values).get_indexer(positions)
        return np.flatnonzero(places >= 0), places[places >= 0]

    (subjects, of_subjects), (rows, of_rows) = kept("subject", members), kept("observation", visits)
    own = draws.isel(outcome=outcome, subject=of_subjects, observation=of_rows)
    return own.assign_coords(subject=subjects, observation=rows)
