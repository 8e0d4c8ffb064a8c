"""Springs that hold the null modes of an equation with inertia in place, within one step."""

from typing import NamedTuple

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.problem import LinearSystem, Point, Unknowns


class Pins(NamedTuple):
    """Springs that each hold one direction of one node at the state `anchor`.

    Attributes
    ----------
    nodes : integers, ``(m,)``
    directions : array, ``(m, dim)``
        Unit vectors within one factor, in the frames of `anchor`.
    stiffness : array, ``(m,)``
    """

    unknowns: Unknowns
    anchor: Point
    nodes: Array
    directions: Array
    stiffness: Array

    def nodal(self, chosen: Array | int) -> Array:
        """Return the directions of the `chosen` pins, whose nodes differ, as steps ``(n, dim)``."""
        steps = np.zeros(self.unknowns.free.shape)
        steps[self.nodes[chosen]] = self.directions[chosen]
        return steps

    def joined(self, others: "Pins") -> "Pins":
        """Return these pins and the `others`, which have the same anchor."""
        return self._replace(
            nodes=np.concatenate([self.nodes, others.nodes]),
            directions=np.concatenate([self.directions, others.directions]),
            stiffness=np.concatenate([self.stiffness, others.stiffness]),
        )

    def moved_to(self, point: Point) -> "Pins":
        """Return the pins that are anchored at `point`, with their directions transported there."""
        if point is self.anchor:
            return self
        unknowns = self.unknowns
        directions = np.empty(self.directions.shape)
        remaining = np.arange(len(self.nodes))
        while len(remaining):  # one transport moves one pin of each node
            _, first = np.unique(self.nodes[remaining], return_index=True)
            chosen = remaining[first]
            moved = unknowns.transport(self.anchor, self.nodal(chosen), point) * unknowns.free
            directions[chosen] = moved[self.nodes[chosen]]
            remaining = np.delete(remaining, first)
        return self._replace(anchor=point, directions=directions)

    def _force(self, here: "Pins") -> Array:
        displacements = -self.unknowns.log(here.anchor, self.anchor)[self.nodes]
        tensions = self.stiffness * (here.directions * displacements).sum(axis=1)
        force = np.zeros(self.unknowns.free.shape)
        np.add.at(force, self.nodes, tensions[:, None] * here.directions)
        return force

    def force(self, point: Point) -> Array:
        """Return what the springs add to the residual at `point`, ``(n, dim)``."""
        return self._force(self.moved_to(point))

    def added_to(self, system: LinearSystem, point: Point) -> LinearSystem:
        """Return the `system` at `point`, with the force and the stiffness of the springs."""
        here = self.moved_to(point)
        count, dim = self.unknowns.free.shape
        springs = np.einsum("m,ma,mb->mab", self.stiffness, here.directions, here.directions)
        blocks = np.zeros((count, dim, dim))
        np.add.at(blocks, self.nodes, springs)
        sparse = system.jacobian.sparse
        sparse = sparse.with_data(sparse.data.copy())
        sparse.add_diagonal_blocks(blocks)
        jacobian = system.jacobian._replace(sparse=sparse)
        return LinearSystem(system.energy, system.residual + self._force(here), jacobian)
