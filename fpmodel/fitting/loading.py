"""Opening a saved file."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from fpmodel.fitting.fit import Fit
from fpmodel.fitting.joint.fit import JointFit
from fpmodel.fitting.joint.posterior import JointPosterior
from fpmodel.fitting.posterior import Posterior
from fpmodel.storage import joint, netcdf


def load(
    path: str | PathLike[str], *, components: Sequence[Any] = (), trust_formula: bool = False
) -> Any:
    """Open a saved `Fit` or `Posterior`, of one outcome or of several.

    Nothing that the file names is imported, opened or run.

    Parameters
    ----------
    path : path
    components : sequence
        Instances of your own components that the fit was made with. Without them its results
        still load, but it cannot be refitted, and your own link cannot read new outcomes.
    trust_formula : bool
        Let `predict` evaluate a formula that calls more than the usual transforms.
    """

    def restore(tree: xr.DataTree, about: dict[str, Any], version: int) -> Any:
        if "outcomes" in about:
            together, draws = joint.restore(tree, about, components, trust_formula)
            return JointFit(together) if draws is None else JointPosterior(together, draws)
        record, draws = netcdf.restore(tree, about, version, components, trust_formula)
        return Fit(record) if draws is None else Posterior(record, draws)

    return netcdf.read(Path(path), restore)
