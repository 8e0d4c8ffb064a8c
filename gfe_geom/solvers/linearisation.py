"""A problem linearised at one point, and all solves with its Jacobian.

Newton's method, minimisation, time steps, load paths and eigenvalues all work on this one class.
"""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gfe_geom.linear.direct import Factorisation
from gfe_geom.linear.operator import (
    ASYMMETRY_OF_ACTION,
    Action,
    LowRank,
    Operator,
    linear_combination,
    with_low_rank_parts,
)
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.solvers.border import Border
from gfe_geom.solvers.problem import LinearSystem, Point, Problem, Unknowns
from gfe_geom.solvers.scaling import Scaling, nodal_stiffness

# The forcing term of inexact Newton, that is the relative residual to which GMRES solves for a
# step (Eisenstat and Walker, *Choosing the forcing terms in an inexact Newton method*, 1996).
_LARGEST_FORCING = 1e-2
_FORCING_PER_ERROR = 0.1  # in proportion to the error, which keeps the convergence quadratic
_SHARE_OF_TOL = 0.02  # no step is solved for more exactly than to this share of the tolerance

_ASYMMETRY_OF_MATRIX = 1e-14  # relative: what rounding explains


class BreakdownError(Exception):
    """A method cannot go on. The message is a clause that says why."""

    @property
    def sentence(self) -> str:
        """The message as a sentence."""
        clause = str(self)
        return f"{clause[:1].upper()}{clause[1:]}."


