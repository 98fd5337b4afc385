"""What a sampler's chains start from in one block, and what a round of their draws gives back."""

from typing import NamedTuple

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
    noise_variance : (row,)
        Of W about eta. It is infinite where there is no W.
    centres, roots : (subject, draw, rank), (subject, rank, rank)
        Given W and the outer units, a subject's effects are `centres` + z @ `roots` for standard
        normal z. Without W, `centres` are the draws, and `roots` are 0.
    counts : dict of numbers
        For the history.
    """

    chains: slice
    drawn: Effects
    latent: Floats
    noise_variance: Floats
    centres: Floats
    roots: Floats
    counts: dict[str, float]
