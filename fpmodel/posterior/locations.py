"""B, gamma, the link's parameters and the smoothing weights, as unconstrained numbers."""

from collections.abc import Callable

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.likelihood import Likelihood
from fpmodel.model.guess import flat_guess
from fpmodel.model.parameters import Parameters, as_locations
from fpmodel.model.problem import Problem
from fpmodel.priors.penalty import VAGUE, CurvePenalty

# The log of a smoothing standard deviation over its prior mean starts within these.
_FIRST = -3.0, 1.0


class Locations:
    """Less their `centre`, and in standard deviations of W, which at the estimate is `unit`.

    Under a `penalty`, the curves have independent normal coordinates, whose precisions are sums
    over the smoothing weights. Each weight's inverse root has an exponential law. As with the
    effects, a coordinate is measured from its approximate posterior given the weights. `reach`
    is its prior standard deviation in that measure.
    """

    def __init__(
        self,
        problem: Problem,
        estimate: Parameters,
        unit: float,
        penalty: CurvePenalty | None,
        multiplier: float,
    ) -> None:
        self.centre = penalty.centre.copy() if penalty else flat_guess(problem).locations
        self._is_proper = penalty is not None
        self._increasing = problem.link.increasing
        size = self._size = len(self.centre) - len(estimate.link)
        if self._increasing:
            self.centre[size:] = 0
        self._axes, self._base = np.eye(size), np.zeros(size)
        forms, logs = [], []
        for group in penalty.groups if penalty else ():
            diagonals = np.einsum(
                "jk,ajl,lk->ak", group.axes, [group.base, *group.forms], group.axes
            )
            for places, weights in zip(group.places, group.weights, strict=True):
                self._axes[np.ix_(places, places)], self._base[places] = group.axes, diagonals[0]
                for own, weight, usual in zip(
                    diagonals[1:], weights, group.usual_weights, strict=True
                ):
                    if own.any():
                        forms.append(np.zeros(size))
                        forms[-1][places] = multiplier * usual * own.clip(0)
                        logs.append(np.clip(np.log(usual / weight) / 2, *_FIRST))
        self._forms = np.reshape(forms, (len(forms), size))
        found = Likelihood(problem).information(estimate.of_full_rank(1e-8))
        information = unit**2 * found.about_locations[:size, :size]
        self._told = np.einsum("jk,jk->k", self._axes, information @ self._axes).clip(1e-8)
        offset = (estimate.locations - self.centre) / unit
        along, link = np.linalg.solve(self._axes, offset[:size]), offset[size:]
        self._pulls = self._told * along + unit * as_locations(found.gradient)[:size] @ self._axes
        precisions = self._base + np.exp(-2 * np.array(logs)) @ self._forms
        total = self._told + precisions
        self.reach = np.sqrt(total / (precisions if penalty else VAGUE))
        link = np.log(np.diff(link, prepend=0)) if self._increasing else link
        self.initial = np.concatenate([(along - self._pulls / total) * np.sqrt(total), link, logs])

    def at(self, vector: Floats) -> tuple[Floats, float, Callable[[Floats], Floats]]:
        """The offsets, the log density with its Jacobian, and the chain rule, which adds that."""
        size, count = self._size, len(self.centre)
        normals, link, logs = vector[:size], vector[size:count], vector[count:]
        sds = np.exp(logs)
        weights = sds**-2
        precisions = self._base + weights @ self._forms
        variances = 1 / (precisions + self._told)
        roots = np.sqrt(variances)
        mean, noise = variances * self._pulls, roots * normals
        along = mean + noise
        shrunk, value = precisions * along, 0.0
        if self._is_proper:
            value = (np.log(precisions * variances).sum() - shrunk @ along) / 2 + (logs - sds).sum()
        offsets, vague = self._axes @ along, VAGUE * self._is_proper
        if link.size:
            gaps = np.exp(link) if self._increasing else link
            value += link.sum() * self._increasing - vague * (gaps @ gaps) / 2
            offsets = np.concatenate([offsets, gaps.cumsum() if self._increasing else gaps])

        def pullback(gradient: Floats) -> Floats:
            by_along, by_link = gradient[:size] @ self._axes - shrunk, gradient[size:]
            by_logs = logs
            if logs.size:
                doubled = 1 / precisions - along**2 - variances * (1 + by_along * (mean + along))
                by_logs = 1 - sds - weights * (self._forms @ doubled)
            if self._increasing:
                by_link = (
                    1 + gaps * (by_link[::-1].cumsum()[::-1] - vague * gaps) if link.size else link
                )
            elif link.size:
                by_link = by_link - vague * link
            return np.concatenate([by_along * roots, by_link, by_logs])

        return offsets, value, pullback
