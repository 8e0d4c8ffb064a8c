"""Local refinement of lines, triangles and tetrahedra, by bisection of longest edges.

A cell with an edge that is to be halved is cut in two across its longest edge, which is then to be
halved in its neighbours too, until no such cell is left (M.-C. Rivara's method). Two cells cut
their common face alike, since they agree on the order of its edges.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from gfe_geom.adaptivity.children import Children, corner_points
from gfe_geom.runtime.aliases import Array, Mesh


def is_simplex(mesh: Mesh) -> bool:
    return len(mesh.t) == mesh.dim() + 1


def _edge_keys(cells: Array, pairs: Array) -> Array:
    """A number for each edge ``(cells, edges)``, which is smaller for an older one."""
    a, b = cells[:, pairs[:, 0]].astype(np.int64), cells[:, pairs[:, 1]].astype(np.int64)
    return np.maximum(a, b) << 32 | np.minimum(a, b)


def _squared_lengths(x: Array, keys: Array, pairs: Array) -> Array:
    """``(cells, corners, corners)``: the same in all cells of an edge, and rounded to make ties."""
    sides = x[:, pairs[:, 0]] - x[:, pairs[:, 1]]
    _, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    mantissa, exponent = np.frexp(((sides / np.abs(sides).max()) ** 2).sum(axis=2).ravel()[first])
    lengths = np.ldexp(np.rint(mantissa * 2**30), exponent)[inverse].reshape(keys.shape)
    table = np.zeros((len(x), x.shape[1], x.shape[1]))
    table[:, pairs[:, 0], pairs[:, 1]] = table[:, pairs[:, 1], pairs[:, 0]] = lengths
    return table


def _half(cells: list[Array], kept: Array, moved: Array, middle: Array) -> list[Array]:
    """The cells with the corner `moved` taken half way to `kept`, where it is vertex `middle`."""
    parents, vertices, corners, lengths = (array.copy() for array in cells)
    rows = np.arange(len(parents))
    vertices[rows, moved] = middle
    corners[rows, moved] = (corners[rows, moved] + corners[rows, kept]) / 2
    # The length of a median needs no coordinates, which differ across a periodic seam.
    medians = (lengths[rows, kept] + lengths[rows, moved]) / 2
    medians -= lengths[rows, kept, moved][:, None] / 4
    medians[rows, moved] = 0
    lengths[rows, moved] = lengths[rows, :, moved] = medians
    return [parents, vertices, corners, lengths]


def _bisect(start: Children, x: Array, marked: Array, count: int) -> tuple[Children, Array]:
    """Halve all edges of the `marked` cells, and return the keys of all that were halved too."""
    pairs = np.array(list(combinations(range(x.shape[1]), 2)))
    keys = _edge_keys(start.vertices, pairs)
    cells = [*start, _squared_lengths(x, keys, pairs)]
    halved = np.unique(keys[marked])  # the middle of edge i is the vertex count + i
    while (cut := np.isin(keys, halved).any(axis=1)).any():
        chosen = [array[cut] for array in cells]
        lengths = chosen[3][:, pairs[:, 0], pairs[:, 1]]
        longest = np.where(lengths == lengths.max(axis=1, keepdims=True), keys[cut], 2**63 - 1)
        edges, (a, b) = longest.min(axis=1), pairs[longest.argmin(axis=1)].T
        halved = np.r_[halved, np.setdiff1d(edges, halved)]
        order = np.argsort(halved)
        middle = count + order[halved.searchsorted(edges, sorter=order)]
        halves = zip(cells, _half(chosen, a, b, middle), _half(chosen, b, a, middle), strict=True)
        cells = [np.concatenate([array[~cut], one, other]) for array, one, other in halves]
        keys = _edge_keys(cells[1], pairs)
    order = np.argsort(cells[0], kind="stable")
    return Children(*(array[order] for array in cells[:3])), halved


def _refusal(mesh: Mesh, cell: int, reason: str) -> ValueError:
    return ValueError(
        f"{mesh.refdom.name} cells cannot be refined locally without hanging nodes, and cell "
        f"{cell} {reason}. Refine all cells, with refine(mesh), or use triangles or tetrahedra, "
        "as from the mesh's to_meshtri or to_meshtet."
    )


def bisected(meshes: Sequence[Mesh], vertices: Sequence[Array], marked: Array) -> list[Children]:
    """Refine the cells of the mask `marked`, and as many others as keep the mesh conforming."""
    starts = np.cumsum([0, *(mesh.nelements for mesh in meshes)])
    parts = [
        Children(np.arange(m.nelements), t.T, np.tile(m.refdom.p.T, (m.nelements, 1, 1)))
        for m, t in zip(meshes, vertices, strict=True)
    ]
    simplices = [i for i, mesh in enumerate(meshes) if is_simplex(mesh)]
    others = [i for i in range(len(meshes)) if i not in simplices]
    for i in others:
        if (own := marked[starts[i] : starts[i + 1]]).any():
            raise _refusal(meshes[i], starts[i] + own.argmax(), "is one")
    if not marked.any():
        return parts
    numbered = [parts[i]._replace(parents=parts[i].parents + starts[i]) for i in simplices]
    joined = Children(*map(np.concatenate, zip(*numbered, strict=True)))
    x = np.concatenate([corner_points(meshes[i]) for i in simplices])
    count = max(int(t.max()) for t in vertices) + 1
    new, halved = _bisect(joined, x, marked[joined.parents], count)
    for i in others:
        edges = np.array(meshes[i].refdom.edges or meshes[i].refdom.facets)
        if (hit := np.isin(_edge_keys(parts[i].vertices, edges), halved).any(axis=1)).any():
            raise _refusal(meshes[i], starts[i] + hit.argmax(), "would have an edge halved")
    for i in simplices:
        rows = slice(*new.parents.searchsorted(starts[i : i + 2]))
        parts[i] = Children(new.parents[rows] - starts[i], new.vertices[rows], new.corners[rows])
    return parts
