"""Gmsh's formats, as text and binary: https://gmsh.info/doc/texinfo/gmsh.html#MSH-file-format."""

from pathlib import Path

import numpy as np

from .cursor import line_lengths, starts
from .msh_sections import Sections
from .raw import Numbering, RawMesh, by_value
from .shapes import KINDS, node_count
from .source import TRUNCATED, Limit, Unusable

_TYPES = {
    **{1: "line", 2: "triangle", 3: "quad", 4: "tetra", 5: "hexahedron", 6: "wedge", 7: "pyramid"},
    **{8: "line3", 9: "triangle6", 10: "quad9", 11: "tetra10", 12: "hexahedron27", 13: "wedge18"},
    **{14: "pyramid14", 15: "vertex", 16: "quad8", 17: "hexahedron20", 18: "wedge15"},
}
_HEXAHEDRON20 = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_VTK_ORDERS = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON20,
    "hexahedron27": [*_HEXAHEDRON20, 22, 23, 21, 24, 20, 25, 26],
}
_ENTITIES = ("point", "curve", "surface", "volume")
_ONLY_GROUPS = (
    "Gmsh saves only the cells of physical groups, once there is any; put the whole domain in "
    "one, or set Mesh.SaveAll=1 in format 4.1"
)

Key = tuple[int, int]  # the dimension and number of an entity
Entities = dict[Key, tuple[list[int], Key]]  # the groups, and the whole that a partition divides


def read(data: bytes, path: Path, limit: Limit, tags: str | None = None) -> RawMesh:
    """Read a ``.msh`` file."""
    file, mesh = Sections(data, limit), RawMesh(tags, "gmsh:physical")
    mesh.names = file.names
    (_read_blocks if file.version >= 4 else _read_lists)(file, mesh)
    if mesh.groups and set(mesh.counts) == {"vertex"}:
        raise Unusable(f"it has no cells but points. {_ONLY_GROUPS}")
    return mesh


def _kind(code: int) -> str:
    return _TYPES.get(code) or f"Gmsh type {code}"


def _vtk_order(kind: str) -> list[int]:
    return _VTK_ORDERS.get(kind) or list(range(node_count(kind)))


def _read_lists(file: Sections, mesh: RawMesh) -> None:
    """Read formats 1 and 2, in which each cell has its own type and group."""
    labels, mesh.points = _listed_nodes(file)
    find = Numbering(labels.ravel(), "node")
    values, codes, first_node, groups = (_binary_cells if file.binary else _text_cells)(file)
    for code, at in sorted(by_value(codes), key=lambda item: item[1][0]):
        kind = _kind(code)
        nodes = find(values[first_node[at, None] + _vtk_order(kind)])
        mesh.add(kind, nodes, np.abs(groups[at]))  # the sign of a group is an orientation
    if len(groups) and groups.all():
        _note_remnants(mesh)


def _listed_nodes(file: Sections) -> list[np.ndarray]:
    parametric = "ParametricNodes" in file.bodies
    count, cursor = file.counted("ParametricNodes" if parametric else "Nodes")
    if parametric:  # a node on a curve or surface has one or two more coordinates
        rows = [[np.empty((0, 1), int), np.empty((0, 3))]]
        for _ in range(count):
            *row, entity = cursor.table(1, ("i4", 1), ("f8", 3), ("i4", 2))
            cursor.take(int(entity[0, 0]) % 3, "f8")
            rows.append(row)
        table = [np.concatenate(column) for column in zip(*rows, strict=True)]
    else:
        table = cursor.table(count, ("i4", 1), ("f8", 3))
    cursor.finish()
    return table


def _text_cells(file: Sections) -> tuple[np.ndarray, ...]:
    """Return all numbers, and for each cell its type, where its nodes begin, and its group.

    A line is "number type k tag_1 … tag_k nodes", and in format 1 "number type tag tag n nodes".
    """
    count, cursor = file.counted("Elements")
    values, lengths = np.asarray(cursor.data), line_lengths(file.bodies["Elements"])[1:]
    if len(lengths) != count or 1 + lengths.sum() != len(values):
        raise Unusable(f"{TRUNCATED}: it holds more or fewer cells than it announces")
    wrong, at = lengths < 4, 1 + starts(lengths)
    if not wrong.any():
        codes, tags = values[at + 1], values[at + 2] if file.version >= 2 else 2
        wrong |= tags < 0
        for code, own in by_value(codes):
            wrong[own] |= (lengths - 3 - tags)[own] != node_count(_kind(code))
    if wrong.any():
        raise Unusable(f"{TRUNCATED}: cell {values[at[wrong][0]]} has too few or too many nodes")
    return values, codes, at + 3 + tags, values[at + 2 + (file.version >= 2)] * (tags > 0)


