"""The estimates' approximate normal law, from the information and the subjects' gradients.

The model's own law trusts the fitted covariance. The sandwich does not.
"""

from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy.linalg import block_diag, null_space

from fpmodel.base.arrays import Floats
from fpmodel.data.cohort import Cohort
from fpmodel.marginal.ascent import inverse_of, root_of
from fpmodel.marginal.likelihood import LOOSE_TOLERANCE, Likelihood
from fpmodel.marginal.sandwich import UNINFORMED, Directions, between_units
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import Parameters, add_gradients, as_locations
from fpmodel.model.problem import Problem
from fpmodel.model.simulation import draw_outcomes
from fpmodel.model.structure import symmetric_basis
from fpmodel.priors import Prior

# Simulated subjects for each parameter of the covariance. They put a standard error within about
# 1%, or within about 4% for the fewest, which dense tables get.
_PER_PARAMETER, _FEWEST_PER_PARAMETER, _CHEAP_ROWS = 50, 3, 100_000
_MIN_SIMULATED, _ROWS_AT_ONCE = 2000, 2**21


class Sandwich(NamedTuple):
    """Each matrix is a map from the model's axes, as `Errors.sampling` is.

    `total` gives the law between the `n_units` subjects or clusters, and `sampling` the part of it
    that varies between samples. `model` and `roots` are as in `Meat`.
    """

    total: Floats
    sampling: Floats
    model: Floats
    roots: Floats
    n_units: int


class Errors(NamedTuple):
    """The model's law is `offset` + z @ `axes` for standard normal z, in `coordinates_of`.

    `sampling` @ `axes` is the part that varies between samples; the rest allows for bias.
    z @ `predictive_axes` is the posterior under the fit's own prior, by which it predicts.
    """

    offset: Floats
    axes: Floats
    sampling: Floats
    predictive_axes: Floats
    n_locations: int
    freedom: float
    sandwich: Sandwich | None = None


def coordinates_of(problem: Problem, estimate: Parameters) -> Coordinates:
    """Those that `Errors` are in, whatever the process."""
    return Coordinates(problem, estimate.of_full_rank())


def find_errors(likelihood: Likelihood, estimate: Parameters, cohort: Cohort) -> Errors:
    """Raises NotImplementedError if the link cannot simulate and there are too few subjects."""
    problem = likelihood.problem
    coordinates = Coordinates.about(problem, estimate.of_full_rank())
    size, light = coordinates.n_locations, problem.prior.lighter()
    # A scale that is not identified is held where it is.
    free = null_space(coordinates.gauge[None, size + 1 :]).T
    directions = block_diag(np.eye(size + 1), free)
    along = Directions(coordinates.structure, free)
    # B's gradient is lost in any direction where Sigma is next to nothing.
    found = likelihood.information(at := estimate.of_full_rank(1e-8))
    least = UNINFORMED * np.diag(found.about_locations).max()
    ridge = np.diag(np.where(np.arange(len(directions)) < size, least, 1e-6))

    def curvature(prior: Prior) -> Floats:
        return directions @ prior.curvature(coordinates) @ directions.T + ridge

    own_penalty = curvature(problem.prior)
    penalty = own_penalty if light is problem.prior else curvature(light)
    gradients = _typical_gradients(problem, at, along, cohort.link_columns)
    joined, inflation = _joined(problem, at, found.about_locations, gradients, penalty)
    bread = inverse_of(inflation * joined + penalty)
    meat = between_units(likelihood, at, along, cohort.independent, joined, bread[size:, size:])
    # Maximum likelihood leaves the variances too small by one subject for each term.
    n_subjects, n_terms = problem.panel.nesting.n_outermost, problem.panel.n_outermost_terms()
    trusted = meat.model.T @ meat.model * inflation / max(1 - n_terms / n_subjects, 0.5)
    between = meat.found.T @ meat.found / inflation
    axes = root_of(bread @ (trusted + penalty) @ bread)
    # The variances' prior stays in the sampling part, since no test is about them.
    on_variances, lengths = np.pad(penalty[size:, size:], (size, 0)), np.linalg.norm(axes, axis=0)

    def from_axes(rows: Floats) -> Floats:
        return np.linalg.solve((axes / lengths).T, (rows @ bread / lengths).T).T

    # One Newton step from the estimate. The full penalty's gradient cannot stand in for the data's,
    # because a stiff penalty magnifies the estimate's Monte Carlo error.
    gradient = add_gradients([found.gradient, light.gradient(problem, estimate)])
    offset = inverse_of(found.about_locations + penalty[:size, :size]) @ as_locations(gradient)
    in_basis, basis = [np.eye(size + 1)], symmetric_basis(problem.n_basis)
    for unit, part in zip(coordinates.origin.by_unit, coordinates.structure.parts, strict=True):
        inverse = np.linalg.inv(unit.root)
        in_basis.append(np.tensordot(inverse @ part.jacobian @ inverse.T, basis, ((1, 2), (1, 2))))
    to_free = directions @ block_diag(*in_basis)
    return Errors(
        offset=offset @ to_free[:size],
        axes=axes @ to_free,
        sampling=from_axes(root_of(trusted + on_variances)),
        predictive_axes=root_of(inverse_of(inflation * joined + own_penalty)) @ to_free,
        n_locations=size,
        freedom=float(max(n_subjects - round(n_terms, 6), 1)),
        sandwich=Sandwich(
            total=from_axes(root_of(between + penalty)),
            sampling=from_axes(root_of(between + on_variances)),
            model=from_axes(meat.model),
            roots=meat.roots.astype(np.float32),
            n_units=int(cohort.independent.max() + 1),
        ),
    )


