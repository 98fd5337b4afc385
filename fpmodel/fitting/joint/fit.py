"""The fitted model of several outcomes."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import attrs
import numpy as np
import xarray as xr

from fpmodel.base.seeds import generator, root_seed
from fpmodel.base.warnings import warn
from fpmodel.data.joint.schema import JointSchema
from fpmodel.data.joint.visits import JointCohort
from fpmodel.fitting import sampling
from fpmodel.fitting.fit import Fit, require_model_errors
from fpmodel.fitting.joint.posterior import JointPosterior, density_of
from fpmodel.marginal.joint.importance import joint_log_likelihood
from fpmodel.posterior.outcomes import JointLogDensity
from fpmodel.results.answers import Answers
from fpmodel.results.arviz import Groups, as_arviz, check_arguments
from fpmodel.results.arviz.iterates import refuse_other_models, settled_iterates
from fpmodel.results.arviz.parameters import N_CHAINS, NOTE, STREAM, draws_for
from fpmodel.results.draws import require_draws
from fpmodel.results.joint.answers import JointAnswers
from fpmodel.results.joint.arviz import joint_e_step, joint_groups, joint_reported
from fpmodel.results.joint.paths import joint_arrays
from fpmodel.results.joint.quantities import JointNormal, shared_history
from fpmodel.results.joint.record import JointRecord
from fpmodel.results.joint.tests import joint_tests
from fpmodel.results.record import labelled, with_ids
from fpmodel.storage import joint
from fpmodel.storage.components import describe


class JointFit(JointAnswers):
    """What `AMCEM.fit` returns for several outcomes.

    `fit[name]` is one outcome's `Fit`. Its estimates and errors are the joint model's, and it
    predicts a subject from that outcome alone. The methods here use all the outcomes together.
    """

    def __init__(self, record: JointRecord) -> None:
        self._record, self._sets = record, [record.parameters]

    @property
    def converged(self) -> bool:
        """Whether the estimates stopped moving by more than Monte Carlo error."""
        return self._record.converged

    @property
    def has_errors(self) -> bool:
        """Whether `correlation` and its like apply. If not, the summary says why."""
        return not isinstance(self._record.errors, str)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `AMCEM`, with the basis and the links as the data settled them."""
        return self._record.settings | {"link": dict(self._record.settings["link"])}

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, also when none was given."""
        return self._record.seed

    @cached_property
    def history(self) -> xr.Dataset:
        """Over `iteration`: the run's diagnostics, and what the outcomes share. Each outcome's own
        parameters are in `fit[name].history`."""
        record = self._record
        history = record.whole_history.copy(deep=True)
        return shared_history(history, record.schema, record.problem, record.path)

    @cached_property
    def draws(self) -> xr.Dataset:
        """(iteration, chain, draw, ..., outcome): as `Fit.draws`, with `latent` at each `visit`."""
        require_draws(self._record.draws)
        return with_labels(self._record.schema, self._record.cohort, self._record.draws)

    def tests(self) -> xr.Dataset:
        """(term,): as `Fit.tests`, but across all the `outcomes` whose formulas have the term.

        `p_value` tests that it has no effect on any of them, and allows for their correlation.
        """
        with self._record.threads():
            tests = joint_tests(self._distribution, [each._distribution for each in self._own])
        for note in tests.attrs["notes"].splitlines():
            warn(note)
        return tests

    def log_likelihood(self, table: Any = None, *, curves: Any = None) -> xr.DataArray:
        """(subject,): the marginal log-likelihood of all the outcomes and events in `table`, by
        default the fitted one. It holds no sampling weights."""
        record, cohort = self._record, self._record.read(table, curves)
        if not cohort.panel.n_rows:
            raise ValueError(f"the table holds no values of the outcomes {self.outcomes}")
        with record.threads():
            values = joint_log_likelihood(record.problem_on(cohort.panel), record.parameters)
        return with_ids(xr.DataArray(values, dims="subject", name="log_likelihood"), cohort.ids)

    def log_posterior(self) -> float:
        """The objective at the estimate: the marginal log-likelihood plus the log prior."""
        assert self._record.prior
        weighted = self.log_likelihood().values @ self._record.cohort.panel.weights
        return float(weighted) + self._record.prior.log_density

    def log_density(self) -> JointLogDensity:
        """As `Fit.log_density`."""
        with self._record.threads():
            return density_of(self._record)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int | np.random.Generator | None = None,
        tune: int = 300,
        target_accept: float = 0.8,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> JointPosterior:
        """As `Fit.sample`. An outcome without a curve keeps its fitted smoothing weights."""
        record = self._record
        settings: dict[str, Any] = {"draws": draws, "tune": tune, "target_accept": target_accept}
        settings |= {"chains": chains, "n_jobs": n_jobs, "progress": progress}
        with record.threads():
            found = sampling.draw(record, density_of, joint_arrays, root_seed(seed), **settings)
            posterior = JointPosterior(attrs.evolve(record, find_errors=record.errors), found)
        posterior._warn_of_troubles()
        return posterior

    def with_model_errors(self) -> "JointFit":
        """The same fit, with errors that trust the model, in place of the sandwich."""
        require_model_errors(self._record)
        errors = self._distribution.errors._replace(sandwich=None)
        return JointFit(attrs.evolve(self._record, find_errors=errors))

    def to_arviz(
        self,
        iteration: int | None = None,
        *,
        subjects: Sequence[Any] | None = None,
        kind: Literal["e_step", "history", "parameters"] = "e_step",
        others: Sequence["JointFit"] | None = None,
        times: Any = None,
        n_draws: int | None = None,
    ) -> Any:
        """As `Fit.to_arviz`. Each outcome's variables begin with its name, as in `albumin_coef`.

        "history" and "parameters" add `association`, `correlation` and `noise_correlation`. A
        subject's `log_likelihood` is that of all its outcomes.
        """
        given = {"others": others, "times": times, "n_draws": n_draws}
        check_arguments(kind, iteration=iteration, subjects=subjects, **given)
        with self._record.threads():
            if kind == "history":
                return as_arviz(self._iterates(others or [], times))
            if kind == "parameters":
                return as_arviz(self._normal_draws(times, n_draws))
            return as_arviz(joint_e_step(self._record, self.history, iteration, subjects))

    def save(self, path: str | PathLike[str], *, draws: bool = True) -> None:
        """As `Fit.save`. `load` opens it as a `JointFit`."""
        with self._record.threads():
            joint.write(self._record, Path(path), draws)

    def __repr__(self) -> str:
        return (
            f"<JointFit of {', '.join(self.outcomes)}, {len(self._record.cohort.ids):,} subjects, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    def _iterates(self, others: Any, times: Any) -> Groups:
        fits = [self, *others] if isinstance(others, Sequence) else [self, others]
        if not all(isinstance(fit, JointFit) and fit.outcomes == self.outcomes for fit in fits):
            raise ValueError("others must be a list of fits of the same outcomes")
        for runs in zip(*(fit._record.outcomes for fit in fits), strict=True):
            refuse_other_models(runs, describe)
        chosen = settled_iterates([fit._record for fit in fits])
        pairs: Any = zip(chosen.runs, chosen.places, strict=True)
        chains = [[run.path[index] for index in places] for run, places in pairs]
        return chosen.groups(joint_reported(self._record, chains, times))

    def _normal_draws(self, times: Any, n_draws: int | None) -> Groups:
        record, normal = self._record, self._distribution
        # A draw's log-likelihood costs about as much as that of so many rows of one outcome.
        count = draws_for(record.cohort.panel.n_rows, n_draws, record.structure.n_outcomes**2)
        rng = generator((record.seed,), STREAM, 0)
        banded: Any = [normal.draws(count, rng) for _ in range(N_CHAINS)]
        predicting: Any = [normal.predictive_draws(count, rng) for _ in range(N_CHAINS)]
        groups = joint_groups(record, banded, predicting, times, record.seed)
        return {name: group.assign_attrs(note=NOTE) for name, group in groups.items()}

    @cached_property
    def _own(self) -> list[Answers]:  # type: ignore[override]
        return [*map(Fit, self._record.outcomes)]

    @cached_property
    def _distribution(self) -> JointNormal:  # type: ignore[override]
        if isinstance(errors := self._record.errors, str):
            raise ValueError(f"this fit has no standard errors: {errors}")
        return JointNormal(self._record, errors)


def with_labels(schema: JointSchema, cohort: JointCohort, draws: xr.Dataset) -> xr.Dataset:
    """Draws with the user's labels. A dependent outcome has no curve of its own, so its weights
    lack its sources' means."""
    draws = labelled(cohort, draws).assign_coords(outcome=schema.names)
    names = [name for name in map(str, draws.coords) if name.startswith("observation")]
    return draws.rename({name: name.replace("observation", "visit") for name in names})
