"""How each row differs from its forecast, given only its outermost unit's earlier rows.

Under the model these differences are uncorrelated and centred, even if earlier outcomes decide
who is seen again. Raw means and leave-one-out residuals are not.
"""

from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.base.seeds import generator
from fpmodel.compiled.filtering import filter_rows, whiten
from fpmodel.compiled.simd import pad
from fpmodel.data.panel import Panel
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.target import Target

# A material miss is clear in a few hundred rows, so this leaves plenty for a small group.
MAX_ROWS = 2**17
# A miss must be clear between the outermost units, so their curves are thinned before they are.
_FEWEST_UNITS = 50


class Forecasts(NamedTuple):
    """One value for each row that is checked, on the identified scale.

    Attributes
    ----------
    rows, subjects
        The row's place in the cohort, and its subject's.
    mean, variance
        The forecast of W, and the variance of Z about it.
    sd
        Of W among subjects with the same covariates.
    pull, bend
        The slope in `mean` of the row's log-probability, and minus its curvature.
    residual
        The quantile residual. It is empty unless the outcome is measured.
    loadings, gains : (row, rank)
        Z's on all units' effects, and how far their forecast moves with the row's W.
    kept : (subject,)
        How many of those effects each subject has in common with the one before it.
    """

    rows: Ints
    subjects: Ints
    mean: Floats
    variance: Floats
    sd: Floats
    pull: Floats
    bend: Floats
    residual: Floats
    loadings: Floats
    gains: Floats
    kept: Ints

    def slopes(self, columns: Floats) -> Floats:
        """Of the forecasts, in the coefficients of `columns` (row, column) in the mean."""
        offsets = np.flatnonzero(np.diff(self.subjects, prepend=-1, append=-1))
        padded = pad(columns)
        work = np.empty((self.gains.shape[1], padded.shape[1]))
        whiten(offsets, self.kept, self.loadings, self.gains, work, padded)
        return padded[:, : columns.shape[1]]


def forecast(problem: Problem, parameters: Parameters, seed: int) -> Forecasts:
    """Of every row, or in a large table of the rows of a random subset of the subjects."""
    rng, law = generator((seed,)), problem.noise_law
    panel, rows = _choose(problem.panel, rng)
    blocks, all_uniforms = attrs.evolve(problem, panel=panel).blocks(), rng.random(len(rows))

    def on_block(block: Block, uniforms: Floats) -> tuple[np.ndarray, ...]:
        target, scale = block.target(parameters)
        inner = target.grid_loadings
        columns = [*(inner @ unit.loadings for unit in target.outer), inner]
        target = attrs.evolve(target, grid_loadings=np.hstack(columns), outer=())
        kept = offsets_of(np.array([each.shape[1] for each in columns]))[block.panel.nesting.shared]
        found, gains = filter_rows(target.packed, law, kept)
        mean = found[:, 0] / scale
        residual: Floats = np.empty(0)
        if parameters.row_coef.size:
            mean += block.shift(parameters)
        if not block.model.link.standardized:
            residual = quantile_residuals(target, law, found[:, :2], uniforms)
        sd = np.sqrt(np.sum(target.grid_loadings**2, axis=1) + target.grid_noise_sd**2)
        variance, pull = found[:, 1] / scale**2, found[:, 2] * scale
        # An outlier's curvature is negative under noise with heavy tails.
        bend = np.maximum(found[:, 3], 0) * scale**2
        loadings = target.grid_loadings[target.points] / scale[:, None]
        gains = gains[:, : target.rank] * (bend / scale)[:, None]
        return (
            mean,
            variance,
            sd[target.points] / scale,
            pull,
            bend,
            residual,
            loadings,
            gains,
            kept,
        )

    parts = blocks.each(on_block, blocks.cut(lambda _, own: all_uniforms[own]))
    subjects = problem.panel.owners(rows)
    return Forecasts(rows, subjects, *map(np.concatenate, zip(*parts, strict=True)))


def quantile_residuals(target: Target, law: Floats, forecasts: Floats, uniforms: Floats) -> Floats:
    """Normal scores of W, placed within its interval by `uniforms`.

    `forecasts` (row, 2) holds the mean and the variance of Z at each row.
    """
    noise = target.grid_noise_sd[target.points] ** 2
    sds = np.sqrt(forecasts[:, 1] + law[:, [1]] * noise)

    def log_below(ends: Floats) -> Floats:
        return logsumexp(log_ndtr(ends / sds), axis=0, b=law[:, [0]])

    low, high = target.lower - forecasts[:, 0], target.upper - forecasts[:, 0]
    # The law is symmetric, so work in the lower tail, where small chances keep their digits.
    sign = np.where(low > -high, -1.0, 1.0)
    low, high = np.sort([sign * low, sign * high], axis=0)
    chance = np.logaddexp(log_below(low) + np.log1p(-uniforms), log_below(high) + np.log(uniforms))
    return sign * ndtri_exp(chance)


def _choose(panel: Panel, rng: np.random.Generator) -> tuple[Panel, Ints]:
    subjects = np.arange(panel.n_subjects)
    if panel.n_rows > MAX_ROWS:
        count = -(-panel.n_subjects * MAX_ROWS // panel.n_rows)
        subjects = panel.nesting.sample(count, min(count, _FEWEST_UNITS), rng)
    rows, counts = panel.rows_of(subjects), panel.counts[subjects]
    if np.any(np.diff(panel.times[rows]) == 0):
        # A table sorted by outcome would put the lowest of a subject's tied rows first.
        keys = rng.random(len(rows)), panel.times[rows], np.repeat(subjects, counts)
        rows = rows[np.lexsort(keys)]
    return panel.pick(subjects, counts, rows), rows
