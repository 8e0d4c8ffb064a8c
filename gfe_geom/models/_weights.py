"""Weights for the nodes of measured data."""

from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean

from gfe_geom.functions.classes import GFEFunction, GFESpace, inner, space_of
from gfe_geom.geometry.target import Target
from gfe_geom.models._parameters import Parameter, parameter
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.discretisation import Discretisation


def read_weight(weight: Parameter, data: GFEFunction) -> tuple[Any, Array, Array]:
    """`weight` as a `parameter` times a number for each node, and the nodes that have a weight."""
    known = data.known
    if callable(weight) or np.ndim(weight) == 0:
        checked, trusted = parameter("weight", weight, "at least zero"), known
        if callable(weight):
            with np.errstate(all="ignore"):  # it may be singular at a node
                found = np.asarray(weight(data.space.nodes[:, :, None].copy()))
            if found.shape == (len(known), 1):
                trusted = known & (found[:, 0] != 0)
        return checked, 1.0 * known, trusted if trusted.any() else known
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
    return 1.0, nodal, nodal > 0


def scalar_function(space: GFESpace, values: Array) -> GFEFunction:
    """The function into R¹ with these `values`, ``(n,)``, at the nodes of the highest order."""
    given = inner(space)
    orders = given.orders and [max(given.orders)]
    scalars = Discretisation(list(given.bases), Target(Euclidean(1)), "geodesic", orders)
    ordered = np.zeros((scalars.count, 1))
    layouts = (each.numbering.layouts[0].cell_nodes for each in (scalars, given))
    for ours, theirs in zip(*layouts, strict=True):
        ordered[ours, 0] = values[theirs]
    return space_of(scalars).function(ordered)
