"""Save a function with its space, in the format of docs/file-format.md."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from gfe_geom.archive import container, manifolds, parts
from gfe_geom.archive.container import JSONObject
from gfe_geom.runtime.quiet import quiet_skfem
from gfe_geom.spaces.cells.dofs import OrientedDofs
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.gaps import Filled
from gfe_geom.spaces.state import State


def save(u: State, path: str | os.PathLike[str]) -> None:
    """Write `u` and its space to `path`, to which no suffix is added."""
    space = u.space
    # Not `u.values`, which interpolates between a factor's nodes and so can fail.
    arrays = {"values": space.target.join(u.points), "nodes": space.nodes.T}
    if isinstance(u, Filled):
        arrays["filled"] = np.nonzero(~u.known)[0]
    if space.sections is not None:
        arrays["sections"] = space.sections
    records = []
    for index in range(len(space.grid.parts)):
        with quiet_skfem():
            record, of_part = parts.describe_part(space.grid, index)
        # Each element in use: where its nodes lie in a cell, and their rows in "values".
        for number, layout in enumerate(space.numbering.layouts):
            of_part[f"element{number}/places"] = np.asarray(layout.elements[index].doflocs, float)
            of_part[f"element{number}/rows"] = layout.cell_nodes[index].T
        records.append(record)
        arrays |= {f"part{index}/{name}": array for name, array in of_part.items()}
    header: JSONObject = {
        "manifold": manifolds.recipe_of(space.manifold),
        "manifold_description": manifolds.description_of(space.manifold),
        "factors": _describe_factors(space),
        "parts": records,
    }
    placement = space.grid.placement
    if placement.is_recorded:
        header["placement"] = {
            "axes": placement.axes,
            "origin": placement.origin,
            "flipped": bool(placement.flipped),
        }
    container.write(path, header, arrays, _oldest_version(space))


def _oldest_version(space: Discretisation) -> int:
    """Return the oldest version that holds `space`, so that earlier releases read what they can."""
    has_new_elements = any(isinstance(basis.dofs, OrientedDofs) for basis in space.bases)
    return 3 if has_new_elements or space.grid.placement.is_recorded else 2


def _describe_factors(space: Discretisation) -> list[JSONObject]:
    """Return the header's entry for each factor of the target.

    Its rule is None for a user's own projection, and its order None in a space made from a basis.
    """
    orders: Sequence[Any] = space.orders or [None] * len(space.factors)
    return [
        {
            "shape": [int(length) for length in factor.geometry.shape],
            "interpolation": None if callable(factor.interpolation) else factor.interpolation,
            "order": None if order is None else int(order),
        }
        for factor, order in zip(space.factors, orders, strict=True)
    ]
