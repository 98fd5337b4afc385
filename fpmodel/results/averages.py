"""Marginal standardization: groups' mean outcomes, with the subjects' curves integrated out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.columns import with_columns
from fpmodel.data.covariates import Covariates
from fpmodel.data.schema import Schema
from fpmodel.model.parameters import Parameters
from fpmodel.results.curves import Quantity, column_curves
from fpmodel.results.record import Record

# Past so many distinct latent means, subjects are pooled in bins of this share of W's sd. That
# moves a chance by about 1e-5, and keeps the cost of a band from growing with the subjects.
_MAX_EXACT, _BIN_WIDTH = 500, 1 / 32


class _Pools(NamedTuple):
    """The mean `design` of each set of subjects with like latent means, and their `shares`."""

    design: Floats
    shares: Floats


def averages(
    record: Record, scenarios: Sequence[Covariates], groups: Ints, times: np.ndarray, entries: Ints
) -> Quantity:
    """(scenario, group, event, time): the mean of the chances, or else of the measurement.

    That is the mean over a group's subjects i of P(event | x_i, t), with x_i as the scenario has it
    (the g-formula; Robins 1986).

    Each scenario gives covariates to the same subjects. `groups` (subject,) numbers them from 0,
    and `entries` (subject, time) says which values of the changing covariates hold.
    """
    problem, fitted, scaled = record.problem, record.parameters, record.schema.axis.to_unit(times)
    curves = column_curves(problem, fitted, scaled)
    sd = np.sqrt(fitted.variances(problem.values(scaled, fitted)) + fitted.noise_variance)
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    pools = [
        _pooled(design[subjects], curves[:, index], sd[index])
        for covariates in scenarios
        for index, design in enumerate(_designs(record.schema, covariates, times, entries))
        for subjects in members
    ]
    rows = np.concatenate([pool.design for pool in pools])
    shares = np.concatenate([pool.shares for pool in pools])[:, None]
    sizes = np.array([len(pool.shares) for pool in pools])
    when = np.repeat(np.arange(len(pools)) // len(members) % len(times), sizes)

    def average(parameters: Parameters) -> Floats:
        mean = np.einsum("nc,nc->n", rows, column_curves(problem, parameters, scaled).T[when])
        if problem.link.standardized:
            variance = parameters.variances(problem.values(scaled, parameters))[when]
            mean = problem.link.event_probability(mean, variance, parameters)
        sums = np.add.reduceat(shares * mean.reshape(len(rows), -1), sizes.cumsum() - sizes)
        return np.moveaxis(sums.reshape(len(scenarios), len(times), len(members), -1), 1, -1)

    return average


def _designs(
    schema: Schema, covariates: Covariates, times: np.ndarray, entries: Ints
) -> Iterator[Floats]:
    """At each time, the subjects' design beside the rows': shape (subject, column)."""
    design, subjects = schema.design, np.arange(len(entries))
    fixed = design.subject_design(covariates)
    if not covariates.has_changing:
        yield from [np.hstack([fixed, design.row_design(covariates, subjects, None)])] * len(times)
    elif schema.time in covariates.changing:
        for time, held in zip(times, entries.T, strict=True):
            frame = with_columns(covariates.frame(held), {schema.time: time})
            yield np.hstack([fixed, design.row_design(covariates, subjects, frame)])
    else:
        frame = covariates.frame(np.arange(len(covariates.owners)))
        rows = design.row_design(covariates, covariates.owners, frame)
        yield from (np.hstack([fixed, rows.take(held, axis=0)]) for held in entries.T)


def _pooled(design: Floats, coef: Floats, sd: float) -> _Pools:
    means = design @ coef
    bins, distinct = pd.factorize(means)
    if len(distinct) > _MAX_EXACT:
        bins = pd.factorize(np.round(means / (_BIN_WIDTH * sd)))[0]
    counts = np.bincount(bins)
    to_means = csr_array((1 / counts[bins], bins, np.arange(len(bins) + 1))).T
    return _Pools(design=to_means @ design, shares=counts / len(bins))
