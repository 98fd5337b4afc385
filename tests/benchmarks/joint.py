"""Several outcomes and dropout: the liver trial, coverage, bias, level and cost."""

import warnings
from itertools import combinations, product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fpmodel as fp
from tests import joint
from tests.benchmarks.cohorts import forget_peak, memory
from tests.benchmarks.fits import data_file, in_fresh_process, timed
from tests.benchmarks.robustness import means_of, percentages

SEED, N_SUBJECTS = 35, 200
N_SETS = {"correlation": 100, "bias": 60, "null": 200}
PBC = {
    "logbili": fp.GaussianLink(),
    "albumin": fp.GaussianLink(),
    "hepato": fp.ProbitLink(),
    "edema": fp.OrdinalLink(),
}
ON_PBC = {"subject": "id", "time": "t", "domain": (0, 14.5), "seed": 1, "progress": False}
# The kinds, the correlations of the three shapes and of the noise, and whether times are irregular.
CORRELATED = [
    (("measured", "measured"), 0.0, 0.6, False),
    (("measured", "yes/no"), 0.0, 0.6, True),
    (("measured", "graded"), 0.6, 0.0, True),
    (("measured", "measured"), (0.7, 0.1, 0.3), 0.3, True),
    (("measured", "counted"), 0.0, 0.6, False),
]
LEAVING = list(product(["measured", "yes/no", "graded"], [False, True]))


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.DataWarning)
        return function(*arguments, **options)


def of_default_runs(scores, cell):
    """The mean scores. These biases are the ones that the start would exaggerate."""
    jobs = (delayed(quietly)(scores, cell, index) for index in range(N_SETS["bias"]))
    return pd.DataFrame(Parallel(-1)(jobs)).astype(float).mean()


def pbc_apart(rows):
    runners = {name: fp.AMCEM(link=link, n_threads=1) for name, link in PBC.items()}
    return {
        name: quietly(each.fit, f"{name} ~ trt", rows, **ON_PBC) for name, each in runners.items()
    }


def pbc_together(rows, with_death=False):
    links, formulas = dict(PBC), [f"{name} ~ trt" for name in PBC]
    if with_death:
        links["event"] = fp.HazardLink("end")
        formulas.append("event ~ constant(trt) + " + " + ".join(f"current({name})" for name in PBC))
    return quietly(fp.AMCEM(link=links, n_threads=1).fit, formulas, rows, **ON_PBC)


def held_out(_):
    """Five folds by id. The forecast is of edema at each subject's last visit, from earlier
    ones."""
    rows, totals = pd.read_csv(data_file("exact/pbc.csv.gz")), []
    for fold in range(5):
        training, test = rows[rows["id"] % 5 != fold], rows[rows["id"] % 5 == fold]
        apart, together = pbc_apart(training), pbc_together(training)
        last = test[test.duplicated("id")].drop_duplicates("id", keep="last")
        earlier = test[test["id"].isin(last["id"])].drop(last.index)
        places = np.arange(len(last)), np.arange(len(last)), (2 * last["edema"]).astype(int)
        forecasts = (
            apart["edema"].predict(earlier, last["t"]),
            together.predict(earlier, last["t"])["edema"],
        )
        totals.append(
            [
                sum(quietly(each.log_likelihood, test).sum().item() for each in apart.values()),
                together.log_likelihood(test).sum().item(),
                *(np.log(each["probability"].values[places]).sum() for each in forecasts),
            ]
        )
    yield "log-likelihood: apart {:.1f}, together {:.1f}; last edema: {:.1f}, {:.1f}".format(
        *np.sum(totals, axis=0)
    )


def unrelated(_):
    """Five outcomes that share nothing: new subjects' log-likelihood, together less apart."""
    kinds, gaps = ["measured", "measured", "yes/no", "graded", "yes/no"], []
    for index in range(4):
        rng = np.random.default_rng([SEED, 99, index])
        table, new = (joint.several(kinds, n, rng, 0.0, irregular=True) for n in (N_SUBJECTS, 600))
        fit, options = (
            quietly(joint.fit_several, kinds, table),
            {"domain": (0, 1), "seed": 1, "progress": False},
        )
        apart = [
            quietly(fp.AMCEM(link=joint.LINKS[kind]).fit, f"y{k} ~ arm", table, **options)
            for k, kind in enumerate(kinds)
        ]
        alone = np.array([each.log_likelihood(new).mean() for each in apart])
        margins = np.array([fit[name].log_likelihood(new).mean() for name in fit.outcomes])
        gaps.append(
            [
                (margins - alone).mean(),
                (fit.log_likelihood(new).mean() - alone.sum()) / 5,
                alone.mean(),
            ]
        )
    yield "for each subject and outcome: its own fit {:.4f}, all {:.4f}, of {:.2f}".format(
        *np.mean(gaps, axis=0)
    )


