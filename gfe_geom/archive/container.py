"""The container of a saved function: a ZIP file of one JSON header and plain ``.npy`` arrays.

A file may be damaged, or made to exhaust memory. So the reader checks the type, shape and size of
each member before it allocates anything, and keeps count against a limit.
"""

import json
import math
import os
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.atomic import replacing

FORMAT = "gfe_geom function"
VERSION = 3
JSONObject = dict[str, Any]

_HEADER = "header.json"
# The bytes of memory that one byte of a member may take. The dearest JSON is nested lists: the two
# bytes "[]" become a list of 88, and the text itself takes up to five for each byte.
_COST_OF_JSON = 64
_COST_OF_ARRAY = 4  # the member's bytes, the array and two working copies
# The type in which each of NumPy's kinds of number is stored.
_TYPES = {"i": np.int64, "f": np.float64, "c": np.complex128}


class LoadError(Exception):
    """A file cannot be loaded. The message completes the sentence "Cannot load FILE: "."""


def require(condition: Any, fault: str) -> None:
    """Raise a `LoadError` that calls the file damaged, by `fault`, unless `condition` holds."""
    if not condition:
        raise LoadError(f"it is damaged: {fault}")


def write(
    path: str | os.PathLike[str], header: JSONObject, arrays: dict[str, Array], version: int
) -> None:
    """Write the header and arrays to `path`. An interrupted write leaves any old file whole."""
    text = json.dumps({"format": FORMAT, "version": version, **header}, indent=1, allow_nan=False)
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open(_HEADER, "w") as member:
            member.write(text.encode())
        for name, array in arrays.items():
            kind = "i" if array.dtype.kind == "u" else array.dtype.kind
            stored: Array = np.ascontiguousarray(array, _TYPES[kind])
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, stored, version=(1, 0), allow_pickle=False)


class ArchiveReader:
    """An open file, whose format and version have been checked.

    The methods here count the memory of what they read against `max_bytes`. A caller that builds
    something larger from it, such as a mesh or a basis, must `reserve` that memory first.

    Attributes
    ----------
    header : dict
        The parsed JSON header.
    """

    def __init__(self, file: IO[bytes], max_bytes: float) -> None:
        self.max_bytes = max_bytes
        self.reserved = 0
        size = os.fstat(file.fileno()).st_size
        self.reserve(size)
        if file.read(2) != b"PK":  # the start of every ZIP file
            raise LoadError("it was not written by GFEFunction.save" if size else "it is empty")
        self.archive = zipfile.ZipFile(file)
        self.header = self._read_header()

    def reserve(self, size: int) -> None:
        """Count `size` more bytes of memory, and raise if the total exceeds the limit."""
        self.reserved += size
        if self.reserved > self.max_bytes:
            raise LoadError(
                f"it would take more than max_bytes={self.max_bytes} bytes of memory. If you "
                "trust the file, raise max_bytes"
            )

    def _member(self, name: str, cost: int) -> zipfile.ZipInfo:
        """Look up a member, and reserve `cost` bytes for each byte of its unpacked size."""
        require(name in self.archive.NameToInfo, f"{name} is missing")
        info = self.archive.getinfo(name)
        # With bzip2 or LZMA, zipfile would unpack more than the size that was reserved.
        is_bounded = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        require(is_bounded, f"{name} is compressed by an unknown method")
        self.reserve(cost * info.file_size)
        return info

    def _read_header(self) -> JSONObject:
        """Read the header, and raise unless it is of this format and of a known version."""
        header = None
        if _HEADER in self.archive.NameToInfo:
            info = self._member(_HEADER, _COST_OF_JSON)
            with self.archive.open(info) as member:
                header = json.loads(member.read(info.file_size))
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise LoadError("it is damaged, or was not written by GFEFunction.save")
        version = header.get("version")
        require(type(version) is int and version >= 1, "it has no version number")
        if header["version"] > VERSION:
            raise LoadError(
                f"it has format version {version}, and this gfe_geom reads up to {VERSION}. "
                "Upgrade gfe_geom"
            )
        return header

    def has_array(self, name: str) -> bool:
        """Return whether the file holds the array `name`."""
        return f"{name}.npy" in self.archive.NameToInfo

    def array(self, name: str, kinds: str, *shape: int | None) -> Array:
        """Return the array `name`, or raise unless it is finite and of this kind and shape.

        `kinds` lists NumPy's codes i, f and c. None in `shape` admits any length.
        """
        info = self._member(f"{name}.npy", _COST_OF_ARRAY)
        with self.archive.open(info) as member:
            require(npy.read_magic(member) == (1, 0), f"{name} is no array")
            saved_shape, fortran, dtype = npy.read_array_header_1_0(member)
            known = dtype.kind in kinds and dtype.itemsize == _TYPES[dtype.kind]().itemsize
            require(known and not fortran, f"{name} has the wrong type")
            fits = len(saved_shape) == len(shape) and all(
                wanted in (None, length) for wanted, length in zip(shape, saved_shape, strict=True)
            )
            require(fits, f"{name} has the wrong shape")
            size = math.prod(saved_shape) * dtype.itemsize
            require(size == info.file_size - member.tell(), f"{name} has the wrong length")
            array = np.frombuffer(member.read(size), dtype).reshape(saved_shape)
        require(np.isfinite(array).all(), f"{name} is not finite")
        return array.astype(_TYPES[dtype.kind])

    def indices(self, name: str, count: int, *shape: int | None) -> Array:
        """Return the array `name`, or raise unless it holds integers in ``range(count)``."""
        array = self.array(name, "i", *shape)
        require(((array >= 0) & (array < count)).all(), f"{name} has an index out of range")
        return array
