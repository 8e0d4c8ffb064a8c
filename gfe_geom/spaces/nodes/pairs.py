"""The batches of `Form.between`: pairs of a point in one region and the closest point of another.

The quadrature lies on the first region, the *near* end, in the pieces of `mesh/overlay.py`. Each of
its batches has the closest points, the *far* end, as `Batch.other`. A lane of such a batch holds
points of one near cell and one far cell, so its matrix couples the nodes of just those two.

See docs/theory.md#forms-between-two-regions.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from skfem.refdom import RefLine, RefTri

from gfe_geom.compiler.codegen import LANES
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.cells.elements import facet_vertices, shape_functions
from gfe_geom.spaces.cells.embedding import left_inverse, measure
from gfe_geom.spaces.cells.lagrange import order_along_edges
from gfe_geom.spaces.cells.quadrature import quadrature
from gfe_geom.spaces.mesh.faces import ClosestPoints, Faces
from gfe_geom.spaces.mesh.grid import Grid
from gfe_geom.spaces.mesh.overlay import Pieces, overlay
from gfe_geom.spaces.mesh.part import Part
from gfe_geom.spaces.nodes.batches import Batch, Selection, facet_rule, in_groups
from gfe_geom.spaces.nodes.between import Between, End, NodeList
from gfe_geom.spaces.nodes.lumping import lumped_batches
from gfe_geom.spaces.nodes.named_nodes import named_nodes
from gfe_geom.spaces.nodes.numbering import Numbering
from gfe_geom.spaces.nodes.regions import Points, named_batches

_DEGREE_CAP = 8  # scikit-fem's ``maxdeg`` is a total degree, which is large on hexahedra
_MOST_LANES = 1024  # in a batch, each of which has its own shape functions
_FEWEST_ALIKE = 256  # lanes with the same shape functions, which repay a batch of their own
# Two points are the same if they are closer than this share of the mesh's or a cell's diameter.
_SAME_PLACE = 1e-12


class _Located(NamedTuple):
    """k points, by their `cells` in the grid and their coordinates ξ ``(r, k)`` there."""

    cells: Array
    reference: Array

    def chosen(self, indices: Array) -> "_Located":
        """Return some of the points, by their indices or a mask."""
        return _Located(self.cells[indices], self.reference[:, indices])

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


class _Quadrature(NamedTuple):
    """Quadrature points of the near end that may share batches.

    `normal` ``(d, k)`` is given on facets, and `guess` is as for `ClosestPoints.find`. The other
    attributes are those of `Batch`.
    """

    points: _Located
    dx: Array
    normal: Array | None = None
    guess: Array | None = None
    lumped: bool = False
    first_node: int = 0


def _refuse_hinges(numbering: Numbering, points: Points) -> None:
    """Raise if several vertices lie at one of the `points`, so that u has no one value there."""
    grid = numbering.grid
    x = grid.own_coordinates(points.x)
    nodes = numbering.positions()
    used = np.flatnonzero(numbering.cells >= 0)
    found = KDTree(nodes[:, used].T).query_ball_point(x.T, _SAME_PLACE * grid.diameter)
    for place, rows in zip(x.T, found, strict=True):
        if len(rows) > 1:
            first, second = sorted(used[rows].tolist())[:2]
            raise ValueError(
                f"The nodes {first} and {second} both lie at {place.tolist()}, so between cannot "
                f"tell which is meant. Give their indices, as in between([{first}], [{second}], "
                "by_index=True), or their names."
            )


def _single_points(numbering: Numbering, end: End) -> _Located | None:
    """Return the points of an end, or None if it is a boundary or a subdomain."""
    grid = numbering.grid
    if isinstance(end, Points):
        try:
            located = _Located(*end.find(grid))
        except ValueError as error:
            raise ValueError(f"{error} For node indices, pass by_index=True to between.") from None
        _refuse_hinges(numbering, end)
        return located
    if isinstance(end, NodeList):
        nodes = np.array(end.indices)
        count = numbering.count
        is_outside = (nodes < -count) | (nodes >= count)
        if is_outside.any():
            raise ValueError(f"between has the node {nodes[is_outside][0]}, but there are {count}.")
        is_unused = numbering.cells[nodes] < 0
        if is_unused.any():
            raise ValueError(f"between has the node {nodes[is_unused][0]}, which lies in no cell.")
    else:
        kind, name = grid.resolve(end)
        if kind != "nodes":
            return None
        nodes = named_nodes(numbering, name)
    return _Located(numbering.cells[nodes], numbering.reference[:, nodes])


def _faces(grid: Grid, on: Any) -> list[Faces]:
    """Return the facets of a named boundary, or the cells of a named subdomain."""
    kind, name = grid.resolve(on)
    if kind == "boundary":
        masks = grid.named_boundary(name)
        groups = [
            Faces(index, part, np.flatnonzero(mask), tuple(vertices))
            for index, part in enumerate(grid.parts)
            for mask, vertices in zip(masks[index], facet_vertices(part.refdom), strict=True)
        ]
    else:
        cells = grid.named_subdomain(name)
        groups = [
            Faces(index, part, cells[index], tuple(range(part.refdom.nnodes)))
            for index, part in enumerate(grid.parts)
        ]
    groups = [group for group in groups if len(group.cells)]
    if not groups:
        raise ValueError(f"The region {on!r} of between is empty.")
    return groups


def _on_faces(
    faces: Faces, rows: Array, reference: Array, weights: Array, guess: Any
) -> _Quadrature:
    """Return a rule with the points ξ ``(k, Q, r)`` and `weights` ``(k, Q)`` in the faces `rows`.

    The weights are those of the reference cell. On facets, Nanson's formula maps them.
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
    return _Quadrature(_Located(cells + part.offset, xi), dx, normal, guess)


