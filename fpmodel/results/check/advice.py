"""The one thing to try for a miss, among those that this fit does not have already."""

import json
from typing import Any

import numpy as np

from fpmodel.data.covariates import changes
from fpmodel.data.random_terms import MAX_GROUPS
from fpmodel.model.bases.base import MAX_BASIS
from fpmodel.model.bases.clock import IDENTITY, visit_clock
from fpmodel.model.likelihoods import GammaLink, PoissonLink, ZeroInflated
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.likelihoods.visit_effects import without_visit_effects
from fpmodel.results.check.partitions import MAX_LEVELS, covariates
from fpmodel.results.check.spelling import is_constant, literal, quoted
from fpmodel.results.record import Record

# With this share of the rows, the least or the greatest value looks like a limit.
_PILE = 0.05
# A default basis has at least so many functions, where the times allow.
_SMALL_BASIS = 5
# With more, a parameter's formula gets a spline in time, and not a value for each visit.
_FEW_VISITS = 8
_GRADES = "cutting the outcome into grades, for OrdinalLink"


def remedy(record: Record, miss: Any, is_of_scale: bool) -> str:
    """For a row of the check's table."""
    link = record.problem.link
    if record.schema.design.formula.currents:
        return _for_dependent(record, miss)
    if not link.has_noise and (is_of_scale or miss.what in ("dispersion", "zeros", "tails")):
        return _for_distribution(record, miss)
    if is_of_scale:
        return _for_scale(record, is_left_skewed=miss.what == "skew" and miss.size < 0)
    match miss.what:
        case "outlier":
            return "correcting that row, or dropping it"
        case "tails":
            return _for_tails(record)
        case "runs":
            return _for_runs(record)
        case "grades":
            return _formula_for(record, "thresholds", miss) or "cutting the grades into yes/no"
        case "spread":
            return _for_spread(record, miss)
        case "units":
            return _for_units(record)
        case "correlation":
            return _for_correlation(record, miss)
        case "slope":
            return _random_slope(record, miss)
        case "levels":
            return "adding a covariate that tells the high levels from the low ones"
        case "interaction":
            return f"adding {miss.group} to the formula"
        case "between" | "since":
            return f"adding {miss.about.term} to the formula"
        case "bend":
            return _for_nonlinearity(record, miss.group)
    return _for_stretch(record, miss.about.covariate)


def _for_dependent(record: Record, miss: Any) -> str:
    """For an outcome whose formula has current()."""
    formula, name = record.schema.design.formula, miss.about.covariate
    if name in formula.covariates:
        return f"a curve for {quoted(name)}, without constant(), or s({quoted(name)}) if it bends"
    if miss.time != "all" and formula.right.has_level_intercept:
        return "leaving constant(1) out of its formula, so that the risk can change over time"
    if any(each.association is not None for each in formula.currents):
        return "another fixed association, or none"
    return "current() of another outcome in its formula, or a transform of this one"


def _formula_for(record: Record, parameter: str, miss: Any) -> str:
    """The formula that lets a parameter follow the miss's group or time, if it does not yet."""
    schema, design = record.schema, record.schema.design
    if name := miss.about.covariate:
        term = quoted(name)
    elif miss.time != "all" and record.cohort.times.distinct.dtype.kind in "iuf":
        name, is_few = schema.time, record.problem.panel.n_times <= _FEW_VISITS
        term = f"C({quoted(name)})" if is_few else f"bs({quoted(name)}, df=4)"
    else:
        return ""
    old = [part.formula for part in design.of_parameters if part.name == parameter]
    if parameter not in record.problem.link.formula_names() or (old and name in old[0].covariates):
        return ""
    new = f"{old[0].text} + {term}" if old else f"{parameter} ~ {term}"
    others = [part.formula.text for part in design.of_parameters if part.name != parameter]
    return f"the formulas {json.dumps([design.formula.text, *others, new], ensure_ascii=False)}"


def _for_spread(record: Record, miss: Any) -> str:
    link = record.problem.link
    if record.problem.is_by_visit and miss.about.covariate:
        return _own_covariance(record, miss)
    if isinstance(getattr(link, "link", link), PoissonLink):
        return _for_distribution(record, miss)
    names = [*["noise"] * record.problem.has_own_noise, "size", "shape"]
    formulas = (_formula_for(record, name, miss) for name in names)
    otherwise = _apart(miss) if miss.about.covariate else "fitting early and late times apart"
    return next(filter(None, formulas), otherwise)


def _for_distribution(record: Record, miss: Any) -> str:
    """For a likelihood that is no `Link`."""
    link = without_visit_effects(record.problem.link)
    is_inflated = isinstance(link, ZeroInflated)
    if miss.what == "zeros" and is_inflated and (formula := _formula_for(record, "zero", miss)):
        return formula
    if miss.what == "zeros" and miss.size > 0 and not is_inflated:
        return f"link=ZeroInflated({link!r})"
    is_narrow = miss.what == "dispersion" and miss.size < 1
    if isinstance(getattr(link, "link", link), PoissonLink) and not is_narrow:
        return "link=" + repr(link).replace("PoissonLink", "NegativeBinomialLink")
    if isinstance(link, GammaLink):
        return "a log of the outcome, with GaussianLink()"
    return "a Likelihood of your own that has that shape"


