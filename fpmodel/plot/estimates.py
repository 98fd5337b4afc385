"""The estimated surfaces and covariance."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap

from fpmodel.base.arrays import Floats
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.plot.coefficients import MARGIN, coefficient_label
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.record import Record
from fpmodel.results.scales import Asked, presentation
from fpmodel.results.unit_effects import crossed_named

# A surface that varies by less than this share of its size is called level.
_LEVEL = 0.005
_MOST_NUMBERED = 6
# Without its darkest ends, on which contour labels cannot be read.
_DIVERGING = ListedColormap(colormaps["RdBu_r"](np.linspace(0.15, 0.85, 255)))


def surface(fit: Answers, name: str, *, scale: Asked = None, ax: Axes | None = None) -> Axes:
    """beta(s, t) of `functional(name)`: how the curve at s bears on the outcome at time t.

    `scale` is as for `Fit.coef`.
    """
    record = record_of(fit)
    beta = fit.surface(name, times=canvas.time_grid(record), scale=scale)
    domain = next(term.axis for term in record.schema.design.functionals if term.name == name)
    x, y = canvas.positions(record, beta["time"]), canvas.positions_in(domain, beta["s"])
    axes: Axes = canvas.panels(ax, 1)[0]
    mesh = _shade(axes, x, y, beta.values, float(np.abs(beta.values).max()))
    axes.figure.colorbar(mesh, ax=axes, label=coefficient_label(record, scale))
    axes.set_title(canvas.text(f"functional({name})"))
    canvas.label_time(record, axes.xaxis)
    canvas.label_domain(domain, f"s of {name}", axes.yaxis)
    return axes


def covariance(
    fit: Answers, *, unit: str | None = None, group: Any = None, ax: canvas.Panels = None
) -> Any:
    """The latent curves' covariance between two times; on a standardized scale, the correlation.

    `unit` asks for one nested unit's part of it, or for a crossed unit's. If the process has `by`,
    the result is an array of panels on one scale, unless `group` names one of them.
    """
    record = record_of(fit)
    times, outcome = canvas.time_grid(record), canvas.outcome_name(record)
    label = presentation(record.problem).covariance.format(outcome=outcome)
    if is_crossed := crossed_named(record, unit) is not None:
        if group is not None:
            raise ValueError(f"all groups share the crossed unit {unit!r}, so leave group= out")
        label = f"covariance of {canvas.text(unit)}'s curves\nin {canvas.latent_name(record)}"
    elif unit is not None:
        label = f"{canvas.text(unit)}'s part of {label}"
    groups = [None] if is_crossed else _groups(record, group)
    values = np.array([fit.covariance(times, unit=unit, group=each) for each in groups])
    axes, x = canvas.panels(ax, len(groups)), canvas.positions(record, times)
    for panel, name, its_values in zip(axes, groups, values, strict=True):
        limit = float(np.abs(values).max())
        panel.set_box_aspect(1)
        panel.set_title(_which_curves(record, name, [] if is_crossed else _at_zero(record, unit)))
        if record.problem.is_by_visit:
            mesh = _shade_visits(panel, record, its_values, limit)
        else:
            mesh = _shade(panel, x, x, its_values, limit)
            canvas.label_time(record, panel.xaxis)
            canvas.label_time(record, panel.yaxis)
    axes[-1].figure.colorbar(mesh, ax=list(axes) if len(axes) > 1 else axes[0], label=label)
    return axes if len(axes) > 1 else axes[0]


def components(
    fit: Answers,
    n_components: int = 3,
    *,
    unit: str | None = None,
    group: Any = None,
    ax: canvas.Panels = None,
) -> Any:
    """The leading eigenfunctions of the curves or of a nested `unit`, each with its share.

    If the process has `by`, the result is an array of panels on one scale, unless `group` names one
    of them. Each eigenfunction is then multiplied by the sd of its scores, which shows the groups'
    spreads. Those of a posterior have 95% pointwise bands, for their shape.
    """
    record = record_of(fit)
    times, groups = canvas.time_grid(record), _groups(record, group)
    found = [fit.fpca(times, n_components=n_components, unit=unit, group=each) for each in groups]
    axes, x = canvas.panels(ax, len(groups)), canvas.positions(record, times)
    title = "Principal components" + ("" if unit is None else f" of {canvas.text(unit)}")
    for panel, name, fpca in zip(axes, groups, found, strict=True):
        sizes = np.sqrt(fpca["eigenvalue"].values) ** (name is not None)
        for index, (share, size) in enumerate(zip(fpca["share"].values, sizes, strict=True)):
            label = f"{index + 1}: {share:.1%}"
            # The shape of a component with next to no variance is arbitrary.
            style = canvas.line_style(index)
            style["alpha"] = 1.0 if share >= 0.01 else 0.3
            panel.plot(x, size * fpca["eigenfunction"][index], label=label, **style)
            if "eigenfunction_lower" in fpca and share >= 0.01:
                ends = (size * fpca[f"eigenfunction_{end}"][index] for end in ("lower", "upper"))
                panel.fill_between(x, *ends, color=style["color"], alpha=0.12, lw=0)
        panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        which = _which_curves(record, name, _at_zero(record, unit))
        ylabel = "eigenfunction" + " times its sd" * (name is not None)
        panel.set(title=f"{title}\n{which}".strip(), ylabel=ylabel, xmargin=MARGIN)
        canvas.label_time(record, panel.xaxis)
        canvas.legend(panel)
    if len(axes) == 1:
        return axes[0]
    limits = [panel.get_ylim() for panel in axes]
    for panel in axes:
        panel.set_ylim(np.min(limits), np.max(limits))
    return axes


def variance_shares(
    fit: Answers,
    bootstrap: Bootstrap | None = None,
    *,
    level: float = 0.95,
    bands: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Each nested unit's share of the latent curves' variance, with pointwise bands.

    The arguments are as for `coef`.
    """
    record = record_of(fit)
    times, errors = canvas.time_grid(record), canvas.errors_of(fit, bootstrap, bands, level)
    limits = None if errors is None else errors.variance_share_bands(times, level)
    axes: Axes = canvas.panels(ax, 1)[0]
    x = canvas.positions(record, times)
    for index, share in enumerate(
        fit.variance_shares(times) if limits is None else limits["estimate"]
    ):
        style = canvas.line_style(index)
        axes.plot(x, share, label=canvas.text(share["unit"].item()), **style)
        if limits is not None:
            lower, upper = limits["lower"][index], limits["upper"][index]
            axes.fill_between(x, lower, upper, color=style["color"], alpha=0.15, lw=0)
    axes.set(title="Shares of the variance", ylabel="share, without the noise")
    axes.set(ylim=(0, 1), xmargin=MARGIN)
    canvas.label_time(record, axes.xaxis)
    title = None if limits is None else f"{100 * level:g}% pointwise"
    canvas.legend(axes, beside=True, title=title)
    return axes


