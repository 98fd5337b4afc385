"""The paper's Gibbs sampler as it is printed: dense conditionals and inverse transform sampling."""

import numpy as np
from scipy.stats import truncnorm

import fpmodel as fp


class DenseGibbs(fp.Sampler):
    def conditional(self, subject, j, latent):
        """tau_ij for each chain of `latent` (chain, row), and sigma_ij."""
        covariance, others = subject.covariance, np.arange(len(subject.mean)) != j
        slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, j])
        tau = subject.mean[j] + (latent - subject.mean)[:, others] @ slopes
        return tau, np.sqrt(covariance[j, j] - covariance[j, others] @ slopes)

    def sample(self, target, start, n_draws, rng):
        draws = np.empty((len(start), n_draws, start.shape[1]))
        for subject in target.subjects():
            latent = start[:, subject.rows].copy()
            for draw in range(n_draws):
                for j in np.flatnonzero(subject.lower < subject.upper):
                    tau, sd = self.conditional(subject, j, latent)
                    low, high = (subject.lower[j] - tau) / sd, (subject.upper[j] - tau) / sd
                    latent[:, j] = tau + sd * truncnorm.ppf(rng.random(len(tau)), low, high)
                draws[:, draw, subject.rows] = latent
        return draws, {}
