"""The check of a likelihood."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import cycle, product
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.random import default_rng

from fpmodel.amcem.stopping import AfterIterations
from fpmodel.base.arrays import Floats
from fpmodel.fitting.runner import AMCEM
from fpmodel.model.likelihoods import Likelihood, Link
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.likelihoods.density import keywords
from fpmodel.testing.agreement import Point, Setting, check_distribution, check_marginal_mean
from fpmodel.testing.contract import Contract
from fpmodel.testing.link import check_link, encoded, example_rows
from fpmodel.testing.masses import possible_supports

_N_SUBJECTS, _N_TIMES = 40, 4
_N_ROWS = 5
# A parameter is moved by this, or by so much less that a row's log probability falls by at most
# `_FALL`. Further off, a density that is right near the table may be cut off by its bounds.
_STEP, _FALL = 0.5, 0.05


def check_likelihood(likelihood: Likelihood, table: pd.DataFrame, outcome: str = "y") -> None:
    """Check that `log_probability` is a distribution, and that `mean`, `cdf` and `draw` are its.

    It may be a mass on whole numbers, a density, or a density with masses at 0 or at its bounds.
    It is summed or integrated near the latent value that suits the table: at the starting
    parameters, at those that fit the table, and with each of those moved both ways. The total must
    be within 0.001 of 1, but a density may lose 0.02 past a bound. Every method must broadcast and
    leave its arguments unchanged, and a small fit must run. A `Link` goes to `check_link`.

    Parameters
    ----------
    likelihood : Likelihood
    table : pandas.DataFrame
        Typical rows, best some dozens or more, with the likelihood's `columns`.
    outcome : str
        The outcome's column. Rows where it is missing are left out, as in a fit.

    Raises
    ------
    ContractError
    """
    if isinstance(likelihood, Link):
        return check_link(likelihood, table, outcome)
    contract = Contract(likelihood, Likelihood)
    rows = example_rows(contract, table, outcome)
    contract = contract.successor("resolve", rows[outcome])
    contract.instance(contract.call("describe"), str, "the result of describe")
    codes = encoded(contract, rows[outcome], rows)
    contract.array(codes, "encode", (len(rows), 1 + len(contract.component.columns)))
    contract.call("validate", rows[outcome], rows)
    ranks = np.linspace(0, len(rows) - 1, _N_SUBJECTS * _N_TIMES).round().astype(int)
    chosen = np.argsort(codes[:, 0], kind="stable")[ranks]
    example, start = _Example(contract, codes[chosen]), contract.call("initial_parameters", codes)
    with np.errstate(all="ignore"):
        # Wrong shapes are named first, since they would derail the search for the table's level.
        _check_broadcasting(example, "log_probability", 0.0, 1.0, start)
        with contract.blaming("fitting log_probability to the rows as if they were independent"):
            scale = contract.component.latent_scale(codes, np.zeros(len(codes)))
        level, fitted, spread = scale.guesses[0].level, scale.guesses[0].parameters, scale.spread
        _check_numbers(example, level + spread * np.array([0, -1, 1, -3, 3, -8, 8]), fitted)
        for method in filter(
            contract.component.defines, ("log_probability", "mean", "cdf", "draw")
        ):
            _check_broadcasting(example, method, level, spread, fitted)
        supports = possible_supports(codes[:, 0], partial(_accepts, contract, rows, outcome))
        settings = list(_settings(example, level, spread, start, fitted))
        check_distribution(contract, codes[:, 0], supports, settings)
        if contract.component.defines("mean"):
            check_marginal_mean(contract, settings[1].points[1], spread / 4)
    return _check_fit(contract, rows.iloc[chosen], outcome)


@attrs.frozen(eq=False)
class _Example:
    """`codes` are encoded rows, spread evenly over the outcomes' ranks."""

    contract: Contract
    codes: Floats

    def named(self, parameters: Floats) -> dict[str, Any]:
        return keywords(self.contract.component, Auxiliary(parameters, 1.0))

    def columns(self, rows: Any) -> dict[str, Any]:
        return dict(zip(self.contract.component.columns, self.codes[rows].T[1:], strict=True))

    def log_probability(self, latent: float, parameters: Floats) -> Floats:
        y, rows = self.codes[:, 0], self.columns(slice(None))
        with self.contract.blaming("log_probability"):
            function = self.contract.component.log_probability
            return np.asarray(function(y, np.full(len(y), latent), rows, **self.named(parameters)))

    def best_level(self, parameters: Floats, level: float, spread: float) -> tuple[float, float]:
        """The latent value that suits these parameters, and the mean log probability there."""
        from scipy.optimize import minimize  # slow to import

        def loss(latent: Floats) -> float:
            value = -self.log_probability(latent[0], parameters).mean()
            return float(value) if np.isfinite(value) else 1e300

        options = {"initial_simplex": [[level], [level + spread]], "xatol": np.inf, "fatol": 1e-5}
        best = minimize(loss, [level], method="Nelder-Mead", options=options)
        return float(best.x[0]), -float(best.fun)


