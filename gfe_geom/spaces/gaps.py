"""Functions of which only some nodal values are known."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from gfe_geom.exceptions import PointError
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.spaces.discretisation import Discretisation, Factor
from gfe_geom.spaces.state import State

_SWEEPS = 10
_NONE_KNOWN = "No nodal value is known, so there is nothing to fill the gaps from."


class Filled(State):
    """A function whose values outside `known`, ``(n,)``, were made from the others.

    `source` holds the points that it was made from, with their placeholders.
    """

    def __init__(
        self, space: Discretisation, points: list[Array], known: Array, source: list[Array]
    ) -> None:
        super().__init__(space, points)
        self.known, self.source = known, source
        known.flags.writeable = False

    def replaces(self, u: State) -> bool:
        """Whether `u` is the function with the placeholders."""
        return u.space is self.space and all(map(np.array_equal, u.points, self.source))


def known_nodes(u: State) -> Array:
    """Where the values of `u` are its own, ``(n,)``."""
    return u.known if isinstance(u, Filled) else np.ones(u.space.count, bool)


def read_mask(name: str, mask: object, shape: tuple[int, ...]) -> Array:
    """`mask` as booleans of this shape. Zeros and ones will do, as in most files of masks."""
    array = np.asarray(mask)
    if array.shape != shape or array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
        raise ValueError(
            f"{name} must be an array of True and False with the shape {shape}, not of "
            f"{array.dtype} with the shape {array.shape}."
        )
    return array.astype(bool)


def vanishes_round(weight: Callable[[Array], Any], space: Discretisation) -> Array:
    """The nodes just beside which `weight` is zero, in each of their cells."""
    vanishes = np.zeros(space.count, bool)
    parts = space.numbering.layouts[0].cell_nodes
    for nodes in parts:
        vanishes[nodes] = True
    for nodes in parts:
        x = space.nodes[:, nodes]
        with np.errstate(all="ignore"):
            found = np.asarray(weight(x + 1e-3 * (x.mean(axis=1, keepdims=True) - x)))
        if found.shape not in ((), nodes.shape) or found.dtype.kind not in "biuf":
            raise ValueError(
                f"known must return one number for each point, {nodes.shape}, not {found.dtype} "
                f"of the shape {found.shape}."
            )
        vanishes[nodes[np.broadcast_to(found, nodes.shape) != 0]] = False
    return vanishes


def _neighbours(space: Discretisation, factor: Factor, known: Array) -> Sparse:
    """In the row of each unknown node, the distances to the nodes that share a cell with it."""
    pairs = [np.zeros((2, 0), int)]
    for nodes in factor.layout.cell_nodes:
        nodes = nodes[:, ~known[nodes].all(axis=0)]
        rows, columns = np.broadcast_arrays(nodes[:, None], nodes)
        wanted = ~known[rows] & (rows != columns)
        pairs.append(np.array([rows[wanted], columns[wanted]]))
    rows, columns = np.hstack(pairs)
    graph = csr_matrix((np.ones(len(rows)), (rows, columns)), (space.count, space.count)).tocoo()
    graph.data = np.linalg.norm(space.nodes[:, graph.row] - space.nodes[:, graph.col], axis=0)
    return graph


def _fill(space: Discretisation, factor: Factor, points: Array, known: Array) -> Array:
    """Give each unknown node the nearest known value, then move it to its neighbours' mean."""
    sources = np.nonzero(known & space.active[:, factor.steps.start])[0]
    if not len(sources):
        raise ValueError(_NONE_KNOWN)
    graph = _neighbours(space, factor, known)
    nearest = dijkstra(graph.T.tocsr(), indices=sources, min_only=True, return_predecessors=True)[2]
    nearest = np.where(nearest < 0, sources[0], nearest)
    points = points[np.where(known, np.arange(space.count), nearest)]
    gaps, rows = np.unique(graph.row, return_inverse=True)
    weights = graph.data**-2.0
    weights *= 0.8 / np.bincount(rows, weights)[rows]  # undamped, the sweeps would oscillate
    mean = csr_matrix((weights, (rows, np.arange(len(rows)))), (len(gaps), len(rows)))
    with suppress(PointError):  # the values so far are a filling too
        for _ in range(_SWEEPS if len(gaps) else 0):
            edges = factor.geometry.at(points[graph.row])
            pulls = mean @ edges.vectors(edges.log(points[graph.col]))
            tangents = factor.geometry.at(points[gaps])
            points[gaps] = tangents.exp(tangents.steps(pulls))
    return points


def filled(u: State, known: Array) -> State:
    """`u` with new values outside `known`, which do not depend on those that were there."""
    if not u.space.team.max(not known[known_nodes(u)].all()):
        return u
    if not u.space.team.max((known & known_nodes(u)).any()):
        raise ValueError(_NONE_KNOWN)
    u.space.team.refuse("Filling gaps (masked, or a weight of zero)", "Do that without comm=.")
    space, known = u.space, known & known_nodes(u)
    pairs = zip(space.factors, u.points, strict=True)
    return Filled(space, [_fill(space, *pair, known) for pair in pairs], known, u.points)
