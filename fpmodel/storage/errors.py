"""A fit's errors, as groups of arrays."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.marginal.augmented.responses import has_events
from fpmodel.marginal.augmented.solution import NoRoot
from fpmodel.marginal.errors import Errors, MeanPenalty, Sandwich, Variations
from fpmodel.results.normal import NormalDistribution
from fpmodel.results.record import Record

_ERRORS = {
    "offset": ("entry",),
    "axes": ("axis", "entry"),
    "sampling": ("part", "axis"),
    "predictive_axes": ("predictive_axis", "predictive_entry"),
}
_SANDWICH = {
    "total": ("part", "axis"),
    "sampling": ("sampled_part", "axis"),
    "model": ("whitened", "axis"),
    "roots": ("unit", "row", "of_mean"),
}
_PENALTY = {
    "curvature": ("location", "other_location"),
    "gradient": ("location",),
    "inflation": ("location", "other_location"),
}
_VARIATIONS = {"whitener": ("whitened", "axis"), "changes": ("error", "whitened", "other_whitened")}


def store(record: Record, is_link_shipped: bool) -> tuple[Any, dict[str, xr.Dataset]]:
    """What goes into `about`, and the groups."""
    if isinstance(errors := record.errors, str):
        return errors, {}
    if errors.penalty and errors.sandwich and not is_link_shipped and has_events(record.problem):
        with suppress(NoRoot):
            augmented = NormalDistribution(record, errors).for_averages().errors
            errors = errors._replace(augmented=augmented._replace(penalty=None, augmented=None))
    return [errors.n_locations, errors.degrees_of_freedom, errors.rank], _groups(errors)


def restore(about: Any, tree: xr.DataTree, n_units: int, prefix: str = "") -> Errors | str:
    if isinstance(about, str):
        return about

    def arrays(group: str, names: dict[str, Any]) -> list[np.ndarray]:
        return [np.asarray(tree[prefix + group][name]) for name in names]

    found = {"predictive_axes": tree["errors/axes"], **tree[f"{prefix}errors"].data_vars}
    errors = Errors(*(np.asarray(found[name]) for name in _ERRORS), *about[:2])  # type: ignore[arg-type]
    errors = errors._replace(rank=about[2] if about[2:] else None)
    if "unshrunk" in found:
        errors = errors._replace(unshrunk=np.asarray(found["unshrunk"]))
    if f"{prefix}sandwich" in tree:
        errors = errors._replace(sandwich=Sandwich._make([*arrays("sandwich", _SANDWICH), n_units]))
    if f"{prefix}penalty" in tree:
        errors = errors._replace(penalty=MeanPenalty._make(arrays("penalty", _PENALTY)))
    if f"{prefix}variations" in tree:
        errors = errors._replace(variations=Variations._make(arrays("variations", _VARIATIONS)))
    if f"{prefix}augmented_errors" in tree:
        errors = errors._replace(augmented=restore(about, tree, n_units, "augmented_"))
    return errors


def _groups(errors: Errors) -> dict[str, xr.Dataset]:
    parts = {
        "errors": (errors, _ERRORS),
        "sandwich": (errors.sandwich, _SANDWICH),
        "penalty": (errors.penalty, _PENALTY),
        "variations": (errors.variations, _VARIATIONS),
    }
    groups = {
        group: xr.Dataset({name: (axes, getattr(part, name)) for name, axes in dims.items()})
        for group, (part, dims) in parts.items()
        if part
    }
    if errors.unshrunk is not None:
        groups["errors"]["unshrunk"] = ("part", "axis"), errors.unshrunk
    further = _groups(errors.augmented) if errors.augmented else {}
    return groups | {f"augmented_{name}": group for name, group in further.items()}
