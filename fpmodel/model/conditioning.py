"""The Gaussian posterior of the effects, given a Gaussian site in place of each row.

A subject's weights are w = sum of L_l u_l over the levels l of nesting that it lies in, and its
rows have eta_j = mean_j + z_j' w. The sites exp(nu_j eta_j - tau_j eta_j^2 / 2) give w the
information P = Z' diag(tau) Z and the linear term h = Z' (nu - tau mean).

The units are eliminated from the inside out, which is a sparse Cholesky factorization, so the cost
is linear in their number. With R'R = (I + L'PL)^-1 and G = R L'P, a unit hands its parent the
information P - G'G and the linear term h - G'c, where c = R L'h. Given the weights a of the levels
above it, its effects are u = R'(c + e - G a), for a standard normal innovation e.

Lists have one entry for each level, outermost first. Vectors have the shape (unit, draw, entry).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.cholesky import inverse_roots
from fpmodel.compiled.design import BandedDesign


@attrs.frozen(eq=False)
class Predictor:
    """The rows' latent values as a function of the effects: eta_j = mean_j + z_j' w.

    Attributes
    ----------
    mean : (row,)
    design : BandedDesign
        Z, on the identified scale.
    factors : list of (column, rank) or (unit, column, rank)
        Each level's L, or each of its units' own.
    children : list of (unit + 1,)
        For each outer level: unit k holds the units `children[k]:children[k + 1]` of the next.
    unit_weights : list of (unit,), optional
        For each level. Within its parent, a unit then counts for its weight over the parent's, as
        in a multilevel pseudo-likelihood (Rabe-Hesketh and Skrondal 2006).
    """

    mean: Floats
    design: BandedDesign
    factors: Sequence[Floats]
    children: Sequence[Ints]
    unit_weights: Sequence[Floats] = ()

    def latent(self, weights: Floats) -> Floats:
        """eta (draw, row), for the subjects' `weights`."""
        latent = self.design.evaluate(weights)
        latent += self.mean
        return latent

    def in_parents(self, level: int, values: Floats) -> Floats:
        """The sums of a level's `values` within each unit of the level above."""
        sums = np.add.reduceat(self.weighted(level, values), self.children[level - 1][:-1])
        return self.weighted(level - 1, sums, power=-1)

    def weighted(self, level: int, values: Floats, power: float = 1) -> Floats:
        """A level's `values`, each times its unit's weight to this `power`."""
        return (values.T * self.unit_weights[level] ** power).T if self.unit_weights else values

    def for_children(self, level: int, weights: Floats) -> Floats:
        """The weights of the level above, repeated for each unit of this one."""
        return np.repeat(weights, np.diff(self.children[level - 1]), axis=0)

    # A unit has the same columns as its parent, unless it is a visit of several outcomes.

    def covariances_for_children(self, level: int, covariances: Floats) -> Floats:
        return self.for_children(level, covariances)

    def linear_in_parents(self, level: int, linear: Floats) -> Floats:
        return self.in_parents(level, linear)

    def information_in_parents(self, level: int, information: Floats) -> Floats:
        return self.in_parents(level, information)

    def row_offsets(self, level: int) -> Ints:
        """Each unit's first row, and then the number of rows."""
        offsets = self.design.offsets
        for children in reversed(self.children[level:]):
            offsets = offsets[children]
        return offsets

    def in_outermost(self, level: int, values: Floats) -> Floats:
        """The sums of a level's `values` within each outermost unit."""
        for inner in range(level % len(self.factors), 0, -1):
            values = self.in_parents(inner, values)
        return values

    def weights_of(self, effects: Sequence[Floats]) -> list[Floats]:
        """Each unit's L u, plus the weights of the units that it lies in."""
        weights = [times(effects[0], self.factors[0].mT)]
        for level in range(1, len(effects)):
            above = self.for_children(level, weights[-1])
            weights.append(above + times(effects[level], self.factors[level].mT))
        return weights


class Sites(NamedTuple):
    """The `precision` tau and the `linear` term nu of each row's site."""

    precision: Floats
    linear: Floats


