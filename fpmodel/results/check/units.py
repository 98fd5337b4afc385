"""Whether outer units differ as much as their fitted covariance says.

A standardized model ties the noise to the total variance at each time. Where the data disagree, the
many inner curves outvote the few outer ones, whose variance is bent to make up the total.
"""

from collections.abc import Iterator

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.importance import unit_effects
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.check.evidence import Comparison, units_in_cells, variance_test
from fpmodel.results.check.partitions import Partition

# The least material error in a unit's share of the variance.
_SHARE = 0.1


def unit_spreads(
    problem: Problem, parameters: Parameters, times: Floats, stretches: Partition, independent: Ints
) -> Iterator[Comparison]:
    """The sd of the units' expected curves over what it should be, in stretches of `times`.

    The variance between n units has n - 1 degrees of freedom, since their mean is fitted.
    """
    values = problem.values(stretches.total(times) / stretches.total(), parameters)
    names, outer = problem.panel.nesting.names, unit_effects(problem, parameters)[:-1]
    padded = np.pad(values, ((0, 0), (0, problem.panel.slope_design.shape[1])))
    n_units = units_in_cells(stretches, independent)
    for name, curves, unit in zip(names, outer, parameters.by_unit, strict=False):
        seen = np.mean((curves.means @ padded.T) ** 2, axis=0)
        expected = np.diag(padded @ curves.covariance @ padded.T)
        ratio, df = seen / expected, len(curves.means) - 1
        evidence = variance_test(ratio * (df + 1) / df, df, n_units)
        alone, total, change = unit.variances(values), parameters.variances(values), seen - expected
        error = np.abs((alone + change) / (total + change) - alone / total)
        labels = [(str(name), stretch) for _, stretch in stretches.labels]
        yield Comparison(
            "units", labels, stretches.total(), np.sqrt(ratio), error / _SHARE, evidence
        )
