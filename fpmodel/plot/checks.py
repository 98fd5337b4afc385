"""Whether the model fits, and whether the run settled."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from fpmodel.fitting.fit import Fit
from fpmodel.plot import canvas
from fpmodel.results.answers import Answers, record_of

_PHASE_COLOURS = {"tighten": canvas.ORANGE, "settle": canvas.SKY, "final": canvas.GREY}
_MAX_LINES = {"component": 3}
_MAX_IN_LEGEND = 8
_TITLES = {"share": "component share", "coef": "coefficient, mean over time"}


def residuals(fit: Answers, *, ax: canvas.Panels = None) -> np.ndarray:
    """Randomized quantile residuals against normal quantiles and against time, in two panels.

    If the model is right they follow the diagonal, and their means stay near zero. The quantiles
    and the means follow any sampling weights.
    """
    record = record_of(fit)
    weights = canvas.row_weights(record)[np.argsort(record.cohort.positions)]
    result, weights = fit.residuals("quantile")[weights > 0], weights[weights > 0]
    values, x = result.values, canvas.positions(record, result["observation_time"])
    axes = canvas.panels(ax, 2)
    normal, over_time = axes
    dots = {"color": canvas.BLUE, "markersize": 3, "markeredgewidth": 0, "rasterized": True}
    order = np.argsort(values)
    below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    normal.plot(ndtri(below), values[order], "o", **dots)
    normal.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.8)
    normal.set(xlabel="standard normal quantile", ylabel="quantile residual")
    over_time.plot(x, values, "o", alpha=np.clip(500 / len(values), 0.03, 0.4), **dots)
    bins = canvas.quantile_bins(x)
    centres, means = (canvas.bin_means(bins, each, weights) for each in (x, values))
    errors = np.sqrt(canvas.bin_sums(bins, weights**2)) / canvas.bin_sums(bins, weights)
    marks: dict[str, Any] = {
        "fmt": "s",
        "color": canvas.RED,
        "markersize": 3,
        "label": "weighted " * record.cohort.panel.is_weighted + "mean ± 2 SE",
    }
    over_time.errorbar(centres, means, 2 * errors, **marks)
    over_time.axhline(0, color=canvas.GREY, linewidth=0.8)
    over_time.set_ylabel("quantile residual")
    canvas.label_time(record, over_time.xaxis)
    canvas.legend(over_time, loc="upper right")
    return axes


def history(
    fit: Fit,
    variables: str | Sequence[str] | None = None,
    *,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """The run by iteration, with its phases shaded.

    Parameters
    ----------
    fit : Fit
    variables : str or sequence of str, optional
        Of `fit.history`, a panel each. A curve is drawn as its mean over time, and `share` for
        the first three components. By default `noise_variance` and `likelihood_parameters` where
        the fit has them, and then `coef`, any `slope_sd`, `share` and `mean_roughness`.
    ax : Axes or sequence of Axes, optional
        One for each variable.
    """
    record_of(fit, "this plot", Fit)
    run = fit.history
    if variables is None:
        usual = "coef", "slope_sd", "share", "mean_roughness"
        variables = [*own_variables(fit), *(name for name in usual if name in run)]
    names = [variables] if isinstance(variables, str) else list(variables)
    known = [
        str(name)
        for name, array in run.data_vars.items()
        if array.dtype.kind in "fiu" and len(set(array.dims) - {"time"}) <= 2
        if "other_time" not in array.dims
    ]
    if not names or any(name not in known for name in names):
        raise ValueError(f"variables must be among {known}, not {variables!r}")
    axes = canvas.panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        _trace(panel, run[name])
        _shade_phases(panel, run["phase"].values, named=panel is axes[0])
        panel.set(xlabel="iteration", ylabel=_TITLES.get(name, name.replace("_", " ")))
        panel.set_xlim(0.5, run.sizes["iteration"] + 0.5)
        ticks = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        panel.xaxis.set_major_locator(ticks)
        if 0 < len(panel.get_legend_handles_labels()[0]) <= _MAX_IN_LEGEND:
            canvas.legend(panel)
    verdict, count = "Converged" if fit.converged else "NOT converged", run.sizes["iteration"]
    title = f"{verdict} after {count} iterations" if count > 1 else "Starting values only"
    axes[0].set_title(title)
    return axes


def own_variables(fit: Fit) -> list[str]:
    """Those of the history that belong to the likelihood."""
    return [name for name in ("noise_variance", "likelihood_parameters") if name in fit.history]


def _trace(ax: Axes, path: xr.DataArray) -> None:
    path = path.mean("time") if "time" in path.dims else path
    n_known = int(np.isfinite(path.values).reshape(len(path), -1).any(axis=1).sum())
    if not n_known:
        ax.text(0.5, 0.5, "not recorded in this run", ha="center", transform=ax.transAxes)
    # A line through one point cannot be seen.
    marker = "o" if n_known == 1 else ""
    if path.ndim == 1:
        ax.plot(path["iteration"], path, color="black", marker=marker)
        return
    dim = str(path.dims[1])
    for index, label in enumerate(path[dim].values[: _MAX_LINES.get(dim)]):
        style = canvas.line_style(index)
        ax.plot(path["iteration"], path[:, index], label=canvas.text(label), marker=marker, **style)


def _shade_phases(ax: Axes, phases: np.ndarray, named: bool) -> None:
    start = 0.5
    for phase, stretch in groupby(phases):
        stop = start + len(list(stretch))
        colour, label = _PHASE_COLOURS.get(phase, canvas.GREY), phase if named else None
        ax.axvspan(start, stop, color=colour, alpha=0.2, linewidth=0, label=label)
        start = stop
