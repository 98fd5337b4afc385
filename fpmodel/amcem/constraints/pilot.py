"""Trial fits on folds of the subjects, from which a constraint chooses its settings."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from fpmodel.base.arrays import Bools, Floats
from fpmodel.compiled.threads import in_parallel
from fpmodel.marginal.propagation import log_likelihoods
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

_N_FOLDS = 5
_MAX_SUBJECTS, _MIN_SUBJECTS, _MAX_ROWS = 1000, 50, 50_000


@attrs.frozen(eq=False)
class Pilot:
    """Five folds of the outermost units. Neither they nor their runs depend on the user's seed.

    A large table is represented by a sample of its subjects.

    Attributes
    ----------
    problem : Problem
        The whole problem.
    """

    problem: Problem
    _run: Callable[[Problem, Any, int], Iterator[Parameters]]

    @cached_property
    def _folds(self) -> list[tuple[Problem, Problem]]:
        panel = self.problem.panel
        total = panel.nesting.n_outermost
        count = min(total, _MAX_SUBJECTS, max(_MAX_ROWS * total // panel.n_rows, _MIN_SUBJECTS))
        # Not evenly spaced, because arms often alternate.
        order = np.random.default_rng(0).permutation(total)[:count]
        chosen, folds = np.sort(order), np.argsort(order) % _N_FOLDS

        def part(is_in: Bools) -> Problem:
            return self.problem.take(panel.nesting.members(chosen[is_in]))

        return [(part(folds != fold), part(folds == fold)) for fold in np.unique(folds)]

    @property
    def training(self) -> list[Problem]:
        """Each fold's training problem."""
        return [training for training, _ in self._folds]

    @property
    def share(self) -> float:
        """The share of all subjects that the folds hold."""
        held = sum(held_out.panel.n_subjects for _, held_out in self._folds)
        return held / self.problem.panel.n_subjects

    def iterates(self, constraint: Any) -> Iterator[Sequence[Parameters]]:
        """Run AMCEM under `constraint` without end: every fold's parameters, from the start on."""
        runs = [self._run(problem, constraint, fold) for fold, problem in enumerate(self.training)]
        while True:
            yield in_parallel(next, runs)

    def held_out(self, fits: Sequence[Parameters]) -> Floats:
        """Each held-out subject's approximate log-likelihood under its fold's parameters."""
        pairs = zip(self._folds, fits, strict=True)
        parts = [log_likelihoods(fold[1], fit) for fold, fit in pairs]
        return np.concatenate(parts)
