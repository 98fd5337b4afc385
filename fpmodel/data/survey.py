"""Reading the columns that say how the subjects were sampled: clusters, strata and weights."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.warnings import warn
from fpmodel.data.columns import number_subjects
from fpmodel.data.covariates import changes, warn_of_near_twins
from fpmodel.data.nesting import Nesting
from fpmodel.data.units import ids_of

_FEW_CLUSTERS = 20
_N_SHOWN = 5


class Survey(NamedTuple):
    """The columns of the sampling `weights` and of the `strata`."""

    weights: str | None = None
    strata: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in self if name is not None]


NO_SURVEY = Survey()


class Owners(NamedTuple):
    """Each row's subject, and the subjects' `ids` and `nesting`."""

    subjects: Ints
    ids: pd.Index
    nesting: Nesting

    def per_subject(self, column: pd.Series, fault: str, advice: str) -> pd.Series:
        """Refuses a column that changes within an outermost unit."""
        if (changed := changes(column, self.nesting.owners()[self.subjects])).size:
            unit = ids_of(self.ids, self.nesting, 0).tolist()[changed[0]]
            raise ValueError(f"subject {unit!r} {fault} {column.name!r}. {advice}")
        example = np.empty(len(self.ids), dtype=np.int64)
        example[self.subjects] = np.arange(len(column))
        return column.iloc[example]


def read_weights(rows: pd.DataFrame, name: str | None, owners: Owners) -> Floats:
    """(subject,), scaled so that the outermost units' add up to their effective number (Kish 1965).

    The weighted log-likelihood then claims about as much information as the sample holds, which is
    what the priors are weighed against.
    """
    if name is None:
        return np.ones(len(owners.ids))
    column = rows[name].infer_objects()
    _refuse_gaps(column, "weight")
    if column.dtype.kind not in "iuf":
        raise ValueError(f"the weights {name!r} must be numbers, not {column.dtype} values")
    if (wrong := column[~(np.isfinite(column) & (column >= 0))]).size:
        raise ValueError(
            f"the weights {name!r} are negative or infinite in {len(wrong):,} rows: row "
            f"{wrong.index[0]} has {wrong.iloc[0]}"
        )
    advice = "A sampling weight belongs to a whole outermost unit, and not to its rows"
    weights = owners.per_subject(column, "has more than one weight", advice).to_numpy(float)
    if not weights.any():
        raise ValueError(f"all the weights {name!r} are 0")
    weights = weights / weights.max()
    of_units = weights[owners.nesting.offsets()[:-1]]
    return weights * (of_units.sum() / np.sum(of_units**2))


def read_strata(rows: pd.DataFrame, name: str | None, owners: Owners) -> pd.Series | None:
    """Each subject's label."""
    if name is None:
        return None
    _refuse_gaps(rows[name], "stratum")
    warn_of_near_twins(rows[name])
    advice = "A stratum holds whole subjects; if ids are reused between strata, make them unique"
    return owners.per_subject(rows[name], "is in more than one", advice)


def number_clusters(column: pd.Series, strata: pd.Series | None, owners: Owners) -> Ints:
    """(subject,). The same label in two strata names two clusters."""
    advice = "A cluster holds whole subjects; if ids are reused between clusters, make them unique"
    clusters = number_subjects(owners.per_subject(column, "is in more than one", advice))[0]
    warn_of_near_twins(column)
    if strata is not None:
        keys = number_subjects(strata)[0] * (clusters.max() + 1) + clusters
        clusters = np.unique(keys, return_inverse=True)[1]
    if not clusters.any():
        raise ValueError(f"all subjects are in one {column.name!r}, so it cannot be the cluster")
    if (count := clusters.max() + 1) < _FEW_CLUSTERS:
        warn(
            f"there are only {count} clusters of {column.name!r}. With fewer than {_FEW_CLUSTERS}, "
            "tests have few degrees of freedom and little power, and the bootstrap is unsteady"
        )
    return clusters


def number_strata(strata: pd.Series | None, units: Ints) -> Ints | None:
    """(subject,), with a warning that names any that holds only one of the independent `units`."""
    if strata is None:
        return None
    numbers, labels = number_subjects(strata)
    lone = labels.delete(changes(pd.Series(units), numbers)).tolist()
    if len(lone) == len(labels):
        raise ValueError(
            f"every {strata.name!r} holds one sampling unit, so there is no variance within "
            "strata. Check that strata= and cluster= are not swapped"
        )
    if lone:
        shown = ", ".join(map(repr, lone[:_N_SHOWN])) + " and more" * (len(lone) > _N_SHOWN)
        warn(
            f"only one sampling unit is in {strata.name} {shown}. It is measured from the mean of "
            "all strata, which makes the errors somewhat too large"
        )
    return numbers


def _refuse_gaps(column: pd.Series, what: str) -> None:
    """Dropping such rows would change the population in silence."""
    if (gaps := column.index[column.isna()]).size:
        raise ValueError(
            f"{column.name!r} is missing in {len(gaps):,} rows, such as row {gaps[0]}. Every "
            f"subject needs its {what}: fill it in, or drop those who are outside the sample"
        )
