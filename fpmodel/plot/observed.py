"""One subject's outcomes, with its curve."""

from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from fpmodel.base.arrays import Floats, Ints, ranges
from fpmodel.base.validators import check_between
from fpmodel.compiled.threads import use_threads
from fpmodel.data.cohort import Cohort, Times
from fpmodel.data.covariates import Covariates
from fpmodel.data.units import as_text
from fpmodel.model.rows import item_curves
from fpmodel.plot import canvas
from fpmodel.plot.exposure import Exposure, expected_at_rows, exposure_of
from fpmodel.plot.outcomes import Outcomes, category_bounds, read_outcomes
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.given import Given
from fpmodel.results.joint.answers import JointAnswers
from fpmodel.results.predictions import predict
from fpmodel.results.record import Record
from fpmodel.results.row_designs import row_designs_at

# As a share of the domain. A point this far before a row makes a covariate's change a step.
_MOMENT = 1e-7
_MARKERS = {"observed": "o", "middle of an interval": "s", "at or below": "v", "at or above": "^"}


class _Curve(NamedTuple):
    """A `line` and the `ends` (2, time) of its band."""

    times: np.ndarray
    line: Floats
    ends: Floats


def subject(
    fit: Any, id: Any, *, until: Any = None, level: float = 0.95, ax: canvas.Panels = None
) -> Any:
    """One fitted subject's curve, its uncertainty and its outcomes.

    A link's curve is the latent one. Any other likelihood's is the expected outcome, per unit of
    exposure. If that has no `mean`, the curve is the latent one, and the outcomes get another axis.

    With a changing covariate, the curve runs from the subject's first row to its last, and steps
    where the covariate does. It leaves out items that change from row to row, and a dash at each
    row adds that row's own.

    A fit of several outcomes has a panel for each that the subject has, and every curve is given
    all of them.

    Parameters
    ----------
    fit : Fit, Posterior, JointFit or JointPosterior
    id
        A value of the subject column, or with nested units a tuple of them, such as (7, 2).
    until : time, optional
        Add a forecast that leaves out this subject's rows after that time. The model's parameters
        are still those of the whole fit.
    level : float
        The bands are the latent mean plus and minus this normal interval. A fit's leave out the
        uncertainty of the parameters.
    ax : Axes, optional
    """
    check_between("level", level, 0, 1)
    if not isinstance(fit, JointAnswers):
        return _draw_subject(fit, id, until, level, ax)
    record = fit._record
    shown = [k for k in record.structure.curved if id in record.cohort.cohorts[k].ids.tolist()]
    # With none, the first outcome says which ids there are.
    shown = shown or record.structure.curved[:1].tolist()
    axes = canvas.panels(ax, len(shown))
    for panel, outcome in zip(axes, shown, strict=True):
        given = partial(_all_outcomes, fit, outcome, id)
        _draw_subject(fit._own[outcome], id, until, level, panel, given)
    return axes


def _all_outcomes(fit: JointAnswers, outcome: int, id: Any, alone: Cohort, until: Any) -> Given:
    """The subject's visits `until` a time, or all of them. `alone` has its rows of the
    `outcome`."""
    cohort = fit._record.cohort
    subjects = np.array([cohort.ids.tolist().index(id)])
    visits = cohort.panel.rows_of(subjects)
    visits = visits if until is None else visits[cohort.times[visits] <= until]
    panel, count = cohort.panel.pick(subjects, np.array([len(visits)]), visits), len(cohort.cohorts)
    one = attrs.evolve(
        cohort, panel=panel, cohorts=(alone,) * count, members=(0 * subjects,) * count
    )
    return fit._given(one, outcome)


