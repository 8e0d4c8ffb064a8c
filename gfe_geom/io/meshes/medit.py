"""Medit's format, as text or binary.

meshio 5.3 cannot serve here. It drops cells of order 2, rounds text of version 1 to single
precision, and fails where a count shares a line with its keyword.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from meshio.medit._medit_internal import medit_codes

from .raw import RawMesh, node_count
from .source import TRUNCATED, ByteOrder, Cursor, Limit, Unusable, numbers, unix_lines, whole

_KINDS = {
    "edges": "line",
    "edgesp2": "line3",
    "triangles": "triangle",
    "trianglesp2": "triangle6",
    "quadrilaterals": "quad",
    "quadrilateralsq2": "quad9",
    "tetrahedra": "tetra",
    "tetrahedrap2": "tetra10",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}
_ANY_CELLS = re.compile(rf"({'|'.join(_KINDS)}|pyramids|polygons|polyhedra)([pq]\d)?(ordering)?")
_KEYWORD = re.compile(rb"(?<!\S)(?!(?:nan|inf)\s)([a-z]\w*)", re.IGNORECASE)
_BYTE_ORDERS: dict[bytes, ByteOrder] = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


def read(data: bytes, path: Path, limit: Limit) -> RawMesh:
    """Read a ``.mesh`` or ``.meshb`` file."""
    binary = data[:4] in _BYTE_ORDERS
    integer, real, dim = "i4", "f8", 0
    mesh = RawMesh()
    for key, cursor in _binary_sections(data, limit) if binary else _text_sections(data, limit):
        if key == "meshversionformatted":
            version = cursor.integer("i4")
            integer, real = "i8" if version == 4 else "i4", "f4" if version == 1 else "f8"
        elif key == "dimension":
            dim = cursor.integer("i4")
        elif key == "vertices":
            if dim not in (1, 2, 3):
                raise Unusable("it gives no Dimension of 1, 2 or 3 before its vertices")
            count = cursor.integer(integer)
            if binary:
                mesh.points = cursor.take(count, [("x", real, (dim,)), ("tag", integer)])["x"]
            else:
                mesh.points = cursor.take(count * (dim + 1), real).reshape(-1, dim + 1)[:, :dim]
        elif count := cursor.integer(integer):
            kind = _KINDS.get(key, key)
            width = node_count(kind) + 1
            table = whole(cursor.take(count * width, integer)).reshape(-1, width)
            mesh.tag(kind, mesh.add(kind, table[:, :-1] - 1), table[:, -1], {})
        if not binary and cursor.position < len(cursor.data):
            raise Unusable(f"it is damaged: it holds more numbers under {key!r} than it announces")
    return mesh


def _wanted(key: str) -> bool:
    return key in ("meshversionformatted", "dimension", "vertices") or bool(
        _ANY_CELLS.fullmatch(key)
    )


def _text_sections(data: bytes, limit: Limit) -> Iterator[tuple[str, Cursor]]:
    words = _KEYWORD.split(re.sub(rb'#[^\n]*|"[^"\n]*"', b"", unix_lines(data)))
    keys = [word.decode().lower() for word in words[1::2]]
    if "meshversionformatted" not in keys:
        raise Unusable("it lacks the keyword MeshVersionFormatted, so it is not in Medit's format")
    if "end" not in keys:
        raise Unusable("it lacks the keyword End, so it may be truncated; add End if it is whole")
    for key, body in zip(keys[: keys.index("end")], words[2::2], strict=False):
        if _wanted(key):
            yield key, Cursor(numbers(body), limit)


def _binary_sections(data: bytes, limit: Limit) -> Iterator[tuple[str, Cursor]]:
    """Follow the chain in which each keyword gives the position of the next."""
    cursor = Cursor(data, limit, _BYTE_ORDERS[data[:4]])
    version = cursor.take(2, "i4")[1]
    if version not in (1, 2, 3, 4):
        raise Unusable(f"Medit's version {version} is unsupported")
    cursor.position = 4
    yield "meshversionformatted", cursor
    while (key := medit_codes.get(cursor.integer("i4"), [""])[0][3:].lower()) != "end":
        following = cursor.integer("i8" if version > 2 else "i4")
        if _wanted(key):
            yield key, cursor
        elif following < cursor.position:
            raise Unusable(f"{TRUNCATED}: its chain of keywords is broken")
        else:
            cursor.position = following
