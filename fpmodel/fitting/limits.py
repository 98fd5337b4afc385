"""Refusing a run that cannot fit in memory, before it starts."""

from typing import Any

from fpmodel.base.memory import machine_megabytes
from fpmodel.model.problem import Problem

MAX_CHAINS = 64
MAX_DRAWS = 10_000
MAX_COEFFICIENTS = 2_000
MAX_JOINT_COLUMNS = 160


def check_size(problem: Problem, n_chains: int, n_draws: int, streaming: bool) -> None:
    panel, n_basis = problem.panel, problem.n_basis
    n_terms = panel.design.shape[1] + panel.layout.n_curved
    if n_terms * n_basis > MAX_COEFFICIENTS:
        raise ValueError(
            f"{n_terms} terms on {n_basis} basis functions make {n_terms * n_basis:,} "
            f"coefficients, and the limit is {MAX_COEFFICIENTS:,}: use fewer of either"
        )
    if (count := n_terms * n_basis + problem.n_item_coef) > MAX_COEFFICIENTS:
        raise ValueError(
            f"the terms and the crossed units make {count:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}: use fewer terms, or fewer basis functions"
        )
    size = n_basis + panel.slope_design.shape[1]
    if (
        count := panel.layout.n_groups * panel.nesting.depth * size * (size + 1) // 2
    ) > MAX_COEFFICIENTS:
        raise ValueError(
            f"the groups' covariances have {count:,} entries, and the limit is "
            f"{MAX_COEFFICIENTS:,}: use fewer groups, or fewer basis functions"
        )
    # Subjects on one grid share their basis values.
    points = 0 if panel.counts.min() == panel.n_times and size == n_basis else panel.n_rows
    per_draw = 2 * panel.n_subjects + 8 * int(panel.counts.max())
    per_draw += 3 * (panel.n_rows + panel.n_subjects * n_basis) * streaming
    numbers = 3 * panel.n_rows
    if problem.client is None or streaming:
        numbers += 3 * panel.n_rows + points * n_basis + n_chains * n_draws * per_draw
        numbers += panel.n_subjects * n_basis * (2 + 3 * n_chains)
    if (needed := 8 * numbers / 1e6) > machine_megabytes():
        raise ValueError(
            f"this run needs about {needed / 1e3:,.1f} GB of memory, and it may use "
            f"{machine_megabytes() / 1e3:,.1f} GB: lower n_draws, n_chains or n_basis"
        )


def check_joint_size(problem: Any, n_chains: int, n_draws: int, streaming: bool) -> None:
    """For a `JointProblem`."""
    n_basis, count = problem.n_basis, problem.n_outcomes
    if count * n_basis > MAX_JOINT_COLUMNS:
        raise ValueError(
            f"{count} outcomes on {n_basis} basis functions make {count * n_basis:,} weights for "
            f"each subject, and the limit is {MAX_JOINT_COLUMNS}: use fewer of either"
        )
    n_coefficients = sum(
        each.panel.design.shape[1] * n_basis + each.n_row_coef for each in problem.outcomes
    )
    if n_coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"the outcomes' terms make {n_coefficients:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}: use fewer terms, or fewer basis functions"
        )
    for each in problem.outcomes:
        check_size(each, n_chains, n_draws * count, streaming)
