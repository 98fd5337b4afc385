"""Whole default fits and their posteriors, side by side with another installation of fpmodel.

Both installations run this file as a script.
"""

import json
import os
import re
import sys
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import fpmodel as fp
from fpmodel.results.arviz.quantities import reported


def case(name):
    """The link, the formula, the table and the other arguments of a fit."""
    folder = Path(os.environ["FPMODEL_DATA"])
    if name == "NHANES":
        table, options = pd.read_csv(folder / "nhanes_activity.csv.gz"), {"time": "minute"}
        return fp.ProbitLink(), "active ~ age + gender", table, {"subject": "id", **options}
    if name == "attitudes":
        table, units = pd.read_csv(folder / "nested/attitudes.csv.gz"), ["district", "respond"]
        return fp.ProbitLink(), "all7 ~ male", table, {"subject": units, "time": "year"}
    about = json.loads((folder / "field/index.json").read_text())[name]
    links = {"probit": fp.ProbitLink(), "ordinal": fp.OrdinalLink()}
    link = links.get(about["link"]) or fp.TobitLink(about.get("lower"), about.get("upper"))
    table, formula = pd.read_csv(folder / f"field/{name}.csv.gz"), " + ".join(about["covariates"])
    return link, f"y ~ {formula or 1}", table, {"subject": "id", "time": "t"}


def gigabytes(kind):
    """Of this process, on Linux: "VmRSS" is its memory now, and "VmHWM" its most so far."""
    return int(re.search(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-9


def measure(name, n_seeds):
    """The spread between seeds is of the subjects' mean curves, in standard deviations of W.

    Memory is what the table and the fit add, since the installations may import different extras.
    """
    before, (link, formula, table, options) = gigabytes("VmRSS"), case(name)
    seconds, curves, kept = [], [], []
    for seed in range(1, n_seeds + 1):
        began = time.perf_counter()
        fit = fp.AMCEM(link=link).fit(formula, table, seed=seed, progress=False, **options)
        seconds.append(time.perf_counter() - began)
        kept.append(int((fit.history["phase"] == "settle").sum()))
        if n_seeds > 1:
            times = table["t"].quantile(np.linspace(0.02, 0.98, 24))
            means = fit.predict(table.drop_duplicates("id").drop(columns="y"), times)["latent"]
            curves.append(means / np.sqrt(np.diag(fit.covariance(times)) + fit.noise_variance))
    spread = float(np.sqrt(np.var(curves, axis=0, ddof=1).mean())) if curves else np.nan
    found = {"seconds": np.mean(seconds), "spread": spread, "GB": gigabytes("VmHWM") - before}
    if hasattr(fit, "bands"):
        began = time.perf_counter()
        fit.bands()
        found["errors' seconds"] = time.perf_counter() - began
        found["GB with errors"] = gigabytes("VmHWM") - before
    return found | {"settling": min(kept), "converged": fit.converged}


def measure_posterior(name):
    """The default call's chains, one after another, and the least effective size in the bulk."""
    import arviz as az

    link, formula, table, options = case(name)
    fit = fp.AMCEM(link=link, n_threads=1).fit(formula, table, seed=1, progress=False, **options)
    fit.sample(8, chains=1, tune=5, progress=False)
    began = time.process_time()
    posterior = fit.sample(seed=1, progress=False)
    seconds, chains = time.process_time() - began, np.reshape(posterior._sets, (4, -1)).tolist()
    sizes = az.ess(reported(posterior._record, chains, None))
    least = min(each.min().item() for each in sizes.values())
    return {"seconds": seconds, "least": least, "text": posterior._diagnosis.text}


def side_by_side(groups, n_seeds):
    from tests.benchmarks.installations import SIDES, printed_by

    found = {side: {} for side in SIDES}
    for names, side in product(groups, SIDES):
        found[side] |= printed_by(side, __file__, n_seeds, *names)
    return pd.concat(
        {side: pd.DataFrame.from_dict(each, "index") for side, each in found.items()}, axis=1
    )


def posteriors(_):
    from tests.benchmarks.field import tables
    from tests.benchmarks.installations import SIDES, printed_by

    ratios = []
    for name in [*dict(tables()), "attitudes"]:
        rates = []
        for side in SIDES:
            found = printed_by(side, __file__, "posterior", name)
            rates.append(found["least"] / found["seconds"])
            yield "{}, {}: {least:.0f} in {seconds:.0f} s; {text}".format(name, side, **found)
        ratios.append(rates[0] / rates[1])
    yield f"effective draws a CPU second: {gmean(ratios):.2f} times the other's, in geometric mean"


def twelve_tables(_):
    from tests.benchmarks.field import tables

    names = [name for name, _ in tables()]
    found = side_by_side([names[:6], names[6:]], n_seeds=5)
    yield found.drop(columns=["GB", "GB with errors"], level=1).round(4).to_string()
    seconds, spread = (found.xs(name, axis=1, level=1) for name in ("seconds", "spread"))
    totals = seconds.sum()
    yield f"in all, {totals.round(1).to_dict()} s: {totals['this'] / totals['other']:.2f} times"
    yield f"mean spread between seeds: {spread.mean().round(4).to_dict()}"


def nhanes(_):
    yield side_by_side([["NHANES"]], n_seeds=1).drop(columns="spread", level=1).round(2).to_string()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for warm in (fp.ProbitLink(), fp.TobitLink()):
        fp.AMCEM(link=warm).fit(
            "y ~ x", fp.Simulation(n_subjects=20, link=warm).sample(0), progress=False
        )
    kind, *names = sys.argv[1:]
    if kind == "posterior":
        print(json.dumps(measure_posterior(*names)))
    else:
        print(json.dumps({name: measure(name, int(kind)) for name in names}))
