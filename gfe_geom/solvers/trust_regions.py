"""Minimisation over Mⁿ by Pymanopt."""

import math
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.linear.direct import Factorisation
from gfe_geom.linear.solver import STALLED, LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.adapter import NodalManifold
from gfe_geom.solvers.gauge import Gauge, StoppingRule
from gfe_geom.solvers.obstacles import Obstacles, advice
from gfe_geom.solvers.problem import Point, Problem
from gfe_geom.solvers.progress import Iteration
from gfe_geom.solvers.relaxation import MOST_BEND, bend, relaxed
from gfe_geom.solvers.saddles import Iterate, descend, negative_mode

_MOST_REJECTIONS = 100


class _Stalled(Exception):
    """No step succeeds. It carries the error of an ill-posed cell, if that is to blame."""


def _swap_threshold(optimizer: Optimizer, new: float | None) -> float:
    """Return the optimizer's `min_gradient_norm`, which Pymanopt keeps private, and replace it."""
    old = optimizer._min_gradient_norm  # noqa: SLF001
    optimizer._min_gradient_norm = old if new is None else new  # noqa: SLF001
    return old


def default_tolerance(optimizer: Optimizer | None) -> float:
    return 1e-10 if optimizer is None else min(max(_swap_threshold(optimizer, None), 1e-15), 0.5)


