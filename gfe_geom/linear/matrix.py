"""The sparsity pattern of a mesh, built once, and sums of cell matrices into it."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.jit import kernel
from gfe_geom.runtime.threads import in_order

_ROWS_AT_ONCE = 16384


@kernel
def _expand(starts: Array, columns: Array, dim: int, indptr: Array, indices: Array) -> None:
    """The CSR structure in which each pair of nodes holds a dim × dim block."""
    place = 0
    for node in range(len(starts) - 1):
        for a in range(dim):
            indptr[node * dim + a] = place
            for entry in range(starts[node], starts[node + 1]):
                for b in range(dim):
                    indices[place] = columns[entry] * dim + b
                    place += 1
    indptr[-1] = place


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
    blocks, m_rows, n_rows, m_columns, n_columns, lanes = local.shape
    for block in range(blocks):
        for i in range(m_rows):
            for l in range(lanes):
                row = row_nodes[block, i, l]
                start, count = starts[row], starts[row + 1] - starts[row]
                for j in range(m_columns):
                    column, slot, span = column_nodes[block, j, l], 0, count
                    while span > 1:
                        half = span // 2
                        slot += half * (columns[start + slot + half] <= column)
                        span -= half
                    for a in range(n_rows):
                        place = (
                            start * dim + (row_offset + a) * count + slot
                        ) * dim + column_offset
                        for b in range(n_columns):
                            data[place + b] += local[block, i, a, j, b, l]


@kernel
def _diagonal_blocks(data: Array, starts: Array, columns: Array, dim: int) -> Array:
    blocks = np.empty((len(starts) - 1, dim, dim))
    for node in range(len(blocks)):
        start, count, slot = starts[node], starts[node + 1] - starts[node], 0
        while columns[start + slot] != node:
            slot += 1
        for a in range(dim):
            for b in range(dim):
                blocks[node, a, b] = data[(start * dim + a * count + slot) * dim + b]
    return blocks


@kernel
def _multiply(data: Array, starts: Array, columns: Array, x: Array, out: Array, first: int) -> None:
    dim = np.uint64(x.shape[1])
    for node in range(first, min(first + _ROWS_AT_ONCE, len(x))):
        place = np.uint64(starts[node]) * dim * dim
        for a in range(dim):
            total = 0.0
            for entry in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
                column = np.uint64(columns[entry])
                for b in range(dim):
                    total += data[place + b] * x[column, b]
                place += dim
            out[node, a] = total


@kernel
def add_vectors(total: Array, nodes: Array, offset: int, local: Array) -> None:
    """Add cell vectors ``(B, m, n, L)`` to the columns from `offset` of ``(nodes, dim)``."""
    blocks, m, n, lanes = local.shape
    for block in range(blocks):
        for i in range(m):
            for l in range(lanes):
                for a in range(n):
                    total[nodes[block, i, l], offset + a] += local[block, i, a, l]


class Pattern:
    """Which nodes share a cell, as the `starts` and sorted `columns` of a CSR matrix."""

    def __init__(self, layouts: Sequence[Sequence[Array]], count: int) -> None:
        """Each layout has the nodes ``(m, cells)`` of each part of the mesh."""
        incidence = []
        for parts in zip(*layouts, strict=True):
            nodes = np.vstack(parts).T
            arrays = (
                np.ones(nodes.size, bool),
                nodes.ravel(),
                np.arange(len(nodes) + 1) * nodes.shape[1],
            )
            incidence.append(scipy.sparse.csr_matrix(arrays, shape=(len(nodes), count)))
        cells = scipy.sparse.vstack(incidence, format="csr")
        graph = cells.T.tocsr() @ cells + scipy.sparse.identity(count, bool, format="csr")
        graph.sort_indices()
        self.starts, self.columns = graph.indptr.astype(np.int64), graph.indices.astype(np.int32)


class BlockMatrix:
    """A matrix on a `Pattern` with `dim` unknowns a node. Its `data` is in the order of CSR."""

    def __init__(self, pattern: Pattern, dim: int) -> None:
        self._structure = pattern.starts, pattern.columns, dim
        self.data = np.zeros(len(pattern.columns) * dim * dim)
        self.shape = ((len(pattern.starts) - 1) * dim,) * 2

    def add(self, rows: tuple[Array, int], columns: tuple[Array, int], local: Array) -> None:
        """Add cell matrices ``(B, m, n, m′, n′, L)``, given each side's nodes and first unknown."""
        _add_blocks(self.data, *self._structure, *rows, *columns, local)

    def diagonal_blocks(self) -> Array:
        """Each node's block with itself, ``(nodes, dim, dim)``."""
        return _diagonal_blocks(self.data, *self._structure)

    def __matmul__(self, vector: Array) -> Array:
        x = np.ascontiguousarray(vector).reshape(-1, self._structure[2])
        out = np.empty(x.shape)
        in_order(
            range(0, len(x), _ROWS_AT_ONCE),
            lambda first: _multiply(self.data, *self._structure[:2], x, out, first),
            lambda _: None,
        )
        return out.reshape(vector.shape)

    def tocsr(self) -> Sparse:
        """The same as a scipy matrix, which shares the data and owns its structure."""
        kind = np.int32 if len(self.data) < 2**31 else np.int64
        indptr, indices = np.empty(self.shape[0] + 1, kind), np.empty(len(self.data), kind)
        _expand(*self._structure, indptr, indices)
        matrix = scipy.sparse.csr_matrix((self.data, indices, indptr), shape=self.shape)
        matrix.has_canonical_format = True
        return matrix
