"""Follow a solution as a load parameter changes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.forms.form import Energy, Residual
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.evolve import read_sequence
from gfe_geom.solvers.fixed import Boundary, free_unknowns, with_boundary
from gfe_geom.solvers.gauge import Gauge, check_limits
from gfe_geom.solvers.linear import LinearSolver
from gfe_geom.solvers.newton import Newton, require_residual, steady
from gfe_geom.solvers.relaxation import relaxed
from gfe_geom.solvers.result import Result, progress_bar
from gfe_geom.spaces.function import GFEFunction

Problem = Callable[[float], Energy | Residual]
_SHORTEST = 1e-6  # of the interval between two loads
_FIRST = 1e-3  # likewise; short, since without a secant a jump goes unseen
_TRIVIAL, _EASY = 3, 6  # Newton iterations


class _Path:
    """The last solution, with the secant that led to it."""

    def __init__(
        self, problem: Problem, linear: LinearSolver, boundary: Boundary | None, tol: float
    ) -> None:
        self.problem, self.linear, self.boundary, self.tol = problem, linear, boundary, tol
        self.slope: Array | None = None
        self.step = 0.0
        self.travelled = np.zeros(linear.free.shape[1])  # a scale for the flat factors

    def correct(self, guess: GFEFunction, load: float, max_iterations: int) -> tuple[Result, Gauge]:
        form = self.problem(load)
        residual = form.variation() if isinstance(form, Energy) else form
        require_residual(residual, "continuation")
        guess = with_boundary(guess, self.linear.free, self.boundary, load)
        newton = Newton(steady(residual), self.linear, self.tol, max_iterations)
        return newton.run(relaxed(newton.system, self.linear, guess)), newton.gauge

    def _attempt(self, u: GFEFunction, change: float, load: float) -> Result:
        guess = u if self.slope is None else u._moved(change * self.slope)
        result, gauge = self.correct(guess, load, 20)
        whole = u._steps_to(result.u)
        if gauge.turn(whole) > 1:
            raise ConvergenceError("The solution turns too far in one step.")
        # On one branch the correction is of second order in the step, and the prediction of first.
        prediction, correction = u._steps_to(guess), guess._steps_to(result.u)
        units = np.maximum(gauge.units(prediction), self.travelled * ~gauge.curved)
        predicted, corrected = ((gauge.sizes(s) / units).max() for s in (prediction, correction))
        if predicted > self.tol and corrected > max(predicted, 0.02):
            raise ConvergenceError("The solution jumps to another branch.")
        self.travelled += gauge.sizes(whole)
        return result

    def advance(self, u: GFEFunction, load: float, goal: float) -> GFEFunction:
        interval = abs(goal - load)
        self.step = self.step or _FIRST * interval
        while load != goal:
            last = abs(goal - load) <= 1.2 * self.step
            following = goal if last else load + (self.step if goal > load else -self.step)
            try:
                result = self._attempt(u, following - load, following)
            except (ConvergenceError, *REJECTED) as error:
                self.step = abs(following - load) / 2
                if self.step < _SHORTEST * interval:
                    raise ConvergenceError(
                        f"The solution cannot be followed beyond the load {load:.7g}, which may "
                        f"be a limit point. {error}",
                        u,
                        getattr(error, "history", ()),
                    ) from error
                continue
            self.slope = result.u._steps_to(u) / (load - following)
            if result.iterations <= _EASY and not last:
                self.step *= 4 if result.iterations <= _TRIVIAL else 2
            u, load = result.u, following
        return u


def continuation(
    problem: Problem,
    u0: GFEFunction,
    loads: Sequence[float] | Array,
    fixed: Any = None,
    *,
    boundary: Boundary | None = None,
    tol: float = 1e-10,
    linear_solver: str = "auto",
    progress: bool | None = None,
) -> Iterator[GFEFunction]:
    """Yield the solution at each of `loads`, with steps in between that are chosen as needed.

    It stays on one branch, stable or not, and stops with an error at a limit point.

    Parameters
    ----------
    problem : function from a load to a `Residual` or an `Energy`
    u0 : GFEFunction
        A start for the first load.
    loads : sequence of numbers
    boundary : function of ``(x, load)``, optional
        The values of the fixed nodes, as for `evolve`.
    fixed, tol, linear_solver, progress
        As for `solve`.

    Raises
    ------
    ConvergenceError
        With the last solution that was reached.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> start = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [0]])
    >>> def spring(load):
    ...     return gfe.Residual(lambda u, v, w: (u[0] + u[0] ** 3 - load) * v[0])
    >>> [float(u.values[0, 0].round(9)) for u in gfe.continuation(spring, start, [0, 2, 1010])]
    [0.0, 1.0, 10.0]
    """
    if not callable(problem) or isinstance(problem, Energy):
        raise TypeError("continuation takes a function from a load to a Residual or an Energy.")
    check_limits(tol, 1)
    goals, free = read_sequence(loads, "loads").tolist(), free_unknowns(u0, fixed)
    path = _Path(problem, LinearSolver(u0.space, free, linear_solver), boundary, tol)

    def solutions() -> Iterator[GFEFunction]:
        with progress_bar("continuation", progress, len(goals)) as bar:
            u = path.correct(u0, goals[0], 100)[0].u
            for load, goal in zip([goals[0], *goals], goals, strict=False):
                u = path.advance(u, load, goal)
                bar.update()
                yield u

    return solutions()
