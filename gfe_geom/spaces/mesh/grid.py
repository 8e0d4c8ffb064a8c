"""`Grid`: a mesh of one or more parts, with its boundary and its named regions."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gfe_geom.runtime.aliases import Array, Basis
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.runtime.warn import warn
from gfe_geom.spaces.cells.elements import check_basis, facet_vertices
from gfe_geom.spaces.cells.extras import extras_of
from gfe_geom.spaces.cells.frozen import on_frozen_mesh
from gfe_geom.spaces.cells.periodic import is_two_across
from gfe_geom.spaces.cells.quadrature import repaired
from gfe_geom.spaces.mesh.hanging import find_hanging_nodes
from gfe_geom.spaces.mesh.joins import joined_vertices
from gfe_geom.spaces.mesh.locate import DEFAULT_SLACK, Locator
from gfe_geom.spaces.mesh.nearest import NearestLocator, distance_tolerances
from gfe_geom.spaces.mesh.orientation import Orientation
from gfe_geom.spaces.mesh.part import Part
from gfe_geom.spaces.mesh.periods import Period, periods_of
from gfe_geom.spaces.mesh.placement import common_placement, mesh_coordinates
from gfe_geom.spaces.mesh.topology import Facets, facet_rows, members_of, outer_facets, row_keys

Name = str | int  # of a boundary, subdomain or node set; a number is looked up as its string

# Two facets whose centres are closer than this share of the mesh's diameter are the same facet.
_SAME_CENTRE = 1e-12


class Grid:
    """The mesh of a space, made from a scikit-fem basis on each part.

    The constructor raises on unusable bases (unless `check` is false) and on parts that do not
    conform, and warns of hanging nodes.

    Attributes
    ----------
    parts : list of Part
    meshes, extras : lists
        A read-only copy of the scikit-fem mesh of each part, and its `Extras`.
    count, total : int
        The number of cells here, and in the whole mesh. They differ only across MPI ranks.
    dim, coordinates : int
        The dimension r of the cells, and the number d of coordinates of a point.
    embedded : bool
        Whether the mesh is a surface or curve, with r < d.
    placement : Placement
        Where the mesh lies in space.
    vertices : list of arrays ``(vertices of a cell, cells)``
        The vertices of each part's cells, in one numbering.
    boundary : Facets
        The facets that have only one cell.
    is_two_across : bool
        Whether the mesh is periodic with two cells along a period, so that distinct edges have the
        same vertices. See `cells/periodic.py`.
    """

    def __init__(self, bases: Sequence[Basis], check: bool = True) -> None:
        if not bases:
            raise ValueError("The list of bases or meshes is empty.")
        if check:
            for basis in bases:
                check_basis(basis)
        self.parts: list[Part] = []
        self.count = 0
        for basis in bases:
            self.parts.append(Part(repaired(on_frozen_mesh(basis)), offset=self.count))
            self.count += basis.mesh.nelements
        self.total = self.count
        first = self.parts[0]
        self.dim = first.dim
        self.coordinates = first.coordinates
        self.embedded = first.embedded
        if any((part.dim, part.coordinates) != (self.dim, self.coordinates) for part in self.parts):
            raise ValueError(
                "The parts of a mixed mesh must all have the same dimension, and the same number "
                "of coordinates."
            )
        self.meshes = [part.mesh for part in self.parts]
        self.extras = [extras_of(mesh) for mesh in self.meshes]
        if any(extras.is_periodic for extras in self.extras) and not self.periods:
            raise ValueError(
                "The mesh was read with periodic sides, but scikit-fem has since dropped its named "
                "boundaries. Refine it by gfe.refine, or read it with periodic=False."
            )
        self.placement = common_placement(self.meshes)
        for part in self.parts:
            part.placement = self.placement
        self.vertices = joined_vertices(self.meshes, [extras.twins for extras in self.extras])
        if self.embedded:
            orientation = Orientation([part.basis for part in self.parts], self.vertices)
            for part in self.parts:
                part.orientation = orientation
        self.is_two_across = len(self.parts) == 1 and is_two_across(first.mesh)
        if self.is_two_across:
            self.boundary = [np.bincount(first.mesh.t2f.ravel())[first.mesh.t2f] == 1]
        else:
            self.boundary = outer_facets(self.meshes, self.vertices)
        warning, on_slit = find_hanging_nodes(self.meshes, self.vertices, self.boundary)
        if len(self.parts) > 1:
            self._check_parts_conform(on_slit)
        if warning and not all(extras.reported for extras in self.extras):
            warn(warning)

    @cached_property
    def periods(self) -> list[Period]:
        """The periodic sides whose vertices stay apart. They are facets of `boundary`."""
        return periods_of(self.names("boundaries"))

    @cached_property
    def locator(self) -> Locator:
        """The search structure that finds the cell of a point."""
        if self.embedded:
            return NearestLocator(self.parts, distance_tolerances(self.parts, self.vertices))
        return Locator(self.parts)

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the bounding box of the vertices that some cell uses."""
        points = []
        for part in self.parts:
            used = np.zeros(int(part.mesh.t.max()) + 1, bool)
            used[part.mesh.t] = True
            points.append(part.mesh.doflocs.take(np.flatnonzero(used), axis=1))
        return float(np.linalg.norm(np.ptp(np.hstack(points), axis=1)))

    def own_coordinates(self, x: Array) -> Array:
        """Return points ``(3, k)`` in space in the coordinates of a mesh that was drawn there.

        Any other `x` is returned as it is.
        """
        if self.placement.is_recorded and x.ndim == 2 and len(x) == 3 > self.coordinates:
            return mesh_coordinates(self.placement, x, self.diameter)
        return x

    def facet_keys(self) -> list[Array]:
        """Return for each part integers ``(facets of a cell, cells)`` that identify the facets.

        The cells on the two sides of a facet have the same key for it, also in different parts.
        """
        if self.is_two_across:
            return [self.meshes[0].t2f]
        keys = row_keys(facet_rows(self.meshes, self.vertices, masks=None))
        sizes = [len(part.refdom.facets) * part.count for part in self.parts]
        by_part = np.split(keys, np.cumsum(sizes)[:-1])
        return [own.reshape(-1, part.count) for own, part in zip(by_part, self.parts, strict=True)]

    def _boundary_centres(self, index: int, on_slit: Array) -> tuple[Array, Array]:
        """Return the centres ``(d, k)`` and cells of a part's boundary facets, but for slits."""
        part = self.parts[index]
        vertices = self.vertices[index]
        local_facets = facet_vertices(part.refdom)
        centres = np.array([part.refdom.p[:, facet].mean(axis=1) for facet in local_facets])
        touches_slit = np.array([on_slit[vertices[facet]].any(axis=0) for facet in local_facets])
        facets, cells = np.nonzero(self.boundary[index] & ~touches_slit)
        return part.map_each(part.shape_points(cells), centres[facets].T)[0], cells + part.offset

    def _check_parts_conform(self, on_slit: Array) -> None:
        """Raise if a boundary facet of one part touches another part, and is no facet of that."""
        centres = [self._boundary_centres(index, on_slit) for index in range(len(self.parts))]
        for index, part in enumerate(self.parts):
            locator = NearestLocator([part], tolerances=[0]) if self.embedded else Locator([part])
            own_centres = KDTree(centres[index][0].T)
            for points, cells in centres[:index] + centres[index + 1 :]:
                touching = locator.search(points, DEFAULT_SLACK)[0] >= 0
                touching &= own_centres.query(points.T)[0] > _SAME_CENTRE * self.diameter
                if touching.any():
                    cell = cells[touching.argmax()]
                    raise ValueError(
                        f"The parts of the mesh are not conforming: cell {cell} touches another "
                        "part without sharing a whole facet with it, as at a hanging node."
                    )

    def names(self, kind: str) -> list[str]:
        """Return the names of all ``"boundaries"`` or all ``"subdomains"``."""
        groups = (getattr(part.mesh, kind) or {} for part in self.parts)
        return list(dict.fromkeys(str(name) for group in groups for name in group))

    def _other_names(self) -> str:
        """Return the sentences on node sets and cell arrays that end an unknown name's error."""
        sets = list(dict.fromkeys(name for each in self.extras for name in each.node_sets))
        arrays = list(dict.fromkeys(name for each in self.extras for name in each.unused_arrays))
        text = f" Its node sets, which serve fixed= and on=, are {sets}." if sets else ""
        if arrays:
            text += (
                f" Its file has the unused cell arrays {arrays}. To take names from one, call "
                f"read_mesh(path, tags={arrays[0]!r})."
            )
        return text

    def members(self, part: Part, kind: str, name: Name) -> Array:
        """Return the facets or cells that one part has under a name; `kind` is as in `names`."""
        return members_of(part.mesh, kind, name)

    def named_boundary(self, name: Name | None) -> Facets:
        """Return the facets of a named boundary, or for None those of the whole boundary.

        A named boundary may lie inside the mesh. Each facet is then marked in only one cell.
        Periodic sides are no part of the whole boundary.
        """
        names = self.names("boundaries")
        if name is None or (name == "boundary" and name not in names):
            outer = self.boundary
            for side in (side for period in self.periods for side in (period.side, period.copy)):
                pairs = zip(outer, self.named_boundary(side), strict=True)
                outer = [mask & ~periodic for mask, periodic in pairs]
            return outer
        if str(name) not in names:
            hint = f" {name!r} is a subdomain." if str(name) in self.names("subdomains") else ""
            raise ValueError(
                f"The mesh has no boundary named {name!r}. Its boundaries are {names}.{hint}"
                + self._other_names()
            )
        masks = [_facet_mask(part, self.members(part, "boundaries", name)) for part in self.parts]
        if len(masks) > 1:
            # A facet between two parts may be named in both, and must count once.
            seen = np.empty(0, np.int64)
            for mask, keys in zip(masks, self.facet_keys(), strict=True):
                mask &= ~np.isin(keys, seen)
                seen = np.r_[seen, keys[mask]]
        if not any(mask.any() for mask in masks):
            raise ValueError(
                f"The boundary {name!r} has no facets. Check the test that selects it."
            )
        return masks

    def named_subdomain(self, name: Name) -> list[Array]:
        """Return the cells of a named subdomain: for each part, their sorted indices in it."""
        names = self.names("subdomains")
        if str(name) not in names:
            raise ValueError(
                f"The mesh has no subdomain named {name!r}. Its subdomains are {names}."
                + self._other_names()
            )
        cells = [np.unique(self.members(part, "subdomains", name)) for part in self.parts]
        if not any(map(len, cells)):
            raise ValueError(
                f"The subdomain {name!r} has no cells. Check the test that selects it."
            )
        return cells

    def resolve(self, on: Name) -> tuple[str, str]:
        """Return the kind and the name of the region that the ``on=`` of a form stands for.

        The kind is "boundary", "subdomain" or "nodes". The user may give it, as in "boundary:top".
        """
        on = str(on)
        boundaries = self.names("boundaries")
        subdomains = self.names("subdomains")
        if on in boundaries and on in subdomains:
            raise ValueError(
                f"Both a boundary and a subdomain are named {on!r}. Write on='boundary:{on}' or "
                f"on='subdomain:{on}'."
            )
        if on in subdomains:
            return "subdomain", on
        if on in boundaries or on == "boundary":
            return "boundary", on
        if any(on in each.node_sets for each in self.extras):
            return "nodes", on
        kind, colon, name = on.partition(":")
        if colon and kind in ("boundary", "subdomain", "nodes"):
            return kind, name
        raise ValueError(
            f"The mesh has no boundary or subdomain named {on!r}. Its boundaries are {boundaries} "
            f"and its subdomains {subdomains}; 'boundary' is the whole boundary."
            + self._other_names()
        )


def _facet_mask(part: Part, facets: Array) -> Array:
    """Return the mask ``(facets of a cell, cells)`` for scikit-fem's indices of facets.

    Each facet is marked in one cell: that which an oriented boundary chooses, or else the first.
    """
    mask = np.zeros((len(part.refdom.facets), part.count), bool)
    if len(facets):
        side = getattr(facets, "ori", None)
        neighbours = part.mesh.f2t[:, facets]
        cells = neighbours[0] if side is None else neighbours[side, np.arange(len(facets))]
        cells = np.where(cells < 0, neighbours[0], cells)  # the outer boundary has one side
        local = (part.mesh.t2f[:, cells] == np.asarray(facets)).argmax(axis=0)
        mask[local, cells] = True
    return mask
