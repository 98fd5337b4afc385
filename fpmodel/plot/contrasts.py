"""Comparisons over time."""

from typing import Any

import numpy as np

from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.plot.estimates import BANDS, MARGIN
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.comparisons import Kind, quantity_name


def comparisons(
    fit: Answers,
    variable: str,
    *,
    values: Any = None,
    by: str | None = None,
    kind: Kind = "difference",
    table: Any = None,
    curves: Any = None,
    bootstrap: Bootstrap | None = None,
    level: float = 0.95,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """`Fit.comparisons` over time: a panel for each comparison and grade, a line for each subgroup.

    Parameters
    ----------
    fit : Fit or Posterior
    variable, values, by, kind, table, curves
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
    result = errors.comparisons(
        variable, times, level, values=values, by=by, kind=kind, table=table, curves=curves
    )
    outcome, x = canvas.outcome_name(record), canvas.positions(record, times)
    what = {canvas.text(quantity_name(record)): result}
    if "level" in result.dims:
        labels = (f"P({outcome} = {canvas.text(grade)})" for grade in result["level"].values)
        what = {label: result.isel(level=index) for index, label in enumerate(labels)}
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
            panel.plot(x, line["estimate"], label=canvas.text(group), **style)
            for band, (prefix, alpha) in bands.items():
                ends, key = (line[prefix + end] for end in ("lower", "upper")), f"{100 * level:g}%"
                shade = {"color": style["color"], "alpha": alpha, "lw": 0}
                panel.fill_between(x, *ends, label=band and f"{key} {band}", **shade)
        panel.axhline(kind != "difference", color=canvas.GREY, linewidth=0.8)
        panel.set(title=canvas.text(f"{variable}: {name}"), xmargin=MARGIN)
        panel.set_ylabel(f"{label}: {kind.replace('_', ' ')}")
        if kind != "difference":
            canvas.log_scale(panel)
        canvas.label_time(record, panel.xaxis)
    notes = [f"bands: {100 * level:g}% pointwise"] * bool(by) + ["bootstrap"] * bool(bootstrap)
    canvas.legend(axes[0], title=", ".join(notes) or None, framealpha=0.6)
    return axes