def _on_whole_faces(faces: Faces, rows: Array, guess: Array | None) -> _Quadrature:
    """Return the rule that a form with ``on=`` has in some of the faces."""
    part = faces.part
    is_cell = faces.dim == part.dim
    points, weights = (part.basis.X, part.basis.W) if is_cell else facet_rule(part, faces.vertices)
    reference = np.tile(points.T, (len(rows), 1, 1))
    return _on_faces(faces, rows, reference, np.tile(weights, (len(rows), 1)), guess)


def _on_pieces(faces: Faces, pieces: Pieces, guess: Array, degree: int) -> _Quadrature:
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


def _degree(parts: list[Part]) -> int:
    """Return the degree of a product of two shape functions of these parts, along a face."""
    elements = [part.basis.elem for part in parts]
    return max(
        max(min(2 * element.maxdeg, _DEGREE_CAP), 2 * order_along_edges(element))
        for element in elements
    )


def _gauss_rules(groups: list[Faces], far: ClosestPoints | None) -> Iterator[_Quadrature]:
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
            degree = _degree([faces.part, *(group.part for group in far.groups)])
            if faces.dim == 1:
                degree += 2  # as on facets, for data and curved cells; it costs little on a line
            yield _on_pieces(faces, pieces.chosen(~is_whole), guess[~is_whole], degree)


def _nodal_rule(batch: Batch, far: ClosestPoints | None) -> _Quadrature:
    """Return the points of a lumped batch as a rule."""
    blocks, lanes = batch.cells.shape
    r, count, _ = batch.reference.shape
    dx = batch.by_cell(np.asarray(batch.dx)).ravel()
    cells = batch.cells.ravel().repeat(count) + batch.part.offset
    points = _Located(cells, np.tile(batch.reference[:, :, 0], blocks * lanes))
    normal = None
    if batch.normal is not None:
        normal = batch.by_cell(batch.normal.swapaxes(0, 1)).reshape(len(dx), -1).T
    guess = None
    if far is not None:  # so that the nodes of matching meshes find the same cell as their centre
        centres = batch.by_cell(batch.positions().swapaxes(0, 1)).mean(axis=1).T
        guess = far.find(centres)[0].repeat(count)
    return _Quadrature(points, dx, normal, guess, lumped=True, first_node=batch.first_node)


