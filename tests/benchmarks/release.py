"""Whole default fits, side by side with another installation of fpmodel.

FPMODEL_OTHER_PYTHON names the interpreter of that installation. Both run this file as a script.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fpmodel as fp


def case(name):
    """The link, the formula, the table and the other arguments of a fit."""
    folder = Path(os.environ["FPMODEL_DATA"])
    if name == "NHANES":
        table, options = pd.read_csv(folder / "nhanes_activity.csv.gz"), {"time": "minute"}
        return fp.ProbitLink(), "active ~ age + gender", table, {"subject": "id", **options}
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


def side_by_side(groups, n_seeds):
    from tests.benchmarks.fits import Absent

    if "FPMODEL_OTHER_PYTHON" not in os.environ:
        raise Absent("FPMODEL_OTHER_PYTHON does not name another installation's interpreter")
    found = {"this": {}, "other": {}}
    for names in groups:
        for side, python in zip(
            found, (sys.executable, os.environ["FPMODEL_OTHER_PYTHON"]), strict=True
        ):
            # Away from the checkout, so that each interpreter finds its own package.
            with tempfile.TemporaryDirectory() as folder:
                command = [python, "-I", __file__, str(n_seeds), *names]
                found[side] |= json.loads(subprocess.check_output(command, cwd=folder))
    return pd.concat(
        {side: pd.DataFrame.from_dict(each, "index") for side, each in found.items()}, axis=1
    )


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
    print(json.dumps({name: measure(name, int(sys.argv[1])) for name in sys.argv[2:]}))
