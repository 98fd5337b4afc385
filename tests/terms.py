"""Studies whose subjects differ in more than a curve, each with a known truth.

`z` is the latent value with its noise, and `y` says whether that is over 0.
"""

import numpy as np
import pandas as pd

NOISE_SD = 0.6


def visits(n_subjects, n_times):
    subject = np.repeat(np.arange(n_subjects), n_times)
    return pd.DataFrame(
        {"subject": subject, "time": np.tile(np.linspace(0, 1, n_times), n_subjects)}
    )


def observed(table, latent, rng):
    z = latent + NOISE_SD * rng.standard_normal(len(table))
    return table.assign(z=z, y=(z > 0).astype(int), count=rng.poisson(np.exp(latent / 2)))


def diary(n_subjects, n_times, rng, mean=0.5, sd=0.6, correlation=0.4):
    """Each has a level with an sd of 0.8, and its own `slope` on a standard normal `stress`."""
    table, (first, second) = visits(n_subjects, n_times), rng.standard_normal((2, n_subjects))
    slopes = mean + sd * (correlation * first + np.sqrt(1 - correlation**2) * second)
    subject, stress = table["subject"], rng.standard_normal(len(table))
    table = table.assign(stress=stress, slope=slopes[subject], arm=subject % 2)
    latent = 0.3 * table["time"] + 0.8 * first[subject] + table["slope"] * stress
    return observed(table, latent, rng)


def two_spreads(n_subjects, n_times, rng, sds=(0.5, 1.2)):
    """The arms have the same mean, and levels and trends with these `sds`."""
    table, effects = visits(n_subjects, n_times), rng.standard_normal((n_subjects, 2))
    subject = table["subject"]
    latent = effects[subject, 0] + effects[subject, 1] * (table["time"] - 0.5)
    table = table.assign(arm=np.array(["a", "b"])[subject % 2])
    return observed(table, latent * np.array(sds)[subject % 2], rng)


def experiment(n_subjects, n_items, rng, effect=0.0, sd=0.5):
    """All see every item once, in their own order. Half of the items are in the `condition`."""
    table = visits(n_subjects, n_items)
    item = rng.permuted(np.tile(np.arange(n_items), (n_subjects, 1)), axis=1).ravel()
    table = table.assign(item=item, condition=item % 2, arm=table["subject"] % 2)
    table["item_effect"] = sd * rng.standard_normal(n_items)[item]
    levels = 0.6 * rng.standard_normal(n_subjects)[table["subject"]]
    return observed(table, levels + table["item_effect"] + effect * table["condition"], rng)


def bend(age):
    return np.sin((age - 20) / 12)


def cohort(n_subjects, n_times, rng, effect=bend):
    """`age` is from 20 to 80 at entry."""
    table = visits(n_subjects, n_times)
    subject = table["subject"]
    table = table.assign(age=rng.uniform(20, 80, n_subjects)[subject], arm=subject % 2)
    return observed(
        table, effect(table["age"]) + 0.6 * rng.standard_normal(n_subjects)[subject], rng
    )


def survey(n_strata, n_times, rng, per_cluster=12):
    """Two clusters in each stratum. In the population `x` has no effect and z has the mean 0.3 t,
    but where x is 1 those with a high level are three times as likely to be sampled."""
    n_clusters = 2 * n_strata
    cluster = np.repeat(np.arange(n_clusters), 3 * per_cluster)
    of_strata = np.linspace(-0.4, 0.4, n_strata)[cluster // 2]
    level = of_strata + 0.25 * rng.standard_normal(n_clusters)[cluster]
    level += 0.7 * rng.standard_normal(len(cluster))
    x = rng.integers(2, size=len(cluster))
    chance = np.where(x, np.where(level > 0, 1 / 2, 1 / 6), 1 / 3)
    people = pd.DataFrame({"level": level, "x": x, "weight": 1 / chance})
    people = people.assign(stratum=cluster // 2, psu=cluster % 2)[rng.random(len(x)) < chance]
    table = visits(len(people), n_times).join(people.reset_index(drop=True), on="subject")
    return observed(table, table["level"] + 0.3 * table["time"], rng)