def _check_broadcasting(
    example: _Example, method: str, level: float, spread: float, parameters: Floats
) -> None:
    """With each shape of arguments that a fit uses, a result must be that of its row alone."""
    contract = example.contract
    some = np.linspace(0, len(example.codes) - 1, _N_ROWS).astype(int)
    latent = level + spread * np.linspace(-0.3, 0.3, 6 * _N_ROWS).reshape(2, 3, _N_ROWS)
    by_row = parameters[:, None] + np.linspace(0, 0.01, _N_ROWS)

    def call(latent: Floats, rows: np.ndarray, parameters: Floats, when: str) -> Floats:
        y, rng = [example.codes[rows, 0]] * (method != "mean"), [default_rng(0)]
        given = [latent.copy(), example.columns(rows)]
        arguments = given + rng if method == "draw" else y + given
        with contract.noting(when):
            result = contract.call(method, *arguments, **example.named(parameters.copy()))
            contract.require(
                np.shape(result) == latent.shape,
                f"{method} must give one value for each latent value, of shape {latent.shape}, "
                f"not {np.shape(result)}",
            )
        with contract.blaming(f"reading the result of {method} as numbers"):
            return np.asarray(result, dtype=float)

    cases = [
        ("", latent[0, 0], parameters),
        (
            "when latent has more axes than the rows, against which they broadcast",
            latent,
            parameters,
        ),
        ("when each parameter is an array over the rows, as with a formula", latent[0, 0], by_row),
    ]
    for when, values, given in cases[::2] if method == "draw" else cases:
        result = call(values, some, given, when)
        for place in () if method == "draw" else np.ndindex(values.shape):
            row = place[-1]
            own = given[:, row] if given.ndim > 1 else given
            alone = call(values[place][None], some[[row]], own, "for a single row")[0]
            contract.require(
                np.isclose(result[place], alone, rtol=1e-6, atol=1e-9, equal_nan=True),
                f"{method} must treat each row on its own, but gave {result[place]:.6g} for one "
                f"that alone gives {alone:.6g} {when}".rstrip(),
            )


def _check_numbers(example: _Example, latents: Floats, parameters: Floats) -> None:
    for latent in latents:
        values = example.log_probability(latent, parameters)
        for row in np.flatnonzero(~(values < np.inf)):
            point = Point(latent, example.columns(row), example.named(parameters))
            example.contract.require(
                False,
                f"log_probability is {values[row]} at y = {example.codes[row, 0]:.6g}, "
                f"{point.describe()}. It must be a number, or -inf, for every outcome and every "
                "real latent value",
            )


def _settings(
    example: _Example, level: float, spread: float, start: Floats, fitted: Floats
) -> Iterator[Setting]:
    rows = cycle(default_rng(0).permutation(len(example.codes)))

    def around(centre: float, parameters: Floats, suit: bool = True) -> Setting:
        latents, named = centre + spread * np.array([-0.5, 0, 0.5]), example.named(parameters)
        return Setting([Point(at, example.columns(next(rows)), named) for at in latents], suit)

    yield around(example.best_level(start, level, spread)[0], start, suit=False)
    level, top = example.best_level(fitted, level, spread)
    yield around(level, fitted)
    for direction, sign in product(np.eye(len(fitted)), (-1, 1)):
        for step in _STEP / 3.0 ** np.arange(8):
            moved = fitted + sign * step * direction
            centre, value = example.best_level(moved, level, spread)
            if value > top - _FALL:
                yield around(centre, moved)
                break


def _accepts(contract: Contract, rows: pd.DataFrame, outcome: str, value: float) -> bool:
    row = rows.iloc[:1].assign(**{outcome: value})
    try:
        contract.component.encode(row[outcome], row)
    except ValueError:
        return False
    return True


def _check_fit(contract: Contract, rows: pd.DataFrame, outcome: str) -> None:
    """The `rows` are sorted by outcome. Neighbours share a subject, so that subjects differ."""
    places = np.arange(len(rows))
    order = np.argsort(places + len(rows) / 3 * default_rng(0).standard_normal(len(rows)))
    table = rows.iloc[order].reset_index(drop=True)
    times = default_rng(0).permuted(places.reshape(-1, _N_TIMES) % _N_TIMES, axis=1).ravel()
    table = table.assign(y_=table[outcome], subject_=places // _N_TIMES, time_=times)
    runner = AMCEM(link=contract.component, stopping=AfterIterations(2), n_draws=4, n_threads=1)
    # What the fit warns of is this made-up table.
    with contract.blaming("a small fit"), warnings.catch_warnings(action="ignore"):
        fit = runner.fit("y_ ~ 1", table, subject="subject_", time="time_", seed=0, progress=False)
        contract.require(np.isfinite(fit.coef()).all(), "a small fit gave NaN or infinite curves")
