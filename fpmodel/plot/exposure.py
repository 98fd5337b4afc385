"""What makes rows with different offsets, trials or other columns comparable with a curve."""

from typing import Any, NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.parameters import Parameters
from fpmodel.plot import canvas
from fpmodel.results.comparisons import per_unit
from fpmodel.results.record import Record

# Latent values at which proportionality is tried, in standard deviations from their mean.
_PROBES = (0.0, -0.8, 0.6)


class Exposure(NamedTuple):
    """For a likelihood without noise, whose outcomes are drawn as y / `sizes`.

    Attributes
    ----------
    sizes : (row,)
        Such as exp(offset) for a count, or the trials.
    is_complete : bool
        Whether E[y | eta] / size is the same function of eta in every row. If not, as with an
        offset on the log odds, the model can be compared with the data only at their rows.
    suffix : str
        Such as " per unit of weeks".
    """

    sizes: Floats
    is_complete: bool
    suffix: str


def exposure_of(record: Record) -> Exposure:
    """It is read off the likelihood's `mean`, so that it serves a user's own too."""
    link, offsets = record.problem.link, offsets_at(record)
    if link.defines("mean"):
        if offsets.any() and (sizes := _factors(record, offsets)) is not None:
            return Exposure(sizes, True, _per_column(record) + canvas.text(per_unit(record)))
        if (sizes := _factors(record, 0 * offsets)) is not None:
            return Exposure(sizes, not offsets.any(), _per_column(record))
    return Exposure(np.ones(len(offsets)), False, "")


def offsets_at(record: Record, rows: Ints | slice = slice(None)) -> Floats:
    return record.cohort.panel.offset_terms[rows].sum(axis=1)


def expected_at_rows(
    record: Record,
    parameters: Parameters,
    rows: Ints,
    mean: Floats,
    variance: Any,
    of_events: bool,
    link_design: Floats | None = None,
) -> Floats:
    """E[y], or the events' chances, for eta ~ N(mean + offset, variance) at these fitted rows."""
    problem, panel = record.problem, record.cohort.panel
    link_design = panel.link_design[rows] if link_design is None else link_design
    auxiliary = problem.auxiliary(parameters, link_design)
    given = mean + offsets_at(record, rows), variance, auxiliary
    if of_events:
        return np.asarray(problem.link.event_probability(*given))
    return np.asarray(problem.link.expected_outcome(*given, panel.outcomes[rows]))


def _factors(record: Record, offsets: Floats) -> Floats | None:
    """(row,): E[y | eta + offset] over the mean per unit at eta, unless that depends on eta."""
    link, outcomes = record.problem.link, record.cohort.panel.outcomes
    auxiliary, scale = Auxiliary.typical(record.parameters), record.problem.latent_scale
    if not (link.columns or offsets.any()):
        return np.full(len(offsets), float(link.fixed_exposure))

    def ratios(probe: float) -> Floats:
        latent = np.full(len(offsets), scale.guesses[0].level + probe * scale.spread)
        with np.errstate(all="ignore"):
            at_rows = link.expected_outcome(latent + offsets, 0.0, auxiliary, outcomes)
            return np.asarray(at_rows) / np.asarray(link.expected_outcome(latent, 0.0, auxiliary))

    first, *others = map(ratios, _PROBES)
    is_constant = all(np.allclose(first, other, rtol=1e-9, atol=0) for other in others)
    return first if is_constant and np.all((first > 0) & (first < np.inf)) else None


def _per_column(record: Record) -> str:
    link = record.problem.link
    if link.fixed_exposure != 1:
        return f" as a share of {link.fixed_exposure:g} trials"
    sizes = _factors(record, np.zeros(record.cohort.panel.n_rows))
    if sizes is None or np.allclose(sizes, 1):
        return ""
    names = canvas.text(" and ".join(link.columns))
    return f" as a share of {names}" if link.quantity == "probability" else f" per unit of {names}"
