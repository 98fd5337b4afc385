"""A fit of several outcomes as one netCDF file.

Each outcome's table and components are stored as those of a fit of its own are, in the group
`outcome0`, `outcome1` and so on. The history, the draws and the errors are the joint ones.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import xarray as xr

from fpmodel.data.joint.schema import Exit, JointSchema
from fpmodel.data.joint.visits import Designs, JointCohort, gather
from fpmodel.model.joint.correlations import NoiseCorrelation
from fpmodel.model.joint.structure import Association, Structure
from fpmodel.results.draws import FinalDraws
from fpmodel.results.joint.paths import joint_sets
from fpmodel.results.joint.record import JointRecord
from fpmodel.results.record import Record, UsedPrior
from fpmodel.storage import components, errors, netcdf, plain, tables

_ARRAYS = ("shapes", "levels", "units", "has_level_intercept")


def write(
    record: JointRecord, path: Path, draws: bool = True, posterior: xr.Dataset | None = None
) -> None:
    structure, cohort, outcomes = record.structure, record.cohort, []
    groups = {
        "history": record.whole_history.drop_encoding(),
        "draws": record.draws.drop_encoding() if draws else xr.Dataset(),
        "final_draws": record.final_draws.drop_encoding() if draws else xr.Dataset(),
        "sample": _sample(cohort),
    }
    for outcome in range(structure.n_outcomes):
        own = _as_fitted(record, outcome)
        saved, extra = components.store(own)
        about, data = tables.store(own.schema, own.cohort, components.outcomes_to_store(own))
        for index, each in enumerate(cohort.sources(outcome)):
            for name, design in each._asdict().items():
                data[f"source{index}_{name}"] = ("row", f"source{index}_{name}_column"), design
        groups |= {
            f"outcome{outcome}/{name}": each for name, each in {"data": data, **extra}.items()
        }
        outcomes.append(about | {"components": saved})
    roles = components.ROLES
    about = {
        "outcomes": outcomes,
        "exits": [
            [k, way.end, way.times.tolist(), way.follows_visit]
            for k, way in record.schema.exits.items()
        ],
        "associations": structure.associations,
        "noise_pairs": structure.noise.pairs.tolist(),
        **{name: getattr(structure, name).tolist() for name in _ARRAYS},
        "settings": {
            name: plain.to_plain(value)
            for name, value in record.settings.items()
            if name not in roles or value is None
        },
        **netcdf.about_run(record),
    }
    if posterior is not None:
        about["posterior"], groups["posterior"] = posterior.attrs, posterior.drop_attrs()
    about["errors"], of_errors = errors.store(record, is_link_shipped=True)
    netcdf.write_groups(about, groups | of_errors, path)


def restore(
    tree: xr.DataTree, about: dict[str, Any], supplied: Sequence[Any], trust_formula: bool
) -> tuple[JointRecord, xr.Dataset | None]:
    """The fit, and the draws if the file is of a posterior."""
    history, draws, final_draws = (
        tree.children[name].to_dataset(inherit=False) for name in netcdf.RUN_GROUPS
    )
    count = len(about["outcomes"])
    (estimate,) = joint_sets(history.isel(iteration=[-1]), count)
    described = [part for each in about["outcomes"] for part in each["components"].values()]
    components.refuse_unused(described, supplied)
    associations = tuple(Association(*each) for each in about["associations"])
    named = [[each.source for each in associations if each.target == k] for k in range(count)]

    schemas, cohorts, sources, links = [], [], [], []
    for outcome, saved in enumerate(about["outcomes"]):
        node: Any = tree[f"outcome{outcome}"]
        data = {str(name): array.values for name, array in node["data"].data_vars.items()}
        parts = components.restore(
            saved["components"], node, estimate.outcomes[outcome].link, supplied
        )
        data["outcomes"] = components.outcomes_for(parts["link"], node)
        schema, cohort = tables.restore(saved, data, trust_formula)
        designs = (
            [data[f"source{k}_{name}"] for name in Designs._fields]
            for k in range(len(named[outcome]))
        )
        schemas.append(schema)
        cohorts.append(cohort)
        sources.append([*map(Designs._make, designs)])
        links.append(parts["link"])

    exits = {
        k: Exit(end, np.array(times, float), follows) for k, end, times, follows in about["exits"]
    }
    joint = JointSchema(tuple(schemas), named, exits)
    together = _with_sample(gather(cohorts, sources), tree["sample"].to_dataset())
    pairs = np.array(about["noise_pairs"], dtype=np.int64).reshape(-1, 2)
    noise = NoiseCorrelation(pairs, np.array([link.has_noise for link in links]))
    settings = {name: plain.from_plain(value) for name, value in about["settings"].items()}
    record = JointRecord(
        schema=joint,
        cohort=together,
        settings=settings | parts | {"link": dict(zip(joint.names, links, strict=True))},
        seed=about["seed"],
        converged=about["converged"],
        status=about["status"],
        history=history,
        draws=draws,
        final=FinalDraws.of(final_draws),
        ending=None,
        prior=UsedPrior(*about["prior"]),
        find_errors=errors.restore(about["errors"], tree, together.n_sampled_units),
        structure=Structure(associations, noise, *(np.array(about[name]) for name in _ARRAYS)),
    )
    for outcome in range(count):
        netcdf.check_shapes(_as_fitted(record, outcome))
    if len(estimate.shared) != record.structure.size:
        raise IndexError("the shared parameters do not match the outcomes")
    if "posterior" not in about:
        return record, None
    posterior = tree.children["posterior"].to_dataset(inherit=False).drop_encoding()
    return record, posterior.assign_attrs(about["posterior"])


def _as_fitted(record: JointRecord, outcome: int) -> Record:
    """With the outcome's own link and parameters, and not those of its margin."""
    settings = record.settings | {"link": record.links[outcome]}
    centre = record.path[-1].outcomes[outcome]
    return attrs.evolve(record.outcomes[outcome], settings=settings, centre=centre)


def _sample(cohort: JointCohort) -> xr.Dataset:
    arrays = {"weights": cohort.panel.weights, "clusters": cohort.clusters, "strata": cohort.strata}
    return xr.Dataset(
        {name: ("subject", each) for name, each in arrays.items() if each is not None}
    )


def _with_sample(cohort: JointCohort, sample: xr.Dataset) -> JointCohort:
    arrays: dict[str, Any] = {str(name): each.values for name, each in sample.items()}
    panel = attrs.evolve(cohort.panel, weights=arrays.pop("weights"))
    return attrs.evolve(cohort, panel=panel, **arrays)
