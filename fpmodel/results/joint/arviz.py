"""A fit of several outcomes in the forms that ArviZ takes.

An outcome's variables and their dimensions begin with its name, as in `albumin_coef`.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator
from fpmodel.base.warnings import warn
from fpmodel.marginal.joint.importance import joint_log_likelihood
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.model.blocks import Block
from fpmodel.model.joint.structure import JointParameters
from fpmodel.results.arviz import Groups
from fpmodel.results.arviz.e_step import N_TIMES, draws_at, iteration_index
from fpmodel.results.arviz.parameters import STREAM, as_numbers
from fpmodel.results.arviz.quantities import default_times, reported
from fpmodel.results.joint.quantities import (
    DIMS,
    correlations,
    curve_pairs,
    pair_names,
    shared_quantities,
)
from fpmodel.results.joint.record import JointRecord
from fpmodel.results.record import observation_coords

Chains = Sequence[Sequence[JointParameters]]
_N_REPORTED = 3
# What is reported of a curve, and so not of a dependent outcome.
_OF_CURVES = ("curve_variance", "share", "component")


def prefixed(values: xr.Dataset, record: JointRecord, outcome: int) -> xr.Dataset:
    """All but the dimensions that the outcomes share. A DataTree takes a slash for a path."""
    prefix = record.schema.names[outcome].replace("/", "_")
    names = {*values.variables, *values.dims} - {"chain", "draw", "time"}
    return values.rename({name: f"{prefix}_{name}" for name in names})


def joint_reported(record: JointRecord, chains: Chains, times: Any) -> xr.Dataset:
    """(chain, draw, ...): each outcome's variables of `reported`, and then the shared ones."""
    if times is None:
        times = default_times(record.outcomes[record.structure.curved[0]], _N_REPORTED)
    parts = []
    for margin, own in zip(record.margins, record.outcomes, strict=True):
        values = reported(own, [[*map(margin.parameters, each)] for each in chains], times)
        if margin.outcome not in record.structure.curved:
            fixed = ["noise_variance"] * own.problem.link.standardized
            values = values.drop_vars([*_OF_CURVES, *fixed], errors="ignore")
        parts.append(prefixed(values, record, margin.outcome))
    result, pairs = xr.merge(parts, join="exact", compat="equals"), curve_pairs(record.structure)

    def add(name: str, quantity: Any, **coords: Any) -> None:
        values = [[*map(quantity, each)] for each in chains]
        result[name] = xr.DataArray(values, coords, ("chain", "draw", *coords))

    for each in shared_quantities(record.schema, record.problem):
        if each.kind != "correlation":
            add(each.kind, each.quantity, **{DIMS[each.kind]: each.labels})
    if pairs.size:
        grid, problem = record.grid(times), record.problem
        basis = problem.process.basis.evaluate(grid.scaled)
        coords = {"pair": pair_names(record.schema, pairs), "time": grid.labels}
        add("correlation", lambda point: correlations(problem, point, basis, pairs), **coords)
    return result


def joint_groups(
    record: JointRecord, chains: Chains, predicting: Chains, times: Any, seed: int
) -> Groups:
    """As `groups_of`. A subject's log-likelihood is that of all its outcomes."""
    posterior, sets = joint_reported(record, chains, times), [*chain.from_iterable(predicting)]
    shape, cohort = (len(chains), len(chains[0]), -1), record.cohort
    ours = {name: posterior[name] for name in ("chain", "draw")}
    pointwise = pd.DataFrame(_log_likelihoods(record, sets).T * cohort.panel.weights[:, None])
    dim, labels = (
        ("subject", cohort.ids) if cohort.clusters is None else ("cluster", cohort.clusters)
    )
    totals = pointwise.groupby(np.asarray(labels), sort=False).sum()
    variable = ("chain", "draw", dim), totals.to_numpy().T.reshape(shape)
    groups = {
        "posterior": posterior,
        "log_likelihood": xr.Dataset({"y": variable}, ours | {dim: totals.index.to_numpy()}),
    }

    observed: list[xr.Dataset] = []
    predictive: list[xr.Dataset] = []
    try:
        predicted = _predicted(record, sets, seed)
    except NotImplementedError as error:
        predicted = {}
        warn(f"posterior_predictive is left out: {error}")
    for outcome in record.structure.curved:
        own = record.outcomes[outcome]
        values = {"observed": as_numbers(own, own.cohort.panel.outcomes)}
        values |= {"predicted": predicted[outcome].reshape(shape)} if predicted else {}
        # ArviZ tells counts from measurements by their type.
        if not any(np.any(each % 1) for each in values.values()):
            values = {kind: each.astype(np.int64) for kind, each in values.items()}
        for each, parts in zip(values.values(), (observed, predictive), strict=False):
            dims = ("chain", "draw", "observation")[-each.ndim :]
            part = xr.Dataset({"y": (dims, each)}, observation_coords(own.cohort))
            parts.append(prefixed(part, record, outcome))
    if predictive:
        groups["posterior_predictive"] = xr.merge(predictive).assign_coords(ours)
    return groups | {"observed_data": xr.merge(observed)}


