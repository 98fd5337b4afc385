"""What the model expects of groups of subjects, against what was seen."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.plot.averages import Averages, covariates_at
from fpmodel.plot.compared import Compared, compared, draw_marks, label_outcome
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.record import Record

_By = str | Sequence[str] | None
_MAX_DISCRETE = 5
_MAX_DEFAULT_GROUPS = 6
_MAX_GROUPS = 28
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
    covariate, crossed items, or an offset that cannot be taken out of the marks, the model is
    averaged over the same rows as each mark. Both follow any sampling weights.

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
    bins, weights = canvas.quantile_bins(record.cohort.panel.times), canvas.row_weights(record)
    has_items = bool(record.schema.design.random.crossed)
    at_rows = observed.needs_rows or has_items or _reads_changing(record, observed, by)
    averages = Averages(record, observed, errors, level)
    with record.threads():
        groups = _at_rows(record, by, bins, averages) if at_rows else _whole(record, by, averages)
    axes = canvas.panels(ax, len(observed.labels))
    row_x = canvas.positions(record, record.cohort.times[:])
    busiest = max(np.bincount(bins[g.rows], weights[g.rows]).max() for g in groups.values())
    for column, panel in enumerate(axes):
        for index, (name, (rows, x, curves)) in enumerate(groups.items()):
            style, (line, *ends) = canvas.line_style(index), curves[:, :, column]
            panel.plot(x, line, label=name, marker="_" if len(line) == 1 else "", **style)
            draw_marks(panel, record, observed, column, rows, bins[rows], row_x, busiest, index)
            if ends:
                panel.fill_between(x, *ends, color=style["color"], alpha=0.15, lw=0, zorder=0)
        label_outcome(panel, record, observed, column)
        canvas.label_time(record, panel.xaxis)
    lines = "lines: model" + ", at the rows" * at_rows + "\nand with their items" * has_items
    key = [lines, f"marks: {canvas.marks_name(record)}"]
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
        read |= set(formula.covariates) - {record.schema.time} | set(formula.variance_covariates)
    return any(name in read for name in changing)


def _whole(record: Record, by: _By, averages: Averages) -> dict[str, _Group]:
    """Groups of subjects, each averaged over all its members at every time."""
    groups = _groups(record.cohort.covariates.fixed, by, record.cohort.panel.weights)
    times = canvas.time_grid(record)
    curves = averages.of_subjects([*groups.values()], record.grid(times))
    x = canvas.positions(record, times)
    return {
        name: _Group(record.cohort.panel.rows_of(members), x, curves[:, index])
        for index, (name, members) in enumerate(groups.items())
    }


def _at_rows(record: Record, by: _By, bins: Ints, averages: Averages) -> dict[str, _Group]:
    """Groups of rows, averaged in each bin of time. A changing covariate is known only there."""
    covariates, weights = covariates_at(record, np.arange(len(bins))), canvas.row_weights(record)
    groups = _groups(covariates.drop(columns=record.schema.time, errors="ignore"), by, weights)
    cells = [rows[bins[rows] == k] for rows in groups.values() for k in np.unique(bins[rows])]
    curves = averages.of_rows(cells)
    row_x, first, result = canvas.positions(record, record.cohort.times[:]), 0, {}
    for name, rows in groups.items():
        x = canvas.bin_means(bins[rows], row_x[rows], weights[rows])
        result[name] = _Group(rows, x, curves[:, first : first + len(x), 0])
        first += len(x)
    return result


def _groups(covariates: pd.DataFrame, by: _By, weights: Floats) -> dict[str, np.ndarray]:
    """Each group's label, and the positions in `covariates` of its members that have weight."""
    covariates = covariates.reset_index(drop=True)[weights > 0]
    names = _discrete(covariates) if by is None else [by] if isinstance(by, str) else list(by)
    if unknown := [name for name in names if name not in covariates]:
        raise ValueError(f"{unknown[0]!r} is not among the covariates {list(covariates)}")
    if not names:
        return {"all subjects": covariates.index.to_numpy()}
    keys = pd.DataFrame({name: _labelled(covariates[name]) for name in names})
    grouped = keys.groupby(list(keys), observed=True)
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