class Normal(NamedTuple):
    """A mean and a variance for each row."""

    mean: Floats
    variance: Floats


class Effects(NamedTuple):
    """Each unit's `effects` u, and its `weights`: L u plus the weights of the levels above."""

    effects: list[Floats]
    weights: list[Floats]


class Messages(NamedTuple):
    """Each unit's `linear` term h from the rows within it, and that term `whitened`, c = R L'h."""

    linear: list[Floats]
    whitened: list[Floats]


class Covariances(NamedTuple):
    """Of each unit's `effects`; of those `with_above`, the weights a; and of a subject's `weights`.

    The outermost level has nothing above it, and so None in `with_above`.
    """

    effects: list[Floats]
    with_above: list[Floats | None]
    weights: Floats


class InnovationMoments(NamedTuple):
    """E[e e'] for a level's innovations, and E[e a'], which the outermost level lacks."""

    square: Floats
    with_above: Floats | None


@attrs.frozen(eq=False)
class Level:
    """The units of one level, with all that lies within them eliminated.

    Attributes
    ----------
    factor : (column, rank) or (unit, column, rank)
        L.
    information : (unit, column, column)
        P.
    loaded : (unit, column, rank)
        P L.
    roots : (unit, rank, rank)
        R.
    """

    factor: Floats
    information: Floats
    loaded: Floats
    roots: Floats

    @classmethod
    def of(cls, factor: Floats, information: Floats) -> "Level":
        loaded = times(information, factor)
        return cls(factor, information, loaded, inverse_roots(factor.mT @ loaded))

    @property
    def log_determinants(self) -> Floats:
        """(unit,): of I + L'PL."""
        return -2 * np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

    @cached_property
    def gains(self) -> Floats:
        """G = R L'P, of shape (unit, rank, column)."""
        return self.roots @ self.loaded.mT

    @cached_property
    def precision_roots(self) -> Floats:
        """R^-1, which is (I + L'PL) R'."""
        return self.roots.mT + times(self.gains, self.factor).mT

    @cached_property
    def marginal_information(self) -> Floats:
        """The Schur complement P - G'G: about the weights above, with u integrated out."""
        return self.information - self.gains.mT @ self.gains.copy()


class Conditioning:
    """The elimination, which depends on the sites' precisions but not on their linear terms."""

    def __init__(self, predictor: Predictor, precision: Floats) -> None:
        self.predictor = predictor
        innermost = Level.of(predictor.factors[-1], predictor.design.gram(precision))
        self.levels = [innermost]
        for level in range(len(predictor.factors) - 1, 0, -1):
            information = predictor.information_in_parents(
                level, self.levels[0].marginal_information
            )
            self.levels.insert(0, Level.of(predictor.factors[level - 1], information))

    def upward(self, linear: Floats, depth: int | None = None) -> Messages:
        """Pass the linear terms h of the subjects, or of the units at a `depth`, to the
        outermost."""
        messages = Messages([], [])
        for index, level in reversed([*enumerate(self.levels[:depth])]):
            whitened = times(linear, level.factor) @ level.roots.mT
            messages.linear.insert(0, linear)
            messages.whitened.insert(0, whitened)
            if index:
                linear = self.predictor.linear_in_parents(index, linear - whitened @ level.gains)
        return messages

    def downward(self, whitened: Sequence[Floats]) -> Effects:
        """u = R'(c - G a), from the outside in. For a draw, add the innovations to `whitened`."""
        result = Effects([], [])
        for index, level in enumerate(self.levels):
            above: Floats | float = 0.0
            centre = whitened[index]
            if index:
                above = self.predictor.for_children(index, result.weights[-1])
                centre = centre - above @ level.gains.mT
            result.effects.append(centre @ level.roots)
            result.weights.append(above + times(result.effects[-1], level.factor.mT))
        return result

    def covariances(self, moments: Sequence[InnovationMoments] | None = None) -> Covariances:
        """Second moments about the mean, from the outside in, by u = R'e - B a with B = R'G.

        By default the innovations are standard normal, and these are the posterior's covariances.
        """
        effects: list[Floats] = []
        with_above: list[Floats | None] = []
        for index, level in enumerate(self.levels):
            roots, factor = level.roots, level.factor
            of_effects = roots.mT @ (moments[index].square @ roots if moments else roots.copy())
            if not index:
                across, of_weights = None, congruence(factor, of_effects)
            else:
                of_above = self.predictor.covariances_for_children(index, of_weights)
                regression = roots.mT @ level.gains
                across = -regression @ of_above
                if moments and (products := moments[index].with_above) is not None:
                    direct = roots.mT @ products
                    across += direct
                    of_effects -= regression @ direct.mT
                of_effects -= across @ regression.mT
                mixed = times(across.mT, factor.mT)
                of_weights = of_above + mixed + mixed.mT + congruence(factor, of_effects)
            effects.append(of_effects)
            with_above.append(across)
        return Covariances(effects, with_above, of_weights)


