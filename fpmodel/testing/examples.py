"""Small data sets that the checks share."""

from typing import Any

import numpy as np

from fpmodel.amcem.algorithm import Algorithm
from fpmodel.base.arrays import Floats
from fpmodel.constraints import SmoothnessConstraint, Unconstrained
from fpmodel.data.panel import Panel
from fpmodel.data.training import prepare
from fpmodel.estep.block_draws import Sampling
from fpmodel.evaluation.simulation import FORMULA, Simulation
from fpmodel.model.bases import BSplineBasis
from fpmodel.model.links import Link, OrdinalLink, ProbitLink, TobitLink
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.msteps import MStep, REMLStep
from fpmodel.samplers import GibbsSampler
from fpmodel.starts import FlatStart

_BINARY = ProbitLink()


def example_panel(
    link: Link = _BINARY, link_parameters: tuple[float, ...] = (), n_times: int = 100
) -> Panel:
    """Thirty subjects and two terms."""
    outcomes: dict[str, Any] = {"link": link, "link_parameters": link_parameters}
    design = Simulation(n_subjects=30, n_times=n_times, **outcomes)
    return prepare(FORMULA, design.sample(0), "subject", "time", link)[1].panel


def example_problems() -> list[Problem]:
    """Ordinal and censored outcomes, on five B-splines."""
    process = LatentGaussianProcess(BSplineBasis(n_basis=5))
    cases = (OrdinalLink((0, 1, 2)), (0.8,)), (TobitLink(lower=-1), ())
    return [Problem(process, link, example_panel(link, own, n_times=8)) for link, own in cases]


def example_algorithm(
    problem: Problem, constraint: SmoothnessConstraint | None = None, mstep: MStep | None = None
) -> Algorithm:
    parts = constraint or Unconstrained(), mstep or REMLStep(), Sampling(GibbsSampler(), 2, 8)
    return Algorithm(problem, *parts, (0,)).tuned(FlatStart())


def fine_rule() -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1], finer than the package's own and with other panels."""
    n_panels = 997
    nodes, weights = np.polynomial.legendre.leggauss(6)
    nodes = (np.arange(n_panels)[:, None] + (nodes + 1) / 2) / n_panels
    return nodes.ravel(), np.tile(weights / (2 * n_panels), n_panels)
