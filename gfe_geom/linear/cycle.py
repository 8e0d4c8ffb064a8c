"""One cycle of algebraic multigrid on a scalar matrix, for three right-hand sides at once.

It is a V-cycle on the hierarchy of `coarsening`, but for one level that is visited twice, as in a
W-cycle. The smoother is one Gauss–Seidel sweep forwards before the coarse correction, and one
backwards after it, so the cycle is symmetric. A = L + D + U splits a matrix into its lower
triangle, diagonal and upper triangle, and P is the prolongation.

pyamg's own cycle takes one right-hand side at a time, and its time goes into reading the matrices.
Each level is renumbered with its coarse nodes first: in that order (C/F relaxation) a sweep smooths
best, and seldom waits for the row before.

See Trottenberg, Oosterlee and Schüller, "Multigrid" (2001).
"""

import copy
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from gfe_geom.linear.coarsening import Coarsening, hierarchy, sparsify
from gfe_geom.linear.ordering import inverse_permutation
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.jit import kernel

WIDTH = 3  # right-hand sides: the components of a vector in space. The kernels are unrolled for it.
# The depth that gets two cycles, which are cheap there and keep errors from adding up.
_REPEATED_DEPTH = 2
_EMPTY_ROW = 1e-14  # a diagonal entry below this share of the largest is rounding
_SLOW_CONTRACTION = 0.35  # of the error by one cycle; above it, the costlier hierarchy pays
_TEST_CYCLES = 4  # after which a random error contracts at about the asymptotic rate

# A CSR matrix as (starts, middles, columns, values). The entries of a row that lie left of the
# diagonal end at its middle. Unsigned indices spare the kernels a test for negative ones.
SplitRows = tuple[Array, Array, Array, Array]


@kernel
def _renumber(
    matrix: tuple[Array, Array, Array], order: Array, places: Array, diagonal: bool, out: SplitRows
) -> None:
    """Copy a CSR `matrix` into `out`, as `_split_rows` describes."""
    indptr, indices, data = matrix
    starts, middles, columns, values = out
    count = 0
    for row in range(len(order)):
        for left in (True, False):
            middles[row] = count  # the value of the second pass stays
            for entry in range(indptr[order[row]], indptr[order[row] + 1]):
                column = places[indices[entry]]
                if (column < row) == left and (diagonal or column != row):
                    columns[count] = column
                    values[count] = data[entry]
                    count += 1
        starts[row + 1] = count


@kernel
def _products(matrix: SplitRows, begin: int, end: int, x: Array) -> tuple[float, float, float]:
    """Return Σ value · x[column] over the entries from `begin` to `end`, for each column of x."""
    a = b = c = 0.0
    for entry in range(begin, end):
        column, value = matrix[2][entry], matrix[3][entry]
        a += value * x[column, 0]
        b += value * x[column, 1]
        c += value * x[column, 2]
    return a, b, c


@kernel
def _presmooth(matrix: SplitRows, inverse_diagonal: Array, x: Array, right: Array) -> None:
    """Set x = (L + D)⁻¹ right: a Gauss–Seidel sweep forwards, from zero."""
    starts, middles = matrix[0], matrix[1]
    for row in range(np.uint64(len(x))):
        products = _products(matrix, starts[row], middles[row], x)
        for k in range(WIDTH):
            x[row, k] = (right[row, k] - products[k]) * inverse_diagonal[row]


@kernel
def _postsmooth(matrix: SplitRows, inverse_diagonal: Array, x: Array, right: Array) -> None:
    """Set x = (D + U)⁻¹ (right - L x): a Gauss–Seidel sweep backwards."""
    starts, ends = matrix[0], matrix[0][1:]
    for step in range(len(x)):
        row = np.uint64(len(x) - 1 - step)
        products = _products(matrix, starts[row], ends[row], x)
        for k in range(WIDTH):
            x[row, k] = (right[row, k] - products[k]) * inverse_diagonal[row]


@kernel
def _restrict(matrix: SplitRows, prolongation: SplitRows, x: Array, coarse: Array) -> None:
    """Add Pᵀ (right - A x) to `coarse`. After `_presmooth`, that residual is -U x."""
    middles, ends = matrix[1], matrix[0][1:]
    p_starts, _, p_columns, p_values = prolongation
    p_ends = p_starts[1:]
    for row in range(np.uint64(len(x))):
        products = _products(matrix, middles[row], ends[row], x)
        for entry in range(p_starts[row], p_ends[row]):
            column, value = p_columns[entry], p_values[entry]
            for k in range(WIDTH):
                coarse[column, k] -= value * products[k]


@kernel
def _prolong(prolongation: SplitRows, x: Array, coarse: Array) -> None:
    """Add P coarse to `x`."""
    starts, ends = prolongation[0], prolongation[0][1:]
    for row in range(np.uint64(len(x))):
        products = _products(prolongation, starts[row], ends[row], coarse)
        for k in range(WIDTH):
            x[row, k] += products[k]


def _split_rows(matrix: Sparse, order: Array, places: Array, *, diagonal: bool) -> SplitRows:
    """Return the rows of `matrix` in this `order`, with column j moved to ``places[j]``.

    Unless `diagonal`, the diagonal entries are left out.
    """
    starts, middles = np.zeros((2, len(order) + 1), np.uint32)
    rows = starts, middles, np.empty(matrix.nnz, np.uint32), np.empty(matrix.nnz)
    _renumber((matrix.indptr, matrix.indices, matrix.data), order, places, diagonal, rows)
    return rows