def _random_slope(record: Record, miss: Any) -> str:
    level, name = miss.about.level, miss.about.covariate
    of_slopes = record.schema.design.random.of_slopes
    if any(part.level == level and name in part.formula.covariates for part in of_slopes):
        return f"adding the interactions of {quoted(name)} that set those slopes apart"
    return f"adding ({miss.group}) to the formula"


def _for_correlation(record: Record, miss: Any) -> str:
    """Counts that are more dispersed in one group look less correlated there."""
    spreads = record.check.query("flagged and what == 'spread'")["about"]
    if not record.problem.link.has_noise and miss.about.covariate in [s.covariate for s in spreads]:
        return _for_spread(record, miss)
    return _own_covariance(record, miss)


def _own_covariance(record: Record, miss: Any) -> str:
    name, design = miss.about.covariate, record.schema.design
    is_outermost = (
        name in design.covariates
        and not changes(design.covariates[name], record.cohort.panel.nesting.owners()).size
    )
    if (
        design.formula.by is None
        and is_outermost
        and design.covariates[name].nunique() <= MAX_GROUPS
    ):
        if record.problem.is_by_visit:
            return f"by={literal(name)} in AMCEM.by_visit"
        return f"by={literal(name)} in the process, as in LatentGaussianProcess(by={literal(name)})"
    return _apart(miss)


def _apart(miss: Any) -> str:
    name = miss.about.covariate
    # A covariate that has one value in all rows is refused.
    dropped = f", with {name} left out of the formula" * miss.group.startswith(f"{name} = ")
    return f"fitting the rows with {miss.group} apart from the others{dropped}"


def _for_tails(record: Record) -> str:
    if record.problem.is_by_visit:
        return "smooth curves from AMCEM(), with noise=StudentNoise() in the link"
    df = getattr(noise_of(record.problem.link), "df", None)
    if df is None:
        return "noise=StudentNoise() in the link"
    return f"a df below {df:g} for the noise" if df > 1 else _GRADES


def _for_runs(record: Record) -> str:
    if (n_basis := record.problem.n_basis) < min(record.problem.panel.n_times, _SMALL_BASIS):
        return f"an n_basis above {n_basis}, with which each subject's curve can bend more"
    return "fewer rows for each subject, further apart, if you need those"


def _for_units(record: Record) -> str:
    if record.problem.is_pointwise:
        return "pointwise=False in the process, which lets the curves' variance change over time"
    if record.parameters.process.size:
        return "process=LatentGaussianProcess(), whose covariance is free"
    return "a weaker prior, as with constraint=Unconstrained()"


def _for_scale(record: Record, is_left_skewed: bool) -> str:
    outcomes, link = record.cohort.panel.outcomes, record.problem.link
    lower, upper = link.intervals(outcomes, record.parameters.link)
    stated = {side: getattr(link, side, None) for side in ("lower", "upper")}
    limits = {side: literal(limit) for side, limit in stated.items() if limit is not None}
    # On a side that is censored already, the extreme is infinite.
    for side, ends, end in (("lower", lower, lower.min()), ("upper", upper, upper.max())):
        if np.isfinite(end) and np.mean(ends == end) >= _PILE:
            arguments = ", ".join(map("=".join, (limits | {side: f"{end:.10g}"}).items()))
            return f"TobitLink({arguments}), as many outcomes lie at that {side} limit"
    is_logged = "log" in record.schema.design.formula.outcome_name.partition("(")[0]
    if is_left_skewed or is_logged or upper.min() <= 0:
        return _GRADES
    return "a log of the outcome" + ", and of the link's limits" * bool(limits)


def _for_nonlinearity(record: Record, name: str) -> str:
    design, rows = record.schema.design, np.arange(record.cohort.panel.n_rows)
    values = covariates(design, record.cohort, rows)[name]
    used = [factor.label for factor in design.formula.right.used if factor.columns == [name]]
    if curved := [label for label in used if label.startswith(("bs(", "cr(", "cc(", "poly("))]:
        return f"more degrees of freedom in {curved[0]}"
    if any(label.startswith("s(") for label in used):
        return f"a factor that cuts {quoted(name)} into bands, if its effect has a step"
    term = ("C({})" if values.nunique() <= MAX_LEVELS else "s({})").format(quoted(name))
    return f"{term} in place of {' + '.join(used)}" if used else f"adding {term} to the formula"


def _for_stretch(record: Record, covariate: str) -> str:
    """For a miss in a stretch of time, in a group of the `covariate` if one is named."""
    problem, right = record.problem, record.schema.design.formula.right
    if is_constant(record.schema, covariate):
        term = next(used.label for used in right.used if covariate in used.columns)
        return f"writing {term} outside constant(), so that its effect can change"
    knots = getattr(problem.process.basis, "knots", None)
    if isinstance(knots, tuple) or (knots and visit_clock(problem.panel) != IDENTITY):
        return "the default knots, which follow the visits"
    if problem.n_basis < min(problem.panel.n_times, MAX_BASIS):
        return f"an n_basis above {problem.n_basis}"
    if record.prior and record.prior.log_density and not problem.is_by_visit:
        return "less smoothing, as with constraint=Unconstrained()"
    return "looking for what sets those rows apart"
