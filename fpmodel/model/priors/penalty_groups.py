"""The quadratic forms that penalize each kind of coefficient, and the update of their weights."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple, Self

import attrs
import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.bases import time_rule
from fpmodel.model.guess import flat_guess
from fpmodel.model.items import n_shapes
from fpmodel.model.problem import Problem


class Weight(NamedTuple):
    """A smoothing weight's `first` and `largest` value in a fit, and its `usual` one for NUTS."""

    first: float
    largest: float
    usual: float


# At its largest, a roughness weight leaves a straight line.
_ROUGHNESS = Weight(first=1e-3, largest=1e3, usual=1e-3)
# At its largest it leaves a tenth of a standard deviation, and at its usual value a curve about as
# large as a subject's own. With the first value there, bands for rare events would cover 90%.
SIZE = Weight(first=0.1, largest=1e2, usual=3.0)
# Of an item's level, its trend and its bends. At the largest they leave a hundredth of sigma.
_ITEM = Weight(first=3.0, largest=1e4, usual=1.0)
# Degrees of freedom that a covariate's weights borrow from the other covariates'. One curve says
# too little about its weights.
_POOLING = 20.0
# Finite estimates for a group with no events: a prior that is three standard deviations of W wide.
VAGUE = 1 / 9
# Of that prior, a level that is left free keeps this share.
_TRACE = 1e-6

Kind = Literal[
    "intercept", "covariate", "changing", "surface", "constant", "smooth", "item", "link"
]


@attrs.frozen(eq=False, kw_only=True)
class PenaltyGroup:
    """Coefficient vectors that are penalized alike: by `base` plus their term's sum of the `forms`.

    A factor's vectors share their weights, so that its reference level changes nothing.

    Attributes
    ----------
    kind : str
    places : (vector, entry)
        Among the locations.
    terms : (vector,)
        Numbered from 0.
    base : (entry, entry)
    forms : (form, entry, entry)
        Of roughness, and last of size.
    weights : (term, form)
    ranges : tuple of Weight
        One for each form.
    """

    kind: Kind
    places: Ints
    terms: Ints
    base: Floats
    forms: Floats
    weights: Floats
    ranges: tuple[Weight, ...]

    @property
    def blocks(self) -> tuple[Ints, Ints]:
        """The index of the vectors' diagonal blocks in a matrix over the locations."""
        return self.places[:, :, None], self.places[:, None]

    def precisions(self, weights: Floats) -> Floats:
        """(vector, entry, entry)."""
        return self.base + np.einsum("ka,ajm->kjm", weights[self.terms], self.forms)

    def traces(self, matrices: Floats) -> Floats:
        """(term, form): trace(M S) for each form S, summed over the `matrices` M of a term."""
        in_term = self.terms == np.arange(len(self.weights))[:, None]
        return in_term @ np.einsum("kjm,ajm->ka", matrices, self.forms)

    @cached_property
    def usual_weights(self) -> Floats:
        return np.array([each.usual for each in self.ranges])

    @cached_property
    def axes(self) -> Floats:
        """Columns along which every form is diagonal. So is `base`, or else it hardly counts."""
        if not self.ranges:
            return np.linalg.eigh(self.base)[1]
        has_size = self.kind in ("intercept", "covariate", "surface", "smooth")
        reference = self.forms[-1] if has_size else self.base
        sizes = np.trace(np.linalg.solve(reference, self.forms), axis1=1, axis2=2) + 1e-300
        mixed = np.tensordot(np.sqrt(np.arange(len(sizes)) + 1) / sizes, self.forms, 1)
        return scipy.linalg.eigh(mixed, reference)[1]

    def updated(self, estimates: Floats, covariance: Floats) -> Self:
        """The Fellner-Schall update (Wood and Fasiolo 2017) of the weight w of each form S:

            w <- w trace((Lambda^-1 - V) S) / (b' S b)

        for the `estimates` b and their posterior `covariance` V. The numerator is the degrees of
        freedom that the form leaves to its term.
        """
        explained = np.linalg.inv(self.precisions(self.weights)) - covariance[self.blocks]
        df = np.maximum(self.traces(explained) * self.weights, 1e-12)
        vectors = estimates[self.places]
        sizes = np.maximum(self.traces(vectors[:, :, None] * vectors[:, None]), 1e-30)
        if self.kind == "covariate":
            sizes = sizes + _POOLING * sizes.sum(axis=0) / df.sum(axis=0)
            df = df + _POOLING
        weights = np.clip(df / sizes, self.weights / 10, self.weights * 10)
        return attrs.evolve(self, weights=np.minimum(weights, [r.largest for r in self.ranges]))


