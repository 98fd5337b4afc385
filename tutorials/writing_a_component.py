# %% [markdown]
# # Writing a component
#
# This tutorial adds a link and a sampler in plain NumPy, outside the package. It checks them,
# compares them with the shipped ones, and saves a fit made with them. `docs/components.md` has the
# contracts of all the roles.

# %%
import arviz as az
import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri_exp

import fpmodel as fp

# %% [markdown]
# ## A link for interval-censored outcomes
#
# A measurement is often recorded only as a bracket: "2 to 3", "over 5". A link says which interval
# each outcome puts the latent value in. `standardized`, `encode` and `intervals` are required.
# `probability` and `events` add predictions and their scoring, and `simulate` adds simulation.


# %%
@attrs.frozen
class BracketLink(fp.Link):
    """The outcome is the number of `cuts` below W. The event is W above the last cut."""

    standardized = False  # the cuts are in the measurement's units, so they fix the scale
    cuts: tuple[float, ...] = attrs.field(converter=tuple)

    @cuts.validator
    def _increase(self, _, cuts):
        if len(cuts) < 2 or np.any(np.diff(cuts) <= 0):
            raise ValueError(f"cuts must be two or more increasing numbers, not {cuts}")

    def encode(self, outcome, table):
        if not outcome.isin(range(len(self.cuts) + 1)).all():
            raise ValueError(f"{outcome.name!r} must hold brackets from 0 to {len(self.cuts)}")
        return outcome.to_numpy(dtype=float)

    def intervals(self, outcomes, parameters):
        ends, brackets = np.array([-np.inf, *self.cuts, np.inf]), outcomes.astype(int)
        return ends[brackets], ends[brackets + 1]

    def probability(self, mean, sd, parameters):
        return ndtr((mean - self.cuts[-1]) / sd)

    def events(self, outcomes):
        return (outcomes == len(self.cuts)).astype(float)

    def simulate(self, latent, parameters, table):
        return np.searchsorted(self.cuts, latent)


link = BracketLink(cuts=(-3, -1.5, 0, 1.5, 3))
fp.testing.check_link(link, pd.DataFrame({"y": range(6)}))

# %% [markdown]
# ## A sampler
#
# A sampler sees only Gaussians and intervals, so it works with every link. For each subject,
# W = mean + loadings @ u + noise, with standard normal effects u. This one alternates u given W and
# W given u. It takes the effects by Adler's overrelaxation: each draw lands on the far side of the
# conditional mean from the last, which cuts down the random walk.


# %%
def truncated_normal(low, high, rng):
    """By inversion, in logarithms and on the side of the tail, so that nothing underflows."""
    sign = np.where(low > -high, -1, 1)
    far, near = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    uniform = rng.random(low.shape)
    return sign * ndtri_exp(np.logaddexp(far + np.log1p(-uniform), near + np.log(uniform)))


@attrs.frozen
class OverrelaxedSampler(fp.Sampler):
    """`reflection` runs from 0, for plain data augmentation, to just below 1."""

    reflection: float = 0.8

    def sample(self, target, start, n_draws, rng):
        # Arrays over all rows at once keep the loop over subjects out of the loop over draws.
        owners, sd = target.owners, target.grid_noise_sd[target.points]
        loadings = target.grid_loadings[target.points] / sd[:, None]
        blocks = [loadings[subject.rows] for subject in target.subjects()]
        covariances = np.linalg.inv([np.eye(target.rank) + block.T @ block for block in blocks])
        roots = np.linalg.cholesky(covariances)
        gains = np.einsum("jkm,jm->jk", covariances[owners], loadings)
        low, high = (target.lower - target.mean) / sd, (target.upper - target.mean) / sd

        state, effects = (start - target.mean) / sd, None
        draws = np.empty((len(start), n_draws, len(sd)))
        for draw in range(n_draws):
            centre = np.add.reduceat(state[:, :, None] * gains, target.offsets[:-1], axis=1)
            noise = np.einsum("ikm,cim->cik", roots, rng.standard_normal(centre.shape))
            if effects is not None:
                fresh = np.sqrt(1 - self.reflection**2)
                noise = fresh * noise - self.reflection * (effects - centre)
            effects = centre + noise
            curves = np.einsum("cjk,jk->cj", effects[:, owners], loadings)
            state = curves + truncated_normal(low - curves, high - curves, rng)
            draws[:, draw] = target.mean + sd * state
        return np.clip(draws, target.lower, target.upper), {}


