"""Finding damage in format 1, which has no seal.

Its arrays have Fletcher checksums, but a chunk that was zeroed along with its checksum passes.
So zeros are looked for where no fit has them.
"""

from itertools import product

import numpy as np
import xarray as xr

_RUN_GROUPS = ("history", "draws", "final_draws")
_PHASES = {"tighten", "settle", "final"}


def check_format_1(tree: xr.DataTree, is_shipped: bool) -> None:
    """Raise LookupError for damage. A user's own components may hold estimates at zero."""
    data, history = tree["data"].to_dataset(), tree["history"].to_dataset()
    times, design = data["times"].values, data["design"].values
    covariance = history["covariance_weights"].values
    is_zero, lengths = covariance == 0, np.linalg.norm(design, axis=0)
    low, high = data["domain"].values.astype(float)
    is_sound = {
        "data/offsets": (np.diff(data["offsets"]) >= 0).all(),
        "data/positions": len(np.unique(data["positions"])) == len(times),
        "data/domain": low < high,
        "data/times": np.allclose(
            times - low, (high - low) * data["unit_times"].values, atol=1e-3 * abs(high - low)
        ),
        "data/outcomes": "link" in tree.children or data["outcomes"].values.any(),
        "data/design": lengths.min() > 0 and np.allclose(lengths, lengths[0], rtol=1e-2),
        "data/to_terms": data["to_terms"].values.any(axis=0).all(),
        "history/phase": set(history["phase"].values) <= _PHASES,
        "history/n_draws": history["n_draws"].values.all(),
        "history/noise_variance": history["noise_variance"].values.all(),
        "history/covariance_weights": np.array_equal(is_zero, is_zero.swapaxes(1, 2)),
    }
    for group in _RUN_GROUPS:
        for name, index in tree[group].indexes.items():
            is_sound[f"{group}/{name}"] = index.is_unique
    # A run of one iteration may hold only the flat first guess.
    if is_shipped and len(covariance) > 1:
        is_sound["history/covariance_weights"] &= covariance.diagonal(0, 1, 2).all()
        for name in ("history/coef_weights", "draws/weights", "final_draws/weights"):
            is_sound[name] = not _has_blank_chunk(tree[name])
        for name in ("draws/latent", "final_draws/latent"):
            # Double precision marks a measured outcome, which may well be 0.
            is_sound[name] = tree[name].dtype == float or not _has_blank_chunk(tree[name])
        if "link_parameters" in history:
            is_sound["history/link_parameters"] = not _has_blank_chunk(history["link_parameters"])
            is_sound["history/thresholds"] = history["thresholds"].values[:, 1:].all()
    if damaged := [name for name, sound in is_sound.items() if not sound]:
        raise LookupError(f"{damaged[0]} holds values that no fit has")


def _has_blank_chunk(array: xr.DataArray | xr.DataTree) -> bool:
    values = np.asarray(array)
    steps = zip(values.shape, array.encoding.get("chunksizes") or values.shape, strict=True)
    slices = ([slice(start, start + step) for start in range(0, n, step)] for n, step in steps)
    return not all(values[chunk].any() for chunk in product(*slices))
