"""The visits of a fit by visit: their order, and whether the table can settle each of them."""

import re
from typing import Any

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools, Ints
from fpmodel.data.cohort import Cohort
from fpmodel.data.design import discrete_covariates
from fpmodel.data.schema import Schema
from fpmodel.data.timeaxis import TimeAxis, as_times

# A free covariance then has 210 entries.
MAX_VISITS = 20
_EXACT = 1e-6
# So many rows will not repeat earlier pairs of values by chance.
_MIN_REPEATS = 20
_NUMBERED = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")


def visit_axis(column: pd.Series, domain: Any) -> TimeAxis:
    """The axis whose only times are those of this column."""
    name = str(column.name)
    if domain is not None:
        raise ValueError("a fit by visit has no times but its visits, so leave domain= out")
    if (count := column.nunique()) > MAX_VISITS:
        raise ValueError(
            f"{name!r} has {count:,} distinct times, which are too many visits for a free "
            f"covariance: the limit is {MAX_VISITS}. Give each row its scheduled visit in place of "
            "its actual time, or fit smooth curves with AMCEM()"
        )
    distinct = column.drop_duplicates()
    if all(isinstance(label, str) for label in distinct):
        if (twins := distinct[distinct.str.strip().str.casefold().duplicated(keep=False)]).size:
            raise ValueError(
                f"the visits {sorted(twins)} differ only in case or spaces: make them one"
            )
        labels = _in_order(distinct)
        visits = np.array(_numbers(labels) or range(1, count + 1))
    else:
        labels, visits = [], np.unique(as_times(distinct, f"the time column {name!r}"))
    return attrs.evolve(TimeAxis.covering(visits, None, name), visits=visits, labels=tuple(labels))


def _in_order(distinct: pd.Series) -> list[str]:
    """That of an ordered categorical, or else that of the numbers in the labels."""
    if isinstance(distinct.dtype, pd.CategoricalDtype) and distinct.cat.ordered:
        return distinct.sort_values().tolist()
    labels = sorted(distinct, key=_number)
    if not _numbers(labels):
        raise ValueError(
            f"the order of the visits {sorted(distinct)} in {distinct.name!r} is not known: give "
            "it with pandas.Categorical(column, categories, ordered=True)"
        )
    return labels


def _number(label: str) -> float:
    """The one number in a label such as "Week 8". Baseline comes before all others."""
    if match := _NUMBERED.fullmatch(label):
        # A hyphen that is joined to a word, as in "Week-8", is no minus.
        return abs(float(match[2])) if match[1][-1:].isalpha() else float(match[2])
    return 0.0 if label.strip().casefold() == "baseline" else np.inf


def _numbers(labels: list[str]) -> list[float]:
    """Those in the labels, if they rise and have one unit. Otherwise there are none."""
    matches = filter(None, map(_NUMBERED.fullmatch, labels))
    wordings = {(match[1].strip().casefold(), match[3].strip().casefold()) for match in matches}
    numbers = [*map(_number, labels)]
    is_rising = np.isfinite(numbers).all() and np.all(np.diff(numbers) > 0)
    return numbers if is_rising and len(wordings) == 1 else []


def check_visits(schema: Schema, cohort: Cohort, is_measured: bool) -> None:
    """Refuse a table that leaves an effect at some visit, or an entry of the covariance, open."""
    panel, visits = cohort.panel, cohort.times.distinct
    names = [f"{schema.time} {schema.axis.show(visit)}" for visit in visits]
    schema.refuse_repeated_visits(cohort)
    is_seen = np.zeros((panel.n_subjects, len(visits)), dtype=bool)
    is_seen[panel.owners(), cohort.times.codes] = np.repeat(panel.weights > 0, panel.counts)
    for is_there, name in zip(is_seen.T, names, strict=True):
        if np.linalg.matrix_rank(panel.design[is_there], rtol=1e-8) < panel.design.shape[1]:
            raise ValueError(_describe_absence(schema, is_there, name))
    for visit, name in enumerate(names if is_measured else ()):
        _refuse_exact_fit(cohort, np.flatnonzero(cohort.times.codes == visit), name)
    _refuse_copied_baseline(cohort, np.flatnonzero(cohort.times.codes == 0), names[0])
    labels = schema.design.random.group_labels
    for group, label in enumerate(labels or [None]):
        members = panel.groups == group if labels else slice(None)
        whose = f" with {schema.design.formula.by} = {label!r}" if labels else ""
        _check_covariance(is_seen[members], panel.design[members], names, whose)


