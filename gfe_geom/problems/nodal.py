"""The nodal values of a space, less the fixed ones, as the unknowns of a solver."""

from typing import Any

import numpy as np

from gfe_geom.geometry.base import Geometry, Tangents
from gfe_geom.geometry.euclidean import FlatGeometry
from gfe_geom.problems.fixed import Boundary, free_unknowns, with_boundary, with_fixed_values
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.problem import Scales, Unknowns
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.state import State


def _lift(geometry: Geometry, tangents: Tangents) -> Array | None:
    """The nearest frames that are orthonormal in the dot product of packed vectors."""
    if isinstance(geometry, FlatGeometry):
        return None
    if geometry.conformal:
        return tangents.frames / np.linalg.norm(tangents.frames[0, 0])
    left, _, right = np.linalg.svd(tangents.frames, full_matrices=False)
    return left @ right


class NodalValues(Unknowns):
    """Its points are the `State`s of `space`."""

    def __init__(self, space: Discretisation, fixed: Any, boundary: Boundary | None = None) -> None:
        super().__init__(free_unknowns(space, fixed), space.target.slices, space.grid.dim)
        self.space, self.boundary = space, boundary

    def move(self, point: State, steps: Array) -> State:
        return point.moved(steps)

    def steps(self, point: State, other: State) -> Array:
        return point.steps_to(other)

    def carry(self, point: State, steps: Array, other: State) -> Array:
        return point.carry(steps, other)

    def scales(self, point: State) -> Scales:
        dim = self.space.target.dim
        lengths, magnitudes, curved = np.empty(dim), np.empty(dim), np.empty(dim, bool)
        for block, tangents in zip(self.blocks, point.tangents, strict=True):
            length = np.median(tangents.lengths)
            magnitude = max(length, tangents.magnitude)
            if tangents.straight:
                unit = np.abs(tangents.frames[0]).max()
                magnitude = np.abs(tangents.points).max() / unit
                length = max(np.ptp(tangents.points, axis=0).max() / unit, 1e-4 * magnitude)
            lengths[block], magnitudes[block] = length, magnitude
            curved[block] = not tangents.straight
        noise = max(leaf.noise for leaf in self.space.target.leaves)
        return Scales(lengths, magnitudes, curved, noise)

    def lifts(self, point: State) -> list[Array | None]:
        return list(map(_lift, self.space.target.leaves, point.tangents))

    def impose(self, point: State, when: float) -> State:
        return with_boundary(point, self.free, self.boundary, when)

    def settle(self, point: State, held: State) -> State:
        point = with_fixed_values(point, self.free, held.points)
        point.check()
        return point
