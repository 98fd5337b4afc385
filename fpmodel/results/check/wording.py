"""The check's findings in words, for the summary and the warning."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from fpmodel.base.warnings import warn
from fpmodel.results.check.advice import remedy
from fpmodel.results.check.comparisons import LEVEL, is_of_scale
from fpmodel.results.check.residuals import FAR, FAR_CHANCE, run_length
from fpmodel.results.record import Record
from fpmodel.results.scales import presentation

_WITH_DROPOUT = "Where subjects drop out, this biases the curves and the comparisons"
_ONLY_FORECASTS = (
    "Standard errors and tests allow for that. It does affect forecasts and their intervals, the "
    "covariance and the log-likelihood"
)
# What a miss does to the results, where that is not plain.
_AFFECTS = {
    "runs": "Long runs alone leave the population's average curves and chances, their bands, "
    "tests and comparisons, valid. Do not trust the noise variance, the covariance, the "
    "standardized and link scales, subjects' own forecasts or the log-likelihood",
    "spread": "Standard errors and tests allow for unequal spread. It does affect subjects' "
    "forecasts and their intervals, and the curves if rows are censored",
    "units": "A unit whose spread is missed gets the wrong share of the variance, and biases the "
    "population's curves",
    "grades": "The chances of single grades are wrong there",
    "dispersion": _ONLY_FORECASTS,
    "zeros": _ONLY_FORECASTS,
    "between": "The fitted effect is a blend of the two",
    "since": "The fitted effect is then no average of the true ones, and may have the wrong sign",
    "slope": "Unless the outcome is measured, the fitted effect is then smaller than their mean",
    "correlation": _WITH_DROPOUT,
    "levels": _WITH_DROPOUT,
}


def describe_check(record: Record) -> str:
    """One line for the summary. It names the worst clear miss, even one too small to be flagged."""
    link = record.problem.link
    if not (link.has_noise or link.defines("log_probability")):
        return "not made, since it needs the likelihood in fpmodel.load's components="
    table = record.check
    if table.empty:
        return "too few rows or independent units to compare with the model"
    worst, count = next(table.itertuples()), f"{len(table):,} comparisons"
    if worst.flagged:
        verdict = f"MISSES the data in {table['flagged'].sum():,} of {count}"
    elif worst.p_value < LEVEL:
        verdict = f"no material miss in {count}, but the worst clear one is this"
    else:
        return f"no clear miss in {count}"
    return f"{verdict}: {_finding(record, worst)}; see fit.check()"


def warn_of_misses(record: Record) -> None:
    """Of the worst alone, since mending it often mends the others."""
    flagged = record.check[record.check["flagged"]]
    if flagged.empty:
        return
    worst, is_scale = next(flagged.itertuples()), is_of_scale(flagged).iloc[0]
    effects = [_AFFECTS[worst.what]] if worst.what in _AFFECTS and not is_scale else []
    advice = f"Try {remedy(record, worst, is_scale)}"
    if record.companions and worst.what in ("slope", "correlation"):
        advice += ", in a fit of this outcome alone"
    text = ". ".join([_finding(record, worst), *effects, advice, "fit.check() lists every miss"])
    if statements := worst.about.statements:
        text += "\n    ".join([". For a pandas table, first run:", *statements])
    name = record.schema.design.formula.outcome_name
    warn(f"the model misses the data{f' of {name}' * bool(record.companions)}: {text}")


def _finding(record: Record, miss: Any) -> str:
    places = [f"for {miss.group}"] * (miss.group != "all")
    places += [f"at {miss.time}"] * (miss.time != "all")
    where, is_high, size = " ".join(places), miss.size > 0, _shift(record, abs(miss.size))
    side, trend = "above" if is_high else "below", " that changes over time" * (miss.time != "all")
    higher, names = "higher" if is_high else "lower", record.schema.units
    units = "subjects" if len(names) == 1 else f"units of {names[miss.about.level]}"
    effect = f"the effect of {miss.group.rpartition(' | ')[0]}"
    match miss.what:
        case "mean":
            return f"{where}, outcomes lie {side} their forecasts by {size}"
        case "outlier":
            return (
                f"{where}, the value is wild: it lies {side} its mean by {size} (rows count from 0)"
            )
        case "bend":
            return f"the effect of {miss.group} has a bend{trend}, worth {size}"
        case "interaction":
            return f"an interaction {miss.group}{trend} is left out, worth {size}"
        case "between":
            return f"{effect} is {higher} between {units} than within them, by {size}"
        case "since":
            return f"the effect of {miss.group} depends on the time since that switch, by {size}"
        case "slope":
            return f"{units} differ in {effect}, with an sd of about {size}"
        case "correlation":
            return (
                f"{where}, the correlation within {units} is about {abs(miss.size):.2f} "
                f"{higher} than for the others"
            )
        case "levels":
            return f"the levels of {units} are not normal: {_shape(miss)}"
        case "grades":
            points = f"{100 * abs(miss.size):.2g} points"
            return f"{where}, the share of rows is {points} {side} its forecast"
        case "runs" if not is_high:
            return f"successive errors alternate, with a correlation of {miss.size:.2f}"
        case "runs":
            length = run_length(record.cohort.panel)
            return (
                "outcomes come in long runs that the curves do not follow"
                + f", of {length:.0f} rows on average" * (length >= 2)
                + f" (successive errors have a correlation of {miss.size:.2f})"
            )
        case "spread":
            return f"{where}, residuals spread {miss.size:.2f} times as widely as expected"
        case "dispersion":
            name = "overdispersed" if miss.size > 1 else "underdispersed"
            return (
                f"outcomes are {name}: residuals spread {miss.size:.2f} times as widely as expected"
            )
        case "zeros":
            points = f"{100 * abs(miss.size):.2g} points"
            return f"{where}{', ' * bool(where)}the share of zeros is {points} {side} its forecast"
        case "units":
            return (
                f"at {miss.time}, the curves of {miss.group} spread {miss.size:.2f} times "
                "as widely as fitted"
            )
        case "skew":
            side = "right" if is_high else "left"
            return f"residuals are skewed to the {side} (skewness {miss.size:.2f})"
    return f"{miss.size:.1%} of residuals are beyond {FAR:g} sd, where {FAR_CHANCE:.1%} should be"


def _shift(record: Record, size: float) -> str:
    """A change in the latent value, in the outcome's units or else also as a change in a chance.

    It moves a chance by at most 2 Phi(size / (2 sd)) - 1, where sd^2 = 1 + sigma^2.
    """
    link, text = record.problem.link, presentation(record.problem).miss.format(size=size)
    if not link.has_noise:
        return f"{text} on the latent scale"
    if not link.standardized:
        return f"{text} in the units of {record.schema.design.formula.outcome_name}"
    change = 2 * ndtr(size / 2 / np.sqrt(1 + record.parameters.noise_variance)) - 1
    return f"{text}, or up to {100 * change:.0f} points in a chance"


def _shape(miss: Any) -> str:
    if miss.group.startswith("skewness"):
        side = "high" if miss.size > 0 else "low"
        return f"a few lie far too {side} (skewness about {miss.size:.1f})"
    shape = "their tails are long" if miss.size > 0 else "they lean toward two groups"
    return f"{shape} (excess kurtosis about {miss.size:.1f})"
