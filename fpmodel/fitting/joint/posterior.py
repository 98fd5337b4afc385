"""The posterior of several outcomes."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import xarray as xr

from fpmodel.fitting.posterior import FromChains, Posterior, sampler_groups
from fpmodel.fitting.scope import refuse_design, warn_if_flat
from fpmodel.marginal.joint.start import at_mode
from fpmodel.marginal.smoothing import SmoothPrior
from fpmodel.model.joint.structure import JointParameters
from fpmodel.model.priors import FlatPrior, Prior
from fpmodel.posterior.outcomes import JointLogDensity
from fpmodel.results.answers import Answers
from fpmodel.results.arviz import as_arviz
from fpmodel.results.chains import Diagnosis, diagnose
from fpmodel.results.history import parameter_arrays
from fpmodel.results.joint.answers import JointAnswers
from fpmodel.results.joint.arviz import joint_groups, joint_reported
from fpmodel.results.joint.paths import joint_sets, without_parameters
from fpmodel.results.joint.record import JointRecord
from fpmodel.results.sampled import SampledDistribution
from fpmodel.storage import joint
from fpmodel.storage.absent import require_present


def prior_of(settings: dict[str, Any]) -> Prior:
    """The one constraint that serves several outcomes is `Unconstrained`."""
    return settings["prior"] or (FlatPrior() if settings["constraint"] else SmoothPrior())


def density_of(record: JointRecord) -> JointLogDensity:
    """Under the fit's prior, whose settings are chosen as the fit chose them."""
    for link in record.links:
        require_present(
            {"link": link, **{role: record.settings[role] for role in ("process", "prior")}}
        )
    refuse_design(record)
    warn_if_flat(prior := prior_of(record.settings))
    return JointLogDensity(at_mode(record.problem, prior), record.parameters)


class JointPosterior(FromChains, JointAnswers):
    """What `JointFit.sample` returns. Its methods are called as those of `JointFit` are, and
    `posterior[name]` is one outcome's `Posterior`."""

    def __init__(self, record: JointRecord, draws: xr.Dataset) -> None:
        self._fitted, self._draws = record, draws
        self._sets = joint_sets(draws, record.structure.n_outcomes)
        centre: Any = JointParameters.mean_of(self._sets)
        self._record = attrs.evolve(record, centre=centre)

    def to_arviz(self, times: Any = None) -> Any:
        """The groups of `JointFit.to_arviz(kind="parameters")`, with `sample_stats` and
        `log_prior`."""
        chains = self._by_chain
        with self._record.threads():
            groups = joint_groups(self._record, chains, chains, times, self.seed)
        return as_arviz(groups | sampler_groups(self._draws, groups["posterior"]))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `load` opens as a `JointPosterior`."""
        with self._record.threads():
            joint.write(self._fitted, Path(path), draws=False, posterior=self._draws)

    def __repr__(self) -> str:
        return (
            f"<JointPosterior of {', '.join(self.outcomes)}, {len(self._record.cohort.ids):,} "
            f"subjects, {len(self._sets):,} draws, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    @cached_property
    def _own(self) -> list[Answers]:  # type: ignore[override]
        statistics, record = without_parameters(self._draws), self._record
        return [
            Posterior(
                own,
                statistics.assign(parameter_arrays([*map(margin.parameters, self._sets)], "draw")),
            )
            for own, margin in zip(record.outcomes, record.margins, strict=True)
        ]

    @cached_property
    def _distribution(self) -> SampledDistribution:  # type: ignore[override]
        sets: Any = self._sets
        return SampledDistribution(self._record, self._record.parameters, sets)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        with self._record.threads():
            return diagnose(self._record, self._sets, self._draws, joint_reported)
