"""Medit's format, as text and binary: https://github.com/LoicMarechal/libMeshb."""

import re
from pathlib import Path

from .checks import spanning_axes
from .cursor import Cursor, integers, numbers
from .raw import RawMesh
from .shapes import node_count
from .source import TRUNCATED, Limit, Unusable, unix_lines

_KINDS = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
    "edgesp2": "line3",
    "trianglesp2": "triangle6",
    "quadrilateralsq2": "quad9",
    "tetrahedrap2": "tetra10",
}
# Gmsh writes these cells of order 2 under the keyword of order 1.
_OVERFULL = {
    "quadrilaterals": [(8, "quad8"), (9, "quad9")],
    "hexahedra": [(20, "hexahedraq2"), (27, "hexahedraq2")],
}
_ANY_CELLS = re.compile(rf"({'|'.join(_KINDS)}|pyramids|polygons|polyhedra)([pq]\d)?(ordering)?")
# The letter comes first, since the search then skips quickly over the numbers.
_KEYWORD = re.compile(rb"([A-Za-z](?<=\s.)\w*+)(?<!\s(?i:nan|inf))")

# The numbers that stand for keywords in a binary file.
_DIMENSION, _VERTICES, _END, _LISTS = 3, 4, 54, range(13, 19)
_CELLS = {
    **{5: "edges", 6: "triangles", 7: "quadrilaterals", 8: "tetrahedra", 9: "prisms"},
    **{10: "hexahedra", 24: "trianglesp2", 25: "edgesp2", 27: "quadrilateralsq2"},
    **{30: "tetrahedrap2", 33: "hexahedraq2", 46: "polyhedra", 47: "polygons", 49: "pyramids"},
    **dict.fromkeys([*range(86, 94), *range(96, 104)], "of a higher order"),
    **dict.fromkeys(range(127, 155), "with their own order of nodes"),
}


def read(data: bytes, path: Path, limit: Limit, tags: str | None) -> RawMesh:
    """Read a ``.mesh`` or ``.meshb`` file."""
    binary = data[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    return (_read_binary if binary else _read_text)(data, limit, RawMesh(tags, "medit:ref"))


def _read_vertices(mesh: RawMesh, cursor: Cursor, dim: int, real: str, integer: str) -> None:
    if dim not in (1, 2, 3):
        raise Unusable("it needs a Dimension of 1, 2 or 3 before its Vertices")
    # The reference number is not used, and need not be whole in text.
    mesh.points, _ = cursor.table(cursor.count(integer), (real, dim), (f"f{integer[1]}", 1))


def _read_cells(mesh: RawMesh, cursor: Cursor, keyword: str, integer: str) -> None:
    if count := cursor.count(integer):
        kind = _KINDS.get(keyword, keyword)
        nodes, tags = cursor.table(count, (integer, node_count(kind)), (integer, 1))
        mesh.add(kind, nodes - 1, tags.ravel())


def _read_text(data: bytes, limit: Limit, mesh: RawMesh) -> RawMesh:
    pieces = _KEYWORD.split(b" " + re.sub(rb'#[^\n]*|"[^"\n]*"', b"", unix_lines(data)))
    keywords = [word.decode().lower() for word in pieces[1::2]]
    if not {"meshversionformatted", "dimension"} & set(keywords) or pieces[0].startswith(b" MFEM"):
        raise Unusable("it lacks the keyword MeshVersionFormatted, so it is not in Medit's format")
    if "end" not in keywords and not pieces[-1].strip():
        raise Unusable(f"{TRUNCATED}: it ends in the keyword {keywords[-1][:40]!r}")
    dim = 0
    for keyword, body in zip(keywords, pieces[2::2], strict=True):
        if keyword == "end":
            break
        if keyword == "dimension":
            dim = Cursor(integers(body), "numbers", limit).count()
        elif keyword == "vertices":
            cursor = Cursor(numbers(body), keyword, limit)
            _read_vertices(mesh, cursor, dim, "f8", "i4")
            cursor.finish()
        elif _ANY_CELLS.fullmatch(keyword):
            cursor = Cursor(integers(body), keyword, limit)
            count, size = sum(cursor.data[:1]), len(cursor.data) - 1
            overfull = (key for n, key in _OVERFULL.get(keyword, []) if size == count * (n + 1))
            _read_cells(mesh, cursor, next(overfull, keyword), "i4")
            cursor.finish()
    may_be_cut = "end" not in keywords and mesh.dim and len(mesh.points)  # from a volume
    if may_be_cut and len(spanning_axes(mesh.points, mesh.dim)) > mesh.dim:
        raise Unusable(f"{TRUNCATED}: it lacks the keyword End, which a surface or curve needs")
    return mesh


def _read_binary(data: bytes, limit: Limit, mesh: RawMesh) -> RawMesh:
    """Each keyword is followed by the position of the next, so any table can be skipped."""
    cursor = Cursor(data, "numbers", limit, "<" if data[0] else ">")
    _, version = cursor.take(2, "i4")
    if version not in (1, 2, 3, 4):
        raise Unusable(f"Medit's binary version {version} is unsupported; save it as text")
    real, integer = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    dim = 0
    while (keyword := cursor.count()) != _END:
        following = cursor.count("i8" if version > 2 else "i4")
        if keyword == _DIMENSION:
            dim = cursor.count()
        elif keyword == _VERTICES:
            _read_vertices(mesh, cursor, dim, real, integer)
        elif keyword in _CELLS:
            _read_cells(mesh, cursor, _CELLS[keyword], integer)
        elif keyword in _LISTS:
            cursor.table(cursor.count(integer), (integer, 1))
        elif following >= cursor.position:
            cursor.position = following
        else:
            raise Unusable(f"it does not say where its table {keyword} ends; save the mesh alone")
    return mesh
