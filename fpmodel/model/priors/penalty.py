"""The Gaussian density of the locations, with smoothing weights from Fellner-Schall updates."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple, Self

import attrs
import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.bases import time_rule
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import flat_guess
from fpmodel.model.parameters import Gradient, Parameters, add_gradients
from fpmodel.model.priors.base import AnalyticPrior, Density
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
_SIZE = Weight(first=0.1, largest=1e2, usual=3.0)
# Degrees of freedom that a covariate's weights borrow from the other covariates'. One curve says
# too little about its weights.
_POOLING = 20.0
# Finite estimates for a group with no events: a prior that is three standard deviations of W wide.
VAGUE = 1 / 9
# Of that prior, a level that is left free keeps this share.
_TRACE = 1e-6
# That unit is at least this share of the outcomes' spread. Where covariates explain nearly all,
# the prior would otherwise shrink their effects into the subjects' curves, and then to nothing.
_LEAST_UNIT = 0.1
# Of the log of a measured outcome's variance about that unit. It only makes the posterior proper.
_LOG_VARIANCE_SD = 2.0
# Bands are built on at most this share of the fitted weights, which leaves little bias.
LIGHT = 0.03
# A share of a weight that leaves a straight line still leaves one, and bands around a step or a
# peak would cover 75%. So they also allow a stationary wander, whose sd is this share of W's, and
# whose length is so many basis functions.
_WANDER_SD, _WANDER_LENGTH = 0.2, 1.5
# A weight creeps when its part is nearly absent, so it takes many updates between two passes over
# the data. They end at a change of this share, or when they have cost about this many operations.
_WEIGHT_TOLERANCE, _UPDATE_WORK, _MAX_UPDATES = 0.08, 1e9, 25

Kind = Literal["intercept", "covariate", "changing", "surface", "constant", "link"]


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
        reference = self.base if self.kind in ("changing", "constant", "link") else self.forms[-1]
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


@attrs.frozen(eq=False)
class CurvePenalty(AnalyticPrior):
    """-(b - centre)' Lambda (b - centre) / (2 v), for the locations b and the variance v of W.

    A subject's term is penalized for its roughness, and for its size next to the subjects' own
    curves, direction by direction. A changing term is drawn toward a constant, and a surface is
    smoothed in both directions. For an outcome with units, v is the setting `variance`, or a large
    effect would inflate it.

    Its hyperparameters are the logs of 1 / sqrt(w / usual) for the smoothing weights w, and those
    ratios are exponential with the mean 1.
    """

    centre: Floats = attrs.field(repr=False)
    wander: Floats = attrs.field(repr=False)
    groups: tuple[PenaltyGroup, ...] = attrs.field(repr=False)
    variance: float | None = None
    multiplier: float = 1.0

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """With the first weights. The penalty on size waits for `relative_to`."""
        gram, panel, groups = problem.clock_gram, problem.panel, list[PenaltyGroup]()
        rough, guess = problem.roughness_root.T @ problem.roughness_root, flat_guess(problem)

        def add(kind: Kind, labels: Sequence[int], base: Floats, *forms: Floats) -> None:
            count, (distinct, terms) = len(labels), np.unique(labels, return_inverse=True)
            ranges = (*(_ROUGHNESS for _ in forms[1:]), _SIZE)[: len(forms)]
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
            VAGUE * _with_free_level(problem, gram),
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
            add("surface", [0], jitter, *roughness, np.kron(surface.gram, gram))
        n_constants = panel.row_design.shape[1] - panel.layout.n_curved
        add("constant", range(n_constants), np.full((1, 1), VAGUE))
        # Of parameters that rise from 0, it is the gaps that are independent, about 0.
        is_increasing, size = problem.link.increasing, len(guess.link) * problem.link.has_noise
        to_gaps = np.eye(size) - is_increasing * np.eye(size, k=-1)
        add("link", [0], VAGUE * to_gaps.T @ to_gaps)
        centre = attrs.evolve(guess, link=guess.link * (not is_increasing)).locations
        return cls(centre, _wander(problem), tuple(each for each in groups if each.places.size))

    def relative_to(self, problem: Problem, covariance: Floats) -> Self:
        """Take Sigma, scaled to a typical variance of 1, as the shape of the subjects' curves."""

        def changed(group: PenaltyGroup) -> PenaltyGroup:
            if group.kind not in ("intercept", "covariate"):
                return group
            forms, weights = group.forms.copy(), group.weights.copy()
            forms[-1], weights[:, -1] = np.linalg.inv(covariance), _SIZE.first
            if group.kind == "intercept":
                forms[-1] = _with_free_level(problem, forms[-1])
            return attrs.evolve(group, forms=forms, weights=weights)

        return attrs.evolve(self, groups=tuple(map(changed, self.groups)))

    def of_surfaces(self) -> Self:
        return attrs.evolve(self, groups=tuple(g for g in self.groups if g.kind == "surface"))

    def reweighted(
        self, problem: Problem, parameters: Parameters, score: Floats, information: Floats
    ) -> Self:
        """With the likeliest weights, given the `score` and the `information` in the locations."""
        variance, groups = problem.total_variance(parameters), self.groups
        if has_units := not (problem.link.standardized or problem.latent_scale.stretch.any()):
            variance = max(variance, (_LEAST_UNIT * problem.latent_scale.spread) ** 2)
        linear = (score + information @ (parameters.locations - self.centre)) * np.sqrt(variance)
        # Outcomes that are fitted exactly give information whose rounding exceeds the whole prior.
        jitter = max(1e-8, len(score) * np.finfo(float).eps * variance * information.trace())
        for _ in range(min(int(_UPDATE_WORK / len(score) ** 3) + 1, _MAX_UPDATES)):
            precision = variance * information + jitter * np.eye(len(score))
            for group in groups:
                precision[group.blocks] += group.precisions(group.weights)
            covariance, before = np.linalg.inv(precision), groups
            groups = tuple(
                group.updated(covariance @ linear, covariance) if group.ranges else group
                for group in groups
            )
            pairs = zip(before, groups, strict=True)
            if all((abs(a.weights / b.weights - 1) <= _WEIGHT_TOLERANCE).all() for a, b in pairs):
                break
        return attrs.evolve(self, groups=groups, variance=variance if has_units else None)

    @cached_property
    def precision(self) -> Floats:
        """Lambda at the chosen weights: shape (location, location)."""
        precision = np.zeros((len(self.centre), len(self.centre)))
        for group in self.groups:
            precision[group.blocks] = self._widened(group, self.multiplier * group.weights)[1]
        return precision

    @property
    def hyperparameters(self) -> Floats:
        """Those of the chosen weights."""
        ratios = [(group.usual_weights / group.weights).ravel() for group in self.groups]
        return np.log(np.concatenate(ratios)) / 2

    def unit_variance(self, problem: Problem, parameters: Parameters) -> float:
        """v: the variance of W, by which the penalty is divided."""
        return self.variance or problem.total_variance(parameters)

    def curvature(self, coordinates: Coordinates) -> Floats:
        """The locations follow sqrt(v), so no other coordinate changes this density."""
        size, point = coordinates.first_dispersion, coordinates.at_origin
        jacobian = point.jacobian[:size, :size]
        precision = self.precision[:size, :size] / self.unit_variance(
            coordinates.problem, point.parameters
        )
        return np.pad(jacobian.T @ precision @ jacobian, (0, coordinates.size - size))

    def lighter(self) -> Self:
        return attrs.evolve(self, multiplier=min(self.multiplier, LIGHT))

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        variance = self.unit_variance(problem, parameters)
        standardized = (parameters.locations - self.centre) / np.sqrt(variance)
        if hyperparameters is None:
            penalized, value = self.precision @ standardized, 0.0
            by_hyperparameters: Floats = np.zeros(())
        else:
            penalized, value, by_hyperparameters = self._under(hyperparameters, standardized)
        value -= standardized @ penalized / 2
        by_log_variance = 0.0 if self.variance else standardized @ penalized / 2
        if hyperparameters is not None and self.variance:
            log_ratio = np.log(problem.total_variance(parameters) / variance) / _LOG_VARIANCE_SD
            value, by_log_variance = value - log_ratio**2 / 2, -log_ratio / _LOG_VARIANCE_SD
        elif hyperparameters is not None:
            count = sum(group.places.size for group in self.groups)
            value -= count / 2 * np.log(variance)
            by_log_variance -= count / 2
        gradients = [parameters.split(-penalized / np.sqrt(variance))]
        if by_log_variance:
            gradients.append(_through_total_variance(problem, parameters, by_log_variance))
        return Density(float(value), add_gradients(gradients), by_hyperparameters)

    def _under(self, hyperparameters: Floats, standardized: Floats) -> tuple[Floats, float, Floats]:
        """For b = `standardized`: Lambda b; log |Lambda| / 2 plus the hyperparameters' log density;
        and the whole density's gradient in them, by d/dw = trace((Lambda^-1 - b b') S) / 2."""
        penalized, ratios, first = np.zeros(len(standardized)), np.exp(hyperparameters), 0
        value, gradient = float(np.sum(hyperparameters - ratios)), 1 - ratios
        for group in self.groups:
            place = slice(first, first := first + group.weights.size)
            weights = self.multiplier * group.usual_weights
            weights = weights / ratios[place].reshape(group.weights.shape) ** 2
            (plain, precisions), vectors = self._widened(group, weights), standardized[group.places]
            penalized[group.places] = (precisions @ vectors[:, :, None])[:, :, 0]
            if group.ranges:
                value += np.linalg.slogdet(precisions)[1].sum() / 2
                excess = np.linalg.inv(precisions) - vectors[:, :, None] * vectors[:, None]
                if plain is not precisions:
                    carried = np.linalg.solve(plain, precisions)
                    excess = carried @ excess @ carried.mT
                by_weights = group.traces(excess) / 2
                gradient[place] -= 2 * (weights * by_weights).ravel()
        return penalized, value, gradient

    def _widened(self, group: PenaltyGroup, weights: Floats) -> tuple[Floats, Floats]:
        """The group's blocks of Lambda, without and with the wander that a light penalty allows."""
        plain = group.precisions(weights)
        if self.multiplier > LIGHT or group.kind not in ("intercept", "covariate", "changing"):
            return plain, plain
        return plain, np.linalg.inv(np.linalg.inv(plain) + self.wander)


