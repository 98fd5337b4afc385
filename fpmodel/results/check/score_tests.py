"""Score tests of coefficients that the model holds at 0.

A subject's own curve absorbs a miss that lasts, so the forecasts' errors understate it. The test
allows for that, and for what the fitted terms would take up. With the forecasts' derivatives D in
the candidate's coefficients and X in the fitted ones, and the rows' scores s and information W, the
efficient score and its information are (Rao 1948)

    U = E's,    I = E'WE,    E = D - X (X'WX)^-1 X'WD

U is centred, whatever the dropout, if each row of D is known before that row's outcome is.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy.sparse import csr_array

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.results.check.evidence import SHIFT, Evidence, joint_test
from fpmodel.results.check.forecasts import Forecasts

# A direction with less of the columns' information than this is in the formula already.
_ALIASED = 1e-7
# So many rows place a quantile well enough.
_N_SAMPLED = 1000


class Step(NamedTuple):
    """One Newton step I^-1 U in a candidate's `coefficients`, and how far the fitted directions
    give way to it."""

    coefficients: Floats
    displaced: Floats
    evidence: Evidence


@attrs.frozen(eq=False)
class ScoreTests:
    """The fitted terms, against which candidates are tested.

    Attributes
    ----------
    unit_scores, unit_information : (unit, row)
        Sparse. Each row's s and W, under its independent unit.
    directions : (row, direction)
        X, turned so that X'WX is the identity.
    sampled : some of the rows
    columns : (sampled, direction)
        What the directions add to the mean there.
    """

    forecasts: Forecasts
    unit_scores: csr_array
    unit_information: csr_array
    directions: Floats
    sampled: Ints
    columns: Floats

    @classmethod
    def of(cls, forecasts: Forecasts, fitted: Floats) -> Self:
        """For the `fitted` columns (row, column) of the mean."""
        rows, derivatives = np.arange(len(fitted)), forecasts.derivatives(fitted)
        gram = (derivatives.T * forecasts.information) @ derivatives
        axes = _axes(gram, gram.trace())
        sampled = np.random.default_rng(0).permutation(len(rows))[:_N_SAMPLED]
        return cls(
            forecasts,
            unit_scores=csr_array((forecasts.score, (forecasts.independent, rows))),
            unit_information=csr_array((forecasts.information, (forecasts.independent, rows))),
            directions=derivatives @ axes,
            sampled=sampled,
            columns=fitted[sampled] @ axes,
        )

    def allowing_for(self, derivatives: Floats) -> Self:
        """With further fitted parameters, which are not in the mean."""
        weights, efficient = self.forecasts.information, self._efficient(derivatives)[0]
        axes = _axes((efficient.T * weights) @ efficient, np.sum(weights @ derivatives**2))
        return attrs.evolve(
            self,
            directions=np.hstack([self.directions, efficient @ axes]),
            columns=np.pad(self.columns, [(0, 0), (0, axes.shape[1])]),
        )

    def run(self, derivatives: Floats, widths: Sequence[int]) -> list[Step | None]:
        """For candidates with so many of the `derivatives` each. An aliased one has no step."""
        efficient, explained = self._efficient(derivatives)
        information = (efficient.T * self.forecasts.information) @ efficient
        whole = np.diag(information) + np.sum(explained**2, axis=0)
        parts = [slice(*ends) for ends in pairwise(offsets_of(np.array(widths)))]
        # Each candidate's axes fill its own block, and its aliased directions stay 0.
        axes, ranks = np.zeros(information.shape), []
        for part in parts:
            block = _axes(information[part, part], whole[part].sum())
            axes[part, part][:, : block.shape[1]] = block
            ranks.append(block.shape[1])
        whitened = efficient @ axes
        scores = self.unit_scores @ whitened
        by_unit = self.unit_information @ np.square(whitened, out=whitened)
        coefficients = axes @ scores.sum(axis=0)
        return [
            Step(
                coefficients[part],
                displaced=explained[:, part] @ coefficients[part],
                evidence=joint_test(scores[:, part][:, :rank], by_unit[:, part].sum(axis=1)),
            )
            if rank
            else None
            for part, rank in zip(parts, ranks, strict=True)
        ]

    def run_one(self, derivatives: Floats) -> Step | None:
        return self.run(derivatives, [derivatives.shape[1]])[0]

    def worth(self, columns: Floats, step: Step) -> tuple[Floats, Floats]:
        """How far a step in the `columns` moves the mean, in the 5% of rows where it does so most,
        and that over the least that is material."""
        change = columns[self.sampled] @ step.coefficients - self.columns @ step.displaced
        size = np.sort(np.abs(change))[[len(change) * 95 // 100]]
        return size, size / (SHIFT * self.forecasts.sd.mean())

    def _efficient(self, derivatives: Floats) -> tuple[Floats, Floats]:
        """E, and X'WD."""
        # These arrays are large, so one serves for all three steps.
        efficient = derivatives * self.forecasts.information[:, None]
        explained = self.directions.T @ efficient
        np.matmul(self.directions, explained, out=efficient)
        return np.subtract(derivatives, efficient, out=efficient), explained


def _axes(information: Floats, total: float) -> Floats:
    """(column, direction): uncorrelated directions of information 1, less the aliased ones."""
    values, vectors = np.linalg.eigh(information)
    return vectors[:, values > _ALIASED * total] / np.sqrt(values[values > _ALIASED * total])
