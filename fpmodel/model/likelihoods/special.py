"""Special functions that keep their digits, so that they can be differenced."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from fpmodel.base.arrays import Floats


def softplus(x: Floats) -> Floats:
    """log(1 + exp(x)). It is several times as fast as `np.logaddexp`."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def stirling_error(x: Any) -> Floats:
    """log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, by its series for large x (Loader
    2000)."""
    small, large = np.minimum(x, 30), np.maximum(x, 30)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    inverse = large**-2.0
    series = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / large
    return np.where(x < 30, direct, series)
