"""A Gaussian approximation to each subject's posterior, by expectation propagation (EP)."""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.propagation import gather, refine
from fpmodel.compiled.simd import pad
from fpmodel.compiled.slopes import N_SLOPES, unless_gaussian
from fpmodel.compiled.windows import local
from fpmodel.model.blocks import Block
from fpmodel.model.outer import OuterLaw
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.target import Target

# Only noise with heavy tails has been seen to need over ten.
_MAX_SWEEPS = 30


class Effects(NamedTuple):
    """A normal law for each of some units: (unit, rank) and (unit, rank, rank)."""

    means: Floats
    covariances: Floats


class Approximation(NamedTuple):
    """What EP says of some subjects.

    Attributes
    ----------
    whole : Effects
        Of the subjects' whole curves.
    own : list of Effects
        Of each kind of unit's own standard normal effects, outermost first.
    alone : Effects
        Of a subject's effects if its outer units' were 0.
    outer : OuterLaw
    cavities : (row, 2)
        The mean and variance of Z at each row, given all other rows.
    slopes : (row, N_SLOPES)
        Of the row's log-probability given those.
    of_rows : (subject,)
        The rows' part of the log-likelihood.
    log_likelihood : (outermost unit,)
    """

    whole: Effects
    own: list[Effects]
    alone: Effects
    outer: OuterLaw
    cavities: Floats
    slopes: Floats
    of_rows: Floats
    log_likelihood: Floats


class Gaussian(NamedTuple):
    """The law that some sites give. `padded` is the compiled loops' form of `whole`, and the last
    two are the outer units' means, as `OuterLaw.effects` gives them."""

    padded: tuple[Floats, Floats, Floats]
    whole: Effects
    alone: Effects
    outer: OuterLaw
    effects: list[Floats]
    shifts: Floats


def given_sites(target: Target, law: Floats, sites: Floats) -> Gaussian:
    means, covariances, _ = padded = gather(target.packed, target.windows, law, sites)
    whole = Effects(means[:, : target.rank], covariances[:, : target.rank, : target.rank])
    outer = OuterLaw(target.outer, whole.covariances)
    if not target.outer:
        return Gaussian(padded, whole, whole, outer, [], np.empty(0))
    alone = Effects(whole.means.copy(), whole.covariances.copy())
    effects, shifts = outer.effects(outer.whitened(alone.means[:, None]))
    whole.means[:] += (shifts @ alone.covariances)[:, 0]
    whole.covariances[:] += alone.covariances @ outer.covariances[1] @ alone.covariances
    return Gaussian(padded, whole, alone, outer, effects, shifts)


def approximate(
    target: Target, law: Floats, sites: Floats | None = None, tolerance: float = 1e-3
) -> Approximation:
    """Run EP to its fixed point. It is exact where every row is Gaussian, and otherwise a bit low.

    `sites` (row, 2) gives a warm start, and is updated in place.
    """
    n_rows, packed, rank = len(target.mean), target.packed, target.rank
    sites = np.zeros((n_rows, 2)) if sites is None else sites
    rows = np.empty((n_rows, 2)), np.empty((n_rows, N_SLOPES))
    of_rows = np.empty(len(target.grids))
    fixed = packed, target.windows, unless_gaussian(law), sites, float(tolerance)
    work = pad(np.empty((2, rank))), local(packed.loadings.shape[1])
    # Subjects that share an outer unit hear of each other between their sweeps.
    n_left = _MAX_SWEEPS if target.outer else 0
    while True:
        padded, whole, alone, outer, effects, shifts = given_sites(target, law, sites)
        if not n_left:
            break
        moved = refine(*fixed, 1, *work, *padded, *rows, of_rows[:0])
        n_left = n_left - 1 if moved > tolerance else 0
    refine(*fixed, 0 if target.outer else _MAX_SWEEPS, *work, *padded, *rows, of_rows)
    own = [whole]
    if target.outer:
        (spreads, spread), precisions = outer.covariances, np.eye(rank) - alone.covariances
        own = [Effects(mean[:, 0], each) for mean, each in zip(effects, spreads, strict=True)]
        inner = alone.covariances + precisions @ spread @ precisions
        own.append(Effects(whole.means - shifts[:, 0], inner))
    total = of_rows + padded[2] - half_squares(own[-1].means)
    for unit, found, size in reversed(
        [*zip(target.outer, own, outer.log_determinants, strict=False)]
    ):
        total = unit.sums(total) - size / 2 - half_squares(found.means)
    return Approximation(whole, own, alone, outer, *rows, of_rows, total)


def half_squares(effects: Floats) -> Floats:
    return np.einsum("...k,...k->...", effects, effects) / 2


def log_likelihoods(problem: Problem, parameters: Parameters) -> Floats:
    """EP's, for every outermost unit of a problem."""

    def on_block(block: Block) -> Floats:
        return approximate(block.target(parameters)[0], block.model.noise_law).log_likelihood

    return np.concatenate(problem.blocks().each(on_block))
