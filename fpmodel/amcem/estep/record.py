"""What an E-step keeps of one block's draws: for the user, for the next E-step, and to judge
them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fpmodel.amcem.estep.bounds import Accepted
from fpmodel.amcem.samplers.chains import Chains, Round
from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.conditioning import times
from fpmodel.model.model import BlockModel
from fpmodel.model.terms import mean_weights


class Draws(NamedTuple):
    """Draws of W on the identified scale, and of the curves on the raw scale.

    Attributes
    ----------
    latent : (chain, draw, row)
    weights : (chain, draw, subject, basis)
    roughness : (chain, draw, subject)
    unit_weights : (chain, draw, subject, unit, basis)
        What each nested unit adds to the subject's mean. Without nesting it is empty.
    slopes : (chain, draw, subject, slope)
        Each random slope, for its covariate centred and scaled.
    """

    latent: Floats
    weights: Floats
    roughness: Floats
    unit_weights: Floats
    slopes: Floats


def joined(parts: list[Draws], axis: int) -> Draws:
    if len(parts) == 1:
        return parts[0]
    return Draws._make(np.concatenate(values, axis=axis) for values in zip(*parts, strict=True))


class ChainRecord:
    """Keeps the last `n_kept` of each chain's `n_draws` draws, for these `subjects`."""

    # The subjects' level of nesting.
    _level = -1

    def __init__(self, model: BlockModel, n_draws: int, n_kept: int, subjects: Ints) -> None:
        self._model, self._n_skipped, self._subjects = model, n_draws - n_kept, subjects
        # Each is keyed by the first chain of a group that is drawn together.
        self._kept: dict[int, list[Draws]] = defaultdict(list)
        self._leading: dict[int, list[Floats]] = defaultdict(list)
        self._ends: dict[int, Chains] = {}
        self._roughness: dict[int, Floats] = {}

    def add(self, draws: Round, accepted: Accepted) -> None:
        group, n_chains = draws.chains.start, draws.chains.stop - draws.chains.start
        n_draws = len(draws.latent) // n_chains
        n_before = sum(each.shape[2] for each in self._leading[group])
        places = np.arange(n_chains * n_draws).reshape(n_chains, n_draws)
        kept = places[:, max(self._n_skipped - n_before, 0) :]
        if kept.size and self._subjects.size:
            self._kept[group].append(self._take(draws, accepted, kept))
        leading = draws.drawn.effects[self._level][:, places, -1]
        self._leading[group].append(leading.astype(np.float32))
        ends = [each[:, places[:, -1]] for each in draws.drawn.effects]
        self._ends[group] = Chains(ends, draws.latent[places[:, -1]])
        self._roughness[group] = accepted.roughness

    @property
    def kept(self) -> list[Draws]:
        groups = [joined(rounds, axis=1) for rounds in self._kept.values()]
        return [joined(groups, axis=0)] if groups else []

    @property
    def roughness(self) -> Floats:
        """(subject, draw), in the last round."""
        return np.hstack([*self._roughness.values()])

    def chains(self, with_latent: bool) -> Chains:
        """Where they have ended."""
        ends = self._ends.values()
        effects = [np.hstack(level) for level in zip(*(each.effects for each in ends), strict=True)]
        latent = [each.latent for each in ends if with_latent and each.latent is not None]
        return Chains(effects, np.vstack(latent) if latent else None)

    def mixing(self) -> Floats:
        """Sums over the subjects, for the effect on the largest component: of its variance, and of
        the variance of its mean over all draws. Their ratio is the effective size (Gelman and Rubin
        1992). A lone chain is cut in two."""
        series = np.hstack([np.concatenate(rounds, axis=2) for rounds in self._leading.values()])
        if series.shape[1] == 1 and series.shape[2] > 1:
            series = series[:, :, : series.shape[2] // 2 * 2].reshape(len(series), 2, -1)
        if series.shape[1] == 1:
            return np.full(2, np.nan)
        between = series.mean(axis=2).var(axis=1, ddof=1).sum(dtype=float)
        within = series.var(axis=2).mean(axis=1).sum(dtype=float)
        return np.array([within + between, between / series.shape[1]])

    def _take(self, draws: Round, accepted: Accepted, places: Ints) -> Draws:
        """The draws at `places` (chain, draw)."""
        model, subjects = self._model, self._subjects
        panel, n_basis = model.block.panel, model.block.values.shape[1]

        def by_chain(values: Floats, units: Ints) -> Floats:
            return np.moveaxis(values[units][:, places], 0, 2)

        weights, slopes = np.split(by_chain(accepted.weights, subjects), [n_basis], axis=3)
        unit_weights: Floats = np.empty((*weights.shape[:3], 0, 0))
        if panel.nesting.depth > 1:
            parts = [
                by_chain(times(effects, factor.mT), panel.nesting.owners(level)[subjects])
                for level, (effects, factor) in enumerate(
                    zip(draws.drawn.effects, model.predictor.factors, strict=True)
                )
            ]
            unit_weights = np.stack(parts, axis=3)[..., :n_basis]
        return Draws(
            latent=draws.latent.take(panel.rows_of(subjects), axis=1)[places],
            weights=weights + mean_weights(panel.design[subjects], model.model.parameters),
            roughness=by_chain(accepted.roughness, subjects),
            unit_weights=unit_weights,
            slopes=slopes,
        )
