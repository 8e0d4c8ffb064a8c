"""Cholesky factors by MKL's PARDISO, which the extra ``fast`` installs."""

import os
import weakref
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from gfe_geom.linear.factors import Entries, Factors, Scaled
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.threads import thread_count

_DEFINITE = 2  # PARDISO's type of matrix
_ANALYSE, _FACTORISE, _SOLVE = 11, 22, 33
_NO_MEMORY, _BAD_PIVOT = -2, -4
# By their numbers in `iparm`: use these options, order by METIS, and split the work as for eight
# threads, which makes the rounding the same for any number of them.
_OPTIONS = {1: 1, 2: 2, 34: 8}
_MOST_UNKNOWNS = 5_000_000  # its indices have 32 bits


@cache
def _library() -> Any:
    try:
        import pypardiso
    except (ImportError, OSError):
        return None
    os.environ.setdefault("KMP_BLOCKTIME", "0")  # idle workers would spin, and take our cores
    return pypardiso


def _call(solver: Any, phase: int, matrix: Sparse, right: Array) -> Array:
    """One phase, on as many threads as assemble."""
    solver.set_phase(phase)
    threads = solver.libmkl.MKL_Set_Num_Threads_Local(thread_count())
    try:
        # Its public methods order each matrix anew, and copy or hash it for each solve.
        return solver._call_pardiso(matrix, np.asfortranarray(right))  # noqa: SLF001
    except _library().pardiso_wrapper.PyPardisoError as error:
        if error.value == _NO_MEMORY:
            raise MemoryError("The factors do not fit. Try linear_solver='multigrid'.") from None
        raise
    finally:
        solver.libmkl.MKL_Set_Num_Threads_Local(threads)


class _Handle:
    """PARDISO's analysis of a pattern, with room for one set of factors."""

    def __init__(self, matrix: Sparse) -> None:
        self.solver = _library().PyPardisoSolver(_DEFINITE)
        for option in _OPTIONS.items():
            self.solver.set_iparm(*option)
        weakref.finalize(self, self.solver.free_memory, everything=True)
        _call(self.solver, _ANALYSE, matrix, np.zeros(matrix.shape[0]))


class Pardiso:
    """For sorted `unknowns`. Factors borrow a handle for as long as they live."""

    def __init__(self, unknowns: Array) -> None:
        self.unknowns = unknowns
        self._entries: Entries | None = None
        self._idle: list[_Handle] = []

    def cholesky(self, system: Scaled) -> Factors | None:
        """The factors of a symmetric matrix, or None unless it is positive definite."""
        entries = self._entries = self._entries or Entries(system.matrix, self.unknowns, upper=True)
        size, values = len(self.unknowns), entries.values(system)
        if not np.isfinite(values).all():
            return None
        starts = np.searchsorted(entries.rows, np.arange(size + 1, dtype=entries.rows.dtype))
        matrix = scipy.sparse.csr_matrix((values, entries.columns, starts), (size, size))
        try:
            handle = self._idle.pop()
        except IndexError:
            handle = _Handle(matrix)

        def solve(right: Array) -> Array:
            return _call(handle.solver, _SOLVE, matrix, right)

        weakref.finalize(solve, self._idle.append, handle)
        try:
            _call(handle.solver, _FACTORISE, matrix, np.zeros(size))
        except _library().pardiso_wrapper.PyPardisoError as error:
            if error.value == _BAD_PIVOT:
                return None
            raise
        return Factors(self.unknowns, solve)


def if_installed(unknowns: Array) -> Pardiso | None:
    return Pardiso(unknowns) if len(unknowns) <= _MOST_UNKNOWNS and _library() else None
