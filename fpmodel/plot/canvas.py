"""What all pictures share: colours, panels, labels and the time axis."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.transforms import offset_copy

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.validators import check_between
from fpmodel.data.timeaxis import TimeAxis
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.fitting.fit import Fit
from fpmodel.model.bases import times_at
from fpmodel.results.answers import Answers
from fpmodel.results.bands import Uncertainty
from fpmodel.results.record import Record
from fpmodel.results.scales import presentation

Panels = Axes | Sequence[Axes] | np.ndarray | None

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9"
COLOURS = (BLUE, RED, GREEN, "#CC79A7", ORANGE, SKY, "#000000")
GREY = "#666666"
PANEL_WIDTH, PANEL_HEIGHT = 4.0, 3.0
_DASHES = ("-", "--", "-.", ":")
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
_MAX_UNBINNED = 25
_N_BINS = 10
_N_TIMES = 101
_TITLE_WIDTH = 36
# In heights of what is drawn.
_FARTHEST_ZERO = 3


def errors_of(
    fit: Answers, bootstrap: Bootstrap | None, bands: bool, level: float
) -> Uncertainty | None:
    """The bootstrap if there is one, or else the fit if it has errors; None for no bands."""
    check_between("level", level, 0, 1)
    if bootstrap is not None:
        if not isinstance(bootstrap, Bootstrap):
            raise ValueError(f"bootstrap must be a Bootstrap, not {type(bootstrap).__name__}")
        ours, theirs = fit.coef(), Fit(bootstrap._record).coef()
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, equal_nan=True):
            raise ValueError("this bootstrap was made from another fit")
    if not bands:
        return None
    return bootstrap or (fit if fit.has_errors else None)


def new_figure(width: float, height: float) -> Figure:
    # Imported late, so that drawing on the caller's own axes never selects a backend.
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def grid_shape(count: int) -> tuple[int, int]:
    """Rows and columns for `count` panels."""
    columns = 2 if count == 4 else min(count, max(3, round(np.sqrt(count))))
    return -(-count // columns), columns


def add_panels(figure: FigureBase, count: int) -> np.ndarray:
    shape = grid_shape(count)
    return np.array([figure.add_subplot(*shape, index + 1) for index in range(count)])


def panels(
    ax: Panels, count: int, new: Callable[[float, float], Figure] = new_figure
) -> np.ndarray:
    """The caller's axes as a flat array, or new ones."""
    if ax is None:
        rows, columns = grid_shape(count)
        size = (6.4, 4.2) if count == 1 else (PANEL_WIDTH * columns, PANEL_HEIGHT * rows + 0.3)
        return add_panels(new(*size), count)
    axes = np.array(ax, dtype=object).ravel()
    if len(axes) != count or not all(isinstance(panel, Axes) for panel in axes):
        raise ValueError(f"this picture has {count} panel(s), so ax must be {count} Axes")
    return axes


def line_style(index: int) -> dict[str, Any]:
    """Lines differ in their dashes too, which survives printing in grey."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def text(label: object) -> str:
    """A user's name or value as a label. Matplotlib would read dollar signs as mathematics."""
    shown = f"{label:.6g}" if isinstance(label, float) else str(label)
    return shown.replace("$", r"\$")


def title(label: object) -> str:
    """As `text`, in lines that fit a panel."""
    return "\n".join(map(text, textwrap.wrap(str(label), _TITLE_WIDTH)))


def zero_line(ax: Axes) -> None:
    """Unless 0 is so far away that showing it would flatten all that has been drawn."""
    low, high = ax.get_ylim()
    if max(low, -high) < _FARTHEST_ZERO * (high - low):
        ax.axhline(0, color=GREY, linewidth=0.8)


def draw_estimate(
    ax: Axes, record: Record, x: Floats, estimate: Any, label: Any = None, **style: Any
) -> None:
    """A line, which in a fit by visit has a mark at each visit."""
    ax.plot(x, estimate, label=label, marker="o" * record.problem.is_by_visit, ms=4, **style)


def draw_limits(
    ax: Axes, record: Record, x: Floats, lower: Any, upper: Any, alpha: float, **style: Any
) -> None:
    """A band, or in a fit by visit a bar at each visit."""
    if record.problem.is_by_visit:
        ax.vlines(x, lower, upper, alpha=2 * alpha, lw=5, **style)
    else:
        ax.fill_between(x, lower, upper, alpha=alpha, lw=0, **style)


def legend(ax: Axes, *, beside: bool = False, **options: Any) -> None:
    if beside:
        options |= {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    ax.legend(fontsize="small", title_fontsize="small", **options)


def legend_below(ax: Axes, **options: Any) -> None:
    """Under the axis's label, however high the panel is."""
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-30, units="points")
    options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    legend(ax, frameon=False, **options)


def log_scale(ax: Axes) -> None:
    """For ratios, which are read as plain numbers and often lie close to 1."""
    ax.set_yscale("log")
    if (decades := np.ptp(np.log10(ax.get_ylim()))) < 3:
        rounded = ticker.AutoLocator() if decades < 1 else ticker.LogLocator(subs=(1, 2, 5))
        ax.yaxis.set_major_locator(rounded)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def from_zero(ax: Axes, record: Record) -> None:
    """A rate or a share is read against 0, unless that would flatten the picture."""
    link, (low, high) = record.problem.link, ax.get_ylim()
    is_bounded = not link.has_noise and (link.is_positive or link.quantity == "probability")
    if is_bounded and low < high / 2:
        ax.set_ylim(-0.03 * high, high)


