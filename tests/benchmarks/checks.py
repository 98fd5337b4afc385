"""How often `fit.check()` raises a false alarm, and how often it finds a fault."""

import warnings
from collections import Counter
from itertools import product

import numpy as np
import pandas as pd

import fpmodel as fp
from fpmodel.model.likelihoods.noise import GaussianNoise, draw_noise
from tests import misses
from tests.benchmarks.schedules import CUTS, SCHEDULES, SHAPES, schedule, truth
from tests.trials import NOISE_SD, SUBJECT_SD

GAUSSIAN, LOGISTIC, STUDENT = GaussianNoise(), fp.LogisticNoise(), fp.StudentNoise()
GRADES = [0, 1, 2, 3]
LINKS = {
    "probit": (fp.ProbitLink(), GAUSSIAN),
    "logit": (fp.LogitLink(), LOGISTIC),
    "ordinal": (fp.OrdinalLink(levels=GRADES), GAUSSIAN),
    "ordinal, logistic": (fp.OrdinalLink(levels=GRADES, noise=LOGISTIC), LOGISTIC),
    "measured": (fp.TobitLink(), GAUSSIAN),
    "censored": (fp.TobitLink(lower=-0.5), GAUSSIAN),
    "censored, Student": (fp.TobitLink(lower=-0.5, noise=STUDENT), STUDENT),
}
PAPER_DESIGNS = ["regular", "truncated", "missing", "irregular"]


def drop_out(table, rng, chance=0.3):
    """A subject leaves with this chance after each outcome above the mean. Rows are in order."""
    y = table["y"].astype(float)
    leaves = (y > y.mean()) & (rng.random(len(table)) < chance)
    return table[leaves.groupby(table["subject"]).cumsum() == leaves]


def scheduled(name, rng):
    n, noise = 2 * int(rng.integers(30, 251)), LINKS[name][1]
    times, visit = schedule(rng.choice(SCHEDULES), n, rng)
    visits = pd.Series(times.ravel()).groupby(visit).median().to_numpy()
    subject, time = np.repeat(np.arange(n), times.shape[1]), times.ravel().astype(float)
    z = truth(rng.choice(SHAPES), visits, rng)(time, subject % 2)
    z = z + SUBJECT_SD * rng.standard_normal(n)[subject] + NOISE_SD * draw_noise(noise, len(z), rng)
    if LINKS[name][0].standardized:
        z = np.searchsorted(CUTS["ordinal" if "ordinal" in name else "probit"], z)
    return pd.DataFrame({"subject": subject, "time": time, "x": subject % 2, "y": z})


def simulated(name, rng):
    return fp.Simulation(
        design=str(rng.choice(PAPER_DESIGNS)),
        n_subjects=int(rng.integers(60, 301)),
        effect=str(rng.choice(["simple", "complex", "none"])),
        link=LINKS[name][0],
        link_parameters=(0.6, 1.3) if "ordinal" in name else (),
    ).sample(rng)


