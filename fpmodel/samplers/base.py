"""The contract of a sampler."""

from abc import ABC, abstractmethod

from numpy.random import Generator

from fpmodel.base.arrays import Floats
from fpmodel.model.target import Target


class Sampler(ABC):
    """A Markov chain that leaves a truncated Gaussian invariant.

    Subclass it and write `sample`.
    """

    @abstractmethod
    def sample(
        self, target: Target, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        """Advance every chain `n_draws` steps.

        Blocks of subjects are sampled on several threads at once, so keep no state, leave the
        arguments unchanged, and take all randomness from `rng`.

        Parameters
        ----------
        target : Target
        start : (chain, row)
            The chains' state, which lies inside the intervals.
        n_draws : int
        rng : numpy.random.Generator

        Returns
        -------
        draws : (chain, draw, row)
            The last draw is the new state.
        diagnostics : dict
            Counts, summed over blocks and recorded in `fit.history` as `sampler_<name>`.
        """
