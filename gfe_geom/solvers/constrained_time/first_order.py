"""The schemes for an equation of first order, under constraints."""

from collections.abc import Callable

import numpy as np

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constrained_time.contact_matrix import ContactMatrix
from gfe_geom.solvers.constrained_time.projection import feasible_state
from gfe_geom.solvers.constrained_time.stage_solver import StageSolver
from gfe_geom.solvers.constrained_time.timeline import Timeline
from gfe_geom.solvers.constraints.stack import ByKey
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.scaling import ROUNDING_GROWTH, Scaling
from gfe_geom.solvers.time.adaptive import Adaptive
from gfe_geom.solvers.time.bdf import solve_step
from gfe_geom.solvers.time.equation import Equation, Motion, RunSettings
from gfe_geom.solvers.time.error_weights import ErrorWeights
from gfe_geom.solvers.time.history import History
from gfe_geom.solvers.time.midpoint import LONGEST_HALF_TURN, Midpoint
from gfe_geom.solvers.time.simplified_newton import IterationLimits, SimplifiedNewton
from gfe_geom.solvers.time.stage_newton import Stage, Trial

_SLACK = 1e3  # times `tol`: the error that is accepted if rounding stops the iteration
_ADAPTIVE_SLACK = 2  # the same, times the error that an adaptive step's iteration may leave
_LONGEST_TURN = 1.0  # radians; an iterate that is further from the prediction has diverged


def _without_inertia(motion: Motion) -> Trial:
    return Trial(motion, lambda: np.zeros(motion.velocity.shape))


def euler_stage(timeline: Timeline, old: Point, time: float, lag: float, extent: Array) -> Stage:
    """Return the stage of `Equation.stage`. Flat factors have at least the units `extent`."""
    unknowns = timeline.unknowns
    scaling = Scaling(unknowns, old)

    def trial(steps: Array) -> Trial:
        point = unknowns.exp(old, steps)
        return _without_inertia(Motion(time, point, -unknowns.log(point, old) / lag))

    def size(correction: Array, steps: Array) -> float:
        if scaling.turn(steps) > LONGEST_HALF_TURN:
            raise BreakdownError("a node turns too far in one step")
        sizes = scaling.sizes(steps)
        allowed = timeline.tol * scaling.units(sizes, extent)
        rounding = ROUNDING_GROWTH * scaling.noise * np.maximum(scaling.magnitudes, sizes)
        return scaling.error(correction, np.maximum(allowed, rounding + 1e-300))

    return Stage(old, extent, lag, trial, size, _SLACK, most_iterations=0)


class ConstrainedMidpoint(Midpoint):
    """The midpoint rule, with the forces Gᵀλ at the midpoint and the constraints at the end.

    Attributes
    ----------
    first_forces : ByKey or None
        The multipliers of the instant that has moved the start out, if that has been solved for.
    """

    has_constraints = True

    def __init__(
        self,
        equation: Equation,
        time: float,
        point: Point,
        settings: RunSettings,
        timeline: Timeline,
    ) -> None:
        super().__init__(equation, time, point, settings)
        self.timeline = timeline
        self.solver = StageSolver(timeline, settings.linear)
        self.first_forces: ByKey | None = None

    def resume(self, time: float, point: Point) -> None:
        """Move the state out of constraints that have been changed."""
        timeline = self.timeline
        if timeline.reread():
            self.point = feasible_state(timeline, self.settings.linear, time, self.point)
            timeline.accept(time, self.point, timeline.forces)

    def _commit(self, time: float, point: Point) -> None:
        super()._commit(time, point)
        self.timeline.accept(time, point, self.solver.forces)

    def _midpoint(self, guess: Point, end: float) -> tuple[Point, Linearisation | None]:
        unknowns = self.unknowns
        old = self.point
        lag = (end - self.time) / 2
        time = (self.time + end) / 2
        unconstrained = super()._midpoint
        found: list[Linearisation | None] = [None]

        def free() -> Array:
            midpoint, last = unconstrained(guess, end)
            found.append(last)
            return unknowns.log(old, midpoint)

        stage = euler_stage(self.timeline, old, time, lag, self._travel.largest)
        self.solver.forces = self.timeline.forces
        try:
            with np.errstate(all="ignore"):
                half = self.solver.solve(stage, unknowns.log(old, guess), free, end)
        except BreakdownError as failure:
            raise ConvergenceError(failure.sentence) from failure
        if self.timeline.moves:  # they may do work
            self.settings = self.settings._replace(check_step=None)
        matrix = self.solver.matrix
        return unknowns.exp(old, half), found[-1] if matrix is None else matrix.linearisation

    def _defect(self, at: Motion) -> Array:
        """Return F − Gᵀλ, for the multipliers of the last step."""
        rows = self.timeline.at(at.time).rows(at.point)
        return self.equation.residual(at) - rows.force(self.solver.forces.at(rows.keys))


