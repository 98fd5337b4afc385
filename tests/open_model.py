"""Likelihoods that are only a log probability, and fits with terms that no formula can name yet."""

from collections import deque
from typing import ClassVar

import attrs
import numpy as np
from scipy.special import gammaln

import fpmodel as fp
from fpmodel.fitting.wiring import resolve, run


@attrs.frozen
class Poisson(fp.Likelihood):
    def log_probability(self, y, latent, rows):
        return y * latent - np.exp(latent) - gammaln(y + 1)


@attrs.frozen
class NegativeBinomial(fp.Likelihood):
    parameters: ClassVar = {"log_size": 1.0}

    def log_probability(self, y, latent, rows, log_size):
        size, log_total = np.exp(log_size), np.logaddexp(latent, log_size)
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways + y * (latent - log_total) + size * (log_size - log_total)


def fit_with(runner, formula, table, offset=None, slope=None):
    """The table has the columns `id` and `t`, and `offset` and `slope` name others."""
    table = table.sort_values(["id", "t"])
    schema, cohort, runner = resolve(runner, formula, table, "id", "t", None)
    panel = cohort.panel
    if offset:
        panel = attrs.evolve(panel, offset_terms=table[[offset]].to_numpy(float))
    if slope:
        layout = attrs.evolve(panel.layout, slope_levels=(0,))
        panel = attrs.evolve(panel, slope_design=table[[slope]].to_numpy(float), layout=layout)
    iterations = run(runner, schema, attrs.evolve(cohort, panel=panel), seed=1)
    return deque(iterations, maxlen=1)[0].fit()
