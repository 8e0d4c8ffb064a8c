"""`Batch`: points in the cells of one part, arranged for vectorised kernels.

A batch has B blocks of L cells, with Q points in each cell. Its arrays end in the axis of the L
*lanes*, so that one SIMD instruction serves the same point of L cells. Their first axis has the
G = B · Q *groups*: group g is point ``g % Q`` of the cells in block ``g // Q``.

The functions below make the batches for integrals over cells and facets, and for single points.
Their argument `size` is about the largest number of points in a batch. With `padded`, the last
cell is repeated with dx = 0 until it fills its block, so that all batches have the same lanes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from skfem.refdom import RefLine, RefQuad, RefTri

from gfe_geom.compiler.codegen import LANES
from gfe_geom.compiler.program import lanewise
from gfe_geom.compiler.tensors import apply, transpose
from gfe_geom.exceptions import IllPosedError, PointError
from gfe_geom.geometry.protocols.lanes import to_lanes
from gfe_geom.interpolation.base import Shapes
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.cells.elements import facet_vertices, shape_functions
from gfe_geom.spaces.cells.embedding import left_inverse, measure
from gfe_geom.spaces.cells.jacobians import simplex_inverses
from gfe_geom.spaces.cells.lagrange import order_along_edges
from gfe_geom.spaces.cells.quadrature import quadrature
from gfe_geom.spaces.mesh.grid import Grid
from gfe_geom.spaces.mesh.part import Part
from gfe_geom.spaces.mesh.placement import Placement
from gfe_geom.spaces.mesh.topology import Facets
from gfe_geom.spaces.nodes.numbering import Layout

_POINT_LANES = 1024  # the most lanes in a batch of single points, each of which has its own φ
_MOST_CACHED = 4096  # entries of ∇φ; more are computed anew, which saves memory and costs little
_FACET_DEGREE_CAP = 8  # scikit-fem's ``maxdeg`` is a total degree, which is large on hexahedra
DEGREES_FOR_DATA = 2  # what a rule on facets adds to `product_degree`, for data and curved cells


@lanewise("qi, bq -> gi")
def _physical_gradients(reference: Array, inverse: Array) -> Array:
    """Return ∇φ = J⁺ᵀ ∂φ/∂ξ, for one shape function at one point."""
    return apply(transpose(inverse), reference)


class Selection(NamedTuple):
    """Which of `total` single points the lanes of a batch hold: their `indices` ``(L,)``."""

    indices: Array
    total: int


@dataclass(eq=False)
class Batch:
    """Q points in each of B · L cells of one part, with the geometry there.

    Attributes
    ----------
    index : int
        The index of `part` in the grid.
    cells : array ``(B, L)``
        Indices in the part.
    reference : array ``(r, Q, L)``, or ``(r, Q, 1)`` if all cells have the same points
        The coordinates ξ of the points.
    inverse : array ``(G, r, d, L)``, or ``(B, r, d, L)`` if it is constant in each cell
        The inverse J⁺ of the Jacobian.
    dx : array ``(G, L)``, optional
        The quadrature weights, times the measure of the cell or facet.
    normal : array ``(d, G, L)``, optional
        On facets, the outward unit normal; on the edge of a surface, the conormal.
    lumped : bool
        Whether the points are the nodes of the basis's element, as in `lumping.py`.
    first_node : int
        The local node that `nodes` and `shapes` list first. The others follow cyclically.
    selection : Selection, optional
        In a batch of single points, which of them it holds.
    other : Batch, optional
        In a form between two regions, the partner of each point, in a batch of the same shape.
    tables : dict
        The cache of shape functions, which batches with the same `reference` share.
    """

    index: int
    part: Part
    cells: Array
    reference: Array
    inverse: Array
    dx: Array | None = None
    normal: Array | None = None
    lumped: bool = False
    first_node: int = 0
    selection: Selection | None = None
    other: "Batch | None" = None
    tables: dict[Any, tuple[Array, Array]] = field(default_factory=dict)
    _nodes: dict[Layout, Array] = field(default_factory=dict)
    _shapes: dict[Layout, Shapes] = field(default_factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape ``(G, L)`` of an array with one number at each point."""
        return len(self.cells) * self.reference.shape[1], self.cells.shape[1]

    @property
    def ends(self) -> tuple["Batch", ...]:
        """This batch, and the `other` if it has one."""
        return (self,) if self.other is None else (self, self.other)

    def first_block(self) -> "Batch":
        """Return a batch of the first block alone, a cheap sample on which to trace a density."""
        points = self.reference.shape[1]
        return Batch(
            self.index,
            self.part,
            self.cells[:1],
            self.reference,
            self.inverse[: len(self.inverse) // len(self.cells)],
            dx=None if self.dx is None else self.dx[:points],
            normal=None if self.normal is None else self.normal[:, :points],
            lumped=self.lumped,
            first_node=self.first_node,
            selection=self.selection,
            other=None if self.other is None else self.other.first_block(),
        )

    def nodes(self, layout: Layout) -> Array:
        """Return the nodes ``(B, m, L)`` that the cells have in `layout`."""
        if layout not in self._nodes:
            nodes = layout.cell_nodes[self.index].take(self.cells, axis=1)
            nodes = np.roll(nodes, -self.first_node, axis=0)
            self._nodes[layout] = np.ascontiguousarray(nodes.swapaxes(0, 1), dtype=np.int32)
        return self._nodes[layout]

    def _tabulate(self, element: Any) -> tuple[Array, Array]:
        """Return the shape functions φ ``(Q, m, L)`` and ∂φ/∂ξ ``(Q, m, r, L)``, cached."""
        lanes = self.shape[1]
        key = (type(element), len(element.doflocs), lanes)
        if key not in self.tables:
            r, count, _ = self.reference.shape
            points = np.broadcast_to(self.reference, (r, count, lanes)).reshape(r, -1)
            phi, dphi = shape_functions(element, points)
            if self.lumped:  # exact zeros and ones, so that a lumped mass is exactly diagonal
                phi = np.where(np.abs(phi - phi.round()) < 1e-11, phi.round(), phi)
            self.tables[key] = to_lanes(phi.T, lanes), to_lanes(np.moveaxis(dphi, 2, 0), lanes)
        return self.tables[key]

    def shapes(self, layout: Layout) -> Shapes:
        """Return what an interpolation rule needs: the nodes, φ and ∇φ of `layout`."""
        if layout in self._shapes:
            return self._shapes[layout]
        phi, dphi = self._tabulate(layout.elements[self.index])
        if self.first_node:
            phi = np.roll(phi, -self.first_node, axis=1)
            dphi = np.roll(dphi, -self.first_node, axis=1)
        inverse = self.inverse.reshape(len(self.cells), -1, *self.inverse.shape[1:])
        shapes = Shapes(self.nodes(layout), phi, _physical_gradients(dphi, inverse))
        if shapes.gradients.size < _MOST_CACHED:
            self._shapes[layout] = shapes
        return shapes

    def positions(self) -> Array:
        """Return the coordinates ``(d, G, L)`` of the points."""
        shape_points = self.part.shape_points(self.cells)
        phi = self._tabulate(self.part.shape_element)[0]
        return np.einsum("aibl,qil->abql", shape_points, phi).reshape(-1, *self.shape)

    @property
    def directions(self) -> Any:
        """The names that `direction` takes."""
        return self.part.directions

    @property
    def placement(self) -> Placement:
        """Where the mesh lies in space."""
        return self.part.placement

    def direction(self, name: str) -> Array:
        """Return the unit ``"normal"`` or ``"tangent"`` of a surface or curve, ``(d, G, L)``."""
        cells = self.cells.repeat(len(self.inverse) // len(self.cells), axis=0)
        vectors = self.part.direction(name, cells, np.moveaxis(self.inverse, 3, 1))
        return np.moveaxis(vectors, 2, 0).repeat(self.shape[0] // len(cells), axis=1)

    def cell_of(self, point: int) -> int:
        """Return the number in the whole mesh of the cell that holds the point g · L + l."""
        group, lane = divmod(point, self.shape[1])
        return self.part.number(self.cells[group // self.reference.shape[1], lane])

    def counted(self, array: Array) -> Array:
        """Return `array` ``(..., G, L)`` with zeros in ghost cells, for a sum over all ranks."""
        if self.part.origin is None:
            return array
        own = self.part.origin.own[self.cells]
        if own.all():
            return array
        return array * own.repeat(array.shape[-2] // len(own), axis=0)

    def ill_posed(self, error: PointError) -> IllPosedError:
        """Return the user's error for a failure at one of the points, which names its cell."""
        cell = self.cell_of(error.index)
        advice = error.advice or (
            "Refine the mesh or use smoother data. If the field has a true defect there, or is as "
            "rough as noise, make the space with interpolation='nonconforming'."
        )
        return IllPosedError(
            f"The nodal values of cell {cell} cannot be interpolated: {error}. {advice}", cell
        )

    def by_cell(self, array: Array) -> Array:
        """Rearrange ``(G, ..., L)`` to ``(B · L, Q, ...)``, in the order of ``cells.ravel()``."""
        blocks = array.reshape(len(self.cells), -1, *array.shape[1:])
        return np.moveaxis(blocks, -1, 1).reshape(self.cells.size, *blocks.shape[1:-1])


def in_groups(array: Array, lanes: int) -> Array:
    """Rearrange ``(B · L, Q, ...)`` to ``(G, ..., L)``. This is the inverse of `Batch.by_cell`."""
    blocks = to_lanes(array, lanes)
    return blocks.reshape(-1, *blocks.shape[2:])


def _blocks(cells: Array, count: int, padded: bool) -> Iterator[tuple[Array, Array]]:
    """Yield cells ``(B, L)``, about `count` at a time, and a mask ``(B · L, 1)`` of the real ones.

    With `padded`, the last cell is repeated to fill its block. Otherwise that block is narrower.
    """
    lanes = LANES if padded else max(1, min(LANES, count))
    stride = lanes * max(1, count // lanes)
    full_blocks, left_over = divmod(len(cells), lanes)
    if padded and left_over:
        full_blocks += 1
    end = full_blocks * lanes
    for start in range(0, end, stride):
        indices = np.arange(start, min(start + stride, end)).reshape(-1, lanes)
        yield cells.take(indices, mode="clip"), indices.reshape(-1, 1) < len(cells)
    if end < len(cells):
        yield cells[None, end:], np.ones((left_over, 1), bool)


def _cell_geometry(part: Part) -> Callable[[Array], tuple[Array, Array]]:
    """Return the function from k cells to J⁺ ``(r, d, k, Q or 1)`` and dx ``(k, Q)`` in them."""
    basis = part.basis

    def of_simplices(cells: Array) -> tuple[Array, Array]:
        inverse, determinant = simplex_inverses(part.mesh, cells)
        return inverse[..., None], np.outer(basis.W, np.abs(determinant)).T

    if part.is_plain:
        return of_simplices
    inverses = basis.mapping.invA[..., None] if part.affine else basis.mapping.invDF(basis.X)
    return lambda cells: (inverses[:, :, cells], basis.dx[cells])


def quadrature_batches(
    grid: Grid, cells: list[Array] | None, size: int, padded: bool
) -> list[Batch]:
    """Return the bases' own quadrature, on the given `cells` of each part or, for None, on all."""
    batches = []
    for index, part in enumerate(grid.parts):
        basis = part.basis
        tables: dict[Any, Any] = {}
        geometry = _cell_geometry(part)
        chosen = np.arange(part.count, dtype=np.int32) if cells is None else cells[index]
        for block, is_real in _blocks(chosen, size // len(basis.W), padded):
            lanes = block.shape[1]
            inverse, dx = geometry(block.ravel())
            inverse = in_groups(np.moveaxis(inverse, (0, 1), (2, 3)), lanes)
            dx = in_groups(dx * is_real, lanes)
            batches.append(
                Batch(index, part, block, basis.X[..., None], inverse, dx, tables=tables)
            )
    return batches


def cell_batches(
    grid: Grid,
    index: int,
    cells: Array,
    reference: Array,
    weights: Array,
    size: int,
    padded: bool = False,
) -> Iterator[Batch]:
    """Yield a rule of points ``(r, Q)`` and weights ``(Q,)`` on some cells of the part `index`."""
    part = grid.parts[index]
    tables: dict[Any, Any] = {}
    for block, is_real in _blocks(cells, size // len(weights), padded):
        lanes = block.shape[1]
        jacobian = part.map(block.ravel(), reference)[1]
        dx = in_groups(measure(jacobian) * weights * is_real, lanes)
        inverse = in_groups(left_inverse(jacobian), lanes)
        yield Batch(index, part, block, reference[..., None], inverse, dx, tables=tables)


def product_degree(part: Part) -> int:
    """Return the degree of quadrature for a product of two shape functions on a facet."""
    element = part.basis.elem
    return max(min(2 * element.maxdeg, _FACET_DEGREE_CAP), 2 * order_along_edges(element))


def facet_rule(part: Part, vertices: Sequence[int]) -> tuple[Array, Array]:
    """Return points ``(r, Q)`` and weights on the reference facet with these `vertices`."""
    degree = product_degree(part) + DEGREES_FOR_DATA
    corners = part.refdom.p[:, vertices]
    r, count = corners.shape
    if r == 1:
        return corners, np.ones(1)
    points, weights = quadrature({2: RefLine, 3: RefTri, 4: RefQuad}[count], degree)
    neighbours = [1] if r == 2 else [1, -1]  # of the first corner
    edges = corners[:, neighbours] - corners[:, :1]
    return corners[:, :1] + edges @ points, weights * np.sqrt(np.linalg.det(edges.T @ edges))


def facet_batches(grid: Grid, facets: Facets, size: int, padded: bool) -> list[Batch]:
    """Return quadrature on `facets`, by Nanson's formula n ds = |det J| J⁻ᵀ N dS.

    N and dS are the unit normal and the measure of the facet in the reference cell.
    """
    batches = []
    for index, (part, masks) in enumerate(zip(grid.parts, facets, strict=True)):
        for local, vertices in enumerate(facet_vertices(part.refdom)):
            rule = facet_rule(part, vertices)
            cells = np.nonzero(masks[local])[0]
            for batch in cell_batches(grid, index, cells, *rule, size, padded):
                normal = np.einsum("j,gjkl->kgl", part.half_spaces[0][local], batch.inverse)
                stretch = np.linalg.norm(normal, axis=0)
                batch.normal = normal / stretch
                batch.dx = batch.dx * stretch
                batches.append(batch)
    return batches


def point_batches(
    grid: Grid, cells: Array, reference: Array, size: int
) -> Iterator[tuple[Array, Batch]]:
    """Yield batches of single points, each after the indices of its points.

    The points are given by their `cells` ``(k,)`` in the grid, and their coordinates ``(r, k)``
    there. A batch has one group, with a lane for each point, and no dx.
    """
    lanes = min(size, _POINT_LANES)
    for index, part in enumerate(grid.parts):
        in_part = np.nonzero((cells >= part.offset) & (cells < part.offset + part.count))[0]
        for start in range(0, len(in_part), lanes):
            indices = in_part[start : start + lanes]
            local = cells[indices] - part.offset
            xi = reference[:, indices]
            jacobian = part.map_each(part.shape_points(local), xi)[1]
            inverse = to_lanes(left_inverse(jacobian), len(indices))
            batch = Batch(index, part, local[None], xi[:, None], inverse)
            batch.selection = Selection(indices, len(cells))
            yield indices, batch
