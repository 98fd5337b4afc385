"""Products with the design Z of the random terms, whose rows are banded and shared between
subjects."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, sparray

from fpmodel.base.arrays import Floats, Ints, ranges
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.vectors import index


class BandedDesign(NamedTuple):
    """The rows z_j of Z. Each is 0 outside a window of columns, as a spline basis is at one time.

    Subjects who were seen at the same times share one grid of points.

    Attributes
    ----------
    offsets : (subject + 1,)
        Subject i owns the rows `offsets[i]:offsets[i + 1]`.
    grid_starts : (subject,)
        The point of each subject's first row.
    firsts : (point,)
        The first column of each point's window.
    values : (point, window)
    n_columns : int
    """

    offsets: Ints
    grid_starts: Ints
    firsts: Ints
    values: Floats
    n_columns: int

    @classmethod
    def of(cls, offsets: Ints, grid_starts: Ints, dense: Floats) -> "BandedDesign":
        """From all columns at each point: `dense` is (point, column)."""
        is_used, n_columns = dense != 0, dense.shape[1]
        firsts = is_used.argmax(axis=1)
        stops = n_columns - is_used[:, ::-1].argmax(axis=1)
        width = int(np.max(stops - firsts, where=is_used.any(axis=1), initial=1))
        firsts = np.minimum(firsts, n_columns - width).astype(np.int16)
        values = np.take_along_axis(dense, firsts[:, None] + np.arange(width), axis=1)
        return cls(offsets, grid_starts, firsts, np.ascontiguousarray(values), n_columns)

    @classmethod
    def whole(cls, offsets: Ints, grid_starts: Ints, dense: Floats) -> "BandedDesign":
        """The same, for rows that are known to have no zeros."""
        firsts = np.zeros(len(dense), dtype=np.int16)
        return cls(offsets, grid_starts, firsts, np.ascontiguousarray(dense), dense.shape[1])

    def evaluate(self, weights: Floats) -> Floats:
        """z_j' w_i at each row: (draw, row), for `weights` of shape (subject, draw, column)."""
        result = np.empty((weights.shape[1], self.offsets[-1]))
        _evaluate(self, np.ascontiguousarray(weights), result)
        return result

    def project(self, by_row: Floats) -> Floats:
        """Z_i' r for each subject: (subject, draw, column), for r of shape (draw, row)."""
        result = np.zeros((len(self.grid_starts), len(by_row), self.n_columns))
        _project(self, np.ascontiguousarray(by_row), result)
        return result

    def project_sparse(self, by_row: sparray) -> Floats:
        """The same for a sparse r."""
        counts, width = np.diff(self.offsets), self.values.shape[1]
        points = ranges(self.grid_starts, counts)
        firsts = np.repeat(np.arange(len(counts)) * self.n_columns, counts) + self.firsts[points]
        columns, starts = firsts[:, None] + np.arange(width), np.arange(len(points) + 1) * width
        shape = len(points), len(counts) * self.n_columns
        by_subject = csr_array((self.values[points].ravel(), columns.ravel(), starts), shape=shape)
        return (
            (by_row @ by_subject).toarray().reshape(-1, len(counts), self.n_columns).swapaxes(0, 1)
        )

    def gram(self, by_row: Floats) -> Floats:
        """Z_i' diag(r) Z_i for each subject: (subject, column, column), for r of shape (row,)."""
        result = np.zeros((len(self.grid_starts), self.n_columns, self.n_columns))
        _gram(self, np.ascontiguousarray(by_row), result)
        return result

    def quadratic(self, matrices: Floats) -> Floats:
        """z_j' S_i z_j at each row, for `matrices` of shape (subject, column, column)."""
        result = np.empty(self.offsets[-1])
        _quadratic(self, np.ascontiguousarray(matrices), result)
        return result


@compiled
def _evaluate(design: BandedDesign, weights: Floats, result: Floats) -> None:
    width = index(design.values.shape[1])
    for i in range(len(weights)):
        to_point = design.grid_starts[i] - design.offsets[i]
        for draw in range(len(result)):
            for j in range(design.offsets[i], design.offsets[i + 1]):
                point, total, k = index(j + to_point), 0.0, index(0)
                first = index(design.firsts[point])
                while k < width:
                    total += design.values[point, k] * weights[i, draw, first + k]
                    k += index(1)
                result[draw, index(j)] = total


@compiled
def _project(design: BandedDesign, by_row: Floats, result: Floats) -> None:
    width = index(design.values.shape[1])
    for i in range(len(result)):
        to_point = design.grid_starts[i] - design.offsets[i]
        for j in range(design.offsets[i], design.offsets[i + 1]):
            point = index(j + to_point)
            first = index(design.firsts[point])
            for draw in range(len(by_row)):
                value, k = by_row[draw, index(j)], index(0)
                while k < width:
                    result[i, draw, first + k] += value * design.values[point, k]
                    k += index(1)


@compiled
def _gram(design: BandedDesign, by_row: Floats, result: Floats) -> None:
    width = index(design.values.shape[1])
    for i in range(len(result)):
        to_point, matrix = design.grid_starts[i] - design.offsets[i], result[i]
        for j in range(design.offsets[i], design.offsets[i + 1]):
            point = index(j + to_point)
            first = index(design.firsts[point])
            for k in range(width):
                value, m = by_row[index(j)] * design.values[point, k], index(0)
                while m <= k:
                    matrix[first + k, first + m] += value * design.values[point, m]
                    m += index(1)
        for row in range(index(len(matrix))):
            for column in range(row):
                matrix[column, row] = matrix[row, column]


@compiled
def _quadratic(design: BandedDesign, matrices: Floats, result: Floats) -> None:
    width = index(design.values.shape[1])
    for i in range(len(matrices)):
        to_point, matrix = design.grid_starts[i] - design.offsets[i], matrices[i]
        for j in range(design.offsets[i], design.offsets[i + 1]):
            point, total = index(j + to_point), 0.0
            first = index(design.firsts[point])
            for k in range(width):
                value, m = design.values[point, k], index(0)
                partial = 0.5 * value * matrix[first + k, first + k]
                while m < k:
                    partial += design.values[point, m] * matrix[first + k, first + m]
                    m += index(1)
                total += value * partial
            result[index(j)] = 2 * total
