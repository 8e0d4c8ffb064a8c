"""The segments and triangles between neighbouring nodes, and those at which an obstacle is sharp.

Where the obstacle's normal is nearly the same at two neighbours, the field between them enters it
by no more than the error of the discretisation. Where the normal turns much, as round a thin peg,
the nodes say nothing, and the simplex needs a contact point of its own.

In shapes, k counts simplices. Each has c corners, in a reference cell of the dimension r.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from gfe_geom.problems.constraints.sites import ContactSites, Slopes
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.nodes.batches import Batch, cell_batches
from gfe_geom.spaces.nodes.regions import Points, Region
from gfe_geom.spaces.state import State

# Radians between the normals at two neighbours. A chord then enters a circle by 1% of the radius.
SHARP_TURN = 0.3
_NEAR = 2  # times the greatest sag of a convex gap: a segment that is further off is safe
_ROUND = 1e-3  # the least ratio of a gap's two curvatures over a triangle; a cylinder's is zero
_SAMPLES = 20_000  # in all cells, for a test that costs less than an assembly of a large mesh
_MOST_SAMPLES_IN_CELL = 200
_ON_FACET = 1e-9  # in reference coordinates, which are exact but for rounding


class NodeSimplices(NamedTuple):
    """Simplices in `cells` ``(k,)``, by the `sites` ``(c, k)`` and ξ ``(r, c, k)`` of corners."""

    cells: Array
    sites: Array
    corners: Array

    def take(self, chosen: Array) -> "NodeSimplices":
        """Return those with the indices `chosen`."""
        return NodeSimplices(self.cells[chosen], self.sites[:, chosen], self.corners[..., chosen])

    def edges(self) -> "NodeSimplices":
        """Return the first edges of k triangles, then the second and the third."""
        pairs = [[0, 1], [1, 2], [2, 0]]
        sites = np.hstack([self.sites[pair] for pair in pairs])
        corners = np.concatenate([self.corners[:, pair] for pair in pairs], axis=2)
        return NodeSimplices(np.tile(self.cells, 3), sites, corners)


def _local_simplices(points: Array, corners: int) -> Array:
    """Return the simplices ``(corners, count)`` of a triangulation of `points` ``(m, r)``."""
    centred = points - points.mean(axis=0)
    _, sizes, axes = np.linalg.svd(centred)
    flat = centred @ axes[: np.count_nonzero(sizes > _ON_FACET)].T
    if flat.shape[1] + 1 < corners:
        return np.empty((corners, 0), int)
    if flat.shape[1] == 1:
        order = flat[:, 0].argsort()
        return np.array([order[:-1], order[1:]])
    found = {tuple(sorted(f)) for s in Delaunay(flat).simplices for f in combinations(s, corners)}
    return np.array(sorted(found)).T


def _facet_of(batch: Batch) -> int:
    """Return the facet of the reference cell on which the points of `batch` lie."""
    normals, offsets = batch.part.half_spaces
    return int(np.abs(normals @ batch.reference[:, :, 0] - offsets[:, None]).max(axis=1).argmin())


def _local_nodes(batch: Batch) -> Array:
    """Return the element's nodes that lie on the cells or facets of a quadrature `batch`."""
    nodes = batch.part.basis.elem.doflocs.T
    if batch.normal is None:
        return np.arange(nodes.shape[1])
    normals, offsets = batch.part.half_spaces
    facet = _facet_of(batch)
    return np.flatnonzero(np.abs(normals[facet] @ nodes - offsets[facet]) < _ON_FACET)


def _is_discrete(space: Discretisation, on: Region) -> bool:
    """Tell whether a region is a list of points or a node set, with nothing between those."""
    return isinstance(on, Points) or (on is not None and space.grid.resolve(on)[0] == "nodes")


def simplices_of(sites: ContactSites, on: Region, corners: int) -> NodeSimplices:
    """Return the segments or triangles of a region, whose nodes are the `sites`, each once."""
    space = sites.space
    r = len(sites.reference)
    found = [
        NodeSimplices(np.empty(0, int), np.empty((corners, 0), int), np.empty((r, corners, 0)))
    ]
    if _is_discrete(space, on):
        return found[0]
    site_of_node = np.full(space.count, -1)
    site_of_node[sites.nodes] = np.arange(sites.count)
    groups: dict[tuple[int, bytes], list[Array]] = {}
    for batch in space.quadrature(on):
        key = batch.index, _local_nodes(batch).astype(int).tobytes()
        groups.setdefault(key, []).append(batch.cells.ravel())
    for (index, packed), blocks in groups.items():
        part = space.grid.parts[index]
        cells = np.concatenate(blocks)
        chosen = np.frombuffer(packed, int)
        points = part.basis.elem.doflocs
        local = chosen[_local_simplices(points[chosen], corners)]
        nodes = space.numbering.layouts[0].cell_nodes[index][:, cells][local]
        numbers = np.tile(cells + part.offset, local.shape[1])
        reference = np.repeat(points.T[:, local], len(cells), axis=2)
        found.append(NodeSimplices(numbers, site_of_node[nodes.reshape(corners, -1)], reference))
    joined = NodeSimplices(
        *(np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True))
    )
    if corners > 2:  # the few that are needed may as well occur twice
        return joined
    first, second = joined.sites
    keys = np.minimum(first, second) * sites.count + np.maximum(first, second)
    return joined.take(np.unique(keys, return_index=True)[1])