def correlation_scores(cell, index, **settings):
    """The arm has no effect."""
    kinds, correlations, of_noise, irregular = CORRELATED[cell]
    rng = np.random.default_rng([SEED, cell, index])
    table = joint.several(kinds, N_SUBJECTS, rng, correlations, of_noise, irregular, effect=0.0)
    fit = quietly(joint.fit_several, kinds, table, **settings)
    band, truth = (
        fit.correlation("y0", "y1", joint.VISITS),
        joint.true_correlation(correlations, joint.VISITS),
    )
    return {
        "band": ((band["lower"] <= truth) & (truth <= band["upper"])).mean().item(),
        "whole band": (
            (band["simultaneous_lower"] <= truth) & (truth <= band["simultaneous_upper"])
        )
        .all()
        .item(),
        "finds": fit.intervals()["p_value"].sel(parameter="correlation[y0, y1]").item() < 0.05,
        "rejects arm": fit.tests()["p_value"].item() < 0.05,
        "flagged": fit.check()["flagged"].any(),
    }


def correlation(_):
    for cell, about in enumerate(CORRELATED):
        yield f"{about}: {percentages(means_of(correlation_scores, N_SETS['correlation'], cell))}"


def bias_scores(cell, index, **settings):
    """400 subjects. The last visit's means less those of everyone's outcomes, in standard
    errors."""
    (kind, hazard), rng = LEAVING[cell], np.random.default_rng([SEED, 10 + cell, index])
    table, last = joint.leaving(kind, 400, rng, hazard=hazard)
    complete = (
        (last["y"] == 2 if kind == "graded" else last["y"]).groupby(last["arm"]).mean().values
    )
    fit = quietly(joint.fit_leaving, kind, table, **settings)
    runner = fp.AMCEM(link=joint.LINKS[kind], n_threads=1, **settings)
    fits = fit["y"], quietly(runner.fit, "y ~ arm", table, seed=1, progress=False)
    means, ignoring = (
        each.means("arm", [1]).squeeze().isel(level=-1, missing_dims="ignore") for each in fits
    )
    truth = joint.true_last_means(kind)
    return {
        "left": 1 - (table["time"] == 1).sum() / 400,
        **{
            f"bias {arm}": ((means["estimate"] - complete) / means["se"])[arm].item()
            for arm in (0, 1)
        },
        "if ignored": ((ignoring["estimate"] - complete) / ignoring["se"]).mean().item(),
        "covers": ((means["lower"] <= truth) & (truth <= means["upper"])).mean().item(),
        "finds": fit.intervals()["p_value"].item() < 0.05,
        "flagged": fit.check()["flagged"].any(),
    }


def association_scores(noise_sd, index):
    """300 subjects' measurements, and a hazard whose association is 1.5."""
    rng = np.random.default_rng([SEED, 40, index])
    table = joint.leaving("measured", 300, rng, 1.5, hazard=True, noise_sd=noise_sd)[0]
    found = quietly(joint.fit_leaving, "measured", table).intervals().squeeze()
    return {
        "estimate": found["estimate"].item(),
        "se": found["se"].item(),
        "covers": found["lower"].item() <= 1.5 <= found["upper"].item(),
    }


def association(_):
    for noise_sd in (0.3, 0.6, 1.5):
        means = of_default_runs(association_scores, noise_sd)
        yield f"noise of {noise_sd}: {means.round(2).to_dict()}"


def null_scores(cell, index, **settings):
    (kind, hazard), rng = LEAVING[cell], np.random.default_rng([SEED, 20 + cell, index])
    table = joint.leaving(kind, N_SUBJECTS, rng, association=0.0, hazard=hazard)[0]
    fit = quietly(joint.fit_leaving, kind, table, **settings)
    return {
        "rejects": fit.intervals()["p_value"].item() < 0.05,
        "flagged": fit.check()["flagged"].any(),
    }


