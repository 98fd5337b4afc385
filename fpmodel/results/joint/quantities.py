"""What several outcomes share, as it is reported, and its distribution."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.joint.schema import JointSchema
from fpmodel.marginal.joint.errors import JointTangent
from fpmodel.model.joint.problem import JointProblem
from fpmodel.model.joint.structure import Structure
from fpmodel.results.distribution import ATANH, PLAIN, Distribution, Transform
from fpmodel.results.estimands import as_dataset
from fpmodel.results.joint.paths import without_parameters
from fpmodel.results.normal import NormalDistribution

_N_TIMES = 25
DIMS = {"association": "current", "correlation": "pair", "noise_correlation": "noise_pair"}


@attrs.frozen(eq=False, slots=False)
class JointNormal(NormalDistribution):
    """Of the joint parameters."""

    @cached_property
    def _tangent(self) -> JointTangent:  # type: ignore[override]
        problem: Any = self.record.problem
        return JointTangent(problem, self.record.parameters, self.errors.rank)

    def _at(self, step: Floats) -> Any:
        return self._tangent.at(step)


def loadings_at(problem: JointProblem, parameters: Any, values: Floats) -> Floats:
    """(outcome, time, effect): e(t)' L for each outcome, at the basis `values`."""
    factor = problem.model(parameters).curves.factor
    return values @ factor.reshape(problem.n_outcomes, problem.n_basis, -1)


def correlations(problem: JointProblem, parameters: Any, values: Floats, pairs: Ints) -> Floats:
    """(pair, time): K_ab(t, t) / sqrt(K_aa(t, t) K_bb(t, t))."""
    loadings = loadings_at(problem, parameters, values)[pairs]
    loadings /= np.linalg.norm(loadings, axis=-1, keepdims=True) + 1e-300
    return np.vecdot(loadings[:, 0], loadings[:, 1])


def overall_correlations(problem: JointProblem, parameters: Any, pairs: Ints) -> Floats:
    """(pair,): the same, with each K averaged over the basis's clock."""
    values = np.linalg.cholesky(problem.clock_gram).T
    loadings = loadings_at(problem, parameters, values).reshape(problem.n_outcomes, -1)[pairs]
    loadings /= np.linalg.norm(loadings, axis=-1, keepdims=True)
    return np.vecdot(loadings[:, 0], loadings[:, 1])


def curve_pairs(structure: Structure) -> Ints:
    return structure.curved[structure.curves.pairs]


def pair_names(schema: JointSchema, pairs: Ints) -> list[str]:
    return [", ".join(schema.names[outcome] for outcome in pair) for pair in pairs]


class Shared(NamedTuple):
    """One `kind` of shared quantity: its `labels`, its function, and the scale of its limits."""

    kind: str
    labels: list[str]
    quantity: Any
    transform: Transform


def shared_quantities(schema: JointSchema, problem: JointProblem) -> Iterator[Shared]:
    """Those that the fit has."""
    structure, names, pairs = problem.structure, schema.names, curve_pairs(problem.structure)
    learned = [structure.associations[index] for index in structure.learned]

    def associations(point: Any) -> Floats:
        return structure.alphas(point.shared)[structure.learned]

    def of_curves(point: Any) -> Floats:
        return overall_correlations(problem, point, pairs)

    def of_noise(point: Any) -> Floats:
        matrix = structure.noise.matrix(point.shared[structure.places["noise_correlation"]])
        return matrix[*structure.noise.pairs.T]

    labels = [f"{names[each.target]} ~ current({names[each.source]})" for each in learned]
    kinds = [
        Shared("association", labels, associations, PLAIN),
        Shared("correlation", pair_names(schema, pairs), of_curves, ATANH),
        Shared("noise_correlation", pair_names(schema, structure.noise.pairs), of_noise, ATANH),
    ]
    return (each for each in kinds if each.labels)


def shared_intervals(distribution: Distribution, level: float) -> xr.Dataset:
    """(parameter,)."""
    record: Any = distribution.record
    kinds = list(shared_quantities(record.schema, record.problem))
    parts = [distribution.limits(each.quantity, level, each.transform) for each in kinds]
    variables = ["estimate", "lower", "upper", "se", "df", "p_value"]
    columns = {key: np.concatenate([[], *(part[key] for part in parts)]) for key in variables}
    names = [f"{each.kind}[{label}]" for each in kinds for label in each.labels]
    return as_dataset(columns, {"parameter": names}).assign_attrs(level=level)


def shared_history(
    history: xr.Dataset, schema: JointSchema, problem: Any, path: Sequence[Any]
) -> xr.Dataset:
    """The diagnostics, with the shared quantities in place of the parameters."""
    history, pairs = without_parameters(history), curve_pairs(problem.structure)
    for each in shared_quantities(schema, problem):
        history[each.kind] = ("iteration", DIMS[each.kind]), [*map(each.quantity, path)]
        history.coords[DIMS[each.kind]] = each.labels
    if pairs.size:
        times = schema.axis.grid(_N_TIMES)
        values = problem.process.basis.evaluate(schema.axis.to_unit(times))
        over_time = [correlations(problem, point, values, pairs) for point in path]
        history["correlation_curve"] = ("iteration", "pair", "time"), over_time
        history.coords["time"] = times
    return history
