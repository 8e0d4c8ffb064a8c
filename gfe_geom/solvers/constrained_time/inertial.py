"""The schemes for an equation with inertia, under constraints.

An impact is inelastic at the point that hits: after the step in which a row has a force, the
velocity is projected so that its gap stands still. See docs/theory.md#constraints-in-time.
"""

import math

import numpy as np

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constrained_time.contact_matrix import ContactMatrix
from gfe_geom.solvers.constrained_time.projection import INSTANT, feasible_state, feasible_velocity
from gfe_geom.solvers.constrained_time.ringing import settling_steps
from gfe_geom.solvers.constrained_time.stage_solver import StageSolver
from gfe_geom.solvers.constrained_time.timeline import Timeline
from gfe_geom.solvers.constraints.stack import ByKey
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.time.equation import Motion, RunSettings
from gfe_geom.solvers.time.nystrom import EULER_EXCESS, Nystrom
from gfe_geom.solvers.time.second_order import Parabola, SecondOrderEquation
from gfe_geom.solvers.time.stage_newton import Stage, StageNewton
from gfe_geom.solvers.time.variational import Phase, Variational

_SHORT_OF_IMPACT = 0.995  # of the time to an impact: the step that approaches it
_SHARP = 3  # times its blur: the longest Euler step that may take an impact
_SHRINK = 0.9  # of a step that has met an impact: the longest next try
_AFTER_IMPACT = 0.5  # of the step before: the first one after it


class _Stages(StageNewton):
    """The solver of the schemes with inertia, which hands its stages to a `StageSolver`.

    Attributes
    ----------
    end : float or None
        As in `StageSolver.solve`.
    """

    def __init__(self, timeline: Timeline, settings: RunSettings, may_sweep: bool) -> None:
        assert isinstance(timeline.equation, SecondOrderEquation)
        super().__init__(timeline.equation, settings.linear, may_sweep)
        self.solver = StageSolver(timeline, settings.linear)
        self.end: float | None = None

    def forget_matrix(self) -> None:
        super().forget_matrix()
        self.solver.matrix = None

    def solve(self, stage: Stage, steps: Array) -> Array:
        solver = self.solver
        unconstrained = super().solve
        if isinstance(self.matrix, ContactMatrix):
            self.matrix = None
        found = solver.solve(stage, steps, lambda: unconstrained(stage, steps), self.end)
        if solver.matrix is not None:
            self.matrix = solver.matrix
            last_steps, self._motion, residual = solver.last
            self._last = stage, last_steps, residual
        return found


