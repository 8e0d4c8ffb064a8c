"""The pairs of `Form.between`: points of one region, each with the closest point of another.

This file finds the two regions in the mesh, the *near* and the *far* end, and pairs their points.
`pair_rules.py` chooses the points at the near end, and `pair_batches.py` makes the batches.

See docs/theory.md#forms-between-two-regions.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gfe_geom.spaces.cells.elements import facet_vertices
from gfe_geom.spaces.mesh.faces import ClosestPoints, Faces
from gfe_geom.spaces.mesh.grid import Grid
from gfe_geom.spaces.nodes.batches import Batch
from gfe_geom.spaces.nodes.between import Between, End, NodeList
from gfe_geom.spaces.nodes.lumping import lumped_batches
from gfe_geom.spaces.nodes.named_nodes import named_nodes
from gfe_geom.spaces.nodes.numbering import Numbering
from gfe_geom.spaces.nodes.pair_batches import batches_of_pairs
from gfe_geom.spaces.nodes.pair_rules import LocatedPoints, NearRule, gauss_rules, nodal_rule
from gfe_geom.spaces.nodes.regions import Points, named_batches

# Two points are the same if they are closer than this share of the mesh's diameter.
_SAME_PLACE = 1e-12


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


def _single_points(numbering: Numbering, end: End) -> LocatedPoints | None:
    """Return the points of an end, or None if it is a boundary or a subdomain."""
    grid = numbering.grid
    if isinstance(end, Points):
        try:
            located = LocatedPoints(*end.find(grid))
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
    return LocatedPoints(numbering.cells[nodes], numbering.reference[:, nodes])


def _faces(grid: Grid, on: Any) -> list[Faces]:
    """Return the facets of a named boundary, or the cells of a named subdomain."""
    kind, name = grid.resolve(on)
    if kind == "boundary":
        masks = grid.named_boundary(name)
        groups = [
            Faces(part, np.flatnonzero(mask), tuple(vertices))
            for index, part in enumerate(grid.parts)
            for mask, vertices in zip(masks[index], facet_vertices(part.refdom), strict=True)
        ]
    else:
        cells = grid.named_subdomain(name)
        groups = [Faces.of_cells(part, cells[index]) for index, part in enumerate(grid.parts)]
    groups = [group for group in groups if len(group.cells)]
    if not groups:
        raise ValueError(f"The region {on!r} of between is empty.")
    return groups


def _partners(
    grid: Grid, rule: NearRule, far: ClosestPoints | LocatedPoints, *, in_order: bool
) -> LocatedPoints:
    """Return the closest point of `far` to each point of `rule`, unless they pair `in_order`."""
    x = rule.points.positions(grid)
    if isinstance(far, ClosestPoints):
        faces, reference = far.find(x, rule.guess)
        return LocatedPoints(far.cells[faces], reference)
    return far if in_order else far.chosen(KDTree(far.positions(grid).T).query(x.T)[1])


def _is_own_partner(grid: Grid, near: LocatedPoints, far: LocatedPoints) -> bool:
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
    far = ClosestPoints(_faces(grid, on.other)) if far_points is None else far_points
    far_faces = far if isinstance(far, ClosestPoints) else None
    if near_points is not None:
        at_nodes = not isinstance(region, Points) and len(numbering.layouts) == 1
        rules = [NearRule(near_points, np.ones(len(near_points.cells)), lumped=at_nodes)]
    elif lumped:
        nodal = lumped_batches(named_batches(numbering, region, size, padded=False), node_by_node)
        rules = [nodal_rule(batch, far_faces) for batch in nodal]
    else:
        rules = list(gauss_rules(_faces(grid, region), far_faces))

    in_order = isinstance(on.other, NodeList)
    pairs = [(rule, _partners(grid, rule, far, in_order=in_order)) for rule in rules]
    if all(_is_own_partner(grid, rule.points, partners) for rule, partners in pairs):
        raise ValueError(
            f"In the form between {on!r}, each point of the first lies in the second, so w.other "
            "would be u itself. Give regions that lie apart, or touch without being joined."
        )
    is_sum = near_points is not None
    return [batch for pair in pairs for batch in batches_of_pairs(grid, *pair, size, is_sum=is_sum)]
