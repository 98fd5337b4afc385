"""A fit in the forms that ArviZ takes: a module for each kind, and here what they share."""

from typing import Any

import xarray as xr

Groups = dict[str, xr.Dataset]
_ARGUMENTS = {
    "e_step": ("iteration", "subjects"),
    "history": ("others", "times"),
    "parameters": ("times", "n_draws"),
}


def check_arguments(kind: str, **given: Any) -> None:
    """Refuse an argument that this kind would ignore."""
    if not isinstance(kind, str) or kind not in _ARGUMENTS:
        raise ValueError(f"kind must be one of {list(_ARGUMENTS)}, not {kind!r}")
    for name, value in given.items():
        if value is not None and name not in _ARGUMENTS[kind]:
            kinds = " or ".join(repr(other) for other in _ARGUMENTS if name in _ARGUMENTS[other])
            raise ValueError(f"{name}= goes with kind={kinds}, not with kind={kind!r}")


def as_arviz(groups: Groups) -> Any:
    """`InferenceData` for ArviZ 0.23, and a `DataTree` for 1.x."""
    import arviz as az  # slow, and loads pyplot

    if hasattr(az, "from_datatree"):
        # Not by way of a tree, which in early xarray refuses two indexes on one dimension.
        return az.InferenceData(**dict[str, Any](groups))
    # The summary of 1.x fails on a coordinate that only some of the variables have.
    posterior = groups["posterior"].reset_coords(drop=True)
    return xr.DataTree.from_dict(groups | {"posterior": posterior})
