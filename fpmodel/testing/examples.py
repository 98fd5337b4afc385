"""Small data sets that the checks share."""

from typing import Any

import numpy as np

from fpmodel.data.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.data.table import prepare
from fpmodel.evaluation.simulation import FORMULA, Simulation
from fpmodel.model.links import Link, ProbitLink

_BINARY = ProbitLink()


def example_panel(
    link: Link = _BINARY, link_parameters: tuple[float, ...] = (), n_times: int = 100
) -> Panel:
    """Thirty subjects and two terms."""
    outcomes: dict[str, Any] = {"link": link, "link_parameters": link_parameters}
    design = Simulation(n_subjects=30, n_times=n_times, **outcomes)
    return prepare(FORMULA, design.sample(0), "subject", "time", link)[1].panel


def fine_rule() -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1], finer than the package's own and with other panels."""
    n_panels = 997
    nodes, weights = np.polynomial.legendre.leggauss(6)
    nodes = (np.arange(n_panels)[:, None] + (nodes + 1) / 2) / n_panels
    return nodes.ravel(), np.tile(weights / (2 * n_panels), n_panels)
