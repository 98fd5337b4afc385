"""The samplers alone, on one thread."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import fpmodel as fp
from fpmodel.amcem.samplers.target import Target
from fpmodel.base.seeds import generator
from tests.benchmarks.fits import timed

N_SUBJECTS, N_CHAINS, N_BASIS = 20, 4, 11
# Given the precision matrix, tmvtnorm skips its own inversions.
TMVTNORM = """
suppressMessages(library(tmvtnorm))
read <- function(name) unname(as.matrix(read.table(name)))
sigma <- read("covariance"); latent <- read("latent"); sweeps <- {sweeps}
draw <- function(w, ...) rtmvnorm(sweeps, mean = 0 * w, ..., lower = ifelse(w > 0, 0, -Inf),
    upper = ifelse(w > 0, Inf, 0), algorithm = "gibbs", start.value = w)
time <- function(...) system.time(for (i in 1:nrow(latent)) draw(latent[i, ], ...))[["elapsed"]]
cat(min(time(sigma = sigma), time(H = solve(sigma))))
"""


def binary_target(n_times, noise_variance):
    """Subjects with a Matern covariance of rank 11, and a start inside their intervals."""
    rng, knots = np.random.default_rng(0), np.linspace(0, 1, N_BASIS)
    distance = np.sqrt(5) * np.abs(knots[:, None] - knots) / 0.4
    factor = np.linalg.cholesky((1 + distance + distance**2 / 3) * np.exp(-distance))
    loadings = fp.BSplineBasis(N_BASIS).evaluate(np.linspace(0, 1, n_times)) @ factor
    noise_sd = np.full(n_times, np.sqrt(noise_variance))
    latent = rng.normal(size=(N_SUBJECTS, N_BASIS)) @ loadings.T
    latent = (latent + noise_sd * rng.normal(size=latent.shape)).ravel()
    ends = np.where(latent > 0, 0, -np.inf), np.where(latent > 0, np.inf, 0)
    grids = np.zeros(N_SUBJECTS, dtype=np.int64), np.array([0, n_times]), loadings, noise_sd
    target = Target(np.arange(N_SUBJECTS + 1) * n_times, 0 * latent, *ends, *grids)
    return target, np.tile(latent, (N_CHAINS, 1))


def _gibbs_nanoseconds(target, start, calls=200):
    sampler, rng, n_draws = fp.GibbsSampler(), generator((0,)), 2**17 // start.size
    sampler.sample(target, start, n_draws, rng)
    _, seconds = timed(
        lambda: sum(len(sampler.sample(target, start, n_draws, rng)) for _ in range(calls))
    )
    return 1e9 * seconds / (calls * n_draws * start.size)


def _tmvtnorm_nanoseconds(target, start):
    sweeps = 1_500_000 // start.shape[1]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder) / "covariance", target.subjects()[0].covariance)
        np.savetxt(Path(folder) / "latent", start[0].reshape(N_SUBJECTS, -1))
        (Path(folder) / "time.R").write_text(TMVTNORM.format(sweeps=sweeps))
        result = subprocess.run(["Rscript", "time.R"], cwd=folder, capture_output=True, check=True)
    return 1e9 * float(result.stdout) / (sweeps * start.shape[1])


def _has_tmvtnorm():
    command = ["Rscript", "-e", "library(tmvtnorm)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def coordinate_update(_):
    if not (has_peer := _has_tmvtnorm()):
        yield "skipped: tmvtnorm, since Rscript or the package is not installed"
    for n_times in (12, 144):
        case, ours, theirs = binary_target(n_times, 0.2), [], []
        for _ in range(3):
            ours.append(_gibbs_nanoseconds(*case))
            theirs.append(_tmvtnorm_nanoseconds(*case) if has_peer else np.nan)
        peer = f"; tmvtnorm {min(theirs):.0f} ns, {min(theirs) / min(ours):.1f} times as long"
        yield f"{n_times} rows a subject: {min(ours):.1f} ns" + peer * bool(has_peer)


def effective_draws(_):
    """Of a subject's mean latent value, which moves slowest; the median and the worst subject."""
    import arviz as az

    for n_times in (12, 144):
        for noise_variance in (0.02, 1.0):
            target, start = binary_target(n_times, noise_variance)
            for sampler in (fp.GibbsSampler(), fp.BlockedGibbsSampler(), fp.ExactHMCSampler()):
                rng, state, means, seconds = generator((0,)), start, [], 0.0
                sampler.sample(target, state, 1, rng)
                while seconds < 3:
                    (draws, _), taken = timed(sampler.sample, target, state, 25, rng)
                    state, seconds = draws[:, -1].copy(), seconds + taken
                    means.append(draws.reshape(N_CHAINS, 25, N_SUBJECTS, -1).mean(axis=-1))
                chains = np.moveaxis(np.concatenate(means, axis=1), 2, 0)
                rates = np.array([float(az.ess(each)) for each in chains]) * N_SUBJECTS / seconds
                yield (
                    f"{n_times} rows, noise {noise_variance}, {type(sampler).__name__}: "
                    f"{np.median(rates):,.0f} a second, worst {rates.min():,.0f}"
                )
