"""The chains between E-steps. Each block's stay where that block is drawn."""

from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.chains import Chains
from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.held import Held
from fpmodel.model.blocks import Block
from fpmodel.model.conditioning import Posterior, times
from fpmodel.model.model import BlockModel
from fpmodel.model.problem import Problem


class StoredChains(NamedTuple):
    """Chains that are measured from EP's mean, so that they follow it when the parameters move.

    Chains that stayed behind would answer a step with the complete data's information, which is far
    more than the observed, and Newton's steps would overshoot.

    Attributes
    ----------
    deviations : (subject, level, chain, column)
        L (u - E[u]), for each of the units that the subject lies in.
    latent : (chain, row), optional
        W.
    """

    deviations: Floats
    latent: Floats | None = None

    @classmethod
    def of(cls, block: Block, posterior: Posterior, chains: Chains, dtype: Any) -> "StoredChains":
        nesting, deviations = block.panel.nesting, []
        for level, factor in enumerate(posterior.predictor.factors):
            change = times(chains.effects[level] - posterior.means.effects[level], factor.mT)
            deviations.append(change.astype(dtype)[nesting.owners(level)])
        return cls(np.stack(deviations, axis=1), chains.latent)

    def restored(self, model: BlockModel, posterior: Posterior) -> Chains:
        nesting, effects = model.block.panel.nesting, list[Floats]()
        for level, inverse in enumerate(
            model.model.unit_factors(model.block.panel, np.linalg.pinv)
        ):
            change = self.deviations[nesting.offsets(level)[:-1], level].astype(float)
            effects.append(posterior.means.effects[level] + times(change, inverse.mT))
        return Chains(effects, self.latent)

    def take(self, subjects: Ints | slice, rows: Ints | slice) -> "StoredChains":
        latent = None if self.latent is None else self.latent[:, rows]
        return StoredChains(self.deviations[subjects], latent)


def first_chains(posterior: Posterior, n_chains: int, rng: Generator) -> Chains:
    """Effects from EP's Gaussian, in place of a burn-in."""
    whitened = [
        mean + rng.standard_normal((len(mean), n_chains, mean.shape[2]))
        for mean in posterior.messages.whitened
    ]
    return Chains(posterior.conditioning.downward(whitened).effects)


@attrs.frozen(eq=False)
class HeldChains:
    """Each block's `chains` and EP's `sites`. Before the first E-step there may be none of
    either."""

    chains: Held | None = None
    sites: Held | None = None

    @classmethod
    def of(
        cls, problem: Problem, chains: StoredChains | None, sites: list[Floats] | None
    ) -> "HeldChains":
        """The reverse of `fetch_chains` and `fetch_sites`."""
        blocks = problem.blocks()
        held = Held.of(sites, blocks.client, len(blocks.shares)) if sites else None
        return cls(blocks.cut(lambda span: chains and chains.take(*span)), held)

    def fetch_chains(self, problem: Problem, subjects: Ints | None = None) -> StoredChains | None:
        """Those of all subjects, or of these, which are in order."""

        def on_block(block: Block, chains: StoredChains | None) -> StoredChains | None:
            if subjects is None or chains is None:
                return chains
            first, stop = block.subjects.start, block.subjects.stop
            within = subjects[slice(*np.searchsorted(subjects, [first, stop]))] - first
            return chains.take(within, block.panel.rows_of(within))

        parts = problem.blocks().each(on_block, self.chains)
        if parts[0] is None:
            return None
        latent = None if parts[0].latent is None else np.hstack([part.latent for part in parts])
        return StoredChains(np.concatenate([part.deviations for part in parts]), latent)

    def fetch_sites(self) -> list[Floats] | None:
        """Each block's."""
        return self.sites.each(lambda sites: sites) if self.sites else None
