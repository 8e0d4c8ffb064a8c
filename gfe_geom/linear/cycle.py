"""A V-cycle on pyamg's hierarchy, for three right-hand sides at once.

pyamg's own cycle takes one at a time, and its time goes into reading the matrices.
"""

from typing import NamedTuple

import numpy as np
import pyamg
import scipy.linalg
import scipy.sparse

from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.jit import kernel

WIDTH = 3
COARSEST = 100  # rows
Rows = tuple[Array, Array, Array]  # indptr, indices and data of a CSR matrix


@kernel
def _row_times(matrix: Rows, row: int, x: Array) -> tuple[float, float, float]:
    indptr, indices, data = matrix
    a = b = c = 0.0
    for entry in range(indptr[row], indptr[row + 1]):
        column, value = indices[entry], data[entry]
        a += value * x[column, 0]
        b += value * x[column, 1]
        c += value * x[column, 2]
    return a, b, c


@kernel
def _smooth(matrix: Rows, inverse_diagonal: Array, x: Array, right: Array) -> None:
    """A Gauss–Seidel sweep forwards and one backwards, which keeps the cycle symmetric."""
    count = len(x)
    for step in range(2 * count):
        row = np.uint64(step if step < count else 2 * count - 1 - step)
        products = _row_times(matrix, row, x)
        for k in range(WIDTH):
            x[row, k] += (right[row, k] - products[k]) * inverse_diagonal[row]


@kernel
def _restrict(matrix: Rows, prolongation: Rows, x: Array, right: Array, coarse: Array) -> None:
    """coarse += Pᵀ (right - A x)."""
    indptr, indices, data = prolongation
    for row in range(np.uint64(len(x))):
        products = _row_times(matrix, row, x)
        for entry in range(indptr[row], indptr[row + 1]):
            for k in range(WIDTH):
                coarse[indices[entry], k] += data[entry] * (right[row, k] - products[k])


@kernel
def _prolong(prolongation: Rows, x: Array, coarse: Array) -> None:
    for row in range(np.uint64(len(x))):
        products = _row_times(prolongation, row, coarse)
        for k in range(WIDTH):
            x[row, k] += products[k]


def _rows(matrix: Sparse) -> Rows:
    """Unsigned indices spare the kernels a test for negative ones."""
    matrix = matrix.tocsr()
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


class _Level(NamedTuple):
    matrix: Rows
    inverse_diagonal: Array
    prolongation: Rows
    coarse_size: int


class Cycle:
    """An approximate inverse of a symmetric positive semidefinite matrix."""

    def __init__(self, matrix: Sparse) -> None:
        self.unit = matrix.diagonal().max() or 1.0  # pyamg multiplies entries with each other
        matrix = matrix.copy()
        matrix.data /= self.unit
        if (empty := matrix.diagonal() <= 1e-14).any():
            matrix = matrix + scipy.sparse.diags(1.0 * empty)
        # Entries that are all but zero, as across the diagonals of a grid, would fill every level.
        levels = pyamg.ruge_stuben_solver(_lumped(matrix.tocsr()), max_coarse=COARSEST).levels
        self.levels = [
            _Level(_rows(level.A), 1 / level.A.diagonal(), _rows(level.P), level.P.shape[1])
            for level in levels[:-1]
        ]
        coarsest = levels[-1].A
        # Coarsening ends early where no entry is strong, and there the diagonal is good enough.
        small = coarsest.shape[0] <= 1000
        self.coarsest = (
            scipy.linalg.pinvh(coarsest.toarray())
            if small
            else scipy.sparse.diags(1 / coarsest.diagonal())
        )

    def __call__(self, right: Array) -> Array:
        """One cycle from zero, for ``(nodes, 3)``."""
        return self._descend(right / self.unit, 0)

    def _descend(self, right: Array, depth: int) -> Array:
        if depth == len(self.levels):
            return np.ascontiguousarray(self.coarsest @ right)
        level = self.levels[depth]
        x, coarse = np.zeros(right.shape), np.zeros((level.coarse_size, WIDTH))
        _smooth(level.matrix, level.inverse_diagonal, x, right)
        _restrict(level.matrix, level.prolongation, x, right, coarse)
        _prolong(level.prolongation, x, self._descend(coarse, depth + 1))
        _smooth(level.matrix, level.inverse_diagonal, x, right)
        return x


def _lumped(matrix: Sparse) -> Sparse:
    """`matrix` with its positive entries off the diagonal moved onto it, where they are small."""
    diagonal, rows = (
        matrix.diagonal(),
        np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)),
    )
    small = (matrix.data >= 0) & (
        matrix.data < 1e-2 * np.minimum(diagonal[rows], diagonal[matrix.indices])
    )
    moved = np.bincount(rows[small], matrix.data[small], len(diagonal))
    matrix.data[small] = 0
    matrix.eliminate_zeros()
    matrix.setdiag(diagonal + moved)
    return matrix