class Minimisation:
    """The problem as Pymanopt sees it, in units of length and energy in which it is of order one.

    The gradient is asked for at accepted iterates alone, so that is where the history grows.
    """

    def __init__(
        self,
        problem: Problem,
        start: Point,
        linear: LinearSolver,
        tol: float,
        bar: Any,
        history: list[Iteration],
    ) -> None:
        self.problem, self.unknowns = problem, problem.unknowns
        self.linear = linear
        self.free = linear.free
        self.tol = tol
        self.bar = bar
        self.history = history
        self.inner_iterations = self.rejections = 0
        self.obstacles = Obstacles()
        self.ahead: tuple[Point, Any] = None, None  # a trial point, linearised before its time
        self.last_linearised: Iterate | None = None  # where that is not the current point
        self.own_optimizer: TrustRegions | None = None
        self.stop, self.converged = StoppingRule(tol), False
        self._visit(start, None)
        first = self.current
        self.units = first.gauge.units(first.newton_step)
        # This bounds the energy's rounding error, which Pymanopt takes to be ε max(1, |cost|).
        root = self.unknowns.norm(np.sqrt(first.gauge.stiffness) * self.units)
        self.energy_unit = root * root + 10 * abs(first.energy)
        self.manifold = NodalManifold(start, first.gauge, self.units, self._is_final, self._mend)
        self.last_cost: tuple[Point | None, float] = start, first.energy
        self.last_gradient: Array | None = None

    def _visit(self, u: Point, earlier: Gauge | None) -> None:
        self.linear.report(self.inner_iterations)
        (point, found), self.ahead = self.ahead, (None, None)
        if point is not u or self.linear.needs_surrogate:
            found = self.problem.linearise(u, self.linear.needs_surrogate)
        energy, gradient, hessian = found
        gauge, lifts = (
            Gauge(self.unknowns, u, earlier, hessian.sparse),
            partial(self.unknowns.lifts, u),
        )
        inverse = self.linear.inverse(hessian, lifts, gauge.stiffness, definite=True)
        step = inverse(gradient)
        error = gauge.error(step)
        self.converged = self.stop(gauge, step, gradient, error)
        self.current = Iterate(u, energy, gradient, hessian, inverse, step, gauge)
        self.last_linearised = None
        self._record(energy, gradient, error)

    def _record(self, energy: float, gradient: Array, error: float) -> None:
        size = self.unknowns.norm(gradient)
        self.history.append(Iteration(energy, size, error, self.inner_iterations))
        self.inner_iterations = self.rejections = 0
        self.bar.set_postfix_str(f"energy {energy:.8g}, error {error:.1e}", refresh=False)
        self.bar.update(len(self.history) > 1)

    def _finishes(self, u: Point) -> bool:
        """Accept `u` without a new Hessian, if Newton's method has all but converged before it."""
        at, earlier = self.current, self.history[-1].error
        if self.linear.direct or earlier**2 > 10 * self.tol or u is not self.last_cost[0]:
            return False
        gradient = self.problem.vector(u)
        carried = self.unknowns.carry(u, gradient, at.u) * self.free
        step = at.inverse(carried)
        error = at.gauge.error(step)
        if not error <= self.tol or self.stop.runs_away(at.gauge, step, carried):
            return False
        self.converged, self.last_linearised = True, at
        self.current = at._replace(u=u, energy=self.last_cost[1], gradient=gradient)
        self._record(self.current.energy, gradient, error)
        return True

    def at(self, u: Point) -> Iterate:
        if u is not self.current.u and not self._finishes(u):
            earlier = self.current.gauge
            self.current = self.current._replace(hessian=None, inverse=None)  # type: ignore[arg-type]
            self._visit(u, earlier)
        return self.current

    def _is_final(self, vector: Array) -> bool:
        return self.converged and vector is self.last_gradient

    def _mend(self, origin: Point, vector: Array, u: Point) -> Point:
        """The end `u` of a step, bent and relaxed if it gains much less than the model promised."""
        at, step, dot = self.current, vector * self.units, self.unknowns.dot
        wanted = self.own_optimizer or len(self.unknowns.pieces) > 1
        if not (wanted and isinstance(at.inverse, Factorisation) and origin is at.u):
            return u
        gain = max(-dot(at.gradient + at.hessian @ step / 2, step), 0)
        goal = (at.energy - 0.75 * gain) / self.energy_unit + 10 * at.gauge.noise
        if not goal < (cost := self.cost(u)) < math.inf:
            return u
        second = bend(self.problem, origin, at.gradient, step, at.inverse, at.gauge)
        if 0 < at.gauge.error(second) <= MOST_BEND * at.gauge.error(step):
            bent = self.manifold.exp(origin, (step + second) / self.units)
            u, cost = (bent, self.cost(bent)) if self.cost(bent) < cost else (u, cost)
        if cost > goal:
            mended = relaxed(self.problem, self.linear, u, at.gauge.turn(step))
            if mended is not u and self.cost(mended) < cost:
                return mended
        self.last_cost = u, cost * self.energy_unit
        return u

    def _energy(self, u: Point) -> float:
        """Where convergence is fast, `u` will be accepted, so it is linearised at once."""
        errors = [each.error for each in self.history[-2:]]
        fast = len(errors) == 2 and 10 * self.tol < errors[1] ** 2 and errors[1] < errors[0] / 10
        if (
            not (fast and self.own_optimizer and self.rejections == 1)
            or self.linear.direct
            or self.converged
        ):
            return self.problem.energy(u)
        self.ahead = u, self.problem.linearise(u)
        return self.ahead[1].energy

    def cost(self, u: Point | None) -> float:
        if u is not self.last_cost[0] or u is None:
            self.rejections += 1
            if self.own_optimizer and self.rejections > _MOST_REJECTIONS:
                raise _Stalled
            try:
                self.last_cost = u, math.inf if u is None else self._energy(u)
            except REJECTED as error:
                self.last_cost, at = (u, math.inf), self.current
                promise = self.unknowns.dot(at.gradient, at.newton_step)
                if self.obstacles.blocks(error, at.energy, promise) and not self.converged:
                    raise _Stalled(error) from None
        return np.float64(self.last_cost[1]) / self.energy_unit  # line searches divide it by zero

    def _scaled(self, covector: Array) -> Array:
        return covector * self.weights * self.free_count

    def gradient(self, u: Point) -> Array:
        self.last_gradient = self._scaled(self.at(u).gradient)
        if self.own_optimizer:
            # Solve as exactly as quadratic convergence needs, and no more exactly than tol does.
            error = max(self.history[-1].error, 1e-300)
            self.own_optimizer.kappa = min(0.05, max(error / 2, 0.05 * self.tol / error))
        return self.last_gradient

    def hessian(self, u: Point, vector: Array) -> Array:
        self.inner_iterations += 1
        return self._scaled(self.at(u).hessian @ (vector * self.nodal_units))

    def precondition(self, u: Point, vector: Array) -> Array:
        current, factor = self.at(u), self.energy_unit / self.manifold.dim
        if vector is self.last_gradient:
            return current.newton_step / self.nodal_units
        return current.inverse(vector * (factor / self.nodal_units)) / self.nodal_units

    def run(self, optimizer: Optimizer | None, max_iterations: int) -> tuple[Point, str]:
        """The last point, and why the optimizer stopped."""
        first, options = self.current, dict[str, Any]()
        # Whole arrays, since NumPy is slow to broadcast along a short axis.
        self.nodal_units = np.tile(self.units, (len(self.free), 1))
        self.weights = self.nodal_units / self.energy_unit
        self.free_count = float(self.manifold.dim) * self.free
        if optimizer is None:
            optimizer = self.own_optimizer = TrustRegions(
                theta=0,
                rho_regularization=10 * first.gauge.noise / np.finfo(float).eps,
                max_time=math.inf,
                max_iterations=max_iterations,
                verbosity=0,
            )
        if isinstance(optimizer, TrustRegions):
            # The region is a ball in the preconditioner's norm. Let it admit a turn of one radian.
            reach = math.sqrt(
                self.unknowns.dot(first.gradient, first.newton_step) / self.energy_unit
            )
            radius = reach / max(first.gauge.turn(first.newton_step), 0.05)
            options = {"Delta0": radius, "Delta_bar": max(1.0, 1e6 * radius)}
            options |= {"mininner": 0, "maxinner": STALLED}
        options["initial_point"] = first.u
        if isinstance(optimizer, NelderMead | ParticleSwarm):
            options["initial_point"] = None  # they draw their own points, near the start
        del first
        wrap = pymanopt.function.numpy(self.manifold)
        problem = pymanopt.Problem(
            self.manifold,
            wrap(lambda u: self.cost(u)),
            riemannian_gradient=wrap(lambda u: self.gradient(u)),
            riemannian_hessian=wrap(lambda u, vector: self.hessian(u, vector)),
            preconditioner=self.precondition,
        )
        # The optimizer's threshold is absolute, so the stopping rule speaks through the norm.
        threshold = _swap_threshold(optimizer, 1e-300)
        try:
            with np.errstate(all="ignore"):
                outcome = optimizer.run(problem, **options)
        except _Stalled as stall:
            if stall.args:
                error, history = stall.args[0], tuple(self.history)
                raise ConvergenceError(advice(error), self.current.u, history) from error
            return self.current.u, "no step lowers the energy"
        finally:
            _swap_threshold(optimizer, threshold)
        return outcome.point, outcome.stopping_criterion.removeprefix("Terminated - ").rstrip(".")

    def hidden_by_rounding(self) -> bool:
        """Whether what is left to gain is too little for a line search to see."""
        gain = self.unknowns.dot(self.current.gradient, self.current.newton_step)
        return bool(gain <= 10 * self.current.gauge.noise * self.energy_unit)

    def below_saddle(self) -> Point | None:
        """A point with a lower energy, if the current one is a saddle."""
        at = self.last_linearised or self.current

        def trial(step: Array) -> tuple[Point, float]:
            self.rejections = 0
            u = self.manifold.retraction(at.u, step / self.units)
            return u, self.cost(u) * self.energy_unit

        with np.errstate(all="ignore"):
            mode = negative_mode(at, self.unknowns)
            return None if mode is None else descend(at, self.unknowns, mode, trial)
