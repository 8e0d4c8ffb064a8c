"""`Part`: the cells of one type, and their isoparametric map x(ξ) from the reference cell."""

from typing import Any, NamedTuple

import numpy as np
from skfem.mapping import MappingAffine

from gfe_geom.runtime.aliases import Array, Basis
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.spaces.cells.elements import shape_functions
from gfe_geom.spaces.cells.embedding import area_vector, is_embedded
from gfe_geom.spaces.cells.jacobians import shape_nodes, simplex_determinants
from gfe_geom.spaces.cells.lagrange import order_along_edges
from gfe_geom.spaces.mesh.orientation import Orientation
from gfe_geom.spaces.mesh.placement import Placement

# A basis's mapping may differ from ours by these shares of a cell's size and of its coordinates.
_MAPPING_TOLERANCE = 1e-6
_COORDINATE_ROUNDING = 1e-12


class Origin(NamedTuple):
    """Where the cells that one MPI rank holds of a part lie in the whole mesh."""

    part: int  # the index of the part in the whole mesh
    offset: int  # the number of that part's first cell
    total: int  # how many cells that part has
    cells: Array  # the index in that part of each of the rank's cells, rising
    own: Array  # a mask of the cells that the rank owns; the others are ghosts


class Part:
    """The cells of one type in a possibly mixed mesh, with the scikit-fem basis on them.

    Methods take cells by their index in the part.

    Attributes
    ----------
    offset, count : int
        The number in the `Grid` of the part's first cell, and how many cells it has.
    origin : Origin or None
        Given if the part is one MPI rank's share of a larger one.
    placement : Placement
        That of the whole mesh, which the `Grid` sets.
    dim, coordinates : int
        The dimension r of the cells, and the number d of coordinates of a point.
    embedded : bool
        Whether the part is a surface or curve, with r < d.
    shape_element : skfem.Element
        The element of the cells' map, whose order may differ from that of the basis.
    affine : bool
        Whether the Jacobian is constant in each cell.
    is_plain : bool
        Whether the cells are affine and not embedded, so that their Jacobians are square.
    orientation : Orientation
        The orientation of the whole mesh, which the `Grid` sets if that is embedded.
    """

    orientation: Orientation
    placement: Placement

    def __init__(self, basis: Basis, offset: int, origin: Origin | None = None) -> None:
        self.basis = basis
        self.mesh = basis.mesh
        self.offset = offset
        self.origin = origin
        self.count: int = self.mesh.nelements
        self.refdom = self.mesh.refdom
        self.dim: int = self.refdom.dim()
        self.shape_element = self.mesh.elem()
        self.coordinates = len(self.mesh.doflocs)
        self.embedded = is_embedded(self.mesh)
        self.affine = (
            bool(self.mesh.affine) if self.embedded else isinstance(basis.mapping, MappingAffine)
        )
        self.is_plain = self.affine and not self.embedded
        self._check_volumes()
        self._check_mapping()

    def _check_volumes(self) -> None:
        """Raise if a cell is degenerate."""
        with np.errstate(all="ignore"):
            volumes = np.abs(simplex_determinants(self.mesh) if self.is_plain else self.basis.dx)
        if not (volumes.min() > 0 and np.isfinite(volumes.max())):
            degenerate = ~(volumes > 0) | ~np.isfinite(volumes)
            cell = self.number(np.nonzero(degenerate)[0][0])
            raise ValueError(f"Cell {cell} is degenerate: it has no volume, or NaN for a vertex.")

    def _check_mapping(self) -> None:
        """Raise if the basis maps the first cell elsewhere than the mesh's points do."""
        if self.basis.mapping is self.mesh.mapping():  # which would tabulate all cells for one
            return
        first = np.array([0])
        ours = self.map(first, self.basis.X)[0]
        theirs = self.basis.mapping.F(self.basis.X, tind=first)
        size = np.ptp(self.shape_points(first), axis=1).max()
        allowed = _MAPPING_TOLERANCE * size + _COORDINATE_ROUNDING * np.abs(ours).max()
        if np.abs(ours - theirs).max() > allowed:
            raise ValueError("The basis has a mapping of its own. Move the mesh's points instead.")

    def numbers(self, cells: Any) -> Any:
        """Return the numbers that `cells` have in the whole mesh, over all parts and ranks."""
        origin = self.origin
        return cells + self.offset if origin is None else origin.cells[cells] + origin.offset

    def number(self, cell: Any) -> int:
        """Return the number of one cell in the whole mesh, by which messages name it."""
        return int(self.numbers(cell))

    @cached_property
    def shape_nodes(self) -> Array:
        """The columns of ``mesh.p`` that give each cell its shape, ``(nodes, cells)``."""
        return shape_nodes(self.mesh)

    @property
    def nodes_across(self) -> int:
        """About how many nodes a cell has in each direction, which sets degrees of quadrature."""
        element = self.basis.elem
        return max(round(len(element.doflocs) ** (1 / self.dim)), order_along_edges(element))

    def shape_points(self, cells: Array | slice) -> Array:
        """Return the coordinates ``(d, nodes, k)`` of the `shape_nodes` of `cells`."""
        return self.mesh.doflocs[:, self.shape_nodes[:, cells]]

    def map(self, cells: Array, reference: Array) -> tuple[Array, Array]:
        """Map the same reference points ``(r, Q)`` into each of k cells.

        Return the positions ``(d, k, Q)`` and the Jacobians ``(k, Q, d, r)``.
        """
        phi, dphi = shape_functions(self.shape_element, reference)
        points = self.shape_points(cells)
        # Differences keep the digits of a small cell that is far from the origin.
        jacobians = np.einsum("aik,ibq->kqab", points - points[:, :1], dphi, optimize=True)
        return points.mT @ phi, jacobians

    def positions(self, cells: Array, reference: Array) -> Array:
        """Return the positions ``(d, k, Q)`` of the reference points ``(r, Q)`` in k cells."""
        return self.shape_points(cells).mT @ shape_functions(self.shape_element, reference)[0]

    def map_each(self, shape_points: Array, reference: Array) -> tuple[Array, Array]:
        """Map each reference point ``(r, k)`` into its own cell, given by its `shape_points`.

        Return the positions ``(d, k)`` and the Jacobians ``(k, d, r)``.
        """
        phi, dphi = shape_functions(self.shape_element, reference)
        jacobians = np.einsum("aik,ibk->kab", shape_points - shape_points[:, :1], dphi)
        return np.einsum("aik,ik->ak", shape_points, phi), jacobians

    @property
    def directions(self) -> tuple[str, ...]:
        """The names of the unit vectors that `direction` knows on this mesh."""
        names = []
        if self.coordinates == self.dim + 1:
            names.append("normal")
        if self.dim == 1 and (self.embedded or self.placement.is_recorded):
            names.append("tangent")
        return tuple(names)

    def direction(self, name: str, cells: Array, inverse: Array) -> Array:
        """Return the unit ``"normal"`` or ``"tangent"``, ``(..., d)``, at some points.

        The points lie in `cells` ``(...)``, and `inverse` ``(..., r, d)`` is the pseudoinverse of
        the Jacobian there, whose rows are the gradients of ξ.
        """
        vectors = inverse[..., 0, :]
        if name == "normal":
            signs = self.orientation.signs[cells + self.offset]
            if not signs.all():
                cell = self.number(cells[signs == 0][0])
                raise ValueError(
                    f"The surface cannot be oriented: the sheet of cell {cell} has only one side, "
                    "like a Möbius strip, so it has no w.normal. Write the form without the "
                    "normal, or pass a coefficient named normal."
                )
            vectors = area_vector(inverse.mT) * signs[..., None]
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    @cached_property
    def half_spaces(self) -> tuple[Array, Array]:
        """The unit normals N ``(facets, r)`` and offsets h of the reference cell N ξ ≤ h."""
        normals = self.refdom.normals / np.linalg.norm(self.refdom.normals, axis=1, keepdims=True)
        return normals, (normals @ self.refdom.p).max(axis=1)
