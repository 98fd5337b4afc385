# %% [markdown]
# # A first fit
#
# In the Mayo Clinic trial in primary biliary cirrhosis, 312 patients were examined at irregular
# visits (Therneau and Grambsch 2000). How does the chance of an enlarged liver change over the
# years, and how do patients differ?
#
# The table is long: one row for each visit. The covariates here describe a whole patient.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import fpmodel as fp

visits = fp.load_pbcseq().dropna(subset="hepato")
visits["year"] = visits["day"] / 365.25
print(visits[["id", "year", "trt", "sex", "hepato"]].head())

# %% [markdown]
# ## Fit
#
# Each patient has a smooth latent curve, and `hepato` is 1 when that curve plus noise is above
# zero. Every term of the formula gets a coefficient curve, so time is not in the formula.

# %%
fit = fp.AMCEM().fit("hepato ~ trt + sex", visits, subject="id", time="year", seed=1)
print(fit.summary())

# %% [markdown]
# ## Coefficient curves
#
# Results are xarray objects in the table's time units. The curves are in standard deviations of
# the latent curves. The plot has a pointwise band, and a wider one that holds for the whole curve.
# Few patients were followed past ten years, so read little into the right-hand end.

# %%
print(fit.coef([0, 2, 5, 10]).to_pandas().round(2))
fp.plot.coef(fit)
fp.plot.probabilities(fit, by="trt")

# %% [markdown]
# ## How patients differ
#
# The principal components are the main ways in which a patient's curve departs from the mean for
# their covariates. Each patient has a score on each.

# %%
components = fit.fpca(n_components=3)
print(components["share"].to_pandas().round(3))
print(components["score"].to_pandas().head().round(2))
fp.plot.components(fit)
fp.plot.covariance(fit)

# %% [markdown]
# ## Predict for new patients
#
# `predict` conditions on whatever outcomes the table holds. Patient A has had three visits; of B
# only the covariates are known.

# %%
new = pd.DataFrame(
    {
        "id": ["A", "A", "A", "B"],
        "year": [0, 0.5, 1, None],
        "hepato": [1, 1, 1, None],
        "trt": 1,
        "sex": "f",
    }
)
print(fit.predict(new, [2, 4, 6])["probability"].to_pandas().round(2))

# %% [markdown]
# ## Check and save
#
# If the model is right, the quantile residuals are standard normal at every time, and `fit.check()`
# flags nothing. A saved fit is one netCDF file, and predicts without the table.

# %%
fp.plot.residuals(fit)
print("misses:", fit.check()["flagged"].sum())
fit.save("hepato.nc", draws=False)
print(fp.load("hepato.nc"))
plt.show()
