"""The contract of a sampler."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from numpy.random import Generator

from fpmodel.amcem.samplers.augmentation import augmented_rounds
from fpmodel.amcem.samplers.chains import Chains, Round
from fpmodel.amcem.samplers.target import Target
from fpmodel.base.arrays import Floats
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.likelihoods import Likelihood, Link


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

    def serves(self, likelihood: Likelihood) -> bool:
        """Whether it can draw for these rows. Only a link's have latent values in intervals."""
        return isinstance(likelihood, Link)

    def _rounds(
        self,
        approximation: Approximation,
        start: Chains,
        sizes: Sequence[int],
        refresh: bool,
        rng: Generator,
    ) -> Iterator[Round]:
        """One block's draws in an E-step: rounds of so many for every chain."""
        return augmented_rounds(self, approximation.model, start, sizes, refresh, rng)
