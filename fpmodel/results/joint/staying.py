"""A subject's chance of staying in the study, given its outcomes so far."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.sizes import check_entries
from fpmodel.data.joint.events import SLACK
from fpmodel.data.joint.schema import JointSchema
from fpmodel.marginal.importance import SubjectPosterior, normal_points
from fpmodel.marginal.joint.importance import map_joint_posteriors
from fpmodel.model.joint.structure import JointParameters
from fpmodel.results.joint.record import JointRecord
from fpmodel.results.record import with_ids

# Quasi-random points that stand for a Gaussian posterior: under one set of parameters, and under
# each of many.
_N_POINTS, _FEW_POINTS = 1024, 64


def staying(
    record: JointRecord, table: Any, times: Any, curves: Any, sets: Sequence[JointParameters]
) -> xr.DataArray:
    """E[S(t | w) / S(s | w)], over the weights w given the outcomes and no event until the last of
    them, at s (Rizopoulos 2011). That ratio is the probability of the rows without an event that
    lie between s and t."""
    schema: JointSchema = record.schema
    if not schema.exits:
        raise ValueError(
            "this fit has no dropout: add an event with HazardLink, or a yes/no outcome whose "
            "formula has current()"
        )
    if times is None and not all(way.times.size for way in schema.exits.values()):
        raise ValueError(
            "subjects leave at their visits, which follow no schedule: give those ahead as times="
        )
    table = schema.whole(table)
    known = record.read(table, curves, stayed=True)
    grid = record.grid(times, subjects=len(known.ids))
    # Each time that is asked for may add a row ahead, which counts at all the later times.
    count = len(grid.times)
    check_entries({"times": count, "rows or points": max(count, _N_POINTS)}, copies=2)
    chances = np.ones((len(known.ids), len(grid.times)))
    ahead = schema.ahead(table, record.links, curves, record.cohort, grid.scaled)
    places = known.ids.get_indexer(ahead.ids)
    if (places >= 0).any():
        past = record.problem_on(known.panel.take(places[places >= 0]))
        future = record.problem_on(ahead.panel.take(np.flatnonzero(places >= 0)))
        (block,) = future.blocks(future.panel.n_rows + len(places)).each(lambda whole: whole)
        by_set = (_chances(record, past, block, each, grid.scaled, len(sets)) for each in sets)
        chances[places[places >= 0]] = sum(by_set) / len(sets)
    result = xr.DataArray(chances, {"time": grid.labels}, ["subject", "time"], "staying")
    return with_ids(result, known.ids)


def _chances(
    record: JointRecord, past: Any, block: Any, parameters: Any, times: Floats, n_sets: int
) -> Floats:
    """(subject, time), for the subjects of the problem `past` and of the `block` of rows ahead."""
    model, panel = record.problem.model(parameters).on(block), block.panel
    visits, offsets = np.nonzero(panel.outcomes)[0], model.predictor.row_offsets(0)
    # A yes/no that says whether a subject came to a visit counts at that visit.
    is_prompt = [k for k, way in record.schema.exits.items() if not (way.end or way.follows_visit)]
    due = panel.times[visits] + SLACK * np.where(np.isin(panel.row_outcomes, is_prompt), -1, 1)

    def of_subject(subject: int, posterior: SubjectPosterior) -> Floats:
        rows, points, masses = (
            slice(*offsets[subject : subject + 2]),
            posterior.points,
            posterior.masses,
        )
        if posterior.spread.size:
            count = _N_POINTS if n_sets == 1 else _FEW_POINTS
            normals = normal_points(posterior.spread.shape[1], count)
            points, masses = points + normals @ posterior.spread.T, np.full(count, 1 / count)
        indicators = np.eye(len(model.outcomes))[panel.row_outcomes[rows]]
        design = indicators[:, :, None] * block.values[block.points[visits[rows]], None]
        latent = model.predictor.mean[rows] + points @ design.reshape(len(design), -1).T
        return masses @ np.exp(
            model.rows.take(rows).log_probability(latent) @ (due[rows, None] < times)
        )

    return np.array(map_joint_posteriors(past, parameters, of_subject, corrected=n_sets == 1))
