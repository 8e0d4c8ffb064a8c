"""Read mesh files into scikit-fem meshes.

`source` normalises the file and keeps the size limit. One module for each format then runs meshio's
reader under `guard`, works around its faults, and fills a `RawMesh`. `build` checks that and makes
the meshes. ``meshio.read`` is never called, since it prints and exits on a bad file.
"""

import lzma
import os
import warnings
import zlib
from collections.abc import Callable
from numbers import Real
from pathlib import Path

import numpy as np
import skfem
from meshio._exceptions import CorruptionError, ReadError

from gfe_geom.runtime.quiet import quiet_skfem

from . import inp, medit, msh, vtk, vtu, xdmf
from .build import build
from .raw import RawMesh
from .source import TRUNCATED, Limit, Unusable, without_mark

__all__ = ["read_mesh"]

_READERS: dict[str, Callable[[bytes, Path, Limit], RawMesh]] = {
    ".msh": msh.read,
    ".msh2": msh.read,
    ".msh4": msh.read,
    ".vtk": vtk.read,
    ".vtu": vtu.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".inp": inp.read,
    ".mesh": medit.read,
    ".meshb": medit.read,
}
# What meshio raises where a file lacks a field, or has nonsense in it.
_DAMAGE = (
    ReadError,
    CorruptionError,
    AssertionError,
    AttributeError,
    ValueError,
    LookupError,
    TypeError,
    ArithmeticError,
    SyntaxError,
    RecursionError,
    zlib.error,
    lzma.LZMAError,
)


def read_mesh(
    path: str | os.PathLike[str], *, max_bytes: int = 2**30
) -> skfem.Mesh | list[skfem.Mesh]:
    """Read a mesh, with its named boundaries and subdomains.

    The cells of the highest dimension form the domain. Points that they do not use are dropped,
    and so are the constant coordinates of a flat mesh; all others are kept bit for bit.

    Parameters
    ----------
    path : str or path-like
        The extension, in either case, gives the format: Gmsh 2.2 or 4.1 (``.msh``), VTK
        (``.vtk``, ``.vtu``), XDMF (``.xdmf``, ``.xmf``), Abaqus (``.inp``) or Medit (``.mesh``,
        ``.meshb``).
    max_bytes : int, default 1 GiB
        Refuse a file that holds, claims or unpacks to more, with the files that it refers to.

    Returns
    -------
    skfem.Mesh or list of skfem.Mesh
        A list, with one mesh for each shape of cell, if there are several shapes. Each mesh has
        ``boundaries`` and ``subdomains``, which map the names that touch it to indices of its
        facets and cells, shape (k,). A group that has only a number is named like ``"7"``.

    Raises
    ------
    ValueError
        If the file is unusable: damaged, too large, in another format, or with cells that are
        unsupported, degenerate, tangled or not flat. The message names the file and the cause.
    OSError
        If the file cannot be opened.
    """
    if not isinstance(max_bytes, Real) or not max_bytes > 0:
        raise ValueError(f"max_bytes must be a positive number of bytes, not {max_bytes!r}.")
    file = Path(path)
    try:
        raw = _parse(file, Limit(max_bytes))
        with quiet_skfem():
            meshes = build(raw)
    except Unusable as error:
        message = " ".join(f"Cannot read {file}: {error}.".splitlines())
        raise ValueError(message) from error.__cause__
    for note in raw.notes:
        warnings.warn(f"{file}: {note}", UserWarning, stacklevel=2)
    return meshes[0] if len(meshes) == 1 else meshes


def _parse(file: Path, limit: Limit) -> RawMesh:
    reader = _READERS.get(file.suffix.lower())
    if reader is None:
        file.stat()  # a wrong path is the likelier mistake
        raise Unusable(f"its format is unknown; the extension must be one of {', '.join(_READERS)}")
    data = limit.read(file)
    try:
        data = without_mark(data)
        if not data or data.isspace():
            raise Unusable("it is empty")
        with np.errstate(all="ignore"):  # `build` refuses coordinates that are not finite
            return reader(data, file, limit)
    except Unusable:
        raise
    except _DAMAGE as error:
        detail = f"{type(error).__name__}: {str(error)[:120]}".removesuffix(": ")
        raise Unusable(f"{TRUNCATED} ({detail})") from error
