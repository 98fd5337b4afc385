"""Version 1 fits in which scale(`CD4+`) and scale(`CD4-`) shared one mean and spread."""

import re
from collections import defaultdict
from itertools import islice, product

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.data.coding import Coding
from fpmodel.formula import names

_MAX_TRIALS = 256


def as_fitted(coding: Coding, covariates: pd.DataFrame, to_terms: Floats) -> Coding:
    """The coding that the fit used.

    Names that differed only in punctuation were taken for one, and chance chose whose state was
    kept. The file does not say, but only the right choice makes the saved design orthonormal.
    """
    alike = defaultdict(list)
    for call in coding.learned:
        key = call
        for name in covariates:
            key = key.replace(names.stand_in(name), re.sub(r"\W", "_", name))
        alike[key].append(call)
    if len(alike) == len(coding.learned):
        return coding

    def sharing(kept: tuple[str, ...]) -> Coding:
        pairs = zip(kept, alike.values(), strict=True)
        learned = {call: coding.learned[one] for one, calls in pairs for call in calls}
        return attrs.evolve(coding, learned=learned)

    def error(candidate: Coding) -> float:
        try:
            design = candidate.columns(covariates) @ to_terms
        except ValueError:
            return np.inf
        return float(np.abs(design.T @ design / len(design) - np.eye(len(to_terms))).max())

    return min([coding, *map(sharing, islice(product(*alike.values()), _MAX_TRIALS))], key=error)
