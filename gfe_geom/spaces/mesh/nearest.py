"""Point location on a surface or curve, by the closest point projection onto the mesh.

A mesh only approximates the shape on which the user's points lie. So a point may miss a cell by a
share of its size that grows with how curved the mesh is there. `faces.py` finds the closest point
of each candidate cell.
"""

from collections.abc import Sequence

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.cells.embedding import projector
from gfe_geom.spaces.mesh.faces import Faces
from gfe_geom.spaces.mesh.locate import POINTS_AT_ONCE, BoxTree, Locator, keep_best
from gfe_geom.spaces.mesh.part import Part

# The bounds on the distance at which a point still belongs to a cell, in sizes of the cell.
_LEAST_TOLERANCE = 1e-3  # on a plane, where it only allows for rounded coordinates
_LARGEST_TOLERANCE = 0.25  # at a sharp edge

# Tangent planes are taken this far from the centre to a vertex, since a corner may be degenerate.
_TOWARDS_VERTEX = 0.9
_SAME_DISTANCE = 1e-12  # in sizes of a cell: a smaller gain is rounding
_COORDINATE_ROUNDING = 1e-15  # of the largest coordinate


def distance_tolerances(parts: Sequence[Part], vertices: Sequence[Array]) -> list[Array]:
    """Return for each part how far a point may be from each cell, in sizes of the cell.

    The chord of an arc that turns by θ misses it by θ / 8 of its length. The turn is estimated by
    comparing the tangent plane at the centre of a cell with the mean plane at each of its vertices.
    """
    planes = []  # for each part, flat projectors (cells, 1 + vertices, d²); the centre comes first
    for part in parts:
        centre = part.refdom.p.mean(axis=1, keepdims=True)
        xi = np.c_[centre, centre + _TOWARDS_VERTEX * (part.refdom.p - centre)]
        jacobians = part.map(np.arange(part.count), xi)[1]
        planes.append(projector(jacobians).reshape(part.count, xi.shape[1], -1))
    corner_vertices = np.concatenate([cells.T.ravel() for cells in vertices])
    corner_planes = np.vstack([own[:, 1:].reshape(-1, own.shape[2]) for own in planes])
    sums = np.column_stack([np.bincount(corner_vertices, column) for column in corner_planes.T])
    mean_planes = sums / np.maximum(np.bincount(corner_vertices), 1)[:, None]
    tolerances = []
    for own, cells in zip(planes, vertices, strict=True):
        turn = np.linalg.norm(mean_planes[cells.T] - own[:, :1], axis=2).max(axis=1)
        tolerances.append(np.clip(turn / 2, _LEAST_TOLERANCE, _LARGEST_TOLERANCE))
    return tolerances


def _nearest_in_cells(
    faces: Faces, cells: Array, points: Array, indices: Array, sizes: Array
) -> tuple[Array, Array]:
    """Return ξ ``(r, k)`` and the distance of the point of each cell nearest to a given point.

    Pair i is ``cells[i]``, of the size ``sizes[i]``, with ``points[:, indices[i]]``. Its distance
    is infinite if another cell is seen to be nearer to that point.
    """
    x = points[:, indices]
    reference, lower_bound, is_inside, _ = faces.foot_points(cells, x)
    distance = np.where(is_inside, lower_bound, np.inf)
    least = np.full(points.shape[1], np.inf)
    np.minimum.at(least, indices, distance)

    # The other pairs have their nearest point on a side, which matters only if it may be the best.
    may_be_best = lower_bound + _SAME_DISTANCE * sizes < least[indices]
    faces.try_sides(cells, x, ~is_inside & may_be_best, reference, distance)
    return reference, distance


class NearestLocator(Locator):
    """Point location on a surface or curve.

    `tolerances` says for each part how far a point may be from each cell, in sizes of the cell.
    The attribute `reaches` holds the same as lengths.
    """

    def __init__(self, parts: Sequence[Part], tolerances: Sequence[Array | float]) -> None:
        self.parts = parts
        self.faces = [Faces.of_cells(part, np.arange(part.count)) for part in parts]
        self.sizes = []
        self.reaches = []
        self.trees = []
        for part, share in zip(parts, tolerances, strict=True):
            sizes = np.linalg.norm(np.ptp(part.shape_points(slice(None)), axis=1), axis=0)
            rounding = _COORDINATE_ROUNDING * np.abs(part.mesh.p).max()
            reaches = sizes * share + rounding
            self.sizes.append(sizes)
            self.reaches.append(reaches)
            self.trees.append(BoxTree(part, padding=reaches))

    def search(self, x: Array, slack: float) -> tuple[Array, Array]:
        """Return the cells ``(k,)`` and reference coordinates ``(r, k)`` nearest to `x` ``(d, k)``.

        The cell is -1 for a point that is out of the reach of all cells.
        """
        count = x.shape[1]
        cells = np.full(count, -1)
        reference = np.zeros((self.parts[0].dim, count))
        least = np.full(count, np.inf)
        for start in range(0, count, POINTS_AT_ONCE):
            chunk = x[:, start : start + POINTS_AT_ONCE]
            for faces, tree, sizes, reaches in zip(
                self.faces, self.trees, self.sizes, self.reaches, strict=True
            ):
                indices, candidates = tree.candidates(np.ascontiguousarray(chunk.T), slack)
                xi, distance = _nearest_in_cells(
                    faces, candidates, chunk, indices, sizes[candidates]
                )
                near = np.flatnonzero(distance <= reaches[candidates] + slack * sizes[candidates])
                found, best = keep_best(least, indices[near] + start, distance[near])
                cells[found] = candidates[near[best]] + faces.part.offset
                reference[:, found] = xi[:, near[best]]
        return cells, reference
