"""The gradients in the scale and in the link's parameters, from one block's draws."""

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled import slopes as column
from fpmodel.marginal import chain_rule
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.target import Target

# These gradients cost two draws each, so only every second draw gives them.
_STRIDE = 2


class RowSlopes:
    """Their running sums."""

    def __init__(self, parameters: Parameters, block: Block, target: Target) -> None:
        self._block, self._target, self._link = block, target, parameters.link
        is_needed = block.model.link.standardized or self._link.size > 0
        self._rows, self._rounds = slice(None if is_needed else 0), 0
        self._slopes = np.zeros((block.panel.n_rows * is_needed, column.N_SLOPES))

    def add(self, latent: Floats, projected: Floats) -> None:
        """A round's draws (draw, row), and what `Target.project` makes of them."""
        if len(self._slopes):
            law = self._target.packed, self._target.conditional[1], self._target.leverages
            column.slopes_given_others(*law, latent, projected, _STRIDE, self._slopes)
        self._rounds += 1

    def gradients(self, scale: Floats) -> list[Floats]:
        """The first six fields of `RowGradients`. `scale` is the identified unit at each row."""
        block, slopes, model = self._block, self._slopes, self._block.model
        link: tuple[Floats, Floats] = np.empty(0), np.empty((0, 0))
        if self._link.size:
            moves = chain_rule.end_slopes(model.link, block.panel.outcomes, self._link)
            lower, upper = (each * scale[:, None] for each in moves)
            gradient = slopes[:, column.LOWER] @ lower + slopes[:, column.UPPER] @ upper
            link = gradient, chain_rule.link_information(lower, upper, slopes)
        points, by_variance = block.points[self._rows], 0.5 / scale[self._rows] ** 2
        sums = (
            chain_rule.scale_gradient(block, points, slopes[:, column.SCALE] * by_variance),
            np.bincount(block.grid_bins[points], slopes[:, column.SCALE_SCALE], model.n_bins),
            slopes[:, column.NOISE].sum(),
            slopes[:, column.NOISE_NOISE].sum(),
            *link,
        )
        return [each / self._rounds for each in sums]
