"""The choice between a factorisation and multigrid, and what is kept between matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from gfe_geom.linear.direct import LEAST_SHIFT, Factorisation
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.multigrid import Multigrid
from gfe_geom.linear.operator import Action, Operator
from gfe_geom.linear.vectors import Vectors
from gfe_geom.runtime.aliases import Array, Sparse

CHOICES = ("auto", "direct", "multigrid")
SLOW, STALLED = 50, 200  # Krylov iterations
_ROUNDING = 1e-14

# By the domain's dimension, the number of unknowns from which multigrid is faster, and the number
# up to which a factorisation still fits in a few gigabytes.
_WORTHWHILE = {1: np.inf, 2: 6_000, 3: 3_000}
_AFFORDABLE = {1: np.inf, 2: 600_000, 3: 60_000}


def _gmres(apply: Action, right: Array, **options: Any) -> tuple[Array, int]:
    return gmres(LinearOperator((len(right),) * 2, apply, dtype=float), right, **options)


class Algebra(NamedTuple):
    """What differs between one process and several."""

    matrix: Callable[[BlockMatrix], BlockMatrix] = lambda assembled: assembled
    factorisation: Callable[[BlockMatrix, Array, Array], Factorisation] = Factorisation
    multigrid: Callable[[Vectors, list[Sparse]], Any] = Multigrid
    gmres: Callable[..., tuple[Array, int]] = _gmres


class LinearSolver:
    def __init__(self, vectors: Vectors, choice: str, least_shift: float = LEAST_SHIFT) -> None:
        if choice not in CHOICES:
            raise ValueError(f"linear_solver must be one of {CHOICES}, not {choice!r}.")
        self.vectors, self.free = vectors, vectors.free
        self.algebra: Algebra = vectors.team.algebra or Algebra()
        d, count = vectors.dimension, vectors.count
        self.may_factorise = choice == "auto" and count <= _AFFORDABLE[d]
        # The factors of a product are coupled in ways that the scalar surrogate does not see.
        worthwhile = 0 if vectors.team.is_shared and d > 1 else _WORTHWHILE[d]
        small = count <= worthwhile or (len(vectors.pieces) > 1 and self.may_factorise)
        self.direct = choice == "direct" or (choice == "auto" and small)
        self._multigrid: Multigrid | None = None
        self._shift, self.least_shift = 0.0, least_shift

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
        self,
        operator: Operator,
        lifts: Callable[[], list[Array | None]],
        stiffness: Array,
        definite: bool,
    ) -> Action:
        """The inverse of the sparse part if `direct`, and else a preconditioner for it."""
        if self.direct:
            factorisation = self.algebra.factorisation(operator.sparse, self.free, stiffness)
            if not definite:
                return factorisation.general(self.least_shift)
            factorisation.definite(self._shift, self.vectors.pieces)
            self._shift = factorisation.next_shift
            return factorisation
        if self._multigrid is None:
            assert operator.surrogates is not None
            self._multigrid = self.algebra.multigrid(self.vectors, operator.surrogates)
        return self._multigrid.at(lifts())

    def krylov(
        self, operator: Operator, inverse: Action, scale: Array, residual: Array, rtol: float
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
            return (weights * (operator @ precondition(vector))).ravel()

        size = self.vectors.max(np.abs(residual))
        right = (weights * (residual / size)).ravel()
        length = self.vectors.norm(right)
        cycles = STALLED // 40 if self.may_factorise else 25
        run = partial(self.algebra.gmres, apply, right / length, rtol=rtol, restart=40)
        solution, failed = run(maxiter=1 if self.direct else cycles)
        for _ in range(cycles - 1 if self.direct else 0):
            if not failed:
                break
            # Near a critical point, rounding the long solution leaves more than `rtol`.
            rounding = _ROUNDING * self.vectors.norm(precondition(solution) * scale)
            if failed := self.vectors.norm(apply(solution) - right / length) > min(rounding, 0.1):
                solution, failed = run(x0=solution, maxiter=1)
        self.report(count)
        return None if failed else size * precondition(length * solution), count
