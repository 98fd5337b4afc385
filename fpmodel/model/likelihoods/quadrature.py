"""The tilted distributions of rows that are known only by their log probability.

Their moments come from adaptive Gauss-Hermite quadrature (Naylor and Smith 1982), and derivatives
in the likelihood's parameters from central differences.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.conditioning import Normal
from fpmodel.model.likelihoods.rows import RowInformation, Stretch, Tilted

_NODES, _WEIGHTS = hermegauss(16)
_POWERS = np.vander(_NODES, 3, increasing=True)
# log w + x^2 / 2 turns the rule into one for a plain integral. Then come x and x^2.
_LOG_TERMS = np.column_stack([np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2, _POWERS[:, 1:]])
# A rule is kept if it puts the mean within so many of its own standard deviations of its centre,
# and the standard deviation within this ratio of its own.
_OFF_CENTRE, _RATIO = 0.5, 1.3
# Otherwise it moves there. One that holds all its weight at a node shrinks by this much, which
# still covers the gaps beside that node, unless the node is at an end: then it grows.
_SHRINK, _GROW, _AT_END = 0.2, 3.0, _NODES[-3]
_MAX_MOVES = 30
# Of central differences for first and second derivatives. The errors are about 1e-9 and 1e-6.
_STEP, _SECOND_STEP = 1e-5, 1e-3
# The moments of a narrower distribution are lost in rounding. It is relative to the latent unit.
_LEAST_VARIANCE = 1e-8


class Density(Protocol):
    """Rows with `size` parameters, whose latent values vary by about a `unit`."""

    @property
    def size(self) -> int: ...

    @property
    def unit(self) -> float: ...

    def log_probability(self, latent: Floats) -> Floats: ...

    def take(self, rows: Ints | slice) -> Self: ...

    def moved(self, step: Floats) -> Self: ...


class Rule(NamedTuple):
    """A rule with the nodes `centre` + `sd` x, for each row, and what it finds.

    Attributes
    ----------
    weights : (node, row)
        The tilted distribution's, times `total`.
    shift, spread
        Its mean and variance in x.
    """

    centre: Floats
    sd: Floats
    weights: Floats
    total: Floats
    log_mass: Floats
    shift: Floats
    spread: Floats

    @classmethod
    def about(cls, rows: Density, prior: Normal, centre: Floats, sd: Floats) -> "Rule":
        gap, precision = centre - prior.mean, 1 / prior.variance
        of_prior = [np.ones(len(gap)), -gap * sd * precision, -sd * sd * precision / 2]
        weights = _LOG_TERMS @ np.array(of_prior)
        weights += rows.log_probability(_POWERS[:, :2] @ np.array([centre, sd]))
        peak = np.maximum(weights.max(axis=0), -1e300)
        weights -= peak
        total, first, second = _POWERS.T @ np.exp(weights, out=weights)
        log_mass = peak + np.log(total * sd * np.sqrt(precision)) - gap * gap * precision / 2
        shift = first / total
        return cls(centre, sd, weights, total, log_mass, shift, second / total - shift**2)

    @property
    def nodes(self) -> Floats:
        return _POWERS[:, :2] @ np.array([self.centre, self.sd])

    @property
    def misfits(self) -> Ints:
        """The rows whose nodes do not follow the tilted distribution."""
        is_as_wide = (self.spread > _RATIO**-2) & (self.spread < _RATIO**2)
        return np.flatnonzero(~(is_as_wide & (np.abs(self.shift) < _OFF_CENTRE)))

    def mean(self, values: Floats) -> Floats:
        """Of `values` (..., node, row)."""
        return np.einsum("...kj,kj->...j", self.where_possible(values), self.weights) / self.total

    def where_possible(self, values: Floats) -> Floats:
        """With 0 at the nodes that have no weight, where the `values` may be infinite."""
        return values if self.weights.all() else np.where(self.weights > 0, values, 0)


def adapted_rule(rows: Density, prior: Normal, near: Normal) -> Rule:
    """Each row's nodes move until they follow its tilted distribution.

    That takes no derivative and no unit, so it finds a count of a million as it does a small one.
    """
    rule = last = Rule.about(rows, prior, near.mean.copy(), np.sqrt(near.variance))
    places = np.arange(len(near.mean))
    for _ in range(_MAX_MOVES):
        if not (misfits := last.misfits).size:
            break
        places, shift = places[misfits], last.shift[misfits]
        # The shift is NaN if the outcome is impossible at every node.
        ratio = np.sqrt(np.clip(last.spread[misfits], _SHRINK**2, _GROW**2))
        ratio = np.where(np.abs(shift) < _AT_END, ratio, _GROW)
        centre = rule.centre[places] + rule.sd[places] * np.nan_to_num(shift)
        its_prior = Normal(prior.mean[places], prior.variance[places])
        last = Rule.about(rows.take(places), its_prior, centre, rule.sd[places] * ratio)
        for whole, part in zip(rule, last, strict=True):
            whole[..., places] = part
    return rule


class Quadrature(Tilted):
    """For a `mean` and a `variance` of shape (row,)."""

    def __init__(self, rows: Density, mean: Floats, variance: Floats, near: Normal | None) -> None:
        least = _LEAST_VARIANCE * rows.unit**2
        self._rows, self._prior = rows, Normal(mean, np.maximum(variance, least))
        near = self._prior if near is None else Normal(near.mean, np.maximum(near.variance, least))
        with np.errstate(all="ignore"):
            self.rule = adapted_rule(rows, self._prior, near)

    @property
    def log_mass(self) -> Floats:
        return self.rule.log_mass

    @cached_property
    def score(self) -> Floats:
        rule, prior = self.rule, self._prior
        return (rule.centre - prior.mean + rule.sd * rule.shift) / prior.variance

    @cached_property
    def information(self) -> Floats:
        variance = self._prior.variance
        return (variance - self.rule.sd**2 * self.rule.spread) / variance**2

    @cached_property
    def parameter_scores(self) -> Floats:
        rows, rule = self._rows, self.rule
        scores = [parameter_score(rows, rule.nodes, index) for index in range(rows.size)]
        return rule.mean(np.reshape(scores, (rows.size, *rule.weights.shape)))

    def parameter_information(
        self, jacobian: Floats, stretch: Stretch, weights: Floats
    ) -> RowInformation:
        """By Louis's (1982) identity, for the scores s of the parameters given eta:

        with the mean, -Cov(s, eta) / variance;    among them, -E[ds] - Cov(s, s)
        """
        rule, size, nodes = self.rule, self._rows.size, self.rule.nodes
        with_mean, total = np.zeros(jacobian.shape[1:]), np.zeros((jacobian.shape[2],) * 2)
        if not size:
            return RowInformation(with_mean, total)

        def both_sides(step: Floats) -> list[Floats]:
            """The log probability after the `step`, and after its opposite."""
            sides = []
            for each in (step, -step):
                growth = 0 if stretch.rates is None else np.expm1(stretch.rates @ each)
                latent = nodes + (nodes - stretch.offset) * growth
                sides.append(rule.where_possible(self._rows.moved(each).log_probability(latent)))
            return sides

        # A parameter that moves the rows by many standard deviations needs a shorter step.
        sizes = np.sqrt(np.mean(self.parameter_scores**2, axis=1))
        steps = np.diag(lengths := _SECOND_STEP / np.maximum(sizes, 1))
        twice = 2 * rule.where_possible(self._rows.log_probability(nodes))
        sides = [*map(both_sides, steps)]
        scores = np.array([(a - b) / (2 * h) for (a, b), h in zip(sides, lengths, strict=True)])
        scores -= rule.mean(scores)[:, None]
        bends = [above + below - twice for above, below in sides]
        for first, second in combinations_with_replacement(range(size), 2):
            bend = bends[first]
            if first != second:
                bend = (
                    np.add(*both_sides(steps[first] + steps[second])) - twice - bend - bends[second]
                ) / 2
            rises = bend / (lengths[first] * lengths[second]) + scores[first] * scores[second]
            part = (jacobian[first].T * (-weights * rule.mean(rises))) @ jacobian[second]
            total += part if first == second else part + part.T
        of_own = -rule.mean(scores * _NODES[:, None]) * rule.sd / self._prior.variance
        return RowInformation(np.einsum("ej,ejk->jk", of_own, jacobian), total)


class AtPoints(Tilted):
    """With no variance: the derivatives of log p(y | eta) at `latent` values (..., row)."""

    def __init__(self, rows: Density, latent: Floats) -> None:
        self._rows, self._latent = rows, latent

    @cached_property
    def log_mass(self) -> Floats:
        return self._rows.log_probability(self._latent)

    @cached_property
    def score(self) -> Floats:
        below, above = self._beside
        return (above - below) / (2 * self._step)

    @cached_property
    def information(self) -> Floats:
        below, above = self._beside
        return (2 * self.log_mass - below - above) / self._step**2

    @cached_property
    def parameter_scores(self) -> Floats:
        rows, latent = self._rows, self._latent
        scores = [parameter_score(rows, latent, index) for index in range(rows.size)]
        return np.reshape(scores, (rows.size, *latent.shape))

    def parameter_information(
        self, jacobian: Floats, stretch: Stretch, weights: Floats
    ) -> RowInformation:
        point = Quadrature(self._rows, self._latent, np.zeros(len(self._latent)), None)
        return point.parameter_information(jacobian, stretch, weights)

    @property
    def _step(self) -> float:
        return 10 * _STEP * self._rows.unit

    @cached_property
    def _beside(self) -> list[Floats]:
        steps = -self._step, self._step
        return [self._rows.log_probability(self._latent + step) for step in steps]


def parameter_score(rows: Density, latent: Floats, index: int) -> Floats:
    """The derivative of log p(y | eta) in one parameter."""
    step = _STEP * np.eye(rows.size)[index]
    above, below = (rows.moved(each).log_probability(latent) for each in (step, -step))
    with np.errstate(invalid="ignore"):
        return (above - below) / (2 * _STEP)
