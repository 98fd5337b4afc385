"""The check of a distribution of noise."""

from collections.abc import Callable
from numbers import Real

import numpy as np
from scipy.special import ndtr

from fpmodel.base.arrays import Floats
from fpmodel.model.likelihoods.noise import MAX_PARTS, Noise
from fpmodel.testing.contract import Contract


def check_noise(noise: Noise, cdf: Callable[[Floats], Floats] | None = None) -> None:
    """Check that the mixture is a distribution, and that it is the one that was meant.

    Parameters
    ----------
    noise : Noise
    cdf : callable, optional
        The distribution function of noise / sigma. The mixture's must be within 0.002 of it.

    Raises
    ------
    ContractError
    """
    contract = Contract(noise, Noise)
    chances, variances = contract.pair(contract.call("mixture"), "mixture", "chances, variances")
    chances = contract.array(np.asarray(chances), "chances", (None,))
    variances = contract.array(np.asarray(variances), "variances", chances.shape)
    contract.require(len(chances) <= MAX_PARTS, f"a mixture has at most {MAX_PARTS} parts")
    contract.require(np.all(chances >= 0), "chances must not be negative")
    contract.close(chances.sum(), 1, "chances must add up to 1", tolerance=1e-6)
    contract.require(np.all(variances > 0), "variances must be positive")
    unit = contract.get("link_unit")
    contract.require(
        isinstance(unit, Real) and float(unit) > 0, "link_unit must be a positive number"
    )
    if cdf is not None:
        points = np.geomspace(1e-2, 1e2, 200) * np.array([[-1], [1]])
        mixed = ndtr(points[..., None] / np.sqrt(variances)) @ chances
        contract.close(mixed, cdf(points), "the mixture must match cdf", tolerance=0.002)
