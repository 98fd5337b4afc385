"""The approximate posterior mode, with expectation propagation in place of sampling.

It costs a few dozen sweeps of a sampler, carries no noise and waits for no chain to mix. A run
starts from it, and the shipped constraints take their prior from it.
"""

from copy import deepcopy
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, ranges
from fpmodel.constraints.penalty import LIGHT, Penalty
from fpmodel.constraints.search import NOISE_POWER, Search
from fpmodel.constraints.shapes import FreeShape, KernelShape, prior_kernel
from fpmodel.marginal.errors import Prior
from fpmodel.marginal.likelihood import LOOSE_TOLERANCE, Gradient, Likelihood, locations_of
from fpmodel.model.guess import flat_guess
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Parameters, steady_root
from fpmodel.model.problem import Problem

# The kernel's weight in subjects. On twelve public tables and on the paper's design, held-out
# likelihood is level from about 7 to 30, and choosing it anew for each table gained nothing.
STRENGTH = 10.0
# The likeliest penalties round off a sharp change, such as the drop after baseline in a trial. This
# share of them keeps it, and costs about one unit of held-out log-likelihood on a real table.
EASED = 0.3
# A climb ends when the log posterior can gain no more than this, a fifth of a standard error.
# Without a prior the top is flat, and the answer is compared with other software's.
_GAIN, _GAIN_WITHOUT_PRIOR = 0.02, 1e-4
# Beta prior on a kernel's parameters, which a few visits cannot tell apart.
_KERNEL_POWER = 0.5
# A cycle is looked for if some correlation is below this, and kept if one is below minus this.
_SWING = 0.2
# A large table is first fitted on this many rows, and then on eight times more at each rung.
_FIRST_RUNG, _MIN_ROWS_EACH, _MIN_SUBJECTS = 2**14, 100, 200
# Past this many rows of dense subjects, EM finishes the climb in the iterations that it discards.
_TOP_RUNG = 2**22


class Mode(NamedTuple):
    """The mode, its prior, and the gradient of the log prior there."""

    parameters: Parameters
    prior: Prior
    pull: Gradient


def find_mode(problem: Problem, strength: float = STRENGTH, coef_penalty: float = EASED) -> Mode:
    """With the kernel worth `strength` subjects. A strength of 0 gives maximum likelihood."""
    return problem.once(
        ("mode", strength, coef_penalty), lambda: _find_mode(problem, strength, coef_penalty)
    )


def _find_mode(problem: Problem, strength: float, coef_penalty: float) -> Mode:
    rungs, smooth = _rungs(problem), strength > 0
    search = _kernel_fit(rungs[0], flat_guess(problem), smooth, coef_penalty)
    kernel = search.parameters.covariance
    if not (family := problem.process.kernel_family()):
        search.shape = FreeShape(steady_root(kernel), kernel, strength)
        search.climb(_gain(rungs[0], smooth), reweigh=False)
    covariance = search.parameters.covariance
    search.penalty.follow(covariance / problem.typical_variance(covariance))
    for rung in rungs:
        if rung is not search.problem:
            search.likelihood = Likelihood(rung, LOOSE_TOLERANCE)
        search.climb(_gain(rung, smooth), reweigh=True)
    found, variance = search.parameters, search.variance(search.parameters)
    pull = search.log_prior(found, search.shape.position)[0]
    if family:
        found = attrs.evolve(found, process=family.values_at(search.shape.position))
    light = search.penalty.matrix(min(coef_penalty, LIGHT))
    kernel = kernel * len(kernel) / np.trace(np.linalg.solve(found.covariance, kernel))
    share = problem.noise_share(found)
    about_noise = 2 * NOISE_POWER * smooth * share * (1 - share)
    precisions = search.precision / variance, light / variance
    return Mode(found, Prior(search.centre, *precisions, strength, kernel, about_noise), pull)


def modes_along(problem: Problem, strengths: Floats) -> list[Parameters]:
    """The mode for each strength in turn, each found from the last."""
    search, found = _kernel_fit(problem, flat_guess(problem), True, 1.0), list[Parameters]()
    kernel = search.parameters.covariance
    search.penalty.follow(kernel / problem.typical_variance(kernel))
    for strength in strengths:
        search.shape = FreeShape(steady_root(search.parameters.covariance), kernel, strength)
        found.append(search.climb(_gain(problem, True), reweigh=not found))
    return found


def _kernel_fit(problem: Problem, guess: Parameters, smooth: bool, coef_penalty: float) -> Search:
    """With Sigma held to the process's own kernel, or else to the prior's."""
    centre, variance = locations_of(guess), problem.total_variance(guess)
    penalty = Penalty(problem, len(centre), smooth)

    def fitted(family: KernelFamily, start: Parameters, has_prior: bool) -> Search:
        position = family.position_of(guess)
        position[0] = np.log(problem.typical_variance(start.covariance))
        shape, own = KernelShape(family, position, _KERNEL_POWER * has_prior), deepcopy(penalty)
        likelihood = Likelihood(problem, LOOSE_TOLERANCE)
        search = Search(likelihood, start, shape, own, centre, smooth, variance, coef_penalty)
        search.climb(_gain(problem, has_prior), reweigh=True)
        return search

    if family := problem.process.kernel_family():
        return fitted(family, guess, smooth)
    plain = fitted(prior_kernel(problem, swings=False), guess, True)
    if _lowest_correlation(plain) > _SWING:
        return plain
    # A Matern cannot give the negative correlations of curves that follow a cycle.
    swinging = fitted(prior_kernel(problem, swings=True), plain.parameters, True)
    is_likelier = swinging.log_likelihood > plain.log_likelihood + np.log(problem.panel.n_subjects)
    return swinging if is_likelier and _lowest_correlation(swinging) < -_SWING else plain


def _lowest_correlation(search: Search) -> float:
    loadings = search.problem.bins[1] @ search.parameters.factor
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300
    return float(np.min(loadings @ loadings.T))


def _gain(problem: Problem, smooth: bool) -> float:
    # Past 400 subjects a run's tolerance no longer falls with the standard errors.
    return (_GAIN if smooth else _GAIN_WITHOUT_PRIOR) * max(1, problem.panel.n_subjects / 400)


def _rungs(problem: Problem) -> list[Problem]:
    """Ever larger parts of the table, as a rule ending with the whole."""
    panel, rungs, size = problem.panel, [], _FIRST_RUNG
    while 3 * size < panel.n_rows:
        # Dense subjects lose rows first, staggered so that no time is left out.
        strides = np.clip(panel.counts // _MIN_ROWS_EACH, 1, -(-panel.n_rows // size))
        firsts = np.arange(panel.n_subjects) % strides
        counts = -((firsts - panel.counts) // strides)
        least = max(_MIN_SUBJECTS, 10 * panel.design.shape[1])
        wanted = min(max(panel.n_subjects * size // counts.sum(), least), panel.n_subjects)
        # Not evenly spaced, because arms often alternate.
        chosen = np.sort(np.random.default_rng(0).permutation(panel.n_subjects)[:wanted])
        strides, counts = strides[chosen], counts[chosen]
        steps = ranges(np.zeros_like(counts), counts) * np.repeat(strides, counts)
        rows = np.repeat((panel.offsets[:-1] + firsts)[chosen], counts) + steps
        rungs.append(attrs.evolve(problem, panel=panel.pick(chosen, counts, rows)))
        size *= 8
    has_everyone = rungs and rungs[-1].panel.n_subjects == panel.n_subjects
    return rungs if has_everyone and panel.n_rows > _TOP_RUNG else [*rungs, problem]
