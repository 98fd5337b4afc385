"""The latent Gaussian curves."""

from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from attrs.validators import instance_of, optional

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import role, whole
from fpmodel.data.panel import Panel
from fpmodel.model.bases import Basis, BSplineBasis, time_rule
from fpmodel.model.parameters import Parameters


class PrincipalComponents(NamedTuple):
    """Principal components on [0, 1], largest first.

    Attributes
    ----------
    eigenvalues : (component,)
    functions : (basis, component)
        Eigenfunctions are `process.values(times, ...) @ functions`.
    scores : (basis, component)
        A curve whose weights differ from its mean's by `z` has the scores `z @ scores`.
    """

    eigenvalues: Floats
    functions: Floats
    scores: Floats


@attrs.frozen
class LatentGaussianProcess:
    """Z_i(t) = e(t)' z_i, with weights z_i ~ N(B' x_i, Sigma).

    Times are on [0, 1] throughout. `standardized` divides by sqrt(K(t, t)) at each time.
    A subclass can restrict the parameters by overriding `restrict`.

    Parameters
    ----------
    basis : Basis
    pointwise : bool, optional
        With True, yes/no and graded outcomes are standardized at each time, as in the paper, so the
        noise has the same share of the variance at all times. With False they are standardized
        once, by the geometric mean of K(t, t) over the rows, and K(t, t) is free, as in a mixed
        model. The default is True for independent curves, and False for nested ones. It is False
        with random slopes or with `by`.
    by : str, optional
        A column whose groups each get a covariance of their own, drawn toward a common one.
    rank : int, optional
        The number of principal components that the curves have. By default it is that of the basis.
    """

    basis: Basis = attrs.field(factory=BSplineBasis, validator=role(Basis))
    pointwise: bool | None = attrs.field(
        default=None, validator=optional(instance_of(bool)), kw_only=True
    )
    by: str | None = attrs.field(default=None, validator=optional(instance_of(str)), kw_only=True)
    rank: int | None = attrs.field(default=None, validator=optional(whole(1)), kw_only=True)

    def resolve(self, panel: Panel) -> Self:
        """A copy with any setting that was left open chosen from the data."""
        fields = [each for each in attrs.fields(type(self)) if each.init]
        settings = {each.alias: getattr(self, each.name) for each in fields}
        for name in ("pointwise", "by", "rank"):
            if settings[name] is None:
                del settings[name]  # which a subclass's own __init__ need not take
        settings["basis"] = self.basis.resolve(panel)
        return type(self)(**settings)

    def own_parameters(self, parameters: Parameters) -> dict[str, float]:
        """The named values of `parameters.process`, which the history records."""
        return {f"[{index}]": float(value) for index, value in enumerate(parameters.process)}

    def kernel_family(self) -> Any:
        """The `KernelFamily` that Sigma must lie in, or None if it is free of one."""
        return None

    def restrict(self, parameters: Parameters) -> Parameters:
        """The nearest parameters that this process allows; applied after every update."""
        factor = parameters.factor
        if self.rank is None or factor.shape[1] <= self.rank:
            return parameters
        largest = np.linalg.eigh(factor.T @ self.basis.gram() @ factor)[1][:, -self.rank :]
        return attrs.evolve(parameters, covariance=factor @ largest @ largest.T @ factor.T)

    def values(self, times: Floats, parameters: Parameters, standardized: bool) -> Floats:
        """The matrix that takes weights to curve values: shape (time, basis)."""
        values = self.basis.evaluate(times)
        if not standardized:
            return values
        return values / np.sqrt(parameters.variances(values))[:, None]

    def coef(self, times: Floats, parameters: Parameters, standardized: bool) -> Floats:
        """beta(t), or the standardized alpha(t): shape (term, time)."""
        return parameters.coef @ self.values(times, parameters, standardized).T

    def covariance(self, times: Floats, parameters: Parameters, standardized: bool) -> Floats:
        """K(s, t), or the correlation R(s, t): shape (time, time)."""
        loadings = self.values(times, parameters, standardized) @ parameters.factor
        return loadings @ loadings.T

    def components(self, parameters: Parameters, standardized: bool) -> PrincipalComponents:
        """The eigen-decomposition of the covariance operator."""
        return components_of(self, parameters, standardized, parameters.factor)


def components_of(
    process: LatentGaussianProcess, parameters: Parameters, standardized: bool, factor: Floats
) -> PrincipalComponents:
    """Of the part of the curves whose weights have the covariance `factor` @ `factor`.T."""
    nodes, weights = time_rule(process.basis)
    values = process.values(nodes, parameters, standardized)
    gram = (values.T * weights) @ values if standardized else process.basis.gram()
    eigenvalues, rotation = np.linalg.eigh(factor.T @ gram @ factor)
    order = np.flatnonzero(eigenvalues > 1e-12 * eigenvalues[-1])[::-1]
    eigenvalues = eigenvalues[order]
    functions = factor @ rotation[:, order] / np.sqrt(eigenvalues)
    # Weight toward late times, so that a slope as well as a level gets a steady sign.
    functions *= np.where((weights * nodes) @ values @ functions < 0, -1, 1)
    return PrincipalComponents(eigenvalues, functions, gram @ functions)
