"""One iteration as a user sees it, and the fit that a run would end with there."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from fpmodel.amcem.algorithm import explaining_breakdowns
from fpmodel.amcem.estep.chains import HeldChains, StoredChains
from fpmodel.amcem.estep.expectation import EStep, Keep
from fpmodel.amcem.estep.record import Draws
from fpmodel.amcem.starts import Beginning
from fpmodel.amcem.trajectory import Entry, Trajectory
from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.warnings import ConvergenceWarning, warn
from fpmodel.compiled.threads import use_threads
from fpmodel.data.panel import Panel
from fpmodel.fitting.cluster import ClusterClosedError, brought_here
from fpmodel.fitting.distance import ErrorsAtMaximum
from fpmodel.fitting.fit import Fit
from fpmodel.marginal.importance import log_likelihood, propagation_error
from fpmodel.marginal.smoothing import WithNeededPenalty, find_mode
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors import FlatPrior
from fpmodel.model.problem import Problem
from fpmodel.results.check.comparisons import compare
from fpmodel.results.check.wording import warn_of_misses
from fpmodel.results.draws import FinalDraws, label
from fpmodel.results.history import tabulate, with_curves
from fpmodel.results.record import Record, UsedPrior, labelled
from fpmodel.storage.draw_store import DrawStore

# The most latent values that the final E-step draws for ArviZ.
_FINAL_WORK = 2**24
_NOISELESS, _EXTREME_SHARE = 0.01, 0.001
# Any sampler that works moves nearly every latent value in a round of draws.
_STUCK = 0.05
_FAILURES = {
    "failed_line_searches": "the line search failed",
    "unconverged_blocks": "expectation propagation ran out of sweeps",
}


class Setup(NamedTuple):
    """What was read, and the runner's arguments with all that the data settled.

    They are a `Schema` and a `Cohort`, or those of several outcomes.
    """

    schema: Any
    cohort: Any
    settings: dict[str, Any]


@attrs.frozen(eq=False, repr=False, slots=False)
class Iteration:
    """What `AMCEM.iterate` yields. It does not change as the run goes on."""

    _setup: Setup
    _trajectory: Trajectory
    _store: DrawStore
    _entries: tuple[Entry, ...]
    _draws: Draws
    _keep: Keep
    _interrupted: bool = False

    @property
    def number(self) -> int:
        """Counted from 1."""
        return len(self._entries)

    @property
    def phase(self) -> str:
        """One of "tighten", "settle", or "final" for the last, which only draws at the estimate."""
        return self._entries[-1].phase

    @cached_property
    def history(self) -> xr.Dataset:
        """As `Fit.history`, up to and with this iteration."""
        problem, history = self._trajectory.algorithm.problem, self._tabulated()
        with use_threads(self._setup.settings["n_threads"]):
            try:
                history["log_posterior"] += self._propagation_error(problem)
            except ClusterClosedError:
                history["log_posterior"] += self._propagation_error(problem.here())
        return self._with_curves(history)

    @cached_property
    def draws(self) -> xr.Dataset:
        """(chain, draw, ...): this iteration's part of `Fit.draws`."""
        problem = self._trajectory.algorithm.problem
        return labelled(self._setup.cohort, label(problem, self._draws, self._keep))

    def fit(self) -> Any:
        """The fit if the run ended here. Asking for it changes nothing in the run."""
        try:
            return self._fit()
        except ClusterClosedError:
            return attrs.evolve(self, trajectory=brought_here(self._trajectory))._fit()

    def _fit(self) -> Any:
        with use_threads(self._setup.settings["n_threads"]), explaining_breakdowns():
            if self.phase == "final":
                return self._as_fit()
            return finish(
                self._setup, self._trajectory, self._store.until(self.number), type(self)
            )._as_fit()

    def _as_fit(self) -> Any:
        trajectory, problem = self._trajectory, self._trajectory.algorithm.problem
        prior, estimate = problem.prior or FlatPrior(), self._entries[-1].parameters
        errors: Any = "the run was interrupted" if self._interrupted else self._errors()
        offset = partial(self._propagation_error, problem)
        is_unstarted = self._interrupted and problem.prior is None
        if problem.client is not None:
            # A fit must outlive its cluster.
            errors = errors if self._interrupted else errors()
            offset = partial(float, 0 if is_unstarted else offset())
        used = UsedPrior(repr(prior), float(prior.log_density(problem, estimate)))
        fit = self._fit_of(
            schema=self._setup.schema,
            cohort=self._setup.cohort,
            settings=self._setup.settings | {"tolerance": trajectory.tolerance},
            seed=trajectory.algorithm.seed[0],
            converged=trajectory.verdict.converged,
            status=self._status(),
            history=self._tabulated(),
            draws=self._store.dataset(),
            final=self._long_e_step(),
            prior=None if is_unstarted else used,
            find_errors=errors,
            propagation_error=None if is_unstarted else offset,
        )
        if self._interrupted and trajectory.verdict.stop:
            warn("the run was interrupted as it ended, so the fit is whole", ConvergenceWarning)
        elif (
            self._interrupted
            or trajectory.verdict.failed
            or (self._is_out_of_iterations() and not trajectory.verdict.stop)
        ):
            warn(f"the fit has {fit._record.status}", ConvergenceWarning)
        self._warn_of_run()
        self._warn_of_results(fit._record)
        return fit

    # Several outcomes have their own forms of the next six.

    def _tabulated(self) -> xr.Dataset:
        return tabulate(self._entries, self._trajectory.algorithm.problem)

    def _with_curves(self, history: xr.Dataset) -> xr.Dataset:
        return with_curves(history, self._setup.schema, self._trajectory.algorithm.problem)

    def _errors(self) -> ErrorsAtMaximum:
        return ErrorsAtMaximum(
            self._trajectory.algorithm.problem, self._setup.cohort, self._entries
        )

    _exact_log_likelihood = staticmethod(log_likelihood)

    def _fit_of(self, settings: dict[str, Any], **fields: Any) -> Any:
        """With the constraint and the prior as the data settled them."""
        algorithm, state = self._trajectory.algorithm, self._trajectory.state
        problem, prior = algorithm.problem, algorithm.problem.prior
        settings["constraint"] = settings["constraint"] and algorithm.constraint
        if settings["prior"] and prior:
            settings["prior"] = prior.first if isinstance(prior, WithNeededPenalty) else prior
        if self._is_over:
            table, estimate = (self._setup.schema, self._setup.cohort), self._entries[-1].parameters
            fields["checked"] = compare(*table, problem, estimate, fields["seed"])
        ending = Beginning(state.parameters, state.constraint, state.iteration)
        return Fit(Record(settings=settings, ending=ending, **fields))

    def _warn_of_results(self, record: Any) -> None:
        warn_of_variances(self._trajectory.algorithm.problem, record.parameters)
        if self._is_over:
            warn_of_misses(record)

    @property
    def _is_over(self) -> bool:
        has_ended = self._trajectory.verdict.stop or self._is_out_of_iterations()
        return has_ended and not self._interrupted

    @classmethod
    def _propagation_error(cls, problem: Problem) -> float:
        """At EP's maximum, from which each iteration measures the change in it."""
        return problem.once(
            ("propagation error", id(problem.prior)),
            lambda: propagation_error(
                problem, find_mode(problem).parameters, cls._exact_log_likelihood
            ),
        )

    def __repr__(self) -> str:
        return f"<Iteration {self.number}: {self.phase}>"

    def _is_out_of_iterations(self) -> bool:
        return self.number >= self._setup.settings["max_iter"]

    def _long_e_step(self) -> FinalDraws:
        trajectory, settings = self._trajectory, self._setup.settings
        problem, state = trajectory.algorithm.problem, trajectory.state
        subjects = _drawn_for(problem.panel, self._store.keep)
        work = problem.panel.counts[subjects].sum() * settings["n_chains"]
        keep = self._store.final_keep(int(_FINAL_WORK // work))
        effort = -(-keep.n_draws // settings["n_draws"])
        e_step = trajectory.algorithm.e_step(
            state, problem.model(self._entries[-1].parameters), effort
        )
        later = _LongEStep(
            whole=problem.here(),
            e_step=attrs.evolve(e_step, numbers=subjects),
            chains=state.chains.fetch_chains(problem, subjects),
            bounds=np.broadcast_to(state.constraint.bounds, problem.panel.n_subjects)[subjects],
        )
        return FinalDraws(keep.n_draws, partial(later.dataset, keep, settings["n_threads"]))

    def _status(self) -> str:
        """How the run ended, and what to try if it has not converged."""
        verdict, count = self._trajectory.verdict, self.number
        remarks = "; ".join(filter(None, [verdict.reason, *self._failures()]))
        aside = f" ({remarks})" * bool(remarks)
        if verdict.failed:
            return f"not converged after {count} iterations: {remarks}"
        if verdict.converged:
            return f"converged after {count} iterations{aside}"
        if verdict.stop and count == 1:
            return "approximate: these are the starting values, with no Monte Carlo iteration"
        if verdict.stop:
            return f"stopped after {count - 1} iterations and a final E-step{aside}"
        problem = self._trajectory.algorithm.problem
        reason = verdict.reason or "the stopping rule was not met. Raise max_iter"
        if self._interrupted:
            reason = "it was interrupted. Pass checkpoint= to be able to go on with such a run"
        elif not self._is_out_of_iterations():
            reason = "the fit was taken before the run had ended"
        elif problem.link.standardized and self._entries[-1].parameters.noise_variance < _NOISELESS:
            reason = (
                "the noise variance is near 0, so the curves follow every outcome. Lower n_basis, "
                "and check that outcomes do change within subjects"
            )
        return f"not converged after {count} iterations: {reason}"

    def _failures(self) -> Iterator[str]:
        """The numerical failures that the history counts."""
        for name, what in _FAILURES.items():
            if count := sum(entry.diagnostics[name] > 0 for entry in self._entries):
                yield f"{what} in {count} of them"

    def _warn_of_run(self) -> None:
        """Of a sampler that does nothing, or of a search that failed."""
        algorithm = self._trajectory.algorithm
        if np.mean([entry.diagnostics["move_rate"] for entry in self._entries]) < _STUCK:
            warn(
                f"the chains of {type(algorithm.sampling.sampler).__name__} hardly move, so this "
                "fit says nothing of that sampler: any movement came from the runner's refresh. "
                "Run fpmodel.testing.check_sampler on it",
                ConvergenceWarning,
            )
        # Iterations that converge have made up for a search that did not.
        is_judged = algorithm.problem.prior and not (
            self._interrupted or self._trajectory.verdict.converged
        )
        if is_judged and (failure := find_mode(algorithm.problem).failure):
            warn(
                f"the search for the starting values has failed: {failure}. The data may leave "
                "some of the model open: lower n_basis, or use a smooth prior",
                ConvergenceWarning,
            )


def warn_of_variances(problem: Problem, estimate: Parameters, whose: str = "") -> None:
    """Of signs of a mistake in the table or the formula. `whose` names one of several outcomes."""
    share = problem.noise_share(estimate)
    if share < _EXTREME_SHARE and problem.has_own_noise:
        advice = (
            "That is usual when outcomes seldom change from one row to the next"
            if problem.link.standardized
            else "Check that no covariate repeats an outcome, as a baseline value does, or lower "
            "n_basis"
        )
        warn(
            f"the noise variance{whose} is almost 0, so the curves pass through every outcome. "
            + advice
        )
    if share > 1 - _EXTREME_SHARE and problem.link.standardized:
        warn(
            f"subjects hardly differ, so standardized coefficients{whose} are huge: read "
            "probabilities instead, and check the subject column"
        )


def finish(
    setup: Setup,
    trajectory: Trajectory,
    store: DrawStore,
    kind: type[Iteration],
    interrupted: bool = False,
) -> Iteration:
    """The last iteration: one E-step at the estimate, which serves only for its draws."""
    keep = store.next_keep()
    entry, expectation = trajectory.final(keep)
    assert expectation.draws
    entries, draws = (*trajectory.entries, entry), store.add(expectation.draws)
    return kind(setup, trajectory, store, entries, draws, keep, interrupted)


def _drawn_for(panel: Panel, keep: Keep) -> Ints:
    """The subjects whose draws are kept, with the rest of their outermost units."""
    return panel.nesting.members(np.unique(panel.nesting.owners()[:: keep.stride]))


@attrs.frozen(eq=False, kw_only=True)
class _LongEStep:
    """An E-step on some subjects of the `whole` problem. Most fits are never asked for its
    draws."""

    whole: Problem
    e_step: EStep
    chains: StoredChains | None
    bounds: Floats

    def dataset(self, keep: Keep, n_threads: int | None) -> xr.Dataset:
        assert self.e_step.numbers is not None
        with use_threads(n_threads):
            part = self.whole.take(self.e_step.numbers)
            draws = self.e_step.run(
                part, HeldChains.of(part, self.chains, None), self.bounds, keep
            ).draws
        assert draws
        return label(self.whole, draws, keep)
