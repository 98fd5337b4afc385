"""The default prior, whose settings are chosen by the marginal likelihood."""

from abc import abstractmethod
from functools import cached_property
from typing import Self

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import between
from fpmodel.marginal.likelihood import Evaluation
from fpmodel.marginal.search import Mode, Search, stages
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import flat_guesses, in_family
from fpmodel.model.kernel_process import KernelFamily, KernelProcess, line_and_wander
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors.base import (
    AnalyticPrior,
    Density,
    Prior,
    SumOfPriors,
    product_of,
    resolved,
)
from fpmodel.model.priors.dispersions import VagueDispersions
from fpmodel.model.priors.penalty import LIGHT, CurvePenalty
from fpmodel.model.priors.slopes import SlopeShares
from fpmodel.model.priors.variances import InverseWishart, NoiseShare, UnitShares, WithinRanges
from fpmodel.model.problem import Problem

# On twelve public tables and on the paper's design, held-out likelihood is level from about 7 to
# 30, and choosing it anew for each table gained nothing.
STRENGTH = 10.0
# The likeliest penalties round off a sharp change, such as the drop after baseline in a trial. This
# share of them keeps it, and costs about one unit of held-out log-likelihood on a real table.
COEF_PENALTY = 0.3
# A cycle is looked for if some correlation is below this, and kept if one is below minus this.
_CYCLE_CORRELATION = 0.2


class FittedPrior(AnalyticPrior):
    """A product of densities whose settings are chosen from the table. The first is `on_curves`."""

    on_curves: CurvePenalty
    _settles_smoothing = _is_proper = True

    @property
    @abstractmethod
    def _parts(self) -> list[Prior]: ...

    def curvature(self, coordinates: Coordinates) -> Floats:
        return np.sum([part.curvature(coordinates) for part in self._parts], axis=0)

    def reweighted(self, problem: Problem, at: Parameters, evaluation: Evaluation) -> Self:
        """With the likeliest smoothing weights."""
        assert evaluation.information
        size = len(at.locations)
        score, information = evaluation.score[:size], evaluation.information.locations[:size, :size]
        on_curves = self.on_curves.reweighted(problem, at, score, information)
        return attrs.evolve(self, on_curves=on_curves)  # type: ignore[misc]

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        return product_of(
            part._density(problem, parameters, hyperparameters) for part in self._parts
        )

    @property
    def _penalty(self) -> Prior:
        return self._parts[0]


@attrs.frozen
class SmoothPrior(FittedPrior):
    """Draws Sigma toward a kernel, penalizes the coefficient curves, and keeps sigma^2 off 0.

    The kernel is a random line plus a Matern 3/2 that may oscillate. Its parameters, and each
    term's penalty weights, are fitted before the iterations and then held fixed.

    Parameters
    ----------
    strength : float
        nu, the number of subjects that the kernel is worth.
    coef_penalty : float
        Multiplies the fitted penalties on the coefficient curves, so a lower value smooths less.
        A value of 0.03 or less also lets each curve wander, as bands do, so no shape is ruled out.
    on_curves, on_covariance : Prior, optional
        The fitted densities. `resolve` sets them anew for each table.
    """

    strength: float = attrs.field(default=STRENGTH, validator=between(0))
    coef_penalty: float = attrs.field(default=COEF_PENALTY, validator=between(0), kw_only=True)
    on_curves: CurvePenalty = attrs.field(default=None, kw_only=True, eq=False, repr=False)
    on_covariance: Prior = attrs.field(default=None, kw_only=True, eq=False, repr=False)

    def lighter(self) -> Self:
        return attrs.evolve(self, coef_penalty=min(self.coef_penalty, LIGHT))

    def resolve(self, problem: Problem) -> Self:
        # Heavier penalties leave more noise, under which still heavier ones can look likeliest.
        mode = _fit(problem, attrs.evolve(self, coef_penalty=min(self.coef_penalty, COEF_PENALTY)))
        problem.once("smooth fit", lambda: mode)
        if mode.prior == self:
            return mode.prior
        return attrs.evolve(mode.prior, coef_penalty=self.coef_penalty)

    @cached_property
    def _parts(self) -> list[Prior]:
        if self.on_curves is None:
            raise ValueError("SmoothPrior has yet to choose its settings: call resolve(problem)")
        on_curves = attrs.evolve(self.on_curves, multiplier=self.coef_penalty)
        on_shares = NoiseShare(), UnitShares(), SlopeShares(self.strength)
        return [on_curves, self.on_covariance, *on_shares, VagueDispersions()]


def smooth_fit(problem: Problem) -> Mode:
    """The maximum under the first `FittedPrior` that was resolved, or else under the default."""
    return problem.once("smooth fit", lambda: _fit(problem, SmoothPrior()))


def find_mode(problem: Problem) -> Mode:
    """The approximate maximum under the problem's prior. Without one, it is `smooth_fit`."""
    smooth, prior = smooth_fit(problem), problem.prior
    if prior is None or prior is smooth.prior:
        return smooth

    search = Search(problem, problem, problem.family, smooth.sites, problem.rank)
    return problem.once(("mode", id(prior)), lambda: search.maximize(smooth.parameters, prior))


