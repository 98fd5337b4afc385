"""Subjects' curves given all their outcomes, and their joint principal components."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from fpmodel.base.arrays import Ints
from fpmodel.data.joint.visits import JointCohort
from fpmodel.marginal.importance import SubjectPosterior
from fpmodel.marginal.joint.importance import map_joint_posteriors
from fpmodel.model.bases import time_rule
from fpmodel.model.joint.structure import JointParameters
from fpmodel.model.terms import mean_weights
from fpmodel.results.given import OfSubject
from fpmodel.results.joint.record import JointRecord
from fpmodel.results.record import with_ids


@attrs.frozen(eq=False)
class AllOutcomes:
    """One `outcome`'s curves, `Given` the rows of every outcome in the `cohort`."""

    record: JointRecord
    cohort: JointCohort
    sets: Sequence[JointParameters]
    outcome: int

    def map(self, index: int, function: OfSubject, subjects: Ints | None = None) -> list[Any]:
        own, parameters = self.cohort.cohorts[self.outcome].panel, self.sets[index]
        numbers = np.arange(own.n_subjects) if subjects is None else subjects
        panel = self.cohort.visits.take(self.cohort.members[self.outcome][numbers])
        means = mean_weights(own.design[numbers], parameters.outcomes[self.outcome])
        columns = self.outcome * means.shape[1] + np.arange(means.shape[1])

        def of_subject(place: int, joint: SubjectPosterior) -> Any:
            points = joint.points[:, columns] + means[place]
            return function(
                numbers[place], joint._replace(points=points, spread=joint.spread[columns])
            )

        problem = self.record.problem_on(panel)
        return map_joint_posteriors(problem, parameters, of_subject, corrected=len(self.sets) == 1)


def joint_components(record: JointRecord, times: Any) -> xr.Dataset:
    """Multivariate functional principal components (Happ and Greven 2018). Each outcome's curves
    are divided by the root of their mean variance over the domain, so that all count alike."""
    problem, grid, curved = record.problem, record.grid(times), record.structure.curved
    factor = problem.model(record.parameters).curves.factor
    factors = factor.reshape(problem.n_outcomes, problem.n_basis, -1)[curved]
    sds = np.sqrt(np.einsum("kae,ab,kbe->k", factors, problem.gram, factors))
    factors = factors / sds[:, None, None]
    eigenvalues, rotation = np.linalg.eigh(np.sum(factors.mT @ problem.gram @ factors, axis=0))
    order = np.flatnonzero(eigenvalues > 1e-12 * eigenvalues[-1])[::-1]
    eigenvalues = eigenvalues[order]
    functions = factors @ rotation[:, order] / np.sqrt(eigenvalues)
    # As for one outcome: the first one's part is positive toward late times.
    nodes, weights = time_rule(basis := problem.process.basis)
    functions *= np.where((weights * nodes) @ basis.evaluate(nodes) @ functions[0] < 0, -1, 1)

    means = np.array(map_joint_posteriors(problem, record.parameters, lambda _, each: each.mean))
    deviations = means.reshape(len(means), problem.n_outcomes, -1)[:, curved] / sds[:, None]
    scores, length = (
        np.tensordot(deviations, problem.gram @ functions, 2),
        record.schema.axis.length,
    )
    values = (basis.evaluate(grid.scaled) @ functions).transpose(2, 0, 1)
    variables = {
        "eigenvalue": ("component", eigenvalues * length),
        "share": ("component", eigenvalues / eigenvalues.sum()),
        "eigenfunction": (("component", "outcome", "time"), values / np.sqrt(length)),
        "score": (("subject", "component"), scores * np.sqrt(length)),
        "sd": ("outcome", sds),
    }
    coords = {
        "component": np.arange(1, len(order) + 1),
        "outcome": [record.schema.names[outcome] for outcome in curved],
        "time": grid.labels,
    }
    return with_ids(xr.Dataset(variables, coords), record.cohort.ids)
