"""The tables that `fpmodel fit` writes."""

from typing import Any

import pandas as pd
import xarray as xr

from fpmodel.data.units import ids_of
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.fitting.fit import Fit
from fpmodel.results.answers import record_of
from fpmodel.results.auxiliary import likelihood_parameters
from fpmodel.results.sampled import SampledDistribution
from fpmodel.results.scales import Asked, scale_named
from fpmodel.results.slope_variances import slope_parameters
from fpmodel.results.smooths import smooth_band


def coefficients(fit: Fit, resamples: Bootstrap | None, scale: Asked) -> pd.DataFrame:
    if resamples is not None:
        curves = resamples.bands(scale=scale)
    else:
        curves = (
            fit.bands(scale=scale)
            if fit.has_errors
            else fit.coef(scale=scale).to_dataset(name="estimate")
        )
    return long(curves.drop_vars("df", errors="ignore"))


def parameters(fit: Fit, resamples: Bootstrap | None, scale: Asked) -> pd.DataFrame:
    """The likelihood's, and the random slopes' sds and correlations."""
    if resamples is None and not fit.has_errors:
        record = record_of(fit)
        design, problem = record.schema.design, record.problem
        groups = likelihood_parameters(design, problem, record.parameters)
        groups += slope_parameters(design, problem, scale_named(scale))
        estimates = [pd.Series(each.quantity(record.parameters), each.names) for each in groups]
        return pd.concat(estimates).rename_axis("parameter").to_frame("estimate")
    table = (
        (resamples or fit)
        .intervals(scale=scale)
        .to_dataframe()[["estimate", "lower", "upper", "se"]]
    )
    # The principal components' shares belong to the curves.
    return table[~table.index.str.startswith("share[")]


def slopes(fit: Fit, scale: Asked) -> pd.DataFrame:
    """Each unit's own, after its ids. An outer unit leaves the inner ones' ids empty."""
    record, labels, values = record_of(fit), [], []
    levels = {each.unit: each.level for each in record.schema.design.random.slopes}
    for unit, level in sorted(levels.items(), key=lambda pair: pair[1]):
        own = fit.slopes(unit=unit, scale=scale)
        ids = ids_of(record.cohort.ids, record.cohort.panel.nesting, level).to_frame(index=False)
        for term in own["term"].values:
            labels.append(ids.set_axis(record.schema.units[: level + 1], axis=1).astype(object))
            numbers = {name: each.sel(term=term).values for name, each in own.items()}
            values.append(pd.DataFrame({"term": term, **numbers}))
    ids, numbers = (pd.concat(each, ignore_index=True) for each in (labels, values))
    return pd.concat([ids.mask(ids.isna(), ""), numbers], axis=1)


def smooths(fit: Fit, resamples: Bootstrap | None, scale: Asked) -> pd.DataFrame:
    """Each smooth term's effect. A constant one leaves the time empty."""
    record, parts = record_of(fit), []
    for name in (each.label for each in record.schema.design.smooths):
        if resamples or fit.has_errors:
            effect = (resamples or fit).smooth_bands(name, scale=scale).drop_vars("df")
        else:
            # The estimate is then the only draw.
            alone = SampledDistribution(record, record.parameters, [record.parameters])
            limits, coords, _ = smooth_band(alone, name, None, None, 0.95, None, scale)
            effect = xr.Dataset({"estimate": (tuple(coords), limits["estimate"])}, coords)
        parts.append(long(effect).assign(term=name))
    table = pd.concat(parts, ignore_index=True)
    return table.reindex(columns=list(dict.fromkeys(["term", "time", *table])))


def imputed(fit: Fit, asked: dict[str, Any]) -> pd.DataFrame:
    """The completed tables one after another, each with its number."""
    completed = dict(enumerate(fit.impute(**asked), 1))
    return pd.concat(completed, names=["imputation"]).droplevel(1)


def long(curves: xr.Dataset) -> pd.DataFrame:
    table = curves.to_dataframe(curves["estimate"].dims).reset_index()
    if "time" in table and table["time"].dtype.kind == "M":
        # A spreadsheet does not read nanoseconds as a date.
        table["time"] = table["time"].dt.round("ms")
    return table
