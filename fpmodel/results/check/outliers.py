"""Wild measurements. Every row is searched, by a rule that such a value cannot hide from."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from fpmodel.base.arrays import Floats
from fpmodel.compiled.threads import in_parallel
from fpmodel.data.cohort import Cohort
from fpmodel.data.schema import Schema
from fpmodel.data.timeaxis import show
from fpmodel.data.units import as_text
from fpmodel.marginal.propagation import BLOCK_ROWS
from fpmodel.model.blocks import Block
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
    def on_block(block: Block) -> Floats:
        target = problem.target(block, parameters)[0]
        errors = np.clip(target.mean, target.lower, target.upper) - target.mean
        return np.array([errors, parameters.variances(block.values)[block.points]])

    errors, spreads = np.hstack(in_parallel(on_block, problem.blocks(BLOCK_ROWS)))
    order = np.argsort(-np.abs(errors))
    sizes = np.abs(errors[order[: min(_MAX_WILD, len(order) // 10) + 1]])
    if not (gaps := np.flatnonzero(sizes[:-1] > _GAP * sizes[1:])).size:
        return
    wild, rest = np.split(order, [gaps[0] + 1])
    chances, variances = problem.noise_law.T
    sd, noise = np.sqrt(np.mean(errors[rest] ** 2)), parameters.noise_variance
    # The value inflates the fitted variances, so they are cut back to what the other rows allow.
    shrink = np.minimum(1, (_GAP * sd) ** 2 / (spreads[wild, None] + noise))
    sds = np.sqrt(shrink * (spreads[wild, None] + noise * variances))
    z = normal_score(2 * ndtr(-np.abs(errors[wild, None]) / sds) @ chances) * np.sign(errors[wild])
    lower, upper = problem.link.intervals(cohort.panel.outcomes[wild], parameters.link)
    values, ids = (
        np.where(errors[wild] > 0, lower, upper),
        as_text(cohort.ids)[cohort.panel.owners()[wild]],
    )
    outcome, units = schema.design.formula.outcome_name, "/".join(map(str, schema.units))
    labels = [
        (
            f"row {cohort.positions[row]} ({units} = {who}, {outcome} = {value:.10g})",
            f"{schema.time} = {show(cohort.times[row])}",
        )
        for row, who, value in zip(wild, ids, values, strict=True)
    ]
    yield Comparison("outlier", labels, np.ones_like(wild), errors[wild], z, np.ones(len(wild)))
