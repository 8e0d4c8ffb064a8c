"""The layout of the unknowns, and the few reductions over them."""

import math
from collections.abc import Sequence

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.norms import norm


class Vectors:
    """Arrays ``(n, dim)``, with a row for each node.

    A solver takes every decision from the reductions here, so that processes which each hold some
    of the rows need only agree on `sum` and `max`.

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

    def __init__(self, free: Array, blocks: Sequence[slice], dimension: int) -> None:
        self.free, self.blocks, self.dimension = free, list(blocks), dimension
        self.pieces = self.blocks  # or parts of them, if those have their own units
        self.count = int(self.sum(free))

    def sum(self, array: Array | float) -> float:
        return float(np.sum(array))

    def max(self, array: Array | float) -> float:
        """The greatest entry, or zero."""
        return float(np.max(array, initial=0))

    def any(self, mask: Array | bool) -> bool:
        return self.max(bool(np.any(mask))) > 0

    def dot(self, a: Array, b: Array) -> float:
        return self.sum(float(np.vdot(a, b)))

    def norm(self, array: Array) -> float:
        unit = self.max(own := norm(array))
        return unit * math.sqrt(self.sum((own / unit) ** 2)) if 0 < unit < math.inf else unit
