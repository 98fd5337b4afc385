# %% [markdown]
# # A whole curve as a covariate
#
# In the Mayo Clinic trial in primary biliary cirrhosis (Therneau and Grambsch 2000), bilirubin was
# measured at enrolment and after six months, one year and two years. Which part of that early
# course says most about the years that follow?

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fpmodel as fp

visits = fp.load_pbcseq()
visits["year"] = visits["day"] / 365.25

# %% [markdown]
# ## The curves
#
# They go in a table of their own, with the ids as its index and a column for each time s. Each
# early visit is put at its planned time. A missed visit is NaN, and a straight line bridges it, so
# we keep the patients who came at one and at two years.

# %%
early = visits.query("year < 2.5").copy()
early["s"] = pd.cut(early["year"], [-1, 0.25, 0.75, 1.5, 2.5], labels=[0, 0.5, 1, 2]).astype(float)
course = np.log(early.pivot_table(index="id", columns="s", values="bili")).dropna(subset=[1, 2])
print(course.head().round(2))

# %% [markdown]
# ## Fit
#
# The outcome is taken from later visits only, so that no measurement explains itself. The results
# describe patients who were still followed by then. The fit warns that its residuals are skewed
# even after the logarithm, so read the p-values as rough ones.

# %%
later = visits[visits["id"].isin(course.index)].query("2.5 <= year <= 10")
runner, curves = fp.AMCEM(link=fp.TobitLink()), {"course": course}
formula = "log(bili) ~ functional(course)"
fit = runner.fit(formula, later, subject="id", time="year", curves=curves, seed=1)
print(fit.tests().to_pandas().round(3))

# %% [markdown]
# ## The surface
#
# beta(s, t) is the weight that log bilirubin at the early time s has in the mean at the later time
# t, per year of s. The weight lies on the latest values.

# %%
print(fit.surface("course", [0, 0.5, 1, 2], [3, 6, 9]).to_pandas().round(2))
fp.plot.surface(fit, "course")

# %% [markdown]
# ## Predict
#
# Two new patients have the same average over the two years, but one is getting better and the
# other worse. New curves may be on any grid. The table gives their median bilirubin in mg/dl.

# %%
new = pd.DataFrame(np.log([[3, 2, 1], [1, 2, 3]]), ["falling", "rising"], [0, 1, 2])
forecast = fit.predict(pd.DataFrame({"id": new.index}), [3, 6, 9], curves={"course": new})
print(np.exp(forecast["latent"]).to_pandas().round(1))
plt.show()
