"""The sparsity pattern of a mesh, the block matrices on it, and the scatter of cell arrays.

A `Pattern` is a CSR structure over nodes, built once for each space. A `BlockMatrix` has a dense
dim × dim block for each of its entries, but keeps the data in the order of a scalar CSR matrix, so
that SciPy can use it without a copy. If node i has `count` neighbours and node j is its neighbour
number `slot`, the entry in row (i, a) and column (j, b) is

    data[(starts[i] * dim + a * count + slot) * dim + b].

Cell arrays come in B blocks of L cells each, the lanes. A cell has m nodes, and the factor in
question k unknowns at each.
"""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.jit import kernel
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.runtime.threads import in_order

_NODES_PER_TASK = 16384  # of a threaded product; enough work to repay handing it to a thread
# Entries. From here on a product repays the compilation of its kernel, which needs no scalar CSR
# indices, so those are no longer cached.
_LARGE = 1_000_000


@kernel
def _add_blocks(
    data: Array,
    starts: Array,
    columns: Array,
    dim: int,
    row_nodes: Array,
    row_offset: int,
    column_nodes: Array,
    column_offset: int,
    local: Array,
) -> None:
    """Add the cell matrices `local` to `data`. `BlockMatrix.add` gives the shapes.

    Unsigned indices spare numba its test for negative ones.
    """
    blocks, m_rows, m_columns, k_rows, k_columns, lanes = local.shape
    width = np.uint64(dim)
    one = np.uint64(1)
    for block in range(np.uint64(blocks)):
        for i in range(np.uint64(m_rows)):
            for l in range(np.uint64(lanes)):
                row = np.uint64(row_nodes[block, i, l])
                start = np.uint64(starts[row])
                count = np.uint64(starts[row + one]) - start
                row_length = count * width
                first = start * width * width + np.uint64(row_offset) * row_length
                for j in range(np.uint64(m_columns)):
                    column = column_nodes[block, j, l]
                    # A branchless binary search, since its branches could not be predicted.
                    slot = np.uint64(0)
                    span = count
                    while span > one:
                        half = span >> one
                        slot += half * np.uint64(columns[start + slot + half] <= column)
                        span -= half
                    place = first + slot * width + np.uint64(column_offset)
                    if k_rows == 2 and k_columns == 2:  # unrolled, as in `_multiply`
                        data[place] += local[block, i, j, 0, 0, l]
                        data[place + one] += local[block, i, j, 0, 1, l]
                        data[place + row_length] += local[block, i, j, 1, 0, l]
                        data[place + row_length + one] += local[block, i, j, 1, 1, l]
                        continue
                    for a in range(np.uint64(k_rows)):
                        if k_columns == 3:
                            data[place] += local[block, i, j, a, 0, l]
                            data[place + one] += local[block, i, j, a, 1, l]
                            data[place + one + one] += local[block, i, j, a, 2, l]
                        else:
                            for b in range(np.uint64(k_columns)):
                                data[place + b] += local[block, i, j, a, b, l]
                        place += row_length


@kernel
def _multiply(data: Array, starts: Array, columns: Array, x: Array, out: Array, first: int) -> None:
    """Write A x, ``(n, dim)``, into `out`, for `_NODES_PER_TASK` nodes from `first` on.

    Unsigned indices spare numba its test for negative ones.
    """
    dim = np.uint64(x.shape[1])
    one = np.uint64(1)
    for node in range(first, min(first + _NODES_PER_TASK, len(x))):
        begin, end = np.uint64(starts[node]), np.uint64(starts[node + 1])
        place = begin * dim * dim
        if dim == 2:  # unrolled, since loops this short would cost more than their arithmetic
            upper = lower = 0.0
            row_length = (end - begin) * dim
            for entry in range(begin, end):
                column = np.uint64(columns[entry])
                x0, x1 = x[column, 0], x[column, 1]
                upper += data[place] * x0 + data[place + one] * x1
                lower += data[place + row_length] * x0 + data[place + row_length + one] * x1
                place += dim
            out[node, 0], out[node, 1] = upper, lower
            continue
        for a in range(dim):
            total = 0.0
            for entry in range(begin, end):
                column = np.uint64(columns[entry])
                for b in range(dim):
                    total += data[place + b] * x[column, b]
                place += dim
            out[node, a] = total


@kernel
def add_vectors(total: Array, nodes: Array, offset: int, local: Array) -> None:
    """Add cell vectors `local` ``(B, m, k, L)`` at their `nodes` ``(B, m, L)`` to `total`.

    `total` is ``(n, dim)``, and takes them in its k columns from `offset` on.
    """
    blocks, m, k, lanes = local.shape
    for block in range(blocks):
        for i in range(m):
            for l in range(lanes):
                for a in range(k):
                    total[nodes[block, i, l], offset + a] += local[block, i, a, l]


