"""VTK's XML formats: unstructured grids, polygonal data, and the three structured kinds."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from .cursor import Cursor, numbers, whole
from .raw import CellArray, RawMesh, check_nodes
from .source import TRUNCATED, Limit, Unusable, child, parse_xml
from .vtk_cells import GHOSTS, POLYGONAL, Cells, add_cells, lattice_cells, lattice_points

_APPENDED = re.compile(rb"<AppendedData([^<>]*)>\s*_")
_UNPACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": partial(lzma.LZMADecompressor, memlimit=2**27),
}
_LISTS = {"Cells": 0, **POLYGONAL}
_LATTICES = ("ImageData", "RectilinearGrid", "StructuredGrid")


def read(data: bytes, path: Path, limit: Limit, tags: str | None) -> RawMesh:
    """Read a ``.vtu``, ``.vtp``, ``.vti``, ``.vtr`` or ``.vts`` file."""
    file, mesh = _File(data, limit), RawMesh(tags)
    grids = [grid for grid in file.root if grid.tag in ("UnstructuredGrid", "PolyData", *_LATTICES)]
    if not grids:
        kind = file.root.get("type", file.root.tag)
        raise Unusable(f"it holds {kind[:40]!r} and no cells; save it as one unstructured grid")
    blocks: list[np.ndarray] = []
    for grid, piece in [(g, p) for g in grids for p in g.iterfind("Piece")]:
        arrays = {
            item.get("Name", ""): CellArray(partial(file.array, item), "Int" in kind)
            for item in piece.iterfind("CellData/DataArray")
            if (kind := item.get("type", "Float64")) != "String"
            and (item.get("NumberOfComponents") or "1") == "1"
        }
        if grid.tag in _LATTICES:
            points, lists = file.lattice(grid, piece, arrays.get(GHOSTS))
        elif any(int(piece.get(f"NumberOf{tag}", 0)) for tag in _LISTS):
            points = file.points(piece, int(piece.attrib["NumberOfPoints"]))
            lists = file.cell_lists(piece)
        else:
            continue
        start = sum(map(len, blocks))
        lists = [(t, o, start + check_nodes(nodes, len(points))) for t, o, nodes in lists]
        add_cells(mesh, lists, mesh.choose(arrays))
        blocks.append(points)
    mesh.set_pieces(blocks)
    return mesh


def _code(name: str) -> str:
    return np.dtype(name.lower()).str[1:]


class _File:
    def __init__(self, data: bytes, limit: Limit) -> None:
        self.limit, self.appended, self.raw = limit, b"", False
        if start := _APPENDED.search(data):  # raw bytes are not XML
            end = data.rfind(b"</AppendedData>")
            if end < start.end():
                raise Unusable(f"{TRUNCATED}: its appended data have no end")
            self.appended, self.raw = data[start.end() : end], b"raw" in start[1]
            data = data[: start.start()] + data[end + len(b"</AppendedData>") :]
        self.root = parse_xml(data)
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.size_t = _code(self.root.get("header_type", "UInt32"))
        starts = {int(item.attrib["offset"]) for item in self.root.iterfind(".//*[@offset]")}
        bounds = [*sorted(starts), len(self.appended)]
        self.ends = dict(zip(bounds, bounds[1:], strict=False))
        for piece in self.root.iterfind("*/Piece"):
            limit.check(12 * int(piece.get("NumberOfPoints", 0)))

    def points(self, piece: Element, count: int) -> np.ndarray:
        item = child(piece, "Points/DataArray")
        values, width = self.array(item), int(item.get("NumberOfComponents") or 3)
        if len(values) != count * width:
            raise Unusable(f"{TRUNCATED}: it holds more or fewer points than it announces")
        return values.reshape(count, width)

    def cell_lists(self, piece: Element) -> list[Cells]:
        lists = []
        for tag, code in _LISTS.items():
            if count := int(piece.get(f"NumberOf{tag}", 0)):
                self.limit.check(count)
                items = {item.get("Name", "").lower(): item for item in piece.iterfind(f"{tag}/*")}
                ends, nodes = (whole(self.array(items[k])) for k in ("offsets", "connectivity"))
                types = np.full(len(ends), code) if code else whole(self.array(items["types"]))
                if len(ends) != count:
                    raise Unusable(f"{TRUNCATED}: it holds more or fewer cells than it announces")
                lists.append((types, np.append(0, ends), nodes))
        return lists

    def lattice(
        self, grid: Element, piece: Element, ghosts: CellArray | None
    ) -> tuple[np.ndarray, list[Cells]]:
        first, last = whole(numbers(piece.attrib["Extent"].encode())).reshape(3, 2).T
        shape = (last - first + 1).tolist()
        cells = lattice_cells(shape, ghosts.load() if ghosts else None, self.limit)
        if grid.tag == "StructuredGrid":
            return self.points(piece, int(np.prod(shape))), [cells]
        if grid.tag == "RectilinearGrid":
            axes = [self.array(item) for item in piece.iterfind("Coordinates/DataArray")]
            return lattice_points(axes, shape), [cells]
        defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
        origin, steps, turn = (numbers(grid.get(*pair).encode()) for pair in defaults.items())
        index = first + lattice_points([np.arange(n) for n in shape], shape)
        return origin + (steps * index) @ turn.reshape(3, 3).T, [cells]

    def array(self, item: Element) -> np.ndarray:
        """Return the numbers of a DataArray, flat, once their size is known to be in the limit."""
        data = " ".join([item.text or "", *(key.tail or "" for key in item)]).encode()
        storage = item.get("format", "ascii")
        if storage == "ascii":
            return numbers(data)
        if storage == "appended":
            start = int(item.attrib["offset"])
            data = self.appended[start : self.ends[start]]
        if not (storage == "appended" and self.raw):  # the header may be padded on its own
            data = b"".join(base64.b64decode(run) for run in re.findall(rb"[^=]+=*", data.strip()))
        cursor = Cursor(data, "numbers", self.limit, self.order)
        size = cursor.count(self.size_t)
        if compressor := self.root.get("compressor"):
            data = self.unpack(data, cursor, size, compressor)
        else:
            self.limit.spend(size)
            data = data[cursor.position : cursor.position + size]
        return np.frombuffer(data, self.order + _code(item.get("type", "Float64")))

    def unpack(self, data: bytes, cursor: Cursor, count: int, compressor: str) -> bytes:
        """Unpack `count` blocks, to no more than their header announces."""
        if compressor not in _UNPACKERS:
            raise Unusable(f"{compressor!r} is unsupported; save it with ZLib or LZMA")
        full, last = cursor.take(2, self.size_t)
        left, blocks = max(full * (count - 1) + (last or full), 0), []
        self.limit.spend(left)
        sizes, start = cursor.take(count, self.size_t), cursor.position
        for size in sizes:
            state = _UNPACKERS[compressor]()
            blocks.append(state.decompress(data[start : start + size], left + 1))
            start, left = start + size, left - len(blocks[-1])
            if left < 0 or not state.eof:
                raise Unusable(f"{TRUNCATED}: a block does not unpack to the size it announces")
        return b"".join(blocks)
