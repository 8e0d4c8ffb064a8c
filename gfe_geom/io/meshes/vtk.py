"""VTK's legacy format: meshio reads the arrays of an unstructured grid or of polygonal data."""

import io
import re
from pathlib import Path

import numpy as np
from meshio._vtk_common import Info
from meshio.vtk import _vtk_42, _vtk_51
from numpy.typing import DTypeLike

from .guard import Lookup, Stream, guarded
from .raw import RawMesh, tag_array
from .source import TRUNCATED, Limit, Unusable, unix_lines
from .vtk_cells import add_cells

_HEADER = re.compile(rb"\s*#\s*vtk[^\r\n]*(?:\r\n|\r|\n)[^\r\n]*+\s++(ASCII|BINARY)\s", re.I)
_BLANKS = re.compile(rb"\s*")
_CELL_DATA = re.compile(rb"cell_data", re.I)
_SIZES = {"char": 1, "short": 2, "int": 4, "long": 8, "vtkidtype": 4}
_CELL_LISTS = {"CELLS": 0, "VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
_COMPONENTS = {"NORMALS": 3, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}


def read(data: bytes, path: Path, limit: Limit) -> RawMesh:
    """Read a ``.vtk`` file."""
    header = _HEADER.match(data)
    if header is None:
        raise Unusable("it has no complete header of VTK's legacy format")
    text, body = header[1].upper() == b"ASCII", data[header.end() :]
    stream = _Lines(unix_lines(body) if text else body, limit, text, ">")
    dataset = " ".join(stream.readline().decode().upper().split())
    if dataset not in ("DATASET UNSTRUCTURED_GRID", "DATASET POLYDATA"):
        raise Unusable(f"it holds {dataset[:40]!r}; save it as an unstructured grid")
    info, lists = _sections(stream)
    if "CELLS" in lists and info.types is None:
        raise Unusable(f"{TRUNCATED}: it has no CELL_TYPES")

    mesh, array, start = RawMesh(), tag_array(list(info.cell_data_raw)), 0
    mesh.points = mesh.points if info.points is None else info.points
    for key, code in _CELL_LISTS.items():
        if key in lists:
            offsets, connectivity = lists[key]
            count = len(offsets) - 1
            types = np.full(count, code) if code else info.types
            tags = info.cell_data_raw[array].ravel()[start : start + count] if array else None
            add_cells(mesh, types, offsets, connectivity, tags, array)
            start += count
    return mesh


def _sections(stream: "_Lines") -> tuple[Info, dict]:
    """Pass meshio each section, and skip the arrays that it fails on, such as normals.

    It refuses polygonal data, so each list of cells is shown to it as that of a grid.
    """
    fixes = {"vtk_to_numpy_dtype_name": Lookup(_dtype), "_skip_meta": _Lines.skip_metadata}
    reader, with_offsets = guarded(_vtk_42, **fixes), guarded(_vtk_51, **fixes)
    info, lists = Info(), {}
    info.is_ascii, info.dataset["type"] = stream.text, "UNSTRUCTURED_GRID"
    tags_ahead = bool(_CELL_DATA.search(stream.data))
    while words := stream.readline().decode().split():
        key = info.section = words[0].upper()
        info.split = words
        if key == "POINT_DATA" and (info.cell_data_raw or not tags_ahead):
            break
        if key in _CELL_LISTS:
            info.section = "CELLS"
            if stream.starts_with(b"OFFSETS"):
                with_offsets._read_section(stream, info)
                lists[key] = np.append(0, info.offsets), info.connectivity
            else:
                reader._read_section(stream, info)
                lists[key] = _offsets(info.connectivity, int(words[1]))
        elif key in _COMPONENTS:
            stream.skip(info.num_items * _COMPONENTS[key], words[2])
        elif key == "TEXTURE_COORDINATES":
            stream.skip(info.num_items * int(words[2]), words[3])
        elif key in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            colours = int(words[2]) * (4 if key == "LOOKUP_TABLE" else info.num_items)
            stream.skip(colours, "float" if stream.text else "char")
        elif key in reader.vtk_sections:
            reader._read_section(stream, info)
        else:
            if key == "SCALARS" and not stream.starts_with(b"LOOKUP_TABLE"):
                stream.next_line = b"LOOKUP_TABLE default\n"
            reader._read_subsection(stream, info)
    return info, lists


def _offsets(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Turn a list in which each cell begins with its size into offsets and connectivity."""
    view, starts = values.data, [0]
    while starts[-1] < len(view) and view[starts[-1]] >= 0:
        starts.append(starts[-1] + 1 + view[starts[-1]])
    if len(starts) != count + 1 or starts[-1] != len(view):
        raise Unusable(f"{TRUNCATED}: its list of cells does not have the size it announces")
    return np.array(starts) - np.arange(count + 1), np.delete(values, starts[:-1])


def _dtype(name: str) -> str:
    """meshio lacks many types, among them those that VTK 9 writes."""
    name = name.lower()
    if name in ("string", "utf8_string"):
        return "S1"
    if sized := re.fullmatch(r"vtktype(u|i|f)[a-z]+(\d+)", name):
        return f"{sized[1]}{int(sized[2]) // 8}"
    if name in ("float", "double"):
        return "f4" if name == "float" else "f8"
    if (base := name.rpartition("_")[2]) not in _SIZES:
        raise Unusable(f"it has an array of the unsupported type {name[:40]!r}; save it without")
    return f"{'u' if name.startswith('unsigned') else 'i'}{_SIZES[base]}"


class _Lines(Stream):
    """meshio wants no blank line, UTF-8, and exactly one line feed after a binary array.

    It knows neither strings nor null arrays.
    """

    next_line = b""

    def starts_with(self, keyword: bytes) -> bool:
        return self.data[self.tell() : self.tell() + 200].lstrip().upper().startswith(keyword)

    def readline(self, size: int | None = -1) -> bytes:
        line, self.next_line = self.next_line, b""
        if not line and (blanks := _BLANKS.match(self.data, self.tell())):
            self.seek(blanks.end())
            line = super().readline().decode(errors="replace").encode()
        return b"null 1 0 int\n" if line.strip() == b"NULL_ARRAY" else line

    def take(self, count: int, dtype: DTypeLike) -> np.ndarray:
        self.next_line = b"" if self.text else b"\n"
        if np.dtype(dtype).kind != "S":
            return super().take(count, dtype)
        # A string is a line, or follows its length, whose first two bits say how long that is.
        for _ in range(count):
            width = 8 >> (self.data[self.tell()] >> 6)
            if self.text:
                super().readline()
            else:
                self.seek(int.from_bytes(self.read(width)) % 2 ** (8 * width - 2), io.SEEK_CUR)
        return np.zeros(count)

    def skip(self, count: int, type_name: str) -> None:
        self.take(count, _dtype(type_name))
        self.next_line = b""

    def skip_metadata(self) -> None:
        while super().readline().strip():
            pass
