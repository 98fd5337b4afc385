"""Whether an effect goes with the size of the units, so that it matters what is averaged over."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import stdtr

from fpmodel.base.arrays import Floats
from fpmodel.model.parameters import Parameters
from fpmodel.results.comparisons import Comparison, Stretch
from fpmodel.results.normal import NormalDistribution
from fpmodel.results.scenarios import subject_weights

# A gap is pointed out if it is clear at this level, and so many of the estimate's standard errors.
_LEVEL, _MATERIAL = 0.01, 0.5


class _Mean(NamedTuple):
    """Each comparison as it is `shown`, its `middle` on the tested scale, and the units'
    `influences` (unit, comparison) on that."""

    shown: Floats
    middle: Floats
    influences: Floats


def describe_gap(
    distribution: NormalDistribution, asked: Comparison, stretch: Stretch | None
) -> list[str]:
    """Of a clear gap between the mean over subjects and that over the independent units, if any.

    Its variance is the sum of the squared differences between each unit's two influences. Both
    means are over the `stretch` of time, or by default over the whole domain.
    """
    record, errors = distribution.record, distribution.errors
    schema, cohort = record.schema, record.cohort
    outer = schema.units[0] if schema.cluster is None else schema.cluster
    by_outer = subject_weights(schema, cohort, outer)
    # A survey's clusters are no units that anyone would want to count alike.
    if schema.survey.columns or not (np.ptp(by_outer) and errors.sandwich and errors.penalty):
        return []
    stretch = stretch or asked.stretch(schema.axis.ends, quietly=True)
    inner, other = (
        _mean(distribution, asked, stretch, each) for each in (1 + 0 * by_outer, by_outer)
    )
    gap = np.abs(inner.middle - other.middle)
    z = gap / (np.linalg.norm(inner.influences - other.influences, axis=0) + 1e-300)
    is_clear = 2 * stdtr(distribution.degrees_of_freedom, -z) < _LEVEL / len(z)
    if not np.any(
        is_told := is_clear & (gap > _MATERIAL * np.linalg.norm(inner.influences, axis=0))
    ):
        return []
    worst = np.argmax(np.where(is_told, z, 0))
    return [
        f"the effect of {asked.variable} goes with the size of the units of {outer}. Averaged over "
        f"time, it is {inner.shown[worst]:.3g} when every {schema.units[-1]} counts alike, as "
        f"here, and {other.shown[worst]:.3g} when every {outer} does. For the second, pass "
        f"unit={outer!r}"
    ]


def _mean(
    distribution: NormalDistribution, asked: Comparison, stretch: Stretch, weights: Floats
) -> _Mean:
    solved, transform = distribution.augmented(weights), asked.transform
    weighted = attrs.evolve(asked, population=attrs.evolve(asked.population, weights=weights))
    quantity = weighted.at(stretch.grid, solved.centre, stretch.shares).quantity

    def tested(parameters: Parameters) -> Floats:
        return transform.symmetric(quantity(parameters))[0].ravel()

    assert solved.influences is not None
    shown = transform.shown(quantity(solved.centre)).ravel()
    return _Mean(shown, tested(solved.centre), solved.influences @ solved.deviations(tested))
