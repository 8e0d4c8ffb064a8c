"""The choice between a factorisation and multigrid, and what is kept between matrices."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from gfe_geom.forms.assembler import Assembly
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.direct import Factorisation
from gfe_geom.solvers.multigrid import Multigrid, load_kernels
from gfe_geom.spaces.function import GFEFunction
from gfe_geom.spaces.pattern import BlockMatrix
from gfe_geom.spaces.space import GFESpace

Inverse = Callable[[Array], Array]
CHOICES = ("auto", "direct", "multigrid")
SLOW, STALLED = 50, 200  # Krylov iterations

# By the domain's dimension, the number of unknowns from which multigrid is faster, and the number
# up to which a factorisation still fits in a few gigabytes.
_WORTHWHILE = {1: np.inf, 2: 6_000, 3: 3_000}
_AFFORDABLE = {1: np.inf, 2: 600_000, 3: 60_000}


class LinearSolver:
    def __init__(self, space: GFESpace, free: Array, choice: str) -> None:
        if choice not in CHOICES:
            raise ValueError(f"linear_solver must be one of {CHOICES}, not {choice!r}.")
        self.space, self.free = space, free
        d, count = space._grid.dim, int(free.sum())
        self.may_factorise = choice == "auto" and count <= _AFFORDABLE[d]
        # The factors of a product are coupled in ways that the scalar surrogate does not see.
        small = count <= _WORTHWHILE[d] or (len(space._factors) > 1 and self.may_factorise)
        self.direct = choice == "direct" or (choice == "auto" and small)
        self._multigrid: Multigrid | None = None
        self._shift = 0.0
        if d > 1:
            load_kernels()

    @property
    def needs_surrogate(self) -> bool:
        return not self.direct and self._multigrid is None

    def forget(self) -> None:
        """Build the hierarchy anew for the next matrix."""
        self._multigrid = None

    def report(self, iterations: int) -> None:
        """Learn from the number of Krylov iterations that the last solve took."""
        if iterations >= SLOW:
            self.forget()
        if iterations >= STALLED and self.may_factorise:
            self.direct = True

    def inverse(
        self, u: GFEFunction, assembly: Assembly, stiffness: Array, definite: bool
    ) -> Inverse:
        """The inverse of the matrix if `direct`, and else a preconditioner for it."""
        if self.direct:
            factorisation = Factorisation(assembly.matrix, self.free, stiffness)
            if not definite:
                return factorisation.general()
            factorisation.definite(self._shift)
            self._shift = factorisation.shift
            return factorisation
        if self._multigrid is None:
            assert assembly.surrogates is not None
            self._multigrid = Multigrid(self.space, assembly.surrogates, self.free)
        return self._multigrid.at(u)

    def krylov(
        self, matrix: BlockMatrix, inverse: Inverse, scale: Array, residual: Array, rtol: float
    ) -> tuple[Array | None, int]:
        """Solve by GMRES, preconditioned from the right, for the residual divided by `scale`.

        Returns None for the solution if it stalls.
        """
        weights, count = self.free / scale, 0

        def precondition(vector: Array) -> Array:
            return inverse(vector.reshape(scale.shape) * scale)

        def apply(vector: Array) -> Array:
            nonlocal count
            count += 1
            return weights.ravel() * (matrix @ precondition(vector).ravel())

        right = (weights * residual).ravel()
        size = np.linalg.norm(right)
        operator = LinearOperator(matrix.shape, apply, dtype=float)
        cycles = STALLED // 40 if self.may_factorise else 25
        solution, failed = gmres(operator, right / size, rtol=rtol, restart=40, maxiter=cycles)
        self.report(count)
        return None if failed else size * precondition(solution), count