def _draw_subject(
    fit: Answers, id: Any, until: Any, level: float, ax: canvas.Panels, given: Any = None
) -> Axes:
    record = record_of(fit)
    cohort, time_axis = record.cohort, record.schema.axis
    ids = cohort.ids.tolist()
    if id not in ids:
        examples = ", ".join(map(repr, ids[:3]))
        raise ValueError(f"the fit has no subject {id!r}; its ids are like {examples}")
    index = ids.index(id)
    rows = cohort.panel.rows_of(np.array([index]))
    known = np.ones(len(rows), dtype=bool)
    if until is not None:
        if np.ndim(until):
            raise ValueError(f"until must be one time, not {until!r}")
        start = time_axis.read(until, "until")
        time_axis.to_unit(start)
        known = cohort.times[rows] <= start[0]
    link, outcomes = record.problem.link, read_outcomes(record)
    exposure = exposure_of(record) if link.defines("mean") else None
    formula = record.schema.design.formula
    of_latent = [*formula.mean_covariates, *formula.variance_covariates]
    read = formula.covariates if exposure else of_latent
    changing = [n for n in cohort.covariates.changing if n != record.schema.time and n in read]
    at_rows = exposure is not None and not exposure.is_complete
    grid = _grid_within(record, rows) if changing else canvas.time_grid(record)
    grid = cohort.times[rows] if at_rows else grid

    def predicted_from(
        n_rows: int, times: np.ndarray, last: Any = None
    ) -> tuple[xr.Dataset, Cohort, int]:
        alone, place = _with_first_rows(cohort, index, n_rows)
        with use_threads(1):
            predicted = predict(
                record, alone, times, True, fit._curves.sets, given and given(alone, last)
            )
        return predicted.isel(subject=place), alone, place

    def curve(n_rows: int, times: np.ndarray, last: Any = None) -> _Curve:
        predicted, alone, place = predicted_from(n_rows, times, last)
        mean, sd = predicted["latent"].values, predicted["latent_sd"].values
        latent = _Curve(times, mean, mean + np.outer([-1, 1], ndtri((1 + level) / 2) * sd))
        if exposure is None:
            return latent
        if at_rows:
            return _expected_at_rows(record, latent, sd, rows[len(rows) - len(times) :], exposure)
        return _expected(record, latent, predicted, alone, place)

    whole = curve(len(rows), grid)
    axes: Axes = canvas.panels(ax, 1)[0]
    _draw(axes, record, whole, label=f"all rows, {level:.0%} band\nwithout noise", number=0)
    if np.any(cohort.subject_items[index] < 0):
        predicted = predicted_from(len(rows), cohort.times[rows])[0]
        _mark_items(axes, record, predicted, rows, exposure)
    if until is not None:
        later = np.concatenate([start[start >= grid[0]], grid[grid > start[0]]])
        later = grid[grid >= start[0]] if at_rows else later
        label = f"forecast at {time_axis.show(start[0]).removesuffix(' 00:00:00')}"
        label += canvas.text(f",\ngiven later {', '.join(changing)}") * bool(changing)
        if start[0] <= grid[-1]:
            _draw(axes, record, curve(int(known.sum()), later, start[0]), label=label, number=1)
        axes.axvline(canvas.positions(record, start)[0], color=canvas.RED, linewidth=0.8)
    # Without a mean, nothing says where an outcome lies on the latent scale.
    of_outcomes: Any = axes if link.has_noise or exposure else axes.twinx()
    _mark_outcomes(of_outcomes, record, outcomes, rows, known)
    axes.set_title(f"{canvas.subject_name(record)} {canvas.text(str(as_text(cohort.ids)[index]))}")
    axes.set_ylabel(canvas.latent_name(record))
    of_outcomes.set_ylabel(outcomes.label)
    canvas.from_zero(of_outcomes, record)
    canvas.label_time(record, axes.xaxis)
    keys = [k for a in dict.fromkeys([axes, of_outcomes]) for k in a.get_legend_handles_labels()[0]]
    canvas.legend_below(axes, handles=keys, ncols=2 if given else 3)
    return axes


def _grid_within(record: Record, rows: Ints) -> np.ndarray:
    """From a subject's first row to its last, which is where its changing covariates are known."""
    visits, scaled = record.cohort.times[rows], record.cohort.panel.times[rows]
    before = record.schema.axis.from_unit(scaled - _MOMENT)
    grid = np.unique(np.concatenate([canvas.time_grid(record), visits, before]))
    return grid[(visits[0] <= grid) & (grid <= visits[-1])]


def _with_first_rows(cohort: Cohort, index: int, n_rows: int) -> tuple[Cohort, int]:
    """Subject `index` with its first rows and the rest of its outermost unit, and its place there.

    All are given its covariates, for which alone the prediction is read.
    """
    panel, known = cohort.panel, cohort.covariates
    subjects = panel.nesting.members(panel.nesting.owners()[[index]])
    counts = np.where(subjects == index, n_rows, panel.counts[subjects])
    rows, same = ranges(panel.offsets[subjects], counts), np.full(len(subjects), index)
    entries = np.flatnonzero(known.owners == index)
    covariates = Covariates(
        known.fixed.iloc[same],
        known.changing.iloc[np.tile(entries, len(same))],
        np.repeat(np.arange(len(same)), len(entries)),
        np.tile(panel.times[entries], len(same)),
        known.integrals[same],
    )
    labels = cohort.ids[subjects], Times.of(cohort.times[rows]), cohort.positions[rows]
    picked, items = panel.pick(subjects, counts, rows), cohort.subject_items[same]
    alone = Cohort(picked, *labels, n_dropped=0, covariates=covariates, subject_items=items)
    return alone, index - subjects[0]


