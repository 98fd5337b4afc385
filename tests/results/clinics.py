"""A trial in unequal clinics, few of which are treated."""

import numpy as np
import pandas as pd


def clinics():
    rng = np.random.default_rng(7)
    clinic = np.repeat(np.arange(16), [20, 14, 10, 8, 8, 6, 6, 5, 5, 4, 4, 3, 3, 2, 1, 1])
    subject = np.repeat(np.arange(100), rng.integers(2, 7, 100))
    table = pd.DataFrame({"subject": subject, "clinic": clinic[subject]})
    table["time"] = table.groupby("subject").cumcount()
    table["trt"] = (table["clinic"] % 4 == 1) * 1
    table["g"] = np.array(list("abcd"))[rng.integers(0, 4, 100)][subject]
    table["v"] = rng.standard_normal(len(table))
    level, slope, of_v = rng.standard_normal((3, 100))[:, subject]
    z = 0.6 * rng.standard_normal(16)[table["clinic"]] + level + 0.3 * slope * table["time"]
    z += 0.5 * table["trt"] + 0.4 * of_v * table["v"] + 0.7 * rng.standard_normal(len(table))
    return table.assign(z=z)