def joint_e_step(
    record: JointRecord, history: xr.Dataset, iteration: int | None, subjects: Sequence[Any] | None
) -> Groups:
    """Each outcome's curves, for the subjects who have it."""
    draws = draws_at(record, iteration_index(record, iteration), subjects)
    times, parts = record.schema.axis.grid(N_TIMES), []
    values = record.problem.process.basis.evaluate(record.schema.axis.to_unit(times))
    for outcome in record.structure.curved:
        weights = draws["weights"].isel(outcome=outcome).dropna("subject")
        coords = {name: draws[name] for name in ("chain", "draw")} | {"time": times}
        coords["subject"] = record.cohort.ids[weights["subject"].values].to_numpy()
        curve = ("chain", "draw", "subject", "time"), weights.values @ values.T
        parts.append(prefixed(xr.Dataset({"curve": curve}, coords), record, outcome))
    return {"posterior": xr.merge(parts, join="exact", compat="equals"), "em_history": history}


def _log_likelihoods(record: JointRecord, sets: Sequence[JointParameters]) -> Floats:
    """(draw, subject): EP's, plus what importance sampling adds to it at the estimate."""
    problem, estimate = record.problem, record.parameters
    likelihood = MarginalLikelihood(problem)

    def by_propagation(parameters: JointParameters) -> Floats:
        model = problem.model(parameters)
        return np.concatenate(likelihood.each(model, lambda each: each.log_likelihoods))

    correction = joint_log_likelihood(problem, estimate) - by_propagation(estimate)
    return np.array([*map(by_propagation, sets)]) + correction


def _predicted(
    record: JointRecord, sets: Sequence[JointParameters], seed: int
) -> dict[int, Floats]:
    """(draw, row) for each outcome with a curve: new subjects' at the fitted visits, drawn
    together."""
    problem, rng = record.problem, generator((seed,), STREAM, 1)
    draws: dict[int, list[Floats]] = {outcome: [] for outcome in record.structure.curved}
    blocks: list[Block] = problem.blocks().each(lambda block: block)
    for parameters in sets:
        model, by_block = problem.model(parameters), []
        for predictor in (model.on(block).predictor for block in blocks):
            counts = len(predictor.children[0]) - 1, predictor.children[0][-1]
            pairs = zip(counts, predictor.factors, strict=True)
            effects = [rng.standard_normal((count, 1, factor.shape[-1])) for count, factor in pairs]
            by_block.append(predictor.latent(predictor.weights_of(effects)[-1])[0])
        latent = np.concatenate(by_block)
        for outcome, its_draws in draws.items():
            own, columns = problem.outcomes[outcome], record.cohort.cohorts[outcome].link_columns
            auxiliary = own.auxiliary(parameters.outcomes[outcome], own.panel.link_design)
            kept = auxiliary.noise_variance * model.noise.own[outcome]
            order = np.argsort(problem.panel.parts[outcome].places)
            its_latent = latent[problem.panel.row_outcomes == outcome][order]
            drawn = own.link.draw_outcomes(
                its_latent, auxiliary._replace(noise_variance=kept), columns, rng
            )
            encoded = np.asarray(
                own.link.encode(pd.Series(drawn, name="simulated"), columns), float
            )
            its_draws.append(as_numbers(record.outcomes[outcome], encoded))
    return {outcome: np.array(each) for outcome, each in draws.items()}
