"""The tables that `fpmodel fit` writes."""

import pandas as pd
import xarray as xr

from fpmodel.data.units import ids_of
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.fitting.fit import Fit
from fpmodel.results.answers import record_of
from fpmodel.results.auxiliary import likelihood_parameters
from fpmodel.results.sampled import SampledDistribution
from fpmodel.results.slope_variances import slope_parameters
from fpmodel.results.smooths import smooth_band


def coefficients(fit: Fit, resamples: Bootstrap | None) -> pd.DataFrame:
    if resamples is not None:
        curves = resamples.bands()
    else:
        curves = fit.bands() if fit.has_errors else fit.coef().to_dataset(name="estimate")
    return long(curves.drop_vars("df", errors="ignore"))


def parameters(fit: Fit, resamples: Bootstrap | None) -> pd.DataFrame:
    """The likelihood's, and the random slopes' sds and correlations."""
    if resamples is None and not fit.has_errors:
        record = record_of(fit)
        design, problem = record.schema.design, record.problem
        groups = likelihood_parameters(design, problem, record.parameters)
        groups += slope_parameters(design, problem, "standardized")
        estimates = [pd.Series(each.quantity(record.parameters), each.names) for each in groups]
        return pd.concat(estimates).rename_axis("parameter").to_frame("estimate")
    table = (resamples or fit).intervals().to_dataframe()[["estimate", "lower", "upper", "se"]]
    # The principal components' shares belong to the curves.
    return table[~table.index.str.startswith("share[")]


def slopes(fit: Fit) -> pd.DataFrame:
    """Each unit's own, after its ids. An outer unit leaves the inner ones' ids empty."""
    record, labels, values = record_of(fit), [], []
    levels = {each.unit: each.level for each in record.schema.design.random.slopes}
    for unit, level in sorted(levels.items(), key=lambda pair: pair[1]):
        own = fit.slopes(unit=unit)
        ids = ids_of(record.cohort.ids, record.cohort.panel.nesting, level).to_frame(index=False)
        for term in own["term"].values:
            labels.append(ids.set_axis(record.schema.units[: level + 1], axis=1).astype(object))
            numbers = {name: each.sel(term=term).values for name, each in own.items()}
            values.append(pd.DataFrame({"term": term, **numbers}))
    ids, numbers = (pd.concat(each, ignore_index=True) for each in (labels, values))
    return pd.concat([ids.mask(ids.isna(), ""), numbers], axis=1)


def smooths(fit: Fit, resamples: Bootstrap | None) -> pd.DataFrame:
    """Each smooth term's effect. A constant one leaves the time empty."""
    record, parts = record_of(fit), []
    for name in (each.label for each in record.schema.design.smooths):
        if resamples or fit.has_errors:
            effect = (resamples or fit).smooth_bands(name).drop_vars("df")
        else:
            # The estimate is then the only draw.
            alone = SampledDistribution(record, record.parameters, [record.parameters])
            limits, coords, _ = smooth_band(alone, name, None, None, 0.95, None, None)
            effect = xr.Dataset({"estimate": (tuple(coords), limits["estimate"])}, coords)
        parts.append(long(effect).assign(term=name))
    table = pd.concat(parts, ignore_index=True)
    return table.reindex(columns=list(dict.fromkeys(["term", "time", *table])))


def long(curves: xr.Dataset) -> pd.DataFrame:
    table = curves.to_dataframe(curves["estimate"].dims).reset_index()
    if "time" in table and table["time"].dtype.kind == "M":
        # A spreadsheet does not read nanoseconds as a date.
        table["time"] = table["time"].dt.round("ms")
    return table
