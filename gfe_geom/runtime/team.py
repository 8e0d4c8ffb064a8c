"""The processes that share a space. Without ``comm=`` there is one, and nothing to exchange."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from gfe_geom.runtime.aliases import Array

T = TypeVar("T")
_NOTHING = nullcontext()


class Team:
    """All ranks call each method, in the same order. `parallel/` has the one for several.

    An array with a row for each node holds the rank's `own` rows, and then *ghosts*: copies of rows
    that other ranks own.

    Attributes
    ----------
    algebra : linear.solver.Algebra or None
        What takes the place of the linear algebra of one process.
    """

    rank, size, is_shared = 0, 1, False
    own = slice(None)
    algebra: Any = None

    def together(self) -> AbstractContextManager[None]:
        """A block that raises on all ranks if it does on any. It must catch no error itself."""
        return _NOTHING

    def apart(self) -> AbstractContextManager[None]:
        """Like `together`, for work that differs from rank to rank, and so cannot communicate."""
        return _NOTHING

    def on_root(self, work: Callable[[], T]) -> T | None:
        """The result of `work` on rank 0, and None on the others, who share its failure."""
        with self.apart():
            return None if self.rank else work()

    def sum(self, part: T) -> T:
        """Of each rank's number or array."""
        return part

    def max(self, part: T) -> T:
        """Entry by entry."""
        return part

    def collect(self, part: T) -> list[T]:
        """Each rank's object."""
        return [part]

    def update(self, rows: Array) -> Array:
        """`rows`, after its ghosts have been overwritten."""
        return rows

    def extended(self, rows: Array) -> Array:
        """Own rows, followed by their ghosts."""
        return rows

    def random(self, mask: Array) -> Array:
        """Zero outside `mask`, and else in (-1, 1): the same each time, on any number of ranks."""
        numbers = np.zeros(mask.shape)
        numbers[mask] = np.random.default_rng(0).uniform(-1, 1, np.count_nonzero(mask))
        return numbers

    def refuse(self, name: str, advice: str = "Call it on rank 0, with u.gather().") -> None:
        """Raise if the space is shared. This alone needs no other rank."""
        if self.is_shared:
            raise NotImplementedError(f"{name} does not work across ranks (comm=). {advice}")


ALONE = Team()
