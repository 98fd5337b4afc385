"""The chains between E-steps. Each block's stay where that block is drawn."""

from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.seeds import Seed, generator
from fpmodel.compiled.held import Held
from fpmodel.estep.block_draws import Chains, Sampling
from fpmodel.marginal.propagation import approximate, given_sites
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.blocks import Block, Blocks, block_rows
from fpmodel.model.mean import mean_weights
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# Latent values in a block's round: enough to outweigh Python's overhead, few enough for the cache.
_BLOCK_WORK = (2**16, 2**18)


class Left(NamedTuple):
    """What an E-step leaves with a block. The last three are as in `BlockSums`."""

    chains: Chains
    means: Floats | None = None
    squared_noise: Floats | None = None
    roughness: Floats | None = None


@attrs.frozen(eq=False)
class HeldChains:
    """What is `left` with each of the `blocks`, whose chains have yet to be divided by `scale`."""

    blocks: Blocks
    left: Held
    scale: float = 1.0

    @classmethod
    def of(cls, blocks: Blocks, chains: Chains) -> "HeldChains":
        return cls(blocks, blocks.cut(lambda subjects, rows: Left(chains.of(subjects, rows))))

    def divided(self, scale: float) -> "HeldChains":
        return attrs.evolve(self, scale=self.scale * scale)

    def fetch(self, subjects: Ints | None = None) -> Chains:
        """Those of all subjects, or of these, which are in order."""

        def on_block(block: Block, left: Left) -> Chains:
            if subjects is None:
                return left.chains
            first, stop = block.subjects.start, block.subjects.stop
            own = subjects[slice(*np.searchsorted(subjects, [first, stop]))] - first
            return left.chains.of(own, block.panel.rows_of(own))

        curves, latent = zip(*self.blocks.each(on_block, self.left), strict=True)
        whole = Chains(np.concatenate(curves), None if latent[0] is None else np.hstack(latent))
        return whole.divided(self.scale)


def blocks_of(problem: Problem, sampling: Sampling) -> Blocks:
    """On a large table they are the start's, so its rows are held once."""
    per_round = sampling.n_chains * sampling.n_draws
    work = int(np.clip(problem.panel.n_rows * per_round // 16, *_BLOCK_WORK))
    return problem.blocks(min(max(work // per_round, 1), block_rows(problem.panel)))


def first_chains(problem: Problem, at: Parameters, sampling: Sampling, seed: Seed) -> HeldChains:
    """Curves from a Gaussian approximation to each subject's posterior, in place of a burn-in."""

    def on_block(block: Block, sites: Floats | None) -> Left:
        target, law = block.target(at)[0], block.model.noise_law
        if sites is None:
            means, covariances = approximate(target, law, None, 1).whole
        else:
            means, covariances = given_sites(target, law, sites.astype(float)).whole
        first, (count, rank) = block.subjects.start, means.shape
        rng = generator(seed, first) if first else generator(seed)
        roots = np.linalg.cholesky(covariances + 1e-9 * np.eye(rank))
        effects = means[:, None] + rng.standard_normal((count, sampling.n_chains, rank)) @ roots.mT
        centres = mean_weights(block.panel.design, at)
        return Left(Chains(centres[:, None] + effects @ at.inner.factor.T))

    blocks, mode = blocks_of(problem, sampling), find_mode(problem) if problem.prior else None
    is_known = mode and at.is_close(mode.parameters) and blocks is problem.blocks()
    return HeldChains(blocks, blocks.map(on_block, mode.sites if mode and is_known else None))
