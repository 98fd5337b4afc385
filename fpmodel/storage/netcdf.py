"""A fit as one netCDF file: arrays in groups, and everything else as JSON."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np
import xarray as xr

from fpmodel.results.draws import FinalDraws
from fpmodel.results.history import parameters_at
from fpmodel.results.record import Record, UsedPrior
from fpmodel.storage import components, ending, errors, plain, tables
from fpmodel.storage.legacy.unsealed import check_format_1
from fpmodel.storage.legacy.versions import upgraded
from fpmodel.storage.trees import read_tree, write_tree

_Result = TypeVar("_Result")
FORMAT_VERSION = 4
_VERSION_KEY = "fpmodel_format_version"
_DAMAGE = (
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    UnicodeError,
    json.JSONDecodeError,
)
RUN_GROUPS = ("history", "draws", "final_draws")


def write(
    record: Record, path: Path, draws: bool = True, posterior: xr.Dataset | None = None
) -> None:
    record.require_alone("file: save the joint fit")
    if not draws:
        record = attrs.evolve(record, draws=xr.Dataset(), final=FinalDraws.of(xr.Dataset()))
    saved, extra = components.store(record)
    about, data = tables.store(record.schema, record.cohort, components.outcomes_to_store(record))
    about |= {
        "components": saved,
        "settings": {k: plain.to_plain(v) for k, v in record.settings.items() if k not in saved},
        **about_run(record),
    }
    if posterior is not None:
        about["posterior"], extra["posterior"] = posterior.attrs, posterior.drop_attrs()
    if record.ending:
        about["ending"], extra["ending"] = ending.store(record.ending)
    about["errors"], of_errors = errors.store(record, "link" not in extra)
    groups = {
        "data": data,
        "history": record.whole_history.drop_encoding(),
        "draws": record.draws.drop_encoding(),
        "final_draws": record.final_draws.drop_encoding(),
        **extra,
        **of_errors,
    }
    write_groups(about, groups, path)


def about_run(record: Record) -> dict[str, Any]:
    """What every file says of its run, for one outcome or for several."""
    return {
        "seed": record.seed,
        "converged": record.converged,
        "status": record.status,
        "prior": record.prior,
    }


def write_groups(about: dict[str, Any], groups: dict[str, xr.Dataset], path: Path) -> None:
    text = np.frombuffer(json.dumps(about).encode(), dtype=np.uint8)
    root = xr.Dataset({"about": ("byte", text)}, attrs={_VERSION_KEY: FORMAT_VERSION})
    write_tree(xr.DataTree.from_dict({"/": root, **groups}), path)


def read(path: Path, restore: Callable[[xr.DataTree, dict[str, Any], int], _Result]) -> _Result:
    """What `restore` makes of the file's groups, its JSON and its version."""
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
        about = json.loads(tree.dataset["about"].values.tobytes())
        return restore(tree, upgraded(about, int(version)), int(version))
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__} {error}") from error


def restore(
    tree: xr.DataTree,
    about: dict[str, Any],
    version: int,
    supplied: Sequence[Any],
    trust_formula: bool,
) -> tuple[Record, xr.Dataset | None]:
    """The fit, and the draws if the file is of a posterior."""
    if version == 1:
        check_format_1(tree, all(part["shipped"] for part in about["components"].values()))
    data = {str(name): array.values for name, array in tree["data"].data_vars.items()}
    history, draws, final_draws = (
        tree.children[name].to_dataset(inherit=False) for name in RUN_GROUPS
    )
    parameters = parameters_at(history, -1)
    components.refuse_unused(about["components"].values(), supplied)
    parts = components.restore(about["components"], tree, parameters.link, supplied)
    data["outcomes"] = components.outcomes_for(parts["link"], tree)
    schema, cohort = tables.restore(about, data, trust_formula)
    settings = {name: plain.from_plain(value) for name, value in about["settings"].items()}
    record = Record(
        schema=schema,
        cohort=cohort,
        settings=settings | parts,
        seed=about["seed"],
        converged=about["converged"],
        status=about["status"],
        history=history,
        draws=draws,
        final=FinalDraws.of(final_draws),
        ending=ending.restore(about.get("ending"), tree, parameters),
        prior=about["prior"] and UsedPrior(*about["prior"]),
        find_errors=errors.restore(about["errors"], tree, cohort.n_sampled_units),
    )
    check_shapes(record)
    if "posterior" not in about:
        return record, None
    posterior = tree.children["posterior"].to_dataset(inherit=False).drop_encoding()
    pairs = zip(attrs.astuple(parameters), attrs.astuple(parameters_at(posterior, 0)), strict=True)
    if any(np.shape(estimate) != np.shape(draw) for estimate, draw in pairs):
        raise IndexError("the draws do not match the model")
    return record, posterior.assign_attrs(about["posterior"])


def check_shapes(record: Record) -> None:
    """The compiled loops trust these, and a name that is no saved column would find a builtin."""
    cohort, panel, design = record.cohort, record.cohort.panel, record.schema.design
    n_columns, n_basis = record.parameters.coef.shape
    rows: tuple[Any, ...] = (
        panel.times,
        panel.outcomes,
        panel.row_design,
        cohort.times.codes,
        cohort.positions,
    )
    rows += panel.offset_terms, panel.link_design, panel.slope_design, panel.items
    basis = record.settings["process"].basis.evaluate(np.zeros(1))
    sizes = (
        {0, panel.offsets[0]},
        {panel.offsets[-1], *map(len, rows)},
        {len(panel.counts), len(cohort.ids), panel.n_subjects, len(panel.weights)},
        {n_columns, panel.design.shape[1]},
        {n_columns + panel.row_design.shape[1], len(panel.layout.names), *design.transform.shape},
        {len(design.terms), len(design.kinds)},
        {panel.link_design.shape[1], len(panel.layout.link_formulas)},
        {record.parameters.link_coef.size, record.problem.auxiliary_model(record.parameters).size},
        {record.parameters.row_coef.size, record.problem.n_row_coef if design.has_row_terms else 0},
        {n_basis, basis.shape[1], *record.parameters.covariance.shape},
        {record.parameters.item_coef.size, record.problem.n_item_coef},
        {
            panel.items.shape[1],
            len(panel.layout.item_counts),
            len(record.parameters.item_variances),
        },
        {
            panel.slope_design.shape[1],
            len(panel.layout.slope_levels),
            len(record.parameters.levels[0].slopes),
        },
        {len(record.parameters.groups), panel.layout.n_groups},
        {len(record.parameters.levels), panel.nesting.depth},
        {n_basis, *record.parameters.units.shape[1:]},
    )
    if any(len(lengths) > 1 for lengths in sizes):
        raise IndexError("the arrays' sizes do not match")
    if np.any(panel.items >= np.array(panel.layout.item_counts)):
        raise IndexError("the rows' items do not match the saved ones")
    covariates = {*design.covariates, *design.known.changing}
    if design.formula.is_safe and set(design.formula.covariates) != covariates:
        raise KeyError("the formula does not match the saved covariates")
