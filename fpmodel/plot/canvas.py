"""What all pictures share: colours, panels, labels and the time axis."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase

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


def legend(ax: Axes, *, beside: bool = False, **options: Any) -> None:
    if beside:
        options |= {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    ax.legend(fontsize="small", title_fontsize="small", **options)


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


def latent_name(record: Record) -> str:
    """The label of an axis on the identified scale."""
    return presentation(record.problem).latent.format(outcome=outcome_name(record))


def time_grid(record: Record) -> np.ndarray:
    """Where curves are drawn: evenly in time, and also evenly on the basis's clock."""
    scaled = np.linspace(0, 1, _N_TIMES)
    on_clock = times_at(record.problem.process.basis, scaled)
    if not np.allclose(on_clock, scaled):
        scaled = np.concatenate([scaled, on_clock[1:-1]])
    return np.unique(record.schema.axis.from_unit(scaled))


def positions(record: Record, times: Any) -> Floats:
    """Where times lie on an axis that `label_time` has prepared."""
    return positions_in(record.schema.axis, times)


def positions_in(domain: TimeAxis, times: Any) -> Floats:
    times = np.asarray(times)
    if times.dtype.kind == "M":
        return dates.date2num(times)
    if times.dtype.kind == "m":
        return times / np.timedelta64(_SECONDS[_duration_name(domain)], "s")
    return times.astype(float)


def label_time(record: Record, axis: Axis) -> None:
    label_domain(record.schema.axis, record.schema.time, axis)


def label_domain(domain: TimeAxis, name: str, axis: Axis) -> None:
    name, kind = text(name), domain.ends.dtype.kind
    axis.set_label_text(f"{name} ({_duration_name(domain)})" if kind == "m" else name)
    if kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def time_bins(times: Floats) -> Ints:
    """Each row's bin: its own time if there are few, or else a tenth of the rows."""
    distinct, bins = np.unique(times, return_inverse=True)
    if len(distinct) <= _MAX_UNBINNED:
        return bins
    # A busy time, such as baseline, can span several quantiles; it then gets a bin to itself.
    edges = np.quantile(times, np.arange(_N_BINS) / _N_BINS, method="lower")
    busy = edges[1:][np.diff(edges) == 0]
    return np.searchsorted(np.unique([*edges, *np.nextafter(busy, np.inf)]), times, side="right")


def bin_counts(bins: Ints) -> Ints:
    """The number of values in each bin that holds any."""
    return np.unique_counts(bins).counts


def bin_means(bins: Ints, values: Floats) -> Floats:
    """The mean of the values in each bin that holds any."""
    return np.bincount(bins, values)[np.unique(bins)] / bin_counts(bins)


def _duration_name(domain: TimeAxis) -> str:
    seconds = domain.length * _SECONDS["days"]
    return next((name for name, size in _SECONDS.items() if seconds >= 3 * size), "seconds")
