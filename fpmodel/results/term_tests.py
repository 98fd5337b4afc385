"""Whether each term of the formula has an effect, and whether that changes over time.

A curve is written in cosines of the observed times' ranks. Wald tests of the first one, the first
three and the first eight are joined by Cauchy's rule (Liu and Xie 2020), which nearly keeps its
level however they are correlated. So a smooth effect pays little for other shapes.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.data.orthonormal import CONSTANT
from fpmodel.model.parameters import Parameters
from fpmodel.results.curves import column_curves
from fpmodel.results.distribution import Law, Wald

_N_TIMES = 200
# By the number of cosines. At five visits these lose 5 points of power to the t test against a
# level, and none to Hotelling's against a trend, a crossing or a bump.
_WEIGHTS = {1: 0.4, 3: 0.4, 8: 0.2}
# One p-value next to 1 would outweigh any number of small ones.
_HIGHEST = 0.9
# With fewer degrees of freedom a test at 5% rejects about 10% if the covariance is wrong.
_FEW_DF = 4
_NONE = Wald(np.nan, 0, np.nan, np.nan)


def term_tests(law: Law) -> xr.Dataset:
    """The attribute `notes` has a line for each term that the units cannot judge in full."""
    record, design = law._record, law._record.schema.design
    problem, ranks = record.problem, (np.arange(_N_TIMES) + 0.5) / _N_TIMES
    times = np.quantile(problem.panel.times, ranks, method="nearest")
    cosines = np.cos(np.pi * np.outer(ranks, np.arange(min(problem.n_basis, max(_WEIGHTS) + 1))))
    to_terms = {term: design.to_terms[columns] for term, columns in design.groups.items()}
    to_terms |= {each.label: design.to_splines(each) for each in design.functionals}
    is_flat = {term: design.kinds[each[0]] == CONSTANT for term, each in design.groups.items()}

    def in_cosines(parameters: Parameters) -> Floats:
        return column_curves(problem, parameters, times, "marginal") @ cosines

    rows, notes = [], list[str]()
    found = np.array([in_cosines(law._centre), *law._deviations(in_cosines)])
    for term, weights in to_terms.items():
        own = (weights @ found)[:, :, : 1 if is_flat.get(term) else None]
        own /= np.linalg.norm(own[1:], axis=(0, 2))[:, None]
        parts = _nested(law, own)
        rows.append([_joined(parts), _joined(_nested(law, own[:, :, 1:]))])
        notes.extend(_notes(law, term, parts))
    variables = {
        prefix + name: ("term", [getattr(row[index], name) for row in rows])
        for names in (["statistic", "p_value"], ["df"])
        for index, prefix in enumerate(["", "constant_"])
        for name in names
    }
    return xr.Dataset(variables, {"term": list(to_terms)}, {"notes": "\n".join(notes)})


def _nested(law: Law, found: Floats) -> list[tuple[float, Wald]]:
    """Weighted tests of ever more cosines. `found` (1 + part, column, cosine) starts with the
    centre, and goes on with its deviations."""
    parts: list[tuple[float, Wald]] = []
    for count, weight in _WEIGHTS.items():
        own = found[:, :, :count].reshape(len(found), -1)
        # Few visits leave some cosines with nothing of their own.
        _, sizes, axes = np.linalg.svd(own[1:], full_matrices=False)
        own = own @ (axes[sizes > 1e-6].T / sizes[sizes > 1e-6])
        if not (own.size and (wald := law._wald(own[0], own[1:]))):
            break
        # So many shapes among so few units would only dilute the other tests.
        if parts and wald.df < own.shape[1] / 2:
            break
        parts.append((weight, wald))
    return parts


def _joined(parts: list[tuple[float, Wald]]) -> Wald:
    """The clearest of the tests, with the p-value of them all."""
    if not parts:
        return _NONE
    clearest = min((wald for _, wald in parts), key=lambda wald: wald.p_value)
    weights, p_values = np.transpose([(weight, wald.p_value) for weight, wald in parts])
    p_values = np.clip(p_values, 1e-300, max(clearest.p_value, _HIGHEST))
    cauchy = np.average(1 / np.tan(np.pi * p_values), weights=weights)
    return clearest._replace(p_value=float(np.arctan2(1, cauchy) / np.pi))


def _notes(law: Law, term: str, parts: list[tuple[float, Wald]]) -> Iterator[str]:
    units = law._record.schema.independent_units
    if not parts:
        yield f"{term} has no p-value: it rests on one or two {units}, or has about as many levels"
        return
    if (first := parts[0][1]).left_out:
        yield f"the test of {term} leaves out contrasts that rest on one or two {units}"
    if first.df < _FEW_DF:
        yield (
            f"{term} rests on a few {units}, which give it only {first.df:.1f} degrees of freedom, "
            "so its p-values and bands are rough"
        )
