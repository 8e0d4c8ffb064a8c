"""VTK's legacy format, as text or binary: unstructured grids and polygonal data.

meshio 5.3 cannot serve here. It drops cells of types it does not know, takes ``int`` for 64 bits
in version 5.1, and fails on polygonal data and on normals.
"""

import re
from pathlib import Path

import numpy as np

from .raw import RawMesh, tag_array
from .source import TRUNCATED, Cursor, Limit, Unusable, numbers, unix_lines, whole
from .vtk_cells import add_cells

_HEADER = re.compile(rb"\s*#\s*vtk[^\r\n]*(?:\r\n|\r|\n)[^\r\n]*+\s++(ASCII|BINARY)\s", re.I)
_LINE = re.compile(rb"\s*([^\n]*)\n?")
# Text arrays end at a keyword, or at the line "name components tuples type" of the next field.
_TITLE = re.compile(
    rb"\n[ \t]*+(?:(?!(?:nan|inf)\s)[a-z_]|\S++ \d++ \d++ (?!nan|inf)[a-z])", re.IGNORECASE
)
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")
_SIZES = {"char": 1, "short": 2, "int": 4, "long": 8, "vtkidtype": 4}
_CELL_LISTS = {"CELLS": 0, "VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
}


def read(data: bytes, path: Path, limit: Limit) -> RawMesh:
    """Read a ``.vtk`` file."""
    header = _HEADER.match(data)
    if header is None:
        raise Unusable("it has no complete header of VTK's legacy format")
    binary = header[1].upper() == b"BINARY"
    file = _File(
        data[header.end() :] if binary else unix_lines(data[header.end() :]), binary, limit
    )
    dataset = " ".join(file.line()).upper()
    if dataset not in ("DATASET UNSTRUCTURED_GRID", "DATASET POLYDATA"):
        raise Unusable(f"it holds {dataset[:40]!r}; save it as an unstructured grid")
    mesh, lists, types = RawMesh(), {}, None
    while (words := file.line()) and (key := words[0].upper()) not in ("CELL_DATA", "POINT_DATA"):
        if key == "POINTS":
            mesh.points = file.array(3 * int(words[1]), words[2]).reshape(-1, 3)
        elif key in _CELL_LISTS:
            lists[key] = file.cells(int(words[1]), int(words[2]))
        elif key == "CELL_TYPES":
            types = whole(file.array(int(words[1]), "int"))
        elif key == "FIELD":
            file.fields(int(words[2]))
        else:
            raise Unusable(f"{TRUNCATED}: {key[:40]!r} is no keyword of VTK")
    if "CELLS" in lists and types is None:
        raise Unusable(f"{TRUNCATED}: it has no CELL_TYPES")

    arrays = file.cell_data(words)
    array, start = tag_array(list(arrays)), 0
    for key, code in _CELL_LISTS.items():
        if key in lists:
            offsets, connectivity = lists[key]
            count = len(offsets) - 1
            codes = np.full(count, code) if code or types is None else types
            tags = arrays[array][start : start + count] if array else None
            add_cells(mesh, codes, offsets, connectivity, tags, array, {})
            start += count
    return mesh


def _dtype(name: str) -> str:
    name = name.lower()
    if sized := re.fullmatch(r"vtktype(u|i|f)[a-z]+(\d+)", name):
        return f"{sized[1]}{int(sized[2]) // 8}"
    if name in ("float", "double"):
        return "f4" if name == "float" else "f8"
    if (base := name.rpartition("_")[2]) not in _SIZES:
        raise Unusable(f"it has an array of the unsupported type {name[:40]!r}; save it without")
    return f"{'u' if name.startswith('unsigned') else 'i'}{_SIZES[base]}"


