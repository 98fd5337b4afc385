"""Wild measurements. Every row is searched, by a rule that such a value cannot hide from."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from fpmodel.base.arrays import Floats
from fpmodel.data.cohort import Cohort
from fpmodel.data.schema import Schema
from fpmodel.data.timeaxis import show
from fpmodel.data.units import as_text
from fpmodel.model.blocks import Block
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.likelihoods.noise import mixture_of
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.check.evidence import Comparison, normal_score

# A wild value is this many times as far from its mean as all the others: about 6 sd, if normal.
_GAP = 2
# A code for "missing" may be repeated. Past this many, it is a matter for `tails`.
_MAX_WILD = 10


def outliers(
    schema: Schema, cohort: Cohort, problem: Problem, parameters: Parameters
) -> Iterator[Comparison]:
    """The rows beyond the first wide gap among the largest errors y - mean.

    z is the normal score of P(|W - mean| > |error|), where W is a scale mixture of normals.
    """
    link, model = problem.link, problem.model(parameters)

    def on_block(block: Block) -> tuple[list[Floats], float]:
        """The row, error and K(t, t) of the farthest, and the others' sum of squared errors."""
        mean = model.on(block).predictor.mean
        errors = np.clip(mean, *link.intervals(block.panel.outcomes, parameters.link)) - mean
        far, near = np.split(np.argsort(-np.abs(errors)), [_MAX_WILD + 1])
        variances = parameters.variances(block.values[block.points[far]])
        candidates = np.array([block.rows.start + far, errors[far], variances])
        return [candidates], float(errors[near] @ errors[near])

    farthest, squares = problem.blocks().total(on_block)
    candidates, n_rows = np.hstack(farthest), problem.panel.n_rows
    rows, errors, variances = candidates[:, np.argsort(-np.abs(candidates[1]))]
    sizes = np.abs(errors[: min(_MAX_WILD, n_rows // 10) + 1])
    if not (gaps := np.flatnonzero(sizes[:-1] > _GAP * sizes[1:])).size:
        return
    count, noise = gaps[0] + 1, parameters.noise_variance
    mixture = mixture_of(noise_of(link), sizes[0] / np.sqrt(noise))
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
            f"{schema.time} = {show(cohort.times[row])}",
        )
        for row, place, who, value in zip(wild, cohort.positions[wild], ids, values, strict=True)
    ]
    yield Comparison("outlier", labels, np.ones_like(wild), errors, z, excess=np.ones(len(wild)))
