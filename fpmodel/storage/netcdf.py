"""A fit as one netCDF file: arrays in groups, and everything else as JSON."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.constraints import ConstraintState
from fpmodel.data.design import Design
from fpmodel.data.formula import Formula
from fpmodel.data.panel import Panel
from fpmodel.data.table import Sample, Schema
from fpmodel.data.timeaxis import TimeAxis
from fpmodel.model.parameters import Parameters
from fpmodel.results.draws import FinalDraws
from fpmodel.results.history import parameters_at
from fpmodel.results.record import Record
from fpmodel.starts import Beginning
from fpmodel.storage import components, plain
from fpmodel.storage.stand_ins import AbsentLink
from fpmodel.storage.trees import read_tree, write_tree
from fpmodel.storage.unsealed import check_format_1
from fpmodel.storage.versions import upgraded

FORMAT_VERSION = 2
_VERSION_KEY = "fpmodel_format_version"
_TIME_TYPES = {"M": "datetime64[ns]", "m": "timedelta64[ns]"}
_DAMAGE = (
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    UnicodeError,
    json.JSONDecodeError,
)
_RUN_GROUPS = ("history", "draws", "final_draws")


def write(record: Record, path: Path, draws: bool = True) -> None:
    if not draws:
        record = attrs.evolve(record, draws=xr.Dataset(), final=FinalDraws.of(xr.Dataset()))
    schema, sample, design = record.schema, record.sample, record.schema.design
    saved, tables = components.store(record)
    link, outcomes = record.problem.link, sample.panel.outcomes
    if isinstance(link, AbsentLink):
        outcomes = link.outcomes
    about = {
        "formula": design.formula.text,
        "formula_version": design.formula.version,
        "subject": plain.to_plain(schema.subject),
        "time": plain.to_plain(schema.time),
        "time_kind": sample.times.dtype.kind,
        "terms": design.terms,
        "groups": design.groups,
        "covariates": {name: plain.column_to_plain(c) for name, c in design.covariates.items()},
        "ids": plain.labels_to_plain(sample.ids.tolist()),
        "n_dropped": sample.n_dropped,
        "components": saved,
        "settings": {k: plain.to_plain(v) for k, v in record.settings.items() if k not in saved},
        "seed": record.seed,
        "converged": record.converged,
        "status": record.status,
    }
    data = {
        "offsets": ("offset", sample.panel.offsets),
        "unit_times": ("row", sample.panel.times),
        "times": ("row", _as_numbers(sample.times)),
        "domain": ("end", _as_numbers(schema.axis.ends)),
        "positions": ("row", sample.positions),
        "outcomes": (("row", "part")[: outcomes.ndim], outcomes),
        "design": (("subject", "column"), sample.panel.design),
        "to_terms": (("term", "column"), design.to_terms),
    }
    if record.ending:
        about["ending"], tables["ending"] = _describe_ending(record.ending)
    text = np.frombuffer(json.dumps(about).encode(), dtype=np.uint8)
    groups = {
        "/": xr.Dataset({"about": ("byte", text)}, attrs={_VERSION_KEY: FORMAT_VERSION}),
        "data": xr.Dataset(data),
        **{name: getattr(record, name).drop_encoding() for name in _RUN_GROUPS},
        **tables,
    }
    write_tree(xr.DataTree.from_dict(groups), path)


def read(path: Path, own: Sequence[Any], trust_formula: bool) -> Record:
    tree, is_sealed = read_tree(path)
    version = tree.attrs.get(_VERSION_KEY)
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is not a saved fpmodel fit, or it is damaged")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this fpmodel reads up to "
            f"{FORMAT_VERSION}: upgrade fpmodel"
        )
    if version != 1 and not is_sealed:
        raise ValueError(f"{path} is damaged: it was cut short or changed after it was saved")
    try:
        return _record(tree, int(version), own, trust_formula)
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__} {error}") from error


def _record(tree: xr.DataTree, version: int, own: Sequence[Any], trust_formula: bool) -> Record:
    about = upgraded(json.loads(tree.dataset["about"].values.tobytes()), version)
    if version == 1:
        check_format_1(tree, all(each["shipped"] for each in about["components"].values()))
    data = {str(name): array.values for name, array in tree["data"].data_vars.items()}
    history, draws, final_draws = (
        tree.children[name].to_dataset(inherit=False) for name in _RUN_GROUPS
    )
    parameters = parameters_at(history, -1)
    parts = components.restore(about["components"], tree, parameters.link, own)
    if isinstance(parts["link"], AbsentLink):
        data["outcomes"] = tree["link/intervals"].values
    if time_type := _TIME_TYPES.get(about["time_kind"]):
        data |= {name: data[name].view(time_type) for name in ("times", "domain")}
    ids = pd.Index(plain.from_plain(about["ids"]), tupleize_cols=False)
    columns = {name: plain.column_from_plain(each) for name, each in about["covariates"].items()}
    if any(len(column) != len(ids) for column in columns.values()):
        raise IndexError("the covariates do not match the subjects")
    covariates = pd.DataFrame(columns, index=pd.RangeIndex(len(ids)))
    formula = Formula(about["formula"], trusted=trust_formula, version=about["formula_version"])
    design = Design(formula, covariates, about["terms"], about["groups"], data["to_terms"])
    subject, time = plain.from_plain([about["subject"], about["time"]])
    axis, rows = TimeAxis(data["domain"]), (data["unit_times"], data["outcomes"])
    panel = Panel(data["offsets"], *rows, data["design"], layout=design.layout(axis))
    record = Record(
        Schema(subject, time, axis, design, panel.outcomes.shape[1:]),
        Sample(panel, ids, data["times"], data["positions"], about["n_dropped"]),
        {name: plain.from_plain(value) for name, value in about["settings"].items()} | parts,
        about["seed"],
        about["converged"],
        about["status"],
        history,
        draws,
        FinalDraws.of(final_draws),
        _ending(about.get("ending"), tree, parameters),
    )
    _check_shapes(record)
    return record


def _describe_ending(ending: Beginning) -> tuple[dict[str, Any], xr.Dataset]:
    """A constraint's names for its memory need not suit netCDF, so the arrays are numbered."""
    state, arrays = ending.state, xr.Dataset()
    values = [np.asarray(each) for each in (state.bounds, *state.memory.values())]
    for index, each in enumerate(values):
        arrays[f"array{index}"] = f"entry{index}", each.ravel().astype(float)
    numbers = [ending.n_earlier, float(state.prior_subjects), bool(state.settled), state.max_tries]
    kinds = [[each.shape, each.dtype.kind] for each in values]
    return {"numbers": numbers, "names": list(state.memory), "kinds": kinds}, arrays


