"""The Sets of an XDMF grid, which name some of its nodes or cells by their indices from zero.

A Set of faces or edges gives each by its number within a cell. Those numbers are not interpreted,
so such a Set is left out, with a note.
"""

from collections.abc import Callable
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from .cursor import as_integers
from .raw import RawMesh
from .source import MeshFileError


class GridRows(NamedTuple):
    """Where the points and cells of one grid lie in a `RawMesh`."""

    points: range
    blocks: list[tuple[str, np.ndarray]]  # the kind and the rows of each run of like cells


def add_set(
    mesh: RawMesh, element: Element, grid: GridRows | None, load: Callable[[], np.ndarray]
) -> None:
    """Add a Set to `mesh` as a node set or a group, or else a note that says why it is left out.

    `load` returns the Set's indices. `grid` is None if the Set's grid has no cells of its own.
    """
    name = element.get("Name", "")
    member = element.get("SetType", element.get("Type", "")).lower()
    try:
        if member not in ("node", "cell"):
            raise MeshFileError(
                f"its type is {member[:40]!r}; name the nodes instead, or tag a grid of facets"
            )
        if not name or grid is None:
            raise MeshFileError("its grid has no cells of its own" if name else "it has no Name")
        add = _add_nodes if member == "node" else _add_cells
        add(mesh, name, as_integers(load()), grid)
    except MeshFileError as error:
        mesh.notes.append(f"Its Set {name[:60]!r} is not read, since {error}.")


def _check_range(indices: np.ndarray, count: int, member: str) -> None:
    """Raise unless all `indices` refer to the `count` nodes or cells of a grid."""
    outside = indices[(indices < 0) | (indices >= count)]
    if len(outside):
        raise MeshFileError(f"it has the {member} {outside[0]}, and its grid only 0 to {count - 1}")


def _add_nodes(mesh: RawMesh, name: str, indices: np.ndarray, grid: GridRows) -> None:
    """Add some nodes of `grid` to the node set `name`, which other grids may have begun."""
    _check_range(indices, len(grid.points), "node")
    earlier = mesh.node_sets.get(name, indices[:0])
    mesh.node_sets[name] = np.union1d(earlier, grid.points.start + indices)


def _add_cells(mesh: RawMesh, name: str, indices: np.ndarray, grid: GridRows) -> None:
    """Add some cells of `grid` to the group `name`."""
    _check_range(indices, sum(len(rows) for _, rows in grid.blocks), "cell")
    indices = np.unique(indices)
    start = 0
    for kind, rows in grid.blocks:
        first, last = indices.searchsorted([start, start + len(rows)])
        if first < last:
            mesh.groups.append((name, kind, rows[indices[first:last] - start]))
        start += len(rows)
