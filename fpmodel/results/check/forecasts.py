"""How each row differs from its forecast, given only its outermost unit's earlier rows.

Under the model these differences are uncorrelated and centred, even if earlier outcomes decide
who is seen again. Raw means and leave-one-out residuals are not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.base.seeds import generator
from fpmodel.compiled.filtering import Filter, to_innovations
from fpmodel.data.nesting import Nesting
from fpmodel.data.panel import Panel
from fpmodel.model.conditioning import Normal
from fpmodel.model.likelihoods.density import DensityRows
from fpmodel.model.model import BlockModel
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# A material miss is clear in a few hundred rows, so this leaves plenty for a small group.
MAX_ROWS = 2**17
# A miss must be clear between the outermost units, so their curves are thinned before they are.
_FEWEST_UNITS = 50
# The heaviest units, which hold this share of the sampling weight, are all kept.
_HEAVIEST = 0.2


class Forecasts(NamedTuple):
    """One value for each row that is checked, on the identified scale.

    Attributes
    ----------
    rows, subjects
        The row's place in the cohort, and its subject's.
    independent
        Its cluster, or else its outermost unit, numbered from 0 among those that are checked.
    mean, variance
        Of eta, given the earlier rows.
    sd
        Of W among subjects with the same covariates.
    score, information
        The derivative in `mean` of the row's log probability, and minus its second derivative.
    residual
        The quantile residual. It is empty for yes/no and grades, and without a `cdf`.
    zeros
        Whether the outcome is 0, less the chance of that. It is empty unless they are counts.
    unmeasured : float
        The share of rows that are not measured exactly, for which the filter is approximate.
    kalman : Filter
    nesting : Nesting
        Of the subjects that are checked.
    n_effects : (level,)
        How many of the filter's effects belong to each level of nesting or to those outside it.
    """

    rows: Ints
    subjects: Ints
    independent: Ints
    mean: Floats
    variance: Floats
    sd: Floats
    score: Floats
    information: Floats
    residual: Floats
    zeros: Floats
    unmeasured: float
    kalman: Filter
    nesting: Nesting
    n_effects: Ints

    def derivatives(self, columns: Floats, level: int = 0) -> Floats:
        """Of the forecasts, in the coefficients of `columns` (row, column) in the mean.

        A coefficient acts on the row's own unit of this `level`, and on no unit before it.
        """
        n_shared = np.where(self.nesting.shared > level, self.kalman.n_shared, 0)
        innovations = np.array(columns, dtype=float, order="C")
        state = np.empty((self.kalman.gains.shape[1], columns.shape[1]))
        to_innovations(self.kalman._replace(n_shared=n_shared), state, innovations)
        return innovations

    def levels(self, names: Sequence[object]) -> list["Level"]:
        """The levels of nesting, which have these `names`, from the outermost."""
        levels, ones = [], np.ones((len(self.rows), 1))
        for index, name in enumerate(names):
            offsets = self.kalman.offsets[self.nesting.offsets(index)]
            counts = np.diff(offsets)
            level = Level(
                number=index,
                name=str(name),
                starts=offsets[:-1],
                counts=counts,
                owners=np.repeat(np.arange(len(counts)), counts),
                derivative=self.derivatives(ones, index)[:, 0],
                n_effects=int(self.n_effects[index]),
            )
            levels.append(level)
        return levels


class Level(NamedTuple):
    """The units of one level of nesting, among the rows that are checked.

    Attributes
    ----------
    starts, counts : (unit,)
        Its first row, and its number of rows.
    owners, derivative : (row,)
        Its unit, and its forecast's derivative in a shift of all that unit's rows.
    """

    number: int
    name: str
    starts: Ints
    counts: Ints
    owners: Ints
    derivative: Floats
    n_effects: int

    def totals(self, values: Floats) -> Floats:
        """Each unit's sum of `values` (row, ...)."""
        return np.add.reduceat(values, self.starts)

    def before(self, values: Floats) -> Floats:
        """For each row, the sum of `values` (row, ...) over its unit's earlier rows."""
        sums = np.cumsum(values, axis=0) - values
        return sums - sums[self.starts][self.owners]

    def running_mean(self, values: Floats) -> Floats:
        """Of `values` (row, column), over each row and its unit's earlier ones."""
        seen = np.arange(1, len(values) + 1) - self.starts[self.owners]
        return (self.before(values) + values) / seen[:, None]

    def varies(self, values: np.ndarray) -> bool:
        """Whether `values` (row,) differ within any unit."""
        return bool(np.any(values != values[self.starts][self.owners]))


class _Filtered(NamedTuple):
    """As in `Forecasts`. `covariances` (row, effect) are of the effects with the row's eta."""

    mean: Floats
    variance: Floats
    score: Floats
    information: Floats
    covariances: Floats


