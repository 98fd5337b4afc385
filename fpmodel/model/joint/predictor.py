"""The effects of several outcomes, as two levels of nesting: subjects, and their visits.

A subject's columns are the basis weights of every outcome. A visit's are every outcome's latent
value there, which is A w plus the noise that they share, with A = I (x) e(t)'. So the conditioning
works on small matrices at the visits, and meets large ones only once for each subject.
"""

from itertools import combinations_with_replacement

import attrs
import numpy as np
from scipy.sparse import csr_array

from fpmodel.base.arrays import Floats
from fpmodel.compiled.design import BandedDesign
from fpmodel.model.conditioning import Predictor


@attrs.frozen(eq=False)
class VisitPredictor(Predictor):
    """Its `design` picks each row's outcome, and `basis` holds e(t) at the visits."""

    basis: BandedDesign = attrs.field(kw_only=True)

    def in_parents(self, level: int, values: Floats) -> Floats:
        """A subject may have no visit."""
        count, offsets = len(values), self.children[0]
        return (
            csr_array((np.ones(count), np.arange(count), offsets), (len(offsets) - 1, count))
            @ values
        )

    def for_children(self, level: int, weights: Floats) -> Floats:
        """A w."""
        count, n_draws, n_outcomes = *weights.shape[:2], self.design.n_columns
        values = self.basis.evaluate(weights.reshape(count, n_draws * n_outcomes, -1))
        return np.ascontiguousarray(values.T).reshape(values.shape[1], n_draws, n_outcomes)

    def linear_in_parents(self, level: int, linear: Floats) -> Floats:
        """The sum of A' h."""
        n_visits, n_draws, n_outcomes = linear.shape
        sums = self.basis.project(linear.reshape(n_visits, n_draws * n_outcomes).T)
        return sums.reshape(len(sums), n_draws, n_outcomes * self.basis.n_columns)

    def covariances_for_children(self, level: int, covariances: Floats) -> Floats:
        """A C A'."""
        n_outcomes, n_basis = self.design.n_columns, self.basis.n_columns
        blocks = covariances.reshape(-1, n_outcomes, n_basis, n_outcomes, n_basis)
        result = np.empty((self.basis.offsets[-1], n_outcomes, n_outcomes))
        for k, m in combinations_with_replacement(range(n_outcomes), 2):
            twice = self.basis.quadratic(blocks[:, k, :, m] + blocks[:, m, :, k])
            result[:, k, m] = result[:, m, k] = twice / 2
        return result

    def information_in_parents(self, level: int, information: Floats) -> Floats:
        """The sum of A' P A."""
        n_outcomes, n_basis = self.design.n_columns, self.basis.n_columns
        count = len(self.basis.grid_starts)
        blocks = np.empty((count, n_outcomes, n_basis, n_outcomes, n_basis))
        for k, m in combinations_with_replacement(range(n_outcomes), 2):
            blocks[:, k, :, m] = blocks[:, m, :, k] = self.basis.gram(information[:, k, m])
        return blocks.reshape(count, n_outcomes * n_basis, -1)
