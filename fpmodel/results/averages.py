"""Marginal standardization: groups' mean outcomes, with the subjects' curves integrated out."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.covariates import Covariates
from fpmodel.data.schema import Schema
from fpmodel.model.parameters import Parameters
from fpmodel.results.curves import column_curves
from fpmodel.results.distribution import Quantity
from fpmodel.results.record import Record

# Past so many distinct latent means, subjects are pooled in bins of this share of W's sd. That
# moves a chance by about 1e-5, and keeps the cost of a band from growing with the subjects.
_MAX_EXACT, _BIN_WIDTH = 500, 1 / 32


def averages(
    record: Record, scenarios: Sequence[Covariates], groups: Ints, times: np.ndarray, entries: Ints
) -> Quantity:
    """(scenario, group, event, time): the mean of the chances, or else of the measurement.

    Each scenario gives covariates to the same subjects. `groups` (subject,) numbers them from 0,
    and `entries` (subject, time) says which values of the changing covariates hold.
    """
    problem, fitted, unit = record.problem, record.parameters, record.schema.axis.to_unit(times)
    curves = column_curves(problem, fitted, unit)
    sd = np.sqrt(fitted.variances(problem.values(unit, fitted)) + fitted.noise_variance)
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    pools = [
        _pooled(design[own], curves[:, index], sd[index])
        for covariates in scenarios
        for index, design in enumerate(_designs(record.schema, covariates, times, entries))
        for own in members
    ]
    rows, shares = (np.concatenate(each) for each in zip(*pools, strict=True))
    sizes = np.array([len(each) for _, each in pools])
    when = np.repeat(np.arange(len(pools)) // len(members) % len(times), sizes)

    def average(parameters: Parameters) -> Floats:
        mean = np.einsum("nc,nc->n", rows, column_curves(problem, parameters, unit).T[when])
        if problem.link.standardized:
            spread = parameters.variances(problem.values(unit, parameters))[when]
            mean = problem.link.event_probability(mean, spread, parameters)
        sums = np.add.reduceat(
            shares[:, None] * mean.reshape(len(rows), -1), sizes.cumsum() - sizes
        )
        return np.moveaxis(sums.reshape(len(scenarios), len(times), len(members), -1), 1, -1)

    return average


def _designs(
    schema: Schema, covariates: Covariates, times: np.ndarray, entries: Ints
) -> Iterator[Floats]:
    """At each time, the subjects' design beside the rows': shape (subject, column)."""
    design, subjects = schema.design, np.arange(len(entries))
    own = design.subject_design(covariates)
    if not covariates.has_changing:
        yield from [np.hstack([own, design.row_design(covariates, subjects, None)])] * len(times)
    elif schema.time in covariates.changing:
        for time, held in zip(times, entries.T, strict=True):
            frame = covariates.frame(held).assign(**{schema.time: time})
            yield np.hstack([own, design.row_design(covariates, subjects, frame)])
    else:
        frame = covariates.frame(np.arange(len(covariates.owners)))
        rows = design.row_design(covariates, covariates.owners, frame)
        yield from (np.hstack([own, rows.take(held, axis=0)]) for held in entries.T)


def _pooled(design: Floats, coef: Floats, sd: float) -> tuple[Floats, Floats]:
    """The mean row of each set of subjects whose latent means are alike, and its share of them."""
    means = design @ coef
    bins, distinct = pd.factorize(means)
    if len(distinct) > _MAX_EXACT:
        bins = pd.factorize(np.round(means / (_BIN_WIDTH * sd)))[0]
    counts = np.bincount(bins)
    to_means = csr_array((1 / counts[bins], bins, np.arange(len(bins) + 1))).T
    return to_means @ design, counts / len(bins)
