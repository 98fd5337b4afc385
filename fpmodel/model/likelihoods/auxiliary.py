"""The likelihood's own parameters at each row, when formulas make them depend on covariates.

With the row's design d, which is centred, and coefficients delta:

    a named parameter, on its scale      phi_j = phi + d_j' delta
    the noise                            log sigma_j^2 = log sigma^2 + d_j' delta
    each gap between thresholds          log g_j = log g + d_j' delta

So phi, sigma^2 and the gaps g are those of an average row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from scipy.special import expit, logit

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.model.parameters import Parameters


class Scale(NamedTuple):
    """From a parameter to the whole real line, on which it is estimated, and `back`."""

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]


SCALES = {
    None: Scale(np.asarray, np.asarray),
    "log": Scale(np.log, np.exp),
    "logit": Scale(logit, expit),
}


class Auxiliary(NamedTuple):
    """The likelihood's own parameters.

    Attributes
    ----------
    link : (k,), or (k, ...) if they differ between rows
    noise_variance : float, or (...)
    """

    link: Floats
    noise_variance: Any

    @classmethod
    def typical(cls, parameters: Parameters) -> Self:
        return cls(parameters.link, parameters.noise_variance)

    def take(self, rows: Ints | slice | int) -> "Auxiliary":
        """Along the first axis of the rows."""
        link, noise = self
        return Auxiliary(
            link[:, rows] if link.ndim > 1 else link, noise[rows] if np.ndim(noise) else noise
        )

    def moved(self, step: Floats) -> "Auxiliary":
        """With a `step` (k,) added to `link`."""
        return self._replace(link=(self.link.T + step).T)


@attrs.frozen(eq=False)
class AuxiliaryModel:
    """`targets` (column, k + 1) says which parameters each column of d moves. The last of them is
    log sigma^2. The others are thresholds if they are `increasing`."""

    targets: Bools
    increasing: bool

    @property
    def size(self) -> int:
        return int(self.targets.sum())

    def coefficients(self, parameters: Parameters) -> Floats:
        """(column, k + 1): delta."""
        coefficients = np.zeros(self.targets.shape)
        coefficients[self.targets] = parameters.link_coef
        return coefficients

    def at(self, parameters: Parameters, design: Floats) -> Auxiliary:
        """At rows whose `design` has the shape (..., column)."""
        link, noise_variance = Auxiliary.typical(parameters)
        if not self.targets.size:
            return Auxiliary(link, noise_variance)
        change = design @ self.coefficients(parameters)
        if self.targets[:, -1].any():
            noise_variance = noise_variance * np.exp(change[..., -1])
        if self.targets[:, :-1].any():
            if self.increasing:
                link = np.cumsum(np.diff(link, prepend=0) * np.exp(change[..., :-1]), axis=-1)
            else:
                link = link + change[..., :-1]
            link = np.moveaxis(link, -1, 0)
        return Auxiliary(link, noise_variance)

    def pullback(self, parameters: Parameters, design: Floats, by_row: Floats) -> Floats:
        """From derivatives (..., row, k + 1) in each row's parameters and log sigma^2, to those in
        the average row's parameters, delta and log sigma^2: (..., row, k + size + 1)."""
        if not self.targets.size:
            return by_row
        by_link, by_change = by_row[..., :-1], by_row
        if self.increasing:
            ratios = np.exp(design @ self.coefficients(parameters)[:, :-1])
            by_gaps = np.cumsum(by_link[..., ::-1], axis=-1)[..., ::-1] * ratios
            by_link = -np.diff(by_gaps, append=0)
            by_log_gaps = by_gaps * np.diff(parameters.link, prepend=0)
            by_change = np.concatenate([by_log_gaps, by_row[..., -1:]], axis=-1)
        columns, targets = np.nonzero(self.targets)
        by_coefficients = design[:, columns] * by_change[..., targets]
        return np.concatenate([by_link, by_coefficients, by_row[..., -1:]], axis=-1)
