"""The scales that results are given on, and how the identified one is presented."""

from typing import Literal, NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.likelihoods import BinomialLink, Likelihood, ZeroInflated
from fpmodel.model.likelihoods.counts import LogLinear
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.likelihoods.noise import GaussianNoise, LogisticNoise
from fpmodel.model.likelihoods.visit_effects import without_visit_effects
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

Asked = Literal["standardized", "link"] | None
# "marginal" is in standard deviations of W, which the data fix however its variance is split.
Scale = Literal["standardized", "link", "raw", "marginal"]


def scale_named(scale: str | None, standardized: bool = True) -> Scale:
    """The scale that a call's `scale=` and `standardized=` ask for."""
    if scale not in (None, "standardized", "link"):
        raise ValueError(f'scale must be "standardized" or "link", not {scale!r}')
    if scale and not standardized:
        raise ValueError("standardized=False asks for the raw scale, so leave scale= out")
    return "link" if scale == "link" else "standardized" if standardized else "raw"


def rescaling(
    problem: Problem, parameters: Parameters, times: Floats, scale: Scale
) -> Floats | float:
    """The factor that takes values on the identified scale to `scale`, at times on [0, 1].

    It is s(t) for "raw", 1 / sqrt(1 + sigma^2) for "marginal", and for "link" 1 / (sigma c), where
    c is the link's own unit in standard deviations of the noise. A fit by visit has no noise, so
    its link's scale is the marginal one, in probits.
    """
    if scale == "standardized" or not problem.link.standardized:
        return 1.0
    if scale == "raw":
        return problem.scale(problem.process.basis.evaluate(times), parameters)
    if scale == "link" and problem.is_by_visit and noise_of(problem.link) != GaussianNoise():
        raise ValueError(
            "a fit by visit is a multivariate probit whatever the noise, so its coefficients are "
            'no log odds. Leave scale= out, and use comparisons(kind="odds_ratio") for odds ratios'
        )
    if scale == "marginal" or problem.is_by_visit:
        return 1 / np.sqrt(1 + parameters.noise_variance)
    return 1 / (np.sqrt(parameters.noise_variance) * noise_of(problem.link).link_unit)


def ratio_name(link: Likelihood) -> str:
    """What exp(coefficient) is on the link's scale, if that is anything."""
    link = without_visit_effects(link)
    link = link.link if isinstance(link, ZeroInflated) else link
    if link.event_time:
        return "hazard ratio"
    if isinstance(link, BinomialLink) or (link.standardized and noise_of(link) == LogisticNoise()):
        return "odds ratio"
    if isinstance(link, LogLinear):
        return "mean ratio" if link.is_continuous else "rate ratio"
    return ""


class Presentation(NamedTuple):
    """How text and pictures show the identified scale. The labels are templates for `format`."""

    caption: str
    miss: str
    censored: str
    latent: str
    covariance: str
    coef: str
    link_coef: str
    # Outcomes with more distinct intervals than this are drawn as measurements.
    max_categories: int
    # A measurement's mean can lie so far from zero that a line there would flatten the curve.
    terms_without_zero_line: tuple[str, ...]


_STANDARDIZED = Presentation(
    caption="standardized",
    miss="{size:.3g} on the standardized scale",
    censored="",
    latent="latent {outcome} (SD units)",
    covariance="correlation of latent {outcome}",
    coef="SD units",
    link_coef="link scale",
    max_categories=20,
    terms_without_zero_line=(),
)
_OVERALL = _STANDARDIZED._replace(
    caption="standardized over all times", covariance="covariance of latent {outcome}"
)
_MEASURED = Presentation(
    caption="in the outcome's units",
    miss="{size:.3g}",
    censored=" ({count:,} rows)",
    latent="{outcome}",
    covariance="covariance of {outcome}",
    coef="{outcome}",
    link_coef="{outcome}",
    max_categories=0,
    terms_without_zero_line=("Intercept",),
)
_ON_LINK_SCALE = _MEASURED._replace(
    caption="on the link's scale",
    latent="{outcome} (link scale)",
    covariance="covariance of {outcome} (link scale)",
    coef="link scale",
    link_coef="link scale",
)


def presentation(problem: Problem) -> Presentation:
    if problem.panel.layout.is_dependent and problem.link.standardized:
        return _ON_LINK_SCALE
    if problem.is_pointwise:
        return _STANDARDIZED
    if not problem.link.has_noise:
        return _ON_LINK_SCALE
    return _OVERALL if problem.link.standardized else _MEASURED
