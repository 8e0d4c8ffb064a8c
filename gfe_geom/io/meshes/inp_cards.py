"""The syntax of Abaqus input files: keyword lines with their data, includes, and parts."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .cursor import integers, line_lengths, numbers
from .source import Limit, Unusable, beside, decode_name, unix_lines, without_mark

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

    def option(self, name: str) -> bytes:
        """Return an option that the keyword cannot do without."""
        if not self.options.get(name):
            raise Unusable(f"a *{self.keyword} line lacks its option {name}=")
        return self.options[name]

    def rows(self, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of the data, and how many each line has. An empty field is 0."""
        text = re.sub(rb",[, \t]*\n", b"\n", self.data + b"\n")
        text = re.sub(rb"([,\n])(?=[ \t]*,)", rb"\g<1>0", text)
        words = text.replace(b",", b" ")
        values, lengths = (integers if whole else numbers)(words), line_lengths(words)
        if not len(values) == lengths.sum() == text.count(b",") + len(lengths):
            raise Unusable(f"the numbers of a *{self.keyword} must be separated by commas")
        return values, lengths


def fields(line: bytes) -> list[bytes]:
    """Split at the commas outside quotes."""
    return [field.strip().replace(b'"', b"") for field in _FIELD.findall(line) if field.strip()]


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
            other = beside(source, decode_name(b"".join(fields(name)[:1])))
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
            other = beside(path, decode_name(options["INPUT"]))
            body = _expanded(without_mark(limit.read(other)), other, limit)
        yield Card(_key(first), options, body)


def instances(deck: list[Card]) -> tuple[list[tuple[bytes, list[Card]]], list[Card]]:
    """Return the name and cards of each meshed instance, and the cards outside all of them.

    An instance has its part's cards and then its own. Without any, each meshed part counts once.
    """
    parts: dict[bytes, list[Card]] = {}
    placed: list[tuple[bytes, list[Card]]] = []
    outside: list[Card] = []
    target = outside
    for card in deck:
        if card.keyword == "PART":
            target = parts.setdefault(card.option("NAME").upper(), [])
        elif card.keyword == "INSTANCE":
            target = []
            placed.append((card.option("NAME"), target))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            target = outside
        target.append(card)
    if target is not outside:
        raise Unusable("it is truncated: a part or instance has no end")
    placed = [(name, parts.get(own[0].option("PART").upper(), []) + own) for name, own in placed]
    for found in (placed, [(own[0].option("NAME"), own) for own in parts.values()]):
        if meshed := [item for item in found if any(c.keyword == "ELEMENT" for c in item[1])]:
            return meshed, outside
    return [(b"", outside)], []
