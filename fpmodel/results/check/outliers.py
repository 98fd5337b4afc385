"""Wild measurements. Every row is searched, by a rule that such a value cannot hide from."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from fpmodel.base.arrays import Floats
from fpmodel.data.cohort import Cohort
from fpmodel.data.schema import Schema
from fpmodel.data.units import as_text
from fpmodel.model.blocks import Block
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.likelihoods.noise import mixture_of
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.check.evidence import Comparison, Evidence, effective_units, normal_score

# A wild value is this many times as far from its mean as all the others: about 6 sd, if normal.
_GAP = 2
# A code for "missing" may be repeated. Past this many, it is a matter for `tails`.
_MAX_WILD = 10
# The tail's own spacing is read from so many of the next errors, and a gap must be this rare in it.
_N_NEXT, _RARE = 10, 0.01


def outliers(
    schema: Schema, cohort: Cohort, problem: Problem, parameters: Parameters
) -> Iterator[Comparison]:
    """The rows beyond the first wide gap among the largest errors y - mean.

    z is the normal score of P(|W - mean| > |error|), where W is a scale mixture of normals.
    """
    link, model = problem.link, problem.model(parameters)

    def on_block(block: Block) -> tuple[list[Floats], float]:
        """The row, error and K(t, t) of the farthest, and the others' sum of squared errors."""
        rows = model.on(block)
        mean, ends = rows.predictor.mean, link.intervals(block.panel.outcomes, rows.auxiliary.link)
        errors = np.clip(mean, *ends) - mean
        far, near = np.split(np.argsort(-np.abs(errors)), [_MAX_WILD + _N_NEXT + 1])
        variances = np.sum(rows.loadings()[block.points[far]] ** 2, axis=1)
        candidates = np.array([block.rows.start + far, errors[far], variances])
        return [candidates], float(errors[near] @ errors[near])

    farthest, squares = problem.blocks().total(on_block)
    candidates, n_rows = np.hstack(farthest), problem.panel.n_rows
    rows, errors, variances = candidates[:, np.argsort(-np.abs(candidates[1]))]
    if not (count := _count_wild(np.abs(errors), most=min(_MAX_WILD, n_rows // 10))):
        return
    noise = parameters.noise_variance
    mixture = mixture_of(noise_of(link), abs(errors[0]) / np.sqrt(noise))
    sd = np.sqrt((squares + errors[count:] @ errors[count:]) / (n_rows - count))
    wild, errors, variances = rows[:count].astype(np.int64), errors[:count], variances[:count, None]
    # The value inflates the fitted variances, so they are cut back to what the other rows allow.
    shrink = np.minimum(1, (_GAP * sd) ** 2 / (variances + noise))
    sds = np.sqrt(shrink * (variances + noise * mixture.variances))
    z = normal_score(2 * ndtr(-np.abs(errors[:, None]) / sds) @ mixture.chances) * np.sign(errors)
    lower, upper = link.intervals(cohort.panel.outcomes[wild], parameters.link)
    values = np.where(errors > 0, lower, upper)
    ids = as_text(cohort.ids[cohort.panel.owners(wild)])
    outcome, units = schema.design.formula.outcome_name, "/".join(map(str, schema.units))
    labels = [
        (
            f"row {place} ({units} = {who}, {outcome} = {value:.10g})",
            f"{schema.time} = {schema.axis.show(cohort.times[row])}",
        )
        for row, place, who, value in zip(wild, cohort.positions[wild], ids, values, strict=True)
    ]
    # A row is judged by the spread of all the others, so its test rests on all the units.
    n_units = effective_units(np.bincount(cohort.independent, cohort.panel.counts))
    evidence = Evidence(z, gain=z**2, n_units=np.repeat(n_units, count))
    yield Comparison("outlier", labels, np.ones_like(wild), errors, np.ones(count), evidence)


def _count_wild(sizes: Floats, most: int) -> int:
    """How many of the falling `sizes` x lie beyond a gap that a long tail would not leave.

    In a Pareto tail, g_k = k log(x_k / x_(k+1)) are independent and exponential (Hill 1975). So
    with S the sum of the next m, a gap as wide as g_k has the chance (1 + g_k / S)^-m.
    """
    ratios = sizes[:-1] / sizes[1:]
    spacings = np.arange(1, len(sizes)) * np.log(ratios)
    for k in np.flatnonzero(ratios[:most] > _GAP):
        following = spacings[k + 1 :][:_N_NEXT]
        following = following[np.isfinite(following)]
        if not following.size or (1 + spacings[k] / following.sum()) ** -len(following) < _RARE:
            return int(k) + 1
    return 0
