"""A PVTU file: each rank writes its own cells, and rank 0 the list of those files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gfe_geom.io.paraview.samples import Samples
from gfe_geom.io.paraview.vtu import escaped, placed, sampled_mesh, spaces_of, team_of, write_mesh
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.atomic import replacing


def _local(name: str, field: Any, spaces: list[Any]) -> Any:
    """An array on the own nodes or on all cells of the mesh, as one on what this rank holds."""
    if callable(field):
        return field
    team, grid, (where, field) = spaces[0].team, spaces[0].grid, placed(field)
    with team.apart():
        array = np.asarray(field)
        rows = len(array) if array.ndim and array.dtype.kind in "biufc" else -1
    homes = [s for s in spaces if where != "cells" and not team.max(rows != s.team.own.stop)]
    on_cells = where != "nodes" and not team.max(rows != grid.total)
    if on_cells == bool(homes):
        raise ValueError(
            f"With comm=, the field {name!r} must be a function, or on each rank an array of "
            f"numbers with a row for each of its own nodes, or for each of all {grid.total} cells. "
            "Where that is unclear, pass ('nodes', array) or ('cells', array)."
        )
    if on_cells:
        return "cells", np.concatenate([array[each.cells + each.offset] for each in grid.origins])
    extended = homes[0].team.extended
    if team.max(np.iscomplexobj(array)):
        return "nodes", extended(array.real) + 1j * extended(array.imag)
    return "nodes", extended(array)


def _own_cells(mesh: Any, own: list[Array]) -> Any:
    """`mesh` without its ghost cells, and the points that only those use."""
    kept = [index for index, mask in enumerate(own) if mask.any()]
    cells = [(mesh.cells[i].type, mesh.cells[i].data[own[i]]) for i in kept]
    used = np.unique(np.concatenate([nodes.ravel() for _, nodes in cells]))
    return type(mesh)(
        mesh.points[used],
        [(kind, used.searchsorted(nodes)) for kind, nodes in cells],
        {name: array[used] for name, array in mesh.point_data.items()},
        {name: [parts[i][own[i]] for i in kept] for name, parts in mesh.cell_data.items()},
    )


def _declared(tag: str, arrays: Mapping[str, Array]) -> str:
    rows = (
        f'<PDataArray type="{array.dtype.name.capitalize().replace("Ui", "UI")}" Name="{name}" '
        f'NumberOfComponents="{array[0].size}"/>\n'
        for name, array in arrays.items()
    )
    return f"<{tag}>\n{''.join(rows)}</{tag}>\n"


def write_pvtu(
    path: Path, space: Any, fields: Mapping[str, Any], samples: Samples | None = None
) -> Samples:
    """Like `write_vtu`. The pieces of ``u.pvtu`` lie beside it, as ``u_p0.vtu`` and so on."""
    with (team := team_of(space, fields)).apart():
        spaces: list[Any] = spaces_of(space, fields)
    own = [origin.own for origin in spaces[0].grid.origins]
    fields = {name: _local(name, field, spaces) for name, field in fields.items()}
    piece = f"{path.stem}_p{team.rank}.vtu" if any(mask.any() for mask in own) else None
    with team.apart():
        mesh, samples = sampled_mesh(spaces, fields, samples)
        if piece:
            write_mesh(path.with_name(piece), _own_cells(mesh, own))
    pieces = team.collect(piece)

    def write_list() -> None:
        with replacing(path) as draft:
            draft.write_text(
                '<?xml version="1.0"?>\n<VTKFile type="PUnstructuredGrid" version="0.1">\n'
                '<PUnstructuredGrid GhostLevel="0">\n'
                + _declared("PPoints", {"Points": mesh.points})
                + _declared("PPointData", mesh.point_data)
                + _declared("PCellData", {name: each[0] for name, each in mesh.cell_data.items()})
                + "".join(f'<Piece Source="{escaped(name)}"/>\n' for name in pieces if name)
                + "</PUnstructuredGrid>\n</VTKFile>\n"
            )

    team.on_root(write_list)
    return samples
