"""Saving a design's smooth terms, random slopes, crossed units and groups."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.data.design import Design
from fpmodel.data.panel import Panel
from fpmodel.data.random_terms import Crossed, RandomTerms, SlopeDesign, group_labels
from fpmodel.data.smooth import Smooth
from fpmodel.storage import plain

_OF_SMOOTH = ("knots", "transform", "roughness")


def store(design: Design, panel: Panel, data: xr.Dataset) -> dict[str, Any]:
    """Put the rows' arrays in `data`, and return the rest for the JSON."""
    random = design.random
    if random.of_slopes:
        data["slope_design"] = ("row", "slope"), panel.slope_design
    if random.crossed:
        data["items"] = ("row", "crossed_unit"), panel.items
    return {
        "by": design.formula.by,
        "slopes": [
            [part.level, part.terms, part.means.tolist(), part.sds.tolist()]
            for part in random.of_slopes
        ],
        "crossed": [
            [each.name, plain.labels_to_plain(each.labels.tolist())] for each in random.crossed
        ],
        "smooths": [
            [
                each.label,
                each.column,
                each.is_constant,
                *(getattr(each, n).tolist() for n in _OF_SMOOTH),
            ]
            for each in design.smooths
        ],
    }


def restored(design: Design, about: dict[str, Any]) -> Design:
    """With those terms. Files before version 4 have none."""
    known, by = design.known, design.formula.by
    of_slopes = [
        SlopeDesign(bar, level, formula, known, terms, np.array(means), np.array(sds))
        for (bar, formula), (level, terms, means, sds) in zip(
            design.formula.of_slopes, about.get("slopes", []), strict=True
        )
    ]
    crossed = [
        Crossed(name, pd.Index(plain.from_plain(labels), tupleize_cols=False))
        for name, labels in about.get("crossed", [])
    ]
    smooths = [
        Smooth(label, column, is_constant, *map(np.array, arrays))
        for label, column, is_constant, *arrays in about.get("smooths", [])
    ]
    random = RandomTerms(of_slopes, crossed, [] if by is None else group_labels(known.fixed[by]))
    return attrs.evolve(design, smooths=smooths, random=random)