def true_fit(index, **settings):
    """Every 28 indices in a row cover each link, source of designs and kind of dropout."""
    rng, name = np.random.default_rng([2027, index]), list(LINKS)[index % 7]
    source, has_dropout = (scheduled, simulated)[index // 2 % 2], bool(index % 2)
    table = source(name, rng)
    table = drop_out(table, rng) if has_dropout else table
    fit, warning = checked("y ~ x", table, LINKS[name][0], seed=index, **settings)
    about = {"link": name, "designs": source.__name__, "dropout": has_dropout}
    return about | {"warned": bool(warning)}, fit


def checked(formula, table, link, seed=1, **settings):
    """The fit, and the check's warning or "".

    A column `clinic` names clusters, and a column `outer` the units that subjects are nested in.
    """
    runner = fp.AMCEM(link=link, n_threads=1, **settings)
    cluster = "clinic" if "clinic" in table else None
    units = ["outer", "subject"] if "outer" in table else "subject"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = runner.fit(formula, table, subject=units, cluster=cluster, seed=seed, progress=False)
    return fit, "".join(str(w.message) for w in caught if "misses the data" in str(w.message))


def study(rng, link, effect="0", n=200, visits=6, rho=0.0, clinics=0, cuts=None, dropout=False):
    """A table whose latent mean is the usual one plus `effect`, an expression in its columns.

    The numbers a and b are normal, s is skewed and v changes. x has two levels and g three. The
    noise has the serial correlation `rho`, and `cuts` gives each row's thresholds from the table.
    """
    subject, time = np.repeat(np.arange(n), visits), np.tile(np.arange(visits), n)
    a, b, s, level = rng.standard_normal((4, n))[:, subject]
    table = pd.DataFrame({"subject": subject, "time": time, "a": a, "b": b, "s": np.exp(s)})
    table = table.assign(t=time / time.max(), v=rng.standard_normal(len(time)), x=subject % 2)
    table["g"] = rng.choice(list("pqr"), n)[subject]
    noise = draw_noise(LINKS[link][1], (visits, n), rng)
    for visit in range(1, visits):
        noise[visit] = rho * noise[visit - 1] + np.sqrt(1 - rho**2) * noise[visit]
    if clinics:
        table["clinic"] = rng.integers(clinics, size=n)[subject]
        # Clinics differ in their level, in who attends, and in the treatment that they give.
        shifts = rng.normal(0, 0.6, (2, clinics))[:, table["clinic"]]
        table, level = table.assign(a=a + shifts[0], x=table["clinic"] % 2), level + shifts[1]
    mean = table.eval(f"0.3 * a + 0.5 * x * t + {effect}", engine="python").to_numpy(float)
    table["y"] = y = mean + level + 0.7 * noise.T.ravel()
    if LINKS[link][0].standardized:
        edges = cuts(table) if cuts else [-1, 0.2, 1.4] if "ordinal" in link else [0]
        table["y"] = np.sum(y[:, None] > edges, axis=1)
    return drop_out(table, rng) if dropout else table


def stretched(n_grades, by):
    """Thresholds that are evenly spaced, and as far apart as the expression `by` says."""
    return lambda table: np.outer(table.eval(by), np.linspace(-1, 1, n_grades - 1))


def switching(rng, stay=0.97, n=60, visits=100):
    """Yes/no sequences that keep their state with the chance `stay`, in arms that drift apart."""
    x, time = np.repeat(np.arange(n) % 2, visits), np.tile(np.arange(visits), n)
    fresh = pd.Series(rng.random(len(x)) < 0.5 + 0.35 * (2 * x - 1) * time / visits, dtype=float)
    y = fresh.where((time == 0) | (rng.random(len(x)) > stay)).ffill()
    return pd.DataFrame({"subject": np.repeat(np.arange(n), visits), "time": time, "x": x, "y": y})


ALL = "y ~ a + x + g + constant(b + s + v)"
ORDINAL = ["ordinal", "ordinal, logistic"]
# A name's kind of miss, formula, links and settings of `study`.
TRUE = {
    "six covariates": ("", ALL, LINKS, {}),
    "dropout": ("", ALL, LINKS, {"dropout": True}),
    "25 subjects": ("", "y ~ a + x", LINKS, {"n": 25, "visits": 4}),
    "rare events": ("", "y ~ a + x + s", ["probit", "logit", "censored"], {"effect": "-2.7"}),
    "12 clinics": ("", "y ~ a + x + g", LINKS, {"clinics": 12}),
    "40 clinics": ("", "y ~ a + x + g", LINKS, {"clinics": 40, "n": 300}),
}
WRONG = {
    "U": ("bend", "y ~ a + x", LINKS, {"effect": "0.8 * (a**2 - 1)"}),
    "U, six covariates": ("bend", ALL, LINKS, {"effect": "0.8 * (a**2 - 1)"}),
    "U that grows": ("bend", "y ~ a + x", LINKS, {"effect": "t * (a**2 - 1)"}),
    "U, changing": ("bend", "y ~ a + x + v", LINKS, {"effect": "0.4 * (v**2 - 1)"}),
    "step": ("bend", "y ~ a + x + b", LINKS, {"effect": "2.5 * (b > 0) - 1.25"}),
    "plateau, skewed": ("bend", "y ~ a + x + s", LINKS, {"effect": "1.5 * tanh(2 * s - 2)"}),
    "number by number": ("interaction", "y ~ a + x + b", LINKS, {"effect": "0.8 * a * b"}),
    "number by factor": ("interaction", "y ~ a + x", LINKS, {"effect": "1.5 * a * (x - 0.5)"}),
    "factor by factor": (
        "interaction",
        "y ~ a + x + g",
        LINKS,
        {"effect": "3 * (x - 0.5) * (g == 'p')"},
    ),
    "3 grades": ("grades", "y ~ a + x", ORDINAL, {"cuts": stretched(3, "1.2 - x")}),
    "7 grades": ("grades", "y ~ a + x", ORDINAL, {"cuts": stretched(7, "1.5 + 1.5 * x")}),
    "50 grades": ("grades", "y ~ a + x", ORDINAL, {"cuts": stretched(50, "1.5 + 1.5 * x")}),
    "grades over time": ("grades", "y ~ a + x", ORDINAL, {"cuts": stretched(4, "0.5 + 1.2 * t")}),
    "serial noise": (
        "runs",
        "y ~ a + x",
        ["probit", "ordinal", "measured"],
        {"rho": 0.9, "n": 60, "visits": 60},
    ),
}


def case(name, index, **settings):
    """The fit and the warning for one seeded table of a case."""
    cases = TRUE | WRONG
    _, formula, links, design = cases[name]
    rng = np.random.default_rng([2028, list(cases).index(name), index])
    link = list(links)[index % len(links)]
    noise = {"noise": LINKS[link][1]}
    fitted = fp.OrdinalLink(**noise) if "ordinal" in link else LINKS[link][0]
    return checked(formula, study(rng, link, **design), fitted, seed=index, **settings)


def with_covariates():
    """How many fits warn, and the kinds of their clearest misses."""
    for name, (kind, *_) in (TRUE | WRONG).items():
        count = 14 if kind else 49
        fits = (case(name, index, stopping=fp.AfterIterations(0))[0] for index in range(count))
        tops = pd.DataFrame([fit.check().iloc[0] for fit in fits]).query("flagged")
        yield f"{name}: {len(tops)} of {count} warn, {dict(Counter(tops['what']))}"


# The kind of miss that each study holds.
PLANTED = {
    misses.stepped_wedge: "since",
    misses.staggered: "since",
    misses.contextual: "between",
    misses.diary: "slope",
    misses.unequal_correlation: "correlation",
    misses.skewed_levels: "levels",
    misses.two_groups: "levels",
}
APPROXIMATE = {"stopping": fp.AfterIterations(0)}


def observed(table, link):
    """The outcomes that a link sees of the latent y."""
    cuts = {"probit": [0], "logit": [0], "ordinal": [-1, 0, 1]}.get(link)
    return table if cuts is None else table.assign(y=np.searchsorted(cuts, table["y"]))


def planted(make, link, dropout, seed, **design):
    """The kind of miss that the warning names for one seeded study, or ""."""
    rng = np.random.default_rng(seed)
    table, formula = make(rng, **design)
    table = observed(table, link)
    table = drop_out(table, rng) if dropout else table
    worst = checked(formula, table, LINKS[link][0], **APPROXIMATE)[0].check().iloc[0]
    return worst["what"] if worst["flagged"] else ""


def check_power(_):
    """For each study, in how many tables the warning names its kind of miss."""
    for number, (make, kind) in enumerate(PLANTED.items()):
        sizes = {240: 10} if make is misses.stepped_wedge else {100: 20, 3000: 5}
        for n, link, dropout in product(sizes, ["probit", "measured"], [False, True]):
            seeds = ([2029, number, n, index] for index in range(sizes[n]))
            named = Counter(planted(make, link, dropout, seed, n=n) for seed in seeds)
            others = {name: count for name, count in named.items() if name not in (kind, "")}
            setting = f"{make.__name__}, {n} subjects, {link}{', dropout' * dropout}"
            yield f"{setting}: {named[kind]} of {sizes[n]} name {kind}; others {others}"


def without_the_mistakes():
    """The same studies with their mistakes taken out, and one with feedback."""
    links, studies = ["probit", "ordinal", "measured", "censored"], [*PLANTED, misses.feedback]
    # Without its mistake, this is the study of skewed levels.
    studies.remove(misses.two_groups)
    for number, make in enumerate(studies):
        design = {} if make is misses.feedback else {"size": 0}
        cells = product([100] * 3 + [300] * 2 + [3000], links, [False, True])
        named = [
            planted(make, link, dropout, [2030, number, index], n=n, **design)
            for index, (n, link, dropout) in enumerate(cells)
        ]
        alarms = [*filter(None, named)]
        yield f"{make.__name__}, true: {len(alarms)} of {len(named)} warn, {alarms}"


def steady_outcomes():
    """Large true tables whose subjects seldom change, where the filter is least exact."""
    alarms = []
    cells = product(["probit", "logit", "censored"], [0.9, 0.97], [-0.3, -1.2], [3000, 10000])
    for index, (link, correlation, mean, n) in enumerate(cells):
        rng, table = np.random.default_rng([2031, index]), misses.grid(n, 6).eval("x = subject % 2")
        level = np.sqrt(correlation) * rng.standard_normal(n)[table["subject"]]
        noise = np.sqrt(1 - correlation) * draw_noise(LINKS[link][1], len(table), rng)
        table["y"] = mean + 0.5 * table["x"] + level + noise
        alarms.append(checked("y ~ x", observed(table, link), LINKS[link][0], **APPROXIMATE)[1])
    yield f"steady outcomes, true: {sum(map(bool, alarms))} of {len(alarms)} warn"


def check_calibration(_):
    yield "Studies with covariates, true and wrong"
    yield from with_covariates()
    yield from without_the_mistakes()
    yield from steady_outcomes()
    yield "Approximate fits"
    yield from false_alarms(224, stopping=fp.AfterIterations(0))
    yield "Full fits"
    yield from false_alarms(30)


def false_alarms(count, **settings):
    rows = []
    for index in range(count):
        about, fit = true_fit(index, **settings)
        rows.append(about | fit.check().iloc[0].to_dict())
    fits = pd.DataFrame(rows)
    for by in ("link", "designs", "dropout"):
        yield fits.groupby(by)["warned"].agg(fits="size", warned="sum").to_string()
    yield f"{count} fits of true models: {fits['warned'].sum()} warn ({fits['warned'].mean():.1%})"
    if fits["warned"].any():
        yield fits[fits["warned"]].to_string()