@attrs.frozen(eq=False)
class Posterior:
    """The distribution of the effects, and of each row's eta, if the `sites` were the rows."""

    predictor: Predictor
    sites: Sites

    @cached_property
    def conditioning(self) -> Conditioning:
        return Conditioning(self.predictor, self.sites.precision)

    @cached_property
    def messages(self) -> Messages:
        linear = self.sites.linear - self.sites.precision * self.predictor.mean
        return self.conditioning.upward(self.predictor.design.project(linear[None]))

    @cached_property
    def means(self) -> Effects:
        return self.conditioning.downward(self.messages.whitened)

    @cached_property
    def covariances(self) -> Covariances:
        return self.conditioning.covariances()

    @cached_property
    def latent_mean(self) -> Floats:
        """(row,): E[eta]."""
        return self.predictor.latent(self.means.weights[-1])[0]

    @cached_property
    def site_scores(self) -> Floats:
        """(row,): the derivative of each log site at `latent_mean`, nu - tau E[eta]."""
        return self.sites.linear - self.sites.precision * self.latent_mean

    @cached_property
    def marginal(self) -> Normal:
        variance = self.predictor.design.quadratic(self.covariances.weights)
        return Normal(self.latent_mean, np.maximum(variance, 0, out=variance))

    @cached_property
    def cavity(self) -> Normal:
        """The distribution of each row's eta without its own site."""
        variance = self.marginal.variance
        variance = variance / np.maximum(1 - self.sites.precision * variance, 1e-12)
        return Normal(self.latent_mean - variance * self.site_scores, variance)

    def response(self, change: Floats) -> Floats:
        """(row,): Cov(eta) times `change`, by which E[eta] moves if that is added to each nu."""
        design, conditioning = self.predictor.design, self.conditioning
        whitened = conditioning.upward(design.project(change[None])).whitened
        return design.evaluate(conditioning.downward(whitened).weights[-1])[0]

    def log_site_ratios(self, latent: Floats) -> Floats:
        """Each log site at `latent` (draw, row), less its value at the mean."""
        deviation = latent - self.latent_mean
        return deviation * (self.site_scores - self.sites.precision / 2 * deviation)

    def log_integral(self, log_sites: Floats) -> Floats:
        """Of the prior times the sites, for each outermost unit, given each log site at the mean:

            sum of log_sites - (|E[u]|^2 + log |I + L'PL|) / 2

        In this form no two large terms cancel, however small the noise is.
        """
        predictor, counts = self.predictor, np.diff(self.predictor.design.offsets)
        by_subject = np.bincount(np.repeat(np.arange(len(counts)), counts), log_sites, len(counts))
        total = predictor.in_outermost(-1, by_subject.astype(float))
        for index, level in enumerate(self.conditioning.levels):
            effects = self.means.effects[index][:, 0]
            penalty = np.einsum("ik,ik->i", effects, effects) + level.log_determinants
            total = total - predictor.in_outermost(index, penalty) / 2
        return total


def times(stack: Floats, matrix: Floats) -> Floats:
    """`stack @ matrix`. A matrix that all units share takes one product, in half the time."""
    if matrix.ndim > 2:
        return stack @ matrix
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def congruence(factor: Floats, symmetric: Floats) -> Floats:
    """L S L' for each S."""
    return factor @ times(symmetric, factor.mT)
