"""Keeping every iteration's draws: in memory within a budget, or on disk."""

from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.amcem.estep.expectation import Keep
from fpmodel.amcem.estep.record import Draws
from fpmodel.model.likelihoods.base import stored_dtype
from fpmodel.model.problem import Problem
from fpmodel.results.draws import as_dataset, as_stored, by_position
from fpmodel.storage.draws_file import DrawsFile

_FINAL_SHARE = 1 / 3
_FINAL_DRAWS = 1000
_USUAL_ITERATIONS = 64
# ArviZ needs four draws a chain, so past that it is subjects that are thinned.
_MIN_DRAWS = 4


class DrawStore:
    """Holds equally many draws of the same subjects for every iteration.

    With a `path`, they go to that file. Otherwise, whenever the budget is reached, the earlier
    half of the draws or every second subject is dropped, from earlier iterations too. Draws are
    never thinned, which would hide how their chains mix.
    """

    def __init__(
        self, problem: Problem, n_chains: int, n_draws: int, megabytes: float, path: Path | None
    ) -> None:
        self._problem, self._n_chains, self._budget = problem, n_chains, megabytes * 1e6
        self._file, self.keep = DrawsFile(path) if path else None, Keep(n_draws)
        self.kept: list[Draws] = []
        self.count, self._is_borrowed = 0, False
        self._thin_for(_USUAL_ITERATIONS)

    def final_keep(self, most: int) -> Keep:
        """What the last, long E-step may keep."""
        affordable = int(_FINAL_SHARE * self._budget / self._bytes_per_draw())
        n_draws = max(min(_FINAL_DRAWS, affordable, most), self.keep.n_draws)
        return Keep(n_draws, self.keep.stride)

    def add(self, draws: Draws) -> Draws:
        """Store an iteration that `next_keep` asked for, and return it as stored."""
        draws = as_stored(self._problem, draws)
        if self._file is None:
            self.kept.append(draws)
        elif self._is_borrowed:
            return draws
        else:
            self._file.write(self.count, as_dataset(draws))
        self.count += 1
        return draws

    @property
    def is_whole(self) -> bool:
        """Whether no iteration's draws have been lost."""
        return not (self._file and self._file.has_failed)

    def content(self) -> dict[str, Any]:
        """For a checkpoint."""
        return {"keep": self.keep, "kept": self.kept, "run": self._file and self._file.run}

    def resume(self, content: dict[str, Any], count: int) -> None:
        self.keep, self.count = Keep(*content["keep"]), count
        self.kept = [*map(Draws._make, content["kept"])]
        if self._file:
            self._file.run = content["run"]

    def until(self, count: int) -> "DrawStore":
        """A copy with the first `count` iterations. It adds nothing to the run's file."""
        other = copy(self)
        other.kept, other.count, other._is_borrowed = self.kept[:count], count, True
        return other

    def next_keep(self) -> Keep:
        """Make room for one more iteration, and say what it should hand back."""
        self._thin_for(self.count + 1)
        return self.keep

    def dataset(self) -> xr.Dataset:
        """Labelled by position: subjects and observations as the panel orders them."""
        if self._file:
            draws = self._file.dataset(self.count)
        else:
            draws = as_dataset(
                Draws._make(map(np.stack, zip(*self.kept, strict=True))), "iteration"
            )
        iterations = np.arange(1, self.count + 1)
        return by_position(self._problem, draws, self.keep).assign_coords(iteration=iterations)

    def _bytes_per_draw(self) -> int:
        counts = self._problem.panel.counts[:: self.keep.stride]
        depth = self._problem.panel.nesting.depth
        numbers = counts.sum() + len(counts) * (
            self._problem.n_basis * (1 + depth * (depth > 1)) + 1
        )
        numbers += len(counts) * self._problem.panel.slope_design.shape[1]
        numbers *= self._problem.n_outcomes
        return int(numbers * self._n_chains * stored_dtype(self._problem.link).itemsize)

    def _thin_for(self, n_iterations: int) -> None:
        room = (1 - _FINAL_SHARE) * self._budget / n_iterations
        while not self._file and self.keep.n_draws * self._bytes_per_draw() > room:
            n_draws, stride = self.keep
            one_subject = stride >= self._problem.panel.n_subjects
            if n_draws >= 2 * _MIN_DRAWS or (one_subject and n_draws > 1):
                keep, chosen = Keep(n_draws // 2, stride), np.arange(-(n_draws // 2), 0)
                kept = [Draws._make(array[:, chosen] for array in draws) for draws in self.kept]
            elif one_subject:
                return
            else:
                counts = self._problem.panel.counts[::stride]
                stays = np.arange(len(counts)) % 2 == 0
                masks = np.repeat(stays, counts), stays, stays, stays, stays
                keep = Keep(n_draws, 2 * stride)
                kept = [
                    Draws._make(array[:, :, mask] for array, mask in zip(draws, masks, strict=True))
                    for draws in self.kept
                ]
            # Together, so that Ctrl-C cannot part them.
            self.keep, self.kept = keep, kept