def _expected(
    record: Record, latent: _Curve, predicted: xr.Dataset, alone: Cohort, place: int
) -> _Curve:
    """Per unit of exposure. The band's ends are those of the latent band, put through `mean`."""
    problem = record.problem
    designs = row_designs_at(record.schema, alone, latent.times, quietly=True, with_link=True)
    auxiliary = problem.auxiliary(record.parameters, designs.link[place])
    variance = _of_new_items(record, alone.subject_items[place], latent.times)
    ends = np.asarray(problem.link.expected_outcome(latent.ends, variance, auxiliary))
    line = predicted["expected" if "expected" in predicted else "probability"].values
    return _Curve(latent.times, line, ends)


def _expected_at_rows(
    record: Record, latent: _Curve, sd: Floats, rows: Ints, exposure: Exposure
) -> _Curve:
    """Likewise, with each row's own offset and columns."""
    items = record.cohort.subject_items[record.cohort.panel.owners(rows)[0]]
    further = _of_new_items(record, items, latent.times)
    line, ends = (
        expected_at_rows(record, record.parameters, rows, mean, variance + further, of_events=False)
        for mean, variance in ((latent.line, sd**2), (latent.ends, 0.0))
    )
    return _Curve(latent.times, line / exposure.sizes[rows], ends / exposure.sizes[rows])


def _of_new_items(record: Record, items: Ints, times: np.ndarray) -> Floats:
    """(time,): the variance of the items that are no part of a subject's curve."""
    scaled, repeated = record.grid(times).scaled, np.tile(items, (len(times), 1))
    when = np.arange(len(times))
    return item_curves(record.problem, record.parameters, repeated, scaled, when).variance


def _mark_items(
    ax: Axes, record: Record, predicted: xr.Dataset, rows: Ints, exposure: Exposure | None
) -> None:
    """The curve that is `predicted` at these rows, with the items that it leaves out."""
    cohort, parameters = record.cohort, record.parameters
    items = np.where(cohort.subject_items[0] < 0, cohort.panel.items[rows], -1)
    times, when = cohort.panel.times[rows], np.arange(len(rows))
    y = (
        predicted["latent"].values
        + item_curves(record.problem, parameters, items, times, when).mean
    )
    if exposure is not None:
        variance = predicted["latent_sd"].values ** 2
        y = expected_at_rows(record, parameters, rows, y, variance, of_events=False)
        y = y / exposure.sizes[rows]
    x = canvas.positions(record, cohort.times[rows])
    ax.plot(x, y, "_", color=canvas.BLUE, ms=9, mew=1.5, label="with each row's item")


def _draw(ax: Axes, record: Record, curve: _Curve, label: str, number: int) -> None:
    x, style = canvas.positions(record, curve.times), canvas.line_style(number)
    ax.fill_between(x, *curve.ends, color=style["color"], alpha=0.18, linewidth=0)
    ax.plot(x, curve.line, label=label, **style)
    if len(x) == 1:
        ax.errorbar(x, curve.line, np.abs(curve.ends - curve.line), fmt="_", color=style["color"])


def _mark_outcomes(
    ax: Axes, record: Record, outcomes: Outcomes, rows: Ints, known: np.ndarray
) -> None:
    x, y = canvas.positions(record, record.cohort.times[rows]), outcomes.values[rows]
    for name, mask in outcomes.kinds().items():
        for part, face, label in ((known, "black", name), (~known, "white", f"{name}, later")):
            if (shown := mask[rows] & part).any():
                ax.plot(x[shown], y[shown], _MARKERS[name], c="black", mfc=face, ms=5, label=label)
    if outcomes.categories:
        thresholds, points = category_bounds(record, outcomes, rows)
        style: dict[str, Any] = {"color": canvas.GREY, "linewidth": 0.8, "linestyle": ":"}
        for threshold in thresholds:
            if np.ptp(threshold) < 1e-9:
                ax.axhline(threshold[0], **style)
            else:
                ax.step(x, threshold, where="mid", **style)
        ax.update_datalim([(x[0], points[0]), (x[0], points[-1])])
        ax.autoscale_view()
        levels = ax.secondary_yaxis("right")
        levels.set_ticks(points, outcomes.categories)
        levels.set_ylabel(f"observed {canvas.outcome_name(record)}")
