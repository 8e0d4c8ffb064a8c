"""Read mesh files into scikit-fem meshes.

Reading has two stages: the parser of the format fills a `RawMesh`, and `build` checks that and
makes the meshes. Start at `read_mesh` below, then read `raw.py`; `medit.py` is the shortest parser.

Shared by all parsers:

- `source.py`: bytes, text and XML within the size limit, and the error `MeshFileError`.
- `cursor.py`: numbers and tables, from text or binary data.
- `shapes.py`: the supported kinds of cell, and the order of their nodes.
- `raw.py`: `RawMesh`, the contents of a file in a form that is the same for all formats.

The parsers. Each has a function ``read(data, path, limit, tags)`` that takes the file's bytes, its
path (to find the files that it refers to), the `SizeLimit`, and the user's ``tags=``. They are our
own because meshio's readers drop data from, or fail on, valid files of these formats.

- `msh.py`, `msh_sections.py`, `msh_periodic.py`: Gmsh.
- `inp.py`, `inp_cards.py`, `inp_sets.py`, `inp_surfaces.py`: Abaqus.
- `vtk.py`, `vtu.py`, `vtk_cells.py`: VTK's legacy and XML formats.
- `xdmf.py`, `xdmf_links.py`, `xdmf_sets.py`: XDMF.
- `medit.py`: Medit.
- `obj.py`, `off.py`, `ply.py`: the formats of graphics. trimesh is no substitute, since it splits
  quadrilaterals, and counts OBJ's negative indices from the end of the file.
- `from_meshio.py`, `meshio_process.py`: every other format, through meshio.

From a `RawMesh` to scikit-fem:

- `build.py`: one mesh for each shape of cell, with its subdomains.
- `checks.py`: flatness of the mesh, and validity of each cell's Jacobian.
- `facets.py`: matching of the cells' sides, named boundaries and node sets.
- `periodic_sides.py`: the boundaries that periodic links join.
"""

import gzip
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import skfem

from gfe_geom.runtime.quiet import quiet_skfem

from . import from_meshio, inp, medit, msh, obj, off, ply, vtk, vtu, xdmf
from .build import build
from .raw import RawMesh
from .source import TRUNCATED, MeshFileError, SizeLimit, gunzipped, without_bom

if TYPE_CHECKING:
    import meshio

__all__ = ["read_mesh"]

_READERS: dict[str, Callable[[bytes, Path, SizeLimit, str | None], RawMesh]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], msh.read),
    **dict.fromkeys([".mesh", ".meshb"], medit.read),
    ".inp": inp.read,
    ".vtk": vtk.read,
    **dict.fromkeys([".vtu", ".vtp", ".vti", ".vtr", ".vts"], vtu.read),
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
    ".obj": obj.read,
    ".off": off.read,
    ".ply": ply.read,
}
# AVS's UCD format shares ``.inp`` with Abaqus. After any comments, it opens with five counts.
_AVS_HEADER = re.compile(rb"(?:\s*+#[^\r\n]*+)*+\s*+\d+(?:[ \t]+\d+){4}[ \t]*[\r\n]")
# The exceptions that mean a damaged file when a parser raises them.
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
    path: "str | os.PathLike[str] | meshio.Mesh",
    *,
    tags: str | None = None,
    periodic: bool = True,
    max_bytes: int = 2**30,
) -> skfem.Mesh | list[skfem.Mesh]:
    """Read a mesh, with its named boundaries and subdomains.

    The cells of the highest dimension form the domain. Points that they do not use are dropped,
    and so are the constant coordinates of a flat mesh; all others are kept bit for bit. Its
    `Placement` records where it lay. A surface
    that is not parallel to a coordinate plane, or a curve that is not parallel to an axis, keeps
    all its coordinates and the winding of its cells.

    Parameters
    ----------
    path : str, path-like or meshio.Mesh
        The extension, in either case, gives the format: Gmsh (``.msh``), VTK (``.vtk``, ``.vtu``
        and the like), XDMF (``.xdmf``), Abaqus (``.inp``), Medit (``.mesh``, ``.meshb``), OBJ,
        OFF, PLY, or any other that meshio reads, such as STL.
    tags : str, optional
        The cell array that holds the materials. Each of its numbers names a group.
    periodic : bool
        Whether to apply Gmsh's ``$Periodic``. Its sides are then also named ``"periodic 1"``,
        ``"periodic 1 copy"`` and so on. Every solver ties them, and ``"boundary"`` leaves them out.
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
        raw = _parse(Path(path) if is_file else path, SizeLimit(max_bytes), tags)
        if tags is not None and raw.counts and tags not in raw.array_names:
            raise MeshFileError(
                f"it has no cell array {tags!r} with one number for each cell; "
                + (f"give tags= one of {raw.array_names}" if raw.array_names else "leave tags= out")
            )
        if not periodic:
            raw.periodic_links.clear()
        with quiet_skfem():
            meshes = build(raw)
    except MeshFileError as error:
        message = " ".join(f"Cannot read {label}: {error}.".splitlines())
        raise ValueError(message) from error.__cause__
    for note in raw.notes:
        warnings.warn(f"{label}: {note}", UserWarning, stacklevel=2)
    return meshes[0] if len(meshes) == 1 else meshes


def _parse(source: "Path | meshio.Mesh", limit: SizeLimit, tags: str | None) -> RawMesh:
    """Parse a file or convert a meshio mesh, and turn errors from bad data into `MeshFileError`.

    The parsers therefore need not guard each index and each conversion.
    """
    try:
        with np.errstate(all="ignore"):  # `build` refuses coordinates that are not finite
            if isinstance(source, Path):
                return _parse_file(source, limit, tags)
            return from_meshio.convert(source, tags)
    except MeshFileError:
        raise
    except KeyError as error:
        raise MeshFileError(f"{TRUNCATED}: its entry {str(error)[:60]} is missing") from error
    except IndexError as error:
        raise MeshFileError(f"{TRUNCATED}: a line or a list ends too early") from error
    except _DAMAGE as error:
        raise MeshFileError(f"{TRUNCATED} ({str(error)[:120]})") from error


def _parse_file(file: Path, limit: SizeLimit, tags: str | None) -> RawMesh:
    """Unpack a file if it is gzipped, and hand it to the parser that its extension selects."""
    data = limit.read(file)
    if file.suffix.lower() == ".gz":
        data = gunzipped(data, limit)
        file = file.with_suffix("")
    suffix = file.suffix.lower()
    if suffix in (".geo", ".step", ".stp", ".iges", ".igs", ".brep"):
        raise MeshFileError("it holds a geometry and no mesh; mesh it first, as with Gmsh")
    if suffix not in _READERS:
        formats = from_meshio.formats()
        if suffix in formats:
            return from_meshio.read(data, file, limit, tags, formats[suffix])
        known = ", ".join(sorted({*formats, *_READERS}))
        raise MeshFileError(f"its format is unknown; the extension must be one of {known}")
    data = without_bom(data)
    if not data or data.isspace():
        raise MeshFileError("it is empty")
    if suffix == ".msh" and data[:100].lstrip().startswith(b"("):  # Fluent shares the extension
        return from_meshio.read(data, file, limit, tags, "ansys")
    if suffix == ".inp" and _AVS_HEADER.match(data):
        return from_meshio.read(data, file, limit, tags, "avsucd")
    if _READERS[suffix] is msh.read and tags not in (None, "gmsh:physical"):
        # Only meshio offers Gmsh's entity numbers and element data as cell arrays.
        return from_meshio.read(data, file, limit, tags, "gmsh")
    return _READERS[suffix](data, file, limit, tags)
