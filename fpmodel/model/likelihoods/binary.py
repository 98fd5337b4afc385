"""Yes/no outcomes."""

from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtr

from fpmodel.base.arrays import Floats
from fpmodel.model.likelihoods import levels as labels
from fpmodel.model.likelihoods.link import Link
from fpmodel.model.likelihoods.noise import LogisticNoise, Noise

_NO_YES = [("no", "yes"), ("n", "y"), ("false", "true"), ("absent", "present"), ("0", "1")]
_ENDS = np.array([-np.inf, 0.0, np.inf])


@attrs.frozen
class _BinaryLink(Link):
    standardized: ClassVar[bool] = True
    is_yes_no: ClassVar[bool] = True
    levels: tuple[Any, ...] | None = attrs.field(default=None, converter=labels.as_levels)

    def __attrs_post_init__(self) -> None:
        if self.levels is not None and len(self.levels) != 2:
            raise ValueError(f"{type(self).__name__} takes two levels; use OrdinalLink for more")

    def resolve(self, outcome: pd.Series) -> Self:
        seen = labels.observed_levels(outcome)
        if self.levels is not None:
            return self
        if len(seen) > 2:
            raise ValueError(
                f"the outcome {outcome.name!r} is not binary: besides {seen[0]!r} and {seen[1]!r} "
                f"it holds {labels.listed(seen[2:])}. Correct those rows, or use the ordinal "
                "link for grades or the Tobit link for measurements"
            )
        if order := labels.declared_order(outcome):
            return attrs.evolve(self, levels=sorted(seen, key=order.index))
        if labels.are_numbers(seen):
            return attrs.evolve(self, levels=sorted(seen))
        for pair in (seen, seen[::-1]):
            if tuple(str(label).strip().lower() for label in pair) in _NO_YES:
                return attrs.evolve(self, levels=pair)
        raise ValueError(
            f"cannot tell which of {labels.listed(seen)} is the event in {outcome.name!r}: "
            f"give the levels, event last, as in {type(self).__name__}(levels=(no_event, event))"
        )

    def describe(self) -> str:
        absent, present = self.levels or (0, 1)
        return f"the event is {present!r}, against {absent!r}"

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        return labels.positions(outcome, self.levels or (0, 1))

    def intervals(self, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        codes = outcomes.astype(np.intp)
        return _ENDS[codes], _ENDS[1:][codes]

    def probability(self, mean: Floats, sd: Floats, parameters: Floats) -> Floats:
        return ndtr(mean / sd)

    def events(self, outcomes: Floats) -> Floats:
        return outcomes

    def simulate(self, latent: Floats, parameters: Floats, table: pd.DataFrame) -> Any:
        return pd.Index(self.levels or (0, 1)).take((latent > 0).astype(np.intp))


@attrs.frozen
class ProbitLink(_BinaryLink):
    """The paper's link, equation (1): the event happens when W > 0, and the noise is Gaussian.

    Parameters
    ----------
    levels : (no_event, event), optional
        The outcome's two labels. They can be left out for booleans, for two numbers (the larger
        is the event), for an ordered Categorical, and for no/yes, false/true or absent/present.
    """


@attrs.frozen
class LogitLink(_BinaryLink):
    """The event happens when W > 0, and the noise is logistic.

    `fit.coef(scale="link")` gives log odds ratios, for a given subject.

    Parameters
    ----------
    levels : (no_event, event), optional
        As for `ProbitLink`.
    """

    noise: ClassVar[Noise] = LogisticNoise()
