"""Defects as a file of points, which ParaView draws as glyphs."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gfe_geom.functions.defects import Defects
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.atomic import replacing


def write_points(path: Path, found: Mapping[str, Defects]) -> None:
    """A vertex for each defect. Each name has their charges, and zero at those of others."""
    import meshio

    def rows(vectors: list[Array]) -> Array:
        return np.vstack([np.pad(each.T, [(0, 0), (0, 3 - len(each))]) for each in vectors])

    data = {}
    for name, own in found.items():
        data[name] = np.concatenate([each.charges * (each is own) for each in found.values()])
        data[f"{name}_normal"] = rows([each.normals * (each is own) for each in found.values()])
    points = rows([each.positions for each in found.values()])
    mesh = meshio.Mesh(points, [("vertex", np.arange(len(points))[:, None])], data)
    with replacing(path) as draft:
        meshio.vtu.write(draft, mesh, binary=len(points) > 0)