def needed_penalty(problem: Problem) -> Prior | None:
    """The default prior's part for any splines of covariates, and any crossed units. It is part of
    what those terms mean, so every run has it."""
    layout = problem.panel.layout
    if not (layout.surfaces or layout.smooths or layout.item_counts):
        return None
    return smooth_fit(problem).prior._penalty.of_kinds("surface", "smooth", "item")


def completed_prior(prior: Prior, problem: Problem) -> Prior:
    """With its settings chosen, and with `needed_penalty` if it has no penalty of its own."""
    prior = resolved(prior, problem)
    needed = None if prior._penalty else needed_penalty(problem)
    return WithNeededPenalty(prior, needed) if needed else prior


@attrs.frozen(repr=False)
class WithNeededPenalty(SumOfPriors):
    """The `first` is the user's, and the `second` is what the formula needs."""

    def __repr__(self) -> str:
        return repr(self.first)


def modes_along(problem: Problem, strengths: Floats) -> list[Parameters]:
    """The maximum for each strength in turn, each found from the last under the same penalties."""
    modes = [_fit(problem, SmoothPrior(strengths[0], coef_penalty=1.0))]
    search, first = Search(problem, problem, None, modes[0].sites, problem.rank), modes[0].prior
    for strength in strengths[1:]:
        wishart = attrs.evolve(first.on_covariance, strength=strength)
        prior = attrs.evolve(first, strength=strength, on_covariance=wishart)
        modes.append(search.maximize(modes[-1].parameters, prior))
    return [mode.parameters for mode in modes]


def _fit(problem: Problem, prior: SmoothPrior) -> Mode:
    """First with Sigma held to a kernel, and then with Sigma drawn toward that kernel. Last, any
    groups are drawn toward that Sigma, and its rank is reduced."""

    def reweighted(prior: SmoothPrior, at: Parameters, evaluation: Evaluation) -> SmoothPrior:
        return prior.reweighted(problem, at, evaluation)

    def with_kernel(family: KernelFamily, start: Parameters) -> Mode:
        first = attrs.evolve(prior, on_curves=penalty, on_covariance=WithinRanges(family))
        search = Search(problem, parts[0], family)
        pooled = start.with_levels(start.levels)
        return search.maximize(in_family(problem, family, pooled), first, reweighted)

    parts, penalty = stages(problem), CurvePenalty.of(problem)
    family = problem.family or _kernels(problem, cycles=False)
    mode = max((with_kernel(family, each) for each in flat_guesses(problem)), key=lambda m: m.value)
    parameters, prior = mode.parameters, mode.prior
    if not problem.family:
        # A Matern cannot give the negative correlations of curves that follow a cycle.
        if _lowest_correlation(problem, mode) <= _CYCLE_CORRELATION:
            cyclic = with_kernel(_kernels(problem, cycles=True), parameters)
            is_likelier = cyclic.value > mode.value + np.log(parts[0].panel.n_subjects)
            if is_likelier and _lowest_correlation(problem, cyclic) < -_CYCLE_CORRELATION:
                mode = cyclic
        parameters = attrs.evolve(mode.parameters, process=np.empty(0))
        prior = attrs.evolve(mode.prior, on_covariance=_toward(parameters, prior.strength))
        mode = Search(problem, parts[0], None, mode.sites).maximize(parameters, prior)
        parameters = mode.parameters
    if problem.panel.layout.n_groups:
        common: Prior = _toward(parameters, prior.strength)
        common = prior.on_covariance + common if problem.family else common
        prior = attrs.evolve(prior, on_covariance=common)
    shape = parameters.covariance / problem.typical_variance(parameters.covariance)
    prior = attrs.evolve(prior, on_curves=prior.on_curves.relative_to(problem, shape))
    sites, parameters = mode.sites, parameters.in_groups(problem.group_shares)
    parameters = problem.restrict(parameters) if problem.rank else parameters
    # Each part's blocks are let go before the next is begun.
    is_near = False
    while parts:
        search = Search(problem, parts.pop(0), problem.family, sites, problem.rank)
        mode = search.maximize(parameters, prior, reweighted, is_near)
        parameters, prior, sites, is_near = mode.parameters, mode.prior, None, True
    return mode


def _toward(parameters: Parameters, strength: float) -> InverseWishart:
    levels = parameters.of_full_rank().levels
    return InverseWishart(np.array([level.covariance for level in levels]), strength)


def _kernels(problem: Problem, cycles: bool) -> KernelFamily:
    """What Sigma is drawn toward: `KernelProcess`'s kernel, times a wave if there are `cycles`."""
    # Wandering within a few visits can hardly be told from noise, and would take its place.
    least, _, longest = KernelProcess.ranges["length"]
    shortest = float(np.clip(6 * problem.panel.n_subjects / problem.panel.n_rows, least, 0.6))
    ranges = {**KernelProcess.ranges, "length": (shortest, 1.5 * shortest, longest)}
    if cycles:
        ranges |= {"cycles": (0.0, 0.8, 2.0), "overtone": (0.0, 0.2, 1.0)}
    return KernelFamily(problem.process.basis, line_and_wander, ranges, takes_readings=True)


def _lowest_correlation(problem: Problem, mode: Mode) -> float:
    units = [problem.bins.values @ unit.factor for unit in mode.parameters.by_unit]
    units = [each / (np.linalg.norm(each, axis=1, keepdims=True) + 1e-300) for each in units]
    return min(float(np.min(loadings @ loadings.T)) for loadings in units)