def sampling_batches(space: Discretisation, on: Region) -> list[Batch]:
    """Return points with dx = 1 in the cells or facets of a region; in few cells, many."""
    if _is_discrete(space, on):
        return []
    batches = space.quadrature(on)
    cells = sum(batch.cells.size for batch in batches)
    random = np.random.default_rng(0)
    found = []
    for batch in batches:
        nodes = batch.part.basis.elem.doflocs[_local_nodes(batch)]
        count = int(np.clip(_SAMPLES // cells, 1, _MOST_SAMPLES_IN_CELL))
        weights = random.dirichlet(np.full(len(nodes), 2 / len(nodes)), count)
        weights[0] = 1 / len(nodes)
        rule = (weights @ nodes).T, np.ones(count)
        for each in cell_batches(
            space.grid, batch.index, batch.cells.ravel(), *rule, space.batch_size
        ):
            each.dx = np.ones(each.shape)
            if batch.normal is not None:
                normal = batch.part.half_spaces[0][_facet_of(batch)]
                each.normal = np.einsum("j,gjkl->kgl", normal, each.inverse)
                each.normal /= np.linalg.norm(each.normal, axis=0)
            found.append(each)
    return found


def _unit_columns(vectors: Array) -> Array:
    """Return the columns of `vectors` with the length one, or zero."""
    scaled = vectors / (np.abs(vectors).max(initial=0) or 1.0)
    lengths = np.sqrt(np.einsum("Ak,Ak->k", scaled, scaled))
    return scaled / np.where(lengths > 0, lengths, 1)


class TangentPlanes:
    """The gap's tangent planes at the nodes, in the packed coordinates of all factors.

    Attributes
    ----------
    points, covectors : arrays, ``(A, sites)``
        The values, and the gap's derivatives in them.
    """

    def __init__(self, slopes: Slopes) -> None:
        self.gaps = slopes.gaps
        self._values = slopes.values
        self._gradients = slopes.gradients
        pairs = zip(self._values.space.factors, self._values.tangents, strict=True)
        # Only the factors on which the gap depends count.
        self._factors = [pair for pair in pairs if slopes.gradients[:, pair[0].steps].any()]
        points = [tangents.points.T for _, tangents in self._factors]
        self.points = self._stacked(points, len(self.gaps))
        self.covectors = self._covectors(slopes.gradients, slice(None))
        # The spread of each factor makes their derivatives comparable.
        spreads = [np.full((len(each), 1), np.ptp(each, axis=1).max()) for each in points]
        self._spreads = self._stacked(spreads, 1)
        self._normals = _unit_columns(self.covectors * self._spreads)

    @staticmethod
    def _stacked(parts: list[Array], columns: int) -> Array:
        """Return the `parts` of the factors as one array, or a row of zeros if there are none."""
        return np.ascontiguousarray(np.vstack(parts or [np.zeros((1, columns))]))

    def _covectors(self, gradients: Array, sites: Array | slice) -> Array:
        """Return `gradients` ``(k, dim)`` in the frames at the `sites` as covectors ``(A, k)``."""
        parts = [
            np.einsum("ka,kaA->Ak", gradients[:, factor.steps], tangents.coframes[sites])
            for factor, tangents in self._factors
        ]
        return self._stacked(parts, len(gradients))

    def _transported_normals(self, origins: Array, ends: Array) -> Array:
        """Return the unit normals at the sites `origins`, transported to the `ends`, ``(A, k)``."""
        space = self._values.space
        at_origins = State(space, [points[origins] for points in self._values.points])
        at_ends = State(space, [points[ends] for points in self._values.points])
        gradients = at_origins.transport(self._gradients[origins], at_ends)
        return _unit_columns(self._covectors(gradients, ends) * self._spreads)

    def _slopes(self, origins: Array, ends: Array) -> Array:
        """Return the change of the gap from site to site, by the plane at the first."""
        moves = self.points[:, ends] - self.points[:, origins]
        return np.einsum("Ak,Ak->k", self.covectors[:, origins], moves)

    def sharp_segments(self, segments: NodeSimplices, turn: float) -> Array:
        """Return the segments near a convex obstacle whose normal turns by more than `turn`."""
        i, j = segments.sites
        cosines = sum(row[i] * row[j] for row in self._normals)
        chosen = np.flatnonzero(cosines < np.cos(turn))
        i, j = i[chosen], j[chosen]
        sags = -(self._slopes(i, j) + self._slopes(j, i))
        chosen = chosen[(sags > 0) & (np.minimum(self.gaps[i], self.gaps[j]) < _NEAR * sags)]
        if not len(chosen):
            return chosen
        # In the ambient space a normal also turns with the manifold, however flat the obstacle is.
        i, j = segments.sites[:, chosen]
        cosines = (self._normals[:, i] * self._transported_normals(j, i)).sum(axis=0)
        return chosen[cosines < np.cos(turn)]

    def sharp_triangles(self, triangles: NodeSimplices, sharp_segments: NodeSimplices) -> Array:
        """Return the triangles at the `sharp_segments` that may have their least gap inside."""
        is_sharp = np.zeros(len(self.gaps), bool)
        is_sharp[sharp_segments.sites] = True
        chosen = np.flatnonzero(is_sharp[triangles.sites].sum(axis=0) > 1)
        i, j, k = triangles.sites[:, chosen]
        ij, ik, ji, jk, ki, kj = (
            self._slopes(*pair) for pair in [(i, j), (i, k), (j, i), (j, k), (k, i), (k, j)]
        )
        falls = (np.minimum(ij, ik) < 0) & (np.minimum(ji, jk) < 0) & (np.minimum(ki, kj) < 0)
        # The gap's second derivatives along the three edges give its Hessian.
        sags = -np.array([ij + ji, ik + ki, jk + kj])
        a, b, c = sags / np.where(falls, np.abs(sags).sum(axis=0), 1)
        return chosen[falls & (a * b - (a + b - c) ** 2 / 4 > _ROUND / 4)]
