"""Going on from an earlier fit."""

from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.constraints import SmoothnessConstraint
from fpmodel.amcem.constraints.base import NoConstraint
from fpmodel.amcem.starts.base import Beginning, Start
from fpmodel.base.arrays import Floats
from fpmodel.model.bases import time_rule
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.likelihoods.noise import mixture_of
from fpmodel.model.parameters import LevelCovariance, Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.terms import row_curves


def _as_earlier(fit: Any) -> "_Earlier":
    if isinstance(fit, _Earlier):
        return fit
    if not hasattr(fit, "_record"):
        raise ValueError(f"StartAt takes a Fit, not {type(fit).__name__}")
    record = fit._record
    return _Earlier(
        text=repr(fit),
        # A new problem, so that the earlier fit's draws and working arrays can be freed.
        problem=attrs.evolve(record.problem),
        parameters=record.parameters,
        ending=record.ending,
        constraint=record.settings["constraint"] or NoConstraint(),
        start=record.settings["start"].for_other_subjects(),
    )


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

    With the same table, process and constraint, the run also takes over the bounds as that fit
    left them, so nothing is smoothed twice. Otherwise the constraint starts afresh. Bootstrap
    replicates and cross-validation folds use the earlier fit's own start.

    Parameters
    ----------
    fit : Fit
    """

    fit: _Earlier = attrs.field(converter=_as_earlier)

    def parameters(self, problem: Problem) -> Parameters:
        old, earlier = self.fit.problem, self.fit.parameters
        self._refuse_other_model(problem)
        if self._is_same(problem):
            return earlier
        nodes = time_rule(problem.process.basis)[0]
        values = old.process.basis.evaluate(nodes)
        to_weights = np.linalg.pinv(problem.process.basis.evaluate(nodes))
        layout, n_terms = problem.panel.layout, len(earlier.coef)
        sds = old.scale(values, earlier)
        rows = row_curves(old.panel.layout, values, earlier.row_coef) * sds
        columns = np.linalg.solve(layout.transform, old.panel.layout.transform)
        curves = columns @ np.vstack([earlier.coef @ values.T, rows])
        rows = curves[n_terms:] / sds
        row_coef = np.append(
            rows[: layout.n_curved] @ to_weights.T, rows[layout.n_curved :].mean(1)
        )
        carry: Floats = to_weights @ values
        # Slopes, groups and items start afresh.
        levels = [
            LevelCovariance(level.mapped(carry).covariance, np.empty(0), np.empty(0))
            for level in earlier.levels
        ]
        locations = {
            "coef": curves[:n_terms] @ to_weights.T,
            "row_coef": row_coef,
            "link": earlier.link,
            "link_coef": earlier.link_coef[
                : earlier.link_coef.size * _share_formulas(old, problem)
            ],
        }
        # EM cannot leave the range of Sigma, and a larger basis has directions that are new.
        return Parameters.of(levels, earlier.noise_variance, **locations).of_full_rank(
            1e-4 / len(carry)
        )

    def begin(self, problem: Problem, constraint: SmoothnessConstraint) -> Beginning:
        ending, parameters = self.fit.ending, self.parameters(problem)
        if ending and _are_alike(constraint, self.fit.constraint) and self._is_same(problem):
            return ending._replace(parameters=parameters)
        return Beginning(parameters, constraint.first_state(problem))

    def for_other_subjects(self) -> Start:
        return self.fit.start

    def _is_same(self, problem: Problem) -> bool:
        """Whether the outcomes, the basis, the kernel and the noise are the earlier fit's."""
        nodes = time_rule(problem.process.basis)[0]

        def traits(each: Problem) -> list[Any]:
            panel = each.panel
            return [
                *(panel.offsets, panel.nesting.shared, panel.times, panel.design, panel.row_design),
                *(panel.outcomes, panel.offset_terms, panel.link_design),
                *(panel.slope_design, panel.layout.slope_levels, panel.items, panel.groups),
                each.rank or 0,
                each.process.basis.evaluate(nodes),
                *mixture_of(noise_of(each.link)),
                each.is_pointwise,
                [*each.family.ranges.values()] if each.family else [],
            ]

        pairs = zip(traits(self.fit.problem), traits(problem), strict=True)
        is_alike = type(self.fit.problem.link) is type(problem.link)
        return is_alike and all(np.shape(a) == np.shape(b) and np.allclose(a, b) for a, b in pairs)

    def _refuse_other_model(self, problem: Problem) -> None:
        def traits(each: Problem, link: Floats) -> dict[str, Any]:
            layout = each.panel.layout
            return {
                "terms": list(layout.names),
                "domain": str(layout.axis),
                "scale": "standardized" if each.link.standardized else "in the outcome's units",
                "parameters": list(each.link.parameters),
                "number of thresholds": len(link),
            }

        new = traits(problem, problem.link.initial_parameters(problem.panel.outcomes))
        for name, old in traits(self.fit.problem, self.fit.parameters.link).items():
            if old != new[name]:
                raise ValueError(
                    f"StartAt needs a fit with this one's {name}, {new[name]}, not {old}"
                )


def _share_formulas(first: Problem, second: Problem) -> bool:
    """Those of the likelihood's parameters. If not, their coefficients start at 0."""
    return first.panel.layout.link_formulas == second.panel.layout.link_formulas


def _are_alike(first: Any, second: Any) -> bool:
    """A plain class has no equality of its own, and an attrs class none for arrays."""

    def settings(component: Any) -> dict[str, Any]:
        fields = attrs.asdict(component, recurse=False) if attrs.has(type(component)) else {}
        return fields | getattr(component, "__dict__", {}) | {"class": type(component).__name__}

    ours, theirs = settings(first), settings(second)
    return all(np.array_equal(value, theirs.get(name, ())) for name, value in ours.items())
