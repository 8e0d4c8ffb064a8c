"""The closest point projection onto a region of the mesh, from any distance.

A region is a list of `Faces`. A bounding volume hierarchy offers the faces that may be closer than
a first guess. Newton's method finds the closest point of each: first in its interior, and failing
that on its sides. `nearest.py` uses the same projection to locate points on a surface or curve.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.spaces.cells.elements import facet_vertices
from gfe_geom.spaces.cells.embedding import left_inverse, measure
from gfe_geom.spaces.mesh.locate import DEFAULT_SLACK, POINTS_AT_ONCE, BoxTree, keep_best
from gfe_geom.spaces.mesh.part import Part

# In reference coordinates:
_STEP_TOLERANCE = 1e-11
_DIFFERENCE_STEP = 1e-4  # for the second derivative of a cell's map, which only speeds Newton up
_FURTHEST = 1.5  # from the centre of a face; beyond that, the map of its cell may be singular
_NEWTON_STEPS = 30  # ample, so a point that needs more is taken to be closest to a side
_NEAR = 0.05  # below this distance from a face, the Gauss–Newton method converges fast enough

# A gain in distance below this share of the largest coordinate is rounding.
_SAME_DISTANCE = 1e-13


class FootPoints(NamedTuple):
    """The feet of the perpendiculars from k points to faces, continued beyond their sides.

    Edges are not continued: a foot that would lie beyond an end is that end.
    """

    reference: Array  # ξ, (r, k)
    distance: Array  # (k,)
    is_inside: Array  # (k,): whether the foot lies in the face itself
    is_minimum: Array  # (k,): whether it is known to be a local minimum of the distance


@dataclass(frozen=True, eq=False)
class Faces:
    """A batch of faces, each in the same place of its cell: the cell, a facet, edge or vertex.

    Attributes
    ----------
    part : Part
    cells : array ``(k,)``
        Indices in the part.
    vertices : tuple of int
        The vertices of the reference cell that the face has. Those of a polygon go round it.
    """

    part: Part
    cells: Array
    vertices: tuple[int, ...]

    @classmethod
    def of_cells(cls, part: Part, cells: Array) -> "Faces":
        """Return the whole `cells` of a part as faces."""
        return cls(part, cells, tuple(range(part.refdom.nnodes)))

    @property
    def corners(self) -> Array:
        """The coordinates ξ ``(r, vertices)`` of the face's vertices."""
        return self.part.refdom.p[:, self.vertices]

    @cached_property
    def span(self) -> Array:
        """An orthonormal basis ``(r, dim)`` of the face's directions in the reference cell."""
        if len(self.vertices) == self.part.refdom.nnodes:
            return np.eye(self.part.dim)
        edges = self.corners - self.corners[:, :1]
        return np.linalg.svd(edges)[0][:, : np.linalg.matrix_rank(edges)]

    @property
    def dim(self) -> int:
        """The dimension of the face."""
        return self.span.shape[1]

    @cached_property
    def _reach(self) -> float:
        """How far from its centre the face is searched, in ξ. An edge is not continued."""
        if self.dim == 1:
            return float(np.ptp(self.span.T @ self.corners)) / 2
        return np.inf if self.part.affine else _FURTHEST

    @cached_property
    def sides(self) -> list["Faces"]:
        """The faces of one dimension less that bound this one."""
        shared = [
            tuple(vertex for vertex in facet if vertex in self.vertices)
            for facet in facet_vertices(self.part.refdom)
        ]
        faces = [Faces(self.part, self.cells, each) for each in shared if each]
        distinct = {frozenset(face.vertices): face for face in faces if face.dim == self.dim - 1}
        return list(distinct.values())

    def shape_points(self) -> Array:
        """Return those of the cells' `Part.shape_points` that lie on the face, ``(d, m, k)``."""
        offsets = self.part.shape_element.doflocs.T - self.corners[:, :1]
        across = offsets - self.span @ (self.span.T @ offsets)
        return self.part.shape_points(self.cells)[:, np.abs(across).max(axis=0) < DEFAULT_SLACK]

    def closest(self, rows: Array, x: Array) -> tuple[Array, Array]:
        """Return ξ ``(r, k)`` and the distance of the closest point to each point of `x`.

        Point i of `x` ``(d, k)`` is projected onto the face of the cell ``cells[rows[i]]``.
        """
        reference, distance, is_inside, is_minimum = self.foot_points(rows, x)
        distance[~is_inside] = np.inf
        self.try_sides(rows, x, ~(is_inside & is_minimum), reference, distance)
        return reference, distance

    def try_sides(
        self, rows: Array, x: Array, mask: Array, reference: Array, distance: Array
    ) -> None:
        """Overwrite `reference` and `distance` for the points in `mask` to which a side is closer.

        The other arguments are those of `closest`.
        """
        tried = np.flatnonzero(mask)
        for side in self.sides if len(tried) else ():
            on_side, to_side = side.closest(rows[tried], x[:, tried])
            is_closer = to_side < distance[tried]
            reference[:, tried[is_closer]] = on_side[:, is_closer]
            distance[tried[is_closer]] = to_side[is_closer]

    def foot_points(self, rows: Array, x: Array) -> FootPoints:
        """Return the foot points for the arguments of `closest`, by Newton's method."""
        shape_points = self.part.shape_points(self.cells[rows])
        # Differences keep the digits of a small cell that is far from the origin.
        x = x - shape_points[:, 0]
        shape_points = shape_points - shape_points[:, :1]

        centre = self.corners.mean(axis=1, keepdims=True)
        s = np.zeros((self.dim, len(rows)))  # ξ = centre + span s
        is_minimum = np.ones(len(rows), bool)
        active = np.arange(len(rows) if self.dim else 0)
        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            old = s[:, active]
            step, is_minimum[active] = self._step(
                shape_points[:, :, active], x[:, active], centre + self.span @ old
            )
            s[:, active] = np.clip(old + step, -self._reach, self._reach)
            has_moved = np.abs(s[:, active] - old).max(axis=0) > _STEP_TOLERANCE
            active = active[has_moved & (not self.part.affine)]
        is_minimum[active] = False

        reference = centre + self.span @ s
        distance = np.linalg.norm(x - self.part.map_each(shape_points, reference)[0], axis=0)
        normals, limits = self.part.half_spaces
        is_inside = (normals @ reference - limits[:, None]).max(axis=0) <= DEFAULT_SLACK
        return FootPoints(reference, distance, is_inside, is_minimum)

    def _step(self, shape_points: Array, x: Array, reference: Array) -> tuple[Array, Array]:
        """Return a step ``(dim, k)`` from `reference`, and where the squared distance is convex.

        It is the Gauss–Newton step. That would diverge at distances above the radius of curvature,
        so far from a curved face it is Newton's, unless that climbs.
        """
        position, jacobian = self.part.map_each(shape_points, reference)
        tangents = jacobian if self.dim == self.part.dim else jacobian @ self.span
        residual = (x - position).T
        if self.part.affine:
            step = np.einsum("kab,kb->ak", left_inverse(tangents), residual)
            return step, np.ones(len(residual), bool)

        is_convex = measure(tangents) > 0  # the map may be singular outside the cell
        tangents[~is_convex] = np.eye(*tangents.shape[1:])
        inverse = left_inverse(tangents)
        step = np.einsum("kab,kb->ka", inverse, residual)
        across = residual - np.einsum("kab,kb->ka", tangents, step)
        squared = np.einsum("ka,ka->k", across, across) * np.einsum("kab,kab->k", inverse, inverse)
        far = np.flatnonzero(squared > _NEAR**2)
        if len(far):
            # The Hessian is TᵀT − K = TᵀT (I − T⁺T⁺ᵀ K), for the tangents T and K = residual · ∂T.
            bending = self._bending(shape_points[:, :, far], reference[:, far], tangents[far])
            bending = np.einsum("kdab,kd->kab", bending, residual[far])
            factor = np.eye(self.dim) - inverse[far] @ inverse[far].mT @ bending
            is_definite = _has_positive_eigenvalues(factor)
            is_convex[far] &= is_definite
            far = far[is_definite]
            step[far] = np.linalg.solve(factor[is_definite], step[far, :, None])[:, :, 0]
        return step.T, is_convex

    def _bending(self, shape_points: Array, reference: Array, tangents: Array) -> Array:
        """Return the derivative ``(k, d, dim, dim)`` of the `tangents` along the face."""
        changes = []
        for direction in self.span.T:
            ahead = reference + _DIFFERENCE_STEP * direction[:, None]
            changes.append(self.part.map_each(shape_points, ahead)[1] @ self.span - tangents)
        return np.stack(changes, axis=-1) / _DIFFERENCE_STEP