def first_groups(problem: Problem) -> tuple[PenaltyGroup, ...]:
    """In the order of the locations, with their first weights."""
    gram, panel, groups = problem.clock_gram, problem.panel, list[PenaltyGroup]()
    rough, guess = problem.roughness_root.T @ problem.roughness_root, flat_guess(problem)

    def add(kind: Kind, labels: Sequence[int], base: Floats, *forms: Floats) -> None:
        count, (distinct, terms) = len(labels), np.unique(labels, return_inverse=True)
        usual = (*(_ROUGHNESS for _ in forms[1:]), SIZE)[: len(forms)]
        ranges = (_ITEM,) * len(forms) if kind == "item" else usual
        first = sum(group.places.size for group in groups)
        group = PenaltyGroup(
            kind=kind,
            places=first + np.arange(count * len(base)).reshape(count, len(base)),
            terms=terms,
            base=base,
            forms=np.reshape(forms, (len(forms), *base.shape)),
            weights=np.tile([each.first for each in ranges], (len(distinct), 1)),
            ranges=ranges,
        )
        groups.append(group)

    n_intercepts, n_fixed = int(np.ptp(panel.design[:, 0]) < 1e-9), panel.design.shape[1]
    terms = panel.layout.terms or range(n_fixed + panel.layout.n_changing)
    add(
        "intercept",
        terms[:n_intercepts],
        VAGUE * with_free_level(problem, gram),
        rough,
        0 * gram,
    )
    add("covariate", terms[n_intercepts:n_fixed], VAGUE * gram, rough, 0 * gram)
    nodes, weights = time_rule(basis := problem.process.basis)
    level = weights * basis.read_clock(nodes, 1) @ basis.evaluate(nodes)
    add("changing", terms[n_fixed:], VAGUE * gram, rough, gram - np.outer(level, level))
    for surface in panel.layout.surfaces:
        jitter = 1e-8 * np.kron(np.eye(len(surface.gram)), gram)
        roughness = np.kron(surface.roughness, gram), np.kron(surface.gram, rough)
        kind: Kind = "surface" if surface.is_functional else "smooth"
        add(kind, [0], jitter, *roughness, np.kron(surface.gram, gram))
    n_constants = len(panel.plain_columns) - panel.layout.n_changing
    add("constant", range(n_constants), np.full((1, 1), VAGUE))
    for smooth in panel.layout.smooths:
        add("smooth", [0], 1e-8 * smooth.gram, smooth.roughness, smooth.gram)
    for count in panel.layout.item_counts:
        degrees = np.arange(n_shapes(panel.layout, problem.n_basis))
        # The bends' variances fall as those of a cubic smoothing spline do.
        diagonals = degrees == 0, degrees == 1, (degrees > 1) * (degrees / 2) ** 4
        forms = [np.diag(each).astype(float) for each in diagonals if each.any()]
        add("item", [0] * count, 1e-8 * np.eye(len(degrees)), *forms)
    # Of parameters that rise from 0, it is the gaps that are independent, about 0.
    is_increasing, size = problem.link.increasing, len(guess.link) * problem.link.has_noise
    to_gaps = np.eye(size) - is_increasing * np.eye(size, k=-1)
    add("link", [0], VAGUE * to_gaps.T @ to_gaps)
    return tuple(each for each in groups if each.places.size)


def with_free_level(problem: Problem, form: Floats) -> Floats:
    """A quadratic form in the intercept's weights, at nearly its least over all their shifts.

    A likelihood's named parameter may shift all latent values, so a density on their level would
    bias it. Without such a parameter the form stays as it is.
    """
    if not problem.latent_scale.stretch.size:
        return form
    constant = problem.constant_weights
    on_level = np.outer(form @ constant, form @ constant) / (constant @ form @ constant)
    return form - (1 - _TRACE) * on_level
