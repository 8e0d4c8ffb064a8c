"""Damped Newton's method on Mⁿ."""

import math
from functools import partial
from typing import Any

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.solvers.gauge import Gauge, StoppingRule
from gfe_geom.solvers.problem import Point, Problem
from gfe_geom.solvers.progress import Iteration, Solution
from gfe_geom.solvers.relaxation import relaxed

_LONGEST_TURN = 1.0
_LEAST_DAMPING = 1e-6
_LONGEST_EXCURSION = 10


class _Failure(Exception):
    pass


class _Linearisation:
    """The system at one iterate, and its Newton step."""

    def __init__(self, newton: "Newton", u: Point, earlier: Gauge | None) -> None:
        linear, unknowns = newton.linear, newton.unknowns
        _, self.residual, jacobian = newton.problem.linearise(u, linear.needs_surrogate)
        self.u, self.unknowns = u, unknowns
        self.gauge = Gauge(unknowns, u, earlier, jacobian.sparse)
        self.scale = np.sqrt(self.gauge.stiffness)
        self.inner_iterations, step = 0, None
        while step is None:
            self.exact = linear.direct and not jacobian.applied
            try:
                self.inverse = linear.inverse(
                    jacobian, partial(unknowns.lifts, u), self.gauge.stiffness, definite=False
                )
            except RuntimeError:
                raise _Failure("the Jacobian is singular") from None
            step = self.estimate = self.inverse(self.residual)
            error = self.gauge.error(step)
            if unknowns.any(self.residual) and not (
                unknowns.any(jacobian.sparse.data) and math.isfinite(error)
            ):
                raise _Failure("the Jacobian is singular, or the values overflow")
            if not self.exact and error > 0:
                rtol = min(1e-2, max(error / 10, 0.02 * newton.tol / error))
                step, count = linear.krylov(jacobian, self.inverse, self.scale, self.residual, rtol)
                self.inner_iterations += count
                if step is None and (jacobian.applied or not linear.direct):
                    raise _Failure("GMRES stalled; try linear_solver='direct'")
        self.step, self.error = -step, self.gauge.error(step)
        self.units = self.gauge.units(step)
        self.longest = min(1.0, _LONGEST_TURN / max(self.gauge.turn(step), 1e-300))

    def size(self, residual: Array) -> float:
        return self.unknowns.norm(residual / self.scale)


class Newton:
    """A step is halved until the residual falls, or the step that it would cause next.

    In stiff rods and shells a full step raises both, although the next few mend that, and damping
    would crawl. So a full step that fails the test starts an *excursion* of undamped ones. Unless
    that gets below the residual where it began, the method returns there and damps.
    """

    def __init__(
        self,
        problem: Problem,
        linear: LinearSolver,
        tol: float,
        max_iterations: int,
        bar: Any = None,
    ) -> None:
        self.problem, self.unknowns, self.linear = problem, problem.unknowns, linear
        self.tol, self.bar = tol, bar
        self.max_iterations = max_iterations
        self.history: list[Iteration] = []
        self.obstacle = ""

    def _record(self, u: Point, residual: Array, error: float, inner: int) -> None:
        self.u = u
        self.history.append(Iteration(None, self.unknowns.norm(residual), error, inner))
        if self.bar is not None:
            self.bar.set_postfix_str(f"error {error:.1e}", refresh=False)
            self.bar.update(len(self.history) > 1)

    def _residual(self, u: Point, at: _Linearisation) -> Array:
        return self.unknowns.carry(u, self.problem.vector(u), at.u)

    def _trial(self, at: _Linearisation, damping: float) -> tuple[Point, Array, Array] | None:
        """The function after a step, its residual in the old frames, and the step that causes."""
        try:
            u = self.unknowns.move(at.u, damping * at.step)
            residual = self._residual(u, at)
            if at.size(residual) > at.size(at.residual):
                mended = relaxed(self.problem, self.linear, u)
                u, residual = mended, residual if mended is u else self._residual(mended, at)
        except REJECTED as error:
            self.obstacle = f" A trial step failed. {error}"
            return None
        return u, residual, at.inverse(residual)

    def _improves(self, at: _Linearisation, damping: float, residual: Array, again: Array) -> bool:
        bound = 1 - damping / 4
        shorter = self.unknowns.norm(again / at.units) <= bound * self.unknowns.norm(
            at.estimate / at.units
        )
        return shorter or at.size(residual) <= bound * at.size(at.residual)

    def _damped(self, at: _Linearisation) -> Point:
        damping = at.longest
        while (damping := damping / 2) >= _LEAST_DAMPING * at.longest:
            trial = self._trial(at, damping)
            if trial is not None and self._improves(at, damping, *trial[1:]):
                return trial[0]
        raise _Failure("no step lowers the residual, so the Jacobian may be singular")

    def _iterate(self, u: Point) -> Point:
        at = _Linearisation(self, u, None)
        anchor, excursion, bold, inner = None, 0, True, 0
        stop = StoppingRule(self.tol)
        while True:
            self._record(at.u, at.residual, at.error, inner)
            self.gauge = at.gauge
            if stop(at.gauge, at.step, at.residual, at.error):
                return self.unknowns.move(at.u, at.step) if at.error <= self.tol else at.u
            if len(self.history) > self.max_iterations:
                raise _Failure(f"it reached {self.max_iterations} iterations")
            if anchor is not None and anchor.size(at.residual) < anchor.size(anchor.residual):
                anchor = None
            trial, inner = self._trial(at, at.longest), at.inner_iterations
            if trial is not None and at.longest == 1:
                u, residual, again = trial
                error = at.gauge.error(again) * (at.error / at.gauge.error(at.estimate))
                if error <= self.tol and not stop.runs_away(at.gauge, again, residual):
                    self._record(u, residual, error, inner)
                    return (
                        self.unknowns.move(u, -self.unknowns.carry(at.u, again, u))
                        if at.exact
                        else u
                    )
            good = trial is not None and self._improves(at, at.longest, *trial[1:])
            if anchor is None and not good and bold:
                anchor, excursion = at, 0
            excursion += 1
            following = None
            if trial is not None and (good if anchor is None else excursion <= _LONGEST_EXCURSION):
                following = self._try_linearise(trial[0], at.gauge)
            if following is None:
                following = _Linearisation(self, self._damped(anchor or at), at.gauge)
                anchor, bold = None, False
            at = following

    def _try_linearise(self, u: Point, earlier: Gauge) -> _Linearisation | None:
        try:
            return _Linearisation(self, u, earlier)
        except (*REJECTED, _Failure):
            return None

    def run(self, u0: Point) -> Solution:
        self.u, self.gauge = u0, Gauge(self.unknowns, u0)
        if not self.unknowns.count:
            self.problem.vector(u0)
            return Solution(u0, (Iteration(None, 0.0, 0.0, 0),))
        try:
            with serial_blas(), np.errstate(all="ignore"):
                u = self._iterate(u0)
        except _Failure as failure:
            error = (
                f" at an estimated error of {self.history[-1].error:.1e}" if self.history else ""
            )
            raise ConvergenceError(
                f"Newton's method stopped{error}: {failure}. Check that enough nodes are fixed, "
                f"start closer, or use continuation.{self.obstacle}",
                self.u,
                tuple(self.history),
            ) from None
        return Solution(u, tuple(self.history))
