from . import plot, testing
from .amcem import AMCEM
from .constraints import (
    AdaptiveTruncation,
    ConstraintState,
    KernelShrinkage,
    SmoothnessConstraint,
    Unconstrained,
)
from .data.bundled import load_pbcseq
from .data.reader import read_table
from .data.warnings import ConvergenceWarning, DataWarning
from .data.wide import from_wide
from .evaluation.bands import Bootstrap
from .evaluation.cross_validation import cross_validate
from .evaluation.resampling import bootstrap
from .evaluation.simulation import Simulation
from .evaluation.study import simulation_study
from .model.bases import Basis, BSplineBasis, FourierBasis, PolynomialBasis
from .model.links import Link, OrdinalLink, ProbitLink, TobitLink
from .model.parameters import Parameters
from .model.process import LatentGaussianProcess
from .msteps.base import MLStep, MStep, REMLStep
from .results.fit import Fit, load
from .samplers import BlockedGibbsSampler, ExactHMCSampler, GibbsSampler, Sampler

__version__: str
__all__ = [
    "AMCEM",
    "AdaptiveTruncation",
    "BSplineBasis",
    "Basis",
    "BlockedGibbsSampler",
    "Bootstrap",
    "ConstraintState",
    "ConvergenceWarning",
    "DataWarning",
    "ExactHMCSampler",
    "Fit",
    "FourierBasis",
    "GibbsSampler",
    "KernelShrinkage",
    "LatentGaussianProcess",
    "Link",
    "MLStep",
    "MStep",
    "OrdinalLink",
    "Parameters",
    "PolynomialBasis",
    "ProbitLink",
    "REMLStep",
    "Sampler",
    "Simulation",
    "SmoothnessConstraint",
    "TobitLink",
    "Unconstrained",
    "bootstrap",
    "cross_validate",
    "from_wide",
    "load",
    "load_pbcseq",
    "plot",
    "read_table",
    "simulation_study",
    "testing",
]
