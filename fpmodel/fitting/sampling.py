"""From a fit to its posterior."""

from collections.abc import Callable
from typing import Any

import attrs
import joblib
import xarray as xr

from fpmodel.base.memory import machine_megabytes
from fpmodel.base.sizes import MAX_REPEATS
from fpmodel.base.validators import check_between, check_whole
from fpmodel.base.warnings import ConvergenceWarning, warn
from fpmodel.fitting.chains import run_chains
from fpmodel.fitting.limits import MAX_CHAINS
from fpmodel.fitting.posterior import Posterior
from fpmodel.fitting.scope import MODEL, problem_of
from fpmodel.fitting.workers import Code
from fpmodel.posterior import nuts
from fpmodel.posterior.density import LogDensity
from fpmodel.results.history import parameter_arrays
from fpmodel.results.record import Record

# Copies of the vector that a chain's tree of states holds.
_STATES = 150
# What a chain's process holds once it has imported the libraries.
_PROCESS_MEGABYTES = 200


def density_of(record: Record) -> LogDensity:
    return LogDensity(problem_of(record), record.parameters)


def sample(record: Record, seed: int, **settings: Any) -> Posterior:
    """`settings` are as for `draw`."""
    draws = draw(record, density_of, parameter_arrays, seed, **settings)
    posterior = Posterior(attrs.evolve(record, find_errors=record.errors), draws)
    posterior._warn_of_troubles()
    return posterior


def draw(
    record: Any,
    density_of: Callable[[Any], LogDensity],
    as_arrays: Callable[[Any, str], dict[str, Any]],
    seed: int,
    *,
    chains: int,
    n_jobs: int | None,
    progress: bool,
    **settings: Any,
) -> xr.Dataset:
    """The draws' parameters `as_arrays`, and their statistics. `settings` are nutpie's `draws`,
    `tune` and `target_accept`."""
    check_whole("chains", chains, 1, MAX_CHAINS)
    check_whole("draws", settings["draws"], 1, MAX_REPEATS)
    check_whole("tune", settings["tune"], 1, MAX_REPEATS)
    check_between("target_accept", settings["target_accept"], 0, 1)
    if n_jobs not in (None, -1):
        check_whole("n_jobs, unless -1,", n_jobs, 1)
    with joblib.parallel_config(backend="loky"):
        n_jobs = min(joblib.effective_n_jobs(n_jobs or record.settings["n_threads"] or -1), chains)
    _check_size(record, chains * settings["draws"], n_jobs, machine_megabytes())
    nuts.require_nutpie()
    density = density_of(record)
    if isinstance(record.errors, str) and "from the objective's maximum" in record.errors:
        warn(
            f"the posterior is that of the model and the prior alone, while {record.errors}: any "
            "change that your own M-step or constraint made plays no part in it"
        )
    code = Code.of([record.settings[role] for role in MODEL]) if n_jobs > 1 else None
    traces, n_killed = run_chains(density, code, seed, chains, n_jobs, progress, **settings)
    sets = [*map(density._parameters_of, traces["numbers"].values)]
    draws = traces.drop_vars("numbers").assign(as_arrays(sets, "draw"))
    draws["log_prior"] = "draw", [*map(density._log_prior_of, traces["numbers"].values)]
    text = f"NUTS, {chains} chain{'s' * (chains > 1)} of "
    text += "{draws:,} draws after {tune:,} of tuning".format(**settings)
    if n_killed:
        text += f", less {n_killed} whose process was killed"
        warn(
            f"the processes of {n_killed} of the {chains} chains were killed, and the other chains "
            "are kept. If memory ran out, lower n_jobs",
            ConvergenceWarning,
        )
    elif len(sets) < chains * settings["draws"]:
        text += f", interrupted at {len(sets):,} draws"
        warn(f"the run was interrupted, and keeps its {len(sets):,} draws", ConvergenceWarning)
    return draws.assign_attrs(text=f"{text}, seed {seed}", seed=str(seed))


def _check_size(record: Record, n_draws: int, n_jobs: int, megabytes: float) -> None:
    """The chains' working memory, and the outcomes that `to_arviz` predicts for every draw."""
    problem, panel = record.problem, record.cohort.panel
    n_basis, n_units = problem.n_basis * problem.n_outcomes, int(panel.nesting.counts.sum())
    each_chain = _STATES * n_units * n_basis + panel.n_rows * (
        15 + problem.n_row_coef + 4 * n_basis
    )
    each_draw = panel.n_rows + n_units + 4 * panel.nesting.depth * n_basis**2
    needed = 8e-6 * ((n_jobs + 1) * each_chain + n_draws * each_draw)
    # One job runs in this process.
    needed += _PROCESS_MEGABYTES * n_jobs * (n_jobs > 1)
    if needed > megabytes / 2:
        raise ValueError(
            f"{n_draws:,} draws for {panel.n_rows:,} rows with n_jobs={n_jobs} need about "
            f"{needed / 1e3:,.1f} GB, which is over half of this machine's {megabytes / 1e3:,.1f} "
            "GB. Lower draws or n_jobs, or use the fit's own bands, which on a large table are "
            "close to the posterior's"
        )