def _describe_absence(schema: Schema, is_there: Bools, visit: str) -> str:
    design = schema.design
    for name, column in discrete_covariates(design.formula, design.known.fixed).items():
        for level in column[~column.isin(column[is_there])].tolist()[:1]:
            return (
                f"no subject with {name} = {level!r} has an outcome at {visit}, so the effect of "
                f"{name} there is unknown. Drop that visit, merge that level with another, or give "
                f"it one effect for all visits with constant({name})"
            )
    return (
        f"the {is_there.sum()} subjects who have {visit} cannot tell the formula's terms apart "
        "there. Drop that visit, or give some terms one effect for all visits with constant()"
    )


def _refuse_exact_fit(cohort: Cohort, rows: Ints, visit: str) -> None:
    panel = cohort.panel
    outcomes = panel.outcomes.reshape(panel.n_rows, -1)[:, 0]
    of_rows = panel.row_design[rows][:, panel.plain_columns]
    design = np.hstack([panel.design[panel.owners(rows)], of_rows])
    if not np.isfinite(outcomes[rows]).all() or len(rows) <= design.shape[1]:
        return
    residuals = outcomes[rows] - design @ np.linalg.lstsq(design, outcomes[rows])[0]
    if np.abs(residuals).max() <= _EXACT * np.ptp(outcomes[np.isfinite(outcomes)]):
        raise ValueError(
            f"the formula gives every outcome at {visit} exactly, so that visit has no variance. "
            "If it is the baseline, which is a covariate already or has a change of 0, drop its "
            "rows"
        )


def _refuse_copied_baseline(cohort: Cohort, rows: Ints, visit: str) -> None:
    """Refuse a covariate whose values go one to one with the first visit's outcomes."""
    outcomes = pd.factorize(cohort.panel.outcomes.reshape(cohort.panel.n_rows, -1)[rows, 0])[0]
    if not 1 < (count := outcomes.max() + 1) <= len(rows) - _MIN_REPEATS:
        return
    for name, column in cohort.covariates.fixed.iloc[cohort.panel.owners(rows)].items():
        if column.nunique() == count and np.array_equal(pd.factorize(column)[0], outcomes):
            raise ValueError(
                f"the outcome at {visit} is a copy of {name!r}. The baseline is a covariate or a "
                f"visit, but not both: drop that visit's rows, or drop {name!r} from the formula"
            )


def _check_covariance(is_seen: Bools, design: np.ndarray, names: list[str], whose: str) -> None:
    """A visit is in effect regressed on the terms and on the earlier visits, which takes a subject
    for each. Otherwise the likelihood has no maximum."""
    together = is_seen.T.astype(float) @ is_seen
    for visit, name in enumerate(names):
        count = int(together[visit, visit])
        n_terms = np.linalg.matrix_rank(design[is_seen[:, visit]], rtol=1e-8) if count else 1
        if count <= n_terms + visit:
            raise ValueError(
                f"{len(names)} visits are too many for a free covariance: {count} subjects{whose} "
                f"have {name}, which needs at least {n_terms + visit + 1}. Drop the sparse visits, "
                "or fit smooth curves with AMCEM()"
            )
    for first, second in np.argwhere(together == 0)[:1]:
        raise ValueError(
            f"no subject{whose} has both {names[first]} and {names[second]}, so their covariance "
            "is unknown. Merge or drop one of those visits, or fit smooth curves with AMCEM()"
        )
