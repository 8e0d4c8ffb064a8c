"""The syntax of Abaqus input files: keyword lines with their data, includes, and parts."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from .source import Limit, Unusable, beside, numbers, unix_lines, without_mark

_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
_INCLUDE = re.compile(rb"\n[ \t]*\*[ \t]*include[ \t]*,[ \t]*input[ \t]*=([^\n]*)", re.IGNORECASE)
# A keyword line that ends in a comma goes on if the next line sets an option.
_KEYWORD = re.compile(rb"\n[ \t]*\*([^\n]*(?:(?<=,)\n[^\n=*]*=[^\n]*)*)")
_FIELD = re.compile(rb'(?:"[^"]*"|[^,"])+')
_MAX_INCLUDES = 1000


class Card(NamedTuple):
    """A keyword in capitals and without spaces, its options, and its data lines."""

    keyword: str
    options: dict[str, bytes]
    data: bytes


def fields(line: bytes) -> list[bytes]:
    """Split at the commas outside quotes."""
    return [field.strip().strip(b'"') for field in _FIELD.findall(line) if field.strip()]


def _key(word: bytes) -> str:
    return b"".join(word.split()).decode(errors="replace").upper()


def _expanded(data: bytes, path: Path, limit: Limit) -> bytes:
    """Return the text without comments and with the files that it includes."""
    done, pending, includes = [], [(data, path)], 0
    while pending:
        text, source = pending.pop()
        pieces = _INCLUDE.split(_COMMENT.sub(b"", b"\n" + unix_lines(text)))
        done.append(pieces[0])
        includes += len(pieces) // 2
        if includes > _MAX_INCLUDES:
            raise Unusable(f"it includes itself, or more than {_MAX_INCLUDES} files")
        for name, after in zip(pieces[-2::-2], pieces[:0:-2], strict=True):
            other = beside(source, fields(name)[0].decode())
            pending += [(after, source), (without_mark(limit.read(other)), other)]
    return b"".join(done)


def cards(data: bytes, path: Path, limit: Limit) -> Iterator[Card]:
    """Yield the cards of a file."""
    pieces = _KEYWORD.split(_expanded(data, path, limit))
    for line, body in zip(pieces[1::2], pieces[2::2], strict=True):
        first, *rest = fields(line) or [b""]
        pairs = (option.partition(b"=") for option in rest)
        options = {_key(name): value.strip().strip(b'"') for name, _, value in pairs}
        if "INPUT" in options and _key(first) in ("NODE", "ELEMENT"):
            other = beside(path, options["INPUT"].decode())
            body = _expanded(without_mark(limit.read(other)), other, limit)
        yield Card(_key(first), options, body)


def meshed_part(deck: list[Card]) -> tuple[list[Card], list[Card], Card | None]:
    """Return the cards of the one meshed part, the assembly's cards about it, and its instance."""
    parts: dict[bytes, list[Card]] = {}
    outside: list[Card] = []
    target = outside
    for card in deck:
        if card.keyword in ("PART", "INSTANCE"):
            name = card.options["NAME" if card.keyword == "PART" else "PART"]
            target = parts.setdefault(name.upper(), [])
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            target = outside
        target.append(card)
    if target is not outside:
        raise Unusable("it is truncated: a part or instance has no end")
    meshed = [part for part in parts.values() if any(c.keyword == "ELEMENT" for c in part)]
    if not meshed:
        return outside, [], None
    instances = [card for part in meshed for card in part if card.keyword == "INSTANCE"]
    if len(meshed) > 1 or len(instances) > 1:
        raise Unusable("it has several meshed parts or instances; merge them into one")
    instance = instances[0] if instances else None
    label = instance.options["NAME"].upper() if instance else None
    about = [
        card
        for card in outside
        if card.keyword == "SURFACE" or card.options.get("INSTANCE", b"").upper() == label
    ]
    return meshed[0], about, instance


def placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """Apply an instance's translation, then its rotation in degrees about the line from a to b."""
    lines = [numbers(line.replace(b",", b" ")) for line in instance.data.strip().splitlines()]
    lines = [line for line in lines if len(line)]
    if lines:
        points = points + np.pad(lines[0], (0, 3 - len(lines[0])))
    if len(lines) > 1 and lines[1][6]:
        a, b, angle = lines[1][:3], lines[1][3:6], np.radians(lines[1][6])
        points = a + Rotation.from_rotvec(angle * (b - a) / np.linalg.norm(b - a)).apply(points - a)
    return points
