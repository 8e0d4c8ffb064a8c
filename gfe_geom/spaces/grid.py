"""The topology of a mesh of one or more parts: its facets, its boundary and its names."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy.spatial import KDTree

from gfe_geom.runtime.aliases import Array, Basis
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.spaces.elements import check_basis, facet_vertices
from gfe_geom.spaces.locate import Locator
from gfe_geom.spaces.part import Part
from gfe_geom.spaces.quadrature import repaired

Facets = list[Array]  # for each part a mask (facets of a cell, cells)
Name = str | int


def row_keys(rows: Array) -> Array:
    """One integer for each row of integers ≥ -1, equal just for equal rows."""
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        span = int(column.max(initial=0)) + 2
        if (int(keys.max(initial=0)) + 1) * span >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * span + (column + 1)
    return keys


class Grid:
    def __init__(self, bases: Sequence[Basis]) -> None:
        if not bases:
            raise ValueError("The list of bases or meshes is empty.")
        for basis in bases:
            check_basis(basis)
        offsets = list(accumulate((basis.mesh.nelements for basis in bases), initial=0))
        self.parts = [
            Part(repaired(basis), offset) for basis, offset in zip(bases, offsets, strict=False)
        ]
        self.count, self.dim = offsets[-1], self.parts[0].dim
        if any(part.dim != self.dim for part in self.parts):
            raise ValueError("The parts of a mixed mesh must all have the same dimension.")
        self.vertices = self._glue()
        if len(self.parts) > 1:
            self._check_faces()

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.parts)

    @cached_property
    def diameter(self) -> float:
        points = np.hstack([part.mesh.doflocs[:, np.unique(part.mesh.t)] for part in self.parts])
        return float(np.linalg.norm(np.ptp(points, axis=1)))

    def _glue(self) -> list[Array]:
        """The vertices of each part's cells, in one numbering.

        Parts with the same points share their numbers. Others are joined where points coincide.
        """
        meshes = [part.mesh for part in self.parts]
        if all(np.array_equal(mesh.p, meshes[0].p) for mesh in meshes[1:]):
            return [mesh.t for mesh in meshes]
        points, numbered = np.empty((0, self.dim)), []
        for part in self.parts:
            used, cells = np.unique(part.mesh.t, return_inverse=True)
            own, numbers = part.mesh.p[:, used].T, np.full(len(used), -1)
            if len(points):
                corners = part.mesh.p[:, part.mesh.t]
                tolerance = 1e-6 * np.linalg.norm(np.diff(corners, axis=1), axis=0).min()
                distance, nearest = KDTree(points).query(own, distance_upper_bound=tolerance)
                numbers = np.where(distance <= tolerance, nearest, -1)
            new = numbers < 0
            numbers[new] = len(points) + np.arange(new.sum())
            points = np.vstack([points, own[new]])
            numbered.append(numbers[cells].reshape(part.mesh.t.shape))
        return numbered

    def _split(self, flat: Array) -> list[Array]:
        """From one entry for each facet of each cell, to an array for each part."""
        sizes = [len(part.refdom.facets) * part.count for part in self.parts]
        pieces = np.split(flat, np.cumsum(sizes)[:-1])
        return [
            piece.reshape(-1, part.count) for piece, part in zip(pieces, self.parts, strict=True)
        ]

    def facet_keys(self) -> list[Array]:
        """A number for each facet of each cell, which the two cells of a facet share."""
        facets = [facet_vertices(part.refdom) for part in self.parts]
        width = max(len(facet) for each in facets for facet in each)
        rows = []
        for vertices, each in zip(self.vertices, facets, strict=True):
            for facet in each:
                padding = np.full((width - len(facet), vertices.shape[1]), -1, vertices.dtype)
                rows.append(np.vstack([padding, _sorted(vertices[facet])]))
        return self._split(row_keys(np.hstack(rows).T))

    @cached_property
    def boundary(self) -> Facets:
        """The facets that have one cell."""
        keys = np.concatenate([keys.ravel() for keys in self.facet_keys()])
        order = np.argsort(keys, kind="stable")
        differs = np.diff(keys[order]) != 0
        alone = np.empty(len(keys), bool)
        alone[order] = np.r_[True, differs] & np.r_[differs, True]
        return self._split(alone)

    def _check_faces(self) -> None:
        """Raise where a facet on the boundary of one part runs along a different one of another."""
        centres = []
        for part, boundary in zip(self.parts, self.boundary, strict=True):
            middles = [
                part.refdom.p[:, facet].mean(axis=1) for facet in facet_vertices(part.refdom)
            ]
            facets, cells = np.nonzero(boundary)
            points = part.map_each(part.corners(cells), np.array(middles)[facets].T)[0]
            centres.append((points, cells + part.offset))
        for part, (own, _) in zip(self.parts, centres, strict=True):
            locator, slit = Locator([part]), KDTree(own.T)
            for points, cells in (pair for pair in centres if pair[0] is not own):
                inside = locator.search(points, 1e-9)[0] >= 0
                inside &= slit.query(points.T)[0] > 1e-12 * self.diameter
                if inside.any():
                    raise ValueError(
                        f"The parts of the mesh are not conforming: cell {cells[inside.argmax()]} "
                        "touches another part without sharing a whole facet with it."
                    )

    def names(self, kind: str) -> list[str]:
        """The names of all ``"boundaries"`` or all ``"subdomains"``."""
        groups = (getattr(part.mesh, kind) or {} for part in self.parts)
        return list(dict.fromkeys(str(name) for group in groups for name in group))

    def _members(self, part: Part, kind: str, name: Name) -> Array:
        groups = {str(key): value for key, value in (getattr(part.mesh, kind) or {}).items()}
        return np.asanyarray(groups.get(str(name), []), dtype=int)

    def named_boundary(self, name: Name | None) -> Facets:
        """The facets of this name, each seen from one cell."""
        names = self.names("boundaries")
        if name is None or (name == "boundary" and name not in names):
            return self.boundary
        if str(name) not in names:
            raise ValueError(
                f"The mesh has no boundary named {name!r}. Its boundaries are {names}."
            )
        masks = []
        for part in self.parts:
            facets = self._members(part, "boundaries", name)
            masks.append(np.zeros((len(part.refdom.facets), part.count), bool))
            if len(facets):
                side = getattr(facets, "ori", None)
                sides = part.mesh.f2t[:, facets]
                cells = sides[0] if side is None else sides[side, np.arange(len(facets))]
                cells = np.where(cells < 0, sides[0], cells)  # the outer boundary has one side
                local = (part.mesh.t2f[:, cells] == np.asarray(facets)).argmax(axis=0)
                masks[-1][local, cells] = True
        if len(masks) > 1:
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
        """The cells of this name, part by part."""
        names = self.names("subdomains")
        if str(name) not in names:
            raise ValueError(
                f"The mesh has no subdomain named {name!r}. Its subdomains are {names}."
            )
        cells = [np.unique(self._members(part, "subdomains", name)) for part in self.parts]
        if not any(map(len, cells)):
            raise ValueError(
                f"The subdomain {name!r} has no cells. Check the test that selects it."
            )
        return cells

    def resolve(self, on: Name) -> tuple[str, str]:
        """``("boundary", name)`` or ``("subdomain", name)`` for the ``on=`` of a form."""
        on, boundaries, subdomains = str(on), self.names("boundaries"), self.names("subdomains")
        if on in boundaries and on in subdomains:
            raise ValueError(
                f"Both a boundary and a subdomain are named {on!r}. Write on='boundary:{on}' or "
                f"on='subdomain:{on}'."
            )
        if on in subdomains:
            return "subdomain", on
        if on in boundaries or on == "boundary":
            return "boundary", on
        kind, colon, name = on.partition(":")
        if colon and kind in ("boundary", "subdomain"):
            return kind, name
        raise ValueError(
            f"The mesh has no boundary or subdomain named {on!r}. Its boundaries are {boundaries} "
            f"and its subdomains {subdomains}; 'boundary' is the whole boundary."
        )


def _sorted(rows: Array) -> Array:
    """`np.sort` along the first axis, which is slow for so few rows."""
    rows = rows.copy()
    for end in range(len(rows) - 1, 0, -1):
        for i in range(end):
            rows[i], rows[i + 1] = (
                np.minimum(rows[i], rows[i + 1]),
                np.maximum(rows[i], rows[i + 1]),
            )
    return rows
