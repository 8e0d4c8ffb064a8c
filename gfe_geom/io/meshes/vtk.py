"""VTK's legacy format: unstructured grids, polygonal data, and the three structured kinds."""

import math
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from .cursor import Cursor, numbers, whole
from .raw import RawMesh, loaded
from .source import TRUNCATED, Limit, Unusable, unix_lines
from .vtk_cells import GHOSTS, POLYGONAL, Cells, add_cells, lattice_cells, lattice_points

_HEADER = re.compile(rb"\s*#\s*vtk[^\r\n]*(?:\r\n|\r|\n)[^\r\n]*+\s++(ASCII|BINARY)\s", re.I)
_LINE = re.compile(rb"\s*+([^\n]*)\n?")
_METADATA = re.compile(rb"\s*+METADATA[^\n]*\n(?:[^\S\n]*\S[^\n]*\n?)*+", re.I)
_CELL_DATA = re.compile(rb"cell_data", re.I)
_TYPES = {"bit": "i1", "char": "i1", "short": "i2", "int": "i4", "long": "i8", "int64": "i8"}
_TYPES |= {"vtkidtype": "i4", "float": "f4", "double": "f8"}
_LATTICES = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID")
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_POLYGONAL = dict(
    zip(("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"), POLYGONAL.values(), strict=True)
)
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_COMPONENTS |= {"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}


def read(data: bytes, path: Path, limit: Limit, tags: str | None) -> RawMesh:
    """Read a ``.vtk`` file."""
    header = _HEADER.match(data)
    if header is None:
        raise Unusable("it has no complete header of VTK's legacy format")
    text, body = header[1].upper() == b"ASCII", data[header.end() :]
    file, mesh = _File(unix_lines(body) if text else body, limit, text), RawMesh(tags)
    dataset = " ".join(file.words()).upper()
    kind = dataset.removeprefix("DATASET ")
    if kind not in ("UNSTRUCTURED_GRID", "POLYDATA", *_LATTICES):
        raise Unusable(f"it holds {dataset[:40]!r}; save it as an unstructured grid")
    file.read_sections()

    lists: list[Cells] = []
    if kind in _LATTICES:
        shape = whole(file.need("DIMENSIONS")).tolist()
        lists.append(lattice_cells(shape, file.cell_data.get(GHOSTS), limit))
        mesh.points = _lattice(file, kind, shape)
    elif file.lists:
        mesh.points = file.need("POINTS").reshape(-1, 3)
        if "CELLS" in file.lists:
            lists.append((file.need("CELL_TYPES"), *file.lists["CELLS"]))
        for key, code in _POLYGONAL.items():
            if key in file.lists:
                lists.append((np.full(len(file.lists[key][0]) - 1, code), *file.lists[key]))
    add_cells(mesh, lists, mesh.choose({k: loaded(v) for k, v in file.cell_data.items()}))
    return mesh


def _lattice(file: "_File", kind: str, shape: list[int]) -> np.ndarray:
    if kind == "RECTILINEAR_GRID":
        return lattice_points([file.need(key) for key in _AXES], shape)
    if kind == "STRUCTURED_POINTS":
        steps = file.parts.get("SPACING", file.parts.get("ASPECT_RATIO", np.ones(3)))
        origin = file.parts.get("ORIGIN", np.zeros(3))
        return origin + steps * lattice_points([np.arange(n) for n in shape], shape)
    if len(file.need("POINTS")) != 3 * math.prod(shape):
        raise Unusable(f"{TRUNCATED}: its points do not match its dimensions")
    return file.need("POINTS").reshape(-1, 3)


class _File(Cursor):
    """Lines of keywords, each followed by numbers as text or as big-endian binary data."""

    data: bytes

    def __init__(self, data: bytes, limit: Limit, text: bool) -> None:
        super().__init__(data, "numbers", limit, ">")
        self.text = text
        self.parts: dict[str, np.ndarray] = {}
        self.lists: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self.cell_data: dict[str, np.ndarray] = {}

    def need(self, key: str) -> np.ndarray:
        if key not in self.parts:
            raise Unusable(f"{TRUNCATED}: it has no {key}")
        return self.parts[key]

    def words(self, keyword: bytes = b"") -> list[str]:
        """Read the next line that is neither blank nor metadata, if it begins with `keyword`."""
        metadata = _METADATA.match(self.data, self.position)
        line = _LINE.match(self.data, metadata.end() if metadata else self.position)
        if line is None or not line[1].upper().startswith(keyword):
            return []
        self.position = line.end()
        return line[1].decode(errors="replace").split()

    def read_sections(self) -> None:
        count, arrays = 0, {}
        while words := self.words():
            key = words[0].upper()
            if key == "POINT_DATA" and not _CELL_DATA.search(self.data, self.position):
                break
            try:
                if key in ("POINT_DATA", "CELL_DATA"):
                    count, arrays = int(words[1]), self.cell_data if key == "CELL_DATA" else {}
                elif key == "CELLS" or key in _POLYGONAL:
                    self.lists[key] = self.cell_list(int(words[1]), int(words[2]))
                elif key in ("POINTS", *_AXES):
                    size = int(words[1]) * (3 if key == "POINTS" else 1)
                    self.parts[key] = self.values(size, words[2])
                elif key == "CELL_TYPES":
                    self.parts[key] = self.values(int(words[1]), "int")
                elif key in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
                    self.parts[key] = numbers(" ".join(words[1:]).encode()).reshape(3)
                else:
                    arrays.update(self.attributes(key, words, count))
            except Unusable:
                raise
            except (ValueError, IndexError):
                raise Unusable(f"{TRUNCATED} at {' '.join(words)[:60]!r}") from None

    def cell_list(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return offsets and connectivity. Before version 5, each cell begins with its size."""
        if words := self.words(b"OFFSETS"):
            offsets = whole(self.values(count, words[1]))
            nodes = whole(self.values(size, self.words(b"CONNECTIVITY")[1]))
            return offsets if count else np.zeros(1, int), nodes
        values = self.values(size, "int")
        view, starts = values.data, [0]
        while starts[-1] < len(view) and view[starts[-1]] >= 0:
            starts.append(starts[-1] + 1 + view[starts[-1]])
        if len(starts) != count + 1 or starts[-1] != len(view):
            raise Unusable(f"{TRUNCATED}: its list of cells does not have the size it announces")
        return np.array(starts) - np.arange(count + 1), np.delete(values, starts[:-1])

    def attributes(self, key: str, words: list[str], count: int) -> dict[str, np.ndarray]:
        """Read the arrays of one keyword, and return those with one number for each item."""
        arrays = {}
        if key == "FIELD":
            for _ in range(int(words[2])):
                if (line := self.words()) != ["NULL_ARRAY"]:
                    arrays[line[0]] = self.values(int(line[1]) * int(line[2]), line[3])
        elif key == "SCALARS":
            self.words(b"LOOKUP_TABLE")
            arrays[words[1]] = self.values(count * int([*words, "1"][3]), words[2])
        elif key in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            colours = int(words[2]) * (4 if key == "LOOKUP_TABLE" else count)
            self.values(colours, "float" if self.text else "char")
        elif key == "TEXTURE_COORDINATES":
            self.values(count * int(words[2]), words[3])
        elif key in _COMPONENTS:
            arrays[words[1]] = self.values(count * _COMPONENTS[key], words[2])
        else:
            raise Unusable(f"{TRUNCATED}: {words[0][:40]!r} stands where a keyword should")
        return {unquote(name): values for name, values in arrays.items() if len(values) == count}

    def values(self, count: int, name: str) -> np.ndarray:
        """Read numbers of the named type. Strings are passed by."""
        name = name.lower()
        if name in ("string", "utf8_string"):
            # A string is a line, or follows its length, whose first two bits say how long that is.
            for _ in range(count):
                if self.text:
                    self.position = self.data.index(b"\n", self.position) + 1
                else:
                    width = 8 >> (self.data[self.position] >> 6)
                    length = self.count(f"u{width}") % 2 ** (8 * width - 2)
                    self.position += length
            return np.empty(0)
        if name == "bit" and not self.text:
            return np.unpackbits(self.array((count + 7) // 8, "u1").astype("u1"), count=count)
        if sized := re.fullmatch(r"vtktype(u|i|f)[a-z]+(\d+)", name):
            code = f"{sized[1]}{int(sized[2]) // 8}"
        elif (base := name.rpartition("_")[2]) in _TYPES:
            code = "u" + _TYPES[base][1] if name.startswith("unsigned") else _TYPES[base]
        else:
            raise Unusable(f"it has an array of the unknown type {name[:40]!r}; save it without")
        if not self.text:
            return self.array(count, code)
        words = re.compile(rb"(?:\s*+\S++){0,%d}+\s*" % min(max(count, 0), len(self.data)))
        text = next(words.finditer(self.data, self.position))[0]
        self.position += len(text)
        return Cursor(numbers(text), self.what, self.limit).array(count, code)
