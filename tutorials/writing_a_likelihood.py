# %% [markdown]
# # Writing a likelihood
#
# Subjects are timed on a task at eight visits, and half of them are trained. Durations are often
# taken to have a Weibull distribution, which fpmodel does not ship. This tutorial writes it, checks
# it, and recovers a known truth. The manual's page "Writing a likelihood" has the rules.

# %%
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
from scipy.special import gamma

import fpmodel as fp

rng = np.random.default_rng(1)
people = pd.DataFrame({"subject": range(80), "trained": [0, 1] * 40, "own": rng.normal(size=80)})
table = people.merge(pd.DataFrame({"time": np.linspace(0, 1, 8)}), how="cross")
log_scale = 2 + 0.4 * table["own"] - 0.6 * table["trained"] * table["time"]
table["seconds"] = np.exp(log_scale) * rng.weibull(3, len(table))

# %% [markdown]
# ## A first try
#
# The latent value is the log of the Weibull's scale, so it may be any real number. The shape is a
# parameter, which is estimated on the log scale because it is positive. With
# z = shape * (log y - latent), the density of z is exp(z - exp(z)). This first try stops there, and
# the check finds that it is no density of y.


# %%
@attrs.frozen
class FirstTry(fp.Likelihood):
    parameters: ClassVar = {"shape": 1.0}
    scales: ClassVar = {"shape": "log"}

    def log_probability(self, y, latent, rows, shape):
        z = shape * (np.log(y) - latent)
        return z - np.exp(z)


try:
    fp.testing.check_likelihood(FirstTry(), table, "seconds")
except fp.testing.ContractError as error:
    print(error)

# %% [markdown]
# ## The density
#
# The derivative of z in y is shape / y, and its log was missing. With it, one method is enough for
# a fit with errors. The true shape is 3, and the true effect of training falls from 0 to -0.6.


# %%
@attrs.frozen
class Weibull(FirstTry):
    def log_probability(self, y, latent, rows, shape):
        z = shape * (np.log(y) - latent)
        return z - np.exp(z) + np.log(shape / y)


options = {"seed": 1, "progress": False}
fit = fp.AMCEM(link=Weibull()).fit("seconds ~ trained", table, **options)
print(fit.intervals().sel(parameter="shape").to_pandas())
print(fit.bands([0, 0.5, 1]).sel(term="trained").to_pandas()[["estimate", "lower", "upper"]])

# %% [markdown]
# ## Results in seconds
#
# So far all is on the latent scale. Comparisons need the outcome's `mean`, forecasts need `draw`,
# and residuals need `cdf`, which must accept any real y. `is_positive` builds the limits of means
# on the log scale, and `encode` refuses a duration that cannot be. The check now also holds these
# methods against the density.


# %%
@attrs.frozen
class Durations(Weibull):
    is_positive = True
    is_continuous = True

    def mean(self, latent, rows, shape):
        return np.exp(latent) * gamma(1 + 1 / shape)

    def draw(self, latent, rows, rng, shape):
        return np.exp(latent) * rng.weibull(shape, latent.shape)

    def cdf(self, y, latent, rows, shape):
        return -np.expm1(-((np.maximum(y, 0) * np.exp(-latent)) ** shape))

    def encode(self, outcome, table):
        if (outcome <= 0).any():
            raise ValueError(f"{outcome.name!r} must be positive")
        return super().encode(outcome, table)


fp.testing.check_likelihood(Durations(), table, "seconds")

quick = fp.AMCEM(link=Durations(), stopping=fp.AfterIterations(0))  # the start alone, to be quick
fit = quick.fit("seconds ~ trained", table, **options)
print(fit.comparisons("trained", [1], kind="ratio")[["estimate", "lower", "upper"]].to_dataframe())
fp.plot.probabilities(fit, by="trained")
fp.plot.residuals(fit)

# %% [markdown]
# A forecast fills the rows that lack an outcome, here the first subject's last visit.

# %%
so_far = table.query("subject == 0")
so_far = so_far.assign(seconds=so_far["seconds"].where(so_far["time"] < 1))
print(fit.forecast(so_far)[["expected", "lower", "upper"]].to_dataframe())

# %% [markdown]
# ## A formula for the shape
#
# Now suppose that training also makes the durations more regular, and doubles their shape. Any
# parameter can have a formula, which acts on the scale on which it is estimated. So the true
# coefficient is log 2, or 0.69.

# %%
table["seconds"] = np.exp(log_scale) * rng.weibull(3 * 2 ** table["trained"])
by_group = quick.fit(["seconds ~ trained", "shape ~ trained"], table, **options)
change = by_group.intervals().sel(parameter="log_shape[trained]")
print("change in log shape: {estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**change))
