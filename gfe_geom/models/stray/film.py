"""The stray field of a film in which the magnetisation M does not vary across the thickness t.

The energy is μ₀/2 times ⟨∇·M, K ∇·M⟩ + t ∫ M_z² - ⟨∇M_z, K ∇M_z⟩, with the `Kernel` K. These
derivatives are *charges*: a constant in each triangle, and a linear one on each edge where M jumps.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from gfe_geom.models.stray.edges import Kernel, cells_with_cells, lines_with_all
from gfe_geom.models.stray.lattice import REACH, Lattice, choose_spacing
from gfe_geom.models.stray.segments import Segments
from gfe_geom.models.stray.simplices import Simplices, diameters, gauss, triangle_rule
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.jit import kernel


@kernel
def _add_product(starts: Array, columns: Array, data: Array, x: Array, out: Array) -> None:
    """Add a CSR matrix times three columns. SciPy takes four times as long.

    Two sums take turns, so that no addition waits for the one before it.
    """
    one, two = np.uint64(1), np.uint64(2)
    for row in range(len(out)):
        a, b, c, d, e, f = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        entry, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        while entry + one < end:
            s, i = data[entry], np.uint32(columns[entry])
            t, j = data[entry + one], np.uint32(columns[entry + one])
            a, b, c = a + s * x[i, 0], b + s * x[i, 1], c + s * x[i, 2]
            d, e, f = d + t * x[j, 0], e + t * x[j, 1], f + t * x[j, 2]
            entry += two
        if entry < end:
            s, i = data[entry], np.uint32(columns[entry])
            a, b, c = a + s * x[i, 0], b + s * x[i, 1], c + s * x[i, 2]
        out[row, 0] += a + d
        out[row, 1] += b + e
        out[row, 2] += c + f


def _times(matrix: Sparse, x: Array, out: Array | None = None) -> Array:
    out = np.zeros((matrix.shape[0], 3)) if out is None else out
    _add_product(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(x), out)
    return out


class Edges:
    """`sides` is 1 where an edge's normal leaves a cell, and -1 where it enters."""

    def __init__(self, mesh: Simplices) -> None:
        self.nodes, index = mesh.facets()
        points = mesh.points @ [1, 1j]
        self.starts = points[self.nodes[:, 0]]
        self.vectors = points[self.nodes[:, 1]] - self.starts
        signs = np.sign(((points[mesh.cells] - self.starts[index]) / self.vectors[index]).imag)
        cells = np.arange(len(index)).repeat(3)
        self.sides = scipy.sparse.csr_matrix((signs.ravel(), (index.ravel(), cells)))

    def charged(self, saturation: Array) -> Array:
        """Those across which the `saturation` of the cells jumps."""
        return np.flatnonzero(np.abs(self.sides @ saturation) > 1e-12 * saturation.max())


class Film:
    """K between the charges of all cells, and then two for each `charged` edge."""

    def __init__(self, mesh: Simplices, thickness: float, charged: Array) -> None:
        self.mesh, self.thickness, self.charged, self.edges = mesh, thickness, charged, Edges(mesh)
        corners, edges = mesh.points[mesh.cells], self.edges
        used, sizes = corners.reshape(-1, 2), diameters(corners)
        spacing = choose_spacing(corners.mean(axis=1), sizes, used)
        split = Kernel(thickness, REACH * spacing)
        segments = Segments.of(edges.starts, edges.vectors, 1.7 * spacing)
        mixed, lines = lines_with_all(split, segments, edges.sides, charged)
        cells = cells_with_cells(split, segments, edges.sides)
        rows = [[cells, mixed.T.tocsr()], [mixed.tocsr(), lines.tocsr()]]
        self.near = scipy.sparse.bmat(rows, format="csr")
        self.lattice = Lattice(used, spacing, split.smooth)
        moments = [self._of_cells(corners, sizes), self._of_lines(segments)]
        self.gather = scipy.sparse.vstack(moments, format="csr")
        self.spread = self.gather.T.tocsr()

    def _of_cells(self, corners: Array, sizes: Array) -> Sparse:
        counts, areas = (1.5 * sizes / self.lattice.spacing).astype(int) + 2, self.mesh.volumes()
        blocks = []
        for count in np.unique(counts):
            (points, weights), chosen = triangle_rule(count), counts == count
            blocks.append(
                self.lattice.moments(points @ corners[chosen], areas[chosen, None] * weights)
            )
        return scipy.sparse.vstack(blocks, format="csr")[counts.argsort(kind="stable").argsort()]

    def _of_lines(self, segments: Segments) -> Sparse:
        lines, (x, weights) = np.flatnonzero(np.isin(segments.edges, self.charged)), gauss(4)
        points = (segments.starts[lines, None] + segments.vectors[lines, None] * x).repeat(2, 0)
        weights = (
            segments.hats(lines, x)[:, :, 0] * weights * np.abs(segments.vectors[lines, None, None])
        )
        pieces = self.lattice.moments(np.dstack([points.real, points.imag]), weights.reshape(-1, 4))
        rows = (2 * np.searchsorted(self.charged, segments.edges[lines])[:, None] + [0, 1]).ravel()
        return scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows))))) @ pieces

    def potentials(self, charges: Array) -> Array:
        """K times three columns of charges."""
        far = self.lattice(np.ascontiguousarray(_times(self.spread, charges).T))
        return _times(self.gather, far.T, _times(self.near, charges))

    def action(self, saturation: Array) -> Callable[[Array], Array]:
        """From m ``(n, 3)`` to the derivative of the energy over μ₀, for Mₛ in each cell."""
        mesh, edges, charged, n = self.mesh, self.edges, self.charged, len(self.mesh.points)
        jumps = 1j * edges.vectors[charged] / np.abs(edges.vectors[charged])
        jumps = (jumps * (edges.sides @ saturation)[charged]).repeat(2)
        slopes = (saturation[:, None] * (mesh.gradients() @ [1, 1j])).ravel()
        count = len(saturation)
        rows = np.r_[np.arange(count).repeat(3), count + np.arange(len(jumps))]
        nodes = np.r_[mesh.cells.ravel(), edges.nodes[charged].ravel()]
        both = np.r_[slopes, jumps]
        # The three columns are ∂ₓMₓ + ∂ᵧMᵧ, ∂ₓM_z and ∂ᵧM_z.
        places = (3 * rows + np.c_[[0, 0, 1, 2]]).ravel(), (3 * nodes + np.c_[[0, 1, 2, 2]]).ravel()
        values = np.tile(np.r_[both.real, both.imag], 2)
        charges = scipy.sparse.csr_matrix((values, places), (3 * (rows[-1] + 1), 3 * n))
        charges.eliminate_zeros()
        back = (scipy.sparse.diags(np.tile([1.0, 1, -1], n)) @ charges.T).tocsr()
        local = (self.thickness * saturation**2 * mesh.volumes())[:, None, None] * (1 + np.eye(3))
        places = mesh.cells.repeat(3, axis=1).ravel(), np.tile(mesh.cells, 3).ravel()
        mass = scipy.sparse.csr_matrix((local.ravel() / 12, places), (n, n))

        def apply(m: Array) -> Array:
            potentials = self.potentials((charges @ m.ravel()).reshape(-1, 3))
            forces = (back @ potentials.ravel()).reshape(-1, 3)
            forces[:, 2] += mass @ m[:, 2]
            return forces

        return apply
