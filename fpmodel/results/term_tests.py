"""Whether each term of the formula has an effect, and whether that changes over time."""

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.data.orthonormal import CONSTANT
from fpmodel.model.parameters import Parameters
from fpmodel.results.curves import column_curves
from fpmodel.results.law import Law

_N_TESTED_TIMES = 50


def term_tests(law: Law) -> xr.Dataset:
    record, design = law._record, law._record.schema.design
    shares = (np.arange(_N_TESTED_TIMES) + 0.5) / _N_TESTED_TIMES
    unit = np.quantile(record.cohort.panel.times, shares)
    to_terms = {term: design.to_terms[columns] for term, columns in design.groups.items()}
    to_terms |= {each.label: design.to_splines(each) for each in design.functionals}
    is_flat = {term: design.kinds[each[0]] == CONSTANT for term, each in design.groups.items()}

    def curves(parameters: Parameters) -> Floats:
        return column_curves(record.problem, parameters, unit)

    rows = []
    found = np.array([curves(law._centre), *law._deviations(curves, of_sampling=True)])
    for term, weights in to_terms.items():
        own = weights @ found
        trend = own - own.mean(axis=-1, keepdims=True)
        varies = np.abs(trend[1:]).max() > 1e-6 * np.abs(own[1:]).max()
        has_trend = varies and not is_flat.get(term)
        rows.append([*law._test(own), *(law._test(trend) if has_trend else [np.nan] * 2)])
    names = "statistic", "p_value", "constant_statistic", "constant_p_value"
    variables = {name: ("term", each) for name, each in zip(names, np.transpose(rows), strict=True)}
    return xr.Dataset(variables, {"term": list(to_terms)})
