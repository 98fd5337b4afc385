"""An E-step's draws as a labelled dataset."""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
import xarray as xr

from fpmodel.amcem.estep.expectation import Keep
from fpmodel.amcem.estep.record import Draws
from fpmodel.model.likelihoods.base import stored_dtype
from fpmodel.model.problem import Problem

_DIMS = {
    "latent": ("chain", "draw", "observation"),
    "weights": ("chain", "draw", "subject", "basis"),
    "roughness": ("chain", "draw", "subject"),
    "unit_weights": ("chain", "draw", "subject", "unit", "basis"),
    "slopes": ("chain", "draw", "subject", "slope"),
}


@attrs.define(eq=False, slots=False)
class FinalDraws:
    """The draws at the estimate, `n_draws` a chain, which `make` gives when first asked."""

    n_draws: int
    make: Callable[[], xr.Dataset]

    @classmethod
    def of(cls, draws: xr.Dataset) -> "FinalDraws":
        return cls(draws.sizes.get("draw", 0), draws.copy)

    @cached_property
    def dataset(self) -> xr.Dataset:
        return self.make()


def label(problem: Problem, draws: Draws, keep: Keep) -> xr.Dataset:
    """One E-step's draws, labelled as in `DrawStore.dataset`."""
    return by_position(problem, as_dataset(as_stored(problem, draws)), keep)


def by_position(problem: Problem, draws: xr.Dataset, keep: Keep) -> xr.Dataset:
    subjects = np.arange(0, problem.panel.n_subjects, keep.stride)
    coords = {dim: np.arange(draws.sizes[dim]) for dim in ("chain", "draw", "basis")}
    rows = problem.panel.rows_of(subjects)
    return draws.assign_coords(subject=subjects, observation=rows).assign_coords(coords)


def as_stored(problem: Problem, draws: Draws) -> Draws:
    dtype = stored_dtype(problem.link)
    return Draws._make(np.ascontiguousarray(values, dtype) for values in draws)


def as_dataset(draws: Draws, *leading: str) -> xr.Dataset:
    """Those of several outcomes have one more axis."""
    return xr.Dataset(
        {
            name: ((*leading, *_DIMS[name], "outcome")[: array.ndim], array)
            for name, array in draws._asdict().items()
            if array.size
        }
    )


def require_draws(draws: xr.Dataset) -> None:
    if not draws.data_vars:
        raise ValueError(
            "this fit was saved with draws=False, so it has no draws: to get them, fit again "
            "with fpmodel.AMCEM(**fit.settings) and seed=fit.seed"
        )