def forecast(
    problem: Problem,
    parameters: Parameters,
    independent: Ints,
    seed: int,
    given: Normal | None = None,
) -> Forecasts:
    """Of every row, or in a large table of the rows of a random subset of the subjects.

    `independent` (subject,) is each one's independent unit. In a joint fit, every row's
    forecast is `given`, since it rests on the other outcomes too.
    """
    rng = generator((seed,))
    panel, rows = _choose(problem.panel, rng)
    part = attrs.evolve(problem, panel=panel, client=None)
    (block,) = part.blocks(panel.n_rows + panel.n_subjects).each(lambda whole: whole)
    model = problem.model(parameters).on(block)
    factors = model.predictor.factors
    loadings = model.loadings()[block.points]
    n_effects = offsets_of(np.array([factor.shape[-1] for factor in factors]))
    n_shared, subjects = n_effects[panel.nesting.shared], problem.panel.owners(rows)
    filtered = _filter(model, loadings, n_shared)
    gains = filtered.covariances * np.maximum(filtered.information, 0)[:, None]
    if given:
        mean, variance = given.mean[rows], given.variance[rows]
        tilted = model.rows.tilted(mean, variance)
        filtered = _Filtered(mean, variance, tilted.score, tilted.information, filtered.covariances)
    residual: Floats = np.empty(0)
    if not problem.link.standardized:
        uniforms = rng.random(len(rows))
        residual = model.rows.quantile_residuals(filtered.mean, filtered.variance, uniforms)
    # An outlier's information is negative under noise with heavy tails.
    information = np.maximum(filtered.information, 0)
    return Forecasts(
        rows=rows,
        subjects=subjects,
        independent=np.unique(independent[subjects], return_inverse=True)[1],
        mean=filtered.mean,
        variance=filtered.variance,
        sd=np.sqrt(np.einsum("jk,jk->j", loadings, loadings) + model.auxiliary.noise_variance),
        score=filtered.score,
        information=information,
        residual=residual,
        zeros=_excess_zeros(model, filtered),
        unmeasured=float(np.mean(~model.rows.is_measured)),
        kalman=Filter(offsets=panel.offsets, n_shared=n_shared, loadings=loadings, gains=gains),
        nesting=panel.nesting,
        n_effects=n_effects[1:],
    )


def _excess_zeros(model: BlockModel, filtered: _Filtered) -> Floats:
    """A likelihood is of counts if its distribution function jumps at 0."""
    rows = model.rows
    if not (isinstance(rows, DensityRows) and rows.gives_zeros(filtered.mean)):
        return np.empty(0)
    chances = np.exp(rows.with_outcome(0).tilted(filtered.mean, filtered.variance).log_mass)
    return (rows.outcomes[:, 0] == 0) - chances


def _filter(model: BlockModel, loadings: Floats, n_shared: Ints) -> _Filtered:
    """Assumed-density filtering (Opper 1998): each row in turn gives the effects' Gaussian its
    tilted moments. With k the covariance of the effects and eta:

        mean += k * score,    covariance -= k k' * information

    For Gaussian rows this is the Kalman filter. All outermost units take their next row together.
    A subject's first `n_shared` effects are its outer units', and go on from the subject before it.
    """
    panel, (n_rows, size) = model.block.panel, loadings.shape
    ends = panel.offsets[panel.nesting.offsets()]
    longest_first = np.argsort(-np.diff(ends), kind="stable")
    firsts, lengths = ends[:-1][longest_first], np.diff(ends)[longest_first]
    carried = np.full(n_rows, size)
    carried[panel.offsets[:-1]] = n_shared
    by_row = {name: np.empty(n_rows) for name in ("mean", "variance", "score", "information")}
    result = _Filtered(**by_row, covariances=np.empty(loadings.shape))
    means, covariances = np.zeros((len(firsts), size)), np.zeros((len(firsts), size, size))
    for position in range(lengths[0]):
        rows = firsts[lengths > position] + position
        means, covariances = means[: len(rows)], covariances[: len(rows)]
        if (carried[rows] < size).any():
            is_carried = np.arange(size) < carried[rows, None]
            means = means * is_carried
            are_carried = is_carried[:, :, None] & is_carried[:, None]
            covariances = np.where(are_carried, covariances, np.eye(size))
        with_latent = (covariances @ loadings[rows, :, None])[:, :, 0]
        mean = model.predictor.mean[rows] + np.vecdot(means, loadings[rows])
        variance = np.maximum(np.vecdot(with_latent, loadings[rows]), 0)
        tilted = model.rows.take(rows).tilted(mean, variance)
        means += with_latent * tilted.score[:, None]
        gain = with_latent * tilted.information[:, None]
        covariances -= gain[:, :, None] * with_latent[:, None]
        result.mean[rows], result.variance[rows] = mean, variance
        result.covariances[rows] = with_latent
        result.score[rows], result.information[rows] = tilted.score, tilted.information
    return result


def _choose(panel: Panel, rng: np.random.Generator) -> tuple[Panel, Ints]:
    subjects = np.arange(panel.n_subjects)
    if panel.is_weighted:
        # The fit describes the population, which a draw in proportion to the weights stands for.
        weights = panel.of_units(panel.weights, 0)
        chances = weights / np.quantile(
            weights, 1 - _HEAVIEST, weights=weights, method="inverted_cdf"
        )
        subjects = panel.nesting.members(np.flatnonzero(rng.random(len(weights)) < chances))
    if (n_rows := panel.counts[subjects].sum()) > MAX_ROWS:
        count, nesting = -(-len(subjects) * MAX_ROWS // n_rows), panel.nesting.take(subjects)
        subjects = subjects[nesting.sample(count, min(count, _FEWEST_UNITS), rng)]
    rows, counts = panel.rows_of(subjects), panel.counts[subjects]
    if np.any(np.diff(panel.times[rows]) == 0):
        # A table sorted by outcome would put the lowest of a subject's tied rows first.
        keys = rng.random(len(rows)), panel.times[rows], np.repeat(subjects, counts)
        rows = rows[np.lexsort(keys)]
    return panel.pick(subjects, counts, rows), rows
