"""The reduced problem of an energy E(x, y) that is maximised over the unknowns y.

Its energy is max E(x, ·), which Newton's method finds for each x. Its gradient is ∂E/∂x at that
maximum, and its Hessian the Schur complement S of `linear/saddle.py`. So a method for minima sees
an ordinary problem, in which y is fixed. See docs/theory.md#maximised-factors.
"""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError, NoMaximumError
from gfe_geom.linear.operator import Operator
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.probe import probe
from gfe_geom.solvers.problem import LinearSystem, Point, Problem, Unknowns
from gfe_geom.solvers.soft_modes import CLEAR_CURVATURE

# Newton's method takes one more step after it has met this tolerance, so it ends near rounding.
_TOLERANCE = 1e-10
_MOST_ITERATIONS = 50  # a quadratic energy takes one, and an exponential one some tens
_RESPONSE_RTOL = 1e-12  # of GMRES: the methods that apply S take it to be linear and symmetric

_NOT_CONCAVE = (
    "The energy is not concave in the factor that maximize= names, so it has no maximum there. "
    "Check the index, which counts from 0, and the sign of the terms of that factor: an electric "
    "potential enters as −½ ε ‖∇φ‖²."
)
_NO_MAXIMUM = (
    "The energy has no maximum over the factor that maximize= names. It must be strictly concave "
    "in that factor. Where a potential is fixed nowhere, its charges must add up to zero."
)


def _on_maximised(unknowns: Unknowns, jacobian: Operator) -> Operator:
    """Return `jacobian` without the matrix-free parts that leave the maximised unknowns alone."""
    if not jacobian.applied:
        return jacobian
    step = unknowns.team.random(unknowns.free)
    applied = [each for each in jacobian.applied if unknowns.any(each(step) * unknowns.free)]
    return jacobian._replace(applied=tuple(applied))


def _is_concave(at: Linearisation) -> bool:
    """Tell whether the symmetric Jacobian of `at` is negative semidefinite."""
    if at.exact and at.factorisation is not None:
        return at.factorisation.is_definite  # see `SaddleFactorisation`
    suspect = probe(at.negated(), definite=True).suspect
    if suspect is None:
        return True
    dot = at.unknowns.dot
    curvature = dot(suspect, at.jacobian @ suspect)
    return not curvature > CLEAR_CURVATURE * dot(suspect, at.stiffness * suspect)


def _refuse_convex(at: Linearisation) -> None:
    """Raise a `NoMaximumError` if the Jacobian of `at` is symmetric, and positive on some step."""
    if at.is_symmetric and not _is_concave(at):
        raise NoMaximumError(_NOT_CONCAVE)


def maximised_solver(unknowns: Unknowns) -> LinearSolver:
    """Return a solver for the maximised unknowns. It solves often, so it prefers factors."""
    assert unknowns.maximised is not None
    linear = LinearSolver(unknowns.restricted_to(unknowns.maximised), "auto")
    linear.prefer_factors()
    return linear


class Elimination:
    """How the maximised unknowns answer a step of the others, in the `system` at the point `u`.

    `linear` is a `maximised_solver`. Raises a `NoMaximumError` unless the energy is concave there.
    """

    def __init__(self, linear: LinearSolver, u: Point, system: LinearSystem) -> None:
        unknowns = linear.vectors
        assert isinstance(unknowns, Unknowns)
        self._jacobian = system.jacobian
        self._free = unknowns.free
        own = system._replace(jacobian=_on_maximised(unknowns, system.jacobian))
        try:
            self._at = Linearisation(unknowns, linear, u, own)
        except BreakdownError:
            raise NoMaximumError(_NOT_CONCAVE) from None
        _refuse_convex(self._at)

    def _solve(self, force: Array) -> Array:
        return self._at.solve(force * self._free, _RESPONSE_RTOL)

    def completed(self, steps: Array) -> Array:
        """Return `steps` ``(n, dim)``, in which the maximised unknowns stay at their maximum."""
        others = steps * ~self._free
        return others - self._solve(self._jacobian @ others)

    def condensed(self, force: Array) -> Array:
        """Return `force` ``(n, dim)`` as the others feel it, by the transpose of `completed`."""
        return force - self._jacobian @ self._solve(force)

    @property
    def schur_complement(self) -> Operator:
        """The Jacobian of the other unknowns."""
        return self._jacobian._replace(completed=self.completed)


