# %% [markdown]
# # The paper's analysis of the Madras study
#
# The Madras Longitudinal Schizophrenia Study followed 86 patients monthly for a year after their
# first admission (Diggle, Heagerty, Liang and Zeger 2002). The data do not ship with fpmodel; they
# are `data(madras)` in the R package dfrr. Save them as `madras.csv` with these columns, and set
# the environment variable `FPMODEL_DATA` to the folder.
#
# | Column | Meaning |
# |---|---|
# | `id`, `month` | The patient, and months since admission |
# | `y` | 1 if thought disorder is present |
# | `age` | 1 for onset under 20, as in the paper; the R package's help says the reverse |
# | `gender` | 1 for female |

# %%
import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import fpmodel as fp

if "FPMODEL_DATA" not in os.environ:
    print("Skipped: FPMODEL_DATA does not name the folder that holds madras.csv.")
    sys.exit()
madras = pd.read_csv(Path(os.environ["FPMODEL_DATA"]) / "madras.csv")
print(madras.groupby(["age", "gender"])["id"].nunique())

# %% [markdown]
# ## Fit
#
# The paper uses 11 cubic B-splines, and a coefficient curve each for age at onset, gender and
# their interaction. Everything else is the default.

# %%
runner = fp.AMCEM(process=fp.LatentGaussianProcess(fp.BSplineBasis(n_basis=11)))
fit = runner.fit("y ~ age * gender", madras, subject="id", time="month", seed=1)
print(fit.summary())
fp.plot.sequences(fit)

# %% [markdown]
# ## The four groups
#
# The coefficient curves are standardized, since a yes or no says nothing of the latent scale.
# The groups' probabilities are easier to read. The groups are small, so look at the bands
# before making anything of a difference between them.

# %%
groups = pd.DataFrame(
    {"age": [0, 0, 1, 1], "gender": [0, 1, 0, 1]},
    index=["men, 20 or over", "women, 20 or over", "men, under 20", "women, under 20"],
)
print(fit.predict(groups, [0, 3, 6, 9, 11])["population_probability"].to_pandas().round(2))
fp.plot.coef(fit)
fp.plot.probabilities(fit, by=["age", "gender"])

# %% [markdown]
# ## How patients differ
#
# Two components hold nearly all of the variance between patients: how prone a patient is to the
# symptom throughout, and a contrast between the early and the late months.

# %%
print(fit.fpca(n_components=3)["share"].to_pandas().round(3))
fp.plot.components(fit)
fp.plot.covariance(fit)

# %% [markdown]
# ## One patient, and the residuals

# %%
fp.plot.subject(fit, 1)
fp.plot.residuals(fit)
plt.show()
