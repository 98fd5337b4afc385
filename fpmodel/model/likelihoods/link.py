"""The contract of a link: the likelihood whose rows are intervals."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

from fpmodel.base.arrays import Bools, Floats, pieces
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.likelihoods.base import Likelihood
from fpmodel.model.likelihoods.independent import Guess, LatentScale
from fpmodel.model.likelihoods.intervals import IntervalRows
from fpmodel.model.likelihoods.noise import GaussianNoise, Noise, draw_noise, mixture_of
from fpmodel.model.parameters import DIFFERENCE_STEP

# In median deviations. A value this far off is left out of the first guess, if the noise can
# account for it.
_OUTLYING = 30
# Rows on which a link's methods are held against each other.
_N_VALIDATED = 2000


class Link(Likelihood):
    """What an outcome says about its latent value W = eta + noise: the interval that it lies in.

    Subclass it, set `standardized`, and write `encode` and `intervals`. The other methods are
    optional. Every latent value here is on the identified scale.

    Attributes
    ----------
    standardized : bool
        True if the outcomes say nothing of the latent scale, so that results have K(t, t) = 1.
        False if the intervals are in the outcome's units.
    noise : Noise, optional
        The distribution of the noise. Without this attribute it is Gaussian.
    parameters : dict, optional
        Names and starting values, in place of `initial_parameters`. A named parameter can have a
        formula, and the methods are then given `parameters` of shape (k, row).
    """

    has_noise: ClassVar[bool] = True

    @property
    def quantity(self) -> str:  # type: ignore[override]
        return "probability" if self.standardized else "mean"

    @abstractmethod
    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        """Numbers that stand for the outcomes: shape (row,) or (row, k).

        `outcome` has no missing values, and `table` holds `columns` for the same rows. Code each
        row on its own, and raise ValueError for one that makes no sense.
        """

    @abstractmethod
    def intervals(self, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Lower and upper ends, each (row,), for encoded outcomes.

        Ends may be infinite. Equal ends mean that W was seen exactly.
        """

    def initial_parameters(self, outcomes: Floats) -> Floats:
        """Starting values, shape (k,), of any parameters that `intervals` depends on."""
        return np.array([*self.parameters.values()], dtype=float)

    def thresholds(self, parameters: Floats) -> dict[str, float]:
        names = self.parameters or [f"link[{index}]" for index in range(len(parameters))]
        return dict(zip(names, parameters.tolist(), strict=True))

    def probability(self, mean: Floats, sd: Floats, parameters: Floats) -> Floats | None:
        """The chance of the event when W ~ N(mean, sd^2); None if no event is defined.

        `sd` broadcasts to `mean`. The result has `mean`'s shape, plus an axis for `event_labels`.
        """
        return None

    def simulate(self, latent: Floats, parameters: Floats, table: pd.DataFrame) -> Any:
        """The outcomes, as a user's table would hold them, for values of W of shape (row,)."""
        raise NotImplementedError(f"{type(self).__name__} does not define simulate")

    def event_probability(self, mean: Floats, variance: Any, auxiliary: Auxiliary) -> Floats | None:
        total: Any = 0.0
        mixture = mixture_of(noise_of(self))
        for chance, ratio in zip(mixture.chances, mixture.variances, strict=True):
            sd = np.sqrt(variance + auxiliary.noise_variance * ratio)
            if (part := self.probability(mean, sd, auxiliary.link)) is None:
                return None
            total = total + chance * part
        return total

    def expected_outcome(
        self, mean: Floats, variance: Any, auxiliary: Auxiliary, outcomes: Floats | None = None
    ) -> Floats | None:
        """The events' chances, or a measurement's mean before any censoring."""
        return self.event_probability(mean, variance, auxiliary) if self.standardized else mean

    def defines(self, method: str) -> bool:
        """Its intervals take the place of those methods."""
        return False

    def draw_outcomes(
        self, latent: Floats, auxiliary: Auxiliary, table: pd.DataFrame, rng: np.random.Generator
    ) -> Any:
        return self.simulate(self.add_noise(latent, auxiliary, rng), auxiliary.link, table)

    def add_noise(self, latent: Floats, auxiliary: Auxiliary, rng: np.random.Generator) -> Floats:
        """W, for `latent` values eta."""
        noise = draw_noise(noise_of(self), len(latent), rng)
        return latent + noise * np.sqrt(auxiliary.noise_variance)

    def rows(self, outcomes: Floats, auxiliary: Auxiliary, mean: Floats) -> IntervalRows:
        lower, upper = self.intervals(outcomes, auxiliary.link)
        # The compiled loops check no bounds.
        if np.shape(lower) != mean.shape or np.shape(upper) != mean.shape:
            raise ValueError(f"{type(self).__name__} must give one interval for each row")
        if auxiliary.link.size and not np.all(lower <= upper):
            raise FloatingPointError("the link's parameters leave an interval empty")
        noise, reach = noise_of(self), 0.0
        noise_variance = np.full(mean.shape, auxiliary.noise_variance)
        if type(noise).wider_parts is not Noise.wider_parts:
            distances = np.abs(np.clip(mean, lower, upper) - mean) / np.sqrt(noise_variance)
            reach = np.max(distances, initial=0)
        return IntervalRows(
            lower=np.require(lower, float, ["C", "W"]),
            upper=np.require(upper, float, ["C", "W"]),
            noise_variance=noise_variance,
            mixture=mixture_of(noise, reach),
            end_derivatives=partial(self._end_derivatives, outcomes, auxiliary.link),
        )

    def bounded_sides(self, outcomes: Floats) -> Bools:
        """Whether each end is finite. Refuses an empty interval."""
        parameters = self.initial_parameters(outcomes)
        is_finite = np.empty((2, len(outcomes)), dtype=bool)
        for rows in pieces(len(outcomes)):
            lower, upper = self.intervals(outcomes[rows], parameters)
            if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
                raise ValueError(f"{type(self).__name__} gave an interval that is empty or NaN")
            is_finite[0, rows], is_finite[1, rows] = np.isfinite(lower), np.isfinite(upper)
        return is_finite

    def latent_scale(self, outcomes: Floats, offset: Floats) -> LatentScale:
        """From the intervals' finite ends, if they have units. The noise takes half the
        variance."""
        parameters = np.asarray(self.initial_parameters(outcomes), dtype=float)
        if self.standardized:
            return LatentScale([Guess(0.0, parameters)])
        ends = np.array(self.intervals(outcomes, parameters)) - offset
        ends = ends[np.isfinite(ends)]
        deviations = np.abs(ends - np.median(ends))
        # Most values may be tied, say at a limit.
        spread = float(np.median(deviations[deviations > 0])) if deviations.any() else 1.0
        if mixture_of(noise_of(self), deviations.max() / spread).variances.max() > _OUTLYING**2:
            ends = ends[deviations < _OUTLYING * spread]
        return LatentScale(
            [Guess(ends.mean(), parameters)], variance=ends.var() / 2 or 1.0, spread=spread
        )

    def validate(self, outcome: pd.Series, table: pd.DataFrame) -> None:
        noise = getattr(self, "noise", None)
        if isinstance(noise, type) and issubclass(noise, Noise):
            raise ValueError(
                f"the noise of {type(self).__name__} is a class: write {noise.__name__}()"
            )
        some = np.unique(np.linspace(0, len(outcome) - 1, _N_VALIDATED).astype(int))
        outcome, table = outcome.iloc[some], table.iloc[some]
        outcomes = np.asarray(self.encode(outcome, table), dtype=float)
        self.bounded_sides(outcomes)
        self._refuse_transformed_measurements(outcome, table, outcomes)
        self._refuse_other_probability(outcomes)

    def _end_derivatives(self, outcomes: Floats, parameters: Floats) -> Floats:
        """(2, row, parameter). Finite differences spare a link's author the derivatives."""
        derivatives = np.zeros((2, len(outcomes), len(parameters)))
        if parameters.size:
            ends = np.array(self.intervals(outcomes, parameters))
            for index, step in enumerate(DIFFERENCE_STEP * np.eye(len(parameters))):
                moved = self.intervals(outcomes, (parameters.T + step).T)
                np.subtract(moved, ends, out=derivatives[:, :, index], where=np.isfinite(ends))
        return derivatives / DIFFERENCE_STEP

    def _refuse_transformed_measurements(
        self, outcome: pd.Series, table: pd.DataFrame, outcomes: Floats
    ) -> None:
        """A parameter may shift a measured value. Any other change needs a Jacobian dW / dy."""
        parameters = self.initial_parameters(outcomes)
        is_measured = np.equal(*self.intervals(outcomes, parameters))
        derivatives = self._end_derivatives(outcomes, parameters)[0, is_measured]
        if not derivatives.any():
            return
        # A shift is the same when each measured row is given the outcome of another.
        table, outcome = table[is_measured], outcome[is_measured]
        swapped = outcome.iloc[::-1].set_axis(outcome.index)
        others = np.asarray(self.encode(swapped, table), dtype=float)
        is_still = np.equal(*self.intervals(others, parameters))
        change = self._end_derivatives(others, parameters)[0] - derivatives
        if np.abs(change[is_still]).max(initial=0) > 1e-3 * np.abs(derivatives).max():
            raise ValueError(
                f"a parameter of {type(self).__name__} transforms values that were measured "
                "exactly. Their density then needs that transform's Jacobian, which a Link does "
                "not have: write the outcome's density as a fpmodel.Likelihood"
            )

    def _refuse_other_probability(self, outcomes: Floats) -> None:
        """Where the outcomes' intervals cut the line into parts, they give each event's chance."""
        parameters, events = self.initial_parameters(outcomes), self.events(outcomes)
        row_lower, row_upper = self.intervals(outcomes, parameters)
        lower, first = np.unique(row_lower, return_index=True)
        upper = np.append(lower[1:], np.inf)
        is_partition = lower[0] == -np.inf and np.all(
            row_upper == upper[lower.searchsorted(row_lower)]
        )
        if events is None or not is_partition:
            return
        means, sd = np.add.outer([-0.7, 0.4], upper[:-1]).ravel(), np.full(1, 0.8)
        claimed = self.probability(means, sd, parameters)
        chances = ndtr((upper - means[:, None]) / sd) - ndtr((lower - means[:, None]) / sd)
        if claimed is not None and not np.allclose(claimed, chances @ events[first], atol=1e-6):
            raise ValueError(
                f"probability of {type(self).__name__} is not the chance that W ~ N(mean, sd^2) "
                "lies in the event's intervals, so predictions would disagree with the fit. For "
                "another shape, give the link a noise, or write a fpmodel.Likelihood"
            )


def noise_of(likelihood: Likelihood) -> Noise:
    """The distribution of a link's noise. A user's link may hold something else under that name."""
    noise = getattr(likelihood, "noise", None)
    return noise if isinstance(noise, Noise) else GaussianNoise()
