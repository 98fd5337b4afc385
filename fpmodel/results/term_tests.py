"""Whether each term of the formula has an effect, and whether that changes over time.

A curve is written in cosines of the observed times' ranks. Wald tests of the first one, the first
three and the first eight are joined by Cauchy's rule (Liu and Xie 2020), which nearly keeps its
level however they are correlated. So a smooth effect pays little for other shapes.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.data.orthonormal import CONSTANT
from fpmodel.model.parameters import Parameters
from fpmodel.results.crossing import Crossing
from fpmodel.results.curves import column_curves
from fpmodel.results.degrees_of_freedom import FEW_DF
from fpmodel.results.distribution import Distribution, Wald

_N_TIMES = 200
# By the number of cosines. At five visits these lose 5 points of power to the t test against a
# level, and none to Hotelling's against a trend, a crossing or a bump.
_WEIGHTS = {1: 0.4, 3: 0.4, 8: 0.2}
# A smooth term is tested in its level and its trend over time.
_SMOOTH_COSINES = 2
# One p-value next to 1 would outweigh any number of small ones.
_HIGHEST = 0.9
_NONE = Wald(statistic=np.nan, df=np.nan, p_value=np.nan)


class TermShapes(NamedTuple):
    """A term's `shapes` (1 + axis, column, cosine), which start with the centre and go on with its
    deviations. If it cannot be tested there are none, for a `reason`."""

    shapes: Floats | None
    reason: str = ""


def term_shapes(distribution: Distribution) -> dict[str, TermShapes]:
    """Each column is in units of its deviations."""
    record, design = distribution.record, distribution.record.schema.design
    support, (visits, counts) = record.support, record.problem.panel.time_counts
    to_terms = {term: design.to_terms[columns] for term, columns in design.groups.items()}
    to_terms |= {term.label: design.to_splines(term) for term in design.functionals}
    is_flat = {term: design.kinds[places[0]] == CONSTANT for term, places in design.groups.items()}
    is_flat["Intercept"] = design.formula.right.has_level_intercept
    to_terms |= {each.label: design.to_smooth(each) for each in design.smooths}
    result, known = {}, dict[bytes, Floats]()
    for term, weights in to_terms.items():
        is_seen = np.asarray(~support.hides(weights[:, None], visits).any(axis=0))
        if reason := _untested(distribution.crossing, term, weights, is_seen):
            result[term] = TermShapes(None, reason)
            continue
        if (key := is_seen.tobytes()) not in known:
            known[key] = _in_cosines(distribution, visits[is_seen], counts[is_seen])
        shapes = (weights @ known[key])[:, :, : 1 if is_flat.get(term) else None]
        result[term] = TermShapes(shapes / np.linalg.norm(shapes[1:], axis=(0, 2))[:, None])
    return result


def term_tests(distribution: Distribution) -> xr.Dataset:
    smooths = [each.label for each in distribution.record.schema.design.smooths]
    return judge_terms(distribution, term_shapes(distribution), smooths)


def judge_terms(
    distribution: Distribution, terms: dict[str, TermShapes], smooths: Collection[str] = ()
) -> xr.Dataset:
    """The attribute `notes` has a line for each term that the units cannot judge in full."""
    record, rows, notes = distribution.record, [], list[str]()
    for term, each in terms.items():
        if (shapes := each.shapes) is None:
            rows.append([_NONE] * 3)
            notes.append(each.reason)
            continue
        if term in smooths:
            # Its splines run from the smoothest to the roughest too, and so take the cosines'
            # place.
            shapes = shapes[:, :, :_SMOOTH_COSINES].mT
            parts = shapes, shapes[:, 1:], shapes[:, :, 1:]
        else:
            parts = shapes, shapes[:, :, 1:], shapes[:, :, :0]
        tests, *others = (_nested(distribution, each) for each in parts)
        rows.append([*map(_joined, [tests, *others])])
        notes.extend(_notes(term, tests, record.schema.independent_units))
    variables = {
        prefix + name: ("term", [getattr(row[index], name) for row in rows])
        for names in (["statistic", "p_value"], ["df"])
        for index, prefix in enumerate(["", "constant_"])
        for name in names
    }
    if smooths:
        variables["linear_p_value"] = "term", [row[2].p_value for row in rows]
    return xr.Dataset(variables, {"term": list(terms)}, {"notes": "\n".join(notes)})


def _untested(crossing: Crossing | None, term: str, weights: Floats, is_seen: Bools) -> str:
    if not is_seen.any():
        return f"{term} has no p-value: at no time do all its columns vary"
    if crossing and crossing.confounds(weights).any():
        return crossing.explain(term)
    return ""


def _in_cosines(distribution: Distribution, visits: Floats, counts: Ints) -> Floats:
    """(1 + axis, column, cosine): the centre and its deviations, over `counts` rows at `visits`."""
    problem, ranks = distribution.record.problem, (np.arange(_N_TIMES) + 0.5) / _N_TIMES
    times = np.quantile(visits, ranks, weights=counts, method="inverted_cdf")
    cosines = np.cos(np.pi * np.outer(ranks, np.arange(min(problem.n_basis, max(_WEIGHTS) + 1))))

    def in_cosines(parameters: Parameters) -> Floats:
        return column_curves(problem, parameters, times, "marginal") @ cosines

    return np.array([in_cosines(distribution.centre), *distribution.deviations(in_cosines)])


def _nested(distribution: Distribution, shapes: Floats) -> list[Wald]:
    """Tests of ever more cosines, in the order of `_WEIGHTS`. `shapes` (1 + axis, column, cosine)
    starts with the centre, and goes on with its deviations."""
    tests: list[Wald] = []
    for count in _WEIGHTS:
        leading = shapes[:, :, :count].reshape(len(shapes), -1)
        # Few visits leave some cosines aliased with the others.
        svd = np.linalg.svd(leading[1:], full_matrices=False)
        whitened = leading @ (svd.Vh[svd.S > 1e-6].T / svd.S[svd.S > 1e-6])
        if not (whitened.size and (wald := distribution.wald(whitened[0], whitened[1:]))):
            break
        # So many shapes among so few units would only dilute the other tests.
        if tests and wald.df < whitened.shape[1] / 2:
            break
        tests.append(wald)
    return tests


def _joined(tests: list[Wald]) -> Wald:
    """The clearest test, with the p-value of them all: cot(pi p) = sum of w_k cot(pi p_k)."""
    if not tests:
        return _NONE
    clearest = min(tests, key=lambda wald: wald.p_value)
    p_values = np.clip([wald.p_value for wald in tests], 1e-300, max(clearest.p_value, _HIGHEST))
    cauchy = np.average(1 / np.tan(np.pi * p_values), weights=[*_WEIGHTS.values()][: len(tests)])
    return clearest._replace(p_value=float(np.arctan2(1, cauchy) / np.pi))


def _notes(term: str, tests: list[Wald], units: str) -> Iterator[str]:
    if not tests:
        yield f"{term} has no p-value: it rests on one or two {units}, or has about as many levels"
        return
    if (first := tests[0]).left_out:
        yield f"the test of {term} leaves out contrasts that rest on one or two {units}"
    if first.df < FEW_DF:
        yield (
            f"{term} rests on a few {units}, which give it only {first.df:.1f} degrees of freedom, "
            "so its p-values and bands are rough"
        )
