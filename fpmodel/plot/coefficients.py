"""The coefficients: a panel for each curve, and a forest plot of those that are constant."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from fpmodel.data.orthonormal import CONSTANT
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.joint.dependent import DependentOutcome
from fpmodel.results.record import Record
from fpmodel.results.scales import Asked, presentation

BANDS = {"simultaneous": ("simultaneous_", 0.15), "pointwise": ("", 0.3)}
# A change just after baseline would hide under the axis's own line.
MARGIN = 0.02
# The constant terms that one panel has room for.
_MOST_IN_FOREST = 8
_WORDS: dict[str, Any] = {"fontsize": "x-small", "bbox": {"color": "white", "pad": 0}}


def coef(
    fit: Answers | DependentOutcome,
    bootstrap: Bootstrap | None = None,
    *,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    bands: bool = True,
    scale: Asked = None,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """The coefficient curves with pointwise and simultaneous bands, one panel for each.

    Constant terms follow in a forest plot, with up to eight in a panel. A smooth term's curve is
    only its average slope, and `smooth` draws its shape.

    Parameters
    ----------
    fit : Fit, Posterior or DependentOutcome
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
        One for each panel.
    """
    fit = fit._answers if isinstance(fit, DependentOutcome) else fit
    record = record_of(fit)
    times, known = canvas.time_grid(record), record.schema.design.terms
    names = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names or any(name not in known for name in names):
        raise ValueError(f"terms must be among {known}, not {terms!r}")
    if errors := canvas.errors_of(fit, bootstrap, bands, level):
        limits = errors.bands(times, level, scale=scale)
    else:
        limits = fit.coef(times, scale=scale).to_dataset(name="estimate")
    curves, forests = in_panels(record, names)
    axes, label = canvas.panels(ax, len(curves) + len(forests)), coefficient_label(record, scale)
    for panel, name in zip(axes, curves, strict=False):
        _curve(panel, record, limits.sel(term=name), level)
        panel.set_ylabel(label)
    for panel, constants in zip(axes[len(curves) :], forests, strict=True):
        _forest(panel, record, limits.sel(term=constants).isel(time=0))
        panel.set_xlabel(label + f", with {100 * level:g}% limits" * bool(errors))
    if errors and curves:
        canvas.legend(axes[0], title="bootstrap" if bootstrap else None, framealpha=0.6)
    return axes


def in_panels(record: Record, names: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    """The terms that get a panel each, and those of each forest plot."""
    design = record.schema.design
    kinds = dict(zip(design.terms, design.kinds, strict=True))
    constants = [name for name in names if kinds[name] == CONSTANT]
    firsts = range(0, len(constants), _MOST_IN_FOREST)
    forests = [constants[first : first + _MOST_IN_FOREST] for first in firsts]
    return [name for name in names if name not in constants], forests


def coefficient_label(record: Record, scale: Asked, what: str = "coefficient") -> str:
    words = presentation(record.problem)
    template = words.link_coef if scale == "link" else words.coef
    return f"{what} ({template.format(outcome=canvas.outcome_name(record))})"


def _curve(ax: Axes, record: Record, limits: xr.Dataset, level: float) -> None:
    name, x = limits["term"].item(), canvas.positions(record, limits["time"].values)
    canvas.draw_estimate(ax, record, x, limits["estimate"], color=canvas.BLUE)
    for kind, (prefix, alpha) in BANDS.items() if "lower" in limits else ():
        lower, upper, label = (
            limits[f"{prefix}lower"],
            limits[f"{prefix}upper"],
            f"{100 * level:g}% {kind}",
        )
        canvas.draw_limits(ax, record, x, lower, upper, alpha, color=canvas.BLUE, label=label)
    if name not in presentation(record.problem).terms_without_zero_line:
        canvas.zero_line(ax)
    ax.set(title=canvas.title(_named(record, name)), xmargin=MARGIN)
    canvas.label_time(record, ax.xaxis)


def _forest(ax: Axes, record: Record, limits: xr.Dataset) -> None:
    """The numbers stand over each line, since terms in other units may leave it short."""
    rows = np.arange(limits.sizes["term"])
    ax.plot(limits["estimate"], rows, "s", color=canvas.BLUE, ms=4)
    if "lower" in limits:
        ax.hlines(rows, limits["lower"], limits["upper"], color=canvas.BLUE)
    for row, (name, term) in enumerate(limits.drop_vars("time").to_pandas().iterrows()):
        words = f"{_named(record, name)}: {term['estimate']:.3g}"
        words += f" ({term['lower']:.3g} to {term['upper']:.3g})" if "lower" in term else ""
        ax.text(0.02, row - 0.2, canvas.text(words), transform=ax.get_yaxis_transform(), **_WORDS)
    ax.axvline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.set(title="Constant terms", yticks=[], ylim=(len(rows) - 0.6, -0.7))


def _named(record: Record, term: str) -> str:
    smooths = [each.label for each in record.schema.design.smooths]
    return term + ": average slope" * (term in smooths)
