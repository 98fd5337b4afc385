"""A table with every kind of term, and fits to it that make no Monte Carlo iterations."""

import numpy as np
import pandas as pd

import fpmodel as fp
from tests.helpers import quick_fit

KINDS = ("changing", "constant", "functional")
TRUTH = fp.Simulation(n_subjects=60, n_times=6, link=fp.TobitLink(), terms=KINDS)
FORMULA = TRUTH.formula


def _table():
    """`y` is measured and `event` binary. `state` changes, and `arm` and `clinic` do not."""
    table = TRUTH.sample(1)
    table["time"] = np.round(6 * table["time"])
    return table.assign(
        event=table["y"] > 0,
        grade=np.digitize(table["y"], [-1, 1]),
        state=np.random.default_rng(1).choice(["off", "low", "high"], len(table)),
        arm=np.array(["a", "b"])[table["subject"] % 2],
        clinic=table["subject"] // 3,
    )


TABLE: pd.DataFrame = _table()
CURVES = TRUTH.curves(TABLE)


def start_fit(formula=FORMULA, table=TABLE, **options):
    defaults = {"stopping": fp.AfterIterations(0)}
    defaults["link"] = fp.TobitLink() if formula.startswith("y") else fp.ProbitLink()
    defaults["curves"] = CURVES if "functional(f)" in formula else None
    return quick_fit(formula, table, **defaults | options)
