"""How the fixtures `fit-format-4-*.nc` were made. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import fpmodel as fp

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLE, ANSWERS = FIXTURES / "format-4-table.csv", FIXTURES / "format-4-answers.json"
TIMES = [1, 3]


def path_of(name):
    return FIXTURES / f"fit-format-4-{name}.nc"


def answers(fit, table):
    """The estimates, their errors, and predictions for two subjects."""
    arrays = {
        "coef": fit.coef(TIMES),
        "covariance": fit.covariance(TIMES),
        "se": fit.bands(TIMES)["se"],
        "intervals": fit.intervals()["estimate"],
        **fit.predict(table.query("subject < 2"), TIMES).data_vars,
    }
    return {name: values.values.tolist() for name, values in arrays.items()}


def simulated_table():
    rng, (subject, time) = np.random.default_rng(1), np.divmod(np.arange(192), 4)
    level, slope, age = rng.normal(size=(3, 48))[:, subject]
    item, (dose, noise) = rng.integers(8, size=192), rng.normal(size=(2, 192))
    arm, weeks = subject % 2, rng.uniform(1, 2, size=192)
    latent = level * (1 + arm / 2) + arm * time / 4
    table = {
        "subject": subject,
        "time": time,
        "visit": [f"Week {each}" for each in time],
        "arm": np.array(["a", "b"])[arm],
        "age": age,
        "dose": dose,
        "item": item,
        "weeks": weeks,
        "weight": 1 + subject % 3,
        "stratum": subject // 12,
        "psu": subject // 3,
        "z": latent + (1 + slope) * dose / 2 + noise / 2,
        "y": (level + np.sin(2 * age) + rng.normal(size=8)[item] + noise > 0) * 1,
        "count": rng.poisson(weeks * np.exp(1 + latent / 3) * rng.gamma(2, 1 / 2, size=192)),
        "score": np.where((time == 3) & (subject % 5 == 0), np.nan, latent + noise),
    }
    return pd.DataFrame(table).round(3)


def fits(table):
    def runner(link, **covariance):
        process = fp.LatentGaussianProcess(fp.BSplineBasis(3), **covariance)
        return fp.AMCEM(process=process, link=link, n_draws=4, tolerance=0.1)

    usual = {"table": table, "seed": 1, "progress": False}
    survey = {"weights": "weight", "strata": "stratum", "cluster": "psu"}
    return {
        "slopes": runner(fp.GaussianLink(), by="arm", rank=2).fit(
            "z ~ arm + constant(dose) + (dose | subject)", **usual
        ),
        "items": runner(fp.ProbitLink()).fit("y ~ constant(s(age)) + (1 | item)", **usual),
        "survey": runner(fp.NegativeBinomialLink()).fit(
            ["count ~ arm + offset(log(weeks))", "size ~ arm"], **survey, **usual
        ),
        "visits": fp.AMCEM.by_visit(fp.GaussianLink()).fit("score ~ arm", time="visit", **usual),
    }


if __name__ == "__main__":
    simulated_table().to_csv(TABLE, index=False)
    table, expected = pd.read_csv(TABLE), {}
    for name, fit in fits(table).items():
        expected[name] = answers(fit, table)
        fit.save(path_of(name), draws=False)
    ANSWERS.write_text(json.dumps(expected) + "\n")
