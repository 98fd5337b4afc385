"""The check of a sampler."""

from typing import Any

import attrs
import numpy as np
from numpy.random import default_rng

from fpmodel.amcem.samplers import Sampler
from fpmodel.amcem.samplers.effects import EffectSampler
from fpmodel.amcem.samplers.target import Target
from fpmodel.base.arrays import Floats
from fpmodel.base.sizes import MAX_REPEATS, check_entries
from fpmodel.base.validators import check_whole
from fpmodel.testing.contract import Contract
from fpmodel.testing.effects import NAMES, RANK, ExampleTarget, exact_effects
from fpmodel.testing.exact import CASES, ExactDistribution, exact_distribution, example_target

# About 200 moments are compared, so the limit is wide enough that a right sampler rarely fails.
_MAX_ERRORS = 5.0
_MAX_CORRELATION = 0.9
_ROUNDING = 1e-9


def check_sampler(
    sampler: Sampler, *, n_chains: int = 400, n_draws: int = 50, seed: int = 0
) -> None:
    """Check shapes, intervals and reproducibility, and compare the moments with exact ones.

    The target has one-sided, two-sided, exact and far-tail rows. That of an `EffectSampler` has
    units whose effects are Gaussian, skewed, and not log-concave. Chains start from independent
    exact draws, so there is no burn-in, and the spread between them gives the Monte Carlo standard
    error however slowly they mix. Every mean and covariance must be within five such errors.

    Parameters
    ----------
    sampler : Sampler
    n_chains : int
        At least 100. Four times as many find a fault half the size.
    n_draws : int
        Enough for a chain to leave its start behind.
    seed : int

    Raises
    ------
    ContractError
    """
    check_whole("n_chains", n_chains, 100, MAX_REPEATS)
    check_whole("n_draws", n_draws, 1, MAX_REPEATS)
    check_entries({"chains": n_chains, "draws": n_draws}, copies=100)
    contract, target, rng = Contract(sampler, Sampler), example_target(), default_rng(seed)
    if isinstance(sampler, EffectSampler):
        return _check_effect_sampler(contract, n_chains, n_draws, rng)
    exact = exact_distribution(target, n_chains, rng)
    _check_calls(contract, target, exact.draws)
    result = contract.call_once("sample", target, exact.draws, n_draws, rng)
    draws = _valid_draws(contract, result, target, n_chains, n_draws)
    names = {
        row: _name(target, row) for row in np.flatnonzero(target.lower < target.upper).tolist()
    }
    return _check_moments(contract, names, exact, draws)


def _check_effect_sampler(
    contract: Contract, n_chains: int, n_draws: int, rng: np.random.Generator
) -> None:
    target, exact = ExampleTarget(), exact_effects(n_chains, rng)
    starts = exact.draws.reshape(n_chains, -1, RANK)

    def sample(start: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        result = contract.call("sample", target, start, n_draws, rng)
        draws = _draws_of(contract, result, "unit, rank", (len(start), n_draws, *start.shape[1:]))
        contract.require(np.isfinite(draws).all(), "draws must be finite")
        return draws

    _check_streams(contract, starts[0], sample(starts[[0, 0, 0]], 20, default_rng(1)))
    sample(starts[:1], 1, default_rng(1))
    draws = sample(starts, n_draws, rng).reshape(n_chains, n_draws, -1)
    _check_moments(contract, dict(enumerate(NAMES)), exact, draws)


def _check_streams(contract: Contract, start: Floats, draws: Floats) -> None:
    contract.require(
        np.all(draws == start) or np.any(draws != draws[0]),
        "chains with one start gave the same draws; each needs its own random numbers from rng",
    )


def _draws_of(contract: Contract, result: Any, axes: str, shape: tuple[int, ...]) -> Floats:
    draws, diagnostics = contract.pair(result, "sample", "draws, diagnostics")
    contract.instance(draws, np.ndarray, "draws")
    contract.require(
        draws.shape == shape,
        f"draws must have shape (chain, draw, {axes}) = {shape}, not {draws.shape}",
    )
    contract.named_numbers(diagnostics, "diagnostics must be a dict from names to numbers")
    return draws


def _check_calls(contract: Contract, target: Target, starts: Floats) -> None:
    def sample(target: Target, start: Floats, n_draws: int) -> Floats:
        result = contract.call("sample", target, start, n_draws, default_rng(1))
        return _valid_draws(contract, result, target, len(start), n_draws)

    _check_streams(contract, starts[0], sample(target, starts[[0, 0, 0]], 20))
    sample(target, starts[:1], 1)
    # Uncensored measurements leave nothing to draw.
    sample(attrs.evolve(target, lower=starts[0], upper=starts[0]), starts[[0, 0]], 3)


def _valid_draws(
    contract: Contract, result: Any, target: Target, n_chains: int, n_draws: int
) -> Floats:
    draws = _draws_of(contract, result, "row", (n_chains, n_draws, len(target.mean)))
    inside = (draws >= target.lower - _ROUNDING) & (draws <= target.upper + _ROUNDING)
    for chain, draw, row in np.argwhere(~(inside & np.isfinite(draws))):
        contract.require(
            False,
            f"draws must be finite and inside their intervals, but {_name(target, row)} has "
            f"{draws[chain, draw, row]:.6g} for [{target.lower[row]:g}, {target.upper[row]:g}]",
        )
    return draws


def _check_moments(
    contract: Contract, names: dict[int, str], exact: ExactDistribution, draws: Floats
) -> None:
    """Of the coordinates that have `names`."""
    free = list(names)
    n_chains, n_draws, _ = draws.shape
    deviations = draws - exact.mean

    def compare(what: str, by_chain: Floats, exact: float, sd: float | None = None) -> None:
        error = (sd or by_chain.std(ddof=1)) / np.sqrt(n_chains)
        errors = abs(by_chain.mean() - exact) / max(error, _ROUNDING)
        contract.require(
            errors <= _MAX_ERRORS,
            f"the chain does not leave the target invariant: {what} is {by_chain.mean():.5g}, not "
            f"{exact:.5g}, which is {errors:.1f} Monte Carlo standard errors away",
        )

    for row in free:
        name, variance = names[row], exact.covariance[row, row]
        # Half the mean squared jump is (1 - correlation) times the variance.
        jump = np.mean((draws[:, -1, row] - exact.draws[:, row]) ** 2) / 2
        contract.require(
            jump > (1 - _MAX_CORRELATION) * variance,
            f"the chains hardly move from their start in {name}; if the sampler is only slow, "
            f"raise n_draws above {n_draws}",
        )
        compare(f"the mean of {name}", draws[:, :, row].mean(axis=1), exact.mean[row])
        compare(f"the variance of {name}", np.mean(deviations[:, :, row] ** 2, axis=1), variance)
    products = deviations.swapaxes(1, 2) @ deviations / n_draws
    for row in free:
        name, sd = names[row], np.sqrt(exact.covariance[row, row])
        # A sampler that ignores `start` can be right on average, but not at once.
        compare(f"one step from start, the mean of {name}", draws[:, 0, row], exact.mean[row], sd)
        for other in free[free.index(row) + 1 :]:
            what = f"the covariance of {name} and {names[other]}"
            compare(what, products[:, row, other], exact.covariance[row, other])


def _name(target: Target, row: int | np.integer) -> str:
    subject = target.owners[row]
    return f"row {row - target.offsets[subject]} of the subject with {CASES[subject]}"
