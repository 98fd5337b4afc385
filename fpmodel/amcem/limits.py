"""Refusing a run that cannot fit in memory, before it starts."""

import os

from fpmodel.data.panel import Panel

MAX_CHAINS = 64
MAX_DRAWS = 10_000
MAX_COEFFICIENTS = 2_000


def machine_megabytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e6
    except (AttributeError, ValueError):
        return float("inf")


def check_size(panel: Panel, n_basis: int, n_chains: int, n_draws: int, streaming: bool) -> None:
    n_terms = panel.design.shape[1]
    if n_terms * n_basis > MAX_COEFFICIENTS:
        raise ValueError(
            f"{n_terms} terms on {n_basis} basis functions make {n_terms * n_basis:,} "
            f"coefficients, and the limit is {MAX_COEFFICIENTS:,}: use fewer of either"
        )
    # Subjects on one grid share their basis values.
    points = 0 if panel.counts.min() == panel.n_times else panel.n_rows
    per_draw = 2 * panel.n_subjects + 8 * int(panel.counts.max())
    per_draw += 3 * (panel.n_rows + panel.n_subjects * n_basis) * streaming
    numbers = 10 * panel.n_rows + 2 * points * n_basis + n_chains * n_draws * per_draw
    numbers += panel.n_subjects * n_basis * (3 * n_basis + 3 * n_chains)
    if (needed := 8 * numbers / 1e6) > machine_megabytes():
        raise ValueError(
            f"this run needs about {needed / 1e3:,.0f} GB of memory, and the machine has "
            f"{machine_megabytes() / 1e3:,.0f} GB: lower n_draws, n_chains or n_basis"
        )
