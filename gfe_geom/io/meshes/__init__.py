"""Read mesh files into scikit-fem meshes."""

import os
from pathlib import Path

import skfem

from gfe_geom._quiet import quiet_skfem

from . import msh
from .build import build
from .source import Limit, Unusable, without_mark

__all__ = ["read_mesh"]


def read_mesh(
    path: str | os.PathLike[str], *, max_bytes: int = 2**30
) -> skfem.Mesh | list[skfem.Mesh]:
    """Read a Gmsh file into one scikit-fem mesh for each cell type."""
    file, limit = Path(path), Limit(max_bytes)
    try:
        raw = msh.read(without_mark(limit.read(file)), file, limit)
        with quiet_skfem():
            meshes = build(raw)
    except Unusable as error:
        raise ValueError(f"Cannot read {file}: {error}.") from None
    return meshes[0] if len(meshes) == 1 else meshes