def _has_positive_eigenvalues(matrices: Array) -> Array:
    """Tell which `matrices` ``(k, n, n)`` have only positive eigenvalues, for n ≤ 2."""
    return np.asarray((np.linalg.det(matrices) > 0) & (np.trace(matrices, axis1=1, axis2=2) > 0))


class ClosestPoints:
    """The closest point projection onto the union of some `groups` of faces.

    Faces are numbered through the groups, one after the other.

    Attributes
    ----------
    cells : array
        The cell of each face, by its number in the grid.
    """

    def __init__(self, groups: Sequence[Faces]) -> None:
        self.groups = groups
        self.cells = np.concatenate([group.cells + group.part.offset for group in groups])
        self._starts = np.cumsum([0, *(len(group.cells) for group in groups)])
        points = [group.shape_points() for group in groups]
        centres = np.hstack([each.mean(axis=1) for each in points])
        self._centres = KDTree(centres.T)
        # In its principal axes a flat region has flat boxes, which prune at any distance.
        cloud = np.hstack([each.reshape(len(each), -1) for each in points])
        self._rounding = _SAME_DISTANCE * np.abs(cloud).max()
        cloud = cloud - cloud.mean(axis=1, keepdims=True)
        self._axes = np.linalg.eigh(cloud @ cloud.T)[1]
        self._trees = [
            BoxTree(group.part, points=np.einsum("ab,amk->bmk", self._axes, each))
            for group, each in zip(groups, points, strict=True)
        ]

    def by_group(self, faces: Array) -> Iterator[tuple[Faces, Array, Array]]:
        """Yield each group that has some of the `faces`, which those are, and their rows in it."""
        for group, start in zip(self.groups, self._starts, strict=False):
            chosen = np.flatnonzero((faces >= start) & (faces < start + len(group.cells)))
            if len(chosen):
                yield group, chosen, faces[chosen] - start

    def find(self, x: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """Return the face ``(k,)`` and ξ ``(r, k)`` of the closest point to each of `x` ``(d, k)``.

        A `guess` of the faces saves time, and wins among faces that are equally close.
        """
        faces = self._centres.query(x.T)[1] if guess is None else guess.copy()
        reference = np.empty((self.groups[0].part.dim, len(faces)))
        for start in range(0, len(faces), POINTS_AT_ONCE):
            chunk = slice(start, start + POINTS_AT_ONCE)
            self._improve(x[:, chunk], faces[chunk], reference[:, chunk])
        return faces, reference

    def _improve(self, x: Array, faces: Array, reference: Array) -> None:
        """Overwrite the guessed `faces` with the closest ones, and write their ξ to `reference`."""
        least = np.empty(len(faces))
        for group, chosen, rows in self.by_group(faces):
            reference[:, chosen], least[chosen] = group.closest(rows, x[:, chosen])
        least -= self._rounding
        in_axes = x.T @ self._axes
        for group, tree, start in zip(self.groups, self._trees, self._starts, strict=False):
            points, rows = tree.within(in_axes, least)
            if not len(points):
                continue
            xi, distance = group.closest(rows, x[:, points])
            found, best = keep_best(least, points, distance)
            faces[found] = start + rows[best]
            reference[:, found] = xi[:, best]
