"""The linear solver of one nonlinear solve: a factorisation or multigrid, and GMRES around it.

`LinearSolver` chooses between the two, and holds what one matrix hands on to the next: the
multigrid hierarchy, and the shift that made the last Hessian definite.

See Saad and Schultz, "GMRES: a generalized minimal residual algorithm for solving nonsymmetric
linear systems" (1986).
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from gfe_geom.linear.direct import LEAST_SHIFT, Factorisation
from gfe_geom.linear.interface import with_interface_solves
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.multigrid import Multigrid, truncated
from gfe_geom.linear.operator import Action, Operator
from gfe_geom.linear.saddle import factorisation_of
from gfe_geom.linear.vectors import Vectors
from gfe_geom.runtime.aliases import Array, Sparse

CHOICES = ("auto", "direct", "multigrid")

# Krylov iterations of one solve.
SLOW = 50  # the hierarchy no longer fits the matrix, and is built anew
STALLED = 200  # multigrid does not suit the problem, and a factorisation takes over if it may
_RESTART = 40  # GMRES stores a vector for each iteration since its last restart
_MOST_RESTARTS = 25  # where no factorisation could take over, GMRES goes on for longer

_SMALL_INTERFACE = 0.25  # the share of the unknowns up to which an interface is no whole body

_ROUNDING = 1e-14  # the residual that rounding leaves, relative to the scaled solution
_WORST_RESIDUAL = 0.1  # relative; no larger one is put down to rounding

# By the dimension of the domain: the number of unknowns from which multigrid is faster, and the
# number up to which a factorisation still fits in a few gigabytes.
_MULTIGRID_FASTER = {1: np.inf, 2: 6_000, 3: 3_000}
_FACTORS_FIT = {1: np.inf, 2: 600_000, 3: 60_000}


def _gmres(apply: Action, right: Array, **options: Any) -> tuple[Array, int]:
    """Solve ``apply(x) = right`` for a flat x by SciPy. Return x, and a nonzero code on failure."""
    return gmres(LinearOperator((len(right),) * 2, apply, dtype=float), right, **options)


def _with_signs(cycle: Action, maximised: Array) -> Action:
    """Return `cycle` with the opposite sign on `maximised`, where a surrogate is positive too."""
    signs = np.where(maximised, -1.0, 1.0)
    return lambda residual: signs * cycle(residual)


class Algebra(NamedTuple):
    """The parts of the linear algebra that differ under MPI. The defaults serve one process.

    Attributes
    ----------
    matrix : callable
        Makes of a matrix that this rank has assembled one that multiplies across ranks.
    factorisation, multigrid : callable
        Take the arguments of `Factorisation` and `Multigrid`, and return objects like them.
    gmres : callable
        Takes a function of flat vectors, a right-hand side, and the options of SciPy's `gmres`.
    """

    matrix: Callable[[BlockMatrix], BlockMatrix] = lambda assembled: assembled
    factorisation: Callable[[BlockMatrix, Array, Array], Factorisation] = factorisation_of
    multigrid: Callable[[Vectors, list[Sparse]], Any] = Multigrid
    gmres: Callable[..., tuple[Array, int]] = _gmres


class LinearSolver:
    """Inverts or preconditions the successive Jacobians of one problem.

    Parameters
    ----------
    vectors : Vectors
        The layout of the unknowns.
    choice : {"auto", "direct", "multigrid"}
        The user's `linear_solver`.
    least_shift : float
        The shift of a factorisation, relative to the stiffness, unless it must be made definite.

    Attributes
    ----------
    direct : bool
        Whether matrices are factorised. It becomes true if multigrid stalls and `may_factorise`.
    factors_fit : bool
        Whether the factors would fit in memory.
    may_factorise : bool
        Whether they would, and the choice is left to us.
    surrogates : list of sparse matrices, or None
        Those of the last hierarchy, if some unknowns are maximised. A solver of a part needs them.
    """

    def __init__(self, vectors: Vectors, choice: str, least_shift: float = LEAST_SHIFT) -> None:
        if choice not in CHOICES:
            raise ValueError(f"linear_solver must be one of {CHOICES}, not {choice!r}.")
        self.vectors = vectors
        self.free = vectors.free
        self.least_shift = least_shift
        self.algebra: Algebra = vectors.team.algebra or Algebra()
        self.factors_fit = vectors.count <= _FACTORS_FIT[vectors.dimension]
        self.may_factorise = choice == "auto" and self.factors_fit
        self.direct = choice == "direct" or (choice == "auto" and self._prefers_direct())
        self._multigrid: Multigrid | None = None
        self._next_shift = 0.0
        self._has_been_slow = False
        self._is_interface_indefinite = False
        self.surrogates: list[Sparse] | None = None

    def for_part(self, part: Vectors) -> "LinearSolver":
        """Return a solver with the same settings, for another `part` of the unknowns."""
        other = copy.copy(self)
        other.vectors = part
        other.free = part.free
        other.forget()
        return other

    def _prefers_direct(self) -> bool:
        """Return whether a factorisation is likely to be faster than multigrid."""
        vectors = self.vectors
        if len(vectors.pieces) > 1 and self.may_factorise:
            return True  # the factors of a product are coupled in ways that no surrogate sees
        if vectors.has_turned_ties and self.may_factorise:
            return True
        if vectors.team.is_shared and vectors.dimension > 1:
            return vectors.count == 0  # a factorisation would run on one rank alone
        return vectors.count <= _MULTIGRID_FASTER[vectors.dimension]

    @property
    def needs_surrogate(self) -> bool:
        """Whether the next `Operator` must bring its surrogates, for a new hierarchy."""
        return not self.direct and self._multigrid is None

    def forget(self) -> None:
        """Discard the multigrid hierarchy, so that the next matrix gets its own."""
        self._multigrid = None

    def prefer_factors(self) -> None:
        """Factorise from now on, if `may_factorise`."""
        self.direct |= self.may_factorise

    def adapt_to(self, iterations: int) -> None:
        """Adapt the method to the number of Krylov `iterations` that the last solve took."""
        if iterations >= SLOW:
            self._has_been_slow = True
            self.forget()
        if iterations >= STALLED or self._is_interface_indefinite:
            self.prefer_factors()

    def inverse(
        self,
        operator: Operator,
        lifts: Callable[[], list[Array | None]],
        stiffness: Array,
        definite: bool,
    ) -> Action:
        """Return a `Factorisation` of ``operator.sparse`` if `direct`, and else a preconditioner.

        Parameters
        ----------
        operator : Operator
            With its surrogates, if `needs_surrogate`.
        lifts : callable
            Returns the lifts for `Multigrid.at`. A factorisation does not call it.
        stiffness : ``(n, dim)``
            The size of the diagonal, which scales a factorisation.
        definite : bool
            Whether the matrix is symmetric, and to be shifted until it is positive definite.
        """
        if self.direct:
            return self._factorised(operator.sparse, stiffness, definite)
        cycle = self._cycle(operator, lifts(), stiffness)
        return self._with_interface(cycle, operator.sparse, stiffness, definite)

    def _factorised(self, matrix: BlockMatrix, stiffness: Array, definite: bool) -> Factorisation:
        """Return the factors of `matrix`. The search for a shift starts from the last one."""
        factorisation = self.algebra.factorisation(matrix, self.free, stiffness)
        if not definite:
            return factorisation.general(self.least_shift)
        if self.least_shift < LEAST_SHIFT and factorisation.try_definite(self.least_shift):
            return factorisation
        factorisation.definite(self._next_shift, self.vectors.pieces)
        self._next_shift = factorisation.next_shift
        return factorisation

    def _cycle(self, operator: Operator, lifts: list[Array | None], stiffness: Array) -> Action:
        """Return the multigrid cycle for `operator`, on the last hierarchy if there is one."""
        if self._multigrid is None:
            assert operator.surrogates is not None
            self._multigrid = self.algebra.multigrid(self.vectors, operator.surrogates)
            if self.vectors.maximised is not None:
                self.surrogates = operator.surrogates
        cycle = self._multigrid.at(lifts, operator.springs)
        lacks_springs = self.vectors.team.is_shared or self.vectors.slip_factors
        if operator.springs is not None and lacks_springs:
            cycle = truncated(cycle, operator.springs, stiffness, self.free)
        maximised = operator.sparse.maximised
        return cycle if maximised is None else _with_signs(cycle, maximised)

    def _with_interface(
        self, cycle: Action, matrix: BlockMatrix, stiffness: Array, definite: bool
    ) -> Action:
        """Return `cycle` with exact solves on the `_interface`, if there is one."""
        interface = self._interface(matrix)
        if interface is None:
            return cycle
        factors = self.algebra.factorisation(matrix, interface, stiffness)
        if not definite:
            factors.general(self.least_shift)
        elif not factors.try_definite(self.least_shift):
            # A stiff spring is stretched on a curved manifold. Shifted factors would spoil the
            # trust region, and the cycle alone follows that narrow valley slowly.
            self._is_interface_indefinite = True
            return cycle
        return with_interface_solves(cycle, matrix, factors)

    def _interface(self, matrix: BlockMatrix) -> Array | None:
        """Return the unknowns ``(n, dim)`` that get exact solves beside a cycle, if any do.

        They are those that springs join. If these are many, as in two coupled layers, that costs
        as much as a factorisation, and so waits until the cycle alone has been slow.
        """
        if matrix.pattern.interface is None:
            return None
        interface = self.free & matrix.pattern.interface[:, None]
        count = np.count_nonzero(interface)
        is_cheap = count <= _SMALL_INTERFACE * self.vectors.count
        is_needed = self._has_been_slow and count <= _FACTORS_FIT[2]
        return interface if count and (is_cheap or is_needed) else None

    def krylov(
        self, operator: Operator, inverse: Action, scale: Array, residual: Array, rtol: float
    ) -> tuple[Array | None, int]:
        """Solve ``operator @ x = residual`` on the free unknowns, by restarted GMRES.

        `inverse` preconditions from the right. The equations are divided by `scale`, ``(n, dim)``,
        the root of the stiffness, and `rtol` is relative to the norm of the `residual` so divided,
        which must not be zero.

        Returns
        -------
        x : ``(n, dim)`` or None
            None if GMRES stalls.
        products : int
            The number of products with the operator. The solver has already adapted to it.
        """
        weights = self.free / scale
        products = 0

        def precondition(vector: Array) -> Array:
            return inverse(vector.reshape(scale.shape) * scale)

        def apply(vector: Array) -> Array:
            nonlocal products
            products += 1
            return (weights * (operator @ precondition(vector))).ravel()

        # The right-hand side is normalised in two steps, so that nothing overflows.
        largest = self.vectors.max(np.abs(residual))
        weighted = (weights * (residual / largest)).ravel()
        length = self.vectors.norm(weighted)
        right = weighted / length

        def is_above_rounding(solution: Array) -> bool:
            """Near a critical point the solution is long, and its rounding exceeds `rtol`."""
            rounding = _ROUNDING * self.vectors.norm(precondition(solution) * scale)
            return self.vectors.norm(apply(solution) - right) > min(rounding, _WORST_RESIDUAL)

        restarts = STALLED // _RESTART if self.may_factorise else _MOST_RESTARTS
        run = partial(self.algebra.gmres, apply, right, rtol=rtol, restart=_RESTART)
        if self.direct:
            solution, failed = run(maxiter=1)
            for _ in range(restarts - 1):
                failed = failed and is_above_rounding(solution)
                if not failed:
                    break
                solution, failed = run(x0=solution, maxiter=1)
        else:
            solution, failed = run(maxiter=restarts)
        self.adapt_to(products)
        if failed:
            return None, products
        return largest * precondition(length * solution), products
