"""The kinds of cell, and the way from VTK's order of nodes to scikit-fem's."""

from typing import Any, NamedTuple

import numpy as np
import skfem

from .source import Unusable

#: Dimension and number of nodes of the cells that can be used, under meshio's names.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "line3": (1, 3),
    "triangle": (2, 3),
    "triangle6": (2, 6),
    "quad": (2, 4),
    "quad8": (2, 8),
    "quad9": (2, 9),
    "tetra": (3, 4),
    "tetra10": (3, 10),
    "hexahedron": (3, 8),
    "hexahedron20": (3, 20),
    "hexahedron27": (3, 27),
    "wedge": (3, 6),
}


class Shape(NamedTuple):
    """A cell's corners in VTK's order, and the corners whose mean each further node is."""

    meshes: tuple[Any, ...]
    corners: str
    further: str

    def reference_nodes(self) -> np.ndarray:
        """Return the nodes on scikit-fem's reference cell, shape (nodes, dim)."""
        corners = np.array([list(map(float, corner)) for corner in self.corners.split()])
        means = [corners[list(map(int, node))].mean(axis=0) for node in self.further.split()]
        return np.vstack([corners, *means])

    def skfem_order(self, element: Any) -> np.ndarray:
        """Return the index in VTK's order of each node of scikit-fem's `element`."""
        return (element.doflocs[:, None] == self.reference_nodes()).all(axis=2).argmax(axis=1)


SHAPES = {
    "vertex": Shape((), "0", ""),
    "line": Shape((skfem.MeshLine1,), "0 1", "01"),
    "triangle": Shape((skfem.MeshTri1, skfem.MeshTri2), "00 10 01", "01 12 20"),
    "quad": Shape((skfem.MeshQuad1, skfem.MeshQuad2), "00 10 11 01", "01 12 23 30 0123"),
    "tetra": Shape((skfem.MeshTet1, skfem.MeshTet2), "000 100 010 001", "01 12 20 03 13 23"),
    "hexahedron": Shape(
        (skfem.MeshHex1, skfem.MeshHex2),
        "000 100 110 010 001 101 111 011",
        "01 12 23 30 45 56 67 74 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
    ),
    "wedge": Shape((skfem.MeshWedge1,), "000 100 010 001 101 011", ""),
}


def shape_name(kind: str) -> str:
    """Return ``"quad"`` for ``"quad8"``."""
    return kind.rstrip("0123456789")


def node_count(kind: str) -> int:
    """Return the number of nodes of a kind of cell, or refuse the kind."""
    if kind not in KINDS:
        raise Unusable(
            f"it has unsupported cells ({kind}); mesh with lines, triangles, quadrilaterals, "
            "tetrahedra or hexahedra of order 1 or 2, or wedges of order 1"
        )
    return KINDS[kind][1]


def corner_count(kind: str) -> int:
    """Return the number of vertices of a kind of cell."""
    return len(SHAPES[shape_name(kind)].corners.split())


def complete(shape: Shape, x: np.ndarray) -> np.ndarray:
    """Add the face and centre nodes that serendipity cells lack, keeping their geometry.

    The serendipity map takes the centre of a face or cell of dimension k to
    (Σ edge nodes) / 2^(k-1) − (k − 1) (Σ corners) / 2^k, with sums over that face or cell.
    A line of two nodes gets its middle.
    `x` has shape (cells, nodes, dim).
    """
    corners, further = len(shape.corners.split()), shape.further.split()
    added = []
    for node in further[x.shape[1] - corners :]:
        own = list(map(int, node))
        edges = [corners + i for i, e in enumerate(further) if len(e) == 2 and set(e) <= set(node)]
        k, origin = np.log2(len(own)), x[:, own[:1]]
        spread = (x[:, own] - origin).sum(axis=1)
        offset = spread if k == 1 else 2 * (x[:, edges] - origin).sum(axis=1) - (k - 1) * spread
        added.append(origin + offset[:, None] / len(own))
    return np.concatenate([x, *added], axis=1) if added else x
