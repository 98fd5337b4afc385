"""Two-arm trials with a few visits, a baseline covariate and dropout at random."""

from pathlib import Path

import numpy as np
import pandas as pd

import fpmodel as fp

WEEKS = np.array([2, 4, 8, 12])
CORRELATION = 0.4 + 0.6 * 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
LINKS = {
    "measured": fp.GaussianLink(),
    "yes/no": fp.ProbitLink(),
    "graded": fp.OrdinalLink(),
    "censored": fp.TobitLink(lower=-0.5),
    "counted": fp.PoissonLink(),
}
CUTS = [-0.7, 0.1, 0.9]
ROLES = {"time": "week", "seed": 1, "progress": False}


def latent_mean(base, arm, effect):
    """(subject, visit). The `effect` is reached at the last visit."""
    steps = np.arange(len(WEEKS))
    return 0.4 * base[:, None] + 0.15 * steps - 0.3 + effect * np.outer(arm, steps / steps[-1])


def planned_trial(kind, n, rng, effect=0.0):
    """Those with high outcomes leave more often, about 30% by the end. `full` is what they had."""
    arm, base = np.arange(n) % 2, rng.standard_normal(n)
    z = latent_mean(base, arm, effect) + rng.multivariate_normal(np.zeros(4), CORRELATION, n)
    y = {
        "measured": z,
        "yes/no": (z > 0).astype(int),
        "graded": np.digitize(z, CUTS),
        "censored": np.maximum(z, -0.5),
        "counted": rng.poisson(np.exp(1 + 0.6 * z)),
    }[kind]
    scores = (y[:, :-1] - y[:, 0].mean()) / y[:, 0].std()
    stays = rng.random(scores.shape) > 1 / (1 + np.exp(2.4 - 0.8 * scores))
    is_seen = np.cumprod(np.column_stack([np.ones(n), stays]), axis=1) > 0
    subject = np.repeat(np.arange(n), len(WEEKS))
    columns = {"subject": subject, "week": np.tile(WEEKS, n), "arm": arm[subject]}
    outcomes = {"full": y.ravel(), "y": np.where(is_seen, y, np.nan).ravel()}
    return pd.DataFrame(columns | {"base": base[subject]} | outcomes)


def by_visit(table, kind="measured", formula="y ~ base + arm", **settings):
    runner = fp.AMCEM.by_visit(LINKS[kind], n_threads=1, **settings)
    return runner.fit(formula, table.dropna(subset="y"), **ROLES)


def beat_the_blues():
    """With the first month's score as the covariate `base`."""
    table = pd.read_csv(Path(__file__).parent / "fixtures/btheb.csv").dropna()
    first = table.query("month == 0")[["subject", "bdi"]].rename(columns={"bdi": "base"})
    return table.merge(first).query("month > 0")