def _lanes(near: Array, far: Array) -> tuple[Array, Array]:
    """Sort k points into lanes of Q that have the same `near` and `far` cell.

    Return their indices ``(lanes, Q)``, and a mask of those that are no repeats to fill a lane.
    """
    order = np.lexsort((far, near))
    is_first = np.r_[True, (np.diff(near[order]) != 0) | (np.diff(far[order]) != 0)]
    starts = np.flatnonzero(is_first)
    sizes = np.diff(np.r_[starts, len(order)])
    # A lane costs about as much as a point does, for its share of the scatter.
    widths = np.unique(sizes)
    costs = [np.ceil(sizes / width).sum() * (width + 1) for width in widths]
    width = widths[np.argmin(costs)]
    ranks = np.arange(len(order)) - starts.repeat(sizes)
    firsts = np.flatnonzero(ranks % width == 0)
    ends = np.r_[firsts[1:], len(order)][:, None]
    places = firsts[:, None] + np.arange(width)
    return order[np.minimum(places, ends - 1)], places < ends


def _batch_at(grid: Grid, index: int, points: _Located, indices: Array) -> Batch:
    """Return a batch in the part `index`, with the `points` ``indices`` ``(B, L, Q)``.

    If there are several blocks, all must have the coordinates ξ of the first.
    """
    part = grid.parts[index]
    blocks, lanes, count = indices.shape
    cells, xi = points.chosen(indices.ravel())
    cells = cells - part.offset
    inverse = left_inverse(part.map_each(part.shape_points(cells), xi)[1])
    inverse = in_groups(inverse.reshape(blocks * lanes, count, *inverse.shape[1:]), lanes)
    reference = np.ascontiguousarray(points.reference[:, indices[0].T])
    return Batch(index, part, cells[::count].reshape(blocks, lanes).copy(), reference, inverse)


