"""Bytes, text and XML from a mesh file, within the size limit."""

import codecs
import gzip
import io
import re
from pathlib import Path
from xml.etree import ElementTree

TRUNCATED = "it is truncated or damaged"

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Unusable(ValueError):
    """The cause of a refusal, worded to follow the file's name."""


class Limit:
    """The bytes that one call may read, and those it may unpack."""

    def __init__(self, max_bytes: float) -> None:
        self.max_bytes = max_bytes
        self._spent = {"holds": 0, "unpacks to": 0}

    def check(self, size: int, verb: str = "claims") -> None:
        """Refuse a size above the limit."""
        if size > self.max_bytes:
            raise Unusable(
                f"it {verb} at least {size:,} bytes, above the limit of {self.max_bytes:,.0f}; "
                "raise max_bytes if the mesh really is that large"
            )

    def spend(self, size: int, verb: str = "unpacks to") -> None:
        """Add to a running total, before the memory is taken."""
        self._spent[verb] += max(size, 0)
        self.check(self._spent[verb], verb)

    def read(self, path: Path) -> bytes:
        """Return the bytes of a regular file."""
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise Unusable(f"{path.name!r} is not a regular file")
        with path.open("rb") as file:
            self.spend(path.stat().st_size, "holds")
            return file.read()


def gunzipped(data: bytes, limit: Limit) -> bytes:
    """Unpack a ``.gz`` file within the limit. meshio gives that name to plain text too."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    file, blocks = gzip.GzipFile(fileobj=io.BytesIO(data)), []
    while block := file.read(2**16):
        limit.spend(len(block))
        blocks.append(block)
    return b"".join(blocks)


def without_mark(data: bytes) -> bytes:
    """Drop a byte-order mark, and turn the UTF-16 or UTF-32 that it announces into UTF-8."""
    for mark, encoding in _WIDE_ENCODINGS.items():
        if data.startswith(mark):
            data = data.decode(encoding).encode()
            break
    return data.removeprefix(codecs.BOM_UTF8)


def unix_lines(text: bytes) -> bytes:
    """End every line with a line feed, and drop the end-of-file mark of DOS."""
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a") + b"\n"


def decode_name(name: bytes) -> str:
    """Decode the name of a group. No format here declares a code page, so none is guessed."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        raise Unusable(f"the name {name[:60]!r} is not UTF-8; save the file as UTF-8") from None


def beside(path: Path, name: str) -> Path:
    """Find a file that `path` refers to."""
    other = path.parent / name.strip().replace("\\", "/")
    if not other.is_file():
        raise Unusable(f"it refers to {name.strip()!r}, which is missing; keep the files together")
    return other


def parse_xml(text: bytes) -> ElementTree.Element:
    """Parse XML that defines no entities, since they can unpack to any size."""
    if b"<!ENTITY" in text:
        raise Unusable("it defines XML entities, which are unsupported; write their values out")
    # `without_mark` has already turned a wide encoding into UTF-8.
    text = re.sub(
        rb"""^<\?xml[^>]*["']utf-?(16|32)[^>]*>""", b"", text.strip(b" \t\r\n\x1a"), flags=re.I
    )
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        if text.decode(errors="ignore").encode() != text:
            raise Unusable(f"it is damaged or not UTF-8 ({error}); save it as UTF-8") from None
        raise Unusable(f"it is truncated, or is not valid XML ({error})") from None


def child(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    """Return the first element at an XML path."""
    found = parent.find(path)
    if found is None:
        raise Unusable(f"{TRUNCATED}: its {parent.tag} has no {path[:80]}")
    return found
