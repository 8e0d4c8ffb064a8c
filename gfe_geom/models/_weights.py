"""Weights for the nodes of measured data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean
from skfem import DiscreteField

from gfe_geom.geometry.target import Target
from gfe_geom.models._parameters import parameter
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.gaps import known_nodes
from gfe_geom.spaces.state import State


def _vanishes_round(weight: Callable[[Array], Any], space: Discretisation) -> Array:
    """The nodes just beside which `weight` is zero, in each of their cells."""
    vanishes = np.zeros(space.count, bool)
    parts = space.numbering.layouts[0].cell_nodes
    for nodes in parts:
        vanishes[nodes] = True
    for nodes in parts:
        x = space.nodes[:, nodes]
        with np.errstate(all="ignore"):
            found = np.asarray(weight(x + 1e-3 * (x.mean(axis=1, keepdims=True) - x)))
        if found.shape != nodes.shape:  # a constant, or a mistake that the assembly will name
            return np.zeros(space.count, bool)
        vanishes[nodes[found != 0]] = False
    return vanishes


def read_weight(weight: Any, data: State) -> tuple[Any, Array, Array]:
    """`weight` as a coefficient times a number for each node, and the nodes that have a weight."""
    known, team = known_nodes(data), data.space.team
    if isinstance(weight, DiscreteField) or (
        isinstance(weight, list | tuple) and any(isinstance(w, DiscreteField) for w in weight)
    ):
        return weight, 1.0 * known, known
    if callable(weight) or np.ndim(weight) == 0:
        checked, trusted = parameter("weight", weight, "at least zero"), known
        if callable(weight):
            with team.apart():
                trusted = known & ~_vanishes_round(weight, data.space)
        return checked, 1.0 * known, trusted if team.max(team.update(trusted).any()) else known
    team.refuse("A weight for each node", "Pass a function of x.")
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


def scalar_function(given: Discretisation, values: Array) -> State:
    """The function into R¹ with these `values`, ``(n,)``, at the nodes of the highest order."""
    orders = given.orders and [max(given.orders)]
    scalars = Discretisation(list(given.bases), Target(Euclidean(1)), "geodesic", orders)
    ordered = np.zeros((scalars.count, 1))
    layouts = (each.numbering.layouts[0].cell_nodes for each in (scalars, given))
    for ours, theirs in zip(*layouts, strict=True):
        ordered[ours, 0] = values[theirs]
    return State(scalars, [ordered])
