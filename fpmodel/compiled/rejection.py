"""The paper's accept-and-reject step: drawing a curve again until it is smooth enough."""

from typing import NamedTuple

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.bits import Bits, standard_normal
from fpmodel.compiled.jit import compiled


class Candidates(NamedTuple):
    """A curve made from standard normal z has the roughness |offset + slope @ z|^2.

    Attributes
    ----------
    offsets : (curve, k)
    slopes : (subject, k, rank)
    subjects, limits : (curve,)
        Each curve's subject, and the bound on its roughness.
    """

    offsets: Floats
    slopes: Floats
    subjects: Ints
    limits: Floats


@compiled
def redraw(
    curves: Candidates, n_tries: int, normals: Floats, roughness: Floats, bits: Bits
) -> None:
    """Draw each row of `normals` afresh until its curve's `roughness` is within its limit."""
    for j in range(len(normals)):
        slope = curves.slopes[curves.subjects[j]]
        for _ in range(n_tries):
            for m in range(normals.shape[1]):
                normals[j, m] = standard_normal(bits)
            roughness[j] = 0.0
            for k in range(len(slope)):
                value = curves.offsets[j, k]
                for m in range(normals.shape[1]):
                    value += slope[k, m] * normals[j, m]
                roughness[j] += value * value
            if roughness[j] <= curves.limits[j]:
                break
