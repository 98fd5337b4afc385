from . import plot, testing
from .amcem.constraints import (
    AdaptiveTruncation,
    ConstraintState,
    KernelShrinkage,
    SmoothnessConstraint,
    Unconstrained,
)
from .amcem.msteps import MLStep, MStep, REMLStep, SAEMStep
from .amcem.samplers import (
    BlockedGibbsSampler,
    EffectSampler,
    ExactHMCSampler,
    GibbsSampler,
    MetropolisSampler,
    Sampler,
)
from .amcem.starts import FlatStart, PropagationStart, Start, StartAt
from .amcem.stopping import AfterIterations, Settled, StoppingRule, Verdict
from .base.warnings import ConvergenceWarning, DataWarning
from .data.bundled import load_pbcseq
from .data.planned import every_visit
from .data.reader import read_table
from .data.wide import from_wide
from .evaluation.cross_validation import cross_validate
from .evaluation.replicates import Bootstrap
from .evaluation.resampling import bootstrap
from .evaluation.simulation import Simulation
from .evaluation.study import simulation_study
from .fitting.fit import Fit
from .fitting.joint.fit import JointFit
from .fitting.joint.posterior import JointPosterior
from .fitting.loading import load
from .fitting.posterior import Posterior
from .fitting.runner import AMCEM
from .marginal.by_visit import VisitPrior
from .marginal.smoothing import SmoothPrior
from .model.bases import Basis, BSplineBasis, FourierBasis, PolynomialBasis, VisitBasis
from .model.kernel_process import KernelProcess
from .model.likelihoods import (
    BinomialLink,
    GammaLink,
    GaussianLink,
    HazardLink,
    Likelihood,
    Link,
    LogitLink,
    NegativeBinomialLink,
    OrdinalLink,
    PoissonLink,
    ProbitLink,
    TobitLink,
    ZeroInflated,
)
from .model.likelihoods.noise import GaussianNoise, LogisticNoise, Noise, StudentNoise
from .model.parameters import Parameters
from .model.priors import FlatPrior, Prior
from .model.process import LatentGaussianProcess

__version__: str
__all__ = [
    "AMCEM",
    "AdaptiveTruncation",
    "AfterIterations",
    "BSplineBasis",
    "Basis",
    "BinomialLink",
    "BlockedGibbsSampler",
    "Bootstrap",
    "ConstraintState",
    "ConvergenceWarning",
    "DataWarning",
    "EffectSampler",
    "ExactHMCSampler",
    "Fit",
    "FlatPrior",
    "FlatStart",
    "FourierBasis",
    "GammaLink",
    "GaussianLink",
    "GaussianNoise",
    "GibbsSampler",
    "HazardLink",
    "JointFit",
    "JointPosterior",
    "KernelProcess",
    "KernelShrinkage",
    "LatentGaussianProcess",
    "Likelihood",
    "Link",
    "LogisticNoise",
    "LogitLink",
    "MLStep",
    "MStep",
    "MetropolisSampler",
    "NegativeBinomialLink",
    "Noise",
    "OrdinalLink",
    "Parameters",
    "PoissonLink",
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
    "VisitBasis",
    "VisitPrior",
    "ZeroInflated",
    "bootstrap",
    "cross_validate",
    "every_visit",
    "from_wide",
    "load",
    "load_pbcseq",
    "plot",
    "read_table",
    "simulation_study",
    "testing",
]