def _incidence(layouts: Sequence[Array], count: int) -> Sparse:
    """Return the boolean matrix ``(cells, count)`` of the nodes ``(m, cells)`` of all `layouts`."""
    cell_nodes = np.stack([row for nodes in layouts for row in nodes], axis=1)
    cells, m = cell_nodes.shape
    starts = np.arange(0, cells * m + 1, m, dtype=np.int32 if cells * m < 2**31 else np.int64)
    arrays = np.ones(cell_nodes.size, bool), cell_nodes.ravel(), starts
    return scipy.sparse.csr_matrix(arrays, shape=(cells, count))


class Pattern:
    """The symmetric graph of the nodes that share a cell. Each node is its own neighbour too.

    Parameters
    ----------
    layouts : nested sequences of int arrays
        For each layout of nodes, and in it for each part of the mesh, the nodes ``(m, cells)``.
        Factors of different orders have different layouts on the same cells.
    count : int
        The number n of nodes.
    positions : ``(d, n)``, optional
        The coordinates of the nodes. They only help to order them for a factorisation.

    Attributes
    ----------
    starts, columns : int arrays
        The CSR structure: node i has the sorted neighbours ``columns[starts[i] : starts[i + 1]]``.
    symbolic : dict
        The cache of `symbolic_factorisation`.
    interface : mask ``(n,)``, or None
        The nodes that springs or like terms join, if the pattern has been widened for any.
    """

    interface: Array | None = None

    def __init__(
        self, layouts: Sequence[Sequence[Array]], count: int, positions: Array | None = None
    ) -> None:
        parts = [_incidence(nodes, count) for nodes in zip(*layouts, strict=True)]
        incidence = scipy.sparse.vstack(parts, format="csr") if len(parts) > 1 else parts[0]
        graph = incidence.T.tocsr() @ incidence + scipy.sparse.identity(count, bool, format="csr")
        self.set_graph(graph, np.empty((0, count)) if positions is None else positions)

    @classmethod
    def of_graph(cls, graph: Sparse, positions: Array) -> Self:
        """Return the pattern of a symmetric CSR matrix ``(n, n)`` that has all of its diagonal."""
        pattern = cls.__new__(cls)
        pattern.set_graph(graph, positions)
        return pattern

    def set_graph(self, graph: Sparse, positions: Array) -> None:
        """Initialise the pattern from `graph`. Only the constructors call this."""
        graph.sort_indices()
        self.starts = graph.indptr.astype(np.int64)
        self.columns = graph.indices.astype(np.int32)
        self.positions = positions
        self.symbolic: dict[bytes, Any] = {}
        self._expanded: dict[int, tuple[Array, Array]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the caches, which a copy fills anew."""
        return self.__dict__ | {"symbolic": {}, "templates": {}, "wider": {}}

    @property
    def count(self) -> int:
        """The number n of nodes."""
        return len(self.starts) - 1

    def rows(self) -> Array:
        """Return the node in whose row each entry of `columns` lies."""
        return np.repeat(np.arange(self.count, dtype=np.int32), np.diff(self.starts))

    @cached_property
    def wider(self) -> "dict[bytes, Pattern]":
        """The cache of `widening.widened`."""
        return {}

    @cached_property
    def templates(self) -> dict[int, Sparse]:
        """For each number of unknowns at a node, a small SciPy matrix with this pattern."""
        return {}

    @cached_property
    def diagonal(self) -> Array:
        """The slot of each node among its own neighbours, ``(n,)``."""
        return np.flatnonzero(self.rows() == self.columns) - self.starts[:-1]

    def diagonal_rows(self, dim: int) -> Array:
        """Return ``(n, dim)``: where the diagonal blocks' rows lie in ``data.reshape(-1, dim)``.

        They may be cached, so do not edit them.
        """
        rows = self._diagonal_rows.get(dim)
        if rows is None:
            starts = self.starts
            rows = (np.arange(dim)[:, None] * np.diff(starts) + starts[:-1] * dim + self.diagonal).T
            if len(self.columns) * dim * dim < _LARGE:
                self._diagonal_rows[dim] = rows
        return rows

    @cached_property
    def _diagonal_rows(self) -> dict[int, Array]:
        return {}

    def expanded(self, dim: int) -> tuple[Array, Array]:
        """Return `indptr` and `indices` of the scalar CSR matrix with `dim` unknowns at each node.

        They may be cached, so do not edit them.
        """
        if dim in self._expanded:
            return self._expanded[dim]
        size = len(self.columns) * dim * dim
        dtype = np.int32 if size < 2**31 else np.int64
        indices = (self.columns[:, None] * dtype(dim) + np.arange(dim, dtype=dtype)).ravel()
        indptr = (self.starts * dim).astype(dtype)
        if dim > 1:  # so far each node has one row, which SciPy's indexing now repeats
            count = len(indptr) - 1
            arrays = np.ones(len(indices), bool), indices, indptr
            one_row_each = scipy.sparse.csr_matrix(arrays, (count, count * dim))
            repeated = one_row_each[np.repeat(np.arange(count), dim)]
            indptr, indices = repeated.indptr, repeated.indices
        if size < _LARGE:
            self._expanded[dim] = indptr, indices
        return indptr, indices


class BlockMatrix:
    """A sparse matrix on a `pattern`, with `dim` unknowns at each node. It starts as zero.

    ``matrix @ x`` takes ``(n, dim)`` or ``(n * dim,)``, and returns the same shape.

    Attributes
    ----------
    data : array
        The entries, in the order of a scalar CSR matrix.
    shape : tuple
        ``(n * dim, n * dim)``.
    maximised : mask ``(n, dim)``, or None
        The free unknowns in which this Hessian's energy is a maximum: see `saddle.py`.
    """

    maximised: Array | None = None

    def __init__(self, pattern: Pattern, dim: int) -> None:
        self.pattern = pattern
        self.dim = dim
        self.data = np.zeros(len(pattern.columns) * dim * dim)
        self.shape = (pattern.count * dim,) * 2

    def add(self, rows: tuple[Array, int], columns: tuple[Array, int], local: Array) -> None:
        """Add the cell matrices `local`, ``(B, m, m′, k, k′, L)``, between two factors.

        `rows` holds the nodes ``(B, m, L)`` of the test factor, and the first of its k unknowns at
        a node. `columns` holds the same for the trial factor, with m′ and k′.
        """
        pattern = self.pattern
        _add_blocks(self.data, pattern.starts, pattern.columns, self.dim, *rows, *columns, local)

    def with_data(self, data: Array) -> Self:
        """Return a matrix of the same class and pattern whose entries are `data`, not a copy."""
        other = copy.copy(self)
        other.data = data
        vars(other).pop("_csr", None)  # the two must not share one SciPy matrix
        return other

    def absolute(self) -> Self:
        """Return the matrix of the absolute values of the entries."""
        return self.with_data(np.abs(self.data))

    def transposed(self) -> Self:
        """Return the transpose, with entries of its own on the same pattern, which is symmetric."""
        indptr, indices = self.pattern.expanded(self.dim)
        by_rows = scipy.sparse.csr_matrix((self.data, indices, indptr), shape=self.shape)
        return self.with_data(by_rows.tocsc().data)  # the CSC arrays of A are the CSR arrays of Aᵀ

    def diagonal_blocks(self) -> Array:
        """Return a copy of each node's block with itself, ``(n, dim, dim)``."""
        return self.data.reshape(-1, self.dim).take(self.pattern.diagonal_rows(self.dim), axis=0)

    def diagonal(self) -> Array:
        """Return a copy of the diagonal, ``(n, dim)``."""
        return np.einsum("kaa->ka", self.diagonal_blocks())

    def add_diagonal(self, entries: Array) -> None:
        """Add `entries`, ``(n, dim)``, to the diagonal."""
        rows = self.pattern.diagonal_rows(self.dim)
        self.data.reshape(-1, self.dim)[rows, np.arange(self.dim)] += entries

    def add_diagonal_blocks(self, blocks: Array) -> None:
        """Add `blocks`, ``(n, dim, dim)``, to each node's block with itself."""
        self.data.reshape(-1, self.dim)[self.pattern.diagonal_rows(self.dim)] += blocks

    @cached_property
    def _csr(self) -> Sparse:
        """The SciPy matrix that multiplies for a small one. A copy spares SciPy's checks."""
        templates = self.pattern.templates
        if self.dim not in templates:
            indptr, indices = self.pattern.expanded(self.dim)
            arrays = np.zeros(len(indices)), indices, indptr
            templates[self.dim] = scipy.sparse.csr_matrix(arrays, shape=self.shape)
        return copy.copy(templates[self.dim])

    def __matmul__(self, vector: Array) -> Array:
        if len(self.data) < _LARGE:
            self._csr.data = self.data  # which may have been replaced
            return (self._csr @ vector.ravel()).reshape(vector.shape)
        x = np.ascontiguousarray(vector).reshape(-1, self.dim)
        out = np.empty(x.shape)
        starts, columns = self.pattern.starts, self.pattern.columns
        in_order(
            range(0, len(x), _NODES_PER_TASK),
            work=lambda first: _multiply(self.data, starts, columns, x, out, first),
            merge=lambda _: None,
        )
        return out.reshape(vector.shape)

    def tocsr(self) -> Sparse:
        """Return a SciPy matrix that shares the data, and has its own copy of the indices."""
        indptr, indices = (each.copy() for each in self.pattern.expanded(self.dim))
        matrix = scipy.sparse.csr_matrix((self.data, indices, indptr), shape=self.shape)
        matrix.has_canonical_format = True
        return matrix
