"""What the model expects of groups of subjects, against what was seen."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import averages, canvas
from fpmodel.plot.compared import Compared, compared
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.record import Grid, Record

_By = str | Sequence[str] | None
_Average = Callable[[Grid | None, Sequence[Ints]], Floats]
_MAX_DISCRETE = 5
_MAX_DEFAULT_GROUPS = 6
_MAX_GROUPS = 28
_MARKERS = "os^Dv"
_DROPOUT = """Dropout moves the marks,
as do differing visits: they
show only those seen then,
and may leave the lines of
a correct model."""


class _Group(NamedTuple):
    """Its fitted rows, and the model's line: `curves` (curve, x, panel) holds the
    estimate, and any band's ends."""

    rows: Ints
    x: Floats
    curves: Floats


def probabilities(
    fit: Answers,
    by: str | Sequence[str] | None = None,
    *,
    means: bool = False,
    bootstrap: Bootstrap | None = None,
    level: float = 0.95,
    bands: bool = True,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """Population-averaged probabilities or means by group (lines), and those observed (marks).

    An ordinal outcome has a panel for each level. For a Tobit link the event is being censored.
    Where a link defines no event, or none occurred, means on the latent scale are compared. Counts
    are rates per unit of exposure, and successes are shares of their trials. With a changing
    covariate, or an offset that cannot be taken out of the marks, the model is averaged over the
    same rows as each mark.

    Parameters
    ----------
    fit : Fit or Posterior
    by : str or sequence of str, optional
        Covariates of the formula; a continuous one is cut into thirds, and `[]` pools everyone.
        By default the discrete covariates, as many as make at most six groups.
    means : bool
        Compare latent means even where there is an event, as suits a lightly censored outcome.
    bootstrap : Bootstrap, optional
        Of this fit. Its bands replace the fit's own, which are drawn if `fit.has_errors`.
    level : float
        Of the bands, which are pointwise.
    bands : bool
        False leaves them out.
    ax : Axes or sequence of Axes, optional
        One for each panel.
    """
    record = record_of(fit)
    errors = canvas.errors_of(fit, bootstrap, bands, level)
    observed = compared(fit, means)
    bins = canvas.time_bins(record.cohort.panel.times)
    at_rows = observed.needs_rows or _reads_changing(record, observed, by)
    average = partial(averages.average, record, compared=observed, errors=errors, level=level)
    with record.threads():
        groups = _at_rows(record, by, bins, average) if at_rows else _whole(record, by, average)
    axes = canvas.panels(ax, len(observed.labels))
    row_x = canvas.positions(record, record.cohort.times[:])
    busiest = max(np.bincount(bins[group.rows]).max() for group in groups.values())
    for column, (panel, label) in enumerate(zip(axes, observed.labels, strict=True)):
        for index, (name, group) in enumerate(groups.items()):
            style, (line, *ends) = canvas.line_style(index), group.curves[:, :, column]
            panel.plot(group.x, line, label=name, marker="_" if len(line) == 1 else "", **style)
            x = canvas.bin_means(bins[group.rows], row_x[group.rows])
            shares = canvas.bin_means(bins[group.rows], observed.totals[group.rows, column])
            shares /= canvas.bin_means(bins[group.rows], observed.exposures[group.rows])
            sizes = 6 + 40 * canvas.bin_counts(bins[group.rows]) / busiest
            marker = _MARKERS[index % len(_MARKERS)]
            panel.scatter(x, shares, sizes, color=style["color"], marker=marker, alpha=0.7, lw=0)
            if ends:
                panel.fill_between(group.x, *ends, color=style["color"], alpha=0.15, lw=0, zorder=0)
        panel.set_ylabel(label)
        canvas.from_zero(panel, record)
        if observed.what == "event":
            # Censoring may be rare, and its chances would then lie flat along the axis.
            top = 1.03 if record.problem.link.standardized else panel.get_ylim()[1]
            panel.set_ylim(-0.03 * min(top, 1), top)
        canvas.label_time(record, panel.xaxis)
    key = ["lines: model" + ", at the rows" * at_rows, "marks: observed"]
    key[1:1] = [f"bands: {100 * level:g}% pointwise"] * (errors is not None)
    last_on_top = axes[canvas.grid_shape(len(axes))[1] - 1]
    title = "\n".join([*key, "", _DROPOUT, ""])
    canvas.legend(last_on_top, beside=True, title=title, alignment="left")
    return axes


def _reads_changing(record: Record, observed: Compared, by: _By) -> bool:
    """Whether the lines or the groups depend on a covariate that is known only at the rows."""
    formula, changing = record.schema.design.formula, record.cohort.covariates.changing
    read = {*formula.mean_covariates, *([by] if isinstance(by, str) else () if by is None else by)}
    if observed.what != "latent":
        read |= set(formula.covariates) - {record.schema.time}
    return any(name in read for name in changing)


def _whole(record: Record, by: _By, average: _Average) -> dict[str, _Group]:
    """Groups of subjects, each averaged over all its members at every time."""
    groups, times = _groups(record.cohort.covariates.fixed, by), canvas.time_grid(record)
    curves = average(record.grid(times), [*groups.values()])
    x = canvas.positions(record, times)
    return {
        name: _Group(record.cohort.panel.rows_of(members), x, curves[:, index])
        for index, (name, members) in enumerate(groups.items())
    }


def _at_rows(record: Record, by: _By, bins: Ints, average: _Average) -> dict[str, _Group]:
    """Groups of rows, averaged in each bin of time. A changing covariate is known only there."""
    covariates = record.cohort.covariates.frame(np.arange(len(bins)))
    groups = _groups(covariates.drop(columns=record.schema.time, errors="ignore"), by)
    cells = [rows[bins[rows] == k] for rows in groups.values() for k in np.unique(bins[rows])]
    curves = average(None, cells)
    row_x, first, result = canvas.positions(record, record.cohort.times[:]), 0, {}
    for name, rows in groups.items():
        x = canvas.bin_means(bins[rows], row_x[rows])
        result[name] = _Group(rows, x, curves[:, first : first + len(x), 0])
        first += len(x)
    return result


def _groups(covariates: pd.DataFrame, by: _By) -> dict[str, np.ndarray]:
    """Each group's label, and its members' positions in `covariates`."""
    names = _discrete(covariates) if by is None else [by] if isinstance(by, str) else list(by)
    if unknown := [name for name in names if name not in covariates]:
        raise ValueError(f"{unknown[0]!r} is not among the covariates {list(covariates)}")
    if not names:
        return {"all subjects": np.arange(len(covariates))}
    keys = pd.DataFrame({name: _labelled(covariates[name]) for name in names})
    grouped = keys.reset_index(drop=True).groupby(list(keys), observed=True)
    if grouped.ngroups > _MAX_GROUPS:
        raise ValueError(f"by={by!r} makes {grouped.ngroups} groups; at most {_MAX_GROUPS} fit")
    return {canvas.text(", ".join(key)): part.index.to_numpy() for key, part in grouped}


def _is_discrete(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= _MAX_DISCRETE


def _discrete(covariates: pd.DataFrame) -> list[str]:
    names: list[str] = []
    for name, column in covariates.items():
        n_groups = len(covariates[[*names, name]].drop_duplicates())
        if _is_discrete(column) and n_groups <= _MAX_DEFAULT_GROUPS:
            names.append(name)
    return names


def _labelled(column: pd.Series) -> pd.Series:
    if _is_discrete(column):
        return column.astype("category").cat.rename_categories(lambda v: f"{column.name} = {v}")
    thirds, edges = pd.qcut(column, 3, retbins=True, duplicates="drop")
    digits = next(n for n in range(3, 18) if len({f"{e:.{n}g}" for e in edges}) == len(edges))
    ends = [np.format_float_positional(e, digits, fractional=False, trim="-") for e in edges]
    return thirds.cat.rename_categories([f"{column.name} {a} to {b}" for a, b in pairwise(ends)])