class _Level(NamedTuple):
    """One level of the hierarchy, renumbered for the kernels."""

    matrix: SplitRows  # L + U
    inverse_diagonal: Array
    prolongation: SplitRows
    coarse_size: int


class Cycle:
    """An approximate inverse of a scalar matrix, by one multigrid cycle.

    Parameters
    ----------
    matrix : sparse matrix
        Symmetric and positive semidefinite. It is overwritten.
    dimension : int
        The dimension of the domain. In 3D the cheaper coarsening is tried first.

    Attributes
    ----------
    places : int array
        The cycle's own numbering: its vectors hold row i of the matrix at ``places[i]``.
    """

    def __init__(self, matrix: Sparse, dimension: int) -> None:
        self.unit = matrix.diagonal().max() or 1.0  # pyamg multiplies entries, which could overflow
        matrix = scipy.sparse.csr_array(matrix)
        matrix.data /= self.unit
        empty = matrix.diagonal() <= _EMPTY_ROW
        if empty.any():  # the smoother divides by the diagonal
            matrix = matrix + scipy.sparse.diags_array(empty.astype(float))
        sparsify(matrix)
        self._set_levels(*hierarchy(matrix, second_pass=dimension < 3))
        if dimension == 3 and self._is_slow(matrix):
            self._set_levels(*hierarchy(matrix, second_pass=True))

    def _set_levels(self, levels: list[Coarsening], coarsest: Sparse) -> None:
        """Renumber each of the `levels` with its coarse nodes first, and invert the `coarsest`."""
        self._coarsest = coarsest.toarray()
        self.coarsest_inverse = scipy.linalg.pinvh(self._coarsest)
        self.levels: list[_Level] = []
        places = np.arange(coarsest.shape[0])
        for depth in reversed(range(len(levels))):
            matrix, coarse, prolongation = levels[depth]
            order = np.r_[np.flatnonzero(coarse), np.flatnonzero(~coarse)]
            coarse_places = places
            places = inverse_permutation(order)
            level = _Level(
                matrix=_split_rows(matrix, order, places, diagonal=False),
                inverse_diagonal=1 / matrix.diagonal()[order],
                prolongation=_split_rows(prolongation, order, coarse_places, diagonal=True),
                coarse_size=len(coarse_places),
            )
            self.levels.insert(0, level)
            if depth == _REPEATED_DEPTH:
                self.repeated_matrix = matrix[order][:, order]
        self.places = places

    def with_diagonal(self, entries: Array) -> "Cycle":
        """Return a cycle for the matrix plus positive diagonal `entries`, on the same hierarchy.

        Each level gets the row sums of their Galerkin product, which bound it from above. So the
        cycle stays definite, and costs next to nothing to make.
        """
        other = copy.copy(self)
        other.levels = []
        added: Array = np.empty(len(entries))
        added[self.places] = entries / self.unit
        for depth, level in enumerate(self.levels):
            diagonal = 1 / level.inverse_diagonal + added
            other.levels.append(level._replace(inverse_diagonal=1 / diagonal))
            if depth == _REPEATED_DEPTH:
                other.repeated_matrix = self.repeated_matrix + scipy.sparse.diags_array(added)
            starts, _, columns, values = level.prolongation
            shares = np.repeat(added, np.diff(starts)) * np.abs(values[: starts[-1]])
            added = np.bincount(columns[: starts[-1]], shares, level.coarse_size)
        scale = (np.diag(self._coarsest) + added) ** -0.5
        scaled = scale[:, None] * (self._coarsest + np.diag(added)) * scale
        other.coarsest_inverse = scale[:, None] * scipy.linalg.pinvh(scaled) * scale
        return other

    def _is_slow(self, matrix: Sparse) -> bool:
        """Return whether the last of a few cycles leaves much of a random error's energy norm."""
        error = np.random.default_rng(0).random((matrix.shape[0], WIDTH))
        right = np.empty(error.shape)
        for _ in range(_TEST_CYCLES):
            residual = matrix @ error
            energy_before = np.vdot(error, residual)
            right[self.places] = residual
            error -= self._cycle(right, depth=0)[self.places]
        return bool(np.vdot(error, matrix @ error) > _SLOW_CONTRACTION**2 * energy_before)

    def __call__(self, right: Array) -> Array:
        """Return the result of one cycle from zero. It overwrites `right`, ``(nodes, WIDTH)``."""
        right /= self.unit
        return self._cycle(right, depth=0)

    def _cycle(self, right: Array, depth: int) -> Array:
        """Return the result of one cycle from zero on the level `depth`, where 0 is the finest."""
        if depth == len(self.levels):
            return self.coarsest_inverse @ right
        matrix, inverse_diagonal, prolongation, coarse_size = self.levels[depth]
        x = np.empty(right.shape)
        coarse = np.zeros((coarse_size, WIDTH))
        _presmooth(matrix, inverse_diagonal, x, right)
        _restrict(matrix, prolongation, x, coarse)
        correction = self._cycle(coarse, depth + 1)
        if depth + 1 == _REPEATED_DEPTH and len(self.levels) > _REPEATED_DEPTH:
            correction += self._cycle(coarse - self.repeated_matrix @ correction, depth + 1)
        _prolong(prolongation, x, correction)
        _postsmooth(matrix, inverse_diagonal, x, right)
        return x
