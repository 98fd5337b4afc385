"""Results about single subjects: predictions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.data.arrays import Floats
from fpmodel.data.table import Sample
from fpmodel.marginal.posterior import Posterior, expected_probability, map_posteriors
from fpmodel.model.links import Link
from fpmodel.model.links.base import event_probability
from fpmodel.model.mean import mean_weights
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
    means, spread = mean_weights(design, parameters) @ values.T, parameters.variances(values)
    return event_probability(link, means, spread, parameters.noise_variance, parameters.link)


def event_coords(link: Link) -> dict[str, np.ndarray]:
    levels = link.event_labels
    return {} if levels is None else {"level": pd.Index(levels).to_numpy()}
