"""All that a run leaves behind."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.amcem.starts import Beginning
from fpmodel.base.arrays import Floats
from fpmodel.base.sizes import check_entries, check_length
from fpmodel.compiled.threads import use_threads
from fpmodel.data.cohort import Cohort
from fpmodel.data.panel import Panel
from fpmodel.data.schema import Schema
from fpmodel.data.units import as_text
from fpmodel.marginal.errors import Errors
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.check.comparisons import compare
from fpmodel.results.curves import Quantity, coef_curves
from fpmodel.results.draws import FinalDraws
from fpmodel.results.history import parameters_at
from fpmodel.results.scales import Asked, scale_named
from fpmodel.results.support import Support

_Result = TypeVar("_Result", xr.Dataset, xr.DataArray)


class UsedPrior(NamedTuple):
    """What the objective's prior is called, and its log density at the estimate."""

    text: str
    log_density: float


class Grid(NamedTuple):
    """Some `times` in the user's units, at which covariates are read, and the times on [0, 1] at
    which the curves are. As a rule those are the same times, `scaled`."""

    times: np.ndarray
    scaled: Floats
    visit_labels: np.ndarray | None = None

    @property
    def labels(self) -> np.ndarray:
        """What a result calls the times."""
        return self.times if self.visit_labels is None else self.visit_labels


@attrs.frozen(eq=False)
class Record:
    """What `Fit` presents and a file stores.

    Attributes
    ----------
    settings : dict
        The runner's, with every open choice made.
    history : xarray.Dataset
        Its last iteration holds the estimate.
    draws : xarray.Dataset
        Its subjects and observations are positions in the cohort.
    ending : Beginning or None
        Where another run could go on from. A file of version 1 has none.
    prior : UsedPrior or None
        Files have it from version 3.
    find_errors : callable, Errors or str
        Works the errors out, or is the errors, or says why there are none.
    centre : Parameters, optional
        A posterior's mean, which takes the estimate's place.
    checked : pandas.DataFrame, optional
        The estimate's check, if the run made it.
    propagation_error : callable, optional
        Gives the constant that the run left out of the history's `log_posterior`, because it takes
        importance sampling.
    """

    schema: Schema
    cohort: Cohort
    settings: dict[str, Any]
    seed: int
    converged: bool
    status: str
    history: xr.Dataset
    draws: xr.Dataset
    final: FinalDraws
    ending: Beginning | None
    prior: UsedPrior | None
    find_errors: Callable[[], Errors | str] | Errors | str
    centre: Parameters | None = None
    checked: pd.DataFrame | None = None
    propagation_error: Callable[[], float] | None = None

    @cached_property
    def whole_history(self) -> xr.Dataset:
        """The history, with `propagation_error` added to its `log_posterior`."""
        if self.propagation_error is None:
            return self.history
        with self.threads():
            corrected = self.history["log_posterior"] + self.propagation_error()
        return self.history.assign(log_posterior=corrected)

    @property
    def final_draws(self) -> xr.Dataset:
        return self.final.dataset

    @cached_property
    def errors(self) -> Errors | str:
        """The estimates' normal distribution, or why there is none."""
        if not callable(self.find_errors):
            return self.find_errors
        with self.threads():
            return self.find_errors()

    @cached_property
    def parameters(self) -> Parameters:
        return self.centre or parameters_at(self.history, -1)

    @cached_property
    def problem(self) -> Problem:
        return self.problem_on(self.cohort.panel)

    @cached_property
    def check(self) -> pd.DataFrame:
        if self.checked is not None and self.centre is None:
            return self.checked
        with self.threads():
            return compare(self.schema, self.cohort, self.problem, self.parameters, self.seed)

    @cached_property
    def support(self) -> Support:
        return Support(self.cohort, self.problem, self.parameters)

    def read(self, table: Any, curves: Any) -> Cohort:
        """A call's `table=` and `curves=`. By default, the fitted table."""
        if table is None and curves is not None:
            raise ValueError("curves= goes with a table of its subjects")
        return self.cohort if table is None else self.schema.read(table, self.problem.link, curves)

    def problem_on(self, panel: Panel) -> Problem:
        return Problem(self.settings["process"], self.settings["link"], panel)

    def grid(self, times: Any, **sizes: int) -> Grid:
        """The user's `times`, or by default 101 over the domain, or a fit's visits.

        `sizes` are those of the result's other axes, by which too large a one is refused.
        """
        axis = self.schema.axis
        check_length("times", times)
        times = axis.grid(101) if times is None else axis.read(times)
        if sizes:
            check_entries(sizes | {"times": len(times)})
        return Grid(times, axis.to_unit(times), visit_labels=axis.labelled(times))

    def coef(self, grid: Grid, scale: Asked = None, standardized: bool = True) -> Quantity:
        """(term, time): the coefficient curves, on the scale that a call's arguments ask for."""
        design, named = self.schema.design, scale_named(scale, standardized)
        return coef_curves(design, self.problem, grid.scaled, named)

    @property
    def companions(self) -> list[str]:
        """The other outcomes of a joint fit that this is part of."""
        return []

    def require_alone(self, what: str) -> None:
        """Refuse what would have to fit, draw or store the whole of a joint model."""
        if self.companions:
            raise ValueError(
                f"{self.schema.design.formula.outcome_name!r} was fitted together with "
                f"{', '.join(map(repr, self.companions))}, so alone it has no {what}"
            )

    def require_ignorable(self) -> None:
        """Refuse what takes outcomes to be missing at random, if the model says otherwise."""

    def threads(self) -> AbstractContextManager[None]:
        """Within it, work runs on as many threads as the fit was allowed."""
        return use_threads(self.settings["n_threads"])


def observation_coords(cohort: Cohort, rows: Any = slice(None)) -> dict[str, Any]:
    """Labels for rows of the cohort: their place in the user's table, subject and time."""
    return {
        "observation": cohort.positions[rows].astype(np.int64),
        "observation_subject": ("observation", as_text(cohort.ids)[cohort.panel.owners()[rows]]),
        "observation_time": ("observation", cohort.panel.layout.axis.labelled(cohort.times[rows])),
    }


def labelled(cohort: Cohort, draws: xr.Dataset) -> xr.Dataset:
    """Draws with the user's labels in place of positions."""
    coords = observation_coords(cohort, draws["observation"].values)
    if "unit" in draws.dims:
        coords["unit"] = list(cohort.panel.nesting.names)
    return with_ids(draws.assign_coords(coords), cohort.ids[draws["subject"].values])


def with_ids(result: _Result, ids: pd.Index) -> _Result:
    """With `ids` along its dimension `subject`. Nested ones make a MultiIndex."""
    if ids.nlevels == 1:
        return result.assign_coords(subject=ids.to_numpy())
    taken = {*result.dims, *result.coords, *getattr(result, "data_vars", ())}
    names = [f"{name}_" if name in taken else str(name) for name in ids.names]
    ids = ids.remove_unused_levels().set_names(names)
    coords = xr.Coordinates.from_pandas_multiindex(ids, "subject")
    return result.drop_vars("subject", errors="ignore").assign_coords(coords)
