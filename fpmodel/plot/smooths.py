"""A smooth term against its covariate: the outcome, or the term's own effect."""

from typing import Any, Literal

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.warnings import warn
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.plot.averages import Averages
from fpmodel.plot.coefficients import BANDS, MARGIN, coefficient_label
from fpmodel.plot.compared import compared, draw_marks, label_outcome
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.bands import Uncertainty
from fpmodel.results.record import Record
from fpmodel.results.sampled import SampledDistribution
from fpmodel.results.scales import Asked
from fpmodel.results.smooths import Effect, effect_named, smooth_band

_N_VALUES, _N_STRETCHES = 41, 3
# A line is the mean of at most so many rows. That can shift it by 2% of the other terms' sd.
_MAX_ROWS = 3000


def smooth(
    fit: Answers,
    name: str,
    *,
    kind: Literal["outcome", "effect"] = "outcome",
    bootstrap: Bootstrap | None = None,
    level: float = 0.95,
    bands: bool = True,
    scale: Asked = None,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """The outcome against the covariate of the term `s(name)`, or that term's own effect.

    A line is the average outcome if all rows had that value of the covariate, and kept their other
    covariates. A mark is the observed mean of a bin of rows. Those rows differ in their other
    covariates too, so a dash then shows what the model expects of them. A term that changes over
    time has a line for each of three stretches of time, and grades have a panel each.

    Parameters
    ----------
    fit : Fit or Posterior
    name : str
        The covariate, or its term. A spline such as `bs(age, df=4)` is drawn in the same way.
    kind : {"outcome", "effect"}
        "effect" draws `Fit.smooth_bands`, at the first, the median and the last time.
    bootstrap, level, bands
        As for `coef`.
    scale : {"standardized", "link"}, optional
        Of the effect, as for `Fit.coef`.
    ax : Axes or sequence of Axes, optional
        One for each panel.
    """
    record = record_of(fit)
    if kind not in ("outcome", "effect"):
        raise ValueError(f'kind must be "outcome" or "effect", not {kind!r}')
    if scale is not None and kind == "outcome":
        raise ValueError('the outcome has its own scale, so scale= goes with kind="effect"')
    term = effect_named(record, name)
    errors = canvas.errors_of(fit, bootstrap, bands, level)
    if kind == "outcome":
        axes = _outcome(fit, term, errors, level, ax)
    else:
        axes = canvas.panels(ax, 1)
        _effect(axes[0], record, term, errors, level, scale)
    for panel in axes:
        panel.set(title=canvas.title(term.label), xlabel=canvas.text(term.covariate))
    return axes


def _outcome(
    fit: Answers, term: Effect, errors: Uncertainty | None, level: float, ax: canvas.Panels
) -> np.ndarray:
    record, design = fit._record, fit._record.schema.design
    observed = compared(fit, means=not record.problem.link.standardized)
    x, weights, names = term.at_rows(), canvas.row_weights(record), term.columns
    stretches, donors = _stretches(record, term), _donors(x)
    bins = [canvas.quantile_bins(x[rows], max_unbinned=15) for rows in stretches]
    cells = [rows[b == k] for rows, b in zip(stretches, bins, strict=True) for k in np.unique(b)]
    # A random order keeps a selection of the rows from falling on one visit.
    rng = np.random.default_rng(0)
    samples = [rng.permutation(rows)[:_MAX_ROWS] for rows in stretches]
    averages = Averages(record, observed, errors, level)
    has_others = bool(
        set(design.formula.covariates) - set(names) or design.random.crossed or design.functionals
    )
    with record.threads():
        curves = averages.of_rows_given(samples, names, donors)
        at_rows = attrs.evolve(averages, level=None).of_rows(cells)[0, :, 0] if has_others else None
    axes, busiest = canvas.panels(ax, len(observed.labels)), max(weights[c].sum() for c in cells)
    for column, panel in enumerate(axes):
        first = 0
        for index, (rows, its_bins) in enumerate(zip(stretches, bins, strict=True)):
            style, (line, *ends) = canvas.line_style(index), curves[:, index, :, column]
            label = None if len(stretches) == 1 else _name_times(record, *_times(record, rows)[::2])
            panel.plot(x[donors], line, label=label, **style)
            centres = draw_marks(panel, record, observed, column, rows, its_bins, x, busiest, index)
            if ends:
                panel.fill_between(
                    x[donors], *ends, color=style["color"], alpha=0.15, lw=0, zorder=0
                )
            if at_rows is not None:
                expected = at_rows[first : (first := first + len(centres)), column]
                panel.plot(centres, expected, "_", color=style["color"], ms=9)
        label_outcome(panel, record, observed, column)
    keys = axes[0].get_legend_handles_labels()[0]
    colour = canvas.GREY if keys else canvas.BLUE
    line_key = "model" + ", adjusted" * has_others + f" ({100 * level:g}% band)" * bool(errors)
    marks: dict[str, Any] = {"color": colour, "linestyle": ""}
    keys += [Line2D([], [], color=colour, label=line_key)]
    keys += [Line2D([], [], marker="o", alpha=0.7, mew=0, label=canvas.marks_name(record), **marks)]
    keys += [Line2D([], [], marker="_", ms=9, label="model at those rows", **marks)] * has_others
    canvas.legend_below(axes[-2 if len(axes) % 3 == 0 else -1], handles=keys, ncols=2)
    return axes


def _effect(
    ax: Axes, record: Record, term: Effect, errors: Uncertainty | None, level: float, scale: Asked
) -> None:
    times = np.unique(_times(record, slice(None)))[: 1 if term.is_constant else None]
    # With no errors, the estimate is the only draw.
    alone = SampledDistribution(record, record.parameters, [record.parameters])
    distribution = errors._distribution if errors else alone
    with record.threads():
        found = smooth_band(distribution, term.label, None, times, level, None, scale)
    for caution in found.cautions:
        warn(caution)
    limits = {name: np.atleast_2d(each) for name, each in found.limits.items()}
    x, is_single = found.coords["value"], len(times) == 1
    kinds = {} if errors is None else BANDS if is_single else {"": ("", 0.15)}
    for index, time in enumerate(times):
        style = canvas.line_style(index)
        label = None if is_single else _name_times(record, time)
        ax.plot(x, limits["estimate"][index], label=label, **style)
        for kind, (prefix, alpha) in kinds.items():
            lower, upper = (limits[prefix + end][index] for end in ("lower", "upper"))
            key = kind and f"{100 * level:g}% {kind}"
            ax.fill_between(x, lower, upper, color=style["color"], alpha=alpha, lw=0, label=key)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set(ylabel=coefficient_label(record, scale, "effect"), xmargin=MARGIN)
    if errors or not is_single:
        title = f"bands: {100 * level:g}% pointwise" if errors and not is_single else None
        canvas.legend(ax, title=title, framealpha=0.6)


def _donors(x: Floats) -> Ints:
    """Rows whose values are spread evenly. Unlike a grid, they also serve an s() of arithmetic."""
    distinct, rows = np.unique(x, return_index=True)
    targets = np.linspace(distinct[0], distinct[-1], _N_VALUES)
    return rows[np.unique(np.searchsorted((distinct[1:] + distinct[:-1]) / 2, targets))]


def _stretches(record: Record, term: Effect) -> list[Ints]:
    """The rows that count, in stretches of time that hold about as many each."""
    rows = np.flatnonzero(canvas.row_weights(record))
    if term.is_constant:
        return [rows]
    _, when, counts = np.unique(
        record.cohort.panel.times[rows], return_inverse=True, return_counts=True
    )
    if len(counts) > _N_STRETCHES:
        when = ((np.cumsum(counts) - counts // 2 - 1) * _N_STRETCHES // len(rows))[when]
    return [rows[when == place] for place in np.unique(when)]


def _times(record: Record, rows: Ints | slice) -> np.ndarray:
    """The first, the median and the last."""
    times = np.sort(record.cohort.times[rows])
    return times[[0, (len(times) - 1) // 2, -1]]


def _name_times(record: Record, *times: Any) -> str:
    """One time, or a stretch from the first to the last, in the units of the time axis."""
    if record.schema.axis.labels or record.schema.axis.ends.dtype.kind == "M":
        shown = [
            record.schema.axis.show(time).partition(".")[0].removesuffix(" 00:00:00")
            for time in times
        ]
    else:
        shown = [
            np.format_float_positional(x, max(3, len(f"{x:.0f}") + 1), fractional=False, trim="-")
            for x in canvas.positions(record, times)
        ]
    name = canvas.domain_name(record.schema.axis, record.schema.time)
    return f"{name} {' to '.join(dict.fromkeys(shown))}"
