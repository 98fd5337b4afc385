"""The Monte Carlo error of iterates whose M-step takes partial steps, as SAEM's does.

Such iterates look steady because each inherits the error of the last, so their own spread says
little. The error is carried forward instead, from the noise that the full steps showed.
"""

from collections.abc import Sequence

import numpy as np

from fpmodel.base.arrays import Floats

# The share of an error that a full EM step keeps, for the slowest of the watched groups.
_RATE = 0.8
# Steps that show the noise of an E-step: SAEM's usual burn-in.
_N_STEPS = 10


def inherited_error(groups: Sequence[Floats], sizes: Floats, draws: Floats, window: int) -> float:
    """Of the mean of the last `window` iterates, for the worst group.

    Each group is (step + 1, quantity). `sizes` and `draws` are (step,).
    """
    stop = max(int(np.argmax(sizes < 1)), _N_STEPS)
    early = slice(stop - _N_STEPS, stop)
    unit = (np.sqrt(draws) / sizes)[early, None]
    noise = max(np.var(np.diff(g, axis=0)[early] * unit, axis=0, ddof=1).mean() for g in groups)
    total = reach = 0.0
    for back, (size, count) in enumerate(zip(sizes[::-1], draws[::-1], strict=True)):
        reach += (back < window) / window
        total += (size * reach) ** 2 / count
        reach *= 1 - size * (1 - _RATE)
    return float(np.sqrt(noise * total))
