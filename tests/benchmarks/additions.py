"""What each addition to the paper's algorithm does, on the paper's design."""

import warnings

import attrs
import numpy as np

import fpmodel as fp

CELL, TIMES = fp.Simulation(n_subjects=100, n_times=12), np.arange(1, 13) / 12
SEEDS = range(3)
DEFAULT = fp.AMCEM(max_iter=150, n_threads=1)
RUNNERS = {
    "The default": DEFAULT,
    "`start=FlatStart()`": attrs.evolve(DEFAULT, start=fp.FlatStart()),
    "`prior=FlatPrior()`": attrs.evolve(DEFAULT, prior=fp.FlatPrior()),
    "`AdaptiveTruncation(0.05)`": attrs.evolve(DEFAULT, constraint=fp.AdaptiveTruncation(0.05)),
    "`mstep=REMLStep()`": attrs.evolve(DEFAULT, mstep=fp.REMLStep()),
    "`freeze_after=10**9`": attrs.evolve(DEFAULT, constraint=fp.AdaptiveTruncation(0.1, 10**9)),
    "`AfterIterations(59)`": attrs.evolve(DEFAULT, stopping=fp.AfterIterations(59)),
    **{
        f"`{name}=False`": attrs.evolve(DEFAULT, **{name: False})
        for name in ("accelerate", "scale_gradient", "exact_moments", "refresh")
    },
    **{f"`as_published({n})`": fp.AMCEM.as_published(n, n_threads=1) for n in (20, 60)},
}


def measure(runner, seed):
    # The cap on the draws keeps a run that never converges from taking minutes.
    if isinstance(runner.stopping, fp.Settled):
        runner = attrs.evolve(runner, stopping=fp.Settled(max_effort=2))
    with warnings.catch_warnings(action="ignore"):
        fit = runner.fit("y ~ x", CELL.sample(seed), domain=(0, 1), seed=seed, progress=False)
    new = attrs.evolve(CELL, n_subjects=500).sample(100 + seed)
    loss = (CELL.log_likelihood(new).sum() - fit.log_likelihood(new).sum()) / 500
    error = np.sqrt(((fit.coef(TIMES) - CELL.coef(TIMES)) ** 2).mean())
    return fit.converged, fit.history.sizes["iteration"], error, fit.noise_variance, loss


def additions(_):
    yield "| Setting | Converged | Iterations | Error of alpha | Noise variance | Held-out loss |"
    yield "|---|---|---|---|---|---|"
    for name, runner in RUNNERS.items():
        share, count, *means = np.mean([measure(runner, seed) for seed in SEEDS], axis=0)
        cells = [f"{share * len(SEEDS):.0f} of {len(SEEDS)}", f"{count:.0f}"]
        yield "| " + " | ".join([name, *cells, *(f"{each:.3f}" for each in means)]) + " |"
