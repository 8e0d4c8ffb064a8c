"""Weights for the nodes of measured data."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean
from skfem import DiscreteField

from gfe_geom.functions.classes import GFEFunction, GFESpace
from gfe_geom.models._parameters import parameter
from gfe_geom.models._ranks import require_whole
from gfe_geom.runtime.aliases import Array


def _trusted(data: GFEFunction, weight: Callable[[Array], Any]) -> GFEFunction:
    """A weight that leaves no node masks none, and the assembly will name a faulty one."""
    with suppress(ValueError):
        return data.masked(weight)
    return data


def read_weight(weight: Any, data: GFEFunction) -> tuple[Any, Array, GFEFunction]:
    """`weight` as a coefficient times a number for each node, and the data that have a weight."""
    known = data.known
    if isinstance(weight, DiscreteField) or (
        isinstance(weight, list | tuple) and any(isinstance(w, DiscreteField) for w in weight)
    ):
        return weight, 1.0 * known, data
    if callable(weight) or np.ndim(weight) == 0:
        checked = parameter("weight", weight, "at least zero")
        return checked, 1.0 * known, _trusted(data, weight) if callable(weight) else data
    require_whole(data, "A weight for each node", "Pass a function of x.")
    nodal = np.asarray(weight)
    if nodal.dtype.kind not in "biuf" or nodal.shape != known.shape:
        raise ValueError(
            f"weight must be one number, or one for each of the {len(known)} nodes of the data, "
            f"not {nodal.dtype} of shape {nodal.shape}. For an image of weights, pass the values "
            "of from_image(weights, Euclidean(1)), flattened."
        )
    nodal = np.where(known, nodal, 0.0)
    if (bad := ~(np.isfinite(nodal) & (nodal >= 0))).any():
        node = bad.argmax()
        raise ValueError(
            f"weight must be finite and at least zero, not {nodal[node]} at node {node}."
        )
    if not nodal.any():
        raise ValueError("weight is zero at every node, so there are no data to smooth.")
    return 1.0, nodal, data.masked(nodal > 0)


def scalar_function(space: GFESpace, values: Array) -> GFEFunction:
    """The function into R¹ with these `values`, ``(n,)``, at the nodes of the highest order."""
    scalars = space.into(Euclidean(1))
    return scalars.function(values[: scalars.nodes.shape[1], None])
