# %% [markdown]
# # Diagnosing a run
#
# Monte Carlo EM raises two separate questions.
#
# | Question | Where to look |
# |---|---|
# | Have the parameters stopped moving? | `fit.converged` and `fit.history` |
# | Do an E-step's chains mix, at that iteration's parameters? | `fit.to_arviz()` and ArviZ |
#
# The code here runs on ArviZ 0.23 and 1.x.

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np

import fpmodel as fp

table = fp.Simulation(n_subjects=60, n_times=12).sample(seed=1)
fit = fp.AMCEM().fit("y ~ x", table, seed=1)
print(fit.summary())

# %% [markdown]
# ## The path of the parameters
#
# `fit.history` has one entry for each iteration. The roughness bounds first *tighten*, then are
# frozen while the parameters *settle*; a *final*, longer E-step is drawn at the estimate. The run
# stops when `drift` and `monte_carlo_error` are small. The iterates are an optimizer's path, not
# posterior draws, and their spread is not a standard error.

# %%
history = fit.history
columns = ["phase", "noise_variance", "rejection_rate", "drift", "monte_carlo_error"]
print(history[columns].to_dataframe().iloc[np.r_[:3, -3:0]])
fp.plot.history(fit)

plt.figure()
history["coef"].sel(term="x").isel(time=[0, 12, 24]).plot.line(x="iteration")

# %% [markdown]
# ## The draws of every iteration
#
# `fit.draws` holds the latent values, the curves' basis weights and their roughness. They are
# thinned to fit `AMCEM(draws_megabytes=...)`, and the attribute `kept` says how.

# %%
print(fit.draws.attrs["kept"])
plt.figure()
fit.draws["roughness"].median(["chain", "draw", "subject"]).plot(yscale="log")

# %% [markdown]
# ## Do the chains mix?
#
# `to_arviz` gives the last E-step. Its `posterior` is that of the subjects' curves and latent
# values **at fixed parameters**. So R-hat and the effective sample size are about the E-step's
# chains: an R-hat of 1.00 says nothing of whether EM has converged. If R-hat is above about 1.05,
# raise `n_draws` or try `ExactHMCSampler`.

# %%
draws = fit.to_arviz()
print("largest R-hat:", float(az.rhat(draws, var_names=["curve"])["curve"].max()))
print("smallest ESS:", float(az.ess(draws, var_names=["curve"])["curve"].min()))

# %% [markdown]
# Tables and plots need a few subjects. In the rank plot, every chain should look uniform.

# %%
one = fit.to_arviz(subjects=[0])
print(az.summary(one, var_names=["curve"]))
az.plot_trace(one, var_names=["curve"])
az.plot_rank(one, var_names=["curve"])

# %% [markdown]
# Any earlier iteration can be opened too. It has few draws, so its diagnostics are rough.

# %%
print(az.summary(fit.to_arviz(iteration=5, subjects=[0]), var_names=["curve"]))

# %% [markdown]
# ## What loo means here
#
# `az.loo` leaves out **one row**, and predicts it from the same subject's other rows, at fixed
# parameters that were fitted to all rows. It points to observations that are surprising for their
# subject. One row can move its subject's curve a long way, so high Pareto k values are common;
# the estimates for those rows are unreliable, and ArviZ warns of it.
#
# It is not a way to compare models on new subjects. For that use `fp.cross_validate`, or
# `fit.log_likelihood` of subjects that the fit has not seen.

# %%
loo = az.loo(draws, pointwise=True)
print(loo)
print("share of rows with Pareto k above 0.7:", float((loo.pareto_k > 0.7).mean()))

unseen = fp.Simulation(n_subjects=60, n_times=12).sample(seed=2)
print("log-likelihood for each new subject:", float(fit.log_likelihood(unseen).mean()))
plt.show()
