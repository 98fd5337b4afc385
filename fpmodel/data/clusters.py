"""The independent units, where these are larger than a subject."""

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Ints
from fpmodel.base.warnings import warn
from fpmodel.data.columns import number_subjects
from fpmodel.data.covariates import changes, warn_of_near_twins

_FEW_CLUSTERS = 20


def number_clusters(column: pd.Series, owners: Ints, ids: pd.Index) -> Ints:
    if (changed := changes(column, owners)).size:
        raise ValueError(
            f"subject {ids.tolist()[changed[0]]!r} is in more than one {column.name!r}. A cluster "
            "holds whole subjects; if ids are reused between clusters, make them unique"
        )
    warn_of_near_twins(column)
    clusters = np.empty(len(ids), dtype=np.int64)
    clusters[owners] = number_subjects(column)[0]
    if not clusters.any():
        raise ValueError(f"all subjects are in one {column.name!r}, so it cannot be the cluster")
    if (count := clusters.max() + 1) < _FEW_CLUSTERS:
        warn(
            f"there are only {count} clusters of {column.name!r}. With fewer than {_FEW_CLUSTERS}, "
            "standard errors and the bootstrap are unsteady, and often too small. Consider "
            f"constant(C({column.name})) in the formula instead"
        )
    return clusters
