"""Whether a log probability is a distribution, and the optional methods are that distribution's."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.likelihoods import Likelihood
from fpmodel.testing.contract import Contract, ContractError
from fpmodel.testing.masses import Panels, Support, integrate

# Of a total or a chance. The quadrature is at least ten times as precise.
_TOLERANCE = 1e-3
# The mass that a density may lose past a bound, as Box and Cox's does.
_TRUNCATED = 0.02
# By the Dvoretzky-Kiefer-Wolfowitz inequality, right draws stray so far with a chance of 1e-9.
_N_DRAWS = 20_000
_STRAY = np.sqrt(np.log(2 / 1e-9) / (2 * _N_DRAWS))


class Point(NamedTuple):
    """One row's `latent` value, other `columns` and `parameters`."""

    latent: float
    columns: dict[str, float]
    parameters: dict[str, Any]

    def describe(self) -> str:
        values = {"latent": self.latent} | self.columns | self.parameters
        return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())

    def repeated(self, count: int) -> tuple[Floats, dict[str, Floats]]:
        """The arguments `latent` and `rows`."""
        rows = {name: np.full(count, value) for name, value in self.columns.items()}
        return np.full(count, self.latent), rows


class Setting(NamedTuple):
    """`points` with the same parameters. They `suit` the table unless they are starting values."""

    points: list[Point]
    suit: bool


def check_distribution(
    contract: Contract, y: Floats, supports: Sequence[Support], settings: Sequence[Setting]
) -> None:
    """Some one of the `supports` must give totals of 1, with which the other methods agree."""
    points = [point for setting in settings for point in setting.points]

    @cache
    def unrestricted(index: int, is_whole: bool) -> Panels:
        return integrate(partial(_probability, contract, points[index]), y, is_whole)

    faults: list[tuple[float, str]] = []
    disagreements: list[ContractError] = []
    at_zero, beside = _probability(contract, points[-1], np.array([0, 1e-300]))
    has_zero_mass = 0 in y and not np.isclose(at_zero, beside, rtol=1e-6, atol=0)
    for support in supports:
        if has_zero_mass and not (support.is_whole or 0 in support.atoms):
            continue
        panels = [
            support.restrict(unrestricted(k, support.is_whole), partial(_probability, contract, at))
            for k, at in enumerate(points)
        ]
        totals = np.nan_to_num([each.masses.sum() for each in panels], nan=np.inf)
        if (is_wrong := _wrong_totals(totals, settings, support)).any():
            first = int(is_wrong.argmax())
            fault = f"{support.describe()} is {totals[first]:.4g} at {points[first].describe()}"
            # On the right support, a wrong constant gives the same total everywhere.
            logs = np.log(totals.clip(1e-9, 1e9))
            faults.append((float(logs.std() + np.abs(logs).mean() / 10), fault))
            continue
        try:
            for point, its_panels, total in zip(points, panels, totals, strict=True):
                if total > 1 - _TRUNCATED:
                    _check_methods(contract, point, its_panels, support)
            return
        except ContractError as error:
            disagreements.append(error)
    if disagreements:
        raise disagreements[0]
    nearest = min(faults, key=lambda fault: round(fault[0], 3))[1]
    contract.require(
        False,
        f"log_probability must sum or integrate to 1 over the outcomes, but its {nearest}. Keep "
        "every constant, and the Jacobian of any transform of y",
    )


def _wrong_totals(totals: Floats, settings: Sequence[Setting], support: Support) -> np.ndarray:
    """Nothing excuses an excess. A density may be cut off at latent values on one side, and at
    starting values that are far from the table's units."""
    is_wrong = totals > 1 + _TOLERANCE
    for setting, its_totals, wrong in zip(
        settings, *(each.reshape(len(settings), -1) for each in (totals, is_wrong)), strict=True
    ):
        least = 1 - (_TOLERANCE if support.is_whole else _TRUNCATED)
        if setting.suit and (support.is_whole or np.median(its_totals) < least):
            wrong |= its_totals < least
    return is_wrong


