"""A multigrid cycle for three right-hand sides at once.

pyamg's own cycle takes one at a time, and its time goes into reading the matrices. Each level is
renumbered with its coarse nodes first: in that order a Gauss–Seidel sweep smooths best, and seldom
waits for the row before.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from gfe_geom.linear.coarsening import Coarsening, coarsened, lump
from gfe_geom.linear.ordering import inverse_of
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.jit import kernel

WIDTH = 3
_TWICE = 2  # the depth that gets two cycles, which are cheap there and keep errors from adding up
_SLOW = 0.35  # the part of an error that one cycle leaves
# A CSR matrix as starts, middles, columns and values. A row's middle ends its entries left of the
# diagonal. Unsigned indices spare the kernels a test for negative ones.
Rows = tuple[Array, Array, Array, Array]


@kernel
def _renumber(
    matrix: tuple[Array, Array, Array], order: Array, places: Array, diagonal: bool, out: Rows
) -> None:
    """Take the rows in this `order`, and move the columns to these `places`."""
    (indptr, indices, data), (starts, middles, columns, values) = matrix, out
    count = 0
    for row in range(len(order)):
        for left in (True, False):
            middles[row] = count
            for entry in range(indptr[order[row]], indptr[order[row] + 1]):
                column = places[indices[entry]]
                if (column < row) == left and (diagonal or column != row):
                    columns[count], values[count] = column, data[entry]
                    count += 1
        starts[row + 1] = count


@kernel
def _products(matrix: Rows, begin: int, end: int, x: Array) -> tuple[float, float, float]:
    a = b = c = 0.0
    for entry in range(begin, end):
        column, value = matrix[2][entry], matrix[3][entry]
        a += value * x[column, 0]
        b += value * x[column, 1]
        c += value * x[column, 2]
    return a, b, c


@kernel
def _sweep_from_zero(matrix: Rows, inverse_diagonal: Array, x: Array, right: Array) -> None:
    """Gauss–Seidel forwards: x = (L + D)⁻¹ right."""
    for row in range(np.uint64(len(x))):
        products = _products(matrix, matrix[0][row], matrix[1][row], x)
        for k in range(WIDTH):
            x[row, k] = (right[row, k] - products[k]) * inverse_diagonal[row]


@kernel
def _sweep_back(matrix: Rows, inverse_diagonal: Array, x: Array, right: Array) -> None:
    """Gauss–Seidel backwards, which keeps the cycle symmetric."""
    starts, ends = matrix[0], matrix[0][1:]
    for step in range(len(x)):
        row = np.uint64(len(x) - 1 - step)
        products = _products(matrix, starts[row], ends[row], x)
        for k in range(WIDTH):
            x[row, k] = (right[row, k] - products[k]) * inverse_diagonal[row]


@kernel
def _restrict(matrix: Rows, prolongation: Rows, x: Array, coarse: Array) -> None:
    """coarse += Pᵀ (right - A x). After the sweep from zero, that residual is -U x."""
    (starts, _, columns, values), ends, stops = prolongation, matrix[0][1:], prolongation[0][1:]
    for row in range(np.uint64(len(x))):
        products = _products(matrix, matrix[1][row], ends[row], x)
        for entry in range(starts[row], stops[row]):
            column, value = columns[entry], values[entry]
            for k in range(WIDTH):
                coarse[column, k] -= value * products[k]


@kernel
def _prolong(prolongation: Rows, x: Array, coarse: Array) -> None:
    starts, ends = prolongation[0], prolongation[0][1:]
    for row in range(np.uint64(len(x))):
        products = _products(prolongation, starts[row], ends[row], coarse)
        for k in range(WIDTH):
            x[row, k] += products[k]


def _rows(matrix: Sparse, order: Array, places: Array, diagonal: bool) -> Rows:
    starts, middles = np.zeros((2, len(order) + 1), np.uint32)
    rows = starts, middles, np.empty(matrix.nnz, np.uint32), np.empty(matrix.nnz)
    _renumber((matrix.indptr, matrix.indices, matrix.data), order, places, diagonal, rows)
    return rows


class _Level(NamedTuple):
    matrix: Rows  # L + U, without the diagonal D
    inverse_diagonal: Array
    prolongation: Rows
    coarse_size: int


class Cycle:
    """An approximate inverse of `matrix`, which is symmetric and positive semidefinite.

    It overwrites the matrix. Its vectors hold the value for row i at ``places[i]``.
    """

    def __init__(self, matrix: Sparse, dimension: int) -> None:
        self.unit = matrix.diagonal().max() or 1.0  # pyamg multiplies entries with each other
        matrix = scipy.sparse.csr_array(matrix)
        matrix.data /= self.unit
        if (empty := matrix.diagonal() <= 1e-14).any():
            matrix = matrix + scipy.sparse.diags_array(1.0 * empty)
        lump(matrix)
        self._arrange(*coarsened(matrix, thorough=dimension < 3))
        if dimension == 3 and self._is_slow(matrix):
            self._arrange(*coarsened(matrix, thorough=True))

    def _arrange(self, levels: list[Coarsening], coarsest: Sparse) -> None:
        self.coarsest = scipy.linalg.pinvh(coarsest.toarray())
        self.levels: list[_Level] = []
        self.places = np.arange(coarsest.shape[0])
        for matrix, coarse, prolongation in reversed(levels):
            order = np.r_[np.flatnonzero(coarse), np.flatnonzero(~coarse)]
            below, self.places = self.places, inverse_of(order)
            rows = _rows(matrix, order, self.places, diagonal=False)
            down = _rows(prolongation, order, below, diagonal=True)
            level = _Level(rows, 1 / matrix.diagonal()[order], down, len(below))
            self.levels.insert(0, level)
            if len(levels) - len(self.levels) == _TWICE:
                self._repeated = matrix[order][:, order]

    def _is_slow(self, matrix: Sparse) -> bool:
        """Whether the last of a few cycles leaves much of a random error's energy norm."""
        error, energies = np.random.default_rng(0).random((matrix.shape[0], WIDTH)), []
        right = np.empty(error.shape)
        for _ in range(4):
            right[self.places] = residual = matrix @ error
            energies.append(np.vdot(error, residual))
            error -= self._descend(right, 0)[self.places]
        return bool(np.vdot(error, matrix @ error) > _SLOW**2 * energies[-1])

    def __call__(self, right: Array) -> Array:
        """One cycle from zero, for ``(nodes, 3)``, which it overwrites."""
        right /= self.unit
        return self._descend(right, 0)

    def _descend(self, right: Array, depth: int) -> Array:
        if depth == len(self.levels):
            return self.coarsest @ right
        matrix, inverse_diagonal, prolongation, coarse_size = self.levels[depth]
        x, coarse = np.empty(right.shape), np.zeros((coarse_size, WIDTH))
        _sweep_from_zero(matrix, inverse_diagonal, x, right)
        _restrict(matrix, prolongation, x, coarse)
        correction = self._descend(coarse, depth + 1)
        if depth + 1 == _TWICE < len(self.levels):
            correction += self._descend(coarse - self._repeated @ correction, depth + 1)
        _prolong(prolongation, x, correction)
        _sweep_back(matrix, inverse_diagonal, x, right)
        return x
