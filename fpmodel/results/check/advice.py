"""What to try for a miss, among the things that this fit does not have already."""

from typing import Any

import numpy as np

from fpmodel.model.bases.base import MAX_BASIS
from fpmodel.model.bases.clock import IDENTITY, visit_clock
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.results.check.omitted import quoted
from fpmodel.results.check.partitions import MAX_LEVELS, covariates
from fpmodel.results.record import Record

# With this share of the rows, the least or the greatest value looks like a limit.
_PILE = 0.05
# A default basis has at least so many functions, where the times allow.
_SMALL_BASIS = 5


def remedy(record: Record, miss: Any, skewness: float) -> str:
    """For a row of the check's table. `skewness` is 0 unless it is flagged."""
    noise = noise_of(record.problem.link)
    student = "" if hasattr(noise, "df") else "noise=StudentNoise() in the link"
    if miss.what == "outlier":
        otherwise = student and f", or else {student}"
        return f"correcting or dropping that row if it is a slip{otherwise}"
    # A wrong scale also distorts the means and fattens a tail, so it is the first thing to mend.
    if skewness or (miss.what == "spread" and miss.group.startswith("forecast ")):
        return _for_scale(record, skewness)
    if miss.what == "tails":
        heavier = student or "a smaller df for the noise" * (getattr(noise, "df", 1) > 1)
        return "looking for slips in the outcome" + f", and then {heavier}" * bool(heavier)
    if miss.what == "runs":
        if (n_basis := record.problem.n_basis) < min(record.problem.panel.n_times, _SMALL_BASIS):
            return f"an n_basis above {n_basis}, with which each subject's curve can bend more"
        return "fewer rows for each subject, further apart, if you need those"
    if miss.what in ("spread", "grades"):
        parts = "groups" if miss.time == "all" else "stretches of time"
        cut = ", or cutting the grades into yes/no" * (miss.what == "grades")
        return f"fitting the {parts} that differ separately{cut}"
    if miss.what == "units":
        if record.problem.is_pointwise:
            return (
                "pointwise=False in the process, which lets the curves' variance change over time"
            )
        return "a weaker prior, or a process with a free covariance"
    if miss.what == "interaction":
        return f"adding {miss.group} to the formula"
    return (_for_nonlinearity if miss.what == "bend" else _for_stretch)(record, miss.group)


def _for_scale(record: Record, skewness: float) -> str:
    outcomes, link = record.cohort.panel.outcomes, record.problem.link
    lower, upper = link.intervals(outcomes, record.parameters.link)
    # On a side that is censored already, the extreme is infinite.
    for side, ends, end in (("lower", lower, lower.min()), ("upper", upper, upper.max())):
        if np.isfinite(end) and np.mean(ends == end) >= _PILE:
            return f"TobitLink({side}={end:.10g}), as many outcomes lie there, or OrdinalLink"
    is_logged = "log" in record.schema.design.formula.outcome_name.partition("(")[0]
    can_log = skewness >= 0 and upper.min() > 0 and not is_logged
    return f"{'a log' if can_log else 'another scale'} for the outcome, or grades and OrdinalLink"


def _for_nonlinearity(record: Record, name: str) -> str:
    design, rows = record.schema.design, np.arange(record.cohort.panel.n_rows)
    shares = covariates(design, record.cohort, rows)[name].value_counts(normalize=True)
    used = [factor.label for factor in design.formula.right.used if factor.columns == [name]]
    if curved := [label for label in used if label.startswith(("bs(", "cr(", "cc(", "poly("))]:
        return f"more degrees of freedom in {curved[0]}"
    # The spline's knots are at the thirds, and one that falls on an end makes it aliased.
    curve = "bs({}, df=5)" if shares.max() < 1 / 4 else "poly({}, 4)"
    term = ("C({})" if len(shares) <= MAX_LEVELS else curve).format(quoted(name))
    return f"{term} in place of {' + '.join(used)}" if used else f"adding {term} to the formula"


def _for_stretch(record: Record, group: str) -> str:
    """For a miss in a stretch of time."""
    problem, right = record.problem, record.schema.design.formula.right
    holders = [
        term
        for term in right.terms
        if any(group.startswith(f"{n} ") for used in right.factors(term) for n in used.columns)
    ]
    if holders and all(map(right.is_constant, holders)):
        return f"{right.label(holders[0])} outside constant(), so that its effect can change"
    knots = getattr(problem.process.basis, "knots", None)
    if isinstance(knots, tuple) or (knots and visit_clock(problem.panel) != IDENTITY):
        return "the default knots, which follow the visits, or a knot at that time"
    if problem.n_basis < min(problem.panel.n_times, MAX_BASIS):
        return f"an n_basis above {problem.n_basis}"
    if record.prior and record.prior.log_density:
        return "less smoothing, as with constraint=Unconstrained()"
    return "looking for what sets those rows apart"
