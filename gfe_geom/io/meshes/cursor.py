"""Numbers and tables of them, read alike from text and from binary data."""

import contextlib
import io
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import DTypeLike

from .source import TRUNCATED, Limit, Unusable

_EXPONENTS = bytes.maketrans(b"dD", b"eE")


def numbers(text: bytes, dtype: DTypeLike = float) -> np.ndarray:
    """Parse numbers separated by white space, Fortran's ``1.0D+00`` among them."""
    if not text or text.isspace():  # numpy would return [-1]
        return np.empty(0, dtype)
    # Before 2.3, numpy only warns when it stops early. It then misses a word, at least the last 0.
    padded = b" " + text.translate(_EXPONENTS) + b" 0"
    filled = np.frombuffer(padded, np.uint8) > ord(" ")
    with contextlib.suppress(ValueError, DeprecationWarning):
        values = np.fromstring(padded, dtype, sep=" ")
        if len(values) == np.count_nonzero(filled[1:] > filled[:-1]):
            return values[:-1]
    parse = float if np.dtype(dtype).kind == "f" else int
    for line in io.BytesIO(text):
        for word in line.split():
            try:
                parse(word.translate(_EXPONENTS).replace(b"_", b"?"))
            except ValueError:
                shown = word[:40].decode(errors="replace")
                what = "number with a decimal point" if parse is float else "whole number"
                raise Unusable(f"{shown!r} stands where a {what} should") from None
    raise Unusable(TRUNCATED)


def whole(values: np.ndarray) -> np.ndarray:
    """Return counts or node numbers as 64-bit integers."""
    if values.dtype.kind == "f":
        bad = ~(np.abs(values) < 2**53) | (values != np.floor(values))
        if bad.any():
            raise Unusable(f"{values[bad][0]} stands where a whole number should")
    return values.astype(np.int64)


def integers(text: bytes) -> np.ndarray:
    """Parse whole numbers, which some programs write with a decimal point."""
    return whole(numbers(text)) if b"." in text else numbers(text, np.int64)


def line_lengths(text: bytes) -> np.ndarray:
    """Return the number of words on each line that has any."""
    characters = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    lengths = np.diff(np.searchsorted(words, np.flatnonzero(characters == ord("\n"))))
    return lengths[lengths > 0]


def starts(lengths: np.ndarray) -> np.ndarray:
    """Return where each record begins, if records of these lengths follow each other."""
    return np.cumsum(lengths) - lengths


def padded(values: np.ndarray, lengths: np.ndarray, width: int) -> np.ndarray:
    """Cut records to one width, or fill them up with 0; shape (records, width)."""
    column = np.arange(width)
    at = np.minimum(starts(lengths)[:, None] + column, len(values) - 1)
    return np.where(column < lengths[:, None], values[at], 0)


class Cursor:
    """A position in binary data, or among the numbers of a text.

    Parameters
    ----------
    data : bytes or ndarray, shape (n,)
    what : str
        What the data hold, in the plural, for messages.
    limit : Limit
    order : {"<", ">"}
        The byte order of binary data.
    """

    def __init__(self, data: bytes | np.ndarray, what: str, limit: Limit, order: str = "<") -> None:
        self.data, self.what, self.limit, self.order = data, what, limit, order
        self.position = 0

    def table(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Read `count` records; return an array of shape (count, width) for each (type, width).

        Integers get 64 bits.
        """
        record = np.dtype([("", self.order + code, (width,)) for code, width in columns])
        widths = [width for _, width in columns]
        self.limit.check(count * record.itemsize)
        start = self.position
        self.position += count * (record.itemsize if isinstance(self.data, bytes) else sum(widths))
        if not start <= self.position <= len(self.data):
            raise Unusable(f"{TRUNCATED}: it holds fewer {self.what} than it announces")
        if isinstance(self.data, bytes):
            records = np.frombuffer(self.data, record, count, start)
            parts = [records[name] for name in record.names or ()]
        else:
            rows = self.data[start : self.position].reshape(count, sum(widths))
            parts = [rows[:, a:b] for a, b in pairwise(accumulate(widths, initial=0))]
        return [x if c[0] == "f" else whole(x) for x, (c, _) in zip(parts, columns, strict=True)]

    def array(self, count: int, code: str) -> np.ndarray:
        """Read numbers of one type, shape (count,)."""
        return self.table(count, (code, 1))[0].ravel()

    def take(self, count: int, code: str) -> list[int]:
        """Read a few numbers of one type."""
        return self.array(count, code).tolist()

    def count(self, code: str = "i4") -> int:
        """Read one whole number."""
        return self.take(1, code)[0]

    def finish(self) -> None:
        """Refuse data that the counts leave over."""
        rest = self.data[self.position :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise Unusable(f"it is damaged: it holds more or fewer {self.what} than it announces")