class _File:
    def __init__(self, data: bytes, binary: bool, limit: Limit) -> None:
        self.data, self.binary, self.limit = data, binary, limit
        self.position = 0

    def line(self) -> list[str]:
        """Return the words of the next line that has any, passing over metadata."""
        while match := _LINE.match(self.data, self.position):
            self.position = match.end()
            if match[1].strip().upper() != b"METADATA":
                return match[1][:1000].decode(errors="replace").split()
            if end := _BLANK_LINE.search(self.data, self.position - 1):
                self.position = end.end()
        return []

    def optional(self, keyword: str) -> list[str]:
        """Return the next line if it starts with `keyword`."""
        ahead = self.data[self.position : self.position + 200].lstrip().upper()
        return self.line() if ahead.startswith(keyword.encode()) else []

    def array(self, count: int, type_name: str) -> np.ndarray:
        dtype = _dtype(type_name)
        if self.binary:
            cursor = Cursor(self.data, self.limit, ">")
            cursor.position = self.position
            values = cursor.take(count, dtype)
            self.position = cursor.position
            return values
        self.limit.check(count * np.dtype(dtype).itemsize)
        title = _TITLE.search(self.data, self.position - 1)
        end = title.start() + 1 if title else len(self.data)
        values = numbers(self.data[self.position : end])
        if len(values) != count:
            raise Unusable(f"{TRUNCATED}: it announces {count} numbers and holds {len(values)}")
        self.position = end
        return values

    def cells(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return offsets and connectivity."""
        if words := self.optional("OFFSETS"):
            offsets = whole(self.array(count, words[1]))
            connectivity = whole(self.array(size, self.line()[1]))
            return offsets if count else np.zeros(1, np.int64), connectivity
        values = whole(self.array(size, "int"))
        view, starts = values.data, [0]
        while starts[-1] < size and view[starts[-1]] >= 0:
            starts.append(starts[-1] + 1 + view[starts[-1]])
        if len(starts) != count + 1 or starts[-1] != size:
            raise Unusable(f"{TRUNCATED}: its list of cells does not have the size it announces")
        return np.array(starts) - np.arange(count + 1), np.delete(values, starts[:-1])

    def skip_strings(self, count: int) -> None:
        """A string is a line, or follows its length, whose first two bits say how long that is."""
        for _ in range(count):
            if self.binary:
                width = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + width])
                self.position += width + length % 2 ** (8 * width - 2)
            else:
                self.position = self.data.index(b"\n", self.position) + 1

    def fields(self, count: int) -> dict[str, np.ndarray]:
        arrays = {}
        for _ in range(count):
            words = self.line()
            if words != ["NULL_ARRAY"]:
                name, components, tuples, type_name = words
                if type_name.lower() in ("string", "utf8_string"):
                    self.skip_strings(int(components) * int(tuples))
                else:
                    arrays[name] = self.array(int(components) * int(tuples), type_name)
        return arrays

    def cell_data(self, words: list[str]) -> dict[str, np.ndarray]:
        """Read the rest of the file, from the line `words`; return the arrays on cells."""
        arrays: dict[str, np.ndarray] = {}
        if words and not re.search(rb"(?i)cell_data", self.data):
            return arrays
        target, count = arrays, 0
        while words:
            key = words[0].upper()
            if key in ("CELL_DATA", "POINT_DATA"):
                if key == "POINT_DATA" and arrays:
                    break
                target, count = arrays if key == "CELL_DATA" else {}, int(words[1])
            elif key == "FIELD":
                target.update(self.fields(int(words[2])))
            elif key == "SCALARS":
                self.optional("LOOKUP_TABLE")
                target[words[1]] = self.array(count * int([*words, "1"][3]), words[2])
            elif key in _COMPONENTS:
                self.array(count * _COMPONENTS[key], words[2])
            elif key == "TEXTURE_COORDINATES":
                self.array(count * int(words[2]), words[3])
            elif key in ("COLOR_SCALARS", "LOOKUP_TABLE"):
                self.array(int(words[2]) * (4 if key == "LOOKUP_TABLE" else count), "char")
            else:
                raise Unusable(f"{TRUNCATED}: {key[:40]!r} is no keyword of VTK")
            words = self.line()
        return arrays
