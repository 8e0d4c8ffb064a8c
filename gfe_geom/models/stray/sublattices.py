"""The stray field of several sublattices, each on its own factor of a product.

The field comes from the net magnetisation Σ Mₛᵢ mᵢ, and is linear in it. So one field serves all.
"""

from collections.abc import Sequence

import numpy as np
from autograd.tracer import isbox

from gfe_geom.models.stray.demagnetisation import Materials
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.factor_view import FactorPath, factor_view
from gfe_geom.spaces.state import State


def saturation_ratio(materials: Materials, first: Materials) -> float:
    """Return the Mₛ of one sublattice over that of the `first`, or raise unless it is fixed."""
    (region, saturation), *others = materials
    (first_region, first_saturation), *first_others = first
    if region == first_region and not (others or first_others):
        if type(saturation) is type(first_saturation) is float:
            return saturation / first_saturation
        if saturation is first_saturation:
            return 1.0
    if isbox(saturation) or isbox(first_saturation):
        advice = "To differentiate in Mₛ, put one model on all factors."
    else:
        advice = "Give each a constant Mₛ, or put one model on all factors."
    raise ValueError(
        "Magnets on several factors feel each other's stray field only if each is one model, on "
        f"the same region, and their Mₛ have a fixed ratio. {advice}"
    )


class NetMagnetisation:
    """The `NodalMap` that sums the `sublattices`: pairs of a factor's path and its weight."""

    def __init__(
        self, whole: Discretisation, sublattices: Sequence[tuple[FactorPath, float]]
    ) -> None:
        self._views = [(factor_view(whole, path), weight) for path, weight in sublattices]
        self.space = self._views[0][0].space
        if any(view.space.count != self.space.count for view, _ in self._views):
            raise ValueError("Sublattices that share a stray field must have the same order.")

    def state(self, u: State) -> State:
        net = np.sum([weight * view.state(u).points[0] for view, weight in self._views], axis=0)
        return State(self.space, [net])

    def restrict(self, values: Array) -> Array:
        return np.sum([weight * view.restrict(values) for view, weight in self._views], axis=0)

    def extend(self, vectors: Array) -> Array:
        return np.sum([weight * view.extend(vectors) for view, weight in self._views], axis=0)
