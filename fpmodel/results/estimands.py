"""From a quantity and a distribution to what is reported: limits only where the data hold them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.base.validators import check_between
from fpmodel.base.warnings import warn
from fpmodel.model.bases import times_at
from fpmodel.results.curves import Quantity
from fpmodel.results.degrees_of_freedom import FEW_DF
from fpmodel.results.distribution import PLAIN, Distribution, Transform
from fpmodel.results.record import Grid, Record
from fpmodel.results.support import Gaps

# A simultaneous band holds at so many times, which are even on the basis's clock.
_N_TIMES = 101


class Estimand(NamedTuple):
    """A `quantity` whose last axis is time.

    `weights()` gives the combination of the curves that each entry rests on, as `Support` takes it.
    `spread()` is as for `Distribution.limits`. If it `has_parts`, the entries along the axis before
    time have a fixed sum, as the chances of the grades do.
    """

    quantity: Quantity
    weights: Callable[[], Floats] | None = None
    spread: Callable[[], Floats | None] | None = None
    has_parts: bool = False


class Report(NamedTuple):
    """The variables of a band, the `cautions` about them, and which entries are `hidden`."""

    limits: dict[str, Floats]
    cautions: list[str]
    hidden: Bools


def report(
    distribution: Distribution,
    estimand: Estimand,
    times: Floats,
    level: float,
    transform: Transform = PLAIN,
    critical_value: Floats | None = None,
) -> Report:
    """At the `times` on [0, 1] that the estimand is for. All is NaN where it is not estimable."""
    record, cautions = distribution.record, []
    spread = estimand.spread() if estimand.spread else None
    limits = distribution.limits(
        estimand.quantity, level, transform, critical_value=critical_value, spread=spread
    )
    is_hidden = np.broadcast_to(_hidden(record, estimand, times), limits["estimate"].shape)
    is_crossed = np.zeros_like(is_hidden)
    if estimand.weights and (crossing := distribution.crossing):
        is_crossed |= crossing.confounds(estimand.weights())
        cautions += [crossing.explain("some of this")] * bool(is_crossed.any())
    for name, values in limits.items():
        limits[name] = np.where(is_hidden | (is_crossed & (name != "estimate")), np.nan, values)
    df = limits["df"][np.isfinite(limits["estimate"]) & ~is_crossed]
    units = record.schema.independent_units
    if np.isnan(df).any():
        cautions.append(f"some limits are NaN, because they rest on one or two {units}")
    if np.any(df < FEW_DF):
        cautions.append(
            f"some limits rest on a few {units}, which give them only {np.nanmin(df):.1f} degrees "
            "of freedom, so they and their p-values are rough"
        )
    return Report(limits, cautions, is_hidden)


def band(
    distribution: Distribution,
    estimand_at: Callable[[Grid], Estimand],
    grid: Grid,
    level: float,
    transform: Transform = PLAIN,
    simultaneous: bool = True,
) -> Report:
    """Over time. In a gap between visits it shows no shape that they do not."""
    check_between("level", level, 0, 1)
    record, gaps = distribution.record, distribution.record.support.gaps(grid.scaled)
    critical = (
        _critical_value(distribution, estimand_at, level, transform) if simultaneous else None
    )
    # Covariates that change are still read at the time that was asked for.
    asked, visits = np.tile(gaps.places, 2), np.concatenate([gaps.left, gaps.right])
    keys = np.column_stack([asked * record.cohort.covariates.has_changing, visits])
    _, distinct, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    times = np.concatenate([grid.times, grid.times[asked[distinct]]])
    nodes = Grid(times, scaled=np.concatenate([grid.scaled, visits[distinct]]))
    estimand, count = estimand_at(nodes), len(grid.times)
    found = report(distribution, estimand, nodes.scaled, level, transform, critical)
    ends = count + place.reshape(2, -1)
    limits = _between_visits(found.limits, count, gaps, ends, level, transform, estimand.has_parts)
    return Report(limits, found.cautions, found.hidden[..., :count])


def band_sizes(record: Record, coords: dict[str, Any], grid: Grid | None) -> dict[str, int]:
    """For `Distribution.check_size`. Whatever the `grid`, a band is also found over the domain."""
    sizes = {f"{name}s": len(labels) for name, labels in coords.items()}
    if grid is None:
        return sizes
    return sizes | {"times": max(len(grid.times), len(record.schema.axis.grid(_N_TIMES)))}


def as_dataset(
    variables: dict[str, Floats], coords: dict[str, Any], cautions: Sequence[str] = ()
) -> xr.Dataset:
    """Each of the `cautions` is a warning, and a line of the attribute `notes`."""
    for caution in cautions:
        warn(caution)
    arrays = {name: (tuple(coords), array) for name, array in variables.items()}
    return xr.Dataset(arrays, coords, {"notes": "\n".join(cautions)})


def over_time(record: Record, found: Report, coords: dict[str, Any], grid: Grid) -> xr.Dataset:
    """A silent stretch is pointed out in a warning only if it leaves nothing of a curve."""
    result = as_dataset(found.limits, coords | {"time": grid.labels}, found.cautions)
    if found.hidden.any():
        times = grid.scaled[found.hidden.reshape(-1, len(grid.times)).any(axis=0)]
        note = describe_hidden(record, "an effect", times)
        result.attrs["notes"] = "\n".join([*found.cautions, note])
        if found.hidden.all(axis=-1).any():
            warn(note)
    return result


def describe_hidden(record: Record, what: str, times: Floats) -> str:
    """Why `what` is NaN at these times on [0, 1], with the first and last silent visit there."""
    about = [s for s in record.support.silences if np.any((s.before < times) & (times < s.after))]
    ends = np.array([min(each.first for each in about), max(each.last for each in about)])
    visits, axis = record.cohort.times.distinct, record.schema.axis
    first, last = map(axis.show, visits[np.searchsorted(axis.to_unit(visits), ends - 1e-12)])
    when = f"at {record.schema.time} {first}" + f" to {last}" * (first != last)
    return f"{what} is not reported {when}, where its covariate does not vary"


def _hidden(record: Record, estimand: Estimand, times: Floats) -> Bools:
    if not (estimand.weights and record.support.silences):
        return np.zeros(len(times), dtype=bool)
    return record.support.hides(estimand.weights(), times)


def _critical_value(
    distribution: Distribution,
    estimand_at: Callable[[Grid], Estimand],
    level: float,
    transform: Transform,
) -> Floats:
    """Over all of the domain that is reported."""
    record = distribution.record
    times = times_at(record.problem.process.basis, np.linspace(0, 1, _N_TIMES))
    grid = Grid(record.schema.axis.from_unit(times), times)
    grid = record.grid(None) if record.problem.is_by_visit else grid
    estimand = estimand_at(grid)
    deviations = distribution.deviations(lambda p: transform.symmetric(estimand.quantity(p))[0])
    deviations = np.nan_to_num(deviations) * ~_hidden(record, estimand, grid.scaled)
    return distribution.critical_value(deviations, level)[..., None]


def _between_visits(
    limits: dict[str, Floats],
    count: int,
    gaps: Gaps,
    ends: Ints,
    level: float,
    transform: Transform,
    has_parts: bool,
) -> dict[str, Floats]:
    """The first `count` times, with those in `gaps` held against the visits at their `ends`.

    The estimate moves toward the straight line between the two visits, until it lies between them.
    The parts of a whole all go the same share of the way, which keeps their sum. Nothing shows
    whether the curve or the line is nearer the truth, so their difference counts as an error:

        se^2 = max(the curve's se, the line between the visits' se)^2 + (curve - line)^2
    """

    def line(values: Floats) -> Floats:
        return (1 - gaps.shares) * values[..., ends[0]] + gaps.shares * values[..., ends[1]]

    def widened(estimates: Floats, errors: Floats) -> Floats:
        larger = np.maximum(errors[..., gaps.places], np.nan_to_num(line(errors)))
        return np.hypot(larger, np.nan_to_num(estimates[..., gaps.places] - line(estimates)))

    own = {name: values[..., gaps.places] for name, values in limits.items()}
    at_ends = limits["estimate"][..., ends]
    excess = own["estimate"] - np.clip(own["estimate"], at_ends.min(axis=-2), at_ends.max(axis=-2))
    gap = np.nan_to_num(own["estimate"] - line(limits["estimate"]))
    share = np.divide(np.nan_to_num(excess), gap, out=np.zeros(gap.shape), where=gap != 0)
    estimate = own["estimate"] - gap * (share.max(axis=-2, keepdims=True) if has_parts else share)
    held = own | {"estimate": estimate, "se": widened(limits["estimate"], limits["se"])}
    # The limits widen on the scale on which they are symmetric.
    middle, errors = transform.middle_and_errors(limits, level)
    ratio = widened(middle, errors) / (errors[..., gaps.places] + 1e-300)
    for name in (name for name in own if name.endswith(("lower", "upper"))):
        held[name] = transform.moved(own[name], own["estimate"], estimate, ratio)
    held["p_value"] = transform.p_values(held, level)
    result = {name: values[..., :count].copy() for name, values in limits.items()}
    for name, values in result.items():
        values[..., gaps.places] = held[name]
    return result
