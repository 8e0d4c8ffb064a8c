"""Orders of the nodes of a graph in which a factorisation fills in little.

A graph is a symmetric CSR matrix with a full diagonal.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra, reverse_cuthill_mckee

from gfe_geom.runtime.aliases import Array, Sparse


def inverse_of(order: Array) -> Array:
    """The place of each item in `order`."""
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    return places


def _least_around(graph: Sparse, values: Array) -> Array:
    return np.minimum.reduceat(values[graph.indices], graph.indptr[:-1])


def band_order(graph: Sparse, sizes: Array, widest: float) -> tuple[Array, int]:
    """An order with a narrow band, and its half width if each node has `sizes` unknowns.

    Reverse Cuthill–McKee fans out from a corner. On a strip it is better to sweep from a whole end,
    one layer of nodes after the other. That is tried unless the band is far wider than `widest`.
    """

    def measured(order: Array) -> tuple[Array, int]:
        ends = np.cumsum(sizes[order])[inverse_of(order)]
        return order, int((ends - 1 - _least_around(graph, ends - sizes)).max())

    found = [measured(reverse_cuthill_mckee(graph, True)), measured(np.arange(len(sizes)))]
    if found[0][1] <= 2 * widest:
        order, parts = found[0][0], connected_components(graph, connection="strong")[1]
        depths = _depths(graph, parts, whole_end=True)
        layers = _least_around(graph, depths) - _least_around(graph, -depths)
        found.append(measured(np.lexsort((inverse_of(order), layers, parts))))
    return min(found, key=lambda pair: pair[1])


def _depths(graph: Sparse, parts: Array, whole_end: bool = False) -> Array:
    """The number of edges from one end of each connected part, or from one node of that end."""
    depths, ends = np.zeros(len(parts), np.int32), np.empty(parts.max() + 1, int)
    for sweep in range(2 + whole_end):
        deepest = np.zeros(len(ends), np.int32)
        np.maximum.at(deepest, parts, depths)
        far = np.flatnonzero(depths == deepest[parts])
        ends[parts[far]] = far
        depths = dijkstra(graph, indices=far if sweep == 2 else ends, min_only=True).astype(
            np.int32
        )
    return depths


def _cut(graph: Sparse, parts: Array, key: Array) -> tuple[Array, Array]:
    """Nodes that separate the low keys of each part from the high ones, and each cut's cost.

    The low side takes whole cells, so that its rim is one node thick at any order.
    """
    reach, counts = _least_around(graph, key), np.bincount(parts)
    high = reach > (np.bincount(parts, reach) / counts)[parts]
    rim = ~high & (graph @ high > 0)
    cut, above = np.bincount(parts, rim), np.bincount(parts, high)
    pairs = above * (counts - above - cut)
    return rim, np.where(pairs > 0, cut / np.maximum(pairs, 1), np.inf)


def _ranks(coordinate: Array) -> Array:
    """Ranks undo the grading of a mesh, and rounding keeps the nodes of a plane together."""
    scaled = (coordinate - coordinate.min()) / (np.ptp(coordinate) or 1)
    return np.unique(scaled.round(9), return_inverse=True)[1].astype(np.int32)


def dissection(graph: Sparse, positions: Array, leaf: int) -> tuple[Array, Array]:
    """Nested dissection: the group of each node, and the parent of each group or -1.

    A group separates the subtrees of its children, or is a part of at most `leaf` nodes. Groups are
    numbered in postorder. All parts of one depth are cut at once, each across the best of the axes
    of `positions` ``(d, n)`` and its own longest path.
    """
    keys = [_ranks(coordinate) for coordinate in positions]
    nodes, groups = np.arange(graph.shape[0]), np.full(graph.shape[0], -1)
    parents: list[int] = []
    while len(nodes):
        count, parts = connected_components(graph, connection="strong")
        above = np.empty(count, int)
        above[parts] = groups[nodes]
        groups[nodes] = len(parents) + parts
        parents += above.tolist()
        large = np.bincount(parts) > leaf
        if not large.any():
            break
        best, stays = np.full(count, np.inf), np.zeros(len(nodes), bool)
        for key in (*(key[nodes] for key in keys), _depths(graph, parts)):
            rim, cost = _cut(graph, parts, key)
            better = large & (cost < best)
            best, stays = np.where(better, cost, best), np.where(better[parts], ~rim, stays)
        nodes, graph = nodes[stays], graph[stays][:, stays]
    return _in_postorder(groups, parents)


def _in_postorder(groups: Array, parents: list[int]) -> tuple[Array, Array]:
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for group, parent in enumerate(parents):
        children[parent].append(group)
    order, waiting = [], children[-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children[order[-1]]
    numbers = np.r_[inverse_of(np.array(order[::-1])), -1]
    return numbers[groups], numbers[np.array(parents)[order[::-1]]]


def subgraph(starts: Array, columns: Array, nodes: Array) -> Sparse:
    """The graph with this CSR structure, on `nodes` alone."""
    shape = (len(starts) - 1,) * 2
    return scipy.sparse.csr_matrix((np.ones(len(columns)), columns, starts), shape)[nodes][:, nodes]
