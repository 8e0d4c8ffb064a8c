"""A problem that caches its last linearisations, since a round starts where the last one ended."""

from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.problem import LinearSystem, Point, Problem


class CachedProblem(Problem):
    """The given `problem`, with its linearisations at the last two points cached.

    If `linear` is multigrid, assembly is most of the work and few steps are rejected. So `energy`
    then linearises a trial step at once.
    """

    def __init__(self, problem: Problem, linear: LinearSolver) -> None:
        self.unknowns = problem.unknowns
        self._problem = problem
        self._linear = linear
        self._cached: list[tuple[Point, LinearSystem]] = []

    def _known(self, point: Point) -> LinearSystem | None:
        return next((system for each, system in self._cached if each is point), None)

    def energy(self, point: Point) -> float:
        if self._linear.direct and self._known(point) is None:
            return self._problem.energy(point)
        return self.linearise(point).energy

    def residual(self, point: Point) -> Array:
        system = self._known(point)
        return self._problem.residual(point) if system is None else system.residual

    def residual_parts(self, point: Point) -> list[Array]:
        return self._problem.residual_parts(point)

    def warn(self, message: str) -> None:
        self._problem.warn(message)

    def linearise(self, point: Point, surrogates: bool = False) -> LinearSystem:
        system = self._known(point)
        if system is None or (surrogates and not system.jacobian.surrogates):
            system = self._problem.linearise(point, surrogates)
            self._cached = [(point, system), *self._cached[:1]]
        return system