def _groups(record: Record, group: Any) -> list[Any]:
    """Those that get a panel. None stands for all subjects."""
    labels = record.schema.design.random.group_labels
    return list(labels) if labels and group is None else [group]


def _at_zero(record: Record, unit: str | None) -> list[str]:
    """The covariates whose random slopes make this unit's covariance depend on them."""
    slopes = record.schema.design.random.slopes
    return list(dict.fromkeys(each.term for each in slopes if unit in (None, each.unit)))


def _which_curves(record: Record, group: Any, at_zero: list[str]) -> str:
    parts = [] if group is None else [canvas.group_name(record, group)]
    if at_zero:
        names = " = ".join(at_zero) if len(at_zero) <= 2 else "the slopes' covariates"
        parts.append(canvas.text(f"at {names} = 0"))
    return ", ".join(parts)


def _shade(ax: Axes, x: Floats, y: Floats, values: Floats, limit: float) -> QuadMesh:
    # Zero is white whatever the range, so that a colour's hue gives the sign.
    style: dict[str, Any] = {"cmap": _DIVERGING, "vmin": -limit, "vmax": limit, "rasterized": True}
    mesh = ax.pcolormesh(x, y, values, **style)
    # Items that differ only in level have such a covariance, whose contours would mean nothing.
    if np.ptp(values) <= _LEVEL * np.abs(values).max():
        ax.text(0.5, 0.5, f"{values.mean():.3g} throughout", ha="center", transform=ax.transAxes)
    else:
        lines = ax.contour(x, y, values, levels=6, colors="black", linewidths=0.5)
        ax.clabel(lines, fontsize="x-small")
    return mesh


def _shade_visits(ax: Axes, record: Record, values: Floats, limit: float) -> QuadMesh:
    """A cell for each pair of visits, with its number if there is room."""
    places, name = np.arange(len(values)), canvas.text(record.schema.time)
    for (row, column), value in np.ndenumerate(values) if len(places) <= _MOST_NUMBERED else ():
        ax.text(column, row, f"{value:.3g}", ha="center", va="center", fontsize="x-small")
    labels = [canvas.text(record.schema.axis.show(visit)) for visit in canvas.time_grid(record)]
    ax.set_xticks(places, labels, rotation=45, ha="right")
    ax.set(yticks=places, yticklabels=labels, xlabel=name, ylabel=name)
    return ax.pcolormesh(places, places, values, cmap=_DIVERGING, vmin=-limit, vmax=limit)
