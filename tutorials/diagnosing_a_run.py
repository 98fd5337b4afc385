# %% [markdown]
# # Diagnosing a run
#
# A fit raises three separate questions, and `fit.to_arviz` has a kind for each.
#
# | Question | Kind |
# |---|---|
# | Have the parameters stopped moving, and do runs agree? | `"history"` |
# | Do an E-step's chains mix, at that iteration's parameters? | `"e_step"`, the default |
# | How sure are the estimates, and does the model describe the data? | `"parameters"` |
#
# We make a good run, and a bad one that starts from flat curves, takes EM's own short steps in
# place of Newton's, and is cut off after ten iterations. The code runs on ArviZ 0.23 and 1.x.

# %%
import arviz as az
import matplotlib.pyplot as plt

import fpmodel as fp

table = fp.Simulation(n_subjects=60, n_times=12).sample(seed=1)
good = fp.AMCEM().fit("y ~ x", table, seed=1)
hasty = fp.AMCEM(start=fp.FlatStart(), stopping=fp.AfterIterations(10), accelerate=False)
bad = hasty.fit("y ~ x", table, seed=2)
print(good.summary())

# %% [markdown]
# ## Have the parameters stopped moving?
#
# `fit.history` has one entry for each iteration. The good run, above, reaches a level and
# varies about it. The bad one, below, is still on its way.

# %%
figure, (above, below) = plt.subplots(2, 2, figsize=(9, 6), sharey="col", layout="constrained")
fp.plot.history(good, ["noise_variance", "coef"], ax=above)
fp.plot.history(bad, ["noise_variance", "coef"], ax=below)

# %% [markdown]
# The history also holds the objective, and the Newton decrement, which is the distance from the
# maximum in standard errors. Their last entries are those of the estimate.

# %%
for name, fit in {"good": good, "bad": bad}.items():
    last = fit.history.isel(iteration=-1)
    print(f"{name}: log posterior {last['log_posterior']:.1f},", end=" ")
    print(f"Newton decrement {last['newton_decrement']:.2f}")

# %% [markdown]
# `kind="history"` hands ArviZ the late iterates, with a chain for each run. Two good runs cover the
# same ground, and the bad one stands apart.

# %%
again = fp.AMCEM().fit("y ~ x", table, seed=3)
az.plot_trace(good.to_arviz(kind="history", others=[again, bad], times=[0.5]))

# %% [markdown]
# The iterates are few and move very little, so even good runs seldom reach the R-hat of 1.01 that
# MCMC asks for. Read R-hat together with the iterates' spread. That is Monte Carlo noise, and is
# harmless when it is a small part of the standard error.

# %%
error = good.intervals()["se"].sel(parameter="noise_variance")
for name, other in {"two good runs": again, "a good and a bad run": bad}.items():
    runs = good.to_arviz(kind="history", others=[other])
    rhat = float(az.rhat(runs)["noise_variance"])
    spread = float(runs.posterior["noise_variance"].std() / error)
    print(f"{name}: R-hat {rhat:.2f}, spread {spread:.2f} standard errors")

# %% [markdown]
# One run alone is cut into its earlier and its later half, so that R-hat measures its drift.
# Here too, read it beside `sd`: the bad run's noise variance moves several times as far.

# %%
print(az.summary(good.to_arviz(kind="history", times=[0.5])))
print(az.summary(bad.to_arviz(kind="history", times=[0.5])))

# %% [markdown]
# ## Do the chains mix?
#
# By default `to_arviz` gives the last E-step: real MCMC draws of the subjects' curves and latent
# values **at fixed parameters**. If R-hat is above about 1.05 here, raise `n_draws` or try
# `ExactHMCSampler`. The bad run passes too, because this says nothing of whether EM has converged.

# %%
for name, fit in {"good": good, "bad": bad}.items():
    print(name, "largest R-hat:", float(az.rhat(fit.to_arviz())["curve"].max()))

# %% [markdown]
# Tables and plots need a few subjects. In the rank plot, every chain should look uniform.
# `to_arviz(iteration=5)` opens an earlier E-step, and `fit.draws` holds them all.

# %%
one = good.to_arviz(subjects=[0])
print(az.summary(one, var_names=["curve"]))
az.plot_rank(one, var_names=["curve"])

# %% [markdown]
# ## How sure are the estimates?
#
# `kind="parameters"` draws from the approximate normal distribution behind `fit.bands`. **These are
# not MCMC draws.** They are independent, so their R-hat is near 1 whatever the run was like: settle
# the first question before this one.

# %%
estimates = good.to_arviz(kind="parameters")
print(az.summary(estimates, kind="stats"))
az.plot_forest(estimates, combined=True)

# %% [markdown]
# ## Does the model describe the data?
#
# Each draw also simulates the whole table anew. ArviZ's own predictive check has another name in
# each version.

# %%
check = az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_pava
check(estimates)

# %% [markdown]
# The log-likelihood is each subject's, so `loo` estimates how well a new subject is predicted, and
# `compare` ranks models by that. `fp.cross_validate` answers the same question by refitting.

# %%
print(az.loo(estimates))
without = fp.AMCEM().fit("y ~ 1", table, seed=1).to_arviz(kind="parameters")
ranking = az.compare({"with x": estimates, "without x": without})
print(ranking)
print("the best model is:", ranking.index[0])
plt.show()