def _ending(about: Any, tree: xr.DataTree, parameters: Parameters) -> Beginning | None:
    if not about:
        return None
    types = {"b": bool, "i": int, "u": int, "f": float}
    values: list[Any]
    bounds: Any
    bounds, *values = (
        np.asarray(tree[f"ending/array{index}"]).reshape(shape).astype(types[kind])[()]
        for index, (shape, kind) in enumerate(about["kinds"])
    )
    n_earlier, prior_subjects, settled, max_tries = about["numbers"]
    memory = dict(zip(about["names"], values, strict=True))
    state = ConstraintState(bounds, prior_subjects, settled, memory, max_tries)
    return Beginning(parameters, state, n_earlier)


def _check_shapes(record: Record) -> None:
    """The compiled loops trust these, and a name that is no saved column would find a builtin."""
    sample, panel, design = record.sample, record.sample.panel, record.schema.design
    n_columns, n_basis = record.parameters.coef.shape
    rows = panel.times, panel.outcomes, sample.times, sample.positions
    basis = record.settings["process"].basis.evaluate(np.zeros(1))
    sizes = (
        {0, panel.offsets[0]},
        {panel.offsets[-1], *map(len, rows)},
        {len(panel.counts), len(sample.ids), panel.n_subjects},
        {n_columns, panel.design.shape[1], len(design.terms), *design.to_terms.shape},
        {n_basis, basis.shape[1], *record.parameters.covariance.shape},
    )
    if panel.counts.min() < 0 or any(len(each) > 1 for each in sizes):
        raise IndexError("the arrays' sizes do not match")
    if design.formula.is_safe and set(design.formula.covariates) != set(design.covariates):
        raise KeyError("the formula does not match the saved covariates")


def _as_numbers(times: np.ndarray) -> np.ndarray:
    return times.view(np.int64) if times.dtype.kind in _TIME_TYPES else times