def _evaluate(contract: Contract, method: str, point: Point, y: Floats) -> Floats:
    with contract.blaming(method):
        function = getattr(contract.component, method)
        return np.asarray(function(y, *point.repeated(len(y)), **point.parameters), dtype=float)


def _probability(contract: Contract, point: Point, y: Floats) -> Floats:
    values = _evaluate(contract, "log_probability", point, y)
    return np.where(np.isfinite(values), np.exp(np.minimum(values, 600)), 0.0)


def _check_methods(contract: Contract, point: Point, panels: Panels, support: Support) -> None:
    likelihood, total = contract.component, panels.masses.sum()
    slack = _TOLERANCE + 2 * abs(1 - total)

    def compare(method: str, what: Callable[[int], str], given: Any, exact: Any, by: float) -> None:
        given, exact = np.ravel(given), np.ravel(exact)
        worst = int(np.argmax(np.nan_to_num(np.abs(given - exact), nan=np.inf)))
        contract.require(
            abs(given[worst] - exact[worst]) <= by,
            f"{method} disagrees with log_probability: {what(worst)} is {given[worst]:.4g}, not "
            f"{exact[worst]:.4g}, at {point.describe()}",
        )

    if likelihood.defines("mean"):
        mean = panels.moments.sum() / total
        deviation = np.abs(panels.moments - mean * panels.masses).sum()
        given = contract.call_once("mean", *point.repeated(1), **point.parameters)
        compare("mean", lambda _: "E[y]", given, mean, 5 * slack * deviation + 1e-6 * abs(mean))
    y, chances = _distribution_function(panels, support)
    if likelihood.defines("cdf"):
        given = _evaluate(contract, "cdf", point, y)
        compare("cdf", lambda k: f"P(y <= {y[k]:.6g})", given, chances, slack)
    if likelihood.defines("draw"):
        arguments = *point.repeated(_N_DRAWS), np.random.default_rng(0)
        draws = np.sort(
            np.asarray(contract.call_once("draw", *arguments, **point.parameters), float)
        )
        is_number = np.mean(np.isfinite(draws)) >= 1 - slack
        contract.require(is_number, f"draw gives NaN or infinity at {point.describe()}")
        shares = np.searchsorted(draws, y, side="right") / _N_DRAWS
        compare("draw", lambda k: f"its share up to {y[k]:.6g}", shares, chances, slack + _STRAY)


def _distribution_function(panels: Panels, support: Support) -> tuple[Floats, Floats]:
    """Outcomes y, and P(outcome <= y). They include both sides of each jump, and of 0."""
    cumulative = np.append(0, np.cumsum(panels.masses))
    inner = panels.upper[(panels.masses > 1e-6) & (np.abs(panels.upper) > 1e-300)]
    y = np.concatenate([inner, inner - 0.5, inner + 0.49]) if support.is_whole else inner
    ends = panels.upper - support.is_whole / 2
    y = np.concatenate([y, support.atoms, [-1e-300] * (support.lower >= 0)])
    return y, cumulative[np.searchsorted(ends, y, side="right")]


def check_marginal_mean(contract: Contract, point: Point, sd: float) -> None:
    """A closed form must equal the quadrature of `mean` that it replaces."""
    latent, rows = point.repeated(1)
    arguments: tuple[Any, Any, Any] = latent, np.full(1, sd**2), rows
    given = contract.call("marginal_mean", *arguments, **point.parameters)
    with contract.blaming("mean"):
        exact = Likelihood.marginal_mean(contract.component, *arguments, **point.parameters)
    contract.require(
        np.allclose(given, exact, rtol=1e-2, atol=1e-6 * sd, equal_nan=True),
        f"marginal_mean is {np.ravel(given)[0]:.4g}, but the average of mean over a normal latent "
        f"value with the variance {sd**2:.4g} is {exact[0]:.4g}, at {point.describe()}",
    )
