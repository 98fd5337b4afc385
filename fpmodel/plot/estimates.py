"""The estimated curves and covariance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from fpmodel.base.arrays import Floats
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.record import Record
from fpmodel.results.scales import Asked, presentation

BANDS = {"simultaneous": ("simultaneous_", 0.15), "pointwise": ("", 0.3)}
# A change just after baseline would hide under the axis's own line.
MARGIN = 0.02
# Without its darkest ends, on which contour labels cannot be read.
_DIVERGING = ListedColormap(colormaps["RdBu_r"](np.linspace(0.15, 0.85, 255)))


def coef(
    fit: Answers,
    bootstrap: Bootstrap | None = None,
    *,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    bands: bool = True,
    scale: Asked = None,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """The coefficient curves with pointwise and simultaneous bands, one panel for each term.

    Parameters
    ----------
    fit : Fit or Posterior
    bootstrap : Bootstrap, optional
        Of this fit. Its bands replace the fit's own, which are drawn if `fit.has_errors`.
    terms : str or sequence of str, optional
        By default, all.
    level : float
        Of the bands.
    bands : bool
        False leaves them out, and draws `Fit.coef` in place of their less smoothed estimate.
    scale : {"standardized", "link"}, optional
        As for `Fit.coef`.
    ax : Axes or sequence of Axes, optional
        One for each term.
    """
    record = record_of(fit)
    times, known = canvas.time_grid(record), record.schema.design.terms
    names = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names or any(name not in known for name in names):
        raise ValueError(f"terms must be among {known}, not {terms!r}")
    errors = canvas.errors_of(fit, bootstrap, bands, level)
    limits = None if errors is None else errors.bands(times, level, scale=scale)
    curves = fit.coef(times, scale=scale) if limits is None else limits["estimate"]
    axes, x = canvas.panels(ax, len(names)), canvas.positions(record, times)
    ylabel = _coefficient_label(record, scale)
    for panel, name in zip(axes, names, strict=True):
        panel.plot(x, curves.sel(term=name), color=canvas.BLUE)
        if limits is not None:
            for kind, (prefix, alpha) in BANDS.items():
                ends = (limits[prefix + end].sel(term=name) for end in ("lower", "upper"))
                label = f"{100 * level:g}% {kind}"
                panel.fill_between(x, *ends, color=canvas.BLUE, alpha=alpha, lw=0, label=label)
        if name not in presentation(record.problem).terms_without_zero_line:
            panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        panel.set(title=canvas.text(name), ylabel=ylabel, xmargin=MARGIN)
        canvas.label_time(record, panel.xaxis)
    if limits is not None:
        canvas.legend(axes[0], title="bootstrap" if bootstrap else None, framealpha=0.6)
    return axes


def surface(fit: Answers, name: str, *, scale: Asked = None, ax: Axes | None = None) -> Axes:
    """beta(s, t) of `functional(name)`: how the curve at s bears on the outcome at time t.

    `scale` is as for `Fit.coef`.
    """
    record = record_of(fit)
    beta = fit.surface(name, times=canvas.time_grid(record), scale=scale)
    domain = next(term.axis for term in record.schema.design.functionals if term.name == name)
    x, y = canvas.positions(record, beta["time"]), canvas.positions_in(domain, beta["s"])
    axes: Axes = canvas.panels(ax, 1)[0]
    _shade(axes, x, y, beta.values, _coefficient_label(record, scale))
    axes.set_title(canvas.text(f"functional({name})"))
    canvas.label_time(record, axes.xaxis)
    canvas.label_domain(domain, f"s of {name}", axes.yaxis)
    return axes


def covariance(fit: Answers, *, unit: str | None = None, ax: Axes | None = None) -> Axes:
    """The latent curves' covariance between two times; on a standardized scale, the correlation.

    `unit` asks for one nested unit's part of it.
    """
    record = record_of(fit)
    times = canvas.time_grid(record)
    x, values = canvas.positions(record, times), fit.covariance(times, unit=unit).values
    axes: Axes = canvas.panels(ax, 1)[0]
    label = presentation(record.problem).covariance.format(outcome=canvas.outcome_name(record))
    _shade(axes, x, x, values, label if unit is None else f"{canvas.text(unit)}'s part of {label}")
    axes.set_box_aspect(1)
    canvas.label_time(record, axes.xaxis)
    canvas.label_time(record, axes.yaxis)
    return axes


def components(
    fit: Answers, n_components: int = 3, *, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """The leading eigenfunctions of the curves or of a nested `unit`, each with its share.

    Those of a posterior have 95% pointwise bands.
    """
    record = record_of(fit)
    fpca = fit.fpca(canvas.time_grid(record), n_components=n_components, unit=unit)
    axes: Axes = canvas.panels(ax, 1)[0]
    x = canvas.positions(record, fpca["time"])
    for index, share in enumerate(fpca["share"].values):
        label = f"{index + 1}: {share:.1%}"
        # The shape of a component with next to no variance is arbitrary.
        style = canvas.line_style(index)
        style["alpha"] = 1.0 if share >= 0.01 else 0.3
        axes.plot(x, fpca["eigenfunction"][index], label=label, **style)
        if "eigenfunction_lower" in fpca and share >= 0.01:
            lower, upper = (fpca[f"eigenfunction_{end}"][index] for end in ("lower", "upper"))
            axes.fill_between(x, lower, upper, color=style["color"], alpha=0.12, lw=0)
    axes.axhline(0, color=canvas.GREY, linewidth=0.8)
    title = "Principal components" + ("" if unit is None else f" of {canvas.text(unit)}")
    axes.set(title=title, ylabel="eigenfunction", xmargin=MARGIN)
    canvas.label_time(record, axes.xaxis)
    canvas.legend(axes)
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


def _coefficient_label(record: Record, scale: Asked) -> str:
    words = presentation(record.problem)
    template = words.link_coef if scale == "link" else words.coef
    return f"coefficient ({template.format(outcome=canvas.outcome_name(record))})"


def _shade(ax: Axes, x: Floats, y: Floats, values: Floats, label: str) -> None:
    # Zero is white whatever the range, so that a colour's hue gives the sign.
    limit = float(np.abs(values).max())
    style: dict[str, Any] = {"cmap": _DIVERGING, "vmin": -limit, "vmax": limit, "rasterized": True}
    mesh = ax.pcolormesh(x, y, values, **style)
    lines = ax.contour(x, y, values, levels=6, colors="black", linewidths=0.5)
    ax.clabel(lines, fontsize="x-small")
    ax.figure.colorbar(mesh, ax=ax, label=label)
