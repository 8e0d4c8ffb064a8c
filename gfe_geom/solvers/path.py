"""Follow a solution as a load parameter changes."""

from collections.abc import Callable

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.gauge import Gauge
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.problem import Point, Problem, Unknowns
from gfe_geom.solvers.progress import Solution
from gfe_geom.solvers.relaxation import relaxed

_SHORTEST = 1e-6  # of the interval between two loads
_FIRST = 1e-3  # likewise; short, since without a secant a jump goes unseen
_TRIVIAL, _EASY = 3, 6  # Newton iterations


class Path:
    """The last solution, with the secant that led to it."""

    def __init__(
        self,
        problem: Callable[[float], Problem],
        unknowns: Unknowns,
        linear: LinearSolver,
        tol: float,
    ) -> None:
        self.problem, self.unknowns, self.linear, self.tol = problem, unknowns, linear, tol
        self.slope: Array | None = None
        self.step = 0.0
        self.travelled = np.zeros(linear.free.shape[1])  # a scale for the flat factors

    def correct(self, guess: Point, load: float, max_iterations: int) -> tuple[Solution, Gauge]:
        problem, guess = self.problem(load), self.unknowns.impose(guess, load)
        newton = Newton(problem, self.linear, self.tol, max_iterations)
        return newton.run(relaxed(problem, self.linear, guess)), newton.gauge

    def _attempt(self, u: Point, change: float, load: float) -> Solution:
        guess = u if self.slope is None else self.unknowns.move(u, change * self.slope)
        result, gauge = self.correct(guess, load, 20)
        whole = self.unknowns.steps(u, result.point)
        if gauge.turn(whole) > 1:
            raise ConvergenceError("The solution turns too far in one step.")
        # On one branch the correction is of second order in the step, and the prediction of first.
        prediction, correction = (
            self.unknowns.steps(u, guess),
            self.unknowns.steps(guess, result.point),
        )
        units = np.maximum(gauge.units(prediction), self.travelled * ~gauge.curved)
        predicted, corrected = ((gauge.sizes(s) / units).max() for s in (prediction, correction))
        if predicted > self.tol and corrected > max(predicted, 0.02):
            raise ConvergenceError("The solution jumps to another branch.")
        self.travelled += gauge.sizes(whole)
        return result

    def advance(self, u: Point, load: float, goal: float) -> Point:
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
            self.slope = self.unknowns.steps(result.point, u) / (load - following)
            iterations = len(result.history) - 1
            if iterations <= _EASY and not last:
                self.step *= 4 if iterations <= _TRIVIAL else 2
            u, load = result.point, following
        return u
