# %% [markdown]
# # Days within people
#
# Sixty people are asked twelve times a day, for a week, whether they feel tired. Half of them work
# shifts. How much of tiredness belongs to the person, and how much to the day? The data are made up
# here, so that the answers can be held against the truth.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fpmodel as fp

rng, hours = np.random.default_rng(1), np.linspace(8, 22, 12)
index = pd.MultiIndex.from_product([range(60), range(7), hours], names=["id", "day", "hour"])
diary = index.to_frame(index=False).eval("shifts = id % 2").eval("weekend = day >= 5")
late = (diary["hour"] - 8) / 14

# People differ most in the evening, and days in the morning, after a good or a bad night.
angle = 0.4 + 0.8 * late
person = rng.standard_normal(60)[diary["id"]] * np.sin(angle)
night = rng.standard_normal((60, 7))[diary["id"], diary["day"]] * np.cos(angle)
mean = -0.8 + 1.2 * late**2 + 0.6 * diary["shifts"] - 0.4 * diary["weekend"] * (1 - late)
diary["tired"] = mean + person + night + 0.7 * rng.standard_normal(len(diary)) > 0
diary = diary.sample(frac=0.8, random_state=1)  # some questions go unanswered

# %% [markdown]
# ## Fit
#
# `subject` lists the units from the outermost inward. `shifts` describes a person and `weekend` a
# day, and both simply go in the formula. The errors take people as the independent unit.

# %%
fit = fp.AMCEM().fit("tired ~ shifts + weekend", diary, subject=["id", "day"], time="hour", seed=1)
print(fit.summary())
fp.plot.probabilities(fit, by="shifts")

# %% [markdown]
# ## People and days
#
# The shares divide the variance of the latent curves at each hour. Each unit also has its own
# principal components.

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
fp.plot.variance_shares(fit, ax=axes[0])
axes[0].plot(hours, np.sin(0.4 + 0.8 * (hours - 8) / 14) ** 2, "k:", label="id, true")
axes[0].legend()
fp.plot.components(fit, unit="id", ax=axes[1])
fp.plot.components(fit, unit="day", ax=axes[2])

# %% [markdown]
# ## Forecast a new day
#
# A row without an outcome names the new day. With the person's earlier days in the same table, the
# forecast is that person's. For a stranger, it is the population's.

# %%
scores = fit.fpca(unit="id")["score"].sel(component=1)
earlier = diary[diary["id"] == scores.idxmax().item()]
monday = earlier[:1].assign(day=7, weekend=False, tired=None)

tables = {"a stranger": monday.assign(id=-1), "known": pd.concat([earlier, monday])}
forecasts = {
    name: fit.predict(table, [8, 15, 22])["probability"].sel(day=7).squeeze().to_pandas()
    for name, table in tables.items()
}
print(pd.DataFrame(forecasts).T.round(2))
