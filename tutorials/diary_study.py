# %% [markdown]
# # A diary study
#
# For two weeks, 100 people rate each day's stress and say whether they had a headache. Does stress
# bring on headaches, and does it do so for everyone alike? The data are made up here, so that the
# answers can be held against the truth.
#
# Each person has a level, and a slope on stress. In probits, the slopes have a mean of 0.8 and a
# standard deviation of 0.9, and their correlation with the levels is 0.5.

# %%
import numpy as np
import pandas as pd

import fpmodel as fp

rng = np.random.default_rng(1)
first, second = rng.standard_normal((2, 100))
levels, slopes = -0.5 + 0.8 * first, 0.8 + 0.9 * (0.5 * first + 0.75**0.5 * second)

diary = pd.DataFrame({"id": range(100)}).merge(pd.DataFrame({"day": range(1, 15)}), how="cross")
diary["stress"] = rng.standard_normal(len(diary))  # 0 is an ordinary day
latent = levels[diary["id"]] + slopes[diary["id"]] * diary["stress"]
diary["headache"] = latent + rng.standard_normal(len(diary)) > 0
print(diary.head())

# %% [markdown]
# ## One effect for everyone
#
# Every person has a latent curve over the days, which needs no term. `constant(stress)` gives
# stress one effect, for all people and all days.

# %%
runner, options = fp.AMCEM(), {"subject": "id", "time": "day", "seed": 1, "progress": False}
alike = runner.fit("headache ~ constant(stress)", diary, **options)

# %% [markdown]
# Every fit checks itself against its data, and this one warns that people differ in the effect of
# stress. The warning also names the term to add.
#
# ## A slope for each person

# %%
fit = runner.fit("headache ~ constant(stress) + (stress | id)", diary, **options)
print(fit.summary())

# %% [markdown]
# The check now finds no clear miss. The summary is in standard deviations between people, so below
# `scale="link"` asks for probits, in which the truth was given.
#
# ## The mean effect
#
# The first fit understates the mean slope, because it takes the differences between people for
# noise. A constant term is the same on every day, so any day will do.

# %%
means = {
    name: each.bands(1, scale="link").sel(term="constant(stress)").to_pandas().iloc[0]
    for name, each in {"one effect": alike, "own slopes": fit}.items()
}
print(pd.DataFrame(means).loc[["estimate", "lower", "upper"]].T.astype(float).round(2))

# %% [markdown]
# A reader may prefer chances. This is how much likelier a headache is at a stress of 1 than on an
# ordinary day, averaged over people and their slopes.

# %%
print(fit.comparisons("stress", values=[0, 1], over=(1, 14)).to_dataframe().round(3))

# %% [markdown]
# ## How much people differ
#
# The standard deviation is about as large as the mean, so some people hardly respond to stress. A
# positive correlation says that those who have more headaches on an ordinary day, when stress is 0,
# also respond more.

# %%
spread = fit.intervals(scale="link").to_pandas()[["estimate", "lower", "upper"]]
print(spread.loc[["sd[stress | id]", "correlation[stress | id]"]].round(2))

# %% [markdown]
# ## Each person's own slope
#
# Fourteen answers say little about one person. So each estimate is drawn toward the mean, and has a
# wide interval, as `fp.plot.slopes(fit)` would show. To ask who responds most, do not regress these
# estimates on a trait. Put the trait's interaction with stress in the formula.

# %%
own = fit.slopes(scale="link").sel(term="stress", drop=True).to_pandas().assign(truth=slopes)
print(own.head().round(2))
print(f"correlation with the true slopes: {own['estimate'].corr(own['truth']):.2f}")
