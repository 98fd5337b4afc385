"""Intervals for new counts and measurements, at the rows of a table that have no outcome yet."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from fpmodel.base.arrays import Floats, Ints, pieces
from fpmodel.base.seeds import generator
from fpmodel.base.validators import check_between
from fpmodel.data.columns import as_frame, select
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.rows import row_mean
from fpmodel.results.given import Given, OwnRows
from fpmodel.results.new_outcomes import drawn_outcomes
from fpmodel.results.predictions import warn_of_strangers
from fpmodel.results.record import Record, observation_coords

N_DRAWS = 20_000
# Rows whose draws are held at once.
_AT_ONCE = 128
# Apart from the streams of a fit and of `Fit.simulate`.
_STREAM = 2**31 + 2


def forecast(
    record: Record,
    table: Any,
    curves: Any,
    level: float,
    sets: Sequence[Parameters],
    others: Given | None = None,
) -> xr.Dataset:
    """From draws of the subject's curve given its rows, and then of an outcome given the curve.

    With several outcomes, `others` has the rows of them all.
    """
    check_between("level", level, 0, 1)
    link, table = record.problem.link, as_frame(table, [])
    if link.standardized:
        raise ValueError("a yes/no or graded outcome has no interval: predict gives its chances")
    planned = record.schema.read(table, link, curves, as_planned=True)
    given = record.read(table, curves)
    if not (wanted := np.flatnonzero(~np.isin(planned.positions, given.positions))).size:
        raise ValueError("the table has no row to forecast: add rows whose outcome is missing")
    warn_of_strangers(record, given)
    subjects = given.ids.get_indexer(planned.ids)[planned.panel.owners(wanted)]
    columns = select(table, link.columns).iloc[planned.positions]
    new = record.problem_on(planned.panel)
    known = others or OwnRows(record.problem_on(given.panel), sets)
    tail, rng, parts = (1 - level) / 2, generator((record.seed,), _STREAM), []
    for part in pieces(len(wanted), _AT_ONCE):
        rows = _Rows(record, new, wanted[part], columns.iloc[wanted[part]], known, subjects[part])
        draws = np.hstack([rows.draws(sets, index, rng) for index in range(len(sets))])
        quantiles = np.quantile(draws, [0.5, tail, 1 - tail], axis=1, method="inverted_cdf")
        parts.append([draws.mean(axis=1), *quantiles])
    names = "expected", "median", "lower", "upper"
    variables = {n: ("observation", each) for n, each in zip(names, np.hstack(parts), strict=True)}
    result = xr.Dataset(variables, observation_coords(planned, wanted), {"level": level})
    return result.sortby("observation")


@attrs.frozen(eq=False)
class _Rows:
    """Some `rows` of the problem `new`, with the `columns` that the likelihood reads. They belong
    to these `subjects` among those whose outcomes are `known`."""

    record: Record
    new: Problem
    rows: Ints
    columns: pd.DataFrame
    known: Given
    subjects: Ints

    def draws(self, sets: Sequence[Parameters], index: int, rng: Generator) -> Floats:
        """(row, draw), under one of the `sets` of parameters."""
        parameters, count = sets[index], -(-N_DRAWS // len(sets))
        mean, latent = row_mean(self.new, parameters, self.rows), np.empty((len(self.rows), count))
        for subject, posterior in self.known.map(
            index, lambda *pair: pair, np.unique(self.subjects)
        ):
            its = self.subjects == subject
            centres, variance = posterior.at(mean.values[its])
            points = rng.choice(len(centres), count, p=posterior.masses)
            spread = rng.standard_normal((count, len(variance))) * np.sqrt(
                variance + mean.variance[its]
            )
            latent[its] = (centres[points] + spread + mean.shift[its]).T
        repeated = np.repeat(np.arange(len(self.rows)), count)
        auxiliary = self.new.auxiliary(parameters, self.new.panel.link_design[self.rows])
        columns = self.columns.iloc[repeated]
        drawn = drawn_outcomes(self.record, latent.ravel(), auxiliary.take(repeated), columns, rng)
        return np.asarray(drawn, dtype=float).reshape(latent.shape)
