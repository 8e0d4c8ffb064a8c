"""Scalar matrices that each couple some pairs of the components of nodal values.

See docs/theory.md#the-nonconforming-rule.
"""

from typing import NamedTuple

import numpy as np

from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.jit import kernel

_RUN = 128  # rows in a partial sum, so that rounding does not pile up


@kernel
def _apply(
    entries: Array,
    starts: Array,
    columns: Array,
    sums: Array,
    pairs: Array,
    scale: float,
    y: Array,
    x: Array,
    out: Array,
    parts: Array,
) -> None:
    for run in range(parts.shape[2]):
        begin, end, k = np.uint64(run * _RUN), np.uint64(min(run * _RUN + _RUN, len(x))), 0
        while k + 3 <= len(pairs):  # three at once share the reading of the matrix
            a, b, c = pairs[k, 0], pairs[k + 1, 0], pairs[k + 2, 0]
            p, q, r = pairs[k, 1], pairs[k + 1, 1], pairs[k + 2, 1]
            varying, level = 0.0, 0.0
            for i in range(begin, end):
                xp, xq, xr = x[i, p], x[i, q], x[i, r]
                f, g, h = sums[i] * xp, sums[i] * xq, sums[i] * xr
                for entry in range(starts[i], starts[i + np.uint64(1)]):
                    j, s = columns[entry], entries[entry]
                    f += s * (x[j, p] - xp)
                    g += s * (x[j, q] - xq)
                    h += s * (x[j, r] - xr)
                ya, yb, yc = y[i, a], y[i, b], y[i, c]
                varying += (ya - y[0, a]) * f + (yb - y[0, b]) * g + (yc - y[0, c]) * h
                level += sums[i] * (ya * x[0, p] + yb * x[0, q] + yc * x[0, r])
                out[i, a] += scale * f
                out[i, b] += scale * g
                out[i, c] += scale * h
            parts[0, k, run], parts[1, k, run] = varying, level
            k += 3
        for single in range(k, len(pairs)):
            a, p, varying, level = pairs[single, 0], pairs[single, 1], 0.0, 0.0
            for i in range(begin, end):
                xp = x[i, p]
                f = sums[i] * xp
                for entry in range(starts[i], starts[i + np.uint64(1)]):
                    f += entries[entry] * (x[columns[entry], p] - xp)
                varying += (y[i, a] - y[0, a]) * f
                level += sums[i] * y[i, a] * x[0, p]
                out[i, a] += scale * f
            parts[0, single, run], parts[1, single, run] = varying, level


@kernel
def _add_in_frames(
    data: Array,
    starts: Array,
    columns: Array,
    dim: int,
    entries: Array,
    pairs: Array,
    left: Array,
    row_offset: int,
    right: Array,
    column_offset: int,
) -> None:
    for i in range(len(left)):
        start, count = starts[i], starts[i + 1] - starts[i]
        for slot in range(count):
            j, s = np.uint64(columns[start + slot]), entries[start + slot]
            for a in range(left.shape[1] if s else 0):
                place = (start * dim + (row_offset + a) * count + slot) * dim + column_offset
                for b in range(right.shape[1]):
                    total = 0.0
                    for k in range(len(pairs)):
                        total += left[i, a, pairs[k, 0]] * right[j, b, pairs[k, 1]]
                    data[place + b] += s * total


class Coupling(NamedTuple):
    """A scalar matrix S, from component q of x to component p of y for each of its `pairs` (p, q).

    It is applied as Σⱼ Sᵢⱼ (xⱼ - xᵢ) + sᵢ xᵢ, with row sums s that were worked out apart. So a
    stiffness matrix gives exactly zero for a constant, and keeps its digits near one.
    """

    entries: Array  # on the pattern of the mesh
    neighbours: tuple[Array, Array, Array]  # those off the diagonal that are not zero, as CSR
    sums: Array
    pairs: Array  # (k, 2)

    @classmethod
    def of(cls, scalar: BlockMatrix, sums: Array, pairs: Array) -> "Coupling":
        rest: Sparse = scalar.tocsr().copy()
        rest.data[scalar.pattern.starts[:-1] + scalar.pattern.diagonal] = 0
        rest.eliminate_zeros()
        neighbours = rest.data, rest.indptr.astype(np.uint64), rest.indices.astype(np.uint32)
        return cls(scalar.data, neighbours, sums, np.array(pairs, np.uint64))

    def apply(self, scale: float, y: Array, x: Array, out: Array) -> Array:
        """Add scale · S x to `out`, and return summands of the product with y.

        They add up to it only over all couplings of a symmetric matrix.
        """
        parts = np.zeros((2, len(self.pairs), -(-len(x) // _RUN)))
        _apply(*self.neighbours, self.sums, self.pairs, scale, y, x, out, parts)
        return scale * parts.sum(axis=2).ravel()

    def add_to(
        self, matrix: BlockMatrix, scale: float, rows: tuple[Array, int], columns: tuple[Array, int]
    ) -> None:
        """Add scale · S, given each side's frames ``(n, dim, A)`` and first unknown."""
        structure = matrix.pattern.starts, matrix.pattern.columns, matrix.dim
        _add_in_frames(matrix.data, *structure, scale * self.entries, self.pairs, *rows, *columns)