def _with_free_level(problem: Problem, form: Floats) -> Floats:
    """A quadratic form in the intercept's weights, at nearly its least over all their shifts.

    A likelihood's named parameter may shift all latent values, so a density on their level would
    bias it. Without such a parameter the form stays as it is.
    """
    if not problem.latent_scale.stretch.size:
        return form
    values = problem.process.basis.evaluate(problem.grid)
    constant = np.linalg.lstsq(values, np.ones(len(values)))[0]
    on_level = np.outer(form @ constant, form @ constant) / (constant @ form @ constant)
    return form - (1 - _TRACE) * on_level


def _through_total_variance(problem: Problem, parameters: Parameters, by_log: float) -> Gradient:
    """From a derivative in the log of v, which is the typical K(t, t) plus sigma^2."""
    total = problem.total_variance(parameters)
    curves_share = 1 - parameters.noise_variance / total
    by_covariance = by_log * curves_share * problem.log_variance_gradient(parameters.covariance)
    return {"noise_variance": by_log / total, "covariance": by_covariance}


def _wander(problem: Problem) -> Floats:
    """The covariance of a Matern 3/2's weights. It is no wider at the ends than in the middle."""
    readings = np.linspace(0, problem.n_basis / _WANDER_LENGTH, len(problem.grid))
    gaps = np.sqrt(3) * np.abs(readings[:, None] - readings)
    to_weights = np.linalg.pinv(problem.process.basis.evaluate(problem.grid))
    return _WANDER_SD**2 * to_weights @ ((1 + gaps) * np.exp(-gaps)) @ to_weights.T
