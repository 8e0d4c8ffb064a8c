"""A Jacobian as a PETSc matrix, and PETSc's Krylov methods."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.operator import Action
from gfe_geom.runtime.aliases import Array


def petsc_matrix(team: Any, starts: Array, columns: Array, data: Array, dim: int) -> PETSc.Mat:
    """From the own rows of a CSR matrix with `dim` unknowns for each local node."""
    size, comm = team.own.stop * dim, team.plain_comm
    if team.total * dim > np.iinfo(PETSc.IntType).max:
        raise OverflowError("So many unknowns need a PETSc built with --with-64-bit-indices.")
    PETSc.garbage_cleanup(comm)  # it frees objects only when all ranks have dropped them
    indices = (team.indices[:, None] * dim + np.arange(dim)).astype(PETSc.IntType).ravel()
    end = starts[size]
    rows = starts[: size + 1].astype(PETSc.IntType), indices[columns[:end]], data[:end]
    return PETSc.Mat().createAIJ(((size, None), (size, None)), csr=rows, comm=comm)


class SharedMatrix(BlockMatrix):
    """A rank's own rows are complete, and those of ghosts mean nothing.

    PETSc gets a copy at the first product. After that, replace `data` rather than edit it.
    """

    def __init__(self, team: Any, local: BlockMatrix) -> None:
        vars(self).update(vars(local))
        self.team = team
        self._copy: Any = None

    def diagonal_blocks(self) -> Array:
        return self.team.update(super().diagonal_blocks())

    def add_diagonal(self, entries: Array) -> None:
        super().add_diagonal(entries)
        self._copy = None

    def __matmul__(self, vector: Array) -> Array:
        team, dim = self.team, self.dim
        if self._copy is None or self._copy[0] is not self.data:
            matrix = petsc_matrix(team, *self.pattern.expanded(dim), self.data, dim)
            self._copy = self.data, matrix, *matrix.createVecs()
        _, matrix, x, y = self._copy
        x.array[:] = vector.reshape(-1, dim)[team.own].ravel()
        team.counts["products"] += 1
        matrix.mult(x, y)
        return team.extended(y.array_r.reshape(-1, dim)).reshape(vector.shape)


class _Shell:
    """A map of flat local arrays that reads only own rows, as the context of a PETSc matrix."""

    def __init__(self, apply: Action, length: int) -> None:
        self.apply, self.length = apply, length

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        own = x.array_r
        y.array[:] = self.apply(np.pad(own, (0, self.length - len(own))))[: len(own)]


def gmres(
    team: Any,
    apply: Action,
    right: Array,
    *,
    rtol: float,
    restart: int,
    maxiter: int,
    x0: Array | None = None,
) -> tuple[Array, int]:
    """Like SciPy's, unless the options choose another method. `apply` is preconditioned already."""
    dim, comm = len(right) // len(team.numbers), team.plain_comm
    size = team.own.stop * dim
    matrix = PETSc.Mat().createPython(((size, None),) * 2, _Shell(apply, len(right)), comm)
    matrix.setUp()
    x, b = matrix.createVecs()
    b.array[:] = right[:size]
    solver = PETSc.KSP().create(comm)
    try:
        solver.setOperators(matrix)
        solver.setType("gmres")
        solver.setGMRESRestart(restart)
        solver.setTolerances(rtol=rtol, atol=0, max_it=restart * maxiter)
        solver.getPC().setOptionsPrefix("gfe_outer_")  # -pc_type is meant for multigrid
        solver.getPC().setType("none")
        solver.setFromOptions()
        if x0 is not None:
            x.array[:] = x0[:size]
            solver.setInitialGuessNonzero(True)
        solver.solve(b, x)
        found = team.extended(x.array_r.reshape(-1, dim)).ravel()
        return found, solver.getConvergedReason() <= 0
    finally:
        for each in (solver, matrix, x, b):
            each.destroy()
