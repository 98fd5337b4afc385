"""Expectation propagation (EP; Minka 2001): a Gaussian site for each row, and what follows from
it."""

from functools import cached_property

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.blocks import Block
from fpmodel.model.conditioning import Posterior, Sites
from fpmodel.model.gradient import predictor_gradient
from fpmodel.model.likelihoods.base import stored_dtype
from fpmodel.model.likelihoods.rows import Tilted
from fpmodel.model.model import BlockModel
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# The largest move of a subject's posterior in the last sweep, in standard deviations. The error in
# the log-likelihood is of second order in it.
TOLERANCE = 1e-2
# Of updates of the sites between conditionings. Only noise with heavy tails has needed over twenty.
MAX_ROUNDS = 50
# Sites that all move at once take whole steps, which can oscillate. So a step that is longer than
# the last halves their share, down to this, and a shorter one lets it recover.
_MOST_DAMPING = 0.1


@attrs.frozen(eq=False)
class Approximation:
    """The `model` on a block, and the `posterior` under sites that EP has `converged` on, or
    not."""

    model: BlockModel
    posterior: Posterior
    converged: bool

    @cached_property
    def tilted(self) -> Tilted:
        cavity = self.posterior.cavity
        return self.model.rows.tilted(cavity.mean, cavity.variance, near=self.posterior.marginal)

    @cached_property
    def log_sites(self) -> Floats:
        """(row,): the log of each site at the posterior mean, when it is scaled to have the same
        integral against its cavity as the row has:

            log Z + (v s^2 + log(1 + tau v)) / 2

        Here v is the cavity's variance, and s the site's score at that mean.
        """
        posterior, cavity = self.posterior, self.posterior.cavity
        widening = np.log1p(posterior.sites.precision * cavity.variance)
        return self.tilted.log_mass + (cavity.variance * posterior.site_scores**2 + widening) / 2

    @property
    def log_likelihoods(self) -> Floats:
        """Of each outermost unit. They are exact for Gaussian rows, and otherwise a little low."""
        return self.posterior.log_integral(self.log_sites)

    def scores(self, by_unit: bool = False) -> Floats:
        """The gradient of the log-likelihood, or of each outermost unit's."""
        gradient = predictor_gradient(self.posterior)
        return self.model.scores(gradient, self.tilted.parameter_scores, by_unit=by_unit)

    @property
    def stored_sites(self) -> Floats:
        """(2, row). They only begin the next pass, so rounding them costs at most a sweep."""
        return np.array(self.posterior.sites, dtype=stored_dtype(self.model.model.likelihood))


def approximate(
    model: BlockModel, stored_sites: Floats | None = None, tolerance: float = TOLERANCE
) -> Approximation:
    """Update the sites until they are at EP's fixed point, from any that were stored."""
    rows, predictor = model.rows, model.predictor
    stored_sites = np.zeros((2, len(predictor.mean))) if stored_sites is None else stored_sites
    posterior = Posterior(predictor, rows.with_exact_sites(Sites(*stored_sites.astype(float))))
    move, last_move, damping = 0.0, np.inf, 1.0
    for _ in range(0 if rows.is_gaussian.all() else MAX_ROUNDS):
        sites, move = rows.updated_sites(posterior, tolerance, damping)
        posterior = Posterior(predictor, sites)
        if not move > tolerance:
            break
        damping = max(damping / 2, _MOST_DAMPING) if move > last_move else (1 + 3 * damping) / 4
        last_move = move
    return Approximation(model, posterior, converged=move <= tolerance)


def log_likelihoods(problem: Problem, parameters: Parameters) -> Floats:
    """EP's, for every outermost unit of a problem."""
    model = problem.model(parameters)

    def on_block(block: Block) -> Floats:
        return approximate(model.on(block)).log_likelihoods

    return np.concatenate(problem.blocks().each(on_block))
