"""Marginal standardization: groups' mean outcomes, with the subjects' curves integrated out."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from fpmodel.base.arrays import Floats, Ints, pieces
from fpmodel.base.sizes import check_entries
from fpmodel.data.columns import with_columns
from fpmodel.data.covariates import Covariates
from fpmodel.model.parameters import DIFFERENCE_STEP, Parameters
from fpmodel.results.curves import Quantity, column_curves
from fpmodel.results.outcomes import Designs, RowOutcomes, expected_outcomes, predictor_curves
from fpmodel.results.record import Grid, Record
from fpmodel.results.row_designs import row_designs

# Past so many distinct latent means, subjects are pooled in bins of this share of W's sd. That
# moves a chance by about 1e-5, and keeps the cost of a band from growing with the subjects.
_MAX_EXACT, _BIN_WIDTH = 500, 1 / 32
# Subjects times times, of which the designs are held at once.
_AT_ONCE = 2**17


class _Pools(NamedTuple):
    """Sets of one group's subjects who have like latent means and likelihoods at one time.

    Attributes
    ----------
    members : (time, subject), the set of each
    designs : each (set, column), the means of its subjects'
    cells : (set,), its time's number times the number of groups, plus its group's
    shares : (set,), of its group
    """

    members: Ints
    designs: Designs
    cells: Ints
    shares: Floats


class _Tangent(NamedTuple):
    """One scenario's `means` (time, group, event), and their `gradient` in the curves, which has
    the further axes (predictor, column)."""

    means: Floats
    gradient: Floats


@attrs.frozen(eq=False)
class Population:
    """The subjects that are averaged over.

    Attributes
    ----------
    scenarios : their covariates, under each value that they are given
    groups : (subject,), numbered from 0
    weights : (subject,)
    units : (subject,), the independent unit of each if they are a sample, and otherwise None
    events : (the link's event, event), 1 where the first is part of an event that is reported
    is_linearized : whether the averages are wanted only for small steps in the curves
    """

    record: Record
    scenarios: Sequence[Covariates]
    groups: Ints
    weights: Floats
    units: Ints | None
    events: Floats
    is_linearized: bool = False

    def averages(self, grid: Grid, centre: Parameters, shares: Floats | None = None) -> Quantity:
        """(scenario, group, event, time): the mean of the chances, or else of the outcome.

        That is the mean over a group's subjects i of P(event | x_i, t), with x_i as the scenario
        has it (the g-formula; Robins 1986). With the times' `shares`, it is their one mean.
        """
        by_cell = (self._linearized if self.is_linearized else self._exact)(grid, centre)

        def quantity(parameters: Parameters) -> Floats:
            shape = len(self.scenarios), len(grid.times), self._n_groups, -1
            means = np.moveaxis(by_cell(parameters).reshape(shape), 1, -1)
            return means if shares is None else means @ shares[:, None]

        return quantity

    def spread(self, grid: Grid, centre: Parameters, shares: Floats | None = None) -> Floats:
        """(2, ...): the deviations of the `averages` because the subjects' covariates are a sample.

        A unit's influence is the sum of w_i (P_i - mean) / sum(w) over its subjects. The two axes
        give each scenario's variance, and its covariance with the first.
        """
        parts, summed = [], np.zeros(())
        for part in self._parts(grid):
            pools = self._pools(grid, part, centre)
            influences = np.array(
                [self._influences(each, grid.scaled[part], centre) for each in pools]
            )
            if shares is None:
                parts.append(self._root(influences))
            else:
                summed = summed + influences @ shares[part, None]
        return np.concatenate(parts or [self._root(summed)], axis=-1)

    def mean_designs(self, grid: Grid) -> Floats:
        """(scenario, group, time, column)."""
        to_groups = _sums(self.groups, self._shares).toarray()
        parts = [
            [to_groups @ each.mean for each in self._designs(grid.times[p])]
            for p in self._parts(grid)
        ]
        return np.concatenate(parts, axis=1).swapaxes(1, 2)

    def check_size(self, grid: Grid) -> None:
        """Refuse too many pools, or too many numbers in their designs if those are held."""
        sizes = {"values": len(self.scenarios), "times": len(grid.times)}
        sizes["subjects"] = min(len(self.groups), _MAX_EXACT)
        if not self.is_linearized:
            sizes["columns"] = self.record.schema.design.to_terms.shape[1]
        check_entries(sizes, copies=3)

    def _parts(self, grid: Grid) -> list[slice]:
        return pieces(len(grid.times), max(_AT_ONCE // len(self.groups) // len(self.scenarios), 1))

    def _exact(self, grid: Grid, centre: Parameters) -> Quantity:
        """(scenario * cell, event). It holds the design of every pool."""
        rows, cells, weights = [], [], []
        n_cells = len(grid.times) * self._n_groups
        for part in self._parts(grid):
            for scenario, pools in enumerate(self._pools(grid, part, centre)):
                rows.append(pools.designs)
                cells.append(scenario * n_cells + part.start * self._n_groups + pools.cells)
                weights.append(pools.shares)
        place = np.concatenate(cells)
        joined = Designs._make(map(np.concatenate, zip(*rows, strict=True)))
        outcomes = self._outcomes(joined, grid.scaled, place % n_cells)
        to_cells = _sums(place, np.concatenate(weights))
        return lambda parameters: to_cells @ outcomes(parameters)

    def _linearized(self, grid: Grid, centre: Parameters) -> Quantity:
        """As `_exact`, to first order in the curves b: mean(centre) + gradient (b - b(centre)).

        The pools are then visited once, and not once for every coefficient.
        """
        problem = self.record.problem
        values = problem.process.basis.evaluate(grid.scaled)
        step = DIFFERENCE_STEP * np.sqrt(problem.total_variance(centre))
        parts = [
            [
                self._tangent(pools, values[part], centre, step)
                for pools in self._pools(grid, part, centre)
            ]
            for part in self._parts(grid)
        ]
        means = np.concatenate([[each.means for each in part] for part in parts], axis=1)
        gradient = np.concatenate([[each.gradient for each in part] for part in parts], axis=1)
        at_centre = predictor_curves(problem, values, centre)

        def by_cell(parameters: Parameters) -> Floats:
            change = predictor_curves(problem, values, parameters) - at_centre
            return means + np.einsum("stgepc,ptc->stge", gradient, change)

        return by_cell

    def _tangent(self, pools: _Pools, values: Floats, centre: Parameters, step: float) -> _Tangent:
        """By the chain rule, through a difference in each of the pools' predictors."""
        when, design = pools.cells // self._n_groups, pools.designs.mean
        outcomes = RowOutcomes(self.record.problem, pools.designs, values, when, "outcome")
        predictors, to_cells = outcomes.predictors(centre), _sums(pools.cells, pools.shares)
        at_centre, gradients = outcomes.given(centre, predictors) @ self.events, []
        for change in step * np.eye(len(predictors)):
            moved = outcomes.given(centre, predictors + change[:, None]) @ self.events
            derivatives = (moved - at_centre).T / step
            gradients.append([_sums(pools.cells, pools.shares * d) @ design for d in derivatives])
        shape, gradient = (len(values), self._n_groups), np.transpose(gradients, (2, 1, 0, 3))
        return _Tangent(
            means=(to_cells @ at_centre).reshape(*shape, -1),
            gradient=gradient.reshape(*shape, *gradient.shape[1:]),
        )

    def _outcomes(self, rows: Designs, times: Floats, cells: Ints) -> Quantity:
        when = cells // self._n_groups
        outcomes = expected_outcomes(self.record.problem, rows, times, when, "outcome")
        return lambda parameters: outcomes(parameters) @ self.events

    def _influences(self, pools: _Pools, times: Floats, centre: Parameters) -> Floats:
        """(part, event, time), for each unit's part of each group."""
        values = self._outcomes(pools.designs, times, pools.cells)(centre)
        centred = values - (_sums(pools.cells, pools.shares) @ values)[pools.cells]
        return _times(self._to_parts[0], centred[pools.members.T].mT)

    def _root(self, influences: Floats) -> Floats:
        to_groups = self._to_parts[1]
        variances = np.array([_times(to_groups, each**2) for each in influences])
        along = np.array([_times(to_groups, each * influences[0]) for each in influences])
        along /= np.sqrt(variances[0]) + 1e-300
        return np.array([along, np.sqrt(np.maximum(variances - along**2, 0))])

    def _pools(self, grid: Grid, part: slice, centre: Parameters) -> Iterator[_Pools]:
        """For each scenario, at a `part` of the times."""
        problem, times = self.record.problem, grid.scaled[part]
        curves = column_curves(problem, centre, times)
        sds = np.sqrt(centre.variances(problem.values(times, centre)) + centre.noise_variance)
        cells = (np.arange(len(times))[:, None] * self._n_groups + self.groups).ravel()
        weights = np.tile(self._shares, len(times))
        for designs in self._designs(grid.times[part]):
            means = np.einsum("tnc,ct->tn", designs.mean, curves)
            members = cells
            for values, unit in [
                (means, sds[:, None]),
                *((c, 1) for c in np.moveaxis(designs.link, 2, 0)),
                *((c, 1 / 2) for c in np.moveaxis(designs.random, 2, 0)),
            ]:
                bins, distinct = pd.factorize(values.ravel())
                if len(distinct) > _MAX_EXACT * len(times):
                    bins, distinct = pd.factorize(np.round(values / (_BIN_WIDTH * unit)).ravel())
                members = pd.factorize(members * len(distinct) + bins)[0]
            shares = np.bincount(members, weights).astype(float)
            its_cells = np.empty(len(shares), dtype=np.int64)
            its_cells[members] = cells
            to_pools = _sums(members, weights / shares[members])
            pooled = (to_pools @ each.reshape(len(members), each.shape[2]) for each in designs)
            yield _Pools(members.reshape(means.shape), Designs._make(pooled), its_cells, shares)

    def _designs(self, times: np.ndarray) -> Iterator[Designs]:
        """For each scenario. Each has the shape (time, subject, column)."""
        schema, count = self.record.schema, len(self.groups)
        subjects, entries = np.arange(count), np.tile(np.arange(count), (len(times), 1))
        if self.scenarios[0].has_changing:
            entries = self.scenarios[0].in_force(schema.axis.to_unit(times))[0].T
        for covariates, (fixed, of_entries) in zip(self.scenarios, self._coded, strict=True):
            rows, *others = (each[entries] for each in of_entries)
            if schema.time in covariates.changing:
                frame = covariates.frame(entries.ravel())
                frame = with_columns(frame, {schema.time: np.repeat(times, count)})
                flat = row_designs(schema, covariates, np.tile(subjects, len(times)), frame)
                rows, *others = (each.reshape(*entries.shape, each.shape[1]) for each in flat)
            of_subjects = np.broadcast_to(fixed, (len(times), *fixed.shape))
            yield Designs(np.concatenate([of_subjects, rows], axis=2), *others)

    @cached_property
    def _coded(self) -> list[tuple[Floats, Designs]]:
        """Each scenario's design of the subjects, and those of the rows for each of its entries."""
        schema, coded = self.record.schema, []
        for covariates in self.scenarios:
            owners, frame = np.arange(len(self.groups)), None
            if covariates.has_changing:
                owners = covariates.owners
                frame = covariates.frame(np.arange(len(owners)))
            of_rows = row_designs(schema, covariates, owners, frame)
            coded.append((schema.design.subject_design(covariates), of_rows))
        return coded

    @property
    def _n_groups(self) -> int:
        return len(self._totals)

    @cached_property
    def _totals(self) -> Floats:
        return np.bincount(self.groups, self.weights).astype(float)

    @cached_property
    def _shares(self) -> Floats:
        """(subject,): of its group."""
        return self.weights / self._totals[self.groups]

    @cached_property
    def _to_parts(self) -> tuple[csr_array, csr_array]:
        """The weighted sums of subjects into each unit's part of a group, and those into groups."""
        assert self.units is not None
        parts, keys = pd.factorize(self.units * self._n_groups + self.groups)
        return _sums(parts, self._shares), _sums(keys % self._n_groups, np.ones(len(keys)))


def _sums(labels: Ints, weights: Floats) -> csr_array:
    """The matrix that adds up weighted rows within each of the `labels`, which run from 0."""
    return csr_array((weights, labels, np.arange(len(labels) + 1))).T


def _times(matrix: csr_array, values: Floats) -> Floats:
    """The product along the first axis."""
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
