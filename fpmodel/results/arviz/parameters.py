"""Draws of the parameters, with what each says of the data."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator
from fpmodel.base.sizes import MAX_REPEATS, check_entries
from fpmodel.base.validators import check_whole
from fpmodel.base.warnings import warn
from fpmodel.data.units import ids_of
from fpmodel.marginal.importance import log_likelihood
from fpmodel.marginal.propagation import log_likelihoods
from fpmodel.model.parameters import Parameters
from fpmodel.model.simulation import draw_outcomes
from fpmodel.results.arviz import Groups
from fpmodel.results.arviz.quantities import reported
from fpmodel.results.arviz.random_terms import fitted_item_sd, fixed_variables
from fpmodel.results.arviz.same_rows import rows_used
from fpmodel.results.new_outcomes import fitted_table
from fpmodel.results.normal import NormalDistribution
from fpmodel.results.record import Record, observation_coords

Chains = Sequence[Sequence[Parameters]]
# One chain would make ArviZ's summary warn, and its rank plot fail.
N_CHAINS = 4
_N_DRAWS, _FEWEST_DRAWS, _MAX_VALUES = 250, 25, 20_000_000
# Beyond any iteration's number, so that no stream of the run is used again.
STREAM = 2**31
NOTE = (
    "These are not MCMC draws. They are independent draws from the estimates' approximate normal "
    "distribution, dealt into chains for ArviZ's sake, so R-hat and ESS say nothing of the fit. "
    "`posterior` follows the bands; predictions and log-likelihoods use other draws, which are "
    "smoothed as the fit is."
)


def draws_for(n_rows: int, n_draws: int | None, cost: int = 1) -> int:
    """For each chain: those that were asked for, or else as many as a table can afford.

    Each row counts for `cost` rows of one outcome.
    """
    if n_draws is None:
        return int(np.clip(_MAX_VALUES // (N_CHAINS * n_rows * cost), _FEWEST_DRAWS, _N_DRAWS))
    check_whole("n_draws", n_draws, 1, MAX_REPEATS)
    check_entries({"chains": N_CHAINS, "draws": n_draws, "rows": n_rows}, copies=3)
    return n_draws


def parameter_groups(
    record: Record, normal: NormalDistribution, times: Any, n_draws: int | None
) -> Groups:
    n_draws = draws_for(record.cohort.panel.n_rows, n_draws)
    rng = generator((record.seed,), STREAM, 0)
    banded = [normal.draws(n_draws, rng) for _ in range(N_CHAINS)]
    predicting = [normal.predictive_draws(n_draws, rng) for _ in range(N_CHAINS)]
    groups = groups_of(record, banded, predicting=predicting, times=times, seed=record.seed)
    return {name: group.assign_attrs(note=NOTE) for name, group in groups.items()}


def groups_of(record: Record, chains: Chains, predicting: Chains, times: Any, seed: int) -> Groups:
    """`posterior` is of the `chains`, and the likelihoods and predictions of those `predicting`."""
    posterior, sets = reported(record, chains, times), [*chain.from_iterable(predicting)]

    # In the bands' draws the items only follow the rest, without errors of their own.
    for each in fitted_item_sd(record):
        values = np.reshape([*map(each.quantity, sets)], posterior[each.name].shape)
        posterior[each.name] = posterior[each.name].copy(data=values)

    def dealt(values: np.ndarray, dim: str, coords: dict[str, Any]) -> xr.Dataset:
        variable = ("chain", "draw", dim), values.reshape(len(chains), len(chains[0]), -1)
        ours = {name: posterior[name] for name in ("chain", "draw")}
        return xr.Dataset({"y": variable}, ours | coords)

    cohort, pointwise = record.cohort, _log_likelihoods(record, sets)
    dim, names = "subject", ids_of(cohort.ids, cohort.panel.nesting, 0).to_numpy()
    # The draws follow the weighted likelihood, so leaving a unit out must undo that much of it.
    weights = cohort.panel.of_units(cohort.panel.weights, 0)
    pointwise = pointwise * weights
    if cohort.clusters is not None:
        clusters = cohort.clusters[cohort.panel.nesting.offsets()[:-1]]
        pointwise = pd.DataFrame(pointwise.T).groupby(clusters).sum().to_numpy().T
        dim, names = "cluster", np.arange(pointwise.shape[1])
        weights = np.bincount(clusters, weights)
    rows, observed = observation_coords(cohort), as_numbers(record, cohort.panel.outcomes)
    units = {dim: names[weights > 0], "n_rows": rows_used(cohort)}
    likelihoods = dealt(pointwise[:, weights > 0], dim, units)
    groups = {"posterior": posterior, "log_likelihood": likelihoods}
    groups["constant_data"] = _covariates(record).assign(fixed_variables(record, posterior))
    try:
        predicted = _predicted(record, sets, seed)
    except NotImplementedError as error:
        warn(f"posterior_predictive is left out: {error}")
    else:
        # ArviZ tells counts from measurements by their type.
        if np.array_equal(predicted, predicted.round()) and not np.any(observed % 1):
            predicted, observed = predicted.astype(np.int64), observed.astype(np.int64)
        # ArviZ 1.x would weight every row by every subject's likelihood. With an index of the same
        # name on the rows, xarray refuses to pair the two.
        owners = {dim: ("observation", names[cohort.independent[cohort.panel.owners()]])}
        predictive = dealt(predicted, "observation", rows | owners)
        groups["posterior_predictive"] = predictive.set_xindex(dim)
    return groups | {"observed_data": xr.Dataset({"y": ("observation", observed)}, rows)}


def prior_groups(record: Record, sets: Sequence[Parameters], groups: Groups, seed: int) -> Groups:
    """`prior` and `prior_predictive`, with the variables and the times of these other `groups`."""
    posterior = groups["posterior"]
    prior = reported(record, [sets], posterior["time"].values if "time" in posterior else None)
    if "posterior_predictive" not in groups:
        return {"prior": prior}
    observed = groups["observed_data"]["y"]
    # Rates that the prior allows may be too large to draw a count from.
    try:
        with np.errstate(over="ignore"):
            predicted = _predicted(record, sets, seed)[None].astype(observed.dtype)
    except ValueError as error:
        warn(f"prior_predictive is left out: {error}")
        return {"prior": prior}
    coords = {"chain": prior["chain"], "draw": prior["draw"], **observed.coords}
    predictive = xr.Dataset({"y": (("chain", "draw", "observation"), predicted)}, coords)
    return {"prior": prior, "prior_predictive": predictive}


def _covariates(record: Record) -> xr.Dataset:
    """Over `observation`: the time, the covariates and any columns of the likelihood."""
    schema, cohort = record.schema, record.cohort
    table = fitted_table(record).loc[cohort.positions].drop(columns=list(schema.units))
    coords, variables = observation_coords(cohort), {}
    for name, column in table.items():
        values = (
            column.to_numpy() if column.dtype.kind in "iufmM" else column.astype(str).to_numpy()
        )
        # A DataTree takes a slash for a path.
        variables[f"{name}_" if name in coords else str(name).replace("/", "_")] = (
            "observation",
            values,
        )
    return xr.Dataset(variables, coords)


def _log_likelihoods(record: Record, sets: Sequence[Parameters]) -> Floats:
    """(draw, outermost unit): EP's, plus what importance sampling adds to it at the estimate."""
    problem, estimate = record.problem, record.parameters
    correction = log_likelihood(problem, estimate) - log_likelihoods(problem, estimate)
    return np.array([log_likelihoods(problem, draw) for draw in sets]) + correction


def _predicted(record: Record, sets: Sequence[Parameters], seed: int) -> Floats:
    """(draw, row): outcomes of new subjects with the fitted ones' covariates and visits."""
    rng, columns = generator((seed,), STREAM, 1), record.cohort.link_columns
    drawn = (draw_outcomes(record.problem, draw, columns, rng) for draw in sets)
    return np.array([as_numbers(record, outcomes) for outcomes in drawn])


def as_numbers(record: Record, outcomes: Floats) -> Floats:
    """One for each row: the link's code, or else the middle or the finite end of its interval."""
    if outcomes.ndim == 1:
        return outcomes.copy()
    ends = np.array(record.problem.link.intervals(outcomes, record.parameters.link))
    is_finite = np.isfinite(ends)
    return np.where(is_finite, ends, 0).sum(axis=0) / np.maximum(is_finite.sum(axis=0), 1)
