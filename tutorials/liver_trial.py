# %% [markdown]
# # Four outcomes and death in a liver trial
#
# The Mayo Clinic followed 312 patients with primary biliary cholangitis, half of whom had
# D-penicillamine. Each visit measured bilirubin and albumin, noted whether the liver was enlarged,
# and graded any edema. The sickest died first, so those who were seen late were the healthier ones.

# %%
import numpy as np
import pandas as pd

import fpmodel as fp

visits = fp.load_pbcseq().query("day <= 3650")
visits = visits.assign(
    year=visits["day"] / 365,
    logbili=np.log(visits["bili"]),
    end=visits["futime"].clip(upper=3650) / 365,
    died=(visits["status"] == 2) & (visits["futime"] <= 3650),
)
print(visits[["id", "year", "logbili", "albumin", "hepato", "edema", "end", "died"]].head(4))

# %% [markdown]
# ## Fit
#
# Follow-up is cut at ten years, and a transplant counts as censoring. Death follows the present
# values of the curves of bilirubin and albumin. The other two outcomes reach it through their
# correlation with those.

# %%
links = {
    "logbili": fp.GaussianLink(),
    "albumin": fp.GaussianLink(),
    "hepato": fp.ProbitLink(),
    "edema": fp.OrdinalLink(),
    "died": fp.HazardLink("end"),
}
formulas = [f"{name} ~ trt" for name in ("logbili", "albumin", "hepato", "edema")]
formulas.append("died ~ constant(trt + age) + current(logbili) + current(albumin)")
fit = fp.AMCEM(link=links).fit(formulas, visits, subject="id", time="year", seed=1)
print(fit.summary())

# %% [markdown]
# The summary's check has complaints, as it does of these outcomes alone: both blood tests have
# heavy tails. Look at the fit against the data. The bands are for a cohort in which no one dies,
# so they leave the marks as the sickest go. The black lines are what the model expects of those who
# were still seen, and the marks should follow them.

# %%
fp.plot.overview(fit)

# %% [markdown]
# ## The drug, and the hazard of death
#
# One test asks whether the drug did anything, to any of the five. An association is a log hazard
# ratio for one unit of the curve.

# %%
print(fit.tests()["p_value"].to_series().round(3))
shared = fit.intervals()[["estimate", "lower", "upper"]].to_dataframe()
doubled = 2 ** shared.loc["association[died ~ current(logbili)]"]
print("hazard ratio for twice the bilirubin: {:.1f} ({:.1f} to {:.1f})".format(*doubled))

# %% [markdown]
# ## Two new patients
#
# Both had only blood tests, for two years. Those give the chance of being alive, and also that of
# an enlarged liver, which no one examined.

# %%
new = pd.DataFrame(
    {
        "id": ["stable"] * 3 + ["worsening"] * 3,
        "year": [0, 1, 2] * 2,
        "logbili": np.log([1.0, 0.9, 1.1, 1.5, 2.8, 5.0]),
        "albumin": [3.8, 3.7, 3.8, 3.6, 3.3, 3.0],
    }
).assign(trt=0, age=50.0, hepato=np.nan, edema=np.nan)
print(fit.predict(new, [2, 4])["hepato"]["probability"].to_pandas().round(2))
print("alive:", fit.staying(new, [3, 5, 8]).to_pandas().round(2), sep="\n")
