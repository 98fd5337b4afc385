"""What takes the place of a user's own component when a fit is loaded without it."""

from typing import Any, NoReturn

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.amcem import msteps, starts
from fpmodel.base.arrays import Floats
from fpmodel.model import bases, likelihoods, priors
from fpmodel.model.likelihoods import noise
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess


@attrs.frozen(repr=False)
class Absent:
    """A component whose class was not handed to `load`."""

    saved: dict[str, Any]

    def __repr__(self) -> str:
        return str(self.saved["text"])

    def refuse(self) -> NoReturn:
        raise ValueError(
            f"this needs your own {self.saved['class']}, which a file cannot supply: open the "
            f"fit with fpmodel.load(path, components=[{self.saved['class']}(...)])"
        )


@attrs.frozen(repr=False, eq=False)
class AbsentBasis(Absent, bases.Basis):
    table: xr.Dataset

    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        from scipy.interpolate import make_interp_spline  # slow to import

        if derivative:
            self.refuse()
        return make_interp_spline(self.table["times"].values, self.table["values"].values, k=1)(
            times
        )

    def gram(self) -> Floats:
        return self.table["gram"].values

    def roughness(self) -> Floats:
        return self.table["roughness"].values


@attrs.frozen(repr=False, eq=False)
class AbsentNoise(Absent, noise.Noise):
    @property
    def link_unit(self) -> float:  # type: ignore[override]
        return float(self.saved["link_unit"])

    def mixture(self) -> tuple[Floats, Floats]:
        chances, variances = np.array(self.saved["mixture"], dtype=float).T
        return chances, variances


@attrs.frozen(repr=False, eq=False)
class AbsentMStep(Absent, msteps.MStep):
    def maximize(self, statistics: msteps.Statistics) -> NoReturn:
        self.refuse()


@attrs.frozen(repr=False, eq=False)
class AbsentPrior(Absent, priors.Prior):
    def log_density(self, problem: Problem, parameters: Any) -> NoReturn:
        self.refuse()

    def resolve(self, problem: Problem) -> NoReturn:
        self.refuse()


@attrs.frozen(repr=False, eq=False)
class AbsentStart(Absent, starts.Start):
    def parameters(self, problem: Problem) -> NoReturn:
        self.refuse()


@attrs.frozen(repr=False, eq=False)
class AbsentLink(Absent, likelihoods.Link):
    """The cohort holds the rows' intervals at `fitted_at`; `outcomes` is kept for saving again."""

    fitted_at: Floats
    outcomes: Floats

    @property
    def standardized(self) -> bool:  # type: ignore[override]
        return bool(self.saved["standardized"])

    @property
    def noise(self) -> Any:
        return AbsentNoise(self.saved["noise"]) if "noise" in self.saved else None

    @property
    def increasing(self) -> bool:  # type: ignore[override]
        return bool(self.saved.get("increasing"))

    @property
    def parameters(self) -> dict[str, float]:  # type: ignore[override]
        return dict(self.saved.get("parameters", {}))

    def describe(self) -> str:
        return "; ".join(filter(None, [f"in place of {self!r}", self.saved["coding"]]))

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        self.refuse()

    def intervals(self, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        if not np.array_equal(parameters, self.fitted_at):
            self.refuse()
        return outcomes[:, 0], outcomes[:, 1]


@attrs.frozen(repr=False, eq=False)
class AbsentLikelihood(Absent, likelihoods.Likelihood):
    """It knows the names of its parameters. `log_probabilities` are kept for saving again."""

    log_probabilities: Floats

    @property
    def parameters(self) -> dict[str, float]:  # type: ignore[override]
        return dict(self.saved["parameters"])

    @property
    def scales(self) -> dict[str, str]:  # type: ignore[override]
        return dict(self.saved["scales"])

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.saved["columns"])

    def describe(self) -> str:
        return f"in place of {self!r}"

    def defines(self, method: str) -> bool:
        return False

    def log_probability(self, *_: Any, **__: Any) -> NoReturn:
        self.refuse()


def absent_part(link: Any) -> AbsentLikelihood | None:
    """The likelihood, or the one that it adds zeros to, if that is absent."""
    inner = link.link if isinstance(link, likelihoods.ZeroInflated) else link
    return inner if isinstance(inner, AbsentLikelihood) else None


@attrs.frozen(eq=False)
class AbsentProcess(LatentGaussianProcess):
    saved: dict[str, Any] = attrs.field(kw_only=True)


def saved_description(component: Any) -> dict[str, Any] | None:
    return component.saved if isinstance(component, Absent | AbsentProcess) else None


def require_present(settings: dict[str, Any]) -> None:
    """Refuse to refit without one of the user's components."""
    for component in (*settings.values(), settings["process"].basis, absent_part(settings["link"])):
        if saved := saved_description(component):
            Absent(saved).refuse()
