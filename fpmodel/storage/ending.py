"""Saving the state that a constraint ended in, from which `StartAt` goes on."""

from typing import Any

import numpy as np
import xarray as xr

from fpmodel.amcem.constraints import ConstraintState
from fpmodel.amcem.starts import Beginning
from fpmodel.model.parameters import Parameters


def store(ending: Beginning) -> tuple[dict[str, Any], xr.Dataset]:
    """A constraint's names for its memory need not suit netCDF, so the arrays are numbered."""
    state, arrays = ending.state, xr.Dataset()
    values = [np.asarray(value) for value in (state.bounds, *state.memory.values())]
    for index, array in enumerate(values):
        arrays[f"array{index}"] = f"entry{index}", array.ravel().astype(float)
    numbers = {
        "n_earlier": ending.n_earlier,
        "settled": bool(state.settled),
        "max_tries": state.max_tries,
    }
    kinds = [[array.shape, array.dtype.kind] for array in values]
    return numbers | {"names": list(state.memory), "kinds": kinds}, arrays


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
    memory: dict[str, Any] = dict(zip(about["names"], values, strict=True))
    state = ConstraintState(
        bounds=bounds, settled=about["settled"], memory=memory, max_tries=about["max_tries"]
    )
    return Beginning(parameters, state, about["n_earlier"])
