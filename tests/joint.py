"""Simulated studies with several outcomes, or with dropout that follows the unseen curve."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import fpmodel as fp

VISITS = np.linspace(0, 1, 7)
CUTS = np.array([-0.3, 0.7])
NOISE_SD = 0.6
LINKS = {
    "measured": fp.GaussianLink(),
    "yes/no": fp.ProbitLink(),
    "graded": fp.OrdinalLink(),
    "counted": fp.PoissonLink(),
}


def seen_as(kind, latent, rng):
    if kind == "counted":
        return rng.poisson(np.exp(1 + 0.6 * latent))
    return {"measured": latent, "yes/no": 1 * (latent > 0), "graded": CUTS.searchsorted(latent)}[
        kind
    ]


def shapes(times):
    """(..., 3): a level, a trend and a wave, whose squares add up to the curves' variance."""
    return np.stack(
        [0.8 + 0 * times, 1.2 * (times - 0.5), 0.4 * np.cos(2 * np.pi * times)], axis=-1
    )


def true_correlation(correlations, times):
    squares = shapes(np.asarray(times)) ** 2
    return squares @ np.broadcast_to(correlations, 3) / squares.sum(axis=-1)


def correlated(correlation, shape, count, rng):
    """(count, ...): standard normals, of which every two have this correlation."""
    common, *own = rng.standard_normal((count + 1, *shape))
    return np.sqrt(correlation) * common + np.sqrt(1 - np.asarray(correlation)) * np.array(own)


def several(kinds, n, rng, correlations=0.5, noise_correlation=0.0, irregular=False, effect=0.5):
    """Columns y0, y1, ... of these `kinds`. `correlations` may be one for each of the shapes."""
    times = np.sort(rng.random((n, len(VISITS)))) if irregular else np.tile(VISITS, (n, 1))
    arm = np.arange(n)[:, None] % 2 + 0 * times.astype(int)
    curves = np.vecdot(
        correlated(np.asarray(correlations), (n, 1, 3), len(kinds), rng), shapes(times)
    )
    noise = NOISE_SD * correlated(noise_correlation, times.shape, len(kinds), rng)
    latent = 0.3 * times - 0.2 + effect * arm * times + curves + noise
    columns = {
        "subject": np.arange(n).repeat(len(VISITS)),
        "time": times.ravel(),
        "arm": arm.ravel(),
    }
    outcomes = {f"y{k}": seen_as(kind, latent[k].ravel(), rng) for k, kind in enumerate(kinds)}
    return pd.DataFrame(columns | outcomes)


def fit_several(kinds, table, terms="arm", **settings):
    links = {f"y{k}": LINKS[kind] for k, kind in enumerate(kinds)}
    runner = fp.AMCEM(link=links, n_threads=1, **settings)
    return runner.fit(
        [f"{name} ~ {terms}" for name in links], table, domain=(0, 1), seed=1, progress=False
    )


def leaving(kind, n, rng, association=0.8, hazard=False, noise_sd=NOISE_SD):
    """The rows of those who were seen, and every subject's outcome at the last visit.

    About half leave. `drop` says that a visit was the last, and `end` and `event` say when the
    subject left if that has a `hazard`.
    """
    times, arm = np.linspace(0, 1, 601), np.arange(n)[:, None] % 2
    curves = 0.3 * times - 0.2 + 0.5 * arm * times + rng.standard_normal((n, 3)) @ shapes(times).T
    at_visits = curves[:, ::100]
    y = seen_as(kind, at_visits + noise_sd * rng.standard_normal(at_visits.shape), rng)
    if hazard:
        totals = np.cumsum(0.65 * np.exp(association * curves[:, 1:]), axis=1) / 600
        steps = np.sum(totals < rng.exponential(size=(n, 1)), axis=1, keepdims=True)
        end = np.minimum((steps + rng.random((n, 1))) / 600, 1)
        columns, is_seen = {"end": end, "event": 1 * (end < 1)}, end >= VISITS
    else:
        drop = 1.0 * (
            rng.random(y.shape) < ndtr(association * at_visits - 1.2 - 0.15 * association)
        )
        is_seen, drop[:, -1] = np.cumsum(drop, axis=1) - drop == 0, np.nan
        columns = {"drop": drop}
    columns |= {"subject": np.arange(n)[:, None], "time": VISITS, "arm": arm, "y": y}
    table = pd.DataFrame(
        {name: np.broadcast_to(each, y.shape).ravel() for name, each in columns.items()}
    )
    return table[is_seen.ravel()].reset_index(drop=True), table.query("time == 1")


def fit_leaving(kind, table, term="current(y)", **settings):
    name, link = ("event", fp.HazardLink("end")) if "end" in table else ("drop", fp.ProbitLink())
    runner = fp.AMCEM(link={"y": LINKS[kind], name: link}, n_threads=1, **settings)
    formulas = ["y ~ arm", f"{name} ~ {term}" + " + constant(1)" * (name == "drop")]
    return runner.fit(formulas, table, seed=1, progress=False)


def true_last_means(kind):
    """(arm,): the mean, the chance, or the chance of the top grade."""
    means, sd = np.array([0.1, 0.6]), np.sqrt(np.sum(shapes(np.ones(1)) ** 2) + NOISE_SD**2)
    return means if kind == "measured" else ndtr((means - CUTS[1] * (kind == "graded")) / sd)
