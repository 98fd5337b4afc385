"""Small data sets that the checks share."""

import sys
from typing import Any

import numpy as np

from fpmodel.amcem.constraints import Unconstrained
from fpmodel.amcem.samplers import GibbsSampler
from fpmodel.amcem.stopping import AfterIterations
from fpmodel.amcem.trajectory import Trajectory
from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.data.training import prepare
from fpmodel.evaluation.simulation import FORMULA, Simulation
from fpmodel.fitting.runner import AMCEM
from fpmodel.fitting.wiring import begin
from fpmodel.model.bases import BSplineBasis
from fpmodel.model.likelihoods import Link, OrdinalLink, ProbitLink, TobitLink
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess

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
    return [Problem(process, link, example_panel(link, cuts, n_times=8)) for link, cuts in cases]


def example_run(problem: Problem, **parts: Any) -> Trajectory:
    """At its start. `parts` are arguments of `AMCEM`."""
    usual: dict[str, Any] = {
        "constraint": Unconstrained(),
        "sampler": GibbsSampler(),
        "stopping": AfterIterations(sys.maxsize),
    }
    runner = AMCEM(
        process=problem.process, link=problem.link, n_chains=2, n_draws=8, **usual | parts
    )
    return begin(runner, problem.panel, (0,))


def fine_rule() -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1], finer than the package's own and with other panels."""
    n_panels = 997
    nodes, weights = np.polynomial.legendre.leggauss(6)
    nodes = (np.arange(n_panels)[:, None] + (nodes + 1) / 2) / n_panels
    return nodes.ravel(), np.tile(weights / (2 * n_panels), n_panels)
