"""One test of a term across all the outcomes whose formulas have it."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.results.distribution import Distribution
from fpmodel.results.term_tests import TermShapes, judge_terms, term_shapes


def joint_tests(joint: Distribution, own: Sequence[Distribution]) -> xr.Dataset:
    """The outcomes' distributions have the same axes, so a term's columns in all of them are tested
    as a factor's columns are in one. `constant(x)` is the same term as `x`."""
    shapes, names = defaultdict[str, list[Floats]](list), defaultdict[str, list[str]](list)
    for distribution in own:
        for label, each in term_shapes(distribution).items():
            term = label.removeprefix("constant(")[:-1] if label.startswith("constant(") else label
            if each.shapes is not None and term != "Intercept":
                is_smooth = any(s.label == label for s in distribution.record.schema.design.smooths)
                # A smooth term's splines take the cosines' place, for its level over time.
                shapes[term].append(each.shapes[:, :, :1].mT if is_smooth else each.shapes)
                names[term].append(distribution.record.schema.design.formula.outcome_name)
    terms = {term: TermShapes(_side_by_side(each)) for term, each in shapes.items()}
    tests = judge_terms(joint, terms)
    return tests.assign_coords(outcomes=("term", [", ".join(names[term]) for term in terms]))


def _side_by_side(shapes: Sequence[Floats]) -> Floats:
    width = max(each.shape[2] for each in shapes)
    padded = [np.pad(each, ((0, 0), (0, 0), (0, width - each.shape[2]))) for each in shapes]
    return np.concatenate(padded, axis=1)
