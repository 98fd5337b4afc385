"""Residuals of the fitted rows, each given its subject's other rows."""

import numpy as np
import xarray as xr
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from fpmodel.compiled import slopes as column
from fpmodel.compiled.mixture import log_probabilities
from fpmodel.compiled.threads import in_parallel
from fpmodel.data.arrays import Floats
from fpmodel.data.seeds import generator
from fpmodel.marginal.propagation import BLOCK_ROWS, approximate
from fpmodel.model.blocks import Block
from fpmodel.model.target import Target
from fpmodel.results.record import Record, observation_coords


def residuals(record: Record, kind: str) -> xr.DataArray:
    if kind not in ("latent", "quantile"):
        raise ValueError(f'kind must be "latent" or "quantile", not {kind!r}')
    problem, law = record.problem, record.problem.noise_law
    uniforms = generator((record.seed,)).random(problem.panel.n_rows)

    def on_block(block: Block) -> Floats:
        target, scale = block.target(problem.link, record.parameters)
        cavities = approximate(target, law).cavities
        if kind == "latent":
            return _expected_noise(target, law, cavities) / scale
        return quantile_residuals(target, law, cavities, uniforms[block.rows])

    values = np.concatenate(in_parallel(on_block, problem.blocks(BLOCK_ROWS)))
    coords = observation_coords(record.sample)
    return xr.DataArray(values, coords, ["observation"], name=f"{kind}_residual").sortby(
        "observation"
    )


def quantile_residuals(target: Target, law: Floats, forecasts: Floats, uniforms: Floats) -> Floats:
    """Normal scores of W, placed within its interval by `uniforms`.

    `forecasts` (row, 2) holds the mean and the variance of Z at each row.
    """
    noise = target.grid_noise_sd[target.points] ** 2
    sds = np.sqrt(forecasts[:, 1] + law[:, [1]] * noise)

    def log_below(ends: Floats) -> Floats:
        return logsumexp(log_ndtr(ends / sds), axis=0, b=law[:, [0]])

    low, high = target.lower - forecasts[:, 0], target.upper - forecasts[:, 0]
    # The law is symmetric, so work in the lower tail, where small chances keep their digits.
    sign = np.where(low > -high, -1.0, 1.0)
    low, high = np.sort([sign * low, sign * high], axis=0)
    chance = np.logaddexp(log_below(low) + np.log1p(-uniforms), log_below(high) + np.log(uniforms))
    return sign * ndtri_exp(chance)


def _expected_noise(target: Target, law: Floats, cavities: Floats) -> Floats:
    """E[W - Z], from each part of the mixture in turn."""
    noise, centres = target.grid_noise_sd[target.points] ** 2, cavities[None, :, 0].copy()
    ends, gaussian = (target.lower, target.upper), np.ones((1, 2))
    log_masses, means = [], []
    for chance, variance in law:
        sd, slopes = (
            np.sqrt(cavities[:, 1] + variance * noise),
            np.zeros((len(noise), column.N_SLOPES)),
        )
        column.slopes_given_curves(*ends, sd, centres, slopes)
        log_masses.append(np.log(chance) + log_probabilities(*ends, sd, centres, gaussian)[0])
        means.append(-variance * noise * (slopes[:, column.LOWER] + slopes[:, column.UPPER]))
    return np.sum(np.exp(log_masses - logsumexp(log_masses, axis=0)) * np.array(means), axis=0)
