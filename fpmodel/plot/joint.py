"""What several outcomes share: their correlation, their components, and dropout."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_whole
from fpmodel.model.conditioning import Normal
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.plot import canvas
from fpmodel.plot.coefficients import BANDS, MARGIN
from fpmodel.plot.groups import probabilities
from fpmodel.results.joint.answers import JointAnswers
from fpmodel.results.joint.filtering import forecasts
from fpmodel.results.joint.record import JointRecord
from fpmodel.results.predictions import n_events
from fpmodel.results.record import Record


def correlation(
    fit: JointAnswers,
    pairs: Sequence[tuple[str, str]] | None = None,
    *,
    level: float = 0.95,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """The correlation between two outcomes' curves over time, with pointwise and simultaneous
    bands.

    Parameters
    ----------
    fit : JointFit or JointPosterior
    pairs : sequence of (str, str), optional
        One panel for each. By default, all pairs of the outcomes that have curves.
    level : float
        Of the bands.
    ax : Axes or sequence of Axes, optional
    """
    record = _record_of(fit)
    pairs = [*combinations(_with_curves(record), 2)] if pairs is None else pairs
    if not pairs or any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise ValueError('this picture needs pairs of outcomes with curves, as in [("a", "b")]')
    times, axes = canvas.time_grid(record), canvas.panels(ax, len(pairs))
    x = canvas.positions(record, times)
    for panel, (first, second) in zip(axes, pairs, strict=True):
        limits = fit.correlation(first, second, times, level)
        panel.plot(x, limits["estimate"], color=canvas.BLUE)
        for kind, (prefix, alpha) in BANDS.items():
            ends, label = (
                (limits[prefix + e] for e in ("lower", "upper")),
                f"{100 * level:g}% {kind}",
            )
            panel.fill_between(x, *ends, alpha=alpha, lw=0, color=canvas.BLUE, label=label)
        panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        panel.set(title=canvas.title(f"{first} and {second}"), ylim=(-1, 1), xmargin=MARGIN)
        panel.set_ylabel("correlation of the curves")
        canvas.label_time(record, panel.xaxis)
    canvas.legend(axes[0], framealpha=0.6)
    return axes


def joint_components(
    fit: JointAnswers, n_components: int = 3, *, ax: canvas.Panels = None
) -> np.ndarray:
    """The first joint principal components, with a panel for each and a line for each outcome.

    Parameters
    ----------
    fit : JointFit or JointPosterior
    n_components : int
    ax : Axes or sequence of Axes, optional
    """
    record = _record_of(fit)
    check_whole("n_components", n_components, 1)
    pca = fit.fpca(times := canvas.time_grid(record), n_components=n_components)
    x, axes = canvas.positions(record, times), canvas.panels(ax, pca.sizes["component"])
    for panel, number in zip(axes, pca["component"].values, strict=True):
        component = pca.sel(component=number)
        # What one standard deviation of the score adds, in each outcome's own.
        curves = component["eigenfunction"] * np.sqrt(component["eigenvalue"])
        for index, name in enumerate(pca["outcome"].values):
            panel.plot(x, curves[index], label=canvas.text(name), **canvas.line_style(index))
        panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        panel.set(title=f"Joint component {number} ({component['share']:.0%})", xmargin=MARGIN)
        panel.set_ylabel("SD units, for one SD of the score")
        canvas.label_time(record, panel.xaxis)
    canvas.legend(axes[0], framealpha=0.6)
    return axes


def staying(fit: JointAnswers, *, ax: canvas.Panels = None) -> np.ndarray:
    """The share of subjects without each event: the life table (marks), and the model (lines).

    The lines are from each subject's risk given its earlier outcomes. Both are drawn for the
    stretches at risk whose forecast is in the higher third, and for the others, so the gap between
    the two lines is what the outcomes say of the event.

    Parameters
    ----------
    fit : JointFit or JointPosterior
    ax : Axes or sequence of Axes, optional
        One for each event.
    """
    record = _record_of(fit)
    if not (exits := record.schema.exits):
        raise ValueError("this fit has no dropout to draw")
    axes = canvas.panels(ax, len(exits))
    with record.threads():
        given = forecasts(record.problem, record.parameters)
    for panel, outcome in zip(axes, exits, strict=True):
        _life_tables(panel, record, outcome, given[outcome].mean, given[outcome].variance)
    return axes


def joint_overview(fit: JointAnswers, bands: bool, figure: Figure | None) -> Figure:
    """Each outcome's model against its data, any dropout, the correlations and the components."""
    record = _record_of(fit)
    own = [fit[name] for name in _with_curves(record)]
    own = [
        each
        for each in own
        if each._record.problem.link.has_noise or each._record.problem.link.defines("mean")
    ]
    counts = [n_events(each._record.problem.link) for each in own]
    n_pairs = len(record.structure.curves.pairs) * fit.has_errors
    n_components = min(3, fit.fpca(record.grid(None).times[:1]).sizes["component"])
    sizes = [sum(counts), len(record.schema.exits), n_pairs, n_components]
    rows, columns = canvas.grid_shape(sum(sizes))
    size = columns * canvas.PANEL_WIDTH, rows * canvas.PANEL_HEIGHT + 0.5
    figure = canvas.new_figure(*size) if figure is None else figure
    figure.set_size_inches(*size)
    figure.set_layout_engine("constrained")
    of_data, of_exits, of_pairs, of_components = np.split(
        canvas.add_panels(figure, sum(sizes)), np.cumsum(sizes)[:-1]
    )
    with record.threads():
        given = forecasts(record.problem, record.parameters)
    for each, axes in zip(own, np.split(of_data, np.cumsum(counts)[:-1]), strict=False):
        link = each._record.problem.link
        probabilities(each, means=link.has_noise and not link.standardized, bands=bands, ax=axes)
        _mark_forecasts(axes, each._record, given[each._record.outcome])
        for panel in (panel for panel in axes if panel.get_legend()):
            canvas.legend(panel, title="lines: all subjects\nmarks: those seen", framealpha=0.6)
    if of_exits.size:
        staying(fit, ax=of_exits)
    if of_pairs.size:
        correlation(fit, ax=of_pairs)
    joint_components(fit, n_components, ax=of_components)
    figure.suptitle(
        canvas.text("; ".join(each.text for each in record.schema.formulas)),
        fontweight="bold",
        wrap=True,
    )
    return figure