def outcome_name(record: Record) -> str:
    return text(record.schema.design.formula.outcome_name)


def subject_name(record: Record) -> str:
    return "/".join(map(text, record.schema.units))


def group_name(record: Record, label: Any) -> str:
    """Of one of the groups whose covariances differ."""
    return f"{text(record.schema.design.formula.by)} = {text(label)}"


def marks_name(record: Record) -> str:
    return "observed" + ", weighted" * record.cohort.panel.is_weighted


def selection_name(record: Record, unit: str, shown: Ints, total: int, key: str) -> str:
    """The label of an axis that `spread_out` has filled."""
    share = f"{len(shown):,} of {total:,}" if len(shown) < total else f"all {total:,}"
    return f"{unit} ({share}, sorted by {key}{', weighted' * record.cohort.panel.is_weighted})"


def latent_name(record: Record) -> str:
    """The label of an axis on the identified scale."""
    return presentation(record.problem).latent.format(outcome=outcome_name(record))


def time_grid(record: Record) -> np.ndarray:
    """Where curves are drawn: evenly in time, and also evenly on the basis's clock."""
    if record.problem.is_by_visit:
        return record.grid(None).times
    scaled = np.linspace(0, 1, _N_TIMES)
    on_clock = times_at(record.problem.process.basis, scaled)
    if not np.allclose(on_clock, scaled):
        scaled = np.concatenate([scaled, on_clock[1:-1]])
    return np.unique(record.schema.axis.from_unit(scaled))


def positions(record: Record, times: Any) -> Floats:
    """Where times lie on an axis that `label_time` has prepared."""
    return positions_in(record.schema.axis, times)


def positions_in(domain: TimeAxis, times: Any) -> Floats:
    times = np.asarray(domain.numbered(times, "times"))
    if times.dtype.kind == "M":
        return dates.date2num(times)
    if times.dtype.kind == "m":
        return times / np.timedelta64(_SECONDS[_duration_name(domain)], "s")
    return times.astype(float)


def label_time(record: Record, axis: Axis) -> None:
    label_domain(record.schema.axis, record.schema.time, axis)


def domain_name(domain: TimeAxis, name: str) -> str:
    is_duration = domain.ends.dtype.kind == "m"
    return f"{text(name)} ({_duration_name(domain)})" if is_duration else text(name)


def label_domain(domain: TimeAxis, name: str, axis: Axis) -> None:
    axis.set_label_text(domain_name(domain, name))
    if domain.visits is not None and domain.ends.dtype.kind != "M":
        ticks = positions_in(domain, domain.visits)
        labels = [*map(text, domain.labels or ticks.tolist())]
        is_crowded = np.ptp(ticks) / np.diff(ticks).min() * max(map(len, labels)) > _TITLE_WIDTH
        axis.set_ticks(ticks, labels, rotation=90 * (is_crowded and axis.axis_name == "x"))  # type: ignore[attr-defined]
    elif domain.ends.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def quantile_bins(values: Floats, max_unbinned: int = _MAX_UNBINNED) -> Ints:
    """Each row's bin: its own value if there are few, or else a tenth of the rows."""
    distinct, bins = np.unique(values, return_inverse=True)
    if len(distinct) <= max_unbinned:
        return bins
    # A busy value, such as baseline, can span several quantiles; it then gets a bin to itself.
    edges = np.quantile(values, np.arange(_N_BINS) / _N_BINS, method="lower")
    busy = edges[1:][np.diff(edges) == 0]
    return np.searchsorted(np.unique([*edges, *np.nextafter(busy, np.inf)]), values, side="right")


def row_weights(record: Record) -> Floats:
    """(row,): the sampling weights, or ones."""
    return np.repeat(record.cohort.panel.weights, record.cohort.panel.counts)


def bin_sums(bins: Ints, values: Floats) -> Floats:
    """The sum of the values in each bin that holds any."""
    return np.bincount(bins, values)[np.unique(bins)].astype(float)


def bin_means(bins: Ints, values: Floats, weights: Floats) -> Floats:
    return bin_sums(bins, weights * values) / bin_sums(bins, weights)


def spread_out(keys: Floats, weights: Floats, most: int) -> tuple[Ints, Floats]:
    """At `most` so many units, in the order of their `keys`, and the room that each one takes.

    Room is in proportion to weight, and is 1 on average. Where there are too many units, they are
    taken at even steps in their summed weight.
    """
    order = np.argsort(keys, kind="stable")
    shown = order[weights[order] > 0]
    room = weights[shown]
    if len(shown) > most:
        middles = np.cumsum(room) - room / 2
        steps = np.linspace(middles[0], middles[-1], most)
        places, counts = np.unique_counts(np.searchsorted(np.cumsum(room), steps))
        shown, room = shown[places], counts.astype(float)
    return shown, room / room.mean()


def _duration_name(domain: TimeAxis) -> str:
    seconds = domain.length * _SECONDS["days"]
    return next((name for name, size in _SECONDS.items() if seconds >= 3 * size), "seconds")
