"""The check's findings in words, for the summary and the warning."""

from typing import Any

from fpmodel.base.warnings import warn
from fpmodel.results.check.advice import remedy
from fpmodel.results.check.comparisons import FAR, FAR_CHANCE, run_length
from fpmodel.results.record import Record
from fpmodel.results.scales import presentation

# The misses that leave some results standing.
_AFFECTS = {
    "runs": "Long runs alone leave the population's average curves and chances, their bands, "
    "tests and comparisons, valid. Do not trust the noise variance, the covariance, the "
    "standardized and link scales, subjects' own forecasts or the log-likelihood",
    "spread": "Standard errors and tests allow for unequal spread. It does affect subjects' "
    "forecasts and their intervals, and the curves if rows are censored",
    "units": "A unit whose spread is missed gets the wrong share of the variance, and biases the "
    "population's curves",
    "grades": "The chances of single grades are wrong there",
}


def describe_check(record: Record) -> str:
    """One line for the summary."""
    table, misses = record.check, _misses(record)
    if table.empty:
        return "too few rows to compare with the model"
    if not misses:
        return f"no clear and material miss in {len(table):,} comparisons"
    count = f"{table['flagged'].sum():,} of {len(table):,} comparisons"
    return f"MISSES the data in {count}: {_finding(record, misses[0])}; see fit.check()"


def warn_of_misses(record: Record) -> None:
    if misses := _misses(record):
        skewness = sum(miss.size for miss in misses if miss.what == "skew")
        findings = "; ".join(_finding(record, miss) for miss in misses)
        remedies = "; or ".join(dict.fromkeys(remedy(record, miss, skewness) for miss in misses))
        effects = [_AFFECTS[miss.what] for miss in misses if miss.what in _AFFECTS and not skewness]
        sentences = [findings, *effects, f"Try {remedies}", "fit.check() lists every miss"]
        warn(f"the model misses the data: {'. '.join(sentences)}")


def _misses(record: Record) -> list[Any]:
    """The clearest flagged row of each kind, where the misses of the mean count as one kind."""
    table = record.check[record.check["flagged"]]
    # A missing term also shows in other terms, in cells of time, and in the use of the grades.
    if table["what"].isin(["bend", "interaction"]).any():
        table = table[table["what"] != "mean"]
    kinds = table["what"].replace(["bend", "interaction", "grades"], "mean")
    return list(table[~kinds.duplicated()].itertuples())


def _finding(record: Record, miss: Any) -> str:
    places = [f"for {miss.group}"] * (miss.group != "all")
    places += [f"at {miss.time}"] * (miss.time != "all")
    where, is_high = " ".join(places), miss.size > 0
    size = presentation(record.problem).miss.format(size=abs(miss.size))
    side, trend = "above" if is_high else "below", " that changes over time" * (miss.time != "all")
    match miss.what:
        case "mean":
            return f"{where}, outcomes lie {size} {side} their forecasts"
        case "outlier":
            return f"{where}, the value is wild: it lies {size} {side} its mean (rows count from 0)"
        case "bend":
            return f"the effect of {miss.group} has a bend{trend}, worth {size}"
        case "interaction":
            return f"an interaction {miss.group}{trend} is left out, worth {size}"
        case "grades":
            points = f"{100 * abs(miss.size):.0f} points"
            return f"{where}, the share of rows is {points} {side} its forecast"
        case "runs":
            length = run_length(record.cohort.panel)
            return (
                "outcomes come in long runs that the curves do not follow"
                + f", of {length:.0f} rows on average" * (length >= 2)
                + f" (successive errors have a correlation of {miss.size:.2f})"
            )
        case "spread":
            return f"{where}, residuals spread {miss.size:.2f} times as widely as expected"
        case "units":
            return (
                f"at {miss.time}, the curves of {miss.group} spread {miss.size:.2f} times "
                "as widely as fitted"
            )
        case "skew":
            side = "right" if is_high else "left"
            return f"residuals are skewed to the {side} (skewness {miss.size:.2f})"
    return f"{miss.size:.1%} of residuals are beyond {FAR:g} sd, where {FAR_CHANCE:.1%} should be"
