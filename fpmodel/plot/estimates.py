"""The estimated curves and covariance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.results.fit import Fit

_BANDS = {"simultaneous": ("simultaneous_", 0.15), "pointwise": ("", 0.3)}
# Without its darkest ends, on which contour labels cannot be read.
_DIVERGING = ListedColormap(colormaps["RdBu_r"](np.linspace(0.15, 0.85, 255)))


def coef(
    fit: Fit,
    bootstrap: Bootstrap | None = None,
    *,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """The coefficient curves, one panel for each term.

    Parameters
    ----------
    fit : Fit
    bootstrap : Bootstrap, optional
        Of this fit. It adds pointwise and simultaneous bands.
    terms : str or sequence of str, optional
        By default, all.
    level : float
        Of the bands.
    ax : Axes or sequence of Axes, optional
        One for each term.
    """
    record = canvas.record_of(fit)
    curves, known = fit.coef(), record.schema.design.terms
    names = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names or any(name not in known for name in names):
        raise ValueError(f"terms must be among {known}, not {terms!r}")
    bands = None
    if bootstrap is not None:
        if not isinstance(bootstrap, Bootstrap):
            raise ValueError(f"bootstrap must be a Bootstrap, not {type(bootstrap).__name__}")
        bands = bootstrap.bands(level=level)
        if bands["estimate"].shape != curves.shape or not np.allclose(bands["estimate"], curves):
            raise ValueError("this bootstrap was made from another fit")
    axes, x = canvas.panels(ax, len(names)), canvas.positions(record, curves["time"])
    standardized = record.problem.link.standardized
    unit = "SD units" if standardized else canvas.outcome_name(record)
    for panel, name in zip(axes, names, strict=True):
        panel.plot(x, curves.sel(term=name), color=canvas.BLUE)
        if bands is not None:
            for kind, (prefix, alpha) in _BANDS.items():
                ends = (bands[prefix + end].sel(term=name) for end in ("lower", "upper"))
                label = f"{100 * level:g}% {kind}"
                panel.fill_between(x, *ends, color=canvas.BLUE, alpha=alpha, lw=0, label=label)
        # A measurement's mean can lie so far from zero that the line would flatten the curve.
        if standardized or name != "Intercept":
            panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        panel.set(title=canvas.text(name), ylabel=f"coefficient ({unit})", xmargin=0)
        canvas.label_time(record, panel.xaxis)
    if bands is not None:
        canvas.legend(axes[0])
    return axes


def covariance(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The latent curves' covariance between two times; on a standardized scale, the correlation."""
    record = canvas.record_of(fit)
    surface = fit.covariance()
    x, limit = canvas.positions(record, surface["time"]), float(abs(surface).max())
    axes: Axes = canvas.panels(ax, 1)[0]
    # Zero is white whatever the range, so that a colour's hue gives the sign.
    style: dict[str, Any] = {"cmap": _DIVERGING, "vmin": -limit, "vmax": limit, "rasterized": True}
    mesh = axes.pcolormesh(x, x, surface.values, **style)
    lines = axes.contour(x, x, surface.values, levels=6, colors="black", linewidths=0.5)
    axes.clabel(lines, fontsize="x-small")
    kind = "correlation of latent" if record.problem.link.standardized else "covariance of"
    axes.figure.colorbar(mesh, ax=axes, label=f"{kind} {canvas.outcome_name(record)}")
    axes.set_box_aspect(1)
    canvas.label_time(record, axes.xaxis)
    canvas.label_time(record, axes.yaxis)
    return axes


def components(fit: Fit, n_components: int = 3, *, ax: Axes | None = None) -> Axes:
    """The leading eigenfunctions, each with its share of the variance between subjects."""
    record = canvas.record_of(fit)
    fpca = fit.fpca(n_components=n_components)
    axes: Axes = canvas.panels(ax, 1)[0]
    x = canvas.positions(record, fpca["time"])
    for index, share in enumerate(fpca["share"].values):
        label = f"{index + 1}: {share:.1%}"
        # The shape of a component with next to no variance is arbitrary.
        style = canvas.line_style(index)
        style["alpha"] = 1.0 if share >= 0.01 else 0.3
        axes.plot(x, fpca["eigenfunction"][index], label=label, **style)
    axes.axhline(0, color=canvas.GREY, linewidth=0.8)
    axes.set(title="Principal components", ylabel="eigenfunction", xmargin=0)
    canvas.label_time(record, axes.xaxis)
    canvas.legend(axes)
    return axes
