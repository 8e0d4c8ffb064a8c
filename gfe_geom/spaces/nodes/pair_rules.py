"""The quadrature rules of `Form.between`, which lie on its first region, the *near* end.

Gauss rules are those of mortar methods: a face is cut into the pieces of `mesh/overlay.py`, and
each piece gets a rule of its own. `pairs.py` finds the partner of each point at the *far* end.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from skfem.refdom import RefLine, RefTri

from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.cells.elements import facet_vertices
from gfe_geom.spaces.cells.embedding import left_inverse, measure
from gfe_geom.spaces.cells.lagrange import order_along_edges
from gfe_geom.spaces.cells.quadrature import quadrature
from gfe_geom.spaces.mesh.faces import ClosestPoints, Faces
from gfe_geom.spaces.mesh.grid import Grid
from gfe_geom.spaces.mesh.overlay import Pieces, overlay
from gfe_geom.spaces.nodes.batches import (
    DEGREES_FOR_DATA,
    Batch,
    facet_rule,
    product_degree,
)


class LocatedPoints(NamedTuple):
    """k points, by their `cells` in the grid and their coordinates ξ ``(r, k)`` there."""

    cells: Array
    reference: Array

    def chosen(self, indices: Array) -> "LocatedPoints":
        """Return some of the points, by their indices or a mask."""
        return LocatedPoints(self.cells[indices], self.reference[:, indices])

    def parts(self, grid: Grid) -> Array:
        """Return the index of each point's part."""
        return np.searchsorted([part.offset for part in grid.parts], self.cells, "right") - 1

    def positions(self, grid: Grid) -> Array:
        """Return the coordinates ``(d, k)``."""
        x = np.empty((grid.coordinates, len(self.cells)))
        parts = self.parts(grid)
        for index in np.unique(parts):
            part = grid.parts[index]
            cells, reference = self.chosen(parts == index)
            shape_points = part.shape_points(cells - part.offset)
            x[:, parts == index], _ = part.map_each(shape_points, reference)
        return x


class NearRule(NamedTuple):
    """Quadrature points of the near end that may share batches.

    `normal` ``(d, k)`` is given on facets, and `guess` is as for `ClosestPoints.find`. The other
    attributes are those of `Batch`.
    """

    points: LocatedPoints
    dx: Array
    normal: Array | None = None
    guess: Array | None = None
    lumped: bool = False
    first_node: int = 0


def _on_faces(
    faces: Faces, rows: Array, reference: Array, weights: Array, guess: Array | None
) -> NearRule:
    """Return a rule with the points ξ ``(k, Q, r)`` and `weights` ``(k, Q)`` in the faces `rows`.

    The weights are those of the reference cell. On facets, Nanson's formula maps them. `guess`
    ``(k,)`` is for each of the `rows` a face of the far end that is likely to be the closest.
    """
    part = faces.part
    count = weights.shape[1]
    cells = faces.cells[rows].repeat(count)
    xi = reference.reshape(-1, part.dim).T
    jacobian = part.map_each(part.shape_points(cells), xi)[1]
    dx = weights.ravel() * measure(jacobian)
    normal = None
    if faces.dim < part.dim:
        local = facet_vertices(part.refdom).index(list(faces.vertices))
        normal = (part.half_spaces[0][local] @ left_inverse(jacobian)).T
        stretch = np.linalg.norm(normal, axis=0)
        normal = normal / stretch
        dx = dx * stretch
    guess = None if guess is None else guess.repeat(count)
    return NearRule(LocatedPoints(cells + part.offset, xi), dx, normal, guess)


def _on_whole_faces(faces: Faces, rows: Array, guess: Array | None) -> NearRule:
    """Return the rule that a form with ``on=`` has in some of the faces."""
    part = faces.part
    is_cell = faces.dim == part.dim
    points, weights = (part.basis.X, part.basis.W) if is_cell else facet_rule(part, faces.vertices)
    reference = np.tile(points.T, (len(rows), 1, 1))
    return _on_faces(faces, rows, reference, np.tile(weights, (len(rows), 1)), guess)


def _on_pieces(faces: Faces, pieces: Pieces, guess: Array, degree: int) -> NearRule:
    """Return a rule of this `degree` on segments, or on a fan of triangles in each polygon."""
    rows, corners = pieces
    if faces.dim == 2:
        fan = [[0, second, second + 1] for second in range(1, corners.shape[1] - 1)]
        corners = corners[:, fan].reshape(-1, 3, corners.shape[2])
        rows = rows.repeat(len(fan))
        guess = guess.repeat(len(fan))
    edges = corners[:, 1:] - corners[:, :1]
    is_real = np.abs(np.diff(corners, axis=1)).max(axis=2).min(axis=1) > 0  # no repeated vertex
    edges = edges[is_real]
    points, weights = quadrature(RefLine if faces.dim == 1 else RefTri, degree)
    reference = corners[is_real, :1] + points.T @ edges
    sizes = np.abs(np.linalg.det(edges @ faces.span))
    return _on_faces(faces, rows[is_real], reference, np.outer(sizes, weights), guess[is_real])


def _total_degree(faces: Faces) -> int:
    """Return the total degree of a product of two shape functions on a piece of these faces.

    The pieces of a quadrilateral are not aligned with it, so the degrees in its two directions add.
    """
    is_simplex = len(faces.vertices) == faces.dim + 1
    order = order_along_edges(faces.part.basis.elem)
    return max(product_degree(faces.part), 2 * order if is_simplex else 4 * order)


def gauss_rules(groups: list[Faces], far: ClosestPoints | None) -> Iterator[NearRule]:
    """Yield the rules on faces, which are cut where the closest face of `far` changes."""
    for faces in groups:
        if far is None:
            yield _on_whole_faces(faces, np.arange(len(faces.cells)), None)
            continue
        pieces, guess = overlay(faces, far)
        is_whole = np.bincount(pieces.rows)[pieces.rows] == 1
        if is_whole.any():
            yield _on_whole_faces(faces, pieces.rows[is_whole], guess[is_whole])
        if not is_whole.all():
            degree = max(map(_total_degree, [faces, *far.groups]))
            if faces.dim == 1:
                degree += DEGREES_FOR_DATA  # which cost little on a line
            yield _on_pieces(faces, pieces.chosen(~is_whole), guess[~is_whole], degree)


def nodal_rule(batch: Batch, far: ClosestPoints | None) -> NearRule:
    """Return the points of a lumped batch as a rule."""
    blocks, lanes = batch.cells.shape
    r, count, _ = batch.reference.shape
    dx = batch.by_cell(np.asarray(batch.dx)).ravel()
    cells = batch.cells.ravel().repeat(count) + batch.part.offset
    points = LocatedPoints(cells, np.tile(batch.reference[:, :, 0], blocks * lanes))
    normal = None
    if batch.normal is not None:
        normal = batch.by_cell(batch.normal.swapaxes(0, 1)).reshape(len(dx), -1).T
    guess = None
    if far is not None:  # so that the nodes of matching meshes find the same cell as their centre
        centres = batch.by_cell(batch.positions().swapaxes(0, 1)).mean(axis=1).T
        guess = far.find(centres)[0].repeat(count)
    return NearRule(points, dx, normal, guess, lumped=True, first_node=batch.first_node)