def _binary_cells(file: Sections) -> tuple[np.ndarray, ...]:
    """Return the same from blocks: "type n k", then n times "number tag_1 … tag_k nodes"."""
    count, cursor = file.counted("Elements")
    values = np.frombuffer(cursor.data, file.order + "i4", len(cursor.data) // 4).astype(np.int32)
    # Gmsh writes a block for each cell, so this loop avoids NumPy's scalars.
    items, heads, position = values.data, [], 0
    while count > 0 and position + 3 <= len(items):
        code, n, tags = items[position : position + 3]
        if n < 0 or tags < 0:
            break
        heads.append(position)
        position, count = position + 3 + n * (1 + tags + node_count(_kind(code))), count - n
    if count or position > len(items):
        raise Unusable(f"{TRUNCATED}: it holds more or fewer cells than it announces")
    cursor.position = 4 * position
    cursor.finish()
    head = np.array(heads, np.int64)
    codes, counts, ntags = (values[head + i].astype(np.int64) for i in range(3))
    block = np.repeat(np.arange(len(head)), counts)
    widths = (np.diff(head, append=position) - 3)[block] // counts[block]
    at = starts(widths) + 3 * (block + 1)
    return values, codes[block], at + 1 + ntags[block], values[at + 1] * (ntags[block] > 0)


def _note_remnants(mesh: RawMesh) -> None:
    """Look for what a lost surface or volume leaves behind, in a file without geometry."""
    dim, used = mesh.dim, np.zeros((4, len(mesh.points)), bool)
    for kind in mesh.counts:
        used[KINDS[kind][0], mesh.cells(kind)] = True
    extents = np.array([np.ptp(x, axis=0) for x in (mesh.points, mesh.points[used[dim]])])
    nodes, cells = (extents > 1e-3 * extents.max()).sum(axis=1)
    if nodes > max(cells, dim):
        sign = "Its nodes span more dimensions than its cells"
    elif dim > 1 and (used[dim - 1] & ~used[dim]).any():
        sign = f"A physical {_ENTITIES[dim - 1]} lies outside the domain"
    else:
        return
    mesh.notes.append(f"{sign}, as when a surface or volume is missing. {_ONLY_GROUPS}.")


def _read_blocks(file: Sections, mesh: RawMesh) -> None:
    """Read format 4, which has blocks of nodes and of cells for each entity of the geometry."""
    labels, points = [np.empty((0, 1), np.int64)], [mesh.points]
    for cursor, (dim, _), parametric, count in file.blocks("Nodes"):
        if dim not in range(4):
            raise Unusable(f"{TRUNCATED}: a block of nodes has the dimension {dim}")
        label, x = (file.label, 1), ("f8", 3 + dim * bool(parametric))
        if file.version == 4:
            table = cursor.table(count, label, x)
        else:
            table = cursor.table(count, label) + cursor.table(count, x)
        labels.append(table[0])
        points.append(table[1][:, :3])
    mesh.points, find = np.concatenate(points), Numbering(np.concatenate(labels).ravel(), "node")

    entities = _entities(file, "Entities") | _entities(file, "PartitionedEntities")
    saved, only_groups = set(), True
    for cursor, (_, number), code, count in file.blocks("Elements"):
        if count:
            kind = _kind(code)
            _, nodes = cursor.table(count, (file.label, 1), (file.label, node_count(kind)))
            rows, dim = mesh.add(kind, find(nodes[:, _vtk_order(kind)])), KINDS[kind][0]
            groups, parent = entities.get((dim, number), ([], (dim, number)))
            saved.add(parent)
            only_groups &= bool(groups) or parent[0] != dim
            for tag in groups:
                file.limit.spend(rows.nbytes + 8)
                mesh.groups.append((file.names.get((dim, tag)) or str(tag), kind, rows))
    if saved and only_groups:
        _note_lost(mesh, entities, saved)


def _entities(file: Sections, section: str) -> Entities:
    if section not in file.bodies:
        return {}
    cursor, entities = file.open(section), {}

    def listed(width: int = 1) -> list[int]:
        return cursor.take(width * cursor.count(file.size), "i4")

    if partitioned := section != "Entities":
        cursor.count(file.size)
        listed(2)  # ghost entities
    for dim, count in enumerate(cursor.take(4, file.size)):
        for _ in range(count):
            key = parent = dim, cursor.count()
            if partitioned:
                parent = cursor.count(), cursor.count()
                listed()  # partitions
            cursor.take(6 if dim or file.version == 4 else 3, "f8")  # bounding box
            groups = [abs(tag) for tag in listed() if tag]
            # A cut between partitions inherits the groups of the entity that it cuts.
            entities[key] = groups if parent[0] == dim else [], parent
            if dim:
                listed()  # bounding entities
    return entities


def _note_lost(mesh: RawMesh, entities: Entities, saved: set[Key]) -> None:
    """Name the entities of the geometry's highest dimension that have no group and no cells."""
    dim = max(dim for dim, _ in entities)
    lost = [
        str(key[1])
        for key, (groups, parent) in entities.items()
        if key[0] == dim and key == parent and key not in saved and not groups
    ]
    if lost and dim:
        which = ", ".join(lost[:5]) + (f" and {len(lost) - 5} more" if len(lost) > 5 else "")
        mesh.notes.append(f"There are no cells for {_ENTITIES[dim]} {which}. {_ONLY_GROUPS}.")
