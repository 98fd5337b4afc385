"""Residuals of the fitted rows, each given its subject's other rows."""

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator
from fpmodel.compiled.mixture import expected_noise
from fpmodel.marginal.propagation import approximate
from fpmodel.model.blocks import Block
from fpmodel.results.check.forecasts import quantile_residuals
from fpmodel.results.record import Record, observation_coords


def residuals(record: Record, kind: str) -> xr.DataArray:
    if kind not in ("latent", "quantile"):
        raise ValueError(f'kind must be "latent" or "quantile", not {kind!r}')
    problem, law = record.problem, record.problem.noise_law
    uniforms = generator((record.seed,)).random(problem.panel.n_rows)

    def on_block(block: Block) -> Floats:
        target, scale = block.target(record.parameters)
        cavities = approximate(target, law).cavities
        if kind == "latent":
            noise = target.grid_noise_sd[target.points] ** 2
            expected = np.empty(len(noise))
            expected_noise(target.lower, target.upper, noise, cavities, law, expected)
            return expected / scale
        return quantile_residuals(target, law, cavities, uniforms[block.rows])

    values = np.concatenate(problem.blocks().each(on_block))
    coords = observation_coords(record.cohort)
    return xr.DataArray(values, coords, ["observation"], name=f"{kind}_residual").sortby(
        "observation"
    )
