"""The check of a link."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtri

from fpmodel.base.arrays import Floats
from fpmodel.model.likelihoods import Likelihood, Link
from fpmodel.testing.contract import Contract

_N_SINGLE_ROWS = 20
_N_QUANTILES = 20_000


def check_link(link: Link, table: pd.DataFrame, outcome: str = "y") -> None:
    """Check `encode` and `intervals`, and that any optional methods agree with `intervals`.

    Parameters
    ----------
    link : Link
    table : pandas.DataFrame
        Example rows with every kind of outcome, and the link's `columns`.
    outcome : str
        The outcome's column. Rows where it is missing are left out, as in a fit.

    Raises
    ------
    ContractError
    """
    Contract(link, Likelihood if isinstance(link, Likelihood) else Link).require(
        isinstance(link, Link),
        "it is a Likelihood without intervals, and so not a Link: use check_likelihood",
    )
    contract = Contract(link, Link)
    contract.require(
        isinstance(getattr(link, "standardized", None), bool),
        "standardized must be set to True or False",
    )
    rows = example_rows(contract, table, outcome)

    contract = contract.successor("resolve", rows[outcome])
    contract.instance(contract.call("describe"), str, "the result of describe")
    codes = encoded(contract, rows[outcome], rows)
    parameters = contract.call("initial_parameters", codes)
    contract.array(parameters, "initial_parameters", (None,))
    example = _Example(contract, rows[outcome], rows, codes, parameters)
    _check_rows_are_separate(example)
    _check_parameters(example)
    _check_simulate(example)
    _check_probability(example)
    contract.call("validate", rows[outcome], rows)


def example_rows(contract: Contract, table: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """Those with an outcome, and the columns that the likelihood reads."""
    columns = contract.get("columns")
    contract.instance(columns, tuple, "columns")
    names = list(dict.fromkeys([outcome, *columns]))
    if absent := [name for name in names if name not in table]:
        raise ValueError(f"the example table has no column {absent[0]!r}")
    rows = table.loc[table[outcome].notna(), names]
    if len(rows) < 2:
        raise ValueError(f"the example table needs at least two rows with a value of {outcome!r}")
    return rows


@attrs.frozen(eq=False)
class _Example:
    contract: Contract
    outcome: pd.Series
    rows: pd.DataFrame
    codes: Floats
    parameters: Floats

    def ends(self, when: str = "", **changes: Any) -> Floats:
        """Valid intervals, shape (2, row), perhaps for other `codes` or `parameters`."""
        contract, other = self.contract, attrs.evolve(self, **changes)
        result = contract.call("intervals", other.codes, other.parameters)
        lower, upper = (
            contract.array(end, f"each end from intervals{when}", (len(other.codes),), finite=False)
            for end in contract.pair(result, "intervals", "lower, upper")
        )
        for row in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            interval = f"[{lower[row]:g}, {upper[row]:g}]"
            contract.require(False, f"intervals{when} must not be empty, but one is {interval}")
        return np.array([lower, upper], dtype=float)

    def extent(self) -> tuple[float, float]:
        """The middle and the spread of the finite ends."""
        ends = self.ends()
        finite = ends[np.isfinite(ends)]
        self.contract.require(finite.size, "intervals has no finite end, so says nothing about W")
        return float(finite.mean()), float(finite.std()) or 1.0


def encoded(contract: Contract, outcome: pd.Series, rows: pd.DataFrame) -> Floats:
    result = contract.call("encode", outcome, rows)
    with contract.blaming("reading the result of encode as numbers"):
        codes = np.asarray(result, dtype=float)
    contract.require(
        codes.ndim in (1, 2) and len(codes) == len(rows),
        f"encode must have shape (row,) or (row, k), not {codes.shape} for {len(rows)} rows",
    )
    return codes


def _check_rows_are_separate(example: _Example) -> None:
    contract, ends = example.contract, example.ends()
    order = np.random.default_rng(0).permutation(len(example.rows))
    for chosen in (order, *order[:_N_SINGLE_ROWS, None]):
        codes = encoded(contract, example.outcome.iloc[chosen], example.rows.iloc[chosen])
        message = "must treat each row on its own; choose what the data decide in resolve"
        contract.close(codes, example.codes[chosen], f"encode {message}")
        contract.close(example.ends(codes=codes), ends[:, chosen], f"intervals {message}")


def _check_parameters(example: _Example) -> None:
    contract, parameters, ends = example.contract, example.parameters, example.ends()
    labelled = contract.call("thresholds", parameters)
    contract.named_numbers(labelled, "thresholds must return a dict from names to numbers")

    def update(step: Floats, scale: float = 1.0) -> Floats:
        result = contract.call("update", parameters, step, scale)
        return contract.array(result, "update", parameters.shape)

    movable = np.zeros(ends.shape, dtype=bool)
    for index, direction in enumerate(np.eye(parameters.size)):
        nudge = 1e-5 * direction
        moved = example.ends(parameters=parameters + nudge) != ends
        contract.require(moved.any(), f"parameter {index} moves no end of the example's intervals")
        movable |= moved
        taken = (update(nudge) - parameters) / 1e-5
        contract.close(taken, direction, "update must take a small step in full", tolerance=1e-3)
        for step in (10 * direction, -10 * direction):
            example.ends(" after update takes a long step", parameters=update(step))
    if parameters.size and contract.component.standardized:
        rescaled = example.ends(parameters=update(np.zeros(parameters.size), 1.25))
        message = "update must divide the intervals' ends by scale"
        contract.close(rescaled[movable], ends[movable] / 1.25, message)


def _check_simulate(example: _Example) -> None:
    contract = example.contract
    if type(contract.component).simulate is Link.simulate:
        return
    rng, (middle, spread) = np.random.default_rng(0), example.extent()
    rows = example.rows.iloc[rng.integers(len(example.rows), size=2000)].reset_index(drop=True)
    latent = middle + 2 * spread * rng.standard_normal(len(rows))
    name = example.outcome.name
    others = rows[list(contract.component.columns)]
    simulated = contract.call("simulate", latent, example.parameters, others)
    contract.require(np.shape(simulated) == latent.shape, "simulate must give one outcome a row")
    rows[name] = simulated
    lower, upper = example.ends(codes=encoded(contract, rows[name], rows))
    slack = 1e-9 * (abs(middle) + spread)
    for row in np.flatnonzero((latent < lower - slack) | (latent > upper + slack)):
        contract.require(
            False,
            f"simulate disagrees with intervals: W = {latent[row]:.4g} gave the outcome "
            f"{rows[name].tolist()[row]!r}, whose interval is [{lower[row]:g}, {upper[row]:g}]",
        )


def _check_probability(example: _Example) -> None:
    contract, (middle, spread) = example.contract, example.extent()
    events, labels = contract.call("events", example.codes), contract.get("event_labels")
    means = middle + spread * np.array([[-1.1, 0.2, 0.9], [0.4, -0.3, 1.6]])
    sds = spread * np.array([0.4, 1.0, 1.7])
    if contract.call("probability", means, sds, example.parameters) is None:
        contract.require(events is None, "events is defined, so probability must be too")
        return
    extra = () if labels is None else (len(labels),)

    def probability(mean: Floats, sd: Floats) -> Floats:
        result = contract.call("probability", mean, sd, example.parameters)
        contract.array(result, "probability", (*mean.shape, *extra))
        contract.close(result, np.clip(result, 0, 1), "probability must be from 0 to 1")
        return result

    def given(latent: Floats) -> Floats:
        return probability(latent, np.full(latent.shape, 1e-11 * spread))

    chances = probability(means, sds)
    if events is not None:
        contract.array(events, "events", (len(example.codes), *extra))
        lower, upper = example.ends()
        low = np.where(np.isfinite(lower), lower, np.minimum(upper, middle) - spread)
        high = np.where(np.isfinite(upper), upper, np.maximum(lower, middle) + spread)
        for share in (0.001, 0.5, 0.999):
            contract.close(
                given(low + share * (high - low)),
                events,
                "probability and events disagree with intervals: for a W that is known to lie in "
                "a row's interval, the probability must be that row's events",
                tolerance=1e-6,
            )
    # The midpoint rule errs by at most 1 / _N_QUANTILES at each jump.
    quantiles = ndtri((np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
    for row, column in np.ndindex(means.shape):
        contract.close(
            chances[row, column],
            given(means[row, column] + sds[column] * quantiles).mean(axis=0),
            "probability must be the event's chance when W ~ N(mean, sd^2)",
            tolerance=1e-3,
        )
