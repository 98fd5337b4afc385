from . import plot, testing
from .amcem import AMCEM
from .amcem.fit import Fit, load
from .base.warnings import ConvergenceWarning, DataWarning
from .constraints import (
    AdaptiveTruncation,
    ConstraintState,
    KernelShrinkage,
    SmoothnessConstraint,
    Unconstrained,
)
from .data.bundled import load_pbcseq
from .data.wide import from_wide
from .evaluation.cross_validation import cross_validate
from .evaluation.replicates import Bootstrap
from .evaluation.resampling import bootstrap
from .evaluation.simulation import Simulation
from .evaluation.study import simulation_study
from .marginal.smoothing import SmoothPrior
from .model.bases import Basis, BSplineBasis, FourierBasis, PolynomialBasis
from .model.kernel_process import KernelProcess
from .model.links import Link, LogitLink, OrdinalLink, ProbitLink, TobitLink
from .model.noise import GaussianNoise, LogisticNoise, Noise, StudentNoise
from .model.parameters import Parameters
from .model.process import LatentGaussianProcess
from .msteps import MLStep, MStep, REMLStep, SAEMStep
from .posterior.result import Posterior
from .priors import FlatPrior, Prior
from .reader import read_table
from .samplers import BlockedGibbsSampler, ExactHMCSampler, GibbsSampler, Sampler
from .starts import FlatStart, PropagationStart, Start, StartAt
from .stopping import AfterIterations, Settled, StoppingRule, Verdict

__version__: str
__all__ = [
    "AMCEM",
    "AdaptiveTruncation",
    "AfterIterations",
    "BSplineBasis",
    "Basis",
    "BlockedGibbsSampler",
    "Bootstrap",
    "ConstraintState",
    "ConvergenceWarning",
    "DataWarning",
    "ExactHMCSampler",
    "Fit",
    "FlatPrior",
    "FlatStart",
    "FourierBasis",
    "GaussianNoise",
    "GibbsSampler",
    "KernelProcess",
    "KernelShrinkage",
    "LatentGaussianProcess",
    "Link",
    "LogisticNoise",
    "LogitLink",
    "MLStep",
    "MStep",
    "Noise",
    "OrdinalLink",
    "Parameters",
    "PolynomialBasis",
    "Posterior",
    "Prior",
    "ProbitLink",
    "PropagationStart",
    "REMLStep",
    "SAEMStep",
    "Sampler",
    "Settled",
    "Simulation",
    "SmoothPrior",
    "SmoothnessConstraint",
    "Start",
    "StartAt",
    "StoppingRule",
    "StudentNoise",
    "TobitLink",
    "Unconstrained",
    "Verdict",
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
