"""Augmented estimating equations for the mean (Robins, Rotnitzky and Zhao 1994).

Every subject is given one common schedule, with a row g in each bin of time that counts for
lambda_g, the mean number of real rows there. Let mu be the expectation of the response r given the
covariates, and F its expectation given all of the unit's rows. Then

    U = sum over real rows of c_j (r_j - F_j) + sum over scheduled rows of lambda_g c_g (F_g - mu_g)

Where a subject has its whole schedule F cancels, and U is a generalized estimating equation, which
holds whatever the latent distribution. Where rows are missing at random, each of the two sums has
the mean 0 under the model. The multiplier c = X - Z b' is that of generalized least squares on the
schedule, so it does not depend on which rows are missing.
"""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.augmented.design import products, projected, regression
from fpmodel.marginal.augmented.responses import Response, Sloped, unconditional
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.bases import Basis
from fpmodel.model.blocks import Block, bins_of, with_rows
from fpmodel.model.conditioning import Conditioning, Normal, Posterior, Predictor
from fpmodel.model.model import BlockModel
from fpmodel.model.problem import Bins, Problem


class Schedule(NamedTuple):
    """A row in each of the `bins`, which stands for `counts` real ones.

    `usual_offsets` and `usual_link_design` are the means of the real rows in every bin.
    """

    basis: Basis
    bins: Bins
    counts: Floats
    usual_offsets: Floats
    usual_link_design: Floats

    @classmethod
    def of(cls, problem: Problem) -> "Schedule":
        panel, basis = problem.panel, problem.process.basis

        def usual(columns: Floats) -> Floats:
            means = np.zeros((problem.n_bins, columns.shape[1]))
            if columns.size:
                bins = bins_of(basis, problem.n_bins, panel.times)
                means[problem.bins.numbers] = pd.DataFrame(columns).groupby(bins).mean()
            return means

        counts = problem.bins.shares * panel.n_rows / panel.n_subjects
        return cls(basis, problem.bins, counts, usual(panel.offset_terms), usual(panel.link_design))

    def given_to(self, block: Block) -> Block:
        """A changing covariate keeps the value of the subject's latest row, or else its first.

        Exposures and the likelihood's parameters may follow the visit, so they keep only that row's
        difference from what is usual in its bin.
        """
        panel, numbers = block.panel, self.bins.numbers
        subjects, span = np.arange(panel.n_subjects), numbers[-1] + 1
        keys = span * panel.owners() + block.grid_bins[block.points]
        latest = np.searchsorted(keys, span * subjects[:, None] + numbers, "right") - 1
        rows = np.maximum(latest, panel.offsets[:-1, None]).ravel()
        planned = panel.pick(slice(None), np.full(len(subjects), len(numbers)), rows)
        old, new = block.grid_bins[block.points[rows]], np.tile(numbers, len(subjects))
        offsets, link_design = self.usual_offsets, self.usual_link_design
        planned = attrs.evolve(
            planned,
            times=np.tile(self.bins.times, len(subjects)),
            offset_terms=planned.offset_terms + offsets[new] - offsets[old],
            link_design=planned.link_design + link_design[new] - link_design[old],
        )
        return with_rows(block, self.basis, planned)


@attrs.frozen(eq=False)
class Equations:
    """On one block. `weights` (level, subject) are those of the units that a subject lies in. The
    sampling weights multiply them."""

    schedule: Schedule
    response: Response
    approximation: Approximation
    weights: Floats

    @cached_property
    def scores(self) -> Floats:
        """(subject, location): each one's part of U."""
        real, planned = self.approximation.model, self.planned
        residuals = self.row_weights * self._residuals.value
        gaps = self.planned_weights * (self._forecast.value - self._expected.value)
        of_effects = real.predictor.design.project(residuals[None])
        of_effects += planned.predictor.design.project(gaps[None])
        of_mean = projected(real, residuals[None]) + projected(planned, gaps[None])
        return (of_mean - of_effects @ self._multiplier.mT)[:, 0]

    @property
    def sensitivity(self) -> Floats:
        """A = -dU / d(B, gamma). The posterior mean of eta has the derivative X - Z a', where a is
        the `regression` of X on the effects under the rows' sites."""
        real, planned, left = self.approximation.model, self.planned, self._multiplier
        right = regression(self.approximation.posterior.conditioning, self._with_sites)
        of_rows = products(real, self.row_weights * self._residuals.slope)
        of_forecast = products(planned, self.planned_weights * self._forecast.slope)
        of_expected = products(planned, self.planned_weights * self._expected.slope)
        return (
            of_rows.between(left, right)
            - of_forecast.between(left, right)
            + of_expected.between(left, None)
        )

    @property
    def information(self) -> Floats:
        """The weighted likelihood's, in B and gamma."""
        posterior = self.weighted_posterior
        of_rows = products(self.approximation.model, self.row_weights * posterior.sites.precision)
        return of_rows.between(None, regression(posterior.conditioning, self._with_sites))

    @cached_property
    def weighted_posterior(self) -> Posterior:
        posterior = self.approximation.posterior
        return Posterior(self._weighted(posterior.predictor), posterior.sites)

    @cached_property
    def planned(self) -> BlockModel:
        """The model on the scheduled rows."""
        real = self.approximation.model
        return real.model.on(self.schedule.given_to(real.block))

    @cached_property
    def planned_latent(self) -> Normal:
        """The distribution of eta at the scheduled rows, given the real ones."""
        posterior, predictor = self.approximation.posterior, self.planned.predictor
        variance = predictor.design.quadratic(posterior.covariances.weights)
        return Normal(predictor.latent(posterior.means.weights[-1])[0], np.maximum(variance, 0))

    @cached_property
    def row_bins(self) -> Ints:
        block = self.approximation.model.block
        return block.grid_bins[block.points]

    @cached_property
    def planned_bins(self) -> Ints:
        return np.tile(self.schedule.bins.numbers, self.weights.shape[1])

    @cached_property
    def row_weights(self) -> Floats:
        panel = self.approximation.model.block.panel
        return np.repeat(self.weights[-1] * panel.weights, panel.counts)

    @cached_property
    def planned_weights(self) -> Floats:
        sampling = self.approximation.model.block.panel.weights
        return np.outer(self.weights[-1] * sampling, self.schedule.counts).ravel()

    @cached_property
    def _residuals(self) -> Sloped:
        return self.response.residuals(self.approximation, self.row_bins)

    @cached_property
    def _forecast(self) -> Sloped:
        return self.response.expected(self.planned, self.planned_latent, self.planned_bins)

    @cached_property
    def _expected(self) -> Sloped:
        latent = unconditional(self.planned)
        return self.response.expected(self.planned, latent, self.planned_bins)

    @cached_property
    def _multiplier(self) -> Floats:
        """b."""
        of_bins = self.schedule.counts * self.response.precision[self.schedule.bins.numbers]
        precision = np.tile(of_bins, self.weights.shape[1])
        conditioning = Conditioning(self._weighted(self.planned.predictor), precision)
        return regression(conditioning, products(self.planned, precision).mixed)

    @cached_property
    def _with_sites(self) -> Floats:
        return products(
            self.approximation.model, self.approximation.posterior.sites.precision
        ).mixed

    def _weighted(self, predictor: Predictor) -> Predictor:
        nesting = self.approximation.model.block.panel.nesting
        weights = [each[nesting.offsets(level)[:-1]] for level, each in enumerate(self.weights)]
        return attrs.evolve(predictor, unit_weights=weights)