class _Corrector(SimplifiedNewton):
    """The corrector of the adaptive methods, which hands its stages to a `StageSolver`."""

    def __init__(
        self, timeline: Timeline, linear: LinearSolver, weights: ErrorWeights, may_sweep: bool
    ) -> None:
        super().__init__(timeline.equation, linear, weights, may_sweep)
        self.solver = StageSolver(timeline, linear)

    def solve(
        self,
        guess: Motion,
        corrected: Callable[[Array], Motion],
        shift: float,
        share_of_run: float,
        tolerance: IterationLimits,
    ) -> Array:
        weights = self.weights
        solver = self.solver
        unconstrained = super().solve
        if isinstance(self._matrix, ContactMatrix):
            self._matrix = None

        def size(correction: Array, steps: Array) -> float:
            weights.prepare(guess.point, guess.velocity / shift + steps, share_of_run)
            if weights.scaling.turn(steps) > _LONGEST_TURN:
                raise BreakdownError("a node turns too far in one step")
            return weights.excess(correction) / tolerance.aim

        def trial(steps: Array) -> Trial:
            return _without_inertia(corrected(steps) if self.unknowns.any(steps) else guess)

        slack = _ADAPTIVE_SLACK * tolerance.excess / tolerance.aim
        steps = solver.solve(
            Stage(guess.point, weights.extent, 1 / shift, trial, size, slack, most_iterations=0),
            np.zeros(guess.velocity.shape),
            lambda: unconstrained(guess, corrected, shift, share_of_run, tolerance),
        )
        if solver.matrix is not None:
            self._matrix = solver.matrix
            self._last_residual = solver.last[1:]
            weights.learn_from_matrix(solver.matrix.stiffness, solver.matrix.multipliers)
        return steps


class ConstrainedAdaptive(Adaptive):
    """The adaptive scheme, each of whose stages meets the constraints."""

    has_constraints = True
    _corrector: _Corrector

    def __init__(
        self,
        equation: Equation,
        time: float,
        point: Point,
        settings: RunSettings,
        timeline: Timeline,
    ) -> None:
        super().__init__(equation, time, point, settings)
        self.timeline = timeline
        self._corrector = _Corrector(timeline, settings.linear, self._weights, settings.may_sweep)

    def resume(self, time: float, point: Point) -> None:
        timeline = self.timeline
        moved = timeline.moves
        if timeline.reread() or timeline.moves != moved:
            self._restart(time, feasible_state(timeline, self.settings.linear, time, point))
        else:
            super().resume(time, point)
        if timeline.point is not self.point:
            timeline.accept(self.time, self.point, timeline.forces)

    def advance(self, goal: float) -> None:
        super().advance(goal)
        self.timeline.accept(self.time, self.point, self._corrector.solver.forces)

    def at(self, time: float) -> Point:
        return feasible_state(self.timeline, self.settings.linear, time, super().at(time))

    def _euler(self, history: History, time: float) -> History:
        """Take a backward Euler step to `time`. The `StageSolver` has its own second try."""
        unknowns = self.unknowns
        latest = History.of(unknowns, history.times[0], history.points[0])
        new = solve_step(self._corrector, latest, time, 1, 1, self._duration).points[0]
        return history.about(unknowns, new, 2).extended(time, new, np.zeros(unknowns.free.shape))
