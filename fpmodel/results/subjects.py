"""Results about single subjects: predictions and residuals."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_ndtr, ndtri_exp

from fpmodel.compiled.propagation import log_probabilities
from fpmodel.compiled.slopes import LOWER, UPPER, cavity_slopes
from fpmodel.data.arrays import Floats
from fpmodel.data.seeds import generator
from fpmodel.data.table import Sample
from fpmodel.marginal.posterior import Posterior, expected_probability, map_posteriors
from fpmodel.marginal.propagation import approximate_all
from fpmodel.model.links import Link
from fpmodel.model.parameters import Parameters
from fpmodel.results.record import Record, labels


def predict(record: Record, sample: Sample, times: Any, standardized: bool) -> xr.Dataset:
    times, shown = record.values(times, standardized)
    identified = record.values(times)[1]
    problem, parameters = record.problem_on(sample.panel), record.parameters

    def summarize(_: int, posterior: Posterior) -> tuple[Floats, Floats, Floats | None]:
        means, variance = posterior.at(shown)
        latent = posterior.masses @ means
        sd = np.sqrt(variance + posterior.masses @ (means - latent) ** 2)
        return latent, sd, expected_probability(problem, parameters, posterior, identified)

    latent, sd, probability = zip(*map_posteriors(problem, parameters, summarize), strict=True)
    dims = ("subject", "time")
    result = xr.Dataset(
        {"latent": (dims, np.array(latent)), "latent_sd": (dims, np.array(sd))},
        coords={"subject": labels(sample), "time": times},
    )
    population = population_probability(problem.link, parameters, sample.panel.design, identified)
    if population is None:
        return result
    events = event_coords(problem.link)
    return result.assign(
        probability=((*dims, *events), np.array(probability)),
        population_probability=((*dims, *events), population),
    ).assign_coords(events)


def population_probability(
    link: Link, parameters: Parameters, design: Floats, values: Floats
) -> Floats | None:
    """Averaged over all subjects with these covariates: shape (subject, time[, level])."""
    sd = np.sqrt(parameters.variances(values) + parameters.noise_variance)
    return link.probability(design @ parameters.coef @ values.T, sd, parameters.link)


def event_coords(link: Link) -> dict[str, np.ndarray]:
    levels = link.event_labels
    return {} if levels is None else {"level": pd.Index(levels).to_numpy()}


def residuals(record: Record, kind: str) -> xr.DataArray:
    if kind not in ("latent", "quantile"):
        raise ValueError(f'kind must be "latent" or "quantile", not {kind!r}')
    problem, parameters = record.problem, record.parameters
    cavities = approximate_all(problem, parameters).cavities
    if problem.link.standardized:
        distinct, where = np.unique(problem.panel.times, return_inverse=True)
        scale = np.sqrt(parameters.variances(record.unit_values(distinct, standardized=False)))
        cavities = cavities / scale[where, None] ** [1, 2]
    ends = problem.link.intervals(problem.panel.outcomes, parameters.link)
    lower, upper = (np.ascontiguousarray(end) for end in ends)
    noise = parameters.noise_variance
    values: Floats
    if kind == "latent":
        slopes = cavity_slopes(lower, upper, np.full(len(lower), np.sqrt(noise)), cavities)
        values = -noise * (slopes[:, LOWER] + slopes[:, UPPER])
    else:
        sd = np.sqrt(noise + cavities[:, 1])
        values = _randomized(
            (lower - cavities[:, 0]) / sd, (upper - cavities[:, 0]) / sd, record.seed
        )
    coords = record.observation_coords()
    residuals = xr.DataArray(values, coords, ["observation"], name=f"{kind}_residual")
    return residuals.sortby("observation")


def _randomized(low: Floats, high: Floats, seed: int) -> Floats:
    """A standard normal draw on each interval, by its quantile, taken on the side of the tail."""
    values, open_ = low.copy(), low < high
    sign = np.where(low[open_] > -high[open_], -1.0, 1.0)
    low, high = np.sort([sign * low[open_], sign * high[open_]], axis=0)
    ones, zeros = np.ones(len(low)), np.zeros((1, len(low)))
    log_mass = log_probabilities(low, high, ones, zeros)[0]
    uniform = generator((seed,)).random(len(low))
    values[open_] = sign * ndtri_exp(np.logaddexp(log_ndtr(low), log_mass + np.log(uniform)))
    return values
