"""One iteration as a user sees it, and the fit that a run would end with there."""

from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import xarray as xr

from fpmodel.amcem.algorithm import explaining_breakdowns
from fpmodel.amcem.distance import ErrorsAtMaximum
from fpmodel.amcem.fit import Fit
from fpmodel.amcem.trajectory import Trajectory
from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.warnings import ConvergenceWarning, warn
from fpmodel.compiled.threads import use_threads
from fpmodel.data.cohort import Cohort
from fpmodel.data.panel import Panel
from fpmodel.data.schema import Schema
from fpmodel.estep.block_draws import Chains, Draws
from fpmodel.estep.chains import HeldChains, blocks_of
from fpmodel.estep.expectation import EStep, Expectation, Keep
from fpmodel.marginal.search import MAX_STEPS
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.priors import FlatPrior
from fpmodel.results.check.comparisons import compare
from fpmodel.results.check.wording import warn_of_misses
from fpmodel.results.draws import FinalDraws, label
from fpmodel.results.history import Entry, tabulate, with_curves
from fpmodel.results.record import Record, UsedPrior, labelled
from fpmodel.starts import Beginning
from fpmodel.stopping.monitor import LARGE_TABLE
from fpmodel.storage.draw_store import DrawStore

# Sweeps that the final E-step makes for ArviZ, unless they would draw more than so many values.
_FINAL_SWEEPS, _FINAL_WORK = 1500, 2**24
_NOISELESS, _EXTREME_SHARE = 0.01, 0.001
# Any sampler that works moves nearly every latent value in a round of draws.
_STUCK = 0.05


