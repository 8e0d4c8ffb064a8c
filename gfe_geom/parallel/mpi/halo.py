"""The rows of nodal arrays among the ranks: ghosts, and the way to and from rank 0."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from gfe_geom.linear.solver import Algebra
from gfe_geom.parallel.mpi.direct import Gathered, Gathering
from gfe_geom.parallel.mpi.matrix import SharedMatrix, gmres
from gfe_geom.parallel.mpi.multigrid import SharedMultigrid
from gfe_geom.parallel.mpi.ranks import Ranks
from gfe_geom.parallel.partition import Portion
from gfe_geom.runtime.aliases import Array


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()


class Halo(Ranks):
    """The team of one space.

    Attributes
    ----------
    numbers, indices : arrays, ``(n,)``
        Each node's number in the ordinary numbering, and in PETSc's, which goes rank by rank.
    ghosts : array, ``(k, 2)``
        The owner of each, and its number there.
    partition : Partition
        On rank 0 alone.
    """

    def __init__(self, comm: Any, portion: Portion, partition: Any) -> None:
        super().__init__(comm)
        self.numbers, self.total, self.partition = portion.numbers, portion.total, partition
        self.ghosts, count = portion.ghosts, len(portion.numbers) - len(portion.ghosts)
        self.own, starts = slice(0, count), np.cumsum([0, *self.collect(count)])
        foreign = starts[self.ghosts[:, 0]] + self.ghosts[:, 1]
        self.indices = np.r_[starts[self.rank] + np.arange(count), foreign]
        self._forest = PETSc.SF().create(self.plain_comm)
        self._forest.setGraph(count, None, self.ghosts.astype(PETSc.IntType))
        self.algebra = Algebra(
            partial(SharedMatrix, self),
            partial(Gathered, Gathering(self)),
            SharedMultigrid,
            partial(gmres, self),
        )

    def update(self, rows: Array) -> Array:
        self.comm  # noqa: B018  (it waits for news of a failure)
        self.counts["ghost updates"] += 1
        flat = np.require(rows.reshape(len(rows), -1), float, ["C", "W"])
        arguments = _row_type(flat.shape[1]), flat[self.own], flat[self.own.stop :], MPI.REPLACE
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)
        if not np.may_share_memory(flat, rows):
            rows[self.own.stop :] = flat[self.own.stop :].reshape(-1, *rows.shape[1:])
        return rows

    def extended(self, rows: Array) -> Array:
        ghosts = np.zeros((len(self.ghosts), *rows.shape[1:]), rows.dtype)
        return self.update(np.concatenate([rows, ghosts]))

    def ask(self, answers: Callable[[Any], list[Any]]) -> Any:
        """This rank's entry in the list that rank 0 makes of the `Partition`."""
        found = self.on_root(lambda: answers(self.partition))
        return self.comm.scatter(found)

    def scatter(self, whole: Any) -> Array:
        """This rank's rows of rank 0's array, which is in the ordinary numbering."""
        return self.extended(self.ask(lambda partition: [whole[own] for own in partition.nodes]))

    def gather(self, rows: Array) -> Any:
        """The inverse of `scatter`. Nodes that no cell uses get a copy of another's row."""
        parts = self.comm.gather(rows[self.own])
        if self.rank:
            return None
        whole = rows[:1].repeat(self.total, axis=0)
        for own, part in zip(self.partition.nodes, parts, strict=True):
            whole[own] = part
        return whole

    def random(self, mask: Array) -> Array:
        whole, draw = self.gather(mask), super().random
        return self.scatter(self.on_root(lambda: draw(whole)))
