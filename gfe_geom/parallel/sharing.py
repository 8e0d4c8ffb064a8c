"""From an ordinary space or function on rank 0 to a piece on each rank."""

import pickle
from collections.abc import Callable
from importlib import import_module
from typing import Any

from gfe_geom.geometry.target import Target
from gfe_geom.parallel.partition import Partition
from gfe_geom.parallel.piece import Piece
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.gaps import Filled
from gfe_geom.spaces.state import State


def ranks_of(comm: Any) -> Any:
    """The `Ranks` of the user's communicator. The first call starts PETSc."""
    try:
        for name in ("pymetis", "petsc4py", "mpi4py.MPI"):
            import_module(name)
    except ImportError as error:
        raise ImportError(
            f"comm= needs mpi4py, petsc4py and pymetis ({error}). Install gfe_geom[mpi], as the "
            "manual's page on several machines describes."
        ) from error
    from gfe_geom.parallel.mpi.ranks import Ranks

    return Ranks(comm)


def shared(
    comm: Any,
    whole: Callable[[], Discretisation],
    target: Target,
    rules: Any,
    orders: list[int] | None,
) -> Piece:
    """This rank's piece of the space that `whole` makes on rank 0."""
    ranks = ranks_of(comm)
    from gfe_geom.parallel.mpi.halo import Halo

    partition = ranks.on_root(lambda: Partition(whole(), ranks.size))
    portions = ranks.on_root(lambda: [partition.portion(rank) for rank in range(ranks.size)])
    with ranks.apart():  # an element of the user's may not be fit to send
        pickle.dumps([each.element for one in portions or () for each in one.parts])
    portion = ranks.comm.scatter(portions)
    del portions
    halo = Halo(comm, portion, partition)
    with ranks.apart():
        return Piece(halo, portion, target, rules, orders)


def scattered(
    comm: Any, u: State | None, target: Target, rules: Any, orders: list[int] | None
) -> State:
    """This rank's piece of the function that rank 0 has."""
    ranks = ranks_of(comm)
    whole: Any = u
    if ranks.broadcast(isinstance(u, Filled)):
        ranks.refuse("A function with gaps", "Drop its mask with u.space.function(u.values).")
    piece = shared(comm, lambda: whole.space, target, rules, orders)
    points = [None] * len(piece.factors) if ranks.rank else whole.points
    return State(piece, [piece.team.scatter(each) for each in points])
