"""Where a picture's bands come from."""

import numpy as np

from fpmodel.amcem.fit import Fit
from fpmodel.base.validators import check_between
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.results.bands import Law


def law_of(fit: Fit, bootstrap: Bootstrap | None, bands: bool, level: float) -> Law | None:
    """The bootstrap if there is one, or else the fit's own errors; None for no bands."""
    check_between("level", level, 0, 1)
    if bootstrap is not None:
        if not isinstance(bootstrap, Bootstrap):
            raise ValueError(f"bootstrap must be a Bootstrap, not {type(bootstrap).__name__}")
        ours, theirs = fit.coef(), Fit(bootstrap._record).coef()
        if ours.shape != theirs.shape or not np.allclose(ours, theirs):
            raise ValueError("this bootstrap was made from another fit")
    if not bands:
        return None
    return bootstrap or (fit._law if fit.has_errors else None)