class ConstrainedVariational(Variational):
    """The variational rule, with the forces Gᵀλ at the midpoint and the constraints at the end.

    Their work is then λ times the change of the gaps, up to third order, which is never positive.
    """

    has_constraints = True
    _newton: _Stages

    def __init__(
        self,
        equation: SecondOrderEquation,
        start: Motion,
        settings: RunSettings,
        timeline: Timeline,
    ) -> None:
        super().__init__(equation, start, settings)
        self.timeline = timeline
        self._newton = _Stages(timeline, settings, may_sweep=False)
        self._has_touched = False

    def _feasible(self, velocity: Array) -> tuple[Array, Array | None]:
        motion = Motion(self.time, self.point, velocity)
        return feasible_velocity(self.timeline, self.settings.linear, motion)

    def velocity(self, held: Array | None) -> Array:
        return self._feasible(super().velocity(held))[0]

    def _end_impact(self) -> None:
        """Take from the momentum what moves the gaps that are held."""
        phase = self._phase
        _, impulse = self._feasible(super().velocity(None))
        if impulse is not None:
            self._phase = phase._replace(momentum=phase.momentum + impulse)

    def resume(self, time: float, point: Point) -> None:
        """Move the state out of constraints that have been changed."""
        super().resume(time, point)
        timeline = self.timeline
        if not timeline.reread():
            return
        old = self.point
        self.point = new = feasible_state(timeline, self.settings.linear, time, old)
        timeline.accept(time, new, ByKey())
        self._phase = self._carried(self._phase, old, new)
        self._end_impact()

    def _carried(self, phase: Phase, old: Point, new: Point) -> Phase:
        """Return the `phase` at `old` in the frames of the nearby state `new`."""
        momentum, estimate, midpoints = phase
        transport = self.unknowns.transport
        steps = np.reshape([transport(old, x, new) for x in midpoints.steps], midpoints.steps.shape)
        return Phase(
            transport(old, momentum, new) * self.unknowns.free,
            transport(old, estimate, new),
            midpoints._replace(centre=new, steps=steps),
        )

    def _is_pressed(self, time: float, point: Point) -> bool:
        """Return whether an inequality has had a force in the step to `point`."""
        rows = self.timeline.at(time).rows(point)
        is_held = np.isin(rows.keys, self._newton.solver.forces.keys)
        return self.unknowns.any(is_held & ~rows.is_equality)

    def _step(self, end: float) -> tuple[Point, float]:
        solver = self._newton.solver
        self._newton.end = end
        solver.forces = self.timeline.forces
        new, error = super()._step(end)
        self._has_touched = self._has_touched or self._is_pressed(end, new)
        if not self._has_touched:
            return new, error
        try:
            with np.errstate(all="ignore"):
                steps = settling_steps(self.timeline, solver.linear, end, new, solver.forces.keys)
        except BreakdownError as failure:
            raise ConvergenceError(failure.sentence) from failure
        if steps is None:
            return new, error
        steps *= self.timeline.at(end).reach(new, steps)
        settled = self.unknowns.finish(self.unknowns.exp(new, steps), new)
        settled = feasible_state(self.timeline, self.settings.linear, end, settled)
        self._next_phase = self._carried(self._next_phase, new, settled)
        return settled, error

    def _commit(self, time: float, point: Point) -> None:
        super()._commit(time, point)
        self.timeline.accept(time, point, self._newton.solver.forces)
        # Under equalities that rest, the rule is reversible as it is, and its energy has no drift.
        if self.timeline.moves or self._is_pressed(time, point):
            self._end_impact()


class _Impact(Exception):
    """A stage has met an obstacle, about `delay` after the start of its step.

    In the time `blur`, the point that hits moves by the error that a step is allowed.
    """

    def __init__(self, delay: float, blur: float) -> None:
        self.delay = delay
        self.blur = blur


