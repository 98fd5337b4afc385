"""Residuals of the fitted rows, each given its subject's other rows."""

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator
from fpmodel.marginal.propagation import approximate
from fpmodel.model.blocks import Block
from fpmodel.results.record import Record, observation_coords


def residuals(record: Record, kind: str | None) -> xr.DataArray:
    """E[W - eta | y], or the randomized quantile residual (Dunn and Smyth 1996) of each row under
    its cavity: EP's distribution of eta given the other rows."""
    kind = kind or ("latent" if record.problem.link.has_noise else "quantile")
    if kind not in ("latent", "quantile"):
        raise ValueError(f'kind must be "latent" or "quantile", not {kind!r}')
    problem, model = record.problem, record.problem.model(record.parameters)
    uniforms = generator((record.seed,)).random(problem.panel.n_rows)

    def on_block(block: Block) -> Floats:
        approximation = approximate(model.on(block), tolerance=1e-3)
        rows, cavity = approximation.model.rows, approximation.posterior.cavity
        if kind == "latent":
            return rows.expected_noise(cavity.mean, cavity.variance)
        return rows.quantile_residuals(cavity.mean, cavity.variance, uniforms[block.rows])

    values = np.concatenate(problem.blocks().each(on_block))
    if not values.size:
        raise ValueError(
            f"{problem.link!r} has no quantile residuals. It needs a `cdf` method, and a saved fit "
            "needs it in fpmodel.load's components="
        )
    coords = observation_coords(record.cohort)
    result = xr.DataArray(values, coords, ["observation"], name=f"{kind}_residual")
    return result.sortby("observation")
