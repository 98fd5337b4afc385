"""The data set that ships with the package."""

from importlib.resources import files

import pandas as pd


def load_pbcseq() -> pd.DataFrame:
    """Follow-up visits of the Mayo Clinic trial in primary biliary cirrhosis.

    312 patients and 1,945 irregular visits. From Therneau and Grambsch (2000), *Modeling Survival
    Data: Extending the Cox Model*, as distributed in the R package `survival` under the GNU
    LGPL, version 2 or later.

    Returns
    -------
    pandas.DataFrame
        `id`; `day` since enrolment; `trt` (1 for D-penicillamine, 0 for placebo), `age` and `sex`;
        binary `hepato` (enlarged liver) and `spiders` (skin vessel malformations); graded `edema`
        (0, 0.5, 1) and `stage` (1 to 4); `bili`, serum bilirubin in mg/dl, and `albumin` in g/dl.
        Follow-up ended on the day `futime`, with the `status` 0 (censored), 1 (transplant) or 2
        (dead).
    """
    with (files(__package__) / "pbcseq.csv").open() as file:
        return pd.read_csv(file)
