"""Counts: held-out likelihood on three public tables, level and coverage, and time."""

import importlib.util
import json
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import fpmodel as fp
from tests.benchmarks import field
from tests.benchmarks.cohorts import forget_peak, memory
from tests.benchmarks.fits import Absent, data_file, in_fresh_process, timed
from tests.benchmarks.robustness import means_of, percentages
from tests.counts import EFFECT, latent_table, negative_binomial

SEED = 32
PUBLIC = {
    "a2_nb": ("y ~ trt + offset(log(weeks))", fp.NegativeBinomialLink()),
    "a4_binomial": ("y ~ 1", fp.BinomialLink("n")),
    "a5_zinb": ("docvis ~ female + outwork", fp.ZeroInflated(fp.NegativeBinomialLink())),
}
# The link that is fitted, and the size of the counts that it is given.
STUDIES = {
    "Poisson": (fp.PoissonLink(), np.inf),
    "Poisson, on overdispersed counts": (fp.PoissonLink(), 1.5),
    "negative binomial": (fp.NegativeBinomialLink(), 1.5),
    "binomial": (fp.BinomialLink("n"), None),
}
CELLS = list(product(STUDIES, [20, 80, 300]))
TIMES = np.linspace(0, 1, 6)


def public_tables():
    for name, (formula, link) in PUBLIC.items():
        reference = json.loads(data_file(f"exact/{name}.json").read_text())
        rows = pd.read_csv(data_file(f"exact/{reference['table']}.csv.gz"))
        yield reference, (formula, rows, link)


def held_out(_):
    for reference, case in public_tables():
        total, converged = field.held_out(*case)
        yield (
            f"{reference['table']}: {total:.1f}, against the mixed model's "
            f"{reference['held_out_loglik']:.1f}; converged={converged}"
        )


def level_scores(cell, index, **settings):
    """x has a constant effect, and z has none."""
    (name, n), rng = CELLS[cell], np.random.default_rng([SEED, cell, index])
    (link, size), table = STUDIES[name], latent_table(n, len(TIMES), rng, level=0.5)
    table = table.assign(z=table["subject"] // 2 % 2, n=rng.integers(5, 20, len(table)))
    if size is None:
        table["y"] = rng.binomial(table["n"], expit(table["latent"]))
    elif np.isinf(size):
        table["y"] = rng.poisson(np.exp(table["latent"]))
    else:
        table["y"] = negative_binomial(rng, table["latent"], size)
    fit = fp.AMCEM(link=link, n_threads=1, **settings).fit(
        "y ~ x + z", table, seed=1, progress=False
    )

    def coverage(band, truth):
        return float(((band["lower"] <= truth) & (truth <= band["upper"])).mean())

    bands, tests = fit.bands(TIMES), fit.tests()["p_value"]
    scores = {
        "rejects z": tests.sel(term="z").item() < 0.05,
        "mean rejects z": fit.comparisons("z", over=(0, 1))["p_value"].item() < 0.05,
        "finds x": tests.sel(term="x").item() < 0.05,
        "band of z": coverage(bands.sel(term="z"), 0),
        "band of x": coverage(bands.sel(term="x"), EFFECT),
        "flagged": fit.check()["flagged"].any(),
    }
    if size is not None:
        scores["rate ratio"] = coverage(fit.comparisons("x", TIMES, kind="ratio"), np.exp(EFFECT))
    return scores


def level(_):
    for cell, (name, n) in enumerate(CELLS):
        yield f"{name}, {n} subjects: {percentages(means_of(level_scores, 200, cell))}"


def against_gpboost(_):
    """Whole Poisson fits on one thread each, the best of three."""
    if not importlib.util.find_spec("gpboost"):
        raise Absent("gpboost is not installed")
    cases = {
        "epilepsy": ("y ~ trt", "weeks"),
        "cbpp": ("y ~ 1", "n"),
        "visits": ("docvis ~ female + outwork", None),
    }
    for name, (formula, exposure) in cases.items():
        rows = pd.read_csv(data_file(f"exact/{name}.csv.gz"))
        ours = formula + (f" + offset(log({exposure}))" if exposure else "")
        offset = np.log(rows[exposure].to_numpy(float)) if exposure else None
        pairs = [
            (
                timed(field.fit, ours, rows, fp.PoissonLink(), n_threads=1)[1],
                timed(field.fit_gpboost, formula, rows, "poisson", offset)[1],
            )
            for _ in range(3)
        ]
        yield "{}: {:.2f} s, against GPBoost's {:.2f}".format(name, *np.min(pairs, axis=0))


def cost_of(formula, table, settings, options):
    """The seconds of a fit on one thread, and the bytes that it adds for each row."""
    warnings.simplefilter("ignore")
    runner, options = fp.AMCEM(n_threads=1, **settings), {"seed": 1, "progress": False, **options}
    runner.fit(formula, table[table["subject"] < 20], **options)
    before = forget_peak()
    fit, seconds = timed(runner.fit, formula, table, **options)
    assert fit.converged
    return seconds, (memory("VmHWM") - before) / len(table)


def many_subjects(_):
    """The same latent values for 100,000 subjects at 12 times, as counts and as yes/no."""
    rng = np.random.default_rng(SEED)
    table = latent_table(100_000, 12, rng, level=0.0)
    cases = {
        fp.PoissonLink(): rng.poisson(np.exp(table["latent"])),
        fp.ProbitLink(): (table["latent"] + 0.7 * rng.standard_normal(len(table)) > 0).astype(int),
    }
    for link, y in cases.items():
        seconds, memory_used = in_fresh_process(
            cost_of, "y ~ x", table.assign(y=y), {"link": link}, {}
        )
        yield f"{link!r}: {seconds:.1f} s, {memory_used:.0f} bytes a row"


def wearable(_):
    """500 subjects' 1,440 minutes, one by one and in rows of ten."""
    minutes = fp.Simulation(n_subjects=500, n_times=1440).sample(SEED)
    bins = [minutes["subject"], minutes.groupby("subject").cumcount() // 10]
    binned = minutes.groupby(bins).agg(
        {"subject": "first", "x": "first", "time": "mean", "y": "sum"}
    )
    for table, link in [(minutes, fp.ProbitLink()), (binned, fp.BinomialLink(10))]:
        seconds, _ = in_fresh_process(
            cost_of, "y ~ x", table.reset_index(drop=True), {"link": link}, {}
        )
        yield f"{link!r}, {len(table):,} rows: {seconds:.1f} s"
