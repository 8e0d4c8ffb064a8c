"""Sort the cells that meshio has read from VTK's formats, legacy and XML alike, by kind.

meshio's own sorting drops poly-lines, voxels and unknown types, fails on pixels, never compares a
cell's size with its type, and in legacy files loses the cell data if there is a polygon.
"""

import numpy as np
from meshio._vtk_common import vtk_to_meshio_type

from .raw import RawMesh, by_value, node_count
from .source import TRUNCATED, Unusable, whole

# Types whose kind depends on the number of nodes: poly-vertex, polygon, and Lagrange cells.
# The Lagrange hexahedron of order 2 is absent because VTK 9 changed the order of its nodes.
_BY_SIZE = {
    2: {1: "vertex"},
    7: {3: "triangle", 4: "quad"},
    68: {2: "line", 3: "line3"},
    69: {3: "triangle", 6: "triangle6"},
    70: {4: "quad", 9: "quad9"},
    71: {4: "tetra", 10: "tetra10"},
    72: {8: "hexahedron"},
    73: {6: "wedge"},
}
_AXIS_ALIGNED = {8: ("quad", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_EMPTY, _POLY_LINE = 0, 4


def add_cells(
    mesh: RawMesh,
    types: np.ndarray,
    offsets: np.ndarray,
    connectivity: np.ndarray,
    tags: np.ndarray | None,
    array: str | None,
) -> None:
    """Add cells: number i has the nodes ``connectivity[offsets[i]:offsets[i + 1]]``."""
    sizes = np.diff(offsets)
    if len(sizes) != len(types) or (sizes < 0).any() or offsets[-1] != len(connectivity):
        raise Unusable(f"{TRUNCATED}: its cells, offsets and cell types do not match")
    if offsets[0] != 0 or (tags is not None and len(tags) != len(types)):
        raise Unusable(f"{TRUNCATED}: its cells, offsets and cell data do not match")
    for code, of_type in by_value(types):
        for size, of_size in by_value(sizes[of_type]) if code != _EMPTY else ():
            cells = of_type[of_size]
            nodes = connectivity[offsets[cells, None] + np.arange(size)]
            if code == _POLY_LINE and size > 1:
                kind, cells = "line", np.repeat(cells, size - 1)
                nodes = np.stack([nodes[:, :-1].ravel(), nodes[:, 1:].ravel()], axis=1)
            else:
                kind, nodes = _translate(code, nodes)
            rows = mesh.add(kind, nodes)
            if tags is not None:
                mesh.tag(kind, rows, whole(tags[cells]), {}, array)


def _translate(code: int, nodes: np.ndarray) -> tuple[str, np.ndarray]:
    size, kind = nodes.shape[1], vtk_to_meshio_type.get(code, f"VTK type {code}")
    if code in _BY_SIZE:
        kind = _BY_SIZE[code].get(size, f"{kind} with {size} nodes")
    kind, order = _AXIS_ALIGNED.get(code, (kind, slice(None)))
    if node_count(kind) != size:
        raise Unusable(f"it is damaged: a {kind} cell has {size} nodes")
    return kind, nodes[:, order]
