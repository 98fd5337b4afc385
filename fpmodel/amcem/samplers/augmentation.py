"""The paper's draws for rows that are intervals: W given the intervals, and the effects given W.

A sampler of W sees independent subjects and Gaussian noise. So each round first draws whatever else
it must be given: each row's variance, if the noise is a mixture, and the curves of any outer units.
Those curves are drawn given W with the subjects' own integrated out. Drawn in turn, the two would
crawl, since dense rows pin down only their sum.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.chains import Chains, Round, Spread
from fpmodel.amcem.samplers.shifts import Shifts
from fpmodel.amcem.samplers.target import Target
from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import standard_normals
from fpmodel.model.conditioning import Conditioning, Effects, congruence, times
from fpmodel.model.likelihoods.intervals import IntervalRows
from fpmodel.model.model import BlockModel


def augmented_rounds(
    sampler: Any,
    model: BlockModel,
    start: Chains,
    sizes: Sequence[int],
    refresh: bool,
    rng: Generator,
) -> Iterator[Round]:
    """Rounds of so many draws each, from the `sampler` of W. With `refresh`, W is also shifted."""
    rows, predictor = model.rows, model.predictor
    assert isinstance(rows, IntervalRows)
    n_chains = start.effects[0].shape[1]
    # Chains go to the sampler together if they have the same target.
    group = n_chains if rows.has_gaussian_noise and len(predictor.factors) == 1 else 1
    gaussian = _GivenVariances(model, rows.noise_variance)
    for first in range(0, n_chains, group):
        chains = slice(first, first + group)
        weights = predictor.weights_of([each[:, chains] for each in start.effects])[-1]
        latent = None if start.latent is None else start.latent[chains]
        for n_draws in sizes:
            given = gaussian
            if not rows.has_gaussian_noise:
                # With the runner's refresh, W is integrated out of this draw, and then drawn
                # afresh.
                latent = None if refresh else latent
                seen = rows if latent is None else rows.measured_at(latent[0])
                given = _GivenVariances(
                    model, seen.draw_variances(predictor.latent(weights)[0], rng)
                )
            if latent is None:
                latent = rows.add_noise(predictor.latent(weights), np.sqrt(given.variances), rng)
            latent = np.clip(latent, rows.lower, rows.upper)
            target = given.target_given_outer_units(latent, rng)
            if refresh:
                given.shifts.apply(target, latent, rng)
            draws, counts = _checked_draws(sampler, target, latent, n_draws, rng)
            result = given.round_of(chains, draws.reshape(-1, draws.shape[2]), counts, rng)
            latent, weights = draws[:, -1], result.drawn.weights[-1][:, n_draws - 1 :: n_draws]
            yield result


@attrs.frozen(eq=False)
class _GivenVariances:
    """The model on a block, when each row's noise is Gaussian with one of these `variances`."""

    model: BlockModel
    variances: Floats

    @cached_property
    def conditioning(self) -> Conditioning:
        """Given W, every row is its own site."""
        return Conditioning(self.model.predictor, 1 / self.variances)

    @cached_property
    def target(self) -> Target:
        """With the outer units' curves at 0."""
        model, block, rows = self.model, self.model.block, self.model.rows
        assert isinstance(rows, IntervalRows)
        loadings = model.loadings(slice(-1, None))
        target = Target(
            offsets=block.panel.offsets,
            mean=model.predictor.mean,
            lower=rows.lower,
            upper=rows.upper,
            grids=block.grids,
            grid_offsets=block.grid_offsets,
            grid_loadings=loadings,
            grid_noise_sd=np.full(len(loadings), np.sqrt(self.variances[0])),
        )
        if np.ptp(self.variances) == 0:
            return target
        return attrs.evolve(
            target,
            grids=np.arange(block.panel.n_subjects),
            grid_offsets=block.panel.offsets,
            grid_loadings=loadings[block.points],
            grid_noise_sd=np.sqrt(self.variances),
        )

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts.of(self.target)

    @cached_property
    def spread(self) -> Spread:
        predictor, roots = self.model.predictor, self.conditioning.levels[-1].roots
        covariances = roots.mT @ roots.copy()
        of_weights = congruence(predictor.factors[-1], covariances)
        variance = predictor.design.quadratic(of_weights)
        return Spread(self.variances, roots, covariances, of_weights, variance)

    def target_given_outer_units(self, latent: Floats, rng: Generator) -> Target:
        predictor = self.model.predictor
        if (depth := len(predictor.factors)) == 1:
            return self.target
        above = predictor.for_children(depth - 1, self._expected(latent, rng).weights[-2])
        return self.target.with_mean(predictor.latent(above)[0])

    def round_of(
        self, chains: slice, latent: Floats, counts: dict[str, float], rng: Generator
    ) -> Round:
        predictor, expected = self.model.predictor, self._expected(latent, rng)
        deviations = standard_normals(expected.effects[-1].shape, rng) @ self.spread.roots
        weights = expected.weights[-1] + times(deviations, predictor.factors[-1].mT)
        drawn = Effects(
            effects=[*expected.effects[:-1], expected.effects[-1] + deviations],
            weights=[*expected.weights[:-1], weights],
        )
        fitted = predictor.latent(expected.weights[-1])
        return Round(chains, drawn, latent, expected, fitted, self.spread, counts)

    def _expected(self, latent: Floats, rng: Generator) -> Effects:
        """Given each draw of W: a draw of the outer units' effects, and the mean of the
        subjects'."""
        predictor = self.model.predictor
        linear = predictor.design.project((latent - predictor.mean) / self.variances)
        *outer, inner = self.conditioning.upward(linear).whitened
        drawn = [mean + standard_normals(mean.shape, rng) for mean in outer]
        return self.conditioning.downward([*drawn, inner])


def _checked_draws(
    sampler: Any, target: Target, start: Floats, n_draws: int, rng: Generator
) -> tuple[Floats, dict[str, float]]:
    """The sampler's draws (chain, draw, row), and the counts of the history."""
    draws, diagnostics = sampler.sample(target, start.copy(), n_draws, rng)
    draws = np.ascontiguousarray(draws, dtype=float)
    # What rounding may do to a value.
    slack = 1e-6 * (target.grid_noise_sd.min() + np.abs(start[0]))
    is_valid = draws.shape == (len(start), n_draws, start.shape[1])
    if is_valid:
        last = draws[:, -1]
        is_valid = bool(np.all((target.lower - slack <= last) & (last <= target.upper + slack)))
    if not is_valid:
        raise ValueError(
            f"{type(sampler).__name__} must return draws of shape (chain, draw, row) inside their "
            "intervals; fpmodel.testing.check_sampler says what is wrong"
        )
    # One chain is enough to tell a sampler that does nothing.
    counts = {
        "moved": float(np.count_nonzero(np.abs(last[0] - start[0]) > slack)),
        "free": float(np.count_nonzero(target.lower < target.upper)),
    }
    return draws, counts | {f"sampler_{name}": count for name, count in diagnostics.items()}
