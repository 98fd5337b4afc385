# %% [markdown]
# # Ordinal and censored outcomes
#
# Binary, graded and censored outcomes differ only in the interval that they put the latent value
# in. So only the link changes. Both examples are from the Mayo Clinic trial in primary biliary
# cirrhosis (Therneau and Grambsch 2000). A small basis and a loose tolerance keep the four fits
# quick; by default both are chosen from the data.

# %%
import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fpmodel as fp

visits = fp.load_pbcseq()
visits["year"] = visits["day"] / 365.25
runner = fp.AMCEM(process=fp.LatentGaussianProcess(fp.BSplineBasis(n_basis=5)), tolerance=0.01)
options = {"subject": "id", "time": "year", "seed": 1}

# %% [markdown]
# ## Grades
#
# Edema has three grades. Numbers and ordered Categoricals bring their own order; for text, give
# the levels, lowest first. The first threshold is 0, and the others are estimated.

# %%
visits["grade"] = visits["edema"].map({0: "none", 0.5: "mild", 1: "severe"})
link = fp.OrdinalLink(levels=["none", "mild", "severe"])
graded = attrs.evolve(runner, link=link).fit("grade ~ trt", visits, **options)
print(graded)
print(graded.thresholds.to_pandas())

# %% [markdown]
# Predictions have a probability for each level.

# %%
placebo = pd.DataFrame({"trt": [0]})
chances = graded.predict(placebo, [0, 4, 8])["population_probability"]
print(chances.isel(subject=0).to_pandas().round(2))
fp.plot.probabilities(graded, by="trt")

# %% [markdown]
# ## A detection limit
#
# Bilirubin was measured at every visit. Suppose that the assay had reported anything up to
# 1 mg/dl as 1. The limit is on the scale of the outcome, here the logarithm; it can also be the
# name of a column. `TobitLink()` without limits is Gaussian regression, which gives both the
# answer from the full measurements and the one that ignores the censoring. Bilirubin is skewed
# even after the logarithm, and the fits' own checks warn of that.

# %%
visits["measured"] = np.log(visits["bili"])
visits["reported"] = visits["measured"].clip(lower=0)
print(f"censored: {(visits['reported'] == 0).mean():.0%}")

gaussian = attrs.evolve(runner, link=fp.TobitLink())
tobit = attrs.evolve(runner, link=fp.TobitLink(lower=0))
fits = {
    "full measurements": gaussian.fit("measured ~ trt", visits, **options),
    "censoring modelled": tobit.fit("reported ~ trt", visits, **options),
    "censoring ignored": gaussian.fit("reported ~ trt", visits, **options),
}

# %% [markdown]
# Results are in the outcome's units. Ignoring the limit raises the early mean and understates the
# spread between patients. The Tobit fit fills in the values below the limit from the Gaussian
# model, so it is only as good as that model is there. Log bilirubin has a shorter lower tail than a
# Gaussian, so here it errs about as far the other way. Real censored data cannot show this.

# %%
_, (mean_axes, sd_axes) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
years = np.linspace(0, 10, 41)
for name, fit in fits.items():
    mean, sd = fit.coef(years).sel(term="Intercept"), np.sqrt(np.diag(fit.covariance(years)))
    print(f"{name}: at enrolment, mean {float(mean[0]):.2f} and SD {sd[0]:.2f}")
    mean_axes.plot(years, mean, label=name)
    sd_axes.plot(years, sd)
mean_axes.set(xlabel="year", ylabel="mean log bilirubin on placebo")
sd_axes.set(xlabel="year", ylabel="SD between patients")
mean_axes.legend()
plt.show()