sampler = OverrelaxedSampler()
fp.testing.check_sampler(sampler)

# %% [markdown]
# A check that passes is silent. Here is one that does not: the link's `simulate` is half a unit out
# of step with its intervals.


# %%
class ShiftedLink(BracketLink):
    def simulate(self, latent, parameters, table):
        return np.searchsorted(self.cuts, latent + 0.5)


try:
    fp.testing.check_link(ShiftedLink(link.cuts), pd.DataFrame({"y": range(6)}))
except fp.testing.ContractError as error:
    print(error)

# %% [markdown]
# ## Compare the samplers
#
# Fit the same simulated brackets with the new sampler and with shipped ones. The estimates should
# agree within Monte Carlo error; the effective sample sizes of the last E-step show how they mix.

# %%
truth = fp.Simulation(n_subjects=40, n_times=12, link=link)
table = truth.sample(seed=1)
runner = fp.AMCEM(
    process=fp.LatentGaussianProcess(fp.FourierBasis(n_basis=5)),
    link=link,
    prior=fp.SmoothPrior(strength=1, coef_penalty=1),
)
options = {"domain": (0, 1), "seed": 1, "progress": False}
fits, rows = {}, {}
for each in (sampler, fp.GibbsSampler(), fp.BlockedGibbsSampler()):
    name = type(each).__name__
    fits[name] = attrs.evolve(runner, sampler=each).fit("y ~ x", table, **options)
    draws = fits[name].to_arviz()
    rows[name] = {
        "converged": fits[name].converged,
        "noise variance": fits[name].noise_variance,
        "largest R-hat": float(az.rhat(draws, var_names=["latent"])["latent"].max()),
        "smallest ESS": float(az.ess(draws, var_names=["latent"])["latent"].min()),
    }
print(pd.DataFrame(rows).T)
fit = fits["OverrelaxedSampler"]
az.plot_trace(fit.to_arviz(subjects=[0]), var_names=["curve"])

# %% [markdown]
# ## Compare the links
#
# Without the new link, one might put in each bracket's midpoint and use the shipped Gaussian link.
# That mistakes rounding for noise, and pulls in the open-ended brackets.

# %%
midpoints = table.assign(y=1.5 * table["y"] - 3.75)
rounded = attrs.evolve(runner, link=fp.TobitLink()).fit("y ~ x", midpoints, **options)
print(f"noise variance: true {truth.noise_variance}, brackets {fit.noise_variance:.2f},", end=" ")
print(f"midpoints {rounded.noise_variance:.2f}")
for name, each in {"brackets": fit, "midpoints": rounded}.items():
    print(name, az.summary(each.to_arviz(subjects=[0]), var_names=["curve"]).iloc[:, :2], sep="\n")

# %% [markdown]
# ## Save and load
#
# The file holds the classes' names and settings, and no code. Anyone can load its results. To read
# new outcomes or refit, pass instances of the classes; their saved settings are put back.

# %%
fit.save("brackets.nc")
print(fp.load("brackets.nc").coef([0.25, 0.5]).to_pandas().round(2))

loaded = fp.load("brackets.nc", components=[link, OverrelaxedSampler()])
newcomer = pd.DataFrame({"subject": "new", "time": [0.1, 0.2], "x": 0.0, "y": [4, 5]})
print(loaded.predict(newcomer, [0.25, 0.5])["probability"].to_pandas().round(2))
plt.show()
