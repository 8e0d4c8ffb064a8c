"""The points of `Form.between` and their partners, arranged in batches for the kernels.

Each batch lies at the *near* end, and has the partners, the *far* end, as `Batch.other`. A lane
holds points of one near cell and one far cell, so its matrix couples the nodes of just those two.

The letters in array shapes are explained in `gfe_geom.spaces`.
"""

from collections.abc import Iterator

import numpy as np

from gfe_geom.compiler.codegen import LANES
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.cells.elements import shape_functions
from gfe_geom.spaces.cells.embedding import left_inverse
from gfe_geom.spaces.mesh.grid import Grid
from gfe_geom.spaces.nodes.batches import (
    Batch,
    Selection,
    in_groups,
)
from gfe_geom.spaces.nodes.pair_rules import LocatedPoints, NearRule

_MOST_LANES = 1024  # in a batch, each of which has its own shape functions
_FEWEST_ALIKE = 256  # lanes with the same shape functions, which repay a batch of their own
_ROUNDING = 1e-12  # of coordinates ξ and of shape functions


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


def _batch_at(grid: Grid, index: int, points: LocatedPoints, indices: Array) -> Batch:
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


def _wide_blocks(lanes: Array, size: int) -> Iterator[tuple[Array, Array]]:
    """Yield the `lanes` as `_blocks` does, in batches of one block, for points with any ξ."""
    stride = min(LANES * max(1, size // LANES), _MOST_LANES)
    for start in range(0, len(lanes), stride):
        rows = lanes[None, start : start + stride]
        yield rows, np.ones(rows.shape, bool)


def _blocks(coordinates: Array, size: int) -> Iterator[tuple[Array, Array]]:
    """Yield the lanes ``(B, L)`` of each batch, and a mask of those that are no repeats.

    `coordinates` ``(lanes, ...)`` holds the ξ of both ends, and `size` is about the most lanes in a
    batch. Lanes with the same ξ, as on matching meshes, fill blocks of the width of machine code,
    which is several times faster. The others make batches of one wide block.
    """
    keys = np.round(coordinates.reshape(len(coordinates), -1) / _ROUNDING).astype(np.int64)
    _, kinds, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    is_common = counts >= _FEWEST_ALIKE
    stride = LANES * max(1, size // LANES)
    for kind in np.flatnonzero(is_common):
        alike = np.flatnonzero(kinds == kind)
        for start in range(0, len(alike), stride):
            rows = alike[start : start + stride]
            places = np.arange(len(rows) + -len(rows) % LANES).reshape(-1, LANES)
            yield rows.take(places, mode="clip"), places < len(rows)
    yield from _wide_blocks(np.flatnonzero(~is_common[kinds]), size)


def _lies_at_nodes(batch: Batch) -> bool:
    """Return whether all points of a batch are nodes, but for rounding."""
    phi, _ = shape_functions(batch.part.basis.elem, batch.reference.reshape(batch.part.dim, -1))
    return bool(np.abs(phi - phi.round()).max() < _ROUNDING)


def batches_of_pairs(
    grid: Grid, rule: NearRule, far: LocatedPoints, size: int, *, is_sum: bool
) -> Iterator[Batch]:
    """Yield the batches of a rule whose points have the partners `far`.

    `size` is about the most points in a batch. If the rule `is_sum` over single points, each has a
    lane of its own, as `ByPoint` needs.
    """
    part_pairs = rule.points.parts(grid) * len(grid.parts) + far.parts(grid)
    for pair in np.unique(part_pairs).tolist():
        near_part, far_part = divmod(pair, len(grid.parts))
        members = np.flatnonzero(part_pairs == pair)
        if is_sum:
            lanes = members[:, None]
            is_real = np.ones(lanes.shape, bool)
            blocks = _wide_blocks(np.arange(len(lanes)), size)
        else:
            rows, is_real = _lanes(rule.points.cells[members], far.cells[members])
            lanes = members[rows]
            coordinates = np.vstack([rule.points.reference, far.reference]).T[lanes]
            blocks = _blocks(coordinates, size // lanes.shape[1])
        dx = rule.dx[lanes] * is_real
        for block, is_real_lane in blocks:
            indices = lanes[block]
            width = block.shape[1]
            batch = _batch_at(grid, near_part, rule.points, indices)
            batch.dx = in_groups(dx[block.ravel()] * is_real_lane.reshape(-1, 1), width)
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
