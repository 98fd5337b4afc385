# %% [markdown]
# # Covariates that change, and effects that do not
#
# In the Mayo Clinic trial in primary biliary cirrhosis (Therneau and Grambsch 2000), serum
# bilirubin was measured at every visit. Does a patient's bilirubin at a visit tell us whether the
# liver is enlarged then, and does that link change as the years pass?

# %%
import matplotlib.pyplot as plt
import pandas as pd

import fpmodel as fp

visits = fp.load_pbcseq().query("day <= 3650").dropna(subset="hepato")
visits["year"] = visits["day"] / 365.25

# %% [markdown]
# ## Fit
#
# `bili` changes within a patient, so it is used row by row, and gets a coefficient curve. Age, sex
# and treatment are only adjusted for, so `constant()` gives each of them one number.

# %%
formula = "hepato ~ log2(bili) + constant(scale(age) + sex + trt)"
runner = fp.AMCEM(link=fp.LogitLink())
fit = runner.fit(formula, visits, subject="id", time="year", seed=1)
print(fit.summary())
fp.plot.coef(fit)

# %% [markdown]
# ## Read the effect
#
# On the link's scale, the curve is the change in a patient's log odds when bilirubin doubles.
# `constant_p_value` asks whether one number would have done.
#
# This is an association. The disease raises bilirubin and enlarges the liver, so the curve does
# not say what a drug that lowered bilirubin would do.

# %%
doubling = fit.bands([0, 2, 5, 8], scale="link").sel(term="log2(bili)", drop=True)
print(doubling[["estimate", "lower", "upper"]].to_pandas().round(2))
print(fit.tests().to_pandas().round(3))

# %% [markdown]
# ## Forecast
#
# A forecast needs the future bilirubin, and fpmodel does not guess it. Rows without an outcome
# supply it. Here one patient's first three years are followed by two possible courses. Between
# rows, the latest value holds.

# %%
past = visits.query("id == 4 and year < 3")
last, years = past.iloc[-1], [3, 4, 5, 6]
forecasts = {}
for name, factors in {"steady": [1, 1, 1, 1], "doubling yearly": [1, 2, 4, 8]}.items():
    future = pd.DataFrame({"year": years, "bili": [last["bili"] * each for each in factors]})
    future = future.assign(**last[["id", "age", "sex", "trt"]])
    forecast = fit.predict(pd.concat([past, future]), years)
    forecasts[name] = forecast["probability"].sel(subject=4).to_pandas()
print(pd.DataFrame(forecasts).T.round(2))
plt.show()
