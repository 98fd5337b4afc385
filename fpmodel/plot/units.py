"""Each unit's own random slopes, and each item's own curve."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from fpmodel.base.validators import check_between
from fpmodel.data.random_terms import Slope
from fpmodel.data.units import as_text, ids_of
from fpmodel.plot import canvas
from fpmodel.plot.coefficients import MARGIN, coefficient_label
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.record import Record
from fpmodel.results.scales import Asked

_MAX_NAMED = 25
# More intervals than this would merge, and show only the widest.
_MAX_DRAWN = 150


def slopes(
    fit: Answers,
    *,
    unit: str | None = None,
    level: float = 0.95,
    scale: Asked = None,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """Each unit's own slope with its interval, sorted, in a panel for each random slope.

    They are those of `Fit.slopes`, and so are drawn toward their mean. Of more than 150 units, an
    evenly spaced selection is drawn. With sampling weights, each takes its share of the width.

    Parameters
    ----------
    fit : Fit or Posterior
    unit : str, optional
        Only this unit's slopes. By default, all.
    level : float
        Of the intervals. A fit's leave out the uncertainty of the parameters.
    scale : {"standardized", "link"}, optional
        As for `Fit.coef`.
    ax : Axes or sequence of Axes, optional
        One for each slope.
    """
    record = record_of(fit)
    check_between("level", level, 0, 1)
    wanted = [each for each in record.schema.design.random.slopes if unit in (None, each.unit)]
    # If there is none, the fit says why.
    units: set[str | None] = {each.unit for each in wanted} or {unit}
    own = {name: fit.slopes(unit=name, scale=scale) for name in units}
    axes = canvas.panels(ax, len(wanted))
    for panel, slope in zip(axes, wanted, strict=True):
        _draw(panel, record, slope, own[slope.unit].sel(term=slope.term), level)
        panel.set(title=canvas.text(f"({slope.name})"))
        panel.set_ylabel(coefficient_label(record, scale, "slope"))
    canvas.legend(axes[0], title=f"{100 * level:g}% intervals", loc="upper left", framealpha=0.6)
    return axes


def draw_items(ax: Axes, fit: Answers, name: str) -> None:
    """What each item of the crossed unit `name` adds."""
    record = fit._record
    curves = fit.fitted(canvas.time_grid(record), unit=name).values
    x, alpha = canvas.positions(record, canvas.time_grid(record)), min(0.7, 4 / len(curves) ** 0.5)
    ax.plot(x, curves.T, color=canvas.BLUE, alpha=alpha, linewidth=0.8)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set(title=canvas.text(f"The {len(curves):,} curves of {name}"), xmargin=MARGIN)
    ax.set_ylabel(coefficient_label(record, None, "effect"))
    canvas.label_time(record, ax.xaxis)


def _draw(ax: Axes, record: Record, slope: Slope, own: xr.Dataset, level: float) -> None:
    panel, design = record.cohort.panel, record.schema.design
    estimates, reach = own["estimate"].values, ndtri((1 + level) / 2) * own["sd"].values
    shown, widths = canvas.spread_out(
        estimates, panel.of_units(panel.weights, slope.level), _MAX_DRAWN
    )
    x, groups = np.cumsum(widths) - widths / 2, panel.of_units(panel.groups, slope.level)[shown]
    names = [canvas.group_name(record, label) for label in design.random.group_labels]
    size = 4 if len(shown) <= _MAX_NAMED else 2.5
    for index, name in enumerate(names or [""]):
        colour, at = canvas.line_style(index)["color"], groups == index
        middle, half = estimates[shown[at]], reach[shown[at]]
        ax.plot(x[at], middle, "o", color=colour, markersize=size, label=name)
        ax.vlines(x[at], middle - half, middle + half, color=colour, alpha=0.4, linewidth=size / 3)
    mean = estimates[0] - own["deviation"].values[0]
    ax.axhline(mean, color="black", linestyle="--", linewidth=1, label="mean slope")
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ids = as_text(ids_of(record.cohort.ids, panel.nesting, slope.level))[shown].tolist()
    named = list(map(canvas.text, ids)) if len(shown) <= _MAX_NAMED else []
    ax.set_xticks(x[: len(named)], named, fontsize="small", rotation=90)
    ax.set_xlabel(
        canvas.selection_name(record, canvas.text(slope.unit), shown, len(reach), "slope")
    )
    ax.set_xmargin(0.02)
