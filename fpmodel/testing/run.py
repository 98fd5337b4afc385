"""The checks of a start and of a stopping rule."""

from numbers import Real

import attrs
import numpy as np

from fpmodel.amcem.constraints import AdaptiveTruncation
from fpmodel.amcem.starts import Start
from fpmodel.amcem.stopping import Progress, StoppingRule, Verdict
from fpmodel.base.validators import check_whole
from fpmodel.compiled.threads import use_threads
from fpmodel.model.parameters import Parameters
from fpmodel.testing.contract import Contract
from fpmodel.testing.examples import example_problems, example_run


def check_start(start: Start) -> None:
    """Check that the parameters are valid and repeatable, and that a run can leave them.

    Raises
    ------
    ContractError
    """
    contract = Contract(start, Start)
    for problem in example_problems():
        with use_threads(1), contract.blaming(f"a run with {type(problem.link).__name__}"):
            given = contract.call("parameters", problem)
            contract.parameters(given, "parameters", problem.panel.design.shape[1], problem.n_basis)
            contract.require(
                given.factor.shape[1] == problem.n_basis,
                "the covariance must be of full rank, because EM never leaves its range",
            )
            example_run(problem, start=start).finished(2)


def check_stopping(rule: StoppingRule, *, max_iter: int = 500) -> None:
    """Run the rule on small ordinal and censored data, and check all that it returns.

    It must stop within `max_iter` iterations, and must not call a run converged while the
    constraint still changes or while the parameters move steadily away.

    Raises
    ------
    ContractError
    """
    check_whole("max_iter", max_iter, 1)
    contract = Contract(rule, StoppingRule)
    for problem in example_problems():
        with use_threads(1), contract.blaming(f"a run with {type(problem.link).__name__}"):
            parts = {"constraint": AdaptiveTruncation(0.05), "stopping": _Watched(contract)}
            run = example_run(problem, **parts).finished(max_iter + 1)
            contract.require(run.verdict.stop, f"it had not stopped after max_iter={max_iter}")
            estimate = contract.call("estimate", run.progress)
            contract.parameters(estimate, "estimate", *run.state.parameters.coef.shape)
            _check_runaway(contract, run.progress)


def _check_runaway(contract: Contract, real: Progress) -> None:
    """The real run's path, with a trend laid over it that no rule should accept."""

    def pushed(each: Parameters, count: int) -> Parameters:
        return attrs.evolve(
            each, coef=each.coef + count, noise_variance=each.noise_variance * 1.5**count
        )

    path, previous = [pushed(each, count) for count, each in enumerate(real.path[:100])], Verdict()
    for count in range(1, len(path)):
        changes = {"path": path[: count + 1], "n_settled": count, "previous": previous}
        progress = attrs.evolve(real, diagnostics=real.diagnostics[:count], **changes)  # type: ignore[arg-type]
        previous = contract.component.judge(progress)
        contract.require(not previous.converged, "it calls a run converged that is running away")


@attrs.frozen
class _Watched(StoppingRule):
    """Stands between the run and the rule."""

    contract: Contract

    def judge(self, progress: Progress) -> Verdict:
        contract = self.contract
        # Comparing the whole path at every iteration would take long.
        is_compared = progress.iteration < 3 or progress.iteration % 25 == 0
        verdict = (
            contract.call("judge", progress) if is_compared else contract.component.judge(progress)
        )
        contract.instance(verdict, Verdict, "the result of judge")
        contract.require(
            all(isinstance(each, Real | np.number) for each in verdict.diagnostics.values()),
            "diagnostics must be a dict from names to numbers",
        )
        contract.require(
            verdict.stop or not verdict.converged, "a run that has converged must stop"
        )
        contract.require(
            progress.n_settled or not verdict.converged,
            "it calls a run converged while the constraint still changes; look at n_settled",
        )
        return verdict
