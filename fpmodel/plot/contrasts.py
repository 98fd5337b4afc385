"""Adjusted means and their comparisons, over time."""

from typing import Any

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.plot.coefficients import BANDS, MARGIN
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.comparisons import Kind, quantity_name
from fpmodel.results.record import Record


def comparisons(
    fit: Answers,
    variable: str,
    *,
    values: Any = None,
    by: str | None = None,
    kind: Kind = "difference",
    table: Any = None,
    curves: Any = None,
    reference: Any = None,
    pairwise: bool = False,
    cumulative: bool = False,
    bootstrap: Bootstrap | None = None,
    level: float = 0.95,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """`Fit.comparisons` over time: a panel for each comparison and grade, a line for each subgroup.

    Parameters
    ----------
    fit : Fit or Posterior
    variable, values, by, kind, table, curves, reference, pairwise, cumulative
        As for `Fit.comparisons`.
    bootstrap : Bootstrap, optional
        Of this fit. Its bands replace the fit's own.
    level : float
        Of the bands. Subgroups get only the pointwise one.
    ax : Axes or sequence of Axes, optional
        One for each panel.
    """
    record = record_of(fit)
    errors, times = canvas.errors_of(fit, bootstrap, True, level) or fit, canvas.time_grid(record)
    asked = {"values": values, "by": by, "table": table, "curves": curves, "cumulative": cumulative}
    result = errors.comparisons(
        variable, times, level, kind=kind, reference=reference, pairwise=pairwise, **asked
    )
    what, x = _by_grade(record, result, cumulative), canvas.positions(record, times)
    parts = [(name, label) for name in result["comparison"].values for label in what]
    axes, bands = canvas.panels(ax, len(parts)), BANDS if by is None else {"": ("", 0.15)}
    for panel, (name, label) in zip(axes, parts, strict=True):
        part = what[label].sel(comparison=name)
        lines = {"": part}
        if by is not None:
            dim = part["estimate"].dims[0]
            lines = {f"{by} = {g}": part.isel({dim: k}) for k, g in enumerate(part[dim].values)}
        for index, (group, line) in enumerate(lines.items()):
            style = canvas.line_style(index)
            at = x + _dodge(record, x, index, len(lines))
            canvas.draw_estimate(panel, record, at, line["estimate"], canvas.text(group), **style)
            for band, (prefix, alpha) in bands.items():
                lower, upper = line[f"{prefix}lower"], line[f"{prefix}upper"]
                shade = {"color": style["color"], "label": band and f"{100 * level:g}% {band}"}
                canvas.draw_limits(panel, record, at, lower, upper, alpha, **shade)
        panel.axhline(kind != "difference", color=canvas.GREY, linewidth=0.8)
        panel.set(title=canvas.title(f"{variable}: {name}"), xmargin=MARGIN)
        panel.set_ylabel(f"{label}: {kind.replace('_', ' ')}")
        if kind != "difference":
            canvas.log_scale(panel)
        canvas.label_time(record, panel.xaxis)
    notes = [f"bands: {100 * level:g}% pointwise"] * bool(by) + ["bootstrap"] * bool(bootstrap)
    canvas.legend(axes[0], title=", ".join(notes) or None, framealpha=0.6)
    return axes


def means(
    fit: Answers,
    variable: str,
    *,
    values: Any = None,
    table: Any = None,
    curves: Any = None,
    cumulative: bool = False,
    bootstrap: Bootstrap | None = None,
    level: float = 0.95,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """`Fit.means` over time: a line with pointwise limits for each arm, and a panel for each grade.

    The arguments are as for `comparisons`.
    """
    record = record_of(fit)
    errors, times = canvas.errors_of(fit, bootstrap, True, level) or fit, canvas.time_grid(record)
    result = errors.means(
        variable, times, level, values=values, table=table, curves=curves, cumulative=cumulative
    )
    what, x = _by_grade(record, result, cumulative), canvas.positions(record, times)
    axes, dim = canvas.panels(ax, len(what)), result["estimate"].dims[0]
    for panel, (label, part) in zip(axes, what.items(), strict=True):
        for index, value in enumerate(part[dim].values.tolist()):
            line, style = part.isel({dim: index}), canvas.line_style(index)
            at = x + _dodge(record, x, index, part.sizes[dim])
            canvas.draw_estimate(panel, record, at, line["estimate"], canvas.text(value), **style)
            canvas.draw_limits(
                panel, record, at, line["lower"], line["upper"], 0.15, color=style["color"]
            )
        panel.set(
            title=f"Adjusted means, with {100 * level:g}% limits", ylabel=label, xmargin=MARGIN
        )
        canvas.label_time(record, panel.xaxis)
    # Matplotlib would leave out a label that begins with an underscore.
    labels = [*map(canvas.text, result[dim].values.tolist())]
    last = axes[canvas.grid_shape(len(axes))[1] - 1]
    canvas.legend(last, beside=True, handles=last.lines, labels=labels, title=canvas.text(variable))
    return axes


def _by_grade(record: Record, result: xr.Dataset, cumulative: bool) -> dict[str, xr.Dataset]:
    """Each panel's label and its part of the `result`."""
    if "level" not in result.dims:
        return {canvas.text(quantity_name(record)): result}
    event = f"{canvas.outcome_name(record)} {'≥' if cumulative else '='}"
    grades = enumerate(result["level"].values)
    return {f"P({event} {canvas.text(grade)})": result.isel(level=k) for k, grade in grades}


def _dodge(record: Record, x: Floats, index: int, count: int) -> float:
    """The shift that keeps the bars at one visit apart."""
    step = min(0.02 * np.ptp(x), np.diff(x).min() / 2 / count) * record.problem.is_by_visit
    return float(step * (index - (count - 1) / 2))
