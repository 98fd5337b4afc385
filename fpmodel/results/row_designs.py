"""The designs of rows that are not in the table: any subjects, at any times."""

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Ints
from fpmodel.base.warnings import warn
from fpmodel.data.cohort import Cohort
from fpmodel.data.covariates import Covariates
from fpmodel.data.schema import Schema
from fpmodel.results.outcomes import Designs


def row_designs(
    schema: Schema, covariates: Covariates, owners: Ints, frame: pd.DataFrame | None
) -> Designs:
    """Each (row, column), for rows of the `owners`. Changing covariates come from `frame`."""
    of_terms = schema.design.row_design(covariates, owners, frame)
    link = schema.link_design(covariates, owners, frame)
    return Designs(of_terms, link, random=schema.design.random_design(covariates, owners, frame))


def row_designs_at(
    schema: Schema, cohort: Cohort, times: np.ndarray, *, quietly: bool = False, with_link: bool
) -> Designs:
    """Each (subject, time, column), or (subject, 1, column) if nothing changes.

    A changing covariate keeps its latest value, and is NaN where its subject's rows leave it open.
    Those of the likelihood's parameters count for that only `with_link`.
    """
    formula, covariates = schema.design.formula, cohort.covariates
    subjects = np.arange(len(cohort.ids))
    if not covariates.has_changing:
        return Designs._make(
            each[:, None] for each in row_designs(schema, covariates, subjects, None)
        )
    entries, is_known = covariates.in_force(schema.axis.to_unit(times))
    frame = covariates.frame(entries.ravel())
    if schema.time in frame:
        frame[schema.time] = np.tile(times, len(subjects))
    flat = row_designs(schema, covariates, np.repeat(subjects, len(times)), frame)
    designs = Designs._make(each.reshape(*entries.shape, each.shape[1]) for each in flat)
    changing = [name for name in covariates.changing if name != schema.time]
    of_mean = [
        name
        for name in changing
        if name in (*formula.mean_covariates, *formula.variance_covariates)
    ]
    of_link = [n for n in changing if any(n in part.covariates for part in formula.of_parameters)]
    for design, names in zip(designs, (of_mean, of_link, of_mean), strict=True):
        design[~is_known & bool(names)] = np.nan
    if (names := changing if with_link else of_mean) and not (quietly or is_known.all()):
        subject, time = np.argwhere(~is_known)[0]
        warn(
            f"{np.sum(~is_known):,} of {is_known.size:,} predictions are NaN, such as that of "
            f"subject {cohort.ids.tolist()[subject]!r} at {schema.time} "
            f"{schema.axis.show(times[time])}: the "
            f"value of {', '.join(names)} is not known before a subject's first row, after its "
            "last, or where rows at one time disagree. Add rows without an outcome that give it"
        )
    return designs
