"""Read mesh files into scikit-fem meshes.

`source` normalises the file and keeps the size limit. One module for each format parses it into a
`RawMesh`; `from_meshio` does so for all other formats. `build` checks that and makes the meshes.
"""

import gzip
import lzma
import os
import warnings
import zlib
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import skfem

from gfe_geom.runtime.quiet import quiet_skfem

from . import from_meshio, inp, medit, msh, vtk, vtu, xdmf
from .build import build
from .raw import RawMesh
from .source import TRUNCATED, Limit, Unusable, gunzipped, without_mark

if TYPE_CHECKING:
    import meshio

__all__ = ["read_mesh"]

_READERS: dict[str, Callable[[bytes, Path, Limit, str | None], RawMesh]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], msh.read),
    **dict.fromkeys([".mesh", ".meshb"], medit.read),
    ".inp": inp.read,
    ".vtk": vtk.read,
    **dict.fromkeys([".vtu", ".vtp", ".vti", ".vtr", ".vts"], vtu.read),
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
}
# What parsing raises where a file has nonsense in it.
_DAMAGE = (
    ValueError,
    TypeError,
    ArithmeticError,
    SyntaxError,
    RecursionError,
    EOFError,
    gzip.BadGzipFile,
    zlib.error,
    lzma.LZMAError,
)


def read_mesh(
    path: "str | os.PathLike[str] | meshio.Mesh", *, tags: str | None = None, max_bytes: int = 2**30
) -> skfem.Mesh | list[skfem.Mesh]:
    """Read a mesh, with its named boundaries and subdomains.

    The cells of the highest dimension form the domain. Points that they do not use are dropped,
    and so are the constant coordinates of a flat mesh; all others are kept bit for bit. A surface
    that is not parallel to a coordinate plane, or a curve that is not parallel to an axis, keeps
    all its coordinates and the winding of its cells.

    Parameters
    ----------
    path : str, path-like or meshio.Mesh
        The extension, in either case, gives the format: Gmsh (``.msh``), VTK (``.vtk``, ``.vtu``
        and the like), XDMF (``.xdmf``), Abaqus (``.inp``), Medit (``.mesh``, ``.meshb``), or any
        other that meshio reads, such as STL, OBJ and PLY.
    tags : str, optional
        The cell array that holds the materials. Each of its numbers names a group.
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
        unsupported, degenerate or tangled. The message names the file and the cause.
    OSError
        If the file cannot be opened.
    """
    if not isinstance(max_bytes, Real) or not max_bytes > 0:
        raise ValueError(f"max_bytes must be a positive number of bytes, not {max_bytes!r}.")
    if not isinstance(tags, str | None):
        raise ValueError(f"tags must be the name of a cell array, not {tags!r:.60}.")
    is_file = isinstance(path, str | os.PathLike)
    if not is_file and not (hasattr(path, "points") and hasattr(path, "cell_sets")):
        raise TypeError(f"path must be a path or a meshio.Mesh, not {type(path).__name__}.")
    label = Path(path) if is_file else "the meshio.Mesh"
    try:
        raw = _parse(Path(path) if is_file else path, Limit(max_bytes), tags)
        if tags is not None and raw.counts and tags not in raw.arrays:
            raise Unusable(
                f"it has no cell array {tags!r} with one number for each cell; "
                + (f"give tags= one of {raw.arrays}" if raw.arrays else "leave tags= out")
            )
        with quiet_skfem():
            meshes = build(raw)
    except Unusable as error:
        message = " ".join(f"Cannot read {label}: {error}.".splitlines())
        raise ValueError(message) from error.__cause__
    for note in raw.notes:
        warnings.warn(f"{label}: {note}", UserWarning, stacklevel=2)
    return meshes[0] if len(meshes) == 1 else meshes


def _parse(source: "Path | meshio.Mesh", limit: Limit, tags: str | None) -> RawMesh:
    try:
        with np.errstate(all="ignore"):  # `build` refuses coordinates that are not finite
            if isinstance(source, Path):
                return _parse_file(source, limit, tags)
            return from_meshio.convert(source, tags)
    except Unusable:
        raise
    except KeyError as error:
        raise Unusable(f"{TRUNCATED}: its entry {str(error)[:60]} is missing") from error
    except IndexError as error:
        raise Unusable(f"{TRUNCATED}: a line or a list ends too early") from error
    except _DAMAGE as error:
        raise Unusable(f"{TRUNCATED} ({str(error)[:120]})") from error


def _parse_file(file: Path, limit: Limit, tags: str | None) -> RawMesh:
    data = limit.read(file)
    if file.suffix.lower() == ".gz":
        data, file = gunzipped(data, limit), file.with_suffix("")
    suffix = file.suffix.lower()
    if suffix in (".geo", ".step", ".stp", ".iges", ".igs", ".brep"):
        raise Unusable("it holds a geometry and no mesh; mesh it first, as with Gmsh")
    if suffix not in _READERS:
        formats = from_meshio.formats()
        if suffix in formats:
            return from_meshio.read(data, file, limit, tags, formats[suffix])
        known = ", ".join(sorted({*formats, *_READERS}))
        raise Unusable(f"its format is unknown; the extension must be one of {known}")
    data = without_mark(data)
    if not data or data.isspace():
        raise Unusable("it is empty")
    if suffix == ".msh" and data[:100].lstrip().startswith(b"("):
        return from_meshio.read(data, file, limit, tags, "ansys")
    if _READERS[suffix] is msh.read and tags not in (None, "gmsh:physical"):
        return from_meshio.read(data, file, limit, tags, "gmsh")  # entities, or element data
    return _READERS[suffix](data, file, limit, tags)
