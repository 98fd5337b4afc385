"""The gradients in the scale and in the link's parameters, from one block's draws."""

import numpy as np
from numpy.random import Generator

from fpmodel.base.arrays import Floats
from fpmodel.compiled import slopes as column
from fpmodel.marginal import chain_rule
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.target import Target

# These gradients cost more than a draw, so only some draws give them. Thresholds rest on them
# alone, and get four times as many.
_STRIDE = 8
# And only this many of a table's rows. With 100,000 subjects, the Monte Carlo error is 0.0005.
_MAX_ROWS = 2**19


class RowSlopes:
    """Their running sums."""

    def __init__(
        self, parameters: Parameters, block: Block, target: Target, rng: Generator
    ) -> None:
        self._block, self._target, model = block, target, block.model
        self._link = parameters.link
        self._step, self._rounds = -(-model.n_rows // _MAX_ROWS), 0
        is_needed = model.link.standardized or self._link.size > 0
        # One row at random from each stretch, since a fixed stride could skip some visits.
        rows = np.arange(0, block.panel.n_rows * is_needed, self._step)
        rows += rng.integers(self._step, size=len(rows))
        self._rows = rows[rows < block.panel.n_rows]
        self._owners = target.owners[self._rows]
        self._slopes = np.zeros((len(self._rows), column.N_SLOPES))

    def add(self, latent: Floats, projected: Floats) -> None:
        """A round's draws (draw, row), and what `Target.project` makes of them."""
        target, stride = self._target, _STRIDE // 4 if self._link.size else _STRIDE
        if len(self._rows):
            law = target.packed, target.conditional[1], target.leverages
            column.slopes_given_others(
                *law, latent, projected, stride, self._rows, self._owners, self._slopes
            )
        self._rounds += 1

    def gradients(self, scale: Floats) -> list[Floats]:
        """The first five fields of `RowGradients`. `scale` is the identified unit at each row."""
        model, block, rows, slopes = self._block.model, self._block, self._rows, self._slopes
        link: tuple[Floats, Floats] = np.empty(0), np.empty((0, 0))
        if self._link.size:
            moves = chain_rule.end_slopes(model.link, block.panel.outcomes, self._link)
            lower, upper = (each[rows] * scale[rows, None] for each in moves)
            gradient = slopes[:, column.LOWER] @ lower + slopes[:, column.UPPER] @ upper
            link = gradient, chain_rule.link_information(lower, upper, slopes)
        points = block.points[rows]
        sums = (
            chain_rule.scale_gradient(
                block, points, slopes[:, column.SCALE] / scale[rows] ** 2 / 2
            ),
            np.bincount(block.grid_bins[points], slopes[:, column.SCALE_SCALE], model.n_bins),
            slopes[:, column.NOISE].sum(),
            slopes[:, column.NOISE_NOISE].sum(),
            *link,
        )
        return [each * (self._step / self._rounds) for each in sums]
