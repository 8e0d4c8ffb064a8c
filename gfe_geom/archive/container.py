"""A ZIP file of one JSON header and plain arrays, read within a limit on memory."""

import json
import math
import os
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.atomic import replacing

FORMAT, VERSION = "gfe_geom function", 2
Record = dict[str, Any]

_HEADER = "header.json"
_PARSED = 64  # bytes of Python objects for one byte of JSON, at most
_TYPES = {"i": np.int64, "f": np.float64, "c": np.complex128}


class Refused(Exception):
    """A file cannot be loaded. The text completes "Cannot load FILE: "."""


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise Refused(f"it is damaged: {fault}")


def write(path: str | os.PathLike[str], header: Record, arrays: dict[str, Array]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, indent=1, allow_nan=False)
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open(_HEADER, "w") as member:
            member.write(text.encode())
        for name, array in arrays.items():
            plain: Array = np.ascontiguousarray(array, _TYPES[array.dtype.kind.replace("u", "i")])
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, plain, version=(1, 0), allow_pickle=False)


class Reader:
    """An open file. Whatever is made from it is first `charge`d against the limit."""

    def __init__(self, file: IO[bytes], max_bytes: float) -> None:
        self.max_bytes, self.spent = max_bytes, 0
        size = os.fstat(file.fileno()).st_size
        self.charge(size)
        if file.read(2) != b"PK":
            raise Refused("it was not written by GFEFunction.save" if size else "it is empty")
        self.archive = zipfile.ZipFile(file)
        self.header = self._header()

    def charge(self, size: int) -> None:
        self.spent += size
        if self.spent > self.max_bytes:
            raise Refused(
                f"it would take more than max_bytes={self.max_bytes} bytes of memory. If you "
                "trust the file, raise max_bytes"
            )

    def _member(self, name: str, cost: int) -> zipfile.ZipInfo:
        require(name in self.archive.NameToInfo, f"{name} is missing")
        info = self.archive.getinfo(name)
        # zipfile puts no bound on the output of its other methods.
        plain = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        require(plain, f"{name} is compressed by an unknown method")
        self.charge(cost * info.file_size)
        return info

    def _header(self) -> Record:
        header = None
        if _HEADER in self.archive.NameToInfo:
            info = self._member(_HEADER, _PARSED)
            with self.archive.open(info) as member:
                header = json.loads(member.read(info.file_size))
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise Refused("it is damaged, or was not written by GFEFunction.save")
        version = header.get("version")
        require(type(version) is int and version >= 1, "it has no version number")
        if header["version"] > VERSION:
            raise Refused(
                f"it has format version {version}, and this gfe_geom reads up to {VERSION}. "
                "Upgrade gfe_geom"
            )
        return header

    def array(self, name: str, kinds: str, *shape: int | None) -> Array:
        """A finite array of one of these kinds of number. None in `shape` admits any length."""
        info = self._member(f"{name}.npy", 4)  # the bytes, the array and two working copies
        with self.archive.open(info) as member:
            require(npy.read_magic(member) == (1, 0), f"{name} is no array")
            found, fortran, dtype = npy.read_array_header_1_0(member)
            known = dtype.kind in kinds and dtype.itemsize == _TYPES[dtype.kind]().itemsize
            require(known and not fortran, f"{name} has the wrong type")
            fits = len(found) == len(shape) and all(
                wanted in (None, length) for wanted, length in zip(shape, found, strict=True)
            )
            require(fits, f"{name} has the wrong shape")
            size = math.prod(found) * dtype.itemsize
            require(size == info.file_size - member.tell(), f"{name} has the wrong length")
            array = np.frombuffer(member.read(size), dtype).reshape(found)
        require(np.isfinite(array).all(), f"{name} is not finite")
        return array.astype(_TYPES[dtype.kind])

    def indices(self, name: str, count: int, *shape: int | None) -> Array:
        """An array of integers in ``range(count)``."""
        array = self.array(name, "i", *shape)
        require(((array >= 0) & (array < count)).all(), f"{name} has an index out of range")
        return array
