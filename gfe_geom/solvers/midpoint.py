"""Time steps by the implicit midpoint rule along geodesics."""

from collections.abc import Callable

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.solvers.gauge import Gauge
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.problem import Point, Problem, Unknowns

_MOST_HALVINGS = 20
_NEWTON_ITERATIONS = 12
_LONGEST_HALF_TURN = 0.75

Judge = Callable[[Unknowns, Point, Point, float], None]  # of the old and new state, and the time
Step = Callable[[Point, float, float], Problem]  # for the midpoint, from a state and two times


class Stepper:
    def __init__(self, step: Step, linear: LinearSolver, tol: float, judge: Judge | None) -> None:
        self.step, self.linear, self.tol, self.judge = step, linear, tol, judge
        self.duration = 0.0

    def _step(self, old: Point, start: float, end: float) -> Point:
        duration, problem = end - start, self.step(old, start, end)
        if not duration / 1.5 < self.duration < 1.5 * duration:
            self.linear.forget()
            self.duration = duration
        unknowns = problem.unknowns
        held = unknowns.impose(old, end)
        guess = old if held is old else unknowns.move(old, unknowns.steps(old, held) / 2)
        midpoint = Newton(problem, self.linear, self.tol, _NEWTON_ITERATIONS).run(guess).point
        half_steps = -unknowns.steps(midpoint, old)
        if Gauge(unknowns, old).turn(half_steps) > _LONGEST_HALF_TURN:
            raise ConvergenceError("A node turns too far in one step.")
        new = unknowns.settle(unknowns.move(midpoint, half_steps), held)
        if self.judge is not None:
            self.judge(unknowns, old, new, (start + end) / 2)
        return new

    def advance(self, u: Point, start: float, end: float) -> Point:
        """Cross one interval, in steps that halve on failure and double again after success."""
        # Each interval starts whole, so that a run which is resumed here takes the same steps.
        done, halvings, whole = 0, 0, 2**_MOST_HALVINGS
        while done < whole:
            size = whole >> halvings
            t0, t1 = (start + (end - start) * (ticks / whole) for ticks in (done, done + size))
            try:
                u = self._step(u, t0, end if done + size == whole else t1)
            except (ConvergenceError, *REJECTED) as error:
                if halvings == _MOST_HALVINGS:
                    raise ConvergenceError(
                        f"No step from t = {t0:.9g} succeeds, down to a length of {t1 - t0:.1e}. "
                        f"{error}",
                        u,
                        getattr(error, "history", ()),
                    ) from error
                halvings += 1
                continue
            done += size
            if halvings and done % (2 * size) == 0:
                halvings -= 1
        return u
