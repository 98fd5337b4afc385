"""Sets of joint parameters as the variables of a dataset."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from fpmodel.model.joint.structure import JointParameters
from fpmodel.results.history import parameter_arrays, parameters_at


def joint_arrays(sets: Sequence[JointParameters], dim: str) -> dict[str, Any]:
    """Each outcome's variables and their dimensions have a prefix, as in `outcome0_basis`."""
    arrays: dict[str, Any] = {"shared_parameters": ((dim, "shared"), [s.shared for s in sets])}
    for outcome, own in enumerate(zip(*(each.outcomes for each in sets), strict=True)):
        prefix = f"outcome{outcome}_"
        for name, (dims, values) in parameter_arrays(own, dim).items():
            arrays[prefix + name] = (dim, *(prefix + each for each in dims[1:])), values
    return arrays


def joint_sets(arrays: xr.Dataset, n_outcomes: int) -> list[JointParameters]:
    """The reverse."""
    own = []
    for prefix in (f"outcome{outcome}_" for outcome in range(n_outcomes)):
        names = [name for name in map(str, arrays) if name.startswith(prefix)]
        own.append(arrays[names].rename({name: name.removeprefix(prefix) for name in names}))
    return [
        JointParameters([parameters_at(each, index) for each in own], shared)
        for index, shared in enumerate(arrays["shared_parameters"].values)
    ]


def without_parameters(arrays: xr.Dataset) -> xr.Dataset:
    prefixes = "outcome", "shared_parameters"
    return arrays.drop_vars([name for name in map(str, arrays) if name.startswith(prefixes)])
