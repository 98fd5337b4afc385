"""One subject's outcomes, with its curve."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from fpmodel.base.arrays import Ints, ranges
from fpmodel.base.validators import check_between
from fpmodel.compiled.threads import use_threads
from fpmodel.data.cohort import Cohort, Times
from fpmodel.data.covariates import Covariates
from fpmodel.data.timeaxis import show
from fpmodel.data.units import as_text
from fpmodel.plot import canvas
from fpmodel.plot.outcomes import Outcomes, read_outcomes
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.predictions import predict
from fpmodel.results.record import Record

# As a share of the domain. A point this far before a row makes a covariate's change a step.
_MOMENT = 1e-7
_MARKERS = {"observed": "o", "middle of an interval": "s", "at or below": "v", "at or above": "^"}


def subject(
    fit: Answers, id: Any, *, until: Any = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """One fitted subject's latent curve, its uncertainty and its outcomes.

    With a changing covariate, the curve runs from the subject's first row to its last, and steps
    where the covariate does.

    Parameters
    ----------
    fit : Fit or Posterior
    id
        A value of the subject column, or with nested units a tuple of them, such as (7, 2).
    until : time, optional
        Add a forecast that leaves out this subject's rows after that time. The model's parameters
        are still those of the whole fit.
    level : float
        The bands are the mean plus and minus this normal interval. A fit's leave out the
        uncertainty of the parameters.
    ax : Axes, optional
    """
    record = record_of(fit)
    check_between("level", level, 0, 1)
    cohort, time_axis = record.cohort, record.schema.axis
    ids = cohort.ids.tolist()
    if id not in ids:
        examples = ", ".join(map(repr, ids[:3]))
        raise ValueError(f"the fit has no subject {id!r}; its ids are like {examples}")
    index = ids.index(id)
    rows = cohort.panel.rows_of(np.array([index]))
    known = np.ones(len(rows), dtype=bool)
    if until is not None:
        if np.ndim(until):
            raise ValueError(f"until must be one time, not {until!r}")
        start = time_axis.read(until, "until")
        time_axis.to_unit(start)
        known = cohort.times[rows] <= start[0]
    axes: Axes = canvas.panels(ax, 1)[0]
    changing = [name for name in cohort.covariates.changing if name != record.schema.time]
    grid = _grid_within(record, rows) if changing else canvas.time_grid(record)
    label = f"all rows, {level:.0%} band\nwithout noise"
    _draw(axes, record, _curve(fit, index, len(rows), grid), level, label=label, number=0)
    if until is not None:
        later = np.concatenate([start[start >= grid[0]], grid[grid > start[0]]])
        label = f"forecast at {show(start[0]).removesuffix(' 00:00:00')}"
        label += canvas.text(f",\ngiven later {', '.join(changing)}") * bool(changing)
        if start[0] <= grid[-1]:
            forecast = _curve(fit, index, int(known.sum()), later)
            _draw(axes, record, forecast, level, label=label, number=1)
        axes.axvline(canvas.positions(record, start)[0], color=canvas.RED, linewidth=0.8)
    _mark_outcomes(axes, record, read_outcomes(record), rows, known)
    axes.set_title(f"{canvas.subject_name(record)} {canvas.text(str(as_text(cohort.ids)[index]))}")
    axes.set_ylabel(canvas.latent_name(record))
    canvas.label_time(record, axes.xaxis)
    canvas.legend(axes, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False)
    return axes


def _grid_within(record: Record, rows: Ints) -> np.ndarray:
    """From a subject's first row to its last, which is where its changing covariates are known."""
    visits, scaled = record.cohort.times[rows], record.cohort.panel.times[rows]
    before = record.schema.axis.from_unit(scaled - _MOMENT)
    grid = np.unique(np.concatenate([canvas.time_grid(record), visits, before]))
    return grid[(visits[0] <= grid) & (grid <= visits[-1])]


def _curve(fit: Answers, index: int, n_rows: int, times: np.ndarray) -> xr.Dataset:
    """The prediction for subject `index` from its first rows and the rest of its outermost unit.

    All are given its covariates, for which alone the prediction is read.
    """
    cohort = fit._record.cohort
    panel, known = cohort.panel, cohort.covariates
    subjects = panel.nesting.members(panel.nesting.owners()[[index]])
    counts = np.where(subjects == index, n_rows, panel.counts[subjects])
    rows, same = ranges(panel.offsets[subjects], counts), np.full(len(subjects), index)
    entries = np.flatnonzero(known.owners == index)
    covariates = Covariates(
        known.fixed.iloc[same],
        known.changing.iloc[np.tile(entries, len(same))],
        np.repeat(np.arange(len(same)), len(entries)),
        np.tile(panel.times[entries], len(same)),
        known.integrals[same],
    )
    labels = cohort.ids[subjects], Times.of(cohort.times[rows]), cohort.positions[rows]
    alone = Cohort(panel.pick(subjects, counts, rows), *labels, n_dropped=0, covariates=covariates)
    with use_threads(1):
        curves = predict(fit._record, alone, times, standardized=True, sets=fit._curves.sets)
    return curves.isel(subject=index - subjects[0])


def _draw(
    ax: Axes, record: Record, curve: xr.Dataset, level: float, label: str, number: int
) -> None:
    mean, width = curve["latent"].values, ndtri((1 + level) / 2) * curve["latent_sd"].values
    x, style = canvas.positions(record, curve["time"]), canvas.line_style(number)
    ax.fill_between(x, mean - width, mean + width, color=style["color"], alpha=0.18, linewidth=0)
    ax.plot(x, mean, label=label, **style)
    if len(x) == 1:
        ax.errorbar(x, mean, width, fmt="_", color=style["color"])


def _mark_outcomes(
    ax: Axes, record: Record, outcomes: Outcomes, rows: Ints, known: np.ndarray
) -> None:
    x, y = canvas.positions(record, record.cohort.times[rows]), outcomes.values[rows]
    for name, mask in outcomes.kinds().items():
        for part, face, label in ((known, "black", name), (~known, "white", f"{name}, later")):
            if (shown := mask[rows] & part).any():
                ax.plot(x[shown], y[shown], _MARKERS[name], c="black", mfc=face, ms=5, label=label)
    if outcomes.categories:
        ends = np.unique([outcomes.lower, outcomes.upper])
        for threshold in ends[np.isfinite(ends)]:
            ax.axhline(threshold, color=canvas.GREY, linewidth=0.8, linestyle=":")
        points = list(outcomes.categories)
        ax.update_datalim([(x[0], points[0]), (x[0], points[-1])])
        ax.autoscale_view()
        levels = ax.secondary_yaxis("right")
        levels.set_ticks(points, list(outcomes.categories.values()))
        levels.set_ylabel(f"observed {canvas.outcome_name(record)}")