class Setup(NamedTuple):
    """What was read, and the runner's arguments with all that the data settled."""

    schema: Schema
    cohort: Cohort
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
        """ "tighten", "settle", or "final" for the last, which only draws at the estimate."""
        return self._entries[-1].phase

    @cached_property
    def history(self) -> xr.Dataset:
        """As `Fit.history`, up to and with this iteration."""
        problem = self._trajectory.algorithm.problem
        return with_curves(tabulate(self._entries, problem), self._setup.schema, problem)

    @cached_property
    def draws(self) -> xr.Dataset:
        """(chain, draw, ...): this iteration's part of `Fit.draws`."""
        problem = self._trajectory.algorithm.problem
        return labelled(self._setup.cohort, label(problem, self._draws, self._keep))

    def fit(self) -> Fit:
        """The fit if the run ended here. Asking for it changes nothing in the run."""
        with use_threads(self._setup.settings["n_threads"]), explaining_breakdowns():
            if self.phase == "final":
                return self._as_fit()
            return finish(self._setup, self._trajectory, self._store.until(self.number))._as_fit()

    def _as_fit(self) -> Fit:
        trajectory = self._trajectory
        problem, state = trajectory.algorithm.problem, trajectory.state
        schema, cohort, settings = self._setup
        prior, estimate = problem.prior or FlatPrior(), self._entries[-1].parameters
        used = UsedPrior(repr(prior), float(prior.log_density(problem, estimate)))
        chosen = {"constraint": trajectory.algorithm.constraint, "tolerance": trajectory.tolerance}
        settings = settings | chosen
        if settings["prior"] and problem.prior:
            settings["prior"] = prior
        is_over = not self._interrupted and (
            trajectory.verdict.stop or self._is_out_of_iterations()
        )
        errors: Any = ErrorsAtMaximum(problem, cohort, self._entries)
        if self._interrupted:
            errors = "the run was interrupted"
        elif problem.client is not None:
            # A fit must outlive its cluster.
            errors = errors()
        seed = trajectory.algorithm.seed[0]
        record = Record(
            schema=schema,
            cohort=cohort,
            settings=settings,
            seed=seed,
            converged=trajectory.verdict.converged,
            status=self._status(),
            history=tabulate(self._entries, problem),
            draws=self._store.dataset(),
            final=self._long_e_step(),
            ending=Beginning(state.parameters, state.constraint, state.iteration),
            prior=None if self._interrupted and problem.prior is None else used,
            find_errors=errors,
            checked=compare(schema, cohort, problem, estimate, seed) if is_over else None,
        )
        if self._interrupted and trajectory.verdict.stop:
            warn("the run was interrupted as it ended, so the fit is whole", ConvergenceWarning)
        elif self._interrupted or (self._is_out_of_iterations() and not trajectory.verdict.stop):
            warn(f"the fit has {record.status}", ConvergenceWarning)
        self._warn_of_signs()
        if is_over:
            warn_of_misses(record)
        return Fit(record)

    def __repr__(self) -> str:
        return f"<Iteration {self.number}: {self.phase}>"

    def _is_out_of_iterations(self) -> bool:
        return self.number >= self._setup.settings["max_iter"]

    def _long_e_step(self) -> FinalDraws:
        trajectory, settings = self._trajectory, self._setup.settings
        problem = attrs.evolve(trajectory.algorithm.problem, client=None)
        subjects = _drawn_for(problem.panel, self._store.keep)
        later = _OnSome.of(trajectory, problem, self._entries[-1].parameters, subjects)
        work = problem.panel.counts[subjects].sum() * settings["n_chains"] * settings["n_draws"]
        rounds = min(-(-_FINAL_SWEEPS // settings["n_draws"]), max(int(_FINAL_WORK // work), 2))
        keep = self._store.final_keep(rounds * settings["n_draws"])
        return FinalDraws(keep.n_draws, partial(later.dataset, keep, rounds, settings["n_threads"]))

    def _status(self) -> str:
        """How the run ended, and what to try if it has not converged."""
        verdict, count = self._trajectory.verdict, self.number
        aside = f" ({verdict.reason})" * bool(verdict.reason)
        if verdict.converged:
            return f"converged after {count} iterations{aside}"
        if verdict.stop and count == 1:
            return "approximate: these are the starting values, with no Monte Carlo iteration"
        if verdict.stop:
            return f"stopped after {count - 1} iterations and a final E-step{aside}"
        problem, noise = self._trajectory.algorithm.problem, self._entries[-1][0].noise_variance
        reason = verdict.reason or "the stopping rule was not met. Raise max_iter"
        if self._interrupted:
            reason = "it was interrupted. Pass checkpoint= to be able to go on with such a run"
        elif not self._is_out_of_iterations():
            reason = "the fit was taken before the run had ended"
        elif problem.link.standardized and noise < _NOISELESS:
            reason = (
                "the noise variance is near 0, so the curves follow every outcome. Lower n_basis, "
                "and check that outcomes do change within subjects"
            )
        return f"not converged after {count} iterations: {reason}"

    def _warn_of_signs(self) -> None:
        """Of a sampler that does nothing, or of a mistake in the table or the formula."""
        algorithm = self._trajectory.algorithm
        if np.mean([entry.diagnostics["move_rate"] for entry in self._entries]) < _STUCK:
            warn(
                f"the chains of {type(algorithm.sampling.sampler).__name__} hardly move, so this "
                "fit says nothing of that sampler: any movement came from the runner's refresh. "
                "Run fpmodel.testing.check_sampler on it",
                ConvergenceWarning,
            )
        if (
            algorithm.problem.prior
            and not self._interrupted
            and find_mode(algorithm.problem).ran_out
        ):
            warn(
                f"the search for the starting values had not reached the maximum in {MAX_STEPS} "
                "steps, so the data leave some of the model open: lower n_basis, or use a prior",
                ConvergenceWarning,
            )
        share = algorithm.problem.noise_share(self._entries[-1].parameters)
        if share < _EXTREME_SHARE:
            advice = (
                "That is usual when outcomes seldom change from one row to the next"
                if algorithm.problem.link.standardized
                else "Check that no covariate repeats an outcome, as a baseline value does, or "
                "lower n_basis"
            )
            warn(
                "the noise variance is almost 0, so the curves pass through every outcome. "
                + advice
            )
        if share > 1 - _EXTREME_SHARE and algorithm.problem.link.standardized:
            warn(
                "subjects hardly differ, so standardized coefficients are huge: read probabilities "
                "instead, and check the subject column"
            )


def finish(
    setup: Setup, trajectory: Trajectory, store: DrawStore, interrupted: bool = False
) -> Iteration:
    """The last iteration: one E-step at the estimate, which serves only for its draws."""
    state, keep = attrs.evolve(trajectory.state, parameters=trajectory.estimate), store.next_keep()
    problem = trajectory.algorithm.problem
    subjects = _drawn_for(problem.panel, keep)
    if problem.panel.n_rows > LARGE_TABLE and len(subjects) < problem.panel.n_subjects:
        expectation = _OnSome.of(trajectory, problem, state.parameters, subjects).run(keep)
    else:
        e_step = trajectory.algorithm.e_step(state, 1)
        expectation = e_step.run(problem, state.chains, state.constraint.bounds, keep)
    assert expectation.draws
    entries, draws = (*trajectory.entries, trajectory.final_entry(expectation)), expectation.draws
    return Iteration(setup, trajectory, store, entries, store.add(draws), keep, interrupted)


def _drawn_for(panel: Panel, keep: Keep) -> Ints:
    """The subjects whose draws are kept, with the rest of their outermost units."""
    return panel.nesting.members(np.unique(panel.nesting.owners()[:: keep.stride]))


@attrs.frozen(eq=False, kw_only=True)
class _OnSome:
    """An E-step on some subjects of the `whole` problem."""

    whole: Problem
    e_step: EStep
    chains: Chains
    bounds: Floats

    @classmethod
    def of(cls, run: Trajectory, whole: Problem, at: Parameters, subjects: Ints) -> Self:
        state = attrs.evolve(run.state, parameters=at)
        return cls(
            whole=whole,
            e_step=attrs.evolve(run.algorithm.e_step(state, 1), numbers=subjects),
            chains=state.chains.fetch(subjects),
            bounds=np.broadcast_to(state.constraint.bounds, whole.panel.n_subjects)[subjects],
        )

    def run(self, keep: Keep, rounds: int = 1) -> Expectation:
        assert self.e_step.numbers is not None
        part = self.whole.take(self.e_step.numbers)
        chains = HeldChains.of(blocks_of(part, self.e_step.sampling), self.chains)
        return attrs.evolve(self.e_step, rounds=rounds).run(part, chains, self.bounds, keep)

    def dataset(self, keep: Keep, rounds: int, n_threads: int | None) -> xr.Dataset:
        """At full length. Most fits are never asked for these draws."""
        with use_threads(n_threads):
            draws = self.run(keep, rounds).draws
        assert draws
        return label(self.whole, draws, keep)
