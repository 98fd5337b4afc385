"""A small table, and ways to read it without fitting."""

import numpy as np
import pandas as pd
from hypothesis import settings

import fpmodel as fp
from fpmodel.data.training import prepare

seeded = settings(max_examples=8, derandomize=True, deadline=None, database=None)
PROBIT = fp.ProbitLink()


def visits(n_subjects=24, n_times=6):
    """Sorted by subject and time, with outcomes `y` (binary), `grade` and `value` (measured)."""
    rng = np.random.default_rng(5)
    subject, time = np.divmod(np.arange(n_subjects * n_times), n_times)
    x = rng.normal(size=n_subjects)[subject]
    value = 0.5 * x + 0.7 * rng.normal(size=n_subjects)[subject] + rng.normal(size=len(x))
    about = {"x": x, "arm": np.array(["b", "c", "a"])[subject % 3], "dose": 10 * (subject % 4)}
    outcomes = {"y": (value > 0) * 1, "grade": np.digitize(value, [-0.5, 0.5]), "value": value}
    flag = subject < n_subjects / 2
    return pd.DataFrame({"subject": subject, "time": time, "flag": flag} | about | outcomes)


def read(formula, table, link=PROBIT, domain=None):
    return prepare(formula, table, "subject", "time", link, domain)


def panel_of(formula, table, link=PROBIT):
    return read(formula, table, link)[1].panel


def assert_same_panel(one, other, atol=0.0):
    for name in ("offsets", "times", "outcomes", "design", "row_design"):
        np.testing.assert_allclose(
            getattr(one, name), getattr(other, name), rtol=0, atol=atol, strict=True
        )
