"""What a sampler's chains start from in one block, and what a round of their draws gives back."""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.conditioning import Effects


class Chains(NamedTuple):
    """Where some chains stand.

    Attributes
    ----------
    effects : list of (unit, chain, rank)
        For each level. No bound has touched them.
    latent : (chain, row), optional
        W. Without it, W is drawn afresh given the effects.
    """

    effects: list[Floats]
    latent: Floats | None = None


class Spread(NamedTuple):
    """The spread that is left given W and the outer units. It is the same for every draw.

    Attributes
    ----------
    noise_variance : (row,)
        Of W about eta. It is infinite where there is no W.
    roots, covariances : (subject, rank, rank)
        R, and the covariance R'R of a subject's effects.
    weight_covariances : (subject, column, column)
        L R'R L'.
    latent_variance : (row,)
        Of eta.
    """

    noise_variance: Floats
    roots: Floats
    covariances: Floats
    weight_covariances: Floats
    latent_variance: Floats


class Round(NamedTuple):
    """Successive draws of some chains, laid out chain by chain along one axis.

    Attributes
    ----------
    chains : slice
        Which of the block's chains they are.
    drawn : Effects
        Each level's effects and weights.
    latent : (draw, row)
        W, or eta if the likelihood has no noise.
    expected : Effects
        The same as `drawn`, but with each subject's own at their mean given W and the outer units.
    fitted : (draw, row)
        The eta that `expected` gives.
    spread : Spread
    counts : dict of numbers
        For the history.
    """

    chains: slice
    drawn: Effects
    latent: Floats
    expected: Effects
    fitted: Floats
    spread: Spread
    counts: dict[str, float]

    @classmethod
    def without_latent(
        cls, chains: slice, drawn: Effects, latent: Floats, counts: dict[str, float]
    ) -> "Round":
        """Of effects that were drawn directly, and give the `latent` values eta."""
        n_subjects, _, rank = drawn.effects[-1].shape
        zeros, n_rows = np.zeros((n_subjects, rank, rank)), latent.shape[1]
        of_weights = np.zeros((n_subjects, *[drawn.weights[-1].shape[2]] * 2))
        spread = Spread(np.full(n_rows, np.inf), zeros, zeros, of_weights, np.zeros(n_rows))
        return cls(chains, drawn, latent, drawn, latent, spread, counts)
