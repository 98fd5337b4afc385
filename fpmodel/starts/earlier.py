"""Going on from an earlier fit."""

from typing import Any

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.constraints import SmoothnessConstraint
from fpmodel.model.bases import time_rule
from fpmodel.model.mean import row_curves
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.starts.base import Beginning, Start


def _as_earlier(fit: Any) -> "_Earlier":
    if isinstance(fit, _Earlier):
        return fit
    if not hasattr(fit, "_record"):
        raise ValueError(f"StartAt takes a Fit, not {type(fit).__name__}")
    record = fit._record
    # A new problem, so that the earlier fit's draws and working arrays can be freed.
    problem, settings = attrs.evolve(record.problem), record.settings
    parts = settings["constraint"], settings["start"]._cold()
    return _Earlier(repr(fit), problem, record.parameters, record.ending, *parts)


@attrs.frozen(eq=False, repr=False)
class _Earlier:
    text: str
    problem: Problem
    parameters: Parameters
    ending: Beginning | None
    constraint: SmoothnessConstraint
    start: Start

    def __repr__(self) -> str:
        return self.text


@attrs.frozen(eq=False)
class StartAt(Start):
    """Start from an earlier fit with the same terms, domain and kind of link.

    With the same table, process and constraint, the run also takes over the smoothing as that fit
    left it, so nothing is smoothed twice. Otherwise the constraint starts afresh. Bootstrap
    replicates and cross-validation folds use the earlier fit's own start.

    Parameters
    ----------
    fit : Fit
    """

    fit: _Earlier = attrs.field(converter=_as_earlier)

    def parameters(self, problem: Problem) -> Parameters:
        old, found = self.fit.problem, self.fit.parameters
        self._refuse_other_model(problem)
        if self._is_same(problem):
            return found
        nodes = time_rule(problem.process.basis)[0]
        values = old.process.basis.evaluate(nodes)
        to_weights = np.linalg.pinv(problem.process.basis.evaluate(nodes))
        layout, n_terms = problem.panel.layout, len(found.coef)
        rows = row_curves(old.panel.layout, values, found.row_coef)
        if old.link.standardized:
            rows = rows * np.sqrt(found.variances(values))
        columns = np.linalg.solve(layout.transform, old.panel.layout.transform)
        curves = columns @ np.vstack([found.coef @ values.T, rows])
        rows = curves[n_terms:]
        if old.link.standardized:
            rows = rows / np.sqrt(found.variances(values))
        row_coef = np.append(
            rows[: layout.n_curved] @ to_weights.T, rows[layout.n_curved :].mean(1)
        )
        carry: Floats = to_weights @ values
        covariance = carry @ found.covariance @ carry.T
        # EM cannot leave the range of Sigma, and a larger basis has directions that are new.
        covariance += 1e-4 * covariance.trace() / len(covariance) * np.eye(len(covariance))
        coef = curves[:n_terms] @ to_weights.T
        return Parameters(coef, covariance, found.noise_variance, found.link, row_coef)

    def _tuned(self, problem: Problem, constraint: SmoothnessConstraint) -> SmoothnessConstraint:
        return self.fit.constraint if self._goes_on(problem, constraint) else constraint

    def _begin(self, problem: Problem, constraint: SmoothnessConstraint) -> Beginning:
        parameters = self.parameters(problem)
        if self.fit.ending and self._goes_on(problem, constraint):
            return self.fit.ending._replace(parameters=parameters)
        return Beginning(parameters, constraint.first_state(problem))

    def _cold(self) -> Start:
        return self.fit.start

    def _goes_on(self, problem: Problem, constraint: SmoothnessConstraint) -> bool:
        """Whether this is the earlier fit's constraint, but for settings that are left open."""
        if type(constraint) is not type(self.fit.constraint):
            return False
        given, earlier = _settings(constraint), _settings(self.fit.constraint)
        agrees = all(v is None or np.array_equal(v, earlier.get(n, ())) for n, v in given.items())
        return agrees and self._is_same(problem)

    def _is_same(self, problem: Problem) -> bool:
        """Whether the table, the kind of process, the basis and the noise are the earlier fit's."""
        old, names = self.fit.problem, ("offsets", "times", "design", "row_design")
        pairs = [(getattr(old.panel, name), getattr(problem.panel, name)) for name in names]
        nodes = time_rule(problem.process.basis)[0]
        pairs += [(old.process.basis.evaluate(nodes), problem.process.basis.evaluate(nodes))]
        pairs += [(old.noise_law, problem.noise_law)]
        return (
            type(old.process) is type(problem.process)
            and np.array_equal(old.panel.outcomes, problem.panel.outcomes)
            and all(a.shape == b.shape and np.allclose(a, b) for a, b in pairs)
        )

    def _refuse_other_model(self, problem: Problem) -> None:
        def traits(each: Problem, link: Floats) -> dict[str, Any]:
            layout = each.panel.layout
            return {
                "terms": list(layout.names),
                "domain": str(layout.axis),
                "scale": "standardized" if each.link.standardized else "in the outcome's units",
                "number of thresholds": len(link),
            }

        new = traits(problem, problem.link.initial_parameters(problem.panel.outcomes))
        for name, old in traits(self.fit.problem, self.fit.parameters.link).items():
            if old != new[name]:
                raise ValueError(
                    f"StartAt needs a fit with this one's {name}, {new[name]}, not {old}"
                )


def _settings(component: Any) -> dict[str, Any]:
    fields = attrs.asdict(component, recurse=False) if attrs.has(type(component)) else {}
    return fields | getattr(component, "__dict__", {})
