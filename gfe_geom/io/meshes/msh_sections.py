"""The syntax of Gmsh's files: the header, the sections, and their counts."""

import re
from collections.abc import Iterator

from .cursor import Cursor, integers, numbers
from .source import TRUNCATED, Limit, Unusable, decode_name, unix_lines

_HEADER = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+([48])[ \t]*(?:\r\n|\r|\n)")
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(rb"\s*(?:(\d)\s+)?(-?\d+)\s+(.*)")  # before 2.1, names have no dimension
_OLD_TITLES = {"NOD": "Nodes", "ELM": "Elements"}


class Sections:
    """The sections of a file.

    Attributes
    ----------
    version : float
    bodies : dict
        The bytes of each section, by its title.
    names : dict
        The names of the physical groups, by dimension and number.
    size, label : str
        The types of counts and of node numbers in format 4.
    """

    def __init__(self, data: bytes, limit: Limit) -> None:
        self.limit, self.order = limit, "<"
        if header := _HEADER.search(data):
            self.version, self.binary = float(header[1]), header[2] == b"1"
            self.size = "u" + header[3].decode()
            self.order = ">" if data.startswith(b"\0\0\0\1", header.end()) else "<"
        elif data.lstrip().startswith(b"$NOD"):
            self.version, self.binary, self.size = 1, False, "u8"
        else:
            raise Unusable("it has no complete $MeshFormat header of Gmsh's formats")
        if not (1 <= self.version < 3 or self.version in (4, 4.1)):
            raise Unusable(f"Gmsh's format {self.version:g} is unsupported; save it as 4.1 or 2.2")
        self.label = "i4" if self.version == 4 else self.size
        self.bodies = _split(data if self.binary else unix_lines(data))
        self.names = _names(self.bodies.get("PhysicalNames", b""))

    def body(self, title: str) -> bytes:
        """Return a section that every mesh has."""
        if title not in self.bodies:
            raise Unusable(f"it has no ${title} section, so it is truncated or was never meshed")
        return self.bodies[title]

    def open(self, title: str) -> Cursor:
        """Return a cursor at the start of a section."""
        body, parse = self.body(title), integers if title == "Elements" else numbers
        return Cursor(body if self.binary else parse(body), title.lower(), self.limit, self.order)

    def counted(self, title: str) -> tuple[int, Cursor]:
        """Return the count that heads a section of format 2, always as text, and what follows."""
        cursor = self.open(title)
        if self.binary:
            line, _, cursor.data = self.body(title).partition(b"\n")
            count = Cursor(integers(line), cursor.what, self.limit).count()
        else:
            count = cursor.count()
        self.limit.check(8 * count)
        return count, cursor

    def blocks(self, title: str) -> Iterator[tuple[Cursor, tuple[int, int], int, int]]:
        """Yield a cursor at each block of format 4, its entity, its type and its count."""
        cursor = self.open(title)
        blocks, total, *_ = cursor.take(2 if self.version == 4 else 4, self.size)
        self.limit.check(8 * total)
        for _ in range(blocks):
            first, second, code = cursor.take(3, "i4")
            count = cursor.count(self.size)
            yield cursor, (second, first) if self.version == 4 else (first, second), code, count
            total -= count
        if total > 0:
            raise Unusable(f"{TRUNCATED}: it holds fewer {cursor.what} than it announces")
        cursor.finish()


def _split(data: bytes) -> dict[str, bytes]:
    bodies: dict[str, bytes] = {}
    position = 0
    while start := _SECTION.search(data, position):
        title = start[1].decode()
        mark = (b"$END" if title in _OLD_TITLES else b"$End") + start[1]
        end = data.find(mark, start.end())
        if end < 0:
            raise Unusable(f"{TRUNCATED}: ${title[:40]} has no end")
        title, body = _OLD_TITLES.get(title, title), data[start.end() : end]
        if bodies.setdefault(title, body) != body and title in ("Nodes", "Elements"):
            raise Unusable(f"it has several ${title} sections; save one mesh in each file")
        position = end + len(mark)
    if data[position:].lstrip().startswith(b"$"):
        raise Unusable(f"{TRUNCATED}: it ends in the title of a section")
    return bodies


def _names(body: bytes) -> dict[tuple[int, int], str]:
    names = {}
    for line in body.strip().splitlines()[1:]:
        if entry := _NAME.match(line):
            name = decode_name(entry[3].strip()).removeprefix('"').removesuffix('"')
            for dim in [int(entry[1])] if entry[1] else range(4):
                names[dim, abs(int(entry[2]))] = name
        elif line.strip():
            raise Unusable(f"{line[:60]!r} in $PhysicalNames is not 'dimension number name'")
    return names
