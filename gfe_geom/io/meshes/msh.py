"""Gmsh's formats 2 and 4.1: meshio reads the sections of nodes and of elements.

It is given one section at a time, since of a whole file it loses groups, and fails on sections
that a mesh does not need.
"""

import re
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from meshio.gmsh import _gmsh22, _gmsh41, gmsh_to_meshio_type
from numpy.typing import DTypeLike

from .guard import Lookup, Stream, guarded
from .raw import Numbering, RawMesh, node_count
from .source import TRUNCATED, ByteOrder, Limit, Unusable, decode_name, numbers, unix_lines, whole

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)[ \t]+([01])[ \t]+([48])[ \t]*(?:\r\n|\r|\n)")
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_BLANK_LINES = re.compile(rb"\n\s*\n")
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
        file.read_4()
    else:
        file.read_2()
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


def _reader(module: ModuleType) -> Any:
    return guarded(
        module,
        _gmsh_to_meshio_type=Lookup(_kind),
        num_nodes_per_cell=Lookup(node_count),
        _fast_forward_to_end_block=lambda stream, name: stream.finish(name.lower()),
    )


def _without_gaps(section: bytes, order: ByteOrder) -> tuple[bytes, np.ndarray]:
    """Number the binary nodes of format 2 from 1, as meshio demands; return the old numbers too."""
    count, _, body = section.partition(b"\n")
    records = np.frombuffer(body, f"{order}i4,V24", len(body) // 28).copy()
    labels, records["f0"] = whole(records["f0"]), np.arange(1, len(records) + 1)
    return count + b"\n" + records.tobytes() + body[records.nbytes :], labels


def _stack_uneven(blocks: list[np.ndarray]) -> np.ndarray:
    """Stack binary cells of format 2, although those next to a partition have further tags."""
    blocks = [block if block.shape[1] else np.zeros((len(block), 1), int) for block in blocks]
    width = min(block.shape[1] for block in blocks)
    return np.concatenate([block[:, :width] for block in blocks])


class _WithoutParameters(Stream):
    """The nodes of format 4.1 without their parametric coordinates, which meshio refuses."""

    width = 3

    def take(self, count: int, dtype: DTypeLike) -> np.ndarray:
        if np.dtype(dtype) == float:
            return super().take(count // 3 * self.width, dtype).reshape(-1, self.width)[:, :3]
        values = super().take(count, dtype)
        if np.dtype(dtype) == "i4":  # dimension, entity, and whether the block is parametric
            self.width, values[2] = 3 + values[0] * bool(values[2]), 0
        return values


class _WithEmptyBlocks(Stream):
    """The elements of format 4.1. meshio cannot shape the table of a block that has none."""

    def take(self, count: int, dtype: DTypeLike) -> Any:
        if count == 0:
            return SimpleNamespace(reshape=lambda shape: np.empty((0, 28), int))
        return super().take(count, dtype)


class _SparseNodes:
    """Stands in for meshio's table of node numbers, which is as long as the largest of them."""

    def __setitem__(self, labels: np.ndarray, rows: np.ndarray) -> None:
        self.find = Numbering(labels + 1, "node")

    def __getitem__(self, labels: np.ndarray) -> np.ndarray:
        return self.find(labels + 1)


class _File:
    def __init__(self, data: bytes, header: re.Match[bytes], limit: Limit) -> None:
        self.text, self.size_t = header[2] == b"0", "u" + header[3].decode()
        self.order: ByteOrder = ">" if data.startswith(b"\0\0\0\1", header.end()) else "<"
        self.sections = _sections(_BLANK_LINES.sub(b"\n", unix_lines(data)) if self.text else data)
        self.limit, self.mesh = limit, RawMesh()
        self.names = {}
        for line in self.sections.get("PhysicalNames", b"").strip().splitlines()[1:]:
            if entry := _NAME.match(line):
                name = decode_name(entry[3].strip()).removeprefix('"').removesuffix('"')
                self.names[int(entry[1]), abs(int(entry[2]))] = name
            elif line.strip():
                raise Unusable(f"{line[:60]!r} in $PhysicalNames is not 'dimension number name'")

    def open(self, name: str, stream: type[Stream] = Stream) -> Stream:
        if name not in self.sections:
            raise Unusable(f"it has no ${name} section, so it is truncated or was never meshed")
        return stream(self.sections[name], self.limit, self.text, self.order)

    def read_2(self) -> None:
        if "ParametricNodes" in self.sections:
            raise Unusable("it has parametric nodes; save it as 4.1 or with Mesh.SaveParametric=0")
        reader = _reader(_gmsh22)
        reader.np.vstack = _stack_uneven
        if not self.text:
            self.sections["Nodes"], labels = _without_gaps(self.open("Nodes").data, self.order)
        self.mesh.points, numbered = reader._read_nodes(self.open("Nodes"), self.text)
        find = Numbering(whole(numbered) if self.text else labels, "node")

        # One level below `_read_cells`, which has a table as long as the largest node number.
        stream = self.open("Elements")
        count = int(stream.readline())
        blocks: list[tuple[str, np.ndarray]] = []
        tags: dict[str, Any] = {}
        self.limit.check(8 * count)
        if self.text:
            reader.c_int = np.int64
            reader._read_cells_ascii(stream, blocks, tags, count)
            # meshio takes a line's last numbers for the nodes, however many the line has.
            words = sum(sum(map(len, t)) + len(t) * (3 + node_count(k)) for k, t in tags.items())
            if len(numbers(stream.data[: stream.tell()], np.int64)) != 1 + words:
                raise Unusable(f"{TRUNCATED}: a cell has too few or too many nodes")
        else:
            reader._read_cells_binary(stream, blocks, tags, count)
        stream.finish("cells")
        for kind, nodes in blocks:
            self.mesh.add(kind, reader._gmsh_to_meshio_order(kind, find(nodes + 1)))
        for kind, cells in tags.items():
            groups = np.abs([own[0] if len(own) else 0 for own in cells])  # signs are orientations
            self.mesh.tag(kind, np.arange(len(groups)), groups, self.names, "gmsh:physical")

    def read_groups_4(self) -> dict[tuple[int, int], list[int]]:
        """Return the physical groups of each entity, by its dimension and number.

        meshio keeps one group of each entity, fails if one has none, and ignores partitions:
        https://github.com/nschloe/meshio/issues/1388.
        """
        groups = {}
        for section in ("Entities", "PartitionedEntities"):
            if section not in self.sections:
                continue
            stream, partitioned = self.open(section), section != "Entities"
            if partitioned:
                stream.integer(self.size_t)
                stream.take(2 * stream.integer(self.size_t), "i4")  # ghost entities
            for dim, count in enumerate(stream.take(4, self.size_t)):
                for _ in range(count):
                    entity, parent_dim = stream.integer("i4"), dim
                    if partitioned:
                        parent_dim = stream.take(2, "i4")[0]
                        stream.take(stream.integer(self.size_t), "i4")  # partitions
                    stream.take(6 if dim else 3, "f8")  # bounding box
                    tags = np.abs(stream.take(stream.integer(self.size_t), "i4"))
                    # A cut between partitions inherits the numbers of the entity that it cuts.
                    groups[dim, entity] = tags[tags > 0].tolist() if parent_dim == dim else []
                    if dim:
                        stream.take(stream.integer(self.size_t), "i4")  # bounding entities
        return groups

    def announced_4(self, name: str, size: int) -> int:
        """Return the number of nodes or elements, for which meshio takes memory on trust."""
        count = int(self.open(name).take(4, self.size_t)[1])
        self.limit.check(size * count)
        if count > len(self.sections[name]):
            raise Unusable(f"{TRUNCATED}: it holds fewer {name.lower()} than it announces")
        return count

    def read_4(self) -> None:
        reader, layout = _reader(_gmsh41), (self.text, self.size_t[1])
        reader.np.empty = lambda shape, dtype: np.full(shape, -2, dtype)  # shows unfilled rows
        # Only the table of node numbers is filled with -1.
        reader.np.full = lambda size, fill, dtype: (
            _SparseNodes() if fill == -1 else np.full(size, fill, dtype)
        )
        if not self.announced_4("Nodes", 24):
            return
        nodes = self.open("Nodes", _WithoutParameters)
        self.mesh.points, labels, _ = reader._read_nodes(nodes, *layout)
        if (labels == -2).any():
            raise Unusable(f"{TRUNCATED}: it holds fewer nodes than it announces")
        count, groups = self.announced_4("Elements", 8), self.read_groups_4()
        elements = self.open("Elements", _WithEmptyBlocks)
        blocks, data, _ = reader._read_elements(elements, labels, None, None, *layout, {})
        if sum(map(len, blocks)) < count:
            raise Unusable(f"{TRUNCATED}: it holds fewer cells than it announces")
        for block, entity in zip(blocks, data.get("gmsh:geometrical", []), strict=True):
            rows = self.mesh.add(block.type, block.data)
            for tag in groups.get((block.dim, entity[0]), []) if len(rows) else []:
                self.limit.spend(rows.nbytes + 8)
                name = self.names.get((block.dim, tag)) or str(tag)
                self.mesh.groups.append((name, block.type, rows))
