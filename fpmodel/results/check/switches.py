"""Whether a covariate's effect depends on the time since it switched, as in a stepped wedge."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from fpmodel.base.arrays import Bools, Floats
from fpmodel.data.schema import Schema
from fpmodel.results.check.evidence import About, Comparison
from fpmodel.results.check.forecasts import Level
from fpmodel.results.check.partitions import MAX_LEVELS
from fpmodel.results.check.score_tests import ScoreTests
from fpmodel.results.check.spelling import column, keys, literal, new_name, quoted
from fpmodel.results.degrees_of_freedom import FEWEST_UNITS

# Of the tested polynomial. It follows an effect that builds up and levels off, and each further
# degree would cost much power where the units are a few clinics.
_DEGREE = 2
# Up to so many distinct times since the switch are each advised a coefficient of their own.
_MOST_STEPS = 12


class _State(NamedTuple):
    """The rows in which a covariate is `relation` to `value`."""

    relation: str
    value: object
    holds: Bools


class _Spells(NamedTuple):
    """The time `since` each row's unit entered a state, or 0 outside it."""

    since: Floats
    level: Level
    n_switches: int


def times_since_switches(
    schema: Schema,
    tests: ScoreTests,
    levels: list[Level],
    columns: dict[str, pd.Series],
    times: Floats,
) -> Iterator[Comparison]:
    """A polynomial in the rank of the time since each state was entered, as an omitted term."""
    for name, values in columns.items():
        can_change = name in schema.design.known.changing or len(levels) > 1
        for state in _states(values) if can_change and name != schema.time else ():
            found = [spells for level in levels if (spells := _spells(level, state.holds, times))]
            if not found:
                continue
            # A clinic's one switch explains those of all its patients.
            spells = min(found, key=lambda each: each.n_switches)
            ranks = pd.Series(spells.since[state.holds]).rank(pct=True).to_numpy()
            powers = legvander(2 * ranks - 1, _DEGREE)[:, 1:]
            candidate = np.zeros((len(times), _DEGREE))
            candidate[state.holds] = powers - powers[ranks.argmin()]
            if step := tests.run_one(tests.forecasts.derivatives(candidate)):
                labels = [(f"{name} {state.relation.replace('==', '=')} {state.value}", "")]
                rows, about = np.array([len(ranks)]), _about(schema, name, state, spells)
                size, excess = tests.worth(candidate, step)
                yield Comparison("since", labels, rows, size, excess, step.evidence, about)


def _states(values: pd.Series) -> list[_State]:
    """Each of a few values, or for a dose that is often at its least, any above that."""
    codes, distinct = pd.factorize(values, sort=True)
    if len(distinct) <= MAX_LEVELS:
        return [_State("==", value, codes == k) for k, value in enumerate(distinct)]
    is_dose = values.dtype != "category" and np.mean(codes == 0) >= 1 / MAX_LEVELS
    return [_State(">", distinct[0], codes > 0)] if is_dose else []


def _spells(level: Level, holds: Bools, times: Floats) -> _Spells | None:
    """None unless the state belongs to whole units, which enter it at different times.

    Otherwise the time since the switch is the time itself, and that is a curve's business. A unit
    that starts in the state has its time counted from its first row.
    """
    order = np.lexsort((times, level.owners))
    holds, times = holds[order], times[order]
    is_first = np.diff(level.owners, prepend=-1) > 0
    is_switch = np.append(False, holds[1:] != holds[:-1]) & ~is_first
    is_disputed = np.any(is_switch[1:] & (np.diff(times) == 0))
    entries = is_switch & holds
    if is_disputed or len(np.unique(level.owners[entries])) <= FEWEST_UNITS:
        return None
    starts = np.maximum.accumulate(np.where(is_switch | is_first, np.arange(len(times)), 0))
    if np.ptp(times[starts[holds]]) == 0:
        return None
    since = np.empty(len(times))
    # Rounding keeps equal spans equal.
    since[order] = np.round(times - times[starts], 12) * holds
    return _Spells(since, level, n_switches=int(entries.sum()))


def _about(schema: Schema, name: str, state: _State, spells: _Spells) -> About:
    suffix = f"_{state.value}" * (state.relation == "==" and state.value != 1)
    new, time = new_name(schema, f"since_{name}{suffix}"), column(schema.time)
    units = [*schema.units[: spells.level.number + 1], schema.time]
    in_days = ".dt.total_seconds().div(86400)" * (schema.axis.ends.dtype.kind in "mM")
    spell = keys(schema, spells.level.number, "(~on).cumsum()")
    statements = (
        f"table = table.sort_values([{', '.join(map(literal, units))}])",
        f"on = {column(name)} {state.relation} {literal(state.value)}",
        f"when = {time}.where(on)",
        f'start = when.groupby({spell}).transform("min")',
        f"{column(new)} = (when - start){in_days}.fillna(0).round(9)",
    )
    # The root gives the first times after the switch more of the polynomial.
    term = "C({})" if len(np.unique(spells.since)) <= _MOST_STEPS else "poly(sqrt({}), 4)"
    return About(name, spells.level.number, f"constant({term.format(quoted(new))})", statements)
