"""The subjects' own outcomes: all of them at a glance, or one subject with its curve."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from scipy.special import ndtri

from fpmodel.compiled.threads import use_threads
from fpmodel.data.arrays import Ints, offsets_of
from fpmodel.data.panel import Panel
from fpmodel.data.table import Sample
from fpmodel.data.timeaxis import show
from fpmodel.data.validators import check_between, check_whole
from fpmodel.plot import canvas
from fpmodel.plot.outcomes import Outcomes, read_outcomes
from fpmodel.results.fit import Fit
from fpmodel.results.predictions import predict
from fpmodel.results.record import Record

_MAX_NAMED = 25


def sequences(fit: Fit, *, max_subjects: int = 60, ax: Axes | None = None) -> Axes:
    """The raw outcomes: a line of marks for each subject, sorted by the subject's mean.

    Parameters
    ----------
    fit : Fit
    max_subjects : int
        With more subjects than this, an evenly spaced selection of the sorted ones is drawn.
    ax : Axes, optional
    """
    record = canvas.record_of(fit)
    check_whole("max_subjects", max_subjects, 1)
    panel, outcomes = record.sample.panel, read_outcomes(record)
    order = np.argsort(canvas.bin_means(panel.owners(), outcomes.values)[0], kind="stable")
    count = min(max_subjects, len(order))
    shown = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
    rows = panel.rows_of(shown)
    x = canvas.positions(record, record.sample.times[rows])
    y = np.repeat(np.arange(count), panel.counts[shown])
    values, size = outcomes.values[rows], np.clip(230 / count, 1, 7) ** 2
    axes: Axes = canvas.panels(ax, 1)[0]
    last = np.cumsum(panel.counts[shown]) - 1
    first = last - panel.counts[shown] + 1
    axes.hlines(np.arange(count), x[first], x[last], color="0.85", linewidth=0.6, zorder=0)
    if outcomes.categories:
        n_levels = len(outcomes.categories)
        ramp = colormaps["viridis"](np.linspace(0, 0.92, n_levels))
        colours = [canvas.BLUE, canvas.ORANGE] if n_levels == 2 else list(ramp)
        for (point, name), colour in zip(outcomes.categories.items(), colours, strict=True):
            own = values == point
            axes.scatter(x[own], y[own], size, color=colour, marker="s", lw=0, label=name)
        title, scale = canvas.outcome_name(record), 6 / np.sqrt(size)
        canvas.legend(axes, beside=True, title=title, markerscale=scale, reverse=True)
    else:
        norm, keys = Normalize(values.min(), values.max()), []
        for name, marker, mask in outcomes.kinds():
            own = mask[rows]
            style: dict[str, Any] = {"marker": marker, "cmap": "viridis", "norm": norm, "lw": 0}
            axes.scatter(x[own], y[own], 1.3 * size, values[own], **style)
            keys.append(Line2D([], [], color=canvas.GREY, marker=marker, ls="", label=name))
        bar = ScalarMappable(norm, "viridis")
        axes.figure.colorbar(bar, ax=axes, label=canvas.latent_name(record))
        if len(keys) > 1:
            above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
            canvas.legend(axes, beside=False, handles=keys, ncols=len(keys), **above)
    named = record.sample.ids[shown] if count <= _MAX_NAMED else []
    axes.set_yticks(range(len(named)), list(map(canvas.text, named)), fontsize="small")
    share = f"{count:,} of {len(order):,}" if count < len(order) else f"all {count:,}"
    axes.set_ylabel(f"{canvas.text(record.schema.subject)} ({share}, sorted by mean)")
    canvas.label_time(record, axes.xaxis)
    return axes


def subject(
    fit: Fit, id: Any, *, until: Any = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """One fitted subject's latent curve, its uncertainty and its outcomes.

    Parameters
    ----------
    fit : Fit
    id
        A value of the subject column.
    until : time, optional
        Add a forecast from only this subject's rows up to and including that time. The model's
        parameters are still those of the whole fit.
    level : float
        The bands are the mean plus and minus this normal interval, at fixed parameters.
    ax : Axes, optional
    """
    record = canvas.record_of(fit)
    check_between("level", level, 0, 1)
    sample, time_axis = record.sample, record.schema.axis
    ids = sample.ids.tolist()
    if id not in ids:
        examples = ", ".join(map(repr, ids[:3]))
        raise ValueError(f"the fit has no subject {id!r}; its ids are like {examples}")
    index = ids.index(id)
    rows = sample.panel.rows_of(np.array([index]))
    known = np.ones(len(rows), dtype=bool)
    if until is not None:
        if np.ndim(until):
            raise ValueError(f"until must be one time, not {until!r}")
        start = time_axis.read(until, "until")
        time_axis.to_unit(start)
        known = sample.times[rows] <= start[0]
    axes: Axes = canvas.panels(ax, 1)[0]
    grid = time_axis.grid(101)
    _curve(axes, record, index, rows, grid, level, f"all rows, {level:.0%} band", 0)
    if until is not None:
        later = np.concatenate([start, grid[grid > start[0]]])
        label = f"forecast at {show(start[0]).removesuffix(' 00:00:00')}"
        _curve(axes, record, index, rows[known], later, level, label, 1)
        axes.axvline(canvas.positions(record, start)[0], color=canvas.RED, linewidth=0.8)
    _mark_outcomes(axes, record, read_outcomes(record), rows, known)
    axes.set_title(f"{canvas.text(record.schema.subject)} {canvas.text(str(id))}")
    axes.set_ylabel(canvas.latent_name(record))
    canvas.label_time(record, axes.xaxis)
    canvas.legend(axes, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False)
    return axes


def _curve(
    ax: Axes,
    record: Record,
    index: int,
    rows: Ints,
    times: np.ndarray,
    level: float,
    label: str,
    number: int,
) -> None:
    """Draw subject `index`'s curve given `rows` alone."""
    sample, panel = record.sample, record.sample.panel
    offsets = offsets_of(np.array([len(rows)]))
    own = Panel(offsets, panel.times[rows], panel.outcomes[rows], panel.design[[index]])
    alone = Sample(
        own, pd.Index([index]), sample.times[rows], sample.positions[rows], 0, sample.covariates
    )
    with use_threads(1):
        curve = predict(record, alone, times, standardized=True).isel(subject=0)
    mean, width = curve["latent"].values, ndtri((1 + level) / 2) * curve["latent_sd"].values
    x, style = canvas.positions(record, times), canvas.line_style(number)
    ax.fill_between(x, mean - width, mean + width, color=style["color"], alpha=0.18, linewidth=0)
    ax.plot(x, mean, label=label, **style)


def _mark_outcomes(
    ax: Axes, record: Record, outcomes: Outcomes, rows: Ints, known: np.ndarray
) -> None:
    x, y = canvas.positions(record, record.sample.times[rows]), outcomes.values[rows]
    for name, marker, mask in outcomes.kinds():
        for part, face, label in ((known, "black", name), (~known, "white", f"{name}, later")):
            if (own := mask[rows] & part).any():
                ax.plot(x[own], y[own], marker, color="black", mfc=face, ms=5, label=label)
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
