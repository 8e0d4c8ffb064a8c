"""The ranks of a communicator: their reductions, and how they agree that something has failed.

A rank that raises in a block skips to its end, and tells the others there. They hear of it at the
end of the block too, or before they next communicate within it.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, cast

import numpy as np
import petsc4py
from mpi4py import MPI
from mpi4py.util import pkl5

from gfe_geom.parallel.mpi.failures import Failure
from gfe_geom.runtime import notice
from gfe_geom.runtime.team import Team
from gfe_geom.runtime.threads import share_cores

_KEY = MPI.Comm.Create_keyval()
_AGREED = "_raised_on_all_ranks"


@cache
def _abort_when_uncaught() -> None:
    """The others would wait for ever for a rank whose script has ended with an error."""
    earlier = sys.excepthook

    def abort(*details: Any) -> None:
        earlier(*details)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(1)  # or mpiexec may drop the message
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = abort


class _Channel:
    """What all spaces of one communicator share. `counts` tells how often it has been used."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = pkl5.Intracomm(comm.Dup())  # which sends more than 2 GB too
        self.depth, self.is_apart, self.counts = 0, False, Counter[str]()
        if "petsc4py.PETSc" not in sys.modules:
            arguments = [each for each in sys.argv if not each.startswith("--")]  # the script's own
            petsc4py.init(arguments, comm=MPI.Intracomm(self.comm))
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        share_cores(machine.size)
        machine.Free()
        notice.muted |= comm.rank > 0
        if comm.size > 1:
            _abort_when_uncaught()


class Ranks(Team):
    is_shared = True

    def __init__(self, comm: Any) -> None:
        comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(f"comm must be a communicator, such as MPI.COMM_WORLD, not {comm!r}.")
        if comm.Get_attr(_KEY) is None:
            comm.Set_attr(_KEY, _Channel(comm))
        self._channel = cast(_Channel, comm.Get_attr(_KEY))
        self.rank, self.size, self.counts = comm.rank, comm.size, self._channel.counts

    @property
    def is_apart(self) -> bool:
        return self._channel.is_apart

    @property
    def comm(self) -> Any:
        """The communicator, for one call that follows at once."""
        if self.is_apart:
            raise NotImplementedError(
                "A call that needs all ranks (comm=) does not work inside a density, a coefficient "
                "or an expression, which each rank calls for its own cells. Make it beforehand."
            )
        if self._channel.depth:
            self._agree(None)
        return self._channel.comm

    @property
    def plain_comm(self) -> MPI.Intracomm:
        """The same for petsc4py, which takes no subclass."""
        return MPI.Intracomm(self.comm)

    def _agree(self, error: BaseException | None) -> None:
        comm, failed = self._channel.comm, np.array([error is not None], np.int32)
        self.counts["reductions"] += 1
        comm.Allreduce(MPI.IN_PLACE, failed, MPI.MAX)
        if failed[0]:
            failures = comm.allgather(None if error is None else Failure.of(error, self.rank))
            first = min(each for each in failures if each)
            raised = error if error is not None and first.rank == self.rank else first.rebuilt()
            vars(raised)[_AGREED] = True
            raise raised

    @contextmanager
    def _block(self, apart: bool) -> Iterator[None]:
        channel = self._channel
        if channel.is_apart:
            yield
            return
        channel.depth, channel.is_apart = channel.depth + 1, apart
        try:
            yield
        except BaseException as error:
            if apart or _AGREED not in vars(error):
                self._agree(error)
            raise
        else:
            self._agree(None)
        finally:
            channel.depth, channel.is_apart = channel.depth - 1, False

    def together(self) -> AbstractContextManager[None]:
        return self._block(apart=False)

    def apart(self) -> AbstractContextManager[None]:
        return self._block(apart=True)

    def _reduced(self, array: Any, operation: MPI.Op) -> Any:
        self.counts["reductions"] += 1
        self.comm.Allreduce(MPI.IN_PLACE, array, operation)
        return array

    def sum(self, part: Any) -> Any:
        if type(part) is float:
            return self._reduced(np.array([part]), MPI.SUM).item()
        self.counts["reductions"] += 1
        return self.comm.allreduce(part)  # a rank without cells has a 0 of another shape

    def max(self, part: Any) -> Any:
        # MPI's maximum with a NaN depends on the order, and so could differ between ranks.
        lost = np.isnan(part)
        most, lost = self._reduced(np.array([np.where(lost, 0.0, part), lost], float), MPI.MAX)
        found = np.where(lost > 0, np.nan, most)
        return found if found.ndim else found.item()

    def collect(self, part: Any) -> list[Any]:
        return self.comm.allgather(part)

    def broadcast(self, thing: Any) -> Any:
        """Rank 0's object."""
        return self.comm.bcast(thing)
