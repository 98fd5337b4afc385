"""Whether a fold, a resample, or the subjects that have any weight, can be fitted."""

import numpy as np

from fpmodel.data.panel import Panel


def lacks_a_group(panel: Panel) -> bool:
    """Whether its subjects leave a column undetermined, in the mean's formula or a parameter's."""
    panel = panel.take(np.flatnonzero(panel.weights))
    owners = np.array(panel.layout.link_formulas)
    # Two formulas may have the same columns, so each is judged alone.
    for name in set(owners):
        columns = np.column_stack([np.ones(panel.n_rows), panel.link_design[:, owners == name]])
        if np.linalg.matrix_rank(columns, tol=1e-6) < columns.shape[1]:
            return True
    return panel.is_aliased() or len(np.unique(panel.groups)) < panel.layout.n_groups
