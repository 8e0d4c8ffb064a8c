"""A Jacobian, as the linear solvers see it."""

from collections.abc import Callable
from typing import NamedTuple

from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.runtime.aliases import Array, Sparse

Action = Callable[[Array], Array]  # from and to (n, dim)


class Operator(NamedTuple):
    """The sum of a sparse matrix, which preconditions, and of parts that can only be applied."""

    sparse: BlockMatrix
    applied: tuple[Action, ...] = ()
    surrogates: list[Sparse] | None = None  # for each block, a scalar matrix that resembles it

    def __matmul__(self, steps: Array) -> Array:
        return sum((action(steps) for action in self.applied), self.sparse @ steps)
