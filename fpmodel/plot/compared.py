"""What the groups' picture compares with the model: events, means, or rates and shares."""

import re
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.rows import row_mean
from fpmodel.plot import canvas
from fpmodel.plot.exposure import exposure_of, offsets_at
from fpmodel.plot.outcomes import read_outcomes
from fpmodel.results.answers import Answers
from fpmodel.results.outcomes import What, possible_events
from fpmodel.results.record import Record

_MARKERS = "os^Dv"
_RARE = 0.4


class Compared(NamedTuple):
    """The fitted rows' side of it. A mark is sum(w totals) / sum(w exposures) over its rows.

    Attributes
    ----------
    what : the model's side
    totals : (row, panel)
    exposures : (row,)
    labels : of the panels
    needs_rows : whether the model's side depends on each row's offset or other columns
    """

    what: What
    totals: Floats
    exposures: Floats
    labels: list[str]
    needs_rows: bool = False


def compared(fit: Answers, means: bool) -> Compared:
    if not fit._record.problem.link.has_noise:
        return _rates(fit._record)
    return (None if means else events_of(fit._record)) or _latent_values(fit)


def draw_marks(
    ax: Axes,
    record: Record,
    observed: Compared,
    column: int,
    rows: Ints,
    bins: Ints,
    x: Floats,
    busiest: float,
    index: int,
) -> Floats:
    """A mark for each of the `bins` of these `rows`, at its mean of `x`, which is returned.

    They go with line number `index`, and are largest for a bin that weighs as much as `busiest`.
    """
    weights = canvas.row_weights(record)[rows]
    centres = canvas.bin_means(bins, x[rows], weights)
    shares = canvas.bin_sums(bins, weights * observed.totals[rows, column])
    shares /= canvas.bin_sums(bins, weights * observed.exposures[rows])
    sizes = 6 + 40 * canvas.bin_sums(bins, weights) / busiest
    colour, marker = canvas.line_style(index)["color"], _MARKERS[index % len(_MARKERS)]
    ax.scatter(centres, shares, sizes, color=colour, marker=marker, alpha=0.7, lw=0)
    return centres


def label_outcome(ax: Axes, record: Record, observed: Compared, column: int) -> None:
    ax.set_ylabel(observed.labels[column])
    canvas.from_zero(ax, record)
    if observed.what == "event":
        # The chances of a rare event would lie flat along the whole axis, and hide their bands.
        top = ax.get_ylim()[1]
        top = 1.03 if record.problem.link.standardized and top > _RARE else top
        ax.set_ylim(-0.03 * min(top, 1), top)


def events_of(record: Record) -> Compared | None:
    """Those of a `Link`, if it defines any and some occurred."""
    link, panel = record.problem.link, record.cohort.panel
    events, typical = link.events(panel.outcomes), Auxiliary.typical(record.parameters)
    if not link.has_noise or events is None or not events.any():
        return None
    if link.event_probability(np.zeros(1), np.ones(1), typical) is None:
        return None
    name = canvas.outcome_name(record)
    if link.event_labels is not None:
        labels = [f"P({name} = {canvas.text(level)})" for level in link.event_labels]
    else:
        coding = canvas.text(re.sub(r"\d+\.\d{5,}", _rounded, link.describe()))
        labels = [f"probability for {name}" + (f"\n({coding})" if coding else "")]
    totals, has_offset = events.reshape(panel.n_rows, -1), bool(offsets_at(record).any())
    return Compared("event", totals, np.ones(panel.n_rows), labels, needs_rows=has_offset)


def _rounded(number: re.Match[str]) -> str:
    digits = max(3, number[0].index("."))
    return np.format_float_positional(float(number[0]), digits, fractional=False, trim="-")


def _rates(record: Record) -> Compared:
    link = record.problem.link
    if not link.defines("mean"):
        possible_events(link, record.parameters)  # It asks for that method.
    exposure = exposure_of(record)
    is_share = link.quantity == "probability" and exposure.suffix
    label = f"{link.quantity} of " * (not is_share) + canvas.outcome_name(record) + exposure.suffix
    totals = record.cohort.panel.outcomes[:, :1]
    return Compared("outcome", totals, exposure.sizes, [label], not exposure.is_complete)


def _latent_values(fit: Answers) -> Compared:
    """A row that was not seen exactly counts at its expected value given the data."""
    record = fit._record
    panel, outcomes = record.cohort.panel, read_outcomes(record)
    observed, label = outcomes.lower, f"mean {outcomes.label}"
    if (hidden := outcomes.lower < outcomes.upper).any():
        mean = row_mean(record.problem, record.parameters, slice(None))
        with record.threads():
            curves = mean.given(fit._curves.weights[panel.owners()]) - offsets_at(record)
        noise = fit.residuals().sel(observation=record.cohort.positions).values
        observed = np.where(hidden, curves + noise, observed)
        label += f"\n({hidden.mean():.0%} of rows imputed)"
    return Compared("latent", observed[:, None], np.ones(panel.n_rows), [label])
