"""The sufficient statistics of equations (11) to (13), from the draws of one block."""

from typing import NamedTuple

import numpy as np

from fpmodel.amcem.samplers.chains import Round
from fpmodel.base.arrays import Floats
from fpmodel.model.blocks import n_bins_of
from fpmodel.model.model import BlockModel


class Moments(NamedTuple):
    """Means over draws, which rounds add up in their shares. w is a curve's weights less B'x.

    Attributes
    ----------
    means : (subject, basis)
        E[w].
    squares : (2, basis, basis)
        The sum of E[w w'] over the subjects: plain, and weighted by their leverages.
    squared_noise : (bin,)
        The sum of E[(W - eta)^2] over each row's variance, in each bin of time.
    """

    means: Floats
    squares: Floats
    squared_noise: Floats


class CurveSums(NamedTuple):
    """What blocks add up: X'M and the two M'M for the subjects' means M, and the rest as in
    `Moments`."""

    by_design: Floats
    scatter: Floats
    squares: Floats
    squared_noise: Floats

    @classmethod
    def of(cls, model: BlockModel, moments: Moments) -> "CurveSums":
        means = moments.means
        return cls(
            by_design=model.block.panel.design.T @ means,
            scatter=_summed(model, means[:, None]),
            squares=moments.squares,
            squared_noise=moments.squared_noise,
        )


def drawn_moments(model: BlockModel, draws: Round, weights: Floats, share: float) -> Moments:
    """Of these `weights` (subject, draw, column), each of which has this `share` of the E-step."""
    return _moments(model, draws, weights, model.predictor.latent(weights), share)


def exact_moments(model: BlockModel, draws: Round, share: float) -> Moments:
    """The same with each subject's own effects averaged over exactly, given W."""
    spread, mass = draws.spread, share * len(draws.latent)
    moments = _moments(model, draws, draws.expected.weights[-1], draws.fitted, share)
    n_basis = moments.means.shape[1]
    covariances = np.tensordot(_subject_weights(model), spread.weight_covariances, 1)
    of_curves = _by_bin(model, spread.latent_variance / spread.noise_variance)
    return Moments(
        means=moments.means,
        squares=moments.squares + mass * covariances[:, :n_basis, :n_basis],
        squared_noise=moments.squared_noise + mass * of_curves,
    )


def _moments(
    model: BlockModel, draws: Round, weights: Floats, fitted: Floats, share: float
) -> Moments:
    noise = draws.latent - fitted
    squared_noise = share * np.einsum("dj,dj->j", noise, noise) / draws.spread.noise_variance
    curves = weights[:, :, : model.block.values.shape[1]]
    return Moments(
        means=share * np.einsum("idk->ik", curves),
        squares=share * _summed(model, curves),
        squared_noise=_by_bin(model, squared_noise),
    )


def _subject_weights(model: BlockModel) -> Floats:
    """(2, subject): 1, and the leverage."""
    return np.array([np.ones_like(model.block.leverages), model.block.leverages])


def _summed(model: BlockModel, vectors: Floats) -> Floats:
    """The outer products of `vectors` (subject, any, basis), as in `Moments.squares`."""
    flat = vectors.reshape(-1, vectors.shape[2])
    weighted = flat * np.repeat(model.block.leverages, vectors.shape[1])[:, None]
    return np.array([flat.T @ flat, flat.T @ weighted])


def _by_bin(model: BlockModel, by_row: Floats) -> Floats:
    block = model.block
    by_point = np.bincount(block.points, by_row, len(block.values))
    return np.bincount(block.grid_bins, by_point, n_bins_of(block.values.shape[1])).astype(float)
