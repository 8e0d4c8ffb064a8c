"""The stray field of a film in which the magnetisation M does not vary across the thickness t.

With the `FilmKernel` K and derivatives in the plane, the energy is::

    (μ₀/2) (⟨∇·M, K ∇·M⟩ + t ∫ M_z² - ⟨∇M_z, K ∇M_z⟩)

These derivatives are the *charges*. Each has a constant in every triangle, and a linear line charge
on every *charged* edge, across which M jumps. A vector of charges lists the triangles, and then the
two ends of each charged edge. Points and vectors of the plane are often complex numbers x + iy.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from gfe_geom.models.stray.edges import FilmKernel, near_field_of_cells, near_field_of_lines
from gfe_geom.models.stray.lattice import CUTOFF_SPACINGS, Lattice, choose_spacing, copy_columns
from gfe_geom.models.stray.products import COLUMNS, product, symmetric_product, transposed_product
from gfe_geom.models.stray.segments import Segments
from gfe_geom.models.stray.simplices import Simplices, diameters, gauss, triangle_rule
from gfe_geom.runtime.aliases import Array, Sparse

# A smaller jump of Mₛ, relative to its largest value, is a rounding error.
_JUMP_TOLERANCE = 1e-12
# The longest segment, in lattice spacings, on which a short Gauss rule resolves both fields.
_LONGEST_SEGMENT = 1.7
# To integrate the B-splines, a segment gets a fixed number of Gauss points. A triangle gets two
# along each direction, and more for each lattice spacing of its diameter.
_POINTS_PER_SEGMENT = 4
_POINTS_PER_SPACING = 1.5

_UNIT_MASS = (1 + np.eye(3)) / 12  # the mass matrix of a linear triangle of area one

# The charges have the columns ∂ₓMₓ + ∂ᵧMᵧ, ∂ₓM_z and ∂ᵧM_z, and a fourth of zeros. This matrix
# takes M to the row whose ∂ₓ enters them, followed by the row whose ∂ᵧ does.
_TO_OPERANDS = np.zeros((3, 2 * COLUMNS))
_TO_OPERANDS[[0, 2, 1, 2], [0, 1, COLUMNS, COLUMNS + 2]] = 1
_SIGNS = np.array([1.0, -1, -1, 0])  # of the columns in the energy
_FROM_OPERANDS = (_TO_OPERANDS * np.tile(_SIGNS, 2)).T.copy()


def _charges(charge_matrix: Sparse, m: Array) -> Array:
    """Return the charges ``(charges, 4)`` of `m` ``(n, 3)``, by a `_charge_matrix`."""
    return product(charge_matrix, (m @ _TO_OPERANDS).reshape(-1, COLUMNS))


def _half(symmetric: Sparse) -> Sparse:
    """Return the triangular matrix U, for which `symmetric` is U + Uᵀ."""
    diagonal = scipy.sparse.diags(symmetric.diagonal() / 2)
    return scipy.sparse.triu(symmetric, 1, format="csr") + diagonal


class FilmEdges:
    """All edges of a mesh of triangles. An edge's normal is -i times its direction.

    Attributes
    ----------
    nodes : array ``(edges, 2)``
    starts, vectors : complex arrays ``(edges,)``
        The first node of each edge, and the vector to its second.
    incidence : sparse ``(edges, cells)``
        1 where an edge's normal leaves a cell, and -1 where it enters one.
    """

    def __init__(self, mesh: Simplices) -> None:
        self.nodes, opposite = mesh.facets()
        points = mesh.points @ [1, 1j]
        self.starts = points[self.nodes[:, 0]]
        self.vectors = points[self.nodes[:, 1]] - self.starts
        # The normal leaves a cell whose third corner lies to the left of the edge.
        to_corner = points[mesh.cells] - self.starts[opposite]
        signs = np.sign((to_corner / self.vectors[opposite]).imag)
        cells = np.arange(len(opposite)).repeat(3)
        self.incidence = scipy.sparse.csr_matrix((signs.ravel(), (opposite.ravel(), cells)))

    def charged(self, saturation: Array) -> Array:
        """Return the numbers of the edges across which the `saturation` of the cells jumps."""
        jumps = self.incidence @ saturation
        return np.flatnonzero(np.abs(jumps) > _JUMP_TOLERANCE * saturation.max())


class FilmOperator:
    """The kernel K between the charges of a film, whose `charged` edges are given by number.

    Attributes
    ----------
    near_half : sparse ``(charges, charges)``
        The matrix U, for which the near field is U + Uᵀ.
    from_lattice : sparse ``(charges, lattice points)``
        The integral of each B-spline against each charge.
    """

    def __init__(self, mesh: Simplices, thickness: float, charged: Array) -> None:
        self.mesh = mesh
        self.thickness = thickness
        self.charged = charged
        self.edges = edges = FilmEdges(mesh)
        corners = mesh.points[mesh.cells]
        points = corners.reshape(-1, 2)
        sizes = diameters(corners)
        spacing = choose_spacing(corners.mean(axis=1), sizes, points)
        film_kernel = FilmKernel(thickness, CUTOFF_SPACINGS * spacing)
        segments = Segments.from_edges(edges.starts, edges.vectors, _LONGEST_SEGMENT * spacing)

        line_cell, line_line = near_field_of_lines(film_kernel, segments, edges.incidence, charged)
        cell_cell = near_field_of_cells(film_kernel, segments, edges.incidence)
        blocks = [[_half(cell_cell), None], [line_cell.tocsr(), _half(line_line)]]
        self.near_half = scipy.sparse.bmat(blocks, format="csr")

        self.lattice = Lattice(points, spacing, film_kernel.far)
        moments = [self._cell_moments(corners, sizes), self._line_moments(segments)]
        self.from_lattice = scipy.sparse.vstack(moments, format="csr")

    def _cell_moments(self, corners: Array, sizes: Array) -> Sparse:
        """Return the integrals of the B-splines over the triangles, whose diameters are `sizes`."""
        counts = (_POINTS_PER_SPACING * sizes / self.lattice.spacing).astype(int) + 2
        areas = self.mesh.volumes()
        blocks = []
        for count in np.unique(counts):
            points, weights = triangle_rule(count)
            chosen = counts == count
            blocks.append(
                self.lattice.moments(points @ corners[chosen], areas[chosen, None] * weights)
            )
        row_of_cell = counts.argsort(kind="stable").argsort()  # the blocks are sorted by count
        return scipy.sparse.vstack(blocks, format="csr")[row_of_cell]

    def _line_moments(self, segments: Segments) -> Sparse:
        """Return the integrals of the B-splines against both line charges of each charged edge."""
        lines = np.flatnonzero(np.isin(segments.edges, self.charged))
        x, weights = gauss(_POINTS_PER_SEGMENT)
        # Each segment has two rows, one for each shape function of its edge.
        points = (segments.starts[lines, None] + segments.vectors[lines, None] * x).repeat(2, 0)
        lengths = np.abs(segments.vectors[lines, None, None])
        weights = segments.shape_functions(lines, x)[:, :, 0] * weights * lengths
        by_segment = self.lattice.moments(
            np.dstack([points.real, points.imag]), weights.reshape(-1, _POINTS_PER_SEGMENT)
        )
        rows = (2 * np.searchsorted(self.charged, segments.edges[lines])[:, None] + [0, 1]).ravel()
        sum_by_edge = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        return sum_by_edge @ by_segment

    def potentials(self, charges: Array) -> Array:
        """Return K times each column of `charges` ``(charges, 4)``, of which the last is zero."""
        on_lattice = transposed_product(self.from_lattice, charges)
        copy_columns(self.lattice(on_lattice[:, :3]), on_lattice)
        potentials = product(self.from_lattice, on_lattice)
        potentials += symmetric_product(self.near_half, charges)
        return potentials

    def _charge_matrix(self, saturation: Array, jumps: Array) -> Sparse:
        """Return the matrix ``(charges, 2 n)`` of ∂ₓ(Mₛ φ) and ∂ᵧ(Mₛ φ), for each shape function φ.

        `jumps` are those of the `saturation` across all edges.
        """
        mesh, edges, charged = self.mesh, self.edges, self.charged
        cell_count = len(saturation)
        # The gradient of Mₛ φ for each shape function φ, as a complex number: in the cells, and as
        # a line charge on the edges.
        in_cells = (saturation[:, None] * (mesh.gradients() @ [1, 1j])).ravel()
        minus_normals = 1j * edges.vectors[charged] / np.abs(edges.vectors[charged])
        on_edges = (minus_normals * jumps[charged]).repeat(2)
        gradients = np.r_[in_cells, on_edges]
        charge = np.r_[np.arange(cell_count).repeat(3), cell_count + np.arange(len(on_edges))]
        node = np.r_[mesh.cells.ravel(), edges.nodes[charged].ravel()]
        rows = np.tile(charge, 2)
        columns = np.r_[2 * node, 2 * node + 1]
        values = np.r_[gradients.real, gradients.imag]
        shape = charge[-1] + 1, 2 * len(mesh.points)
        matrix = scipy.sparse.csr_matrix((values, (rows, columns)), shape)
        matrix.eliminate_zeros()
        return matrix

    def action(self, saturation: Array) -> Callable[[Array], Array]:
        """Return the map from m ``(n, 3)`` to the derivative of the energy over μ₀.

        `saturation` holds Mₛ for each cell.
        """
        mesh = self.mesh
        n = len(mesh.points)
        to_charges = self._charge_matrix(saturation, self.edges.incidence @ saturation)
        # The mass matrix of the local term t ∫ M_z².
        weights = self.thickness * saturation**2 * mesh.volumes()
        cell_matrices = weights[:, None, None] * _UNIT_MASS
        indices = mesh.cells.repeat(3, axis=1).ravel(), np.tile(mesh.cells, 3).ravel()
        mass = scipy.sparse.csr_matrix((cell_matrices.ravel(), indices), (n, n))

        def apply(m: Array) -> Array:
            potentials = self.potentials(_charges(to_charges, m))
            forces = transposed_product(to_charges, potentials).reshape(n, -1) @ _FROM_OPERANDS
            forces[:, 2] += mass @ m[:, 2]
            return forces

        return apply

    def saturation_gradient(self, saturation: Array, a: Array, m: Array) -> Array:
        """Return the derivative of ``a · action(saturation)(m)`` in each cell's `saturation`.

        Each charge is proportional to the Mₛ of its cell, or to the jump across its edge.
        """
        incidence = self.edges.incidence
        count = len(saturation)
        to_charges = self._charge_matrix(saturation, incidence @ saturation)
        to_unit_charges = self._charge_matrix(np.ones(count), np.ones(incidence.shape[0]))
        by_charge = np.zeros(self.near_half.shape[0])
        for first, second in ((a, m), (m, a)):
            potentials = self.potentials(_charges(to_charges, second))
            by_charge += (_charges(to_unit_charges, first) * potentials) @ _SIGNS
        by_edge = by_charge[count:].reshape(-1, 2).sum(axis=1)
        cells = self.mesh.cells
        products = np.einsum("ci,ij,cj->c", a[cells, 2], _UNIT_MASS, m[cells, 2])
        local = 2 * self.thickness * saturation * self.mesh.volumes() * products
        return by_charge[:count] + by_edge @ incidence[self.charged] + local
