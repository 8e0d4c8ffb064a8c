"""VTK's XML format for unstructured grids.

meshio 5.3 cannot serve here. It keeps the cells of the last piece only, drops cells of types it
does not know, and unpacks compressed arrays without bound.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from .facets import distinct_rows
from .raw import RawMesh, tag_array
from .source import TRUNCATED, ByteOrder, Cursor, Limit, Unusable, numbers, parse_xml, whole
from .vtk_cells import add_cells

_APPENDED = re.compile(rb"<AppendedData([^<>]*)>\s*_")
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lambda: lzma.LZMADecompressor(memlimit=2**27),
}


def read(data: bytes, path: Path, limit: Limit) -> RawMesh:
    """Read a ``.vtu`` file."""
    file = _File(data, limit)
    pieces = file.root.findall("UnstructuredGrid/Piece")
    if not pieces:
        kind = file.root.get("type", file.root.tag)
        raise Unusable(f"it holds {kind[:40]!r} and no cells; save it as one unstructured grid")
    for piece in pieces:
        limit.check(12 * int(piece.attrib["NumberOfPoints"]) + int(piece.attrib["NumberOfCells"]))
    pieces = [piece for piece in pieces if int(piece.attrib["NumberOfCells"])]
    mesh, points = RawMesh(), [file.points(piece) for piece in pieces]
    mesh.points = np.concatenate(points) if points else mesh.points
    index = np.arange(len(mesh.points))
    if len(pieces) > 1:  # each piece has its own copy of the points that it shares
        first, labels = distinct_rows(mesh.points)
        index = first[labels]
    own_indices = np.split(index, np.cumsum([len(own) for own in points], dtype=int))
    for piece, own in zip(pieces, own_indices, strict=False):
        cells = {item.get("Name", "").lower(): item for item in piece.iterfind("Cells/DataArray")}
        types, ends, nodes = (
            whole(file.array(cells[name])) for name in ("types", "offsets", "connectivity")
        )
        if len(types) != int(piece.attrib["NumberOfCells"]):
            raise Unusable(f"{TRUNCATED}: it holds more or fewer cells than it announces")
        if ((nodes < 0) | (nodes >= len(own))).any():
            raise Unusable("a cell refers to a node that is not defined")
        arrays = {item.get("Name", ""): item for item in piece.iterfind("CellData/DataArray")}
        array = tag_array(list(arrays))
        tags = file.array(arrays[array]) if array else None
        add_cells(mesh, types, np.append(0, ends), own[nodes], tags, array, {})
    return mesh


def _from_base64(text: bytes) -> bytes:
    """Decode an array, whose header may have been encoded, and padded, on its own."""
    return b"".join(base64.b64decode(run) for run in re.findall(rb"[^=]+=*", text.strip()))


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
        self.order: ByteOrder = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.size_t = self.root.get("header_type", "UInt32").lower()
        self.compressor = self.root.get("compressor")
        starts = {int(item.attrib["offset"]) for item in self.root.iterfind(".//*[@offset]")}
        bounds = [*sorted(starts), len(self.appended)]
        self.ends = dict(zip(bounds, bounds[1:], strict=False))

    def points(self, piece: Element) -> np.ndarray:
        item = piece.findall("Points/DataArray")[0]
        values, width = self.array(item), int(item.get("NumberOfComponents", 3))
        if len(values) != width * int(piece.attrib["NumberOfPoints"]):
            raise Unusable(f"{TRUNCATED}: it holds more or fewer points than it announces")
        return values.reshape(-1, width)

    def array(self, item: Element) -> np.ndarray:
        storage, data = item.get("format", "ascii"), (item.text or "").encode()
        if storage == "ascii":
            return numbers(data)
        if storage == "appended":
            start = int(item.attrib["offset"])
            data = self.appended[start : self.ends[start]]
        if not (storage == "appended" and self.raw):
            data = _from_base64(data)
        cursor = Cursor(data, self.limit, self.order)
        if self.compressor:
            data = self.unpack(data, cursor)
        else:
            size = cursor.integer(self.size_t)
            self.limit.spend(size)
            data = cursor.take(size, "V1").tobytes()
        dtype = np.dtype(item.attrib["type"].lower()).newbyteorder(self.order)
        return np.frombuffer(data, dtype)

    def unpack(self, data: bytes, cursor: Cursor) -> bytes:
        if self.compressor not in _DECOMPRESSORS:
            raise Unusable(f"{self.compressor!r} is unsupported; save it with ZLib or LZMA")
        count, full, last = cursor.take(3, self.size_t).tolist()
        packed_sizes = cursor.take(count, self.size_t).tolist()
        if full < 0 or last < 0:
            raise Unusable(f"{TRUNCATED}: a compressed block has a negative size")
        sizes = ([full] * (count - 1) + [last or full])[:count]
        self.limit.spend(sum(sizes))
        blocks, position = [], cursor.position
        for size, packed in zip(sizes, packed_sizes, strict=True):
            decompressor = _DECOMPRESSORS[self.compressor]()
            blocks.append(decompressor.decompress(data[position : position + packed], size + 1))
            if len(blocks[-1]) != size or not decompressor.eof:
                raise Unusable(f"{TRUNCATED}: a block does not unpack to the size it announces")
            position += packed
        return b"".join(blocks)
