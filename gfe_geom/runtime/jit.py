"""How numba compiles the kernels that follow indices, such as those of sparse matrices.

numba notices changes only in a cached function's own file, so a kernel calls kernels of its own
file alone. Each costs a new user up to a second, so arithmetic at points belongs in `lanewise`
programs instead.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from gfe_geom.runtime.notice import compiling

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


class _SealedFiles:
    """numba's index and data files, with each entry under a checksum and a label.

    Damaged machine code would crash the process. And numba writes the index first, so on a full
    disk it may come to name a file that holds the code of another signature or an older source.
    """

    def __init__(self, files: Any, source_stamp: Any) -> None:
        self.files, self.version = files, (numba.__version__, source_stamp)

    def flush(self) -> None:
        self.files.flush()

    def save(self, key: Any, code: Any) -> None:
        entry = dumps(((self.version, key), code))
        self.files.save(key, (hashlib.sha256(entry).digest(), entry))

    def load(self, key: Any) -> Any:
        match self.files.load(key):
            case (checksum, bytes(entry)) if hashlib.sha256(entry).digest() == checksum:
                label, code = pickle.loads(entry)
                return code if label == (self.version, key) else None
        return None


class _OptionalCache(FunctionCache):
    """A cache in which every failure is a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _SealedFiles(
            self._cache_file, self._impl.locator.get_source_stamp()
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file may raise anything
            with suppress(OSError):
                self.flush()  # numba cannot add to a damaged index
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


class _Announcer(event.Listener):
    """Marks the compilations of our kernels. numba runs one at a time, though they nest."""

    def __init__(self) -> None:
        self.open: list[ExitStack] = []

    def on_start(self, happened: Any) -> None:
        self.open.append(ExitStack())
        if getattr(happened.data["dispatcher"], "__module__", "").startswith("gfe_geom"):
            self.open[-1].enter_context(compiling())

    def on_end(self, happened: Any) -> None:
        if self.open:
            self.open.pop().close()


event.register("numba:compile", _Announcer())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` to run without the GIL, and cache it on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no folder for the cache is writable
        compiled._cache = _OptionalCache(function)  # noqa: SLF001  (numba has no public hook)
    return compiled