def dropout(_):
    for cell, (kind, hazard) in enumerate(LEAVING):
        name = f"{kind}, {'a hazard' if hazard else 'at the visits'}"
        yield f"{name}: {of_default_runs(bias_scores, cell).round(2).to_dict()}"
        at_random = means_of(null_scores, N_SETS["null"], cell)
        yield f"{name}, completely at random: {percentages(at_random)}"


def like_pbc(fit, rows, copies, rng):
    """New subjects from the trial's `fit`, with the arms and the censoring of its `rows`."""
    subjects, grid = pd.concat([rows.drop_duplicates("id")] * copies), np.linspace(0, 14, 337)
    n, design = len(subjects), np.column_stack([np.ones(len(subjects)), subjects["trt"]])
    components, shared = fit.fpca(grid), fit.intervals()["estimate"].to_series()
    shapes = components["eigenfunction"] * np.sqrt(components["eigenvalue"]) * components["sd"]
    curves = np.tensordot(rng.standard_normal((n, len(shapes))), shapes.values, 1)
    curves += np.stack([design @ fit[name].coef(grid).values for name in PBC], axis=1)

    alphas = [shared[f"association[event ~ current({name})]"] for name in PBC]
    hazards = np.exp(design @ fit["event"].coef(grid).values + alphas @ curves)
    death = np.sum(np.cumsum(hazards, axis=1) / 24 < rng.exponential(size=(n, 1)), axis=1)
    death = (death + rng.random(n)) / 24
    censoring = rng.choice(subjects.query("event == 0")["end"], n).clip(max=14)
    end = np.minimum(death, censoring)

    visits = np.r_[0, 12, 24:313:24] + rng.integers(-3, 4, (n, 15)) * (np.arange(15) > 0)
    owners, places = np.nonzero(grid[visits] <= end[:, None])
    places, correlation = visits[owners, places], np.eye(len(PBC))
    for (j, a), (k, b) in combinations(enumerate(PBC), 2):
        correlation[j, k] = correlation[k, j] = shared[f"noise_correlation[{a}, {b}]"]
    noise = rng.multivariate_normal(np.zeros(len(PBC)), correlation, len(owners))
    latent = curves[owners, :, places] + noise * np.sqrt([fit[n].noise_variance for n in PBC])
    table = pd.DataFrame(latent, columns=list(PBC))
    return table.assign(
        hepato=table["hepato"] > 0,
        edema=np.searchsorted(fit["edema"].thresholds, table["edema"]),
        id=owners,
        t=grid[places],
        trt=design[owners, 1],
        end=end[owners],
        event=(death < censoring)[owners],
    )


def pbc_cost(copies):
    """Of the trial, or of so many times as many simulated subjects. In seconds and MB, after a
    first fit that compiles."""
    rows = pd.read_csv(data_file("exact/pbc.csv.gz"))
    fit = pbc_together(rows, with_death=True)
    if copies:
        rows = like_pbc(fit, rows, copies, np.random.default_rng([SEED, 31, copies]))
    before = forget_peak()
    together = timed(lambda: pbc_together(rows, with_death=True))[1]
    peak = (memory("VmHWM") - before) / 1e6
    return {
        "together": together,
        "MB": peak,
        "apart": min(timed(lambda: pbc_apart(rows))[1] for _ in range(2)),
    }


def simulated_cost(n):
    """A measurement and a yes/no that share noise, with a hazard of leaving."""
    links = {"y": fp.GaussianLink(), "z": fp.ProbitLink(), "event": fp.HazardLink("end")}
    runner, formulas = (
        fp.AMCEM(link=links, n_threads=1),
        ["y ~ arm", "z ~ arm", "event ~ current(y)"],
    )

    def fit(count):
        rng = np.random.default_rng([SEED, 30])
        table = joint.leaving("measured", count, rng, hazard=True)[0]
        table["z"] = table["y"] / 2 + rng.standard_normal(len(table)) > 0
        return quietly(runner.fit, formulas, table, seed=1, progress=False)

    fit(40)
    before = forget_peak()
    return {"seconds": timed(lambda: fit(n))[1], "MB": (memory("VmHWM") - before) / 1e6}


def scaling(_):
    for n in (400, 4000):
        yield f"{n:,} subjects: {in_fresh_process(simulated_cost, n)}"


def cost(_):
    yield f"the trial: {in_fresh_process(pbc_cost, 0)}"
    for copies in (1, 10):
        yield f"{312 * copies:,} subjects like its own: {in_fresh_process(pbc_cost, copies)}"
