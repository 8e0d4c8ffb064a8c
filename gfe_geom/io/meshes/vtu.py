"""VTK's XML format for unstructured grids: meshio reads it, cut down to points, cells and tags."""

import base64
import lzma
import os
import re
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from meshio.vtu import _vtu

from .guard import Stream, guarded
from .raw import RawMesh, check_nodes, tag_array
from .source import TRUNCATED, ByteOrder, Limit, Unusable, parse_xml, whole
from .vtk_cells import add_cells

_APPENDED = re.compile(rb"<AppendedData([^<>]*)>\s*_")
_COMPRESSORS = (None, "vtkZLibDataCompressor", "vtkLZMADataCompressor")
_CELLS = ("types", "offsets", "connectivity")


def read(data: bytes, path: Path, limit: Limit) -> RawMesh:
    """Read a ``.vtu`` file."""
    file, mesh = _File(data, limit), RawMesh()
    pieces = file.root.findall("UnstructuredGrid/Piece")
    if not pieces:
        kind = file.root.get("type", file.root.tag)
        raise Unusable(f"it holds {kind[:40]!r} and no cells; save it as one unstructured grid")
    for piece in pieces:
        limit.check(12 * int(piece.attrib["NumberOfPoints"]) + int(piece.attrib["NumberOfCells"]))
    pieces = [piece for piece in pieces if int(piece.attrib["NumberOfCells"])]
    if not pieces:
        return mesh
    root = Element("VTKFile", file.root.attrib, type="UnstructuredGrid", version="1.0")
    SubElement(root, "UnstructuredGrid").extend([file.essentials(piece) for piece in pieces])
    reader = guarded(
        _vtu,
        # meshio takes only a path, and turns to this function if the file there is not XML.
        _parse_raw_binary=lambda path: root,
        # Its own version keeps the cells of the last piece only.
        _organize_cells=lambda starts, cells, tags: (list(zip(starts, cells, strict=True)), tags),
        zlib=SimpleNamespace(decompress=partial(file.unpack, zlib.decompressobj)),
        lzma=SimpleNamespace(
            decompress=partial(file.unpack, lambda: lzma.LZMADecompressor(memlimit=2**27))
        ),
    ).VtuReader(os.devnull)
    mesh.points = reader.points
    for piece, (start, cells), arrays in zip(pieces, reader.cells, reader.cell_data, strict=True):
        types, ends, nodes = (whole(cells[name].ravel()) for name in _CELLS)
        nodes = start + check_nodes(nodes, int(piece.attrib["NumberOfPoints"]))
        array = next(iter(arrays), None)
        tags = arrays[array].ravel() if array else None
        add_cells(mesh, types, np.append(0, ends), nodes, tags, array)
    if len(pieces) > 1:
        mesh.join_points()
    return mesh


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
        if self.compressor not in _COMPRESSORS:
            raise Unusable(f"{self.compressor!r} is unsupported; save it with ZLib or LZMA")
        self.announced = 0
        starts = {int(item.attrib["offset"]) for item in self.root.iterfind(".//*[@offset]")}
        bounds = [*sorted(starts), len(self.appended)]
        self.ends = dict(zip(bounds, bounds[1:], strict=False))

    def essentials(self, piece: Element) -> Element:
        """Return a piece without the fields, on some of which meshio fails."""
        kept = Element("Piece", piece.attrib)
        points = piece.findall("Points/DataArray")[0]
        SubElement(kept, "Points").append(self.inline(points, "points", 3))
        cells = {item.get("Name", "").lower(): item for item in piece.iterfind("Cells/DataArray")}
        SubElement(kept, "Cells").extend([self.inline(cells[n], n) for n in _CELLS if n in cells])
        arrays = {item.get("Name", ""): item for item in piece.iterfind("CellData/DataArray")}
        name = tag_array(list(arrays))
        SubElement(kept, "CellData").extend([self.inline(arrays[name], name)] if name else [])
        return kept

    def inline(self, item: Element, name: str, width: int = 1) -> Element:
        """Return an array with its data inside it, once its size is known to be within the limit.

        meshio's handling of appended data takes quadratic time, and mixes up raw arrays.
        """
        components = item.get("NumberOfComponents") or str(width)
        array = Element("DataArray", {"type": "Float64", **item.attrib, "Name": name})
        array.set("NumberOfComponents", components)
        array.text, storage = item.text or "", item.get("format", "ascii")
        if storage == "ascii":
            return array
        data = array.text.encode()
        if storage == "appended":
            start = int(item.attrib["offset"])
            data = self.appended[start : self.ends[start]]
        if not (storage == "appended" and self.raw):  # the header may be padded on its own
            data = b"".join(base64.b64decode(run) for run in re.findall(rb"[^=]+=*", data.strip()))
        stream = Stream(data, self.limit, False, self.order)
        size = stream.integer(self.size_t)
        if self.compressor:
            count, (full, last) = size, stream.take(2, self.size_t).tolist()
            stream.take(count, self.size_t)
            size = max(full * (count - 1) + (last or full), 0)
            self.announced += size
        self.limit.spend(size)
        array.set("format", "binary")
        header, body = data[: stream.tell()], stream.read()
        array.text = (base64.b64encode(header) + base64.b64encode(body)).decode()
        return array

    def unpack(self, decompressor: Callable[[], Any], block: bytes) -> bytes:
        """Unpack no more than the file announces; meshio has no bound."""
        state = decompressor()
        data = state.decompress(block, self.announced + 1)
        self.announced -= len(data)
        if self.announced < 0 or not state.eof:
            raise Unusable(f"{TRUNCATED}: a block does not unpack to the size it announces")
        return data
