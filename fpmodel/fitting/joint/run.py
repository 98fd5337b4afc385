"""Driving a run on several outcomes, and the fit that it ends with."""

from functools import cached_property
from typing import Any

import attrs
import xarray as xr

from fpmodel.amcem.algorithm import Algorithm
from fpmodel.fitting.distance import ErrorsAtMaximum
from fpmodel.fitting.driver import Driver
from fpmodel.fitting.iteration import Iteration, warn_of_variances
from fpmodel.fitting.joint.fit import JointFit, with_labels
from fpmodel.fitting.joint.posterior import prior_of
from fpmodel.marginal.errors import Errors
from fpmodel.marginal.joint.errors import find_joint_errors
from fpmodel.marginal.joint.importance import joint_log_likelihood
from fpmodel.marginal.joint.start import at_mode
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.results.check.wording import warn_of_misses
from fpmodel.results.draws import label
from fpmodel.results.history import diagnostics_of
from fpmodel.results.joint.paths import joint_arrays
from fpmodel.results.joint.quantities import shared_history
from fpmodel.results.joint.record import JointRecord


class _JointErrors(ErrorsAtMaximum):
    def _find(self, likelihood: MarginalLikelihood, estimate: Any) -> Errors:
        cohort: Any = self.cohort
        return find_joint_errors(likelihood, estimate, cohort)

    def _in_worst_group(self, problem: Any, mode: Any) -> float:
        """No M-step or constraint can hold one kind of parameter away from the maximum."""
        return 0.0


class JointIteration(Iteration):
    """Its `history` and `draws` are as a `JointFit`'s."""

    _exact_log_likelihood = staticmethod(joint_log_likelihood)  # type: ignore[assignment]

    @cached_property
    def draws(self) -> xr.Dataset:
        draws = label(self._trajectory.algorithm.problem, self._draws, self._keep)
        return with_labels(self._setup.schema, self._setup.cohort, draws)

    def _tabulated(self) -> xr.Dataset:
        path: Any = [entry.parameters for entry in self._entries]
        return diagnostics_of(self._entries).assign(joint_arrays(path, "iteration"))

    def _with_curves(self, history: xr.Dataset) -> xr.Dataset:
        path = [entry.parameters for entry in self._entries]
        return shared_history(history, self._setup.schema, self._trajectory.algorithm.problem, path)

    def _errors(self) -> ErrorsAtMaximum:
        return _JointErrors(self._trajectory.algorithm.problem, self._setup.cohort, self._entries)

    def _fit_of(self, settings: dict[str, Any], **fields: Any) -> JointFit:
        problem: Any = self._trajectory.algorithm.problem
        return JointFit(
            JointRecord(settings=settings, ending=None, structure=problem.structure, **fields)
        )

    def _warn_of_results(self, record: Any) -> None:
        for outcome in record.structure.curved:
            own, name = record.outcomes[outcome], record.schema.names[outcome]
            warn_of_variances(own.problem, own.parameters, f" of {name}")
        for own in record.outcomes if self._is_over else ():
            warn_of_misses(own)


class JointDriver(Driver):
    _iteration = JointIteration

    def _tuned(self) -> Algorithm:
        problem: Any = self._untuned.problem
        return attrs.evolve(self._untuned, problem=at_mode(problem, prior_of(self._settings)))

    def _begin_flat(self) -> None:
        """Before the search has ended there is no fit to return."""
        raise KeyboardInterrupt