def _blocks(coordinates: Array, size: int) -> Iterator[tuple[Array, Array]]:
    """Yield the lanes ``(B, L)`` of each batch, and a mask of those that are no repeats.

    `coordinates` ``(lanes, ...)`` holds the ξ of both ends, and `size` is about the most lanes in a
    batch. Lanes with the same ξ, as on matching meshes, fill blocks of the width of machine code,
    which is several times faster. The others make batches of one wide block.
    """
    keys = np.round(coordinates.reshape(len(coordinates), -1) / _SAME_PLACE).astype(np.int64)
    _, kinds, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    is_common = counts >= _FEWEST_ALIKE
    stride = LANES * max(1, size // LANES)
    for kind in np.flatnonzero(is_common):
        alike = np.flatnonzero(kinds == kind)
        for start in range(0, len(alike), stride):
            rows = alike[start : start + stride]
            places = np.arange(len(rows) + -len(rows) % LANES).reshape(-1, LANES)
            yield rows.take(places, mode="clip"), places < len(rows)
    rest = np.flatnonzero(~is_common[kinds])
    stride = min(stride, _MOST_LANES)
    for start in range(0, len(rest), stride):
        rows = rest[None, start : start + stride]
        yield rows, np.ones(rows.shape, bool)


def _lies_at_nodes(batch: Batch) -> bool:
    """Return whether all points of a batch are nodes, but for rounding."""
    phi, _ = shape_functions(batch.part.basis.elem, batch.reference.reshape(batch.part.dim, -1))
    return bool(np.abs(phi - phi.round()).max() < _SAME_PLACE)


def _batches(
    grid: Grid, rule: _Quadrature, far: _Located, size: int, *, is_sum: bool
) -> Iterator[Batch]:
    """Yield the batches of a rule whose points have the partners `far`.

    If it `is_sum` over single points, each has a lane of its own, as `ByPoint` needs.
    """
    part_pairs = rule.points.parts(grid) * len(grid.parts) + far.parts(grid)
    for pair in np.unique(part_pairs).tolist():
        near_part, far_part = divmod(pair, len(grid.parts))
        members = np.flatnonzero(part_pairs == pair)
        if is_sum:
            lanes = members[:, None]
            is_real = np.ones(lanes.shape, bool)
            coordinates = _SAME_PLACE * lanes  # all different, so that each batch has one group
        else:
            rows, is_real = _lanes(rule.points.cells[members], far.cells[members])
            lanes = members[rows]
            coordinates = np.vstack([rule.points.reference, far.reference]).T[lanes]
        dx = rule.dx[lanes] * is_real
        for block, counts in _blocks(coordinates, size // lanes.shape[1]):
            indices = lanes[block]
            width = block.shape[1]
            batch = _batch_at(grid, near_part, rule.points, indices)
            batch.dx = in_groups(dx[block.ravel()] * counts.reshape(-1, 1), width)
            if rule.normal is not None:
                normal = in_groups(rule.normal.T[lanes[block.ravel()]], width)
                batch.normal = np.ascontiguousarray(normal.swapaxes(0, 1))
            if is_sum:
                batch.selection = Selection(indices.ravel(), len(rule.dx))
            batch.lumped = rule.lumped
            batch.first_node = rule.first_node
            batch.other = _batch_at(grid, far_part, far, indices)
            batch.other.lumped = rule.lumped and _lies_at_nodes(batch.other)
            yield batch


def _is_own_partner(grid: Grid, near: _Located, far: _Located) -> bool:
    """Return whether each of some points is its own partner."""
    if not np.array_equal(near.cells, far.cells):
        return False
    distances = np.abs(near.positions(grid) - far.positions(grid))
    return bool(distances.max() <= _SAME_PLACE * grid.diameter)


def paired_batches(
    numbering: Numbering, on: Between, size: int, *, lumped: bool, node_by_node: bool
) -> list[Batch]:
    """Return the batches that integrate over ``on.region``, with their partners in ``on.other``.

    `size` is about the most points in a batch. The last two arguments are as in `lumping.py`.
    """
    grid = numbering.grid
    region: Any = on.region
    near_points = _single_points(numbering, region)
    far_points = _single_points(numbering, on.other)
    far_faces = ClosestPoints(_faces(grid, on.other)) if far_points is None else None
    if near_points is not None:
        at_nodes = not isinstance(region, Points) and len(numbering.layouts) == 1
        rules = [_Quadrature(near_points, np.ones(len(near_points.cells)), lumped=at_nodes)]
    elif lumped:
        nodal = lumped_batches(named_batches(numbering, region, size, padded=False), node_by_node)
        rules = [_nodal_rule(batch, far_faces) for batch in nodal]
    else:
        rules = list(_gauss_rules(_faces(grid, region), far_faces))

    def partners(rule: _Quadrature) -> _Located:
        x = rule.points.positions(grid)
        if far_faces is not None:
            faces, reference = far_faces.find(x, rule.guess)
            return _Located(far_faces.cells[faces], reference)
        assert far_points is not None
        if isinstance(on.other, NodeList):
            return far_points
        return far_points.chosen(KDTree(far_points.positions(grid).T).query(x.T)[1])

    pairs = [(rule, partners(rule)) for rule in rules]
    if all(_is_own_partner(grid, rule.points, far) for rule, far in pairs):
        raise ValueError(
            f"In the form between {on!r}, each point of the first lies in the second, so w.other "
            "would be u itself. Give regions that lie apart, or touch without being joined."
        )
    is_sum = near_points is not None
    return [batch for pair in pairs for batch in _batches(grid, *pair, size, is_sum=is_sum)]
