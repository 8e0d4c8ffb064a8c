"""Run meshio's readers within the size limit, without output, and open to workarounds.

The readers take counts on trust, accept short arrays, and print warnings. They have no options,
so each call works on a private copy of the reader's module in which some names are replaced.
The meshio that the user imports stays as it is, in every thread.
"""

import io
import re
from collections.abc import Callable
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from .source import TRUNCATED, ByteOrder, Limit, Unusable, numbers, whole


class Stream(io.BytesIO):
    """A file in memory whose arrays are whole and within the limit."""

    def __init__(self, data: bytes, limit: Limit, text: bool, order: ByteOrder = "|") -> None:
        super().__init__(data)
        self.data, self.limit, self.text, self.order = data, limit, text, order

    def take(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """Stand in for ``np.fromfile``. Integers, and all numbers in text, get 64 bits."""
        layout, count = np.dtype(dtype).newbyteorder(self.order), int(count)
        self.limit.check(count * layout.itemsize)
        size = count * (1 if self.text else layout.itemsize)
        if not 0 <= size <= len(self.data) - self.tell() or not (self.text or layout.itemsize):
            raise Unusable(f"{TRUNCATED}: it holds fewer numbers than it announces")
        if not self.text:
            values = np.frombuffer(self.read(size), layout)
        elif words := re.compile(rb"(?:\s*+\S++){%d}+\s*" % count).match(self.data, self.tell()):
            values = numbers(self.read(words.end() - self.tell()))
        else:
            raise Unusable(f"{TRUNCATED}: it holds fewer numbers than it announces")
        return whole(values) if layout.kind in "iu" else values

    def integer(self, dtype: DTypeLike) -> int:
        """Return the next item."""
        return int(self.take(1, dtype)[0])

    def finish(self, what: str) -> None:
        """Refuse data that the counts leave over, which meshio would pass by."""
        if self.read().strip():
            raise Unusable(f"it is damaged: it holds more or fewer {what} than it announces")


class Lookup(dict):
    """Stands in for one of meshio's tables, and works out each entry when it is first needed."""

    def __init__(self, entry: Callable[[Any], Any]) -> None:
        self.entry = entry

    def __missing__(self, key: Any) -> Any:
        return self.setdefault(key, self.entry(key))


def _refuse(warning: str) -> NoReturn:
    raise Unusable(f"{TRUNCATED} ({warning})")


def guarded(module: ModuleType, **replacements: Any) -> Any:
    """Return a copy of one of meshio's modules that reads from a `Stream`, with names replaced.

    The copy has its own ``np``, whose functions may be replaced too. Warnings become refusals.
    """
    if unknown := replacements.keys() - vars(module).keys():
        raise ImportError(f"{module.__name__} has no {min(unknown)}; install meshio 5.3.5.")
    copy = ModuleType(module.__name__)

    def rebound(item: Any) -> Any:
        if getattr(item, "__module__", None) != module.__name__:
            return item
        if isinstance(item, type):
            methods = {k: rebound(v) for k, v in vars(item).items() if isinstance(v, FunctionType)}
            return type(item.__name__, (item,), methods)
        return FunctionType(item.__code__, vars(copy), None, item.__defaults__, item.__closure__)

    numpy = SimpleNamespace(**vars(np))
    numpy.fromfile = lambda stream, dtype=float, count=-1, sep="": stream.take(count, dtype)
    numpy.fromstring = lambda text, dtype, sep: numbers(text.encode())
    vars(copy).update({name: rebound(item) for name, item in vars(module).items()})
    vars(copy).update({"np": numpy, "warn": _refuse, **replacements})
    return copy
