"""A three-arm trial with every kind of covariate and outcome."""

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtr

import fpmodel as fp
from tests.helpers import quick_fit


def _table(n=90):
    rng = np.random.default_rng(1)
    people = {"arm": np.resize(["a", "b", "c"], n), "age": rng.uniform(30, 80, n).round(1)}
    people |= {"sex": rng.choice(["f", "m"], n), "smokes": rng.random(n) < 0.4}
    people |= {"site": rng.integers(1, 4, n), "subject": [f"p{i:02}" for i in range(n)]}
    table = pd.DataFrame(people).merge(pd.DataFrame({"time": range(6)}), how="cross")
    table["dose"] = rng.integers(0, 4, len(table))
    z = (table["arm"] == "b") * (0.3 + table["time"] / 5 + (table["sex"] == "m") / 2)
    z += (table["age"] - 60) / 20 + (table["dose"] - 2) / 3
    z += np.repeat(rng.normal(size=n), 6) + rng.normal(size=len(table)) * 0.8
    grade = pd.cut(z, [-99, -0.7, 0.7, 99], labels=["none", "mild", "bad"])
    return table.assign(z=z, y=(z > 0).astype(int), grade=grade, size=np.exp(z))


TABLE = _table()


def fit_of(formula, table=TABLE, **options):
    if formula.startswith("z"):
        options.setdefault("link", fp.TobitLink())
    return quick_fit(formula, table, **{"stopping": fp.AfterIterations(0)} | options)


@attrs.frozen
class BareLink(fp.Link):
    """The event is a low latent value."""

    standardized = True

    def encode(self, outcome, table):
        return outcome.to_numpy(float)

    def intervals(self, outcomes, parameters):
        return np.where(outcomes > 0, -np.inf, 0), np.where(outcomes > 0, 0, np.inf)


@attrs.frozen
class LowLink(BareLink):
    def probability(self, mean, sd, parameters):
        return ndtr(-mean / sd)

    def simulate(self, latent, parameters, table):
        return (latent < 0).astype(int)
