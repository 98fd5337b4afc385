"""Studies that hold one ordinary mistake, or with `size=0` none.

Each gives a table whose column y is the latent value, and the formula that would be tried first.
"""

import numpy as np
import pandas as pd


def grid(n, visits):
    subject = np.repeat(np.arange(n), visits)
    return pd.DataFrame({"subject": subject, "time": np.tile(np.arange(visits), n)})


def stepped_wedge(rng, n=240, size=1.0, clinics=24):
    """Clinics begin the treatment in turn, and its benefit builds up."""
    table = grid(n, 7)
    outer = table["subject"] % clinics
    exposure = (table["time"] - outer % 6).clip(lower=0)
    effect = size * np.array([0, 0, 0.15, 0.5, 0.8, 1, 1])[exposure] + 0.1 * table["time"] - 0.5
    level = rng.normal(0, 0.4, clinics)[outer] + rng.standard_normal(n)[table["subject"]]
    y = rng.normal(effect + level, 0.6)
    return table.assign(outer=outer, trt=(exposure > 0) * 1, y=y), "y ~ constant(trt)"


def staggered(rng, n=300, size=1.0):
    """Each subject begins at a visit of its own, or never."""
    table = grid(n, 7)
    exposure = table["time"] - rng.integers(1, 9, n)[table["subject"]]
    effect = (exposure >= 0) * (0.3 + 1.5 * size * (1 - np.exp(-exposure.clip(lower=0) / 1.5)))
    y = rng.normal(effect - 0.5 + rng.normal(0, 0.8, n)[table["subject"]], 0.6)
    return table.assign(trt=(exposure >= 0) * 1, y=y), "y ~ constant(trt)"


def contextual(rng, n=300, size=0.8):
    """Changing v does nothing, but subjects with a high usual v have a high y."""
    table = grid(n, 4)
    trait, level = rng.standard_normal((2, n))[:, table["subject"]]
    y = rng.normal(size * trait + 0.6 * level, 0.8)
    return table.assign(v=rng.normal(trait, 0.6), y=y), "y ~ constant(v)"


def diary(rng, n=100, size=1.0, visits=10):
    """Subjects' responses to v have the sd `size`."""
    table = grid(n, visits)
    trait, level, slope = rng.standard_normal((3, n))[:, table["subject"]]
    v = rng.normal(0.5 * trait)
    y = rng.normal((0.5 + size * slope) * v + level)
    return table.assign(v=v, y=y), "y ~ constant(v)"


def unequal_correlation(rng, n=300, size=0.5):
    """Both arms have the same distribution at each visit. Their correlations are `size` apart."""
    table = grid(n, 6).eval("x = subject % 2")
    correlation = 0.55 + size * (table["x"] - 0.5)
    level = np.sqrt(correlation) * rng.standard_normal(n)[table["subject"]]
    return table.assign(y=rng.normal(level - 1, np.sqrt(1 - correlation))), "y ~ x"


def skewed_levels(rng, n=300, size=1):
    """Exponential levels, whose skewness is 2."""
    return _with_levels(rng, rng.exponential(size=n) - 1 if size else rng.standard_normal(n))


def two_groups(rng, n=300, size=0.95):
    """Half of the levels lie about `size` standard deviations up, and half as far down."""
    return _with_levels(rng, rng.normal(size * rng.choice([-1, 1], n), np.sqrt(1 - size**2)))


def _with_levels(rng, levels):
    table = grid(len(levels), 6).eval("x = subject % 2")
    mean = 0.1 * table["x"] * table["time"] - 0.3
    return table.assign(y=rng.normal(mean + 0.8 * levels[table["subject"]], 0.6)), "y ~ x"


def feedback(rng, n=300):
    """No mistake: a dose rises after a bad visit, and its effect is as the formula says."""
    levels, doses, outcomes = rng.normal(0, 0.8, n), [np.zeros(n)], []
    for _ in range(6):
        outcomes.append(rng.normal(levels - 0.3 * doses[-1], 0.6))
        doses.append(np.minimum(doses[-1] + (outcomes[-1] > 0) * (rng.random(n) < 0.6), 3))
    table = grid(n, 6).assign(dose=np.ravel(doses[:-1], "F"), y=np.ravel(outcomes, "F"))
    return table, "y ~ constant(dose)"
