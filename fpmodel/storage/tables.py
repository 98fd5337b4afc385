"""Saving the fitted table, and how it was read."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.data.cohort import Cohort, Times
from fpmodel.data.covariates import Covariates
from fpmodel.data.design import Design
from fpmodel.data.formula.sides import Formula
from fpmodel.data.functional import Functional
from fpmodel.data.nesting import Nesting
from fpmodel.data.panel import Panel
from fpmodel.data.parameter_design import ParameterDesign
from fpmodel.data.schema import Schema
from fpmodel.data.survey import Survey
from fpmodel.data.timeaxis import TimeAxis
from fpmodel.storage import plain, random_terms

_TIME_TYPES = {"M": "datetime64[ns]", "m": "timedelta64[ns]"}


def store(
    schema: Schema, cohort: Cohort, outcomes: np.ndarray
) -> tuple[dict[str, Any], xr.Dataset]:
    """Labels for the JSON, and arrays."""
    design, panel = schema.design, cohort.panel
    data = xr.Dataset(
        {
            "offsets": ("offset", panel.offsets),
            "unit_times": ("row", panel.times),
            "times": ("row", _as_numbers(cohort.times[:])),
            "domain": ("end", _as_numbers(schema.axis.ends)),
            "positions": (
                "row",
                cohort.positions.astype(np.result_type(np.int32, cohort.positions)),
            ),
            "outcomes": (("row", "part")[: outcomes.ndim], outcomes),
            "design": (("subject", "subject_column"), panel.design),
            "to_terms": (("term", "column"), design.transform),
        }
    )
    if design.has_row_terms:
        data["row_design"] = ("row", "row_column"), panel.row_design
    if design.formula.right.offsets:
        data["offset_terms"] = ("row", "offset_term"), panel.offset_terms
    if design.of_parameters:
        data["link_design"] = ("row", "link_design_column"), panel.link_design
    if design.functionals:
        data["integrals"] = ("subject", "spline"), design.known.integrals
    if cohort.clusters is not None:
        data["clusters"] = "subject", cohort.clusters
    if cohort.strata is not None:
        data["strata"] = "subject", cohort.strata
    if schema.survey.weights is not None:
        data["weights"] = "subject", panel.weights
    about = {
        **random_terms.store(design, panel, data),
        "survey": plain.to_plain([*schema.survey]),
        "formula": design.formula.text,
        "parameter_formulas": [
            {"text": part.formula.text, "terms": part.terms, "transform": part.transform.tolist()}
            for part in design.of_parameters
        ],
        "formula_version": design.formula.version,
        **{name: plain.to_plain(getattr(schema, name)) for name in ("units", "time", "cluster")},
        "time_kind": cohort.times.distinct.dtype.kind,
        "visit_labels": None if schema.axis.visits is None else list(schema.axis.labels),
        "terms": design.terms,
        "groups": design.groups,
        "kinds": design.kinds,
        "functionals": [
            [term.name, term.axis.ends.dtype.kind, _as_numbers(term.axis.ends).tolist(), term.size]
            for term in design.functionals
        ],
        "covariates": {name: plain.column_to_plain(c) for name, c in design.covariates.items()},
        "changing": _store_rows(design.known.changing, "changing", data),
        "link_columns": _store_rows(cohort.link_columns, "link_column", data),
        "ids": [
            plain.labels_to_plain(cohort.ids.get_level_values(unit).tolist())
            for unit in range(len(schema.units))
        ],
        "n_dropped": cohort.n_dropped,
    }
    return about, data


def restore(
    about: dict[str, Any], data: dict[str, Any], trust_formula: bool
) -> tuple[Schema, Cohort]:
    times, domain = (_as_times(data[name], about["time_kind"]) for name in ("times", "domain"))
    units, time, cluster = plain.from_plain([about[n] for n in ("units", "time", "cluster")])
    levels = [pd.Index(labels, tupleize_cols=False) for labels in plain.from_plain(about["ids"])]
    ids = pd.MultiIndex.from_arrays(levels, names=units) if len(units) > 1 else levels[0]
    nesting = Nesting.of(units, np.array([pd.factorize(level)[0] for level in levels])[:-1])
    columns = {
        name: plain.column_from_plain(column) for name, column in about["covariates"].items()
    }
    counts = np.diff(data["offsets"])
    if any(len(column) != len(ids) for column in (counts, *columns.values())):
        raise IndexError("the covariates do not match the subjects")
    if counts.min() < 0 or counts.sum() != len(times):
        raise IndexError("the arrays' sizes do not match")
    changing = _restore_rows(about["changing"], "changing", data)
    known = Covariates(
        pd.DataFrame(columns, index=pd.RangeIndex(len(ids))),
        changing,
        np.repeat(np.arange(len(ids)), counts * bool(about["changing"])),
        data["unit_times"],
        data.get("integrals", np.empty((len(ids), 0))),
    )
    functionals = [
        Functional(
            name, TimeAxis(_as_times(np.array(ends), kind)), min(size, known.integrals.shape[1])
        )
        for name, kind, ends, size in about["functionals"]
    ]
    parts = about.get("parameter_formulas", [])
    texts = [part["text"] for part in parts]
    formula = Formula(
        about["formula"], trust_formula, about["formula_version"], texts, about.get("by")
    )
    of_parameters = [
        ParameterDesign(each, known, part["terms"], np.array(part["transform"], dtype=float))
        for each, part in zip(formula.of_parameters, parts, strict=True)
    ]
    described = about["terms"], about["groups"], about["kinds"]
    design = Design(formula, known, *described, functionals, data["to_terms"], of_parameters)
    design = random_terms.restored(design, about)
    axis = TimeAxis(domain)
    if (visit_labels := about.get("visit_labels")) is not None:
        axis = TimeAxis(domain, np.unique(times), tuple(visit_labels))
    no_columns = np.empty((len(times), 0))
    panel = Panel(
        data["offsets"],
        data["unit_times"],
        data["outcomes"],
        data["design"],
        data.get("row_design", no_columns),
        design.layout(axis),
        nesting,
        offset_terms=data.get("offset_terms", no_columns),
        link_design=data.get("link_design", no_columns),
        slope_design=data.get("slope_design", no_columns),
        items=data.get("items", no_columns),
        groups=design.subject_groups(known),
        weights=data.get("weights", np.ones(len(ids))),
    )
    labels = ids, Times.of(times), data["positions"], about["n_dropped"]
    link_columns = _restore_rows(about["link_columns"], "link_column", data)
    survey = Survey(*plain.from_plain(about.get("survey", [])))
    return (
        Schema(units, time, axis, design, panel.outcomes.shape[1:], cluster, survey),
        Cohort(panel, *labels, known, link_columns, data.get("clusters"), data.get("strata")),
    )


def _store_rows(frame: pd.DataFrame | None, prefix: str, data: xr.Dataset) -> dict[str, Any]:
    """Put each column's numbers or codes in `data`, and return the rest of its description."""
    about: dict[str, Any] = {}
    for index, (name, column) in enumerate(() if frame is None else frame.items()):
        if column.dtype.kind in "iuf":
            about[name], values = {}, column.to_numpy(float, na_value=np.nan)
            values = (
                values if column.dtype.kind == "f" or column.hasnans else column.to_numpy(np.int64)
            )
        else:
            about[name] = plain.column_to_plain(column.astype("category"))
            values = np.array(about[name].pop("codes"))
        data[f"{prefix}{index}"] = "row", values
    return about


def _restore_rows(about: dict[str, Any], prefix: str, data: dict[str, Any]) -> pd.DataFrame:
    columns = {}
    for index, (name, column) in enumerate(about.items()):
        values = data[f"{prefix}{index}"]
        columns[name] = plain.column_from_plain(column | {"codes": values}) if column else values
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data["times"])))


def _as_numbers(times: np.ndarray) -> np.ndarray:
    return times.view(np.int64) if times.dtype.kind in _TIME_TYPES else times


def _as_times(numbers: np.ndarray, kind: str) -> np.ndarray:
    return numbers.view(_TIME_TYPES[kind]) if kind in _TIME_TYPES else numbers