class Reduction:
    """The linearisation `at` of all unknowns, seen from the minimised ones, the `unknowns`."""

    def __init__(self, at: Linearisation) -> None:
        self._at = at
        self.unknowns = at.unknowns.minimised()

    @cached_property
    def elimination(self) -> Elimination:
        at = self._at
        linear = maximised_solver(at.unknowns)
        jacobian = at.jacobian
        if not linear.direct and jacobian.surrogates is None:  # only the first one has them
            jacobian = jacobian._replace(surrogates=at.linear.surrogates)
        return Elimination(linear, at.u, LinearSystem(at.energy, at.residual, jacobian))

    def linearisation(self, *, definite: bool) -> Linearisation:
        """Return the linearisation of the reduced problem, with new factors."""
        at = self._at
        linear = at.linear.for_part(self.unknowns)
        jacobian = self.elimination.schur_complement._replace(surrogates=at.linear.surrogates)
        system = LinearSystem(at.energy, at.residual * self.unknowns.free, jacobian)
        return Linearisation(self.unknowns, linear, at.u, system, definite=definite)


class _Part(Problem):
    """The problem `whole`, in which only some of its `unknowns` are free."""

    def __init__(self, whole: Problem, unknowns: Unknowns) -> None:
        self.whole = whole
        self.unknowns = unknowns

    def settled(self, point: Point) -> Point:
        """Return the point at which `whole` is evaluated for `point`."""
        return point

    def energy(self, point: Point) -> float:
        return self.whole.energy(self.settled(point))

    def residual(self, point: Point) -> Array:
        return self.whole.residual(self.settled(point)) * self.unknowns.free

    def residual_parts(self, point: Point) -> list[Array]:
        parts = self.whole.residual_parts(self.settled(point))
        return [part * self.unknowns.free for part in parts]

    def linearise(self, point: Point, surrogates: bool = False) -> LinearSystem:
        system = self.whole.linearise(self.settled(point), surrogates)
        return system._replace(residual=system.residual * self.unknowns.free)


class _MaximisedPart(_Part):
    """The problem of the maximised unknowns, while the others are fixed."""

    def linearise(self, point: Point, surrogates: bool = False) -> LinearSystem:
        system = super().linearise(point, surrogates)
        return system._replace(jacobian=_on_maximised(self.unknowns, system.jacobian))


class ReducedProblem(_Part):
    """The problem of the minimised unknowns of `whole`.

    The maximised values of a point are only a guess, and give their factor its scale. Each method
    works at the `settled` point, and raises a `NoMaximumError` if there is none.
    """

    def __init__(self, whole: Problem) -> None:
        super().__init__(whole, whole.unknowns.minimised())
        self._linear = maximised_solver(whole.unknowns)
        assert isinstance(self._linear.vectors, Unknowns)
        self._inner = _MaximisedPart(whole, self._linear.vectors)
        self._settled: WeakKeyDictionary[Point, Point] = WeakKeyDictionary()
        self._nearby: Point = None  # the last point that was linearised

    def _guess(self, point: Point) -> Point:
        """Return `point` with the maximised values of the last iterate."""
        unknowns = self._inner.unknowns
        if self._nearby is not None:
            with suppress(*REJECTED):
                return unknowns.exp(point, unknowns.log(point, self._nearby) * unknowns.free)
        return point

    def settled(self, point: Point) -> Point:
        """Return `point` with the values at which the energy has its maximum."""
        if point not in self._settled:
            self._settled[point] = self._maximum(self._guess(point))
        return self._settled[point]

    def _maximum(self, guess: Point) -> Point:
        newton = Newton(self._inner, self._linear, _TOLERANCE, _MOST_ITERATIONS)
        try:
            found = newton.run(guess).point
        except ConvergenceError as error:
            if hasattr(newton, "last"):  # it has linearised once, which may show the cause
                with np.errstate(all="ignore"):
                    _refuse_convex(newton.last)
            raise NoMaximumError(_NO_MAXIMUM) from error
        _refuse_convex(newton.last)
        return found

    def linearise(self, point: Point, surrogates: bool = False) -> LinearSystem:
        system = super().linearise(point, surrogates or self._linear.needs_surrogate)
        self._nearby = self.settled(point)
        elimination = Elimination(self._linear, self._nearby, system)
        return system._replace(jacobian=elimination.schur_complement)

    def reach(self, point: Point, steps: Array) -> float:
        return self.whole.reach(point, steps)

    def can_reach(self, point: Point, other: Point) -> bool:
        return self.whole.can_reach(point, other)

    def interrupts(self, at: Linearisation) -> bool:
        return self.whole.interrupts(at)

    def warn(self, message: str) -> None:
        self.whole.warn(message)


def settled(problem: Problem, point: Point) -> Point:
    """Return `point` with the maximised unknowns of `problem` at their maximum, if it has any."""
    if problem.unknowns.maximised is None:
        return point
    return ReducedProblem(problem).settled(point)


def require_concave(at: Linearisation) -> None:
    """Raise a `NoMaximumError` unless the energy is concave in the maximised unknowns of `at`."""
    if at.unknowns.maximised is not None:
        _ = Reduction(at).elimination  # its constructor raises
