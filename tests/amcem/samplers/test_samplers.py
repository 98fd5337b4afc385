"""The samplers against a dense oracle, each other and exact moments, in standard errors."""

from functools import cache
from itertools import combinations

import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.amcem.samplers.target import Target
from fpmodel.testing import ContractError, check_sampler
from tests.amcem.samplers.gibbs_oracle import DenseGibbs

SHIPPED = [fp.GibbsSampler(), fp.BlockedGibbsSampler(), fp.ExactHMCSampler()]
MAX_ERRORS = 4.5


class Overdispersed(DenseGibbs):
    """Every conditional standard deviation is 5% too large."""

    def conditional(self, subject, j, latent):
        tau, sd = super().conditional(subject, j, latent)
        return tau, 1.05 * sd


def make_target(rank, noise_sd, counts=(7, 3, 7), grids=(0, 1, 0)):
    """Rows of every kind, around a draw from the model; and that draw."""
    rng = np.random.default_rng(rank)
    grid_offsets = np.cumsum([0, *counts[: max(grids) + 1]])
    points = np.concatenate([np.arange(*grid_offsets[g : g + 2]) for g in grids])
    loadings = rng.standard_normal((grid_offsets[-1], rank)) / np.sqrt(rank)
    sd = noise_sd * rng.uniform(0.7, 1.3, len(loadings))
    mean = rng.normal(0, 0.5, len(points))
    scores = rng.standard_normal((len(grids), rank)).repeat(counts, axis=0)
    latent = mean + np.sum(loadings[points] * scores, axis=1) + rng.normal(0, sd[points])
    lower = latent - np.resize([0.5, np.inf, 0.4, 0, 1], len(points))
    upper = latent + np.resize([np.inf, 0.5, 0.9, 0, np.inf], len(points))
    offsets = np.cumsum([0, *counts])
    return Target(offsets, mean, lower, upper, np.array(grids), grid_offsets, loadings, sd), latent


def run(sampler, target, latent, n_chains, n_draws, seed):
    start = np.tile(latent, (n_chains, 1))
    draws = sampler.sample(target, start, n_draws, np.random.default_rng(seed))[0]
    return (draws - latent)[:, :, target.lower < target.upper]


def moments(draws):
    """Each chain's first and second moments: shape (chain, moment)."""
    products = draws.swapaxes(1, 2) @ draws / draws.shape[1]
    return np.hstack([draws.mean(axis=1), products[:, *np.triu_indices(draws.shape[2])]])


def largest_gap(first, second):
    """In standard errors, which come from the spread between independent chains."""
    error = np.sqrt(first.var(axis=0) / len(first) + second.var(axis=0) / len(second))
    return np.max(np.abs(first.mean(axis=0) - second.mean(axis=0)) / error)


def two_sweeps_gap(sampler, rank, noise_sd):
    target, latent = make_target(rank, noise_sd)
    found = run(sampler, target, latent, 10_000, 2, seed=1)
    expected = run(DenseGibbs(), target, latent, 10_000, 2, seed=2)
    return largest_gap(moments(found), moments(expected))


# The ranks lie below, at and above the width of a vector, and above the number of rows.
@pytest.mark.parametrize(("rank", "noise_sd"), [(1, 0.5), (4, 0.02), (5, 2.0), (11, 0.3)])
def test_compiled_gibbs_makes_the_oracles_transitions(rank, noise_sd):
    assert two_sweeps_gap(fp.GibbsSampler(), rank, noise_sd) < MAX_ERRORS


@pytest.mark.parametrize("other", [Overdispersed(), fp.BlockedGibbsSampler()])
def test_other_transitions_are_told_from_the_oracles(other):
    assert two_sweeps_gap(other, 11, 0.3) > MAX_ERRORS


def test_the_oracle_has_the_exact_moments():
    check_sampler(DenseGibbs(), n_draws=20)


def test_a_subtly_wrong_sampler_does_not():
    with pytest.raises(ContractError, match="does not leave the target invariant"):
        check_sampler(Overdispersed(), n_draws=20)


@pytest.mark.parametrize("sampler", SHIPPED, ids=repr)
def test_shipped_samplers_have_the_exact_moments(sampler):
    check_sampler(sampler, n_chains=4000, n_draws=25, seed=1)


@cache
def stationary_moments(sampler, noise_sd, wrong_by=1.0):
    target, latent = make_target(6, noise_sd)
    target = attrs.evolve(target, grid_noise_sd=wrong_by * target.grid_noise_sd)
    seed = SHIPPED.index(sampler)
    return moments(run(sampler, target, latent, 200, 1000, seed)[:, 400:])


@pytest.mark.parametrize("noise_sd", [0.3, 1.0])
@pytest.mark.parametrize("pair", list(combinations(SHIPPED, 2)))
def test_samplers_agree(pair, noise_sd):
    assert largest_gap(*(stationary_moments(sampler, noise_sd) for sampler in pair)) < MAX_ERRORS


def test_agreement_would_show_a_noise_sd_that_is_three_percent_off():
    wrong = stationary_moments(SHIPPED[1], 1.0, wrong_by=1.03)
    assert largest_gap(stationary_moments(SHIPPED[0], 1.0), wrong) > MAX_ERRORS


def test_hmc_stays_exact_when_it_rejects_trajectories():
    target, latent = make_target(6, 1.0)
    capped = fp.ExactHMCSampler(max_bounces=3)
    start = np.tile(latent, (200, 1))
    counts = capped.sample(target, start, 10, np.random.default_rng(0))[1]
    assert counts["rejected"] > 0.1 * 200 * 10 * len(target.grids)
    found = moments(run(capped, target, latent, 200, 1000, seed=5)[:, 400:])
    assert largest_gap(found, stationary_moments(SHIPPED[0], 1.0)) < MAX_ERRORS


@pytest.mark.parametrize("sampler", SHIPPED, ids=repr)
def test_chains_leave_a_start_on_the_intervals_ends(sampler):
    target, _ = make_target(6, 1.0)
    corner = np.where(np.isfinite(target.lower), target.lower, target.upper)
    draws = sampler.sample(target, corner[None], 5, np.random.default_rng(0))[0][0, -1]
    free = target.lower < target.upper
    assert np.all((target.lower < draws)[free] & (draws < target.upper)[free])
