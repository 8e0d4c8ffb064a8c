"""Medit's format: meshio reads the vertices, and the cells of order 1."""

import re
from pathlib import Path

import meshio
import numpy as np
from meshio.medit import _medit
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import DTypeLike

from .guard import Stream, guarded
from .raw import RawMesh, node_count
from .source import Limit, Unusable, unix_lines, whole

_LINEAR = {b"edges", b"triangles", b"quadrilaterals", b"tetrahedra", b"prisms", b"hexahedra"}
_SYNONYMS = {b"pentahedra": b"prisms", b"hexaedra": b"hexahedra"}
_QUADRATIC = {
    b"edgesp2": "line3",
    b"trianglesp2": "triangle6",
    b"quadrilateralsq2": "quad9",
    b"tetrahedrap2": "tetra10",
}
_ANY_CELLS = re.compile(
    rb"(%b|pyramids|polygons|polyhedra)([pq]\d)?(ordering)?" % b"|".join(_LINEAR)
)
_KEYWORD = re.compile(rb"(?<!\S)(?!(?:nan|inf)\s)([a-z]\w*)", re.IGNORECASE)


def read(data: bytes, path: Path, limit: Limit) -> RawMesh:
    """Read a ``.mesh`` or ``.meshb`` file."""
    mesh = RawMesh()
    binary = data[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    result = (_read_binary if binary else _read_text)(data, limit, mesh)
    mesh.points = result.points if result.points.ndim else mesh.points
    for block, tags in zip(result.cells, result.cell_data["medit:ref"], strict=True):
        mesh.tag(block.type, mesh.add(block.type, whole(block.data)), whole(tags), {})
    return mesh


def _add_skipped(mesh: RawMesh, key: bytes, values: np.ndarray) -> None:
    """Add cells of order 2, which meshio drops, and refuse any other cells that it does."""
    if values.size:
        kind = _QUADRATIC.get(key, key.decode())
        table = whole(values).reshape(-1, node_count(kind) + 1)
        mesh.tag(kind, mesh.add(kind, table[:, :-1] - 1), table[:, -1], {})


def _read_text(data: bytes, limit: Limit, mesh: RawMesh) -> meshio.Mesh:
    """meshio needs keywords that it knows, capitalised, and each count on a line of its own."""
    words = _KEYWORD.split(re.sub(rb'#[^\n]*|"[^"\n]*"', b"", unix_lines(data)))
    keys = [_SYNONYMS.get(word.lower(), word.lower()) for word in words[1::2]]
    if b"meshversionformatted" not in keys:
        raise Unusable("it lacks the keyword MeshVersionFormatted, so it is not in Medit's format")
    if b"end" not in keys:
        raise Unusable("it lacks the keyword End, so it may be truncated; add End if it is whole")
    lines = [b"MeshVersionFormatted 2"]  # the version does not matter to text
    for key, body in zip(keys[: keys.index(b"end")], words[2::2], strict=False):
        if key in _LINEAR or key in (b"dimension", b"vertices"):
            lines += [key.capitalize(), *body.split(maxsplit=1)]
        elif _ANY_CELLS.fullmatch(key):
            stream = Stream(body, limit, text=True)
            if count := stream.integer("i4"):
                width = 1 + node_count(_QUADRATIC.get(key, key.decode()))
                _add_skipped(mesh, key, stream.take(count * width, "i4"))
            stream.finish("cells")
    return guarded(_medit).read_ascii_buffer(_Text(b"\n".join(lines), limit, text=True))


def _read_binary(data: bytes, limit: Limit, mesh: RawMesh) -> meshio.Mesh:
    """meshio reads a table that it does not know, and then warns that it skips it."""

    def skipped(warning: str) -> None:
        key = warning.partition("Gmf")[2].split()[0].lower().encode()
        if _ANY_CELLS.fullmatch(key):
            _add_skipped(mesh, key, structured_to_unstructured(stream.last))

    stream = _Binary(data, limit, text=False)
    try:
        return guarded(_medit, warn=skipped).read_binary_buffer(stream)
    except meshio.ReadError as error:
        raise Unusable(
            f"it is damaged, or holds more than a mesh ({error}); save the mesh alone, or as text"
        ) from None


class _Text(Stream):
    """Gives lines as text, and names surplus numbers, of which meshio's error says nothing."""

    def readline(self, size: int | None = -1) -> str:  # type: ignore[override]
        return super().readline().decode(errors="replace")

    def take(self, count: int, dtype: DTypeLike) -> np.ndarray:
        values = super().take(count, dtype)
        if self.tell() < len(self.data) and not _KEYWORD.match(self.data, self.tell()):
            self.finish("vertices or cells")
        return values


class _Binary(Stream):
    """Keeps the last table, which meshio may be about to skip."""

    def take(self, count: int, dtype: DTypeLike) -> np.ndarray:
        self.last = super().take(count, dtype)
        return self.last
