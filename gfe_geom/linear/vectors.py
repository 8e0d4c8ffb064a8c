"""The layout of a problem's unknowns, and the reductions over them in which all ranks agree."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.runtime.norms import norm
from gfe_geom.runtime.team import ALONE, Team


class Vectors:
    """The space of the arrays ``(n, dim)`` that a solver works on, with a row for each node.

    A solver takes every decision from the reductions here, so that all ranks of the `team` take the
    same. An array must be right in its ghost rows too, but a sum counts each node once. A plain
    number is taken as this rank's share.

    Attributes
    ----------
    free : mask, ``(n, dim)``
        The unknowns that a solver may change.
    count : int
        The number of free unknowns, over all ranks.
    blocks : list of slice
        The columns of each factor of the target manifold, such as ``[0:3, 3:5]`` for R³ × S².
        Multigrid has one surrogate and one lift for each.
    pieces : list of slice
        The columns that share a physical unit, and are therefore scaled together. They are the
        `blocks`, unless one factor mixes units: a rigid motion has a piece for its rotation and one
        for its translation.
    slip_factors : sequence of int
        The indices into `blocks` of the factors with a slip condition. Some of their nodes are free
        in only some directions, and have their frames rotated so that those directions are columns.
    leaders : int array ``(n, dim)``, or None
        Under ties, the node that each unknown follows, which is its own if it follows none.
    factors : sequence of slice
        The columns of each factor of a product as the user counts them. One may span several
        `blocks`.
    maximised : mask ``(n, dim)``, or None
        The free unknowns over which the energy is maximised, if there are any.
    has_turned_ties : bool
        Whether a follower's ambient vector is turned against its leader's. Smooth fields then jump
        across the tie, and multigrid is slow.
    offsets : array, ``(dim,)``
        The magnitude to which a form rounds each flat factor, as far as `solvers/offsets.py` has
        found one. It changes in place, and copies share it.
    dimension : int
        The dimension of the domain, which tells how much a factorisation fills in.
    team : Team
        The ranks that share the nodes.
    """

    slip_factors: Sequence[int] = ()
    leaders: Array | None = None
    has_turned_ties = False
    factors: Sequence[slice] = ()
    maximised: Array | None = None

    def __init__(
        self, free: Array, blocks: Sequence[slice], dimension: int, team: Team = ALONE
    ) -> None:
        self.free = free
        self.blocks = list(blocks)
        self.pieces = self.blocks
        self.offsets = np.zeros(free.shape[1])
        self.dimension = dimension
        self.team = team
        self.count = int(self.sum(free))

    def restricted_to(self, mask: Array) -> Self:
        """Return a copy in which only the free unknowns of `mask` are free, and none maximised."""
        part = copy.copy(self)
        part.free = self.free & mask
        part.count = int(self.sum(part.free))
        part.maximised = None
        return part

    def minimised(self) -> Self:
        """Return these unknowns, with the `maximised` ones fixed."""
        return self if self.maximised is None else self.restricted_to(~self.maximised)

    @cached_property
    def probe(self) -> Array:
        """Random numbers ``(n, dim)`` for the power method, the same on any ranks. Do not edit."""
        return self.team.random(np.ones(self.free.shape, bool))

    def _without_ghosts(self, array: Any) -> Any:
        """Return the rows of `array` that this rank owns. A number is returned as it is."""
        if not (self.team.is_shared and np.ndim(array)):
            return array
        return array.reshape(len(self.free), -1)[self.team.own]

    def sum(self, array: Array | float) -> float:
        """Return the sum of all entries, over all ranks."""
        return self.team.sum(float(np.sum(self._without_ghosts(array))))

    def max(self, array: Array | float) -> float:
        """Return the greatest entry over all ranks, or zero if that is greater."""
        return self.team.max(float(np.asarray(array).max(initial=0)))

    def any(self, mask: Array | bool) -> bool:
        """Return whether any entry is true, on any rank."""
        return self.team.max(float(np.asarray(mask).any())) > 0

    def dot(self, a: Array, b: Array) -> float:
        """Return the Euclidean inner product, over all ranks."""
        return self.sum(float(np.vdot(self._without_ghosts(a), self._without_ghosts(b))))

    def norm(self, array: Array) -> float:
        """Return the Euclidean norm over all ranks, without overflow or underflow of its square."""
        local = norm(self._without_ghosts(array))
        largest = self.max(local)
        if not 0 < largest < math.inf:
            return largest
        return largest * math.sqrt(self.sum((local / largest) ** 2))