def _typical_gradients(
    problem: Problem, at: Parameters, along: Directions, link_columns: pd.DataFrame
) -> Floats:
    """Of real outermost units if they far outnumber the parameters, and else of simulated ones."""
    panel, size, rng = problem.panel, len(at.locations), np.random.default_rng(0)
    n_real, n_free = panel.nesting.n_outermost, len(along.free)
    fewest = _FEWEST_PER_PARAMETER * (n_free + 1) + 2 * size
    affordable = _CHEAP_ROWS * n_real // panel.n_rows
    count = max(fewest, min(max(_PER_PARAMETER * n_free, _MIN_SIMULATED), affordable))
    # Like subjects side by side share their grids.
    chosen, gradients = np.sort(np.resize(rng.permutation(n_real), count)), []
    for some in np.array_split(
        chosen, min(1 + count * panel.n_rows // n_real // _ROWS_AT_ONCE, count)
    ):
        stand_ins = problem.take(subjects := panel.nesting.members(some))
        if n_real < count:
            table = link_columns.iloc[panel.rows_of(subjects)].reset_index(drop=True)
            outcomes = draw_outcomes(stand_ins, at, table, rng)
            stand_ins = attrs.evolve(
                problem, panel=attrs.evolve(stand_ins.panel, outcomes=outcomes)
            )
        gradients += Likelihood(stand_ins, LOOSE_TOLERANCE).each(at, along.gradients)
    return np.vstack(gradients) - np.vstack(gradients).mean(axis=0)


def _joined(
    problem: Problem, at: Parameters, observed: Floats, gradients: Floats, penalty: Floats
) -> tuple[Floats, float]:
    """The locations' `observed` information, with that about the variances from `gradients`.

    Chance correlations among the gradients inflate its inverse, by the factor that is returned.
    """
    count, size, n_subjects = len(gradients), len(observed), problem.panel.nesting.n_outermost
    own, others = gradients[:, :size], gradients[:, size:]
    if not problem.unmeasured_share(at):
        # The noise is symmetric, so measurements tell the mean and the variances apart.
        return block_diag(observed, others.T @ others * n_subjects / count), 1.0
    # Where the data say nothing the gradients are rounding errors, which must predict nothing.
    products = own.T @ own
    products += UNINFORMED * products.diagonal().max() * np.eye(size)
    coupling = (inverse_of(products) @ (own.T @ others)).T
    rest = others - own @ coupling.T
    alone = rest.T @ rest * n_subjects / (count - size)
    n_free = np.sum(inverse_of(alone + penalty[size:, size:]) * alone)
    across = coupling @ observed
    joined = np.block([[observed, across.T], [across, across @ coupling.T + alone]])
    return joined, 1 / (1 - n_free / (count - size))