class ConstrainedNystrom(Nystrom):
    """The adaptive scheme, each of whose stages meets the constraints.

    Its Runge–Kutta steps stop short of an impact. A backward Euler step takes that, and another
    finds the acceleration after it.
    """

    has_constraints = True
    _newton: _Stages

    def __init__(
        self,
        equation: SecondOrderEquation,
        start: Motion,
        settings: RunSettings,
        timeline: Timeline,
    ) -> None:
        super().__init__(equation, start, settings)
        self.timeline = timeline
        self._newton = _Stages(timeline, settings, settings.may_sweep)
        self._has_impact = False  # in the present Euler step
        self._smooth_step = 0.0  # the step to go on with after an impact

    def _feasible(self, velocity: Array) -> Array:
        motion = Motion(self.time, self.point, velocity)
        return feasible_velocity(self.timeline, self.settings.linear, motion)[0]

    def velocity(self, held: Array | None) -> Array:
        return self._feasible(super().velocity(held))

    def resume(self, time: float, point: Point) -> None:
        timeline = self.timeline
        if not timeline.reread():
            super().resume(time, point)
            return
        old = self.point
        self.point = feasible_state(timeline, self.settings.linear, time, old)
        timeline.accept(time, self.point, ByKey())
        self._velocity = self._feasible(self.unknowns.transport(old, self._velocity, self.point))
        self._start_anew()

    def _impact_before(self, time: float) -> _Impact | None:
        """Return the first impact of the rows that the stage at `time` has newly held, if any.

        A row that lands so gently that the steps cannot tell its velocity from zero has none.
        """
        timeline = self.timeline
        unknowns = self.unknowns
        keys = np.setdiff1d(self._newton.solver.forces.keys, timeline.forces.keys)
        if not (timeline.has_inequalities and unknowns.any(len(keys) > 0)):
            return None
        length = time - self.time
        coasted = length * self._velocity + length**2 / 2 * self._acceleration
        ends = timeline.at(time).rows(unknowns.exp(self.point, coasted))
        rows = timeline.at(self.time).rows(self.point)
        # Without contact, a gap would follow the parabola g − a s − b s², for s from 0 to 1.
        gaps = np.maximum(rows.values, 0)
        a = -length * (rows.change(self._velocity) + timeline.rates(self.time, rows))
        b = gaps - a - ends.values_of(rows.keys)
        falls = np.sqrt(np.maximum(a * a + 4 * b * gaps, 0))
        shares = np.where(a + falls > 0, 2 * gaps / (a + falls), np.inf)
        is_foreseen = (shares <= 1) & (falls > 0)
        speeds = np.where(is_foreseen, falls, np.maximum(gaps, a)) / length
        delays = length * np.where(is_foreseen, shares, 0.5)
        blurs = rows.sensitivities(self._weights.allowed) / np.abs(speeds)  # a speed may be −0
        blurs = np.maximum(blurs, INSTANT * timeline.duration)
        hits = (
            np.isin(rows.keys, keys) & ~rows.is_equality & (blurs < max(self._time_scale, length))
        )
        delay, blur = (x[hits].min(initial=math.inf) for x in (delays, blurs))
        if not np.isin(keys, rows.keys).all():  # too far apart to have a row
            delay = min(delay, length / 2)
            blur = min(blur, length / 4)
        delay, blur = -unknowns.team.max(-np.array([delay, blur]))
        return _Impact(delay, blur) if delay < math.inf else None

    def _solve_stage(
        self, time: float, lag: float, known: tuple[Array, Array], bend: Array, *, is_last: bool
    ) -> tuple[Array, Array, Array]:
        found = super()._solve_stage(time, lag, known, bend, is_last=is_last)
        impact = self._impact_before(time)
        self._has_impact = impact is not None
        if impact and (not self._euler_steps_due or time - self.time > _SHARP * impact.blur):
            raise impact
        return found

    def _excess(self, path: Parabola, length: float, errors: list[Array]) -> float:
        """Allow the Euler step of an impact the whole error of a step."""
        return super()._excess(path, length, errors) * (EULER_EXCESS if self._has_impact else 1)

    def _attempt(self, end: float) -> bool:
        self._newton.solver.forces = self.timeline.forces
        try:
            return super()._attempt(end)
        except _Impact as impact:
            self._smooth_step = max(self._smooth_step, _AFTER_IMPACT * (end - self.time))
            self._aim_at(impact, end - self.time)
            return False

    def _aim_at(self, impact: _Impact, length: float) -> None:
        """Propose a step that ends just short of the `impact`, or one that takes it."""
        if impact.delay <= impact.blur:
            self._euler_steps_due = max(self._euler_steps_due, 1)
            self._step = min(impact.delay + impact.blur, _SHRINK * length)
        else:
            self._step = min(impact.delay - impact.blur / 2, _SHORT_OF_IMPACT * impact.delay)

    def _attempt_euler(self, end: float) -> bool:
        self._newton.solver.forces = self.timeline.forces
        length = end - self.time
        try:
            if not super()._attempt_euler(end):
                return False
        except _Impact as impact:
            self._aim_at(impact, length)
            return False
        if self._has_impact:  # the acceleration is that of the impulse
            self._velocity = self._feasible(self._velocity)
            self._euler_steps_due = max(self._euler_steps_due, 1)
            self._step = length
            self._energy = None
        elif not self._euler_steps_due and self._smooth_step:
            self._step = self._smooth_step
            self._smooth_step = 0.0
        return True

    def _accept(self, end: float, path: Parabola, velocity: Array) -> None:
        super()._accept(end, path, velocity)
        self.timeline.accept(end, self.point, self._newton.solver.forces)