class Linearisation:
    """The residual F and the Jacobian J at the point `u`, with an inverse of J.

    Parameters
    ----------
    system : LinearSystem
        What the problem has assembled at `u`.
    earlier : Scaling, optional
        That of an earlier iterate of the same solve.
    definite : bool
        Whether `inverse` must be positive definite, as for a minimisation. An indefinite J is then
        factorised with a shift.
    stiffness : array, ``(n, dim)``, optional
        The scaling of the residual; by default the `nodal_stiffness` of J.
    inverse : function of a residual, optional
        The inverse of J's sparse part, where the caller has a cheaper one than `linear` has.

    Attributes
    ----------
    inverse : function of a residual
        J⁻¹ if `exact`, and else a preconditioner.
    step : array, ``(n, dim)``
        The Newton step -J⁻¹ F. Until `solve_for_step` has run, `inverse` stands in for J⁻¹.
    inner_iterations : int
        The GMRES iterations of all solves so far.
    cached_probe : Probe or None
        What `probe.py` has found with the present `inverse`. The stopping rule and the search for
        saddles both probe the last linearisation.

    Raises
    ------
    BreakdownError
        If J is singular.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        linear: LinearSolver,
        u: Point,
        system: LinearSystem,
        *,
        earlier: Scaling | None = None,
        definite: bool = False,
        stiffness: Array | None = None,
        inverse: Action | None = None,
    ) -> None:
        self.unknowns = unknowns
        self.linear = linear
        self.u = u
        self.energy, self.residual, self.jacobian = system
        if stiffness is None:
            stiffness = nodal_stiffness(unknowns, self.jacobian.sparse)
        self.stiffness = stiffness
        self.inner_iterations = 0
        self._earlier = earlier
        self.has_definite_inverse = definite
        self._invert(inverse)

    @classmethod
    def of(
        cls, problem: Problem, linear: LinearSolver, u: Point, tol: float, earlier: Scaling | None
    ) -> "Linearisation":
        """Linearise `problem` at `u`, and solve for a Newton step that aims at the error `tol`."""
        system = problem.linearise(u, linear.needs_surrogate)
        linearisation = cls(problem.unknowns, linear, u, system, earlier=earlier)
        linearisation.solve_for_step(tol)
        return linearisation

    def _invert(self, given: Action | None = None) -> None:
        """Set `inverse`, to the `given` one or else by `linear`."""
        self._inverts_sparse_part = given is not None or self.linear.direct
        lifts = partial(self.unknowns.lifts, self.u)
        try:
            inverse = given or self.linear.inverse(
                self.jacobian, lifts, self.stiffness, definite=self.has_definite_inverse
            )
        except RuntimeError:
            # A shift makes any finite matrix definite, so that failure has another cause.
            if self.has_definite_inverse:
                raise
            raise BreakdownError("the Jacobian is singular") from None
        self._set_inverse(inverse)

    def _set_inverse(self, of_sparse_part: Action) -> None:
        """Set `inverse` from that of J's sparse part, and any `LowRank` parts of J."""
        self._sparse_inverse = of_sparse_part
        self.cached_probe: Any = None
        self.inverse: Action = with_low_rank_parts(of_sparse_part, self.jacobian)

    @property
    def exact(self) -> bool:
        """Whether `inverse` inverts all of J, so that a solve takes no iterations."""
        is_inverted = (isinstance(action, LowRank) for action in self.jacobian.applied)
        return self._inverts_sparse_part and all(is_inverted)

    @property
    def is_factorised(self) -> bool:
        """Whether J is `exact` and sparse, so that its factors also tell its inertia."""
        return self.exact and not self.jacobian.applied

    @property
    def factorisation(self) -> Factorisation | None:
        """The factors of J's sparse part, if `inverse` is made of those."""
        inverse = self._sparse_inverse
        return inverse if isinstance(inverse, Factorisation) else None

    @property
    def shift(self) -> float:
        """The σ of the matrix J + σ D that `solve_shifted` inverts, where D is `stiffness`."""
        factors = self.factorisation
        return factors.shift if self.exact and factors is not None else self.linear.least_shift

    def refactorise(self) -> None:
        """Make `inverse` anew, after the settings of `linear` have changed."""
        self._invert()
        self._forget_solves()

    def factorise_if_possible(self) -> None:
        """Replace multigrid by a factorisation from now on, if that fits in memory."""
        if self.factorisation is None and self.linear.factors_fit:
            self.linear.direct = True
            self.refactorise()

    def rescale(self) -> None:
        """Derive the units anew, after the offsets of the unknowns have changed."""
        for derived in ("scaling", "error", "units"):
            vars(self).pop(derived, None)

    def _forget_solves(self) -> None:
        for derived in ("preconditioned_residual", "step", "error", "units"):
            vars(self).pop(derived, None)

    @cached_property
    def scaling(self) -> Scaling:
        """The units of length at `u`."""
        return Scaling(self.unknowns, self.u, self._earlier, self.stiffness, self.jacobian.sparse)

    @cached_property
    def root_stiffness(self) -> Array:
        """√`stiffness`: residuals divided by it, and steps times it, have the same unit."""
        return np.sqrt(self.stiffness)

    @cached_property
    def preconditioned_residual(self) -> Array:
        """`inverse` applied to F, ``(n, dim)``."""
        return self.inverse(self.residual)

    @cached_property
    def step(self) -> Array:
        return -self.preconditioned_residual

    @cached_property
    def error(self) -> float:
        """The estimated distance from `u` to the solution: the length of `step`, without units."""
        return self.scaling.error(self.step)

    @cached_property
    def units(self) -> Array:
        """The unit of each unknown, ``(dim,)``, in which `error` is measured."""
        return self.scaling.units(self.scaling.sizes(self.step))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether xᵀ J y = yᵀ J x for two random vectors, up to rounding."""
        random = np.random.default_rng(0).normal(size=(2, *self.stiffness.shape))
        x, y = random * self.unknowns.free / self.root_stiffness
        forth = x * (self.jacobian @ y)
        back = y * (self.jacobian @ x)
        bound = ASYMMETRY_OF_ACTION if self.jacobian.applied else _ASYMMETRY_OF_MATRIX
        return abs(self.unknowns.sum(forth - back)) <= bound * self.unknowns.norm(forth)

    def residual_norm(self, residual: Array) -> float:
        """Return a norm of `residual` in which the unknowns of all factors count alike."""
        return self.unknowns.norm(residual / self.root_stiffness)

    def solve_for_step(self, tol: float) -> None:
        """Set `step` and `error` as exactly as Newton's method needs them to reach `tol`."""
        error = self.error
        is_regular = self.unknowns.any(self.jacobian.sparse.data) and math.isfinite(error)
        if not is_regular and self.unknowns.any(self.residual):
            raise BreakdownError("the Jacobian is singular, or the values overflow")
        if self.exact or not error > 0:
            return
        forcing = max(_FORCING_PER_ERROR * error, _SHARE_OF_TOL * tol / error)
        self.step = -self.solve(self.residual, min(forcing, _LARGEST_FORCING))
        self.error = self.scaling.error(self.step)
        if self.exact:  # the solve has fallen back on a factorisation
            self.preconditioned_residual = -self.step

    def solve(self, vector: Array, rtol: float, border: Border | None = None) -> Array:
        """Return J⁻¹ `vector`, ``(n, dim)``, or the solution under the constraints of a `border`.

        Unless `exact`, GMRES solves to the relative residual `rtol`. If it stalls under multigrid,
        and `linear` may factorise, `inverse` becomes a factorisation.
        """
        if border is not None:
            return border.constrain(self.solve(vector, rtol))
        return self._solve_with(self.jacobian, vector, rtol)

    def solve_shifted(self, vector: Array, rtol: float) -> Array:
        """Return (J + σ D)⁻¹ `vector`, like `solve`. The `shift` σ makes it regular in any case."""
        diagonal = self.shift * self.stiffness
        applied = (*self.jacobian.applied, lambda steps: diagonal * steps)
        return self._solve_with(self.jacobian._replace(applied=applied), vector, rtol)

    def _solve_with(self, operator: Operator, vector: Array, rtol: float) -> Array:
        """Solve with an `operator` that equals J up to the shift of its factors."""
        if self.exact or not self.unknowns.any(vector):
            return self.inverse(vector)
        solution, iterations = self.linear.krylov(
            operator, self.inverse, self.root_stiffness, vector, rtol
        )
        self.inner_iterations += iterations
        if solution is not None:
            return solution
        if self.jacobian.applied and self.factorisation is not None:
            raise BreakdownError("GMRES stalled on a nonlocal term, which may be too stiff")
        self.linear.prefer_factors()
        if not self.linear.direct:
            raise BreakdownError("GMRES stalled; try linear_solver='direct'")
        self._invert()
        return self._solve_with(operator, vector, rtol)

    def border(self, columns: Sequence[Array], rows: Sequence[Array], rtol: float) -> Border:
        """Return the border of J x + Σ yᵢ `columns[i]` = b and `rows[i]` · x = 0, for `solve`."""
        responses = [self.solve(column, rtol) for column in columns]
        return Border(responses, [partial(self.unknowns.dot, row) for row in rows])

    def _with_jacobian(self, jacobian: Operator, inverse: Action) -> "Linearisation":
        """Return a linearisation at the same point and in the same units, with another Jacobian."""
        other = copy.copy(self)
        other.jacobian = jacobian
        other._set_inverse(inverse)  # noqa: SLF001
        vars(other).pop("is_symmetric", None)
        other._forget_solves()  # noqa: SLF001
        return other

    def without_applied_parts(self) -> "Linearisation":
        """Return the linearisation whose Jacobian is the sparse part of J, with no new factors."""
        return self._with_jacobian(self.jacobian._replace(applied=()), self._sparse_inverse)

    def negated(self) -> "Linearisation":
        """Return the linearisation whose Jacobian is -J, with no new factors."""
        return self._with_jacobian(
            linear_combination([-1.0], [self.jacobian]), lambda force: -self.inverse(force)
        )

    def with_definite_inverse(self) -> "Linearisation":
        """Return the linearisation of a symmetric J whose `inverse` is positive definite."""
        if self.factorisation is None or self.factorisation.is_definite:
            return self
        factors = self.linear.algebra.factorisation(
            self.jacobian.sparse, self.unknowns.free, self.stiffness
        )
        return self._with_jacobian(self.jacobian, factors.definite(0.0))

    def with_general_inverse(self) -> "Linearisation":
        """Return the linearisation whose factors have the least shift, definite or not."""
        factors = self.linear.algebra.factorisation(
            self.jacobian.sparse, self.unknowns.free, self.stiffness
        )
        try:
            return self._with_jacobian(self.jacobian, factors.general(self.linear.least_shift))
        except RuntimeError:
            raise BreakdownError("the Jacobian is singular") from None

    def transposed(self) -> "Linearisation":
        """Return the linearisation whose Jacobian is Jᵀ, as in an adjoint equation.

        It shares the factors of J. Multigrid rests on a symmetric surrogate, so it serves both.
        """
        if self.is_symmetric:
            return self
        self.unknowns.team.refuse("The transpose of an unsymmetric Jacobian")
        jacobian = self.jacobian.transposed()
        factors = self.factorisation
        inverse = factors.transposed if factors else self._sparse_inverse
        return self._with_jacobian(jacobian, inverse)
