"""Rows that are known only by their log probability, through quadrature and finite differences."""

from collections.abc import Callable
from typing import NamedTuple, Self

import attrs
import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.model.likelihoods.rows import RowInformation, Rows, Tilted

# With these, the log-likelihoods of count tables are within 0.1 of adaptive quadrature's.
_NODES, _WEIGHTS = hermegauss(21)
# Newton steps toward the tilted distribution's mode, each of at most one standard deviation of the
# cavity or one unit of eta, whichever is more.
_MAX_STEPS = 50
# Of central differences, whose error is then about 1e-8 in a second derivative.
_STEP = 1e-4
# The moments of a narrower distribution are lost in rounding.
_LEAST_VARIANCE = 1e-8


class _Rule(NamedTuple):
    """`nodes` and normalized `weights` (node, ..., row) of the tilted distribution, and log Z."""

    nodes: Floats
    weights: Floats
    log_mass: Floats

    def mean(self, values: Floats) -> Floats:
        return np.sum(self.weights * values, axis=0)


@attrs.frozen(eq=False)
class QuadratureRows(Rows):
    """`density(outcomes, latent, parameters)` gives log p(y | eta), and broadcasts over eta."""

    density: Callable[[Floats, Floats, Floats], Floats]
    outcomes: Floats
    parameters: Floats

    def log_probability(self, latent: Floats) -> Floats:
        return self.density(self.outcomes, latent, self.parameters)

    def log_mass(self, mean: Floats, variance: Floats) -> Floats:
        return self._rule(mean, variance).log_mass

    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        if not variance.any():
            return self._at_points(mean)
        rule, variance = self._rule(mean, variance), np.maximum(variance, _LEAST_VARIANCE)
        shift = rule.mean(rule.nodes - mean)
        tilted_variance = rule.mean((rule.nodes - mean - shift) ** 2)
        return Tilted(
            score=shift / variance,
            information=(variance - tilted_variance) / variance**2,
            parameter_scores=np.sum(rule.weights * self._parameter_scores(rule.nodes), axis=1),
        )

    def chain_rule(self, parameter_scores: Floats) -> Floats:
        return np.pad(parameter_scores.T, ((0, 0), (0, 1)))

    def information(self, mean: Floats, variance: Floats) -> RowInformation:
        size = len(self.parameters) + 1
        with_mean, total = np.zeros((len(mean), size)), np.zeros((size, size))
        for index, step in enumerate(10 * _STEP * np.eye(size - 1)):
            below, above = (
                attrs.evolve(self, parameters=self.parameters + change).tilted(mean, variance)
                for change in (-step, step)
            )
            with_mean[:, index] = (below.score - above.score) / (2 * step[index])
            fall = below.parameter_scores - above.parameter_scores
            total[index, :-1] = fall.sum(axis=1) / (2 * step[index])
        return RowInformation(with_mean, (total + total.T) / 2)

    def take(self, rows: Ints | slice) -> Self:
        return attrs.evolve(self, outcomes=self.outcomes[rows])

    @property
    def is_measured(self) -> Bools:
        return np.zeros(len(self.outcomes), dtype=bool)

    def _at_points(self, latent: Floats) -> Tilted:
        below, middle, above = (self.log_probability(latent + h) for h in (-_STEP, 0, _STEP))
        return Tilted(
            score=(above - below) / (2 * _STEP),
            information=(2 * middle - below - above) / _STEP**2,
            parameter_scores=self._parameter_scores(latent),
        )

    def _parameter_scores(self, latent: Floats) -> Floats:
        rises = [
            self.density(self.outcomes, latent, self.parameters + step)
            - self.density(self.outcomes, latent, self.parameters - step)
            for step in _STEP * np.eye(len(self.parameters))
        ]
        return np.reshape(rises, (len(rises), *latent.shape)) / (2 * _STEP)

    def _rule(self, mean: Floats, variance: Floats) -> _Rule:
        """Gauss-Hermite quadrature about the tilted distribution's mode (Liu and Pierce 1994)."""
        variance = np.maximum(variance, _LEAST_VARIANCE)
        without_parameters = attrs.evolve(
            self,
            density=lambda y, eta, _: self.density(y, eta, self.parameters),
            parameters=mean[:0],
        )
        mode, reach = mean, np.sqrt(np.maximum(variance, 1))
        for _ in range(_MAX_STEPS):
            row = without_parameters._at_points(mode)
            precision = np.maximum(row.information, 0) + 1 / variance
            step = (row.score - (mode - mean) / variance) / precision
            mode = mode + np.clip(step, -reach, reach)
            if np.all(step**2 * precision < 0.01):
                break
        standard = _NODES.reshape(-1, *(1,) * mean.ndim)
        nodes = mode + standard / np.sqrt(precision)
        log_terms = self.log_probability(nodes) - (nodes - mean) ** 2 / (2 * variance)
        log_terms += np.log(_WEIGHTS / _WEIGHTS.sum()).reshape(standard.shape) + standard**2 / 2
        log_total = logsumexp(log_terms, axis=0)
        log_mass = log_total - np.log(precision * variance) / 2
        return _Rule(nodes, np.exp(log_terms - log_total), log_mass)
