"""The paper's simulation design: its times, its curves and their draws."""

from functools import partial

import numpy as np

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.data.nesting import Nesting
from fpmodel.data.panel import Panel
from fpmodel.evaluation.true_curves import Curve, Kernel
from fpmodel.model import simulation
from fpmodel.model.bases import Basis
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.parameters import LevelCovariance, Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess

DESIGNS = ("regular", "truncated", "missing", "irregular")
# Weights of beta_0 and of beta_1 on `_TrueBasis`.
_INTERCEPT = [-1, 0, 0, 0, 0, 0]
EFFECTS = {"simple": [0, 0, 0, 0, 1, 0], "complex": [0, 0, 0, -1, 0, 0], "none": [0] * 6}


class _TrueBasis(Basis):
    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        if derivative:
            raise NotImplementedError("the true curves are only evaluated")
        angle = 2 * np.pi * times
        waves = [wave(k * angle) for k in (1, 2) for wave in (np.cos, np.sin)]
        return np.stack([*waves, 1 - 2 * times, np.ones_like(times)], axis=-1)


def parameters(effect: str, decay: float, curve_variances: list[float]) -> Parameters:
    """B and each level's Sigma. There is one of the `curve_variances` if curves are nested."""
    # The eigenfunctions are sqrt(2) times the waves.
    units = [np.diag([*(2 * 1.5 * decay ** np.arange(4)), 0, 0])]
    units += [np.diag([0, 0, 0, 0, 1.0, 1.0]) * variance for variance in curve_variances]
    levels = [LevelCovariance(unit, process=np.empty(0), slopes=np.empty(0)) for unit in units]
    return Parameters.of(levels, 1.0, coef=np.array([_INTERCEPT, EFFECTS[effect]], dtype=float))


def coefficients(truth: Parameters) -> dict[str, Curve]:
    return {"Intercept": partial(_curve, truth.coef[0]), "x": partial(_curve, truth.coef[1])}


def kernels(truth: Parameters) -> list[Kernel]:
    """For each level of nesting, outermost first."""
    return [partial(_kernel, level.covariance) for level in truth.levels]


def draw_times(
    design: str, n_curves: int, n_times: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Each row's curve and time, in that order."""
    shape, steps = (n_curves, n_times), np.arange(n_times) + 1
    chances = 0.5 ** (n_times - steps)
    chances /= chances.sum()
    seen = np.ones(shape, dtype=bool)
    if design == "missing":
        seen = rng.random(shape) < chances @ steps / n_times
    elif design != "regular":
        seen = steps <= rng.choice(steps, (n_curves, 1), p=chances)
    curves, columns = np.nonzero(seen)
    if design == "irregular":
        return curves, np.sort(np.where(seen, rng.random(shape), np.inf), axis=1)[seen]
    return curves, (steps / n_times)[columns]


def draw_latent(
    truth: Parameters,
    link: Likelihood,
    x: Floats,
    n_curves: int,
    rows: tuple[Ints, Floats],
    rng: np.random.Generator,
) -> Floats:
    """eta at the `rows` that `draw_times` gave, for subjects who each have `n_curves`."""
    (curves, times), owners = rows, np.repeat(np.arange(len(x)), n_curves)
    offsets = offsets_of(np.bincount(curves, minlength=len(owners)))
    design = np.column_stack([np.ones_like(x), x])[owners]
    nesting = Nesting.of(("subject", "curve")[:n_curves], owners[None][: n_curves - 1])
    panel = Panel(offsets, times, np.empty(len(times)), design, nesting=nesting)
    process = LatentGaussianProcess(_TrueBasis(), pointwise=True)
    return simulation.draw_latent(Problem(process, link, panel), truth, rng)


def _curve(weights: Floats, times: Floats) -> Floats:
    return _TrueBasis().evaluate(times) @ weights


def _kernel(covariance: Floats, s: Floats, t: Floats) -> Floats:
    return np.vecdot(_TrueBasis().evaluate(s) @ covariance, _TrueBasis().evaluate(t))