def _mark_forecasts(axes: np.ndarray, record: Record, given: Normal) -> None:
    """Those who are still seen differ from all subjects, so the marks should follow the mean of
    their own forecasts. A count with an exposure is left to the check."""
    problem, panel = record.problem, record.cohort.panel
    if panel.offset_terms.size or (problem.link.columns and not problem.link.has_noise):
        return
    auxiliary = problem.auxiliary(record.parameters, panel.link_design)
    expected = problem.link.expected_outcome(given.mean, given.variance, auxiliary)
    bins, weights = canvas.quantile_bins(panel.times), canvas.row_weights(record)
    x = canvas.bin_means(bins, canvas.positions(record, record.cohort.times[:]), weights)
    for ax, column in zip(axes, np.asarray(expected).reshape(panel.n_rows, -1).T, strict=True):
        ax.plot(
            x,
            canvas.bin_means(bins, column, weights),
            c="black",
            lw=1,
            label="forecast of those seen",
        )


def _life_tables(
    ax: Axes, record: JointRecord, outcome: int, mean: Floats, variance: Floats
) -> None:
    own, way = record.problem.outcomes[outcome], record.schema.exits[outcome]
    panel, weights = own.panel, canvas.row_weights(record.outcomes[outcome])
    if way.end:
        bins = np.searchsorted(way.times, panel.times).clip(1, len(way.times) - 1) - 1
        events, sizes = panel.outcomes.T
        expected, ends = sizes * np.exp(mean + variance / 2), way.times[1:]
    else:
        bins = np.unique(canvas.quantile_bins(panel.times), return_inverse=True)[1]
        events, sizes = panel.outcomes, np.ones(panel.n_rows)
        auxiliary: Auxiliary = own.auxiliary(record.parameters.outcomes[outcome], panel.link_design)
        expected = np.asarray(own.link.event_probability(mean, variance, auxiliary))
        ends = canvas.bin_means(bins, panel.times, sizes)
    is_high = mean > np.quantile(mean[sizes > 0], 2 / 3)
    x = canvas.positions(record, record.schema.axis.from_unit(np.append(0, ends)))
    groups = {
        "all": np.ones_like(is_high),
        "while at higher risk": is_high,
        "while at lower risk": ~is_high,
    }
    for index, (name, rows) in enumerate(groups.items()):
        totals = [
            np.bincount(bins, weights * rows * each, len(ends))
            for each in (sizes, expected, events)
        ]
        rates = np.array(totals[1:]) / np.where(totals[0] > 0, totals[0], np.inf)
        chances = (
            np.exp(-rates * np.diff(way.times) * record.schema.axis.length)
            if way.end
            else 1 - rates
        )
        model, seen = np.cumprod(np.pad(chances, ((0, 0), (1, 0)), constant_values=1), axis=1)
        is_shown, style = np.append(True, totals[0] > 0), canvas.line_style(index)
        ax.plot(x[is_shown], model[is_shown], label=name, **style)
        ax.plot(x[is_shown], seen[is_shown], "o", color=style["color"], ms=3)
    ax.set(ylim=(-0.03, 1.03), xmargin=MARGIN)
    ax.set_ylabel(f"share without {canvas.text(record.schema.names[outcome])}")
    canvas.label_time(record, ax.xaxis)
    canvas.legend(ax, title="lines: model\nmarks: life table", framealpha=0.6)


def _with_curves(record: JointRecord) -> list[str]:
    return [record.schema.names[outcome] for outcome in record.structure.curved]


def _record_of(fit: Any) -> JointRecord:
    if not isinstance(fit, JointAnswers):
        raise ValueError(f"this picture takes a fit of several outcomes, not {type(fit).__name__}")
    return fit._record
