"""A first fit of any likelihood, as if the rows were independent and shared one latent value."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.likelihoods.density import DensityRows, NotANumberError
from fpmodel.model.likelihoods.quadrature import AtPoints

_MAX_ROWS = 1000
# The latent values and distances that are tried first, which cover any units.
_SIZES = 10.0 ** np.arange(-8, 8.1, 0.25)
# The starting values count as a prior with this standard deviation. Independent rows may not tell
# a parameter that the whole model can.
_START_SD = 3.0
# The log probability is far from quadratic where it has fallen so many times as much on one side as
# on the other. For counts that is a factor of 3 in the mean.
_LOPSIDED = 2.0
# A parameter that changes the latent values' unit by less than this makes no ridge to speak of.
_LEAST_STRETCH = 0.3
# A parameter is not identified if others leave less than this share of its scores unexplained.
_LEFT_OVER = 1e-12
# If that is so only at 0, as for a skewness, the search sets out from both sides, this far away.
_ASIDE = 1.5


class Guess(NamedTuple):
    """One latent `level` for all rows, less any offset, and the likelihood's `parameters`."""

    level: float
    parameters: Floats


class LatentScale(NamedTuple):
    """Roughly where the outcomes put the latent values, before anything is fitted.

    Attributes
    ----------
    guesses : list of Guess
        The first is the best. The search tries any others too.
    variance
        That of the curves.
    spread
        A robust deviation.
    stretch : (k,)
        The derivative of the log of the latent values' unit in each of the likelihood's parameters.
        A Box-Cox power, for one, changes that unit far more than it changes anything else.
    """

    guesses: Sequence[Guess]
    variance: float = 1.0
    spread: float = 1.0
    stretch: Floats = np.empty(0)

    def variance_at(self, parameters: Floats) -> float:
        """`variance`, in the unit that goes with these parameters."""
        change = parameters - self.guesses[0].parameters
        return float(self.variance * np.exp(2 * self.stretch @ change))


def fit_independent(rows: DensityRows, offset: Floats) -> LatentScale:
    """Refuses a likelihood that is not finite, or has a parameter that no data could identify."""
    order = np.argsort(rows.outcomes[:, 0], kind="stable")
    # Evenly over the outcomes' ranks, so that rare ones are among them.
    chosen = order[np.linspace(0, len(order) - 1, min(len(order), _MAX_ROWS)).round().astype(int)]
    first = _Independent.at_start(rows.take(chosen), offset[chosen])
    best, places = first.maximized(np.arange(rows.size)), np.arange(rows.size)
    best, guesses = attrs.evolve(best, unit=best.spread()), [best.guess]
    for place, name in enumerate(rows.likelihood.parameters):
        if not (best.alias_of(place) or best.with_parameter(place, 0.0).alias_of(place)):
            continue
        aside = [best.with_parameter(place, value) for value in (-_ASIDE, _ASIDE)]
        if all(aliases := [each.alias_of(place) for each in (first, *aside)]):
            raise ValueError(
                f"the data cannot identify the parameter {name!r} of "
                f"{type(rows.likelihood).__name__}, because {aliases[0]}. Make it a fixed setting"
            )
        guesses += [each.maximized(np.delete(places, place)).guess for each in aside]
    return LatentScale(guesses, best.unit**2 / 2, best.unit, best.stretch())


