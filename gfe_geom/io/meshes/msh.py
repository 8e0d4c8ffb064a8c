"""Gmsh's formats 2 and 4.1, as text or binary.

meshio 5.3 cannot serve here. It keeps one group number for each entity and one group for each
name, fails on cells outside every group, on parametric nodes and on binary files of format 2 with
gaps in their node numbers, and takes memory in proportion to the largest node number.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type
from meshio.gmsh.common import _gmsh_to_meshio_order

from .raw import Numbering, RawMesh, node_count
from .source import (
    TRUNCATED,
    ByteOrder,
    Cursor,
    Limit,
    Unusable,
    decode_name,
    numbers,
    unix_lines,
    whole,
)

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)[ \t]+([01])[ \t]+([48])[ \t]*(?:\r\n|\r|\n)")
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(rb"\s*(\d)\s+(-?\d+)\s+(.*)")


def read(data: bytes, path: Path, limit: Limit) -> RawMesh:
    """Read a ``.msh`` file."""
    header = _HEADER.search(data)
    if header is None:
        raise Unusable("it has no complete $MeshFormat header of Gmsh's format 2.2 or 4.1")
    version = header[1].decode(errors="replace")
    if version != "4.1" and version.split(".")[0] != "2":
        raise Unusable(f"Gmsh's format {version[:9]!r} is unsupported; save it as 4.1 or 2.2")
    file = _File(data, header, limit)
    if version == "4.1":
        file.read_elements_4(file.read_nodes_4())
    else:
        file.read_elements_2(file.read_nodes_2())
    return file.mesh


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    position = 0
    while start := _SECTION.search(data, position):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise Unusable(f"{TRUNCATED}: ${name[:40]} has no end")
        body = data[start.end() : end]
        if sections.setdefault(name, body) != body and name in ("Nodes", "Elements"):
            raise Unusable(f"it has several ${name} sections; save one mesh in each file")
        position = end + len(name) + 4
    if data[position:].lstrip().startswith(b"$"):
        raise Unusable(f"{TRUNCATED}: it ends in the title of a section")
    return sections


def _kind(code: int) -> str:
    return gmsh_to_meshio_type.get(code, f"Gmsh type {code}")


class _File:
    def __init__(self, data: bytes, header: re.Match[bytes], limit: Limit) -> None:
        self.binary = header[2] == b"1"
        self.size_t = "u" + header[3].decode()
        self.order: ByteOrder = ">" if data.startswith(b"\0\0\0\1", header.end()) else "<"
        self.sections = _sections(data if self.binary else unix_lines(data))
        self.limit = limit
        self.mesh = RawMesh()
        self.names = {}
        for line in self.sections.get("PhysicalNames", b"").strip().splitlines()[1:]:
            if entry := _NAME.match(line):
                name = decode_name(entry[3].strip()).removeprefix('"').removesuffix('"')
                self.names[int(entry[1]), abs(int(entry[2]))] = name
            elif line.strip():
                raise Unusable(f"{line[:60]!r} in $PhysicalNames is not 'dimension number name'")

    def open(self, name: str, dtype: type = float) -> Cursor:
        if name not in self.sections:
            raise Unusable(f"it has no ${name} section, so it is truncated or was never meshed")
        body = self.sections[name]
        return Cursor(body if self.binary else numbers(body, dtype), self.limit, self.order)

    def open_counted(self, name: str, dtype: type = float) -> tuple[Cursor, int]:
        """Open a section of format 2, whose first line is text even in a binary file."""
        cursor = self.open(name, dtype)
        if not self.binary:
            return cursor, cursor.integer("i8")
        cursor.position = self.sections[name].index(b"\n") + 1
        return cursor, int(self.sections[name][: cursor.position])

    def close(self, cursor: Cursor) -> None:
        rest = cursor.data[cursor.position :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise Unusable("it is damaged: it holds more nodes or cells than it announces")

    def add(self, code: int, nodes: np.ndarray) -> np.ndarray:
        return self.mesh.add(_kind(code), _gmsh_to_meshio_order(_kind(code), nodes))

    def read_nodes_2(self) -> Numbering:
        if "ParametricNodes" in self.sections:
            raise Unusable("it has parametric nodes; save it as 4.1 or with Mesh.SaveParametric=0")
        cursor, count = self.open_counted("Nodes")
        if self.binary:
            records = cursor.take(count, [("label", "i4"), ("x", "f8", 3)])
            labels, self.mesh.points = records["label"], records["x"]
        else:
            table = cursor.take(4 * count, "f8").reshape(-1, 4)
            labels, self.mesh.points = table[:, 0], table[:, 1:]
        self.close(cursor)
        return Numbering(whole(labels), "node")

    def read_elements_2(self, find: Numbering) -> None:
        cursor, count = self.open_counted("Elements", np.int64)
        self.limit.check(8 * count)
        if isinstance(cursor.data, bytes):
            values = cursor.take((len(cursor.data) - cursor.position) // 4, "i4")
        else:
            values = cursor.take(len(cursor.data) - cursor.position, "i4")
        starts, end = self.walk_2(values, count)
        if end != len(values):
            raise Unusable("it is damaged: it holds more or fewer cells than it announces")
        for (code, tags), offsets in starts.items():
            first = np.array(offsets, dtype=np.int64)
            nodes = values[first[:, None] + tags + np.arange(node_count(_kind(code)))]
            rows = self.add(code, find(nodes))
            if tags:
                group = np.abs(values[first])  # the sign is an orientation
                self.mesh.tag(_kind(code), rows, group, self.names, "gmsh:physical")

    def walk_2(self, values: np.ndarray, count: int) -> tuple[dict, int]:
        """Find where each cell's tags begin, by its type and number of tags."""
        view = values.data
        starts: dict[tuple[int, int], list[int]] = defaultdict(list)
        widths: dict[int, int] = {}
        position = 0
        while count > 0 and position + 3 <= len(view):
            if self.binary:
                code, run, tags = view[position : position + 3]
                position += 3
            else:
                code, run, tags = view[position + 1], 1, view[position + 2]
                position += 2
            if code not in widths:
                widths[code] = 1 + node_count(_kind(code))
            width = widths[code] + tags
            end = position + run * width
            if run < 0 or tags < 0 or end > len(view):
                break
            starts[code, tags].extend(range(position + 1, end, width))
            position, count = end, count - run
        return starts, -1 if count else position

    def read_groups_4(self) -> dict[tuple[int, int], list[int]]:
        """Return the physical groups of each entity, by its dimension and number."""
        groups = {}
        for section in ("Entities", "PartitionedEntities"):
            if section not in self.sections:
                continue
            cursor, partitioned = self.open(section), section != "Entities"
            if partitioned:
                cursor.integer(self.size_t)
                cursor.take(2 * cursor.integer(self.size_t), "i4")  # ghost entities
            for dim, count in enumerate(cursor.take(4, self.size_t)):
                for _ in range(count):
                    entity, parent_dim = cursor.integer("i4"), dim
                    if partitioned:
                        parent_dim = cursor.take(2, "i4")[0]
                        cursor.take(cursor.integer(self.size_t), "i4")  # partitions
                    cursor.take(6 if dim else 3, "f8")  # bounding box
                    tags = np.abs(cursor.take(cursor.integer(self.size_t), "i4"))
                    # A cut between partitions inherits the numbers of the entity that it cuts.
                    groups[dim, entity] = tags[tags > 0].tolist() if parent_dim == dim else []
                    if dim:
                        cursor.take(cursor.integer(self.size_t), "i4")  # bounding entities
        return groups

    def read_nodes_4(self) -> Numbering:
        cursor = self.open("Nodes")
        blocks, total, _, _ = cursor.take(4, self.size_t).tolist()
        self.limit.check(24 * total)
        labels, points = [np.empty(0, np.int64)], [self.mesh.points]
        for _ in range(blocks):
            dim, _, parametric = cursor.take(3, "i4").tolist()
            count, width = cursor.integer(self.size_t), 3 + dim * bool(parametric)
            labels.append(cursor.take(count, self.size_t))
            points.append(cursor.take(count * width, "f8").reshape(-1, width)[:, :3])
        self.close(cursor)
        self.mesh.points = np.concatenate(points)
        return Numbering(np.concatenate(labels), "node")

    def read_elements_4(self, find: Numbering) -> None:
        groups = self.read_groups_4()
        cursor = self.open("Elements", np.int64)
        blocks, total, _, _ = cursor.take(4, self.size_t).tolist()
        self.limit.check(8 * total)
        for _ in range(blocks):
            dim, entity, code = cursor.take(3, "i4").tolist()
            count, width = cursor.integer(self.size_t), 1 + node_count(_kind(code))
            table = cursor.take(count * width, self.size_t).reshape(-1, width)
            rows = self.add(code, find(table[:, 1:]))
            for tag in groups.get((dim, entity), []):
                self.limit.spend(rows.nbytes + 8)
                self.mesh.groups.append((self.names.get((dim, tag)) or str(tag), _kind(code), rows))
            total -= count
        self.close(cursor)
        if total > 0:
            raise Unusable(f"{TRUNCATED}: it holds fewer cells than it announces")
