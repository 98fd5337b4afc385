"""Small tables and models at the edges of what is valid, each fixed by a seed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import fpmodel as fp

VISITS = ["even", "own", "two times", "tied", "mostly single", "one has most"]
SHAPES = ["plain", "constant", "no noise", "no subjects", "rare", "none in a group", "exact"]
FORMULAS = [
    "y ~ 1",
    "y ~ arm",
    "y ~ arm * x",
    "y ~ x + twin",
    "y ~ arm + v",
    "y ~ constant(v) + constant(arm)",
    "y ~ 0 + group",
]
NOISES = [fp.GaussianNoise(), fp.GaussianNoise(), fp.LogisticNoise(), fp.StudentNoise()]
PROCESSES = [
    fp.LatentGaussianProcess(),
    fp.LatentGaussianProcess(),
    fp.KernelProcess(),
    fp.LatentGaussianProcess(fp.PolynomialBasis(1)),
    fp.LatentGaussianProcess(fp.FourierBasis()),
]


class Case(NamedTuple):
    """`about` says what was drawn, for the report of a failure."""

    runner: fp.AMCEM
    formula: str
    table: pd.DataFrame
    cluster: str | None
    about: str


def case(seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    n, visits, shape = pick([3, 4, 6, 6, 12, 12, 30, 60]), pick(VISITS), pick(SHAPES)
    table = _design(rng, n, visits)
    latent, unit = _latent(rng, table, shape), pick([1, 1, 1, 1e-12, 1e12])
    kind, noise = pick(["yes/no", "grades", "measured", "censored"]), pick(NOISES)
    cut = np.quantile(latent, 0.95 if shape == "rare" else 0.5)
    if shape == "none in a group":
        latent = np.where(table["arm"] == 0, np.minimum(latent, cut), latent)
    if kind == "yes/no":
        link, y = pick([fp.ProbitLink(), fp.LogitLink()]), (latent > cut) * 1
    elif kind == "grades":
        # The third grade is never used, and the last about once.
        cuts = np.sort([cut, cut + 0.5, cut + 0.5, latent.max() - 1e-9])
        link, y = fp.OrdinalLink(levels=range(5), noise=noise), np.searchsorted(cuts, latent)
    else:
        offset = pick([0, 0, 1e6])
        lower = (cut + offset) * unit if kind == "censored" else None
        link, y = fp.TobitLink(lower, noise=noise), (latent + offset) * unit
    table = table.assign(y=y, x=table["x"] * unit, time=table["time"] * pick([1, 1e-9, 1e9]))
    runner = fp.AMCEM(link=link, process=pick(PROCESSES), n_threads=1)
    formula, cluster = pick(FORMULAS), pick([None, None, None, "site"])
    about = f"{n} subjects, {visits}, {shape}, {kind}, unit {unit:g}, {formula}, {cluster}"
    return Case(runner, formula, table, cluster, f"{about}, {noise}, {runner.process}")


def _design(rng, n, visits):
    counts = np.full(n, rng.integers(2, 7))
    if visits in ("mostly single", "one has most"):
        counts[:], counts[0] = 1, 2 if visits == "mostly single" else 60
    subject = np.repeat(np.arange(n), counts)
    time = np.concatenate([np.arange(count) for count in counts])
    others = {"even": time, "two times": time % 2, "tied": subject % 3}
    x = rng.normal(size=n)
    return pd.DataFrame(
        {
            "subject": subject,
            "time": others.get(visits, rng.random(len(time))),
            "arm": subject % 2,
            "group": np.array(["a", "b", "c"])[subject % 3],
            "site": subject // 2,
            "x": x[subject],
            "twin": (x + 1e-5 * rng.normal(size=n))[subject],
            "v": rng.normal(size=len(time)),
        }
    )


def _latent(rng, table, shape):
    """With the shape "exact", the outcome is a function of the arm."""
    level, slope = rng.normal(size=(2, len(table)))[:, table["subject"]]
    noise, line = rng.normal(size=len(table)), level + slope * table["time"].to_numpy() / 3
    rest = {"constant": level, "no noise": line, "no subjects": noise, "exact": 0}
    return table["arm"].to_numpy() + rest.get(shape, line + noise / 2)
