"""All subjects' outcomes at a glance."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize, PowerNorm, to_rgba, to_rgba_array
from matplotlib.patches import Patch

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.validators import check_whole
from fpmodel.data.units import as_text
from fpmodel.plot import canvas
from fpmodel.plot.outcomes import Outcomes, read_outcomes
from fpmodel.results.answers import Answers, record_of

_MAX_NAMED = 25
# Of a mark: its greatest width as a share of the times drawn, and its height in lines.
_WIDTH, _HEIGHT = 0.014, 0.8
# Counts and amounts are skewed, so a few large ones would leave all others one colour.
_COLOURED_SHARE = 0.99
_CENSORED = {"at or below": "0.65", "at or above": canvas.RED}


def sequences(fit: Answers, *, max_subjects: int = 60, ax: Axes | None = None) -> Axes:
    """The raw outcomes: a line of marks for each subject, sorted by the subject's mean.

    Marks narrow where rows are close, so that none hides another. Counts are per unit of exposure,
    and successes are shares of their trials. With sampling weights, each line has its share of the
    height.

    Parameters
    ----------
    fit : Fit or Posterior
    max_subjects : int
        With more subjects than this, an evenly spaced selection of the sorted ones is drawn.
    ax : Axes, optional
    """
    record = record_of(fit)
    check_whole("max_subjects", max_subjects, 1)
    panel, outcomes = record.cohort.panel, read_outcomes(record)
    scores = outcomes.codes.astype(float) if outcomes.categories else outcomes.values
    means = canvas.bin_sums(panel.owners(), scores) / panel.counts
    shown, heights = canvas.spread_out(means, panel.weights, max_subjects)
    rows, count = panel.rows_of(shown), len(shown)
    x = canvas.positions(record, record.cohort.times[rows])
    lines, middles = np.repeat(np.arange(count), panel.counts[shown]), np.cumsum(heights)
    middles -= (heights + 1) / 2
    axes: Axes = canvas.panels(ax, 1)[0]
    last = np.cumsum(panel.counts[shown]) - 1
    first = last - panel.counts[shown] + 1
    axes.hlines(middles, x[first], x[last], color="0.85", linewidth=0.6, zorder=0)
    if outcomes.categories:
        colours = _by_category(axes, outcomes, rows, canvas.outcome_name(record))
    else:
        colours = _by_value(axes, outcomes, rows, record.problem.link.is_positive)
    width = _WIDTH * float(np.ptp(canvas.positions(record, record.schema.axis.ends)))
    is_dense = len(rows) > count / _WIDTH
    corners = _corners(x, middles[lines], width, heights[lines] * (1 if is_dense else _HEIGHT))
    marks = PolyCollection(list(corners), facecolors=colours, linewidths=0)
    # Smoothed edges would let the background through marks that touch.
    marks.set(antialiased=not is_dense, snap=False, rasterized=is_dense)
    axes.add_collection(marks)
    axes.margins(0.02)
    named = as_text(record.cohort.ids[shown]).tolist() if count <= _MAX_NAMED else []
    axes.set_yticks(middles[: len(named)], list(map(canvas.text, named)), fontsize="small")
    unit = canvas.subject_name(record)
    axes.set_ylabel(canvas.selection_name(record, unit, shown, panel.n_subjects, "mean"))
    canvas.label_time(record, axes.xaxis)
    return axes


def _corners(x: Floats, y: Floats, width: float, height: Floats) -> Floats:
    """(row, corner, 2). A mark reaches at most halfway to its subject's next one."""
    reach = np.minimum(np.where(np.diff(y) == 0, np.diff(x), np.inf), width) / 2
    left, right = x - np.append(width / 2, reach), x + np.append(reach, width / 2)
    low, high = y - height / 2, y + height / 2
    return np.transpose([[left, right, right, left], [low, low, high, high]])


def _by_category(ax: Axes, outcomes: Outcomes, rows: Ints, title: str) -> Floats:
    names = outcomes.categories
    colours = colormaps["viridis"](np.linspace(0, 0.92, len(names)))
    if len(names) == 2:
        colours = to_rgba_array([canvas.BLUE, canvas.ORANGE])
    keys = [Patch(color=colour, label=name) for name, colour in zip(names, colours, strict=True)]
    canvas.legend(ax, beside=True, handles=keys, title=title, reverse=True, handlelength=0.8)
    return colours[outcomes.codes[rows]]


def _by_value(ax: Axes, outcomes: Outcomes, rows: Ints, is_positive: bool) -> Floats:
    values, keys = outcomes.values[rows], []
    norm = Normalize(values.min(), values.max())
    if is_positive and (top := float(np.quantile(values, _COLOURED_SHARE))) > values.min():
        norm = PowerNorm(0.5, values.min(), top)
    bar, extend = ScalarMappable(norm, "viridis"), "max" if norm(values.max()) > 1 else "neither"
    ax.figure.colorbar(bar, ax=ax, label=outcomes.label, extend=extend)
    colours = np.array(bar.to_rgba(values))
    for name, mask in outcomes.kinds().items():
        if name in _CENSORED:
            colours[mask[rows]] = to_rgba(_CENSORED[name])
            keys.append(Patch(color=_CENSORED[name], label=f"{name} the limit"))
    if keys:
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
        canvas.legend(ax, beside=False, handles=keys, ncols=len(keys), handlelength=0.8, **above)
    return colours
