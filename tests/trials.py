"""Two-arm trials on any schedule, with a known mean."""

import numpy as np
import pandas as pd

SUBJECT_SD, NOISE_SD = 0.8, 0.6


def onset(t, trt):
    return -1.5 * trt * (1 - np.exp(-t / 2))


def trial(times, n, mean, seed=0):
    """`times` is (visit,) or (subject, visit). z has unit variance about the mean; y is z > 0."""
    rng = np.random.default_rng(seed)
    times = np.broadcast_to(np.asarray(times, dtype=float), (n, np.shape(times)[-1]))
    subject = np.repeat(np.arange(n), times.shape[1])
    table = pd.DataFrame({"subject": subject, "time": times.ravel(), "trt": subject % 2})
    z = mean(table["time"].to_numpy(), table["trt"].to_numpy())
    z = z + SUBJECT_SD * rng.standard_normal(n)[subject]
    z = z + NOISE_SD * rng.standard_normal(len(table))
    return table.assign(z=z, y=(z > 0).astype(int))