@attrs.frozen(eq=False)
class _Independent:
    """Some `rows` at a `guess`. Their latent values vary by about a `unit`."""

    _rows: DensityRows
    offset: Floats
    guess: Guess
    unit: float = 1.0

    @classmethod
    def at_start(cls, rows: DensityRows, offset: Floats) -> Self:
        """At the likelihood's starting values, with the best of a wide range of levels."""
        levels = np.concatenate([[0], _SIZES, -_SIZES]) - np.median(offset)
        options = [cls(rows, offset, Guess(level, rows.auxiliary.link)) for level in levels]
        best = max(options, key=lambda each: each.mean_log_probability())
        if not np.isfinite(values := best.rows.log_probability(best.latent)).all():
            raise ValueError(
                f"{type(rows.likelihood).__name__} gives the outcome "
                f"{rows.outcomes[values.argmin(), 0]:g} no probability at its starting values. "
                "Check that it is one that the "
                "likelihood can give, and not on or past an end of its range"
            )
        return best

    @property
    def rows(self) -> DensityRows:
        return attrs.evolve(self._rows, auxiliary=Auxiliary(self.guess.parameters, self.unit**2))

    @property
    def latent(self) -> Floats:
        return self.offset + self.guess.level

    def with_parameter(self, place: Ints | int, value: Floats | float) -> Self:
        parameters = self.guess.parameters.copy()
        parameters[place] = value
        return attrs.evolve(self, guess=self.guess._replace(parameters=parameters))

    def mean_log_probability(self, shift: float = 0.0) -> float:
        try:
            with np.errstate(over="ignore"):
                return max(float(self.rows.log_probability(self.latent + shift).mean()), -1e300)
        except NotANumberError:
            return -1e300

    def maximized(self, places: Ints) -> Self:
        """Over the level, and over the parameters at these `places`.

        The level is found anew for each trial, since it may have to follow them closely.
        """
        from scipy.optimize import minimize, minimize_scalar  # slow to import

        best, least, start = self, np.inf, self.guess.parameters[places]

        def loss(values: Floats) -> float:
            nonlocal best, least
            trial, level = best.with_parameter(places, values), best.guess.level
            bracket = 0, (abs(level) + self.unit) / 10
            with np.errstate(all="ignore"):
                found = minimize_scalar(lambda d: -trial.mean_log_probability(d), bracket, tol=1e-3)
            value = found.fun + np.sum((values - start) ** 2) / (
                2 * _START_SD**2 * len(self.offset)
            )
            if value < least:
                guess = trial.guess._replace(level=level + float(found.x))
                best, least = attrs.evolve(trial, guess=guess), value
            return float(np.nan_to_num(value, nan=1e300))

        loss(start)
        # One at a time, and the most useful first, so that none is used to make up for another.
        steps = np.kron(np.eye(len(places)), 2.0 ** np.arange(5)[:, None])
        for _ in places:
            here = best.guess.parameters[places]
            for step in np.vstack([steps, -steps]):
                loss(here + step)
        if len(places):
            simplex = best.guess.parameters[places] + np.eye(len(places) + 1, len(places), -1) / 3
            options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 1e-4}
            minimize(loss, simplex[0], method="Nelder-Mead", options=options)
        return best

    def spread(self) -> float:
        """The shift at which the mean log probability has fallen by half the dispersion,
        mean(score^2) / mean(information), or at which it is no longer quadratic, if that is less.

        For normal rows it is their standard deviation, and for counts about their coefficient of
        variation.
        """
        shifted = [[*map(self.mean_log_probability, sign * _SIZES)] for sign in (-1, 1)]
        less, more = np.sort(self.mean_log_probability() - np.array(shifted), axis=0)
        if not more.max() > 0:
            name = type(self.rows.likelihood).__name__
            raise ValueError(f"log_probability of {name} does not depend on the latent value")

        def shift_for(fall: float) -> float:
            # A fall that these rows can hardly see may be lopsided by chance.
            is_lopsided = (more > _LOPSIDED * less) & (less * len(self.offset) > 2)
            return float(_SIZES[np.argmax((more >= min(fall, more.max() / 2)) | is_lopsided)])

        scores, information = self._differences(self.rows, shift_for(1 / 2) / 4)
        dispersion = np.mean(scores**2) / np.maximum(information, 1e-300)
        return shift_for(max(float(np.nan_to_num(dispersion)), 1) / 2)

    def stretch(self) -> Floats:
        """The derivatives of the log standard deviation of the working residuals, which are the
        scores over their mean information."""

        def log_sd(step: Floats) -> float:
            scores, information = self._differences(self.rows.moved(step), self.unit / 4)
            return float(np.log(np.std(scores) / information))

        with np.errstate(all="ignore"):
            rises = [log_sd(step) - log_sd(-step) for step in 0.01 * np.eye(self._rows.size)]
        rates = np.nan_to_num(np.array(rises) / 0.02, posinf=0, neginf=0)
        return np.where(np.abs(rates) > _LEAST_STRETCH, rates, 0)

    def _differences(self, rows: DensityRows, step: float) -> tuple[Floats, float]:
        """The scores and their mean information, across a `step` that is wide enough for a kink."""
        below, middle, above = (rows.log_probability(self.latent + h) for h in (-step, 0, step))
        with np.errstate(all="ignore"):
            return (above - below) / (2 * step), np.mean(2 * middle - below - above) / step**2

    def alias_of(self, place: int) -> str:
        """Why a parameter's scores are a combination of the earlier ones', if they are.

        Those include a shift and a stretch of eta, which the curves' mean and variance can make.
        """
        deviations = np.array([[-0.7], [0.0], [0.6]]) * self.unit
        try:
            with np.errstate(all="ignore"):
                points = AtPoints(self.rows, self.latent + deviations)
                scores = np.array(
                    [points.score, points.score * deviations, *points.parameter_scores]
                )
        except NotANumberError:
            return ""
        *others, own = scores[: place + 3, np.isfinite(scores).all(axis=0)]
        if not np.abs(own).max(initial=0) > 1e-9:
            return "the log probability of these rows does not depend on it" * bool(own.size)
        lengths = np.linalg.norm(others, axis=1) + 1e-300
        weights = np.linalg.lstsq(np.transpose(others) / lengths, own)[0]
        if np.sum((own - weights / lengths @ others) ** 2) > _LEFT_OVER * (own @ own):
            return ""
        causes = ["the latent values' mean", "the latent values' variance"]
        causes += map(repr, self.rows.likelihood.parameters)
        return f"a change in it does the same as one in {causes[np.abs(weights).argmax()]}"
