"""Saving the state that a constraint ended in, from which `StartAt` goes on."""

from typing import Any

import numpy as np
import xarray as xr

from fpmodel.constraints import ConstraintState
from fpmodel.model.parameters import Parameters
from fpmodel.starts import Beginning


def store(ending: Beginning) -> tuple[dict[str, Any], xr.Dataset]:
    """A constraint's names for its memory need not suit netCDF, so the arrays are numbered."""
    state, arrays = ending.state, xr.Dataset()
    values = [np.asarray(each) for each in (state.bounds, *state.memory.values())]
    for index, each in enumerate(values):
        arrays[f"array{index}"] = f"entry{index}", each.ravel().astype(float)
    numbers = [ending.n_earlier, float(state.prior_subjects), bool(state.settled), state.max_tries]
    kinds = [[each.shape, each.dtype.kind] for each in values]
    return {"numbers": numbers, "names": list(state.memory), "kinds": kinds}, arrays


def restore(about: Any, tree: xr.DataTree, parameters: Parameters) -> Beginning | None:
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
    memory: dict[str, Any] = dict(zip(about["names"], values, strict=True))
    state = ConstraintState(bounds, prior_subjects, settled, memory, max_tries)
    return Beginning(parameters, state, n_earlier)
