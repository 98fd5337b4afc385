"""The check's findings in words, for the summary and the warning."""

from typing import Any

from fpmodel.base.warnings import warn
from fpmodel.results.check.comparisons import FAR, FAR_CHANCE
from fpmodel.results.record import Record
from fpmodel.results.scales import presentation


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
        findings = "; ".join(_finding(record, miss) for miss in misses)
        remedies = "; or ".join(dict.fromkeys(_remedy(record, miss) for miss in misses))
        warn(f"the model misses the data: {findings}. Try {remedies}. fit.check() lists every miss")


def _misses(record: Record) -> list[Any]:
    """The clearest flagged row of each kind."""
    table = record.check
    if not table["flagged"].any():
        return []
    return list(table[table["flagged"]].drop_duplicates("what").itertuples())


def _finding(record: Record, miss: Any) -> str:
    places = [
        f"{word} {at}" for word, at in [("for", miss.group), ("at", miss.time)] if at != "all"
    ]
    where, is_high = " ".join(places), miss.size > 0
    if miss.what == "mean":
        size = presentation(record.problem).miss.format(size=abs(miss.size))
        side = "above" if is_high else "below"
        return f"{where}, outcomes lie {size} {side} their forecasts"
    if miss.what == "spread":
        return f"{where}, residuals spread {miss.size:.2f} times as widely as expected"
    if miss.what == "skew":
        side = "right" if is_high else "left"
        return f"residuals are skewed to the {side} (skewness {miss.size:.2f})"
    return f"{miss.size:.1%} of residuals are beyond {FAR:g} sd, where {FAR_CHANCE:.1%} should be"


def _remedy(record: Record, miss: Any) -> str:
    table = record.check
    is_skewed = (table["flagged"] & (table["what"] == "skew")).any()
    # A wrong scale also bends the means and fattens a tail, so it is the first thing to mend.
    if is_skewed or (miss.what == "spread" and miss.group.startswith("forecast ")):
        return (
            "transforming the outcome (a log, if it is skewed to the right), giving TobitLink any "
            "floor or ceiling that it has, or grading it for OrdinalLink"
        )
    if miss.what == "tails":
        return "looking for slips in the outcome, and then TobitLink(noise=StudentNoise())"
    if miss.what == "spread":
        return "transforming the outcome, or fitting the parts that differ in spread separately"
    curves = "a basis that can follow the change (the default knots, or a larger n_basis)"
    covariate = "a freer term for that covariate (a factor, a spline or an interaction)"
    if miss.time == "all":
        return covariate
    return curves if miss.group == "all" else f"{curves}, or {covariate}"
