"""The layout of the unknowns, and the few reductions over them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.norms import norm
from gfe_geom.runtime.team import ALONE, Team


class Vectors:
    """Arrays ``(n, dim)``, with a row for each node.

    A solver takes every decision from the reductions here, in which the ranks of a `team` agree.
    Each array holds the right values in its ghost rows too. A number is one rank's share.

    Attributes
    ----------
    free : mask, ``(n, dim)``
        The unknowns that a solver may change.
    blocks : list of slice
        The columns of each factor.
    dimension : int
        That of the domain, which tells how a factorisation fills in.
    turned : list of int
        The factors in which some node is free in only some directions, and has a frame to match.
    """

    turned: Sequence[int] = ()

    def __init__(
        self, free: Array, blocks: Sequence[slice], dimension: int, team: Team = ALONE
    ) -> None:
        self.free, self.blocks, self.dimension, self.team = free, list(blocks), dimension, team
        self.pieces = self.blocks  # or parts of them, if those have their own units
        self.count = int(self.sum(free))

    def _own(self, array: Any) -> Any:
        if not (self.team.is_shared and np.ndim(array)):
            return array
        return array.reshape(len(self.free), -1)[self.team.own]

    def sum(self, array: Array | float) -> float:
        return self.team.sum(float(np.sum(self._own(array))))

    def max(self, array: Array | float) -> float:
        """The greatest entry, or zero."""
        return self.team.max(float(np.max(array, initial=0)))

    def any(self, mask: Array | bool) -> bool:
        return self.max(bool(np.any(mask))) > 0

    def dot(self, a: Array, b: Array) -> float:
        return self.sum(float(np.vdot(self._own(a), self._own(b))))

    def norm(self, array: Array) -> float:
        unit = self.max(own := norm(self._own(array)))
        return unit * math.sqrt(self.sum((own / unit) ** 2)) if 0 < unit < math.inf else unit
