"""Keeping every iteration's draws: in memory within a budget, or on disk."""

from pathlib import Path

import numpy as np
import xarray as xr

from fpmodel.estep.block_draws import Draws, evenly
from fpmodel.estep.expectation import Keep
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.storage.draws_file import DrawsFile

DIMS = {
    "latent": ("chain", "draw", "observation"),
    "weights": ("chain", "draw", "subject", "basis"),
    "roughness": ("chain", "draw", "subject"),
}
_FINAL_SHARE = 1 / 3
_FINAL_DRAWS = 250
_USUAL_ITERATIONS = 64
# ArviZ needs four draws a chain, so past that it is subjects that are thinned.
_MIN_DRAWS = 4


class DrawStore:
    """Holds equally many draws of the same subjects for every iteration.

    With a `path`, they go to that file. Otherwise, whenever the budget is reached, every second
    draw or subject is dropped, from earlier iterations too.
    """

    def __init__(
        self, problem: Problem, n_chains: int, n_draws: int, megabytes: float, path: Path | None
    ) -> None:
        self._problem, self._n_chains, self._budget = problem, n_chains, megabytes * 1e6
        # Single precision is ample for standardized values, but not for arbitrary units.
        self._dtype = np.dtype(np.float32 if problem.link.standardized else np.float64)
        self._file, self.keep = DrawsFile(path) if path else None, Keep(n_draws)
        self.kept: list[Draws] = []
        self.count = 0
        self._thin_for(_USUAL_ITERATIONS)

    def final_keep(self, n_made: int) -> Keep:
        """What the last, long E-step may keep."""
        affordable = int(_FINAL_SHARE * self._budget / self._bytes_per_draw())
        n_draws = max(min(_FINAL_DRAWS, affordable, n_made), self.keep.n_draws)
        return Keep(n_draws, self.keep.stride)

    def add(self, draws: Draws, parameters: Parameters) -> Draws:
        """Store an iteration. Return all its draws, with `latent` on the identified scale."""
        latent = draws.latent
        if self._problem.link.standardized:
            latent = latent / self._scale(parameters)
        draws = Draws._make(values.astype(self._dtype) for values in (latent, *draws[1:]))
        chosen = evenly(latent.shape[1], self.keep.n_draws)
        thinned = Draws._make(values[:, chosen] for values in draws)
        if self._file:
            self._file.write(self.count, as_dataset(thinned))
        else:
            self.kept.append(thinned)
        self.count += 1
        return draws

    def next_keep(self) -> Keep:
        """Make room for one more iteration, and say what it should hand back."""
        self._thin_for(self.count + 1)
        return self.keep

    def dataset(self) -> xr.Dataset:
        """Labelled by position: subjects and observations as the panel orders them."""
        if self._file:
            return self.label(self._file.dataset(self.count))
        stacked = (np.stack(values) for values in zip(*self.kept, strict=True))
        dims = {name: ("iteration", *dims) for name, dims in DIMS.items()}
        return self.label(xr.Dataset({n: (dims[n], v) for n, v in zip(DIMS, stacked, strict=True)}))

    def label(self, draws: xr.Dataset) -> xr.Dataset:
        subjects = self._subjects(self.keep.stride)
        coords = {dim: np.arange(draws.sizes[dim]) for dim in ("chain", "draw", "basis")}
        if "iteration" in draws.dims:
            coords["iteration"] = np.arange(1, self.count + 1)
        rows = self._problem.panel.rows_of(subjects)
        return draws.assign_coords(subject=subjects, observation=rows).assign_coords(coords)

    def _subjects(self, stride: int) -> np.ndarray:
        return np.arange(0, self._problem.panel.n_subjects, stride)

    def _scale(self, parameters: Parameters) -> np.ndarray:
        panel = self._problem.panel
        times = panel.times[panel.rows_of(self._subjects(self.keep.stride))]
        distinct, where = np.unique(times, return_inverse=True)
        values = self._problem.process.basis.evaluate(distinct)
        return np.sqrt(parameters.variances(values))[where]

    def _bytes_per_draw(self) -> int:
        counts = self._problem.panel.counts[:: self.keep.stride]
        numbers = counts.sum() + len(counts) * (self._problem.n_basis + 1)
        return int(numbers * self._n_chains * self._dtype.itemsize)

    def _thin_for(self, n_iterations: int) -> None:
        room = (1 - _FINAL_SHARE) * self._budget / n_iterations
        while not self._file and self.keep.n_draws * self._bytes_per_draw() > room:
            n_draws, stride = self.keep
            one_subject = stride >= self._problem.panel.n_subjects
            if n_draws >= 2 * _MIN_DRAWS or (one_subject and n_draws > 1):
                self.keep, chosen = Keep(n_draws // 2, stride), evenly(n_draws, n_draws // 2)
                self.kept = [Draws._make(each[:, chosen] for each in one) for one in self.kept]
            elif one_subject:
                return
            else:
                counts = self._problem.panel.counts[::stride]
                stays = np.arange(len(counts)) % 2 == 0
                masks = np.repeat(stays, counts), stays, stays
                self.keep = Keep(n_draws, 2 * stride)
                self.kept = [
                    Draws._make(each[:, :, mask] for each, mask in zip(one, masks, strict=True))
                    for one in self.kept
                ]


def as_dataset(draws: Draws) -> xr.Dataset:
    return xr.Dataset({name: (DIMS[name], values) for name, values in draws._asdict().items()})


def require_draws(draws: xr.Dataset) -> None:
    if not draws.data_vars:
        raise ValueError(
            "this fit was saved with draws=False, so it has no draws: to get them, fit again "
            "with fpmodel.AMCEM(**fit.settings) and seed=fit.seed"
        )
