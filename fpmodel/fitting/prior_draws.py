"""Draws from a fit's prior, by NUTS on the same density that the posterior has."""

from fpmodel.fitting.chains import run_chains
from fpmodel.fitting.scope import problem_of
from fpmodel.model.parameters import Parameters
from fpmodel.posterior import nuts
from fpmodel.posterior.density import LogDensity
from fpmodel.results.record import Record

MOST_DRAWS, _TUNE = 500, 150


def prior_draws(record: Record, count: int, seed: int) -> list[Parameters]:
    """Raises ValueError or ImportError, with the reason, if there can be none."""
    nuts.require_nutpie()
    problem = problem_of(record)
    if not problem.prior._is_proper:
        raise ValueError(f"{problem.prior!r} may not be a proper distribution of all parameters")
    density = LogDensity(problem, record.parameters, of_prior=True)
    settings = {"draws": min(count, MOST_DRAWS), "tune": _TUNE, "target_accept": 0.8}
    traces, _ = run_chains(density, None, seed, chains=1, n_jobs=1, progress=False, **settings)
    return [*map(density._parameters_of, traces["numbers"].values)]
