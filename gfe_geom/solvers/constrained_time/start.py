"""The scheme of a run under constraints, from a start that is made to meet them."""

import numpy as np

from gfe_geom.runtime.threads import serial_blas
from gfe_geom.solvers.constrained_time.first_order import (
    ConstrainedAdaptive,
    ConstrainedMidpoint,
    euler_stage,
)
from gfe_geom.solvers.constrained_time.inertial import ConstrainedNystrom, ConstrainedVariational
from gfe_geom.solvers.constrained_time.projection import INSTANT, feasible_state, feasible_velocity
from gfe_geom.solvers.constrained_time.stage_solver import FAILURES, StageSolver
from gfe_geom.solvers.constrained_time.timeline import Timeline
from gfe_geom.solvers.constraints.stack import ByKey, Constraints
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.time.equation import Equation, Motion, RunSettings, Scheme
from gfe_geom.solvers.time.second_order import SecondOrderEquation, SecondOrderScheme

_TOL_PER_ACCURACY = 1e-3  # a looser gap would show in the estimate of the error


def _timeline(
    equation: Equation, constraints: Constraints, time: float, point: Point, settings: RunSettings
) -> Timeline:
    """Return the timeline of a run, at a state near `point` that meets the `constraints`."""
    tol = min(settings.tol, _TOL_PER_ACCURACY * (settings.accuracy or 1.0))
    with serial_blas():
        timeline = Timeline(equation, constraints, (time, settings.end), point, tol)
        timeline.refine(time, point, is_solution=True)
        timeline.accept(
            time, feasible_state(timeline, settings.linear, time, point), timeline.forces
        )
    return timeline


def _move_to_nearest(timeline: Timeline, start: Point, settings: RunSettings) -> ByKey | None:
    """Move on to the state that a step of an `INSTANT` reaches from `start`. Return its forces.

    That is the nearest state, and has a derivative. If it is not found, the timeline stays at the
    one that it has, and the result is None.
    """
    unknowns = timeline.unknowns
    time = timeline.time
    if timeline.point is start:
        rows = timeline.at(time).rows(start)
        return ByKey(rows.keys[rows.is_equality], np.zeros(rows.is_equality.sum()))
    no_extent = np.zeros(unknowns.free.shape[1])
    stage = euler_stage(timeline, start, time, INSTANT * timeline.duration, no_extent)
    solver = StageSolver(timeline, settings.linear)
    try:
        with serial_blas(), np.errstate(all="ignore"):
            steps = solver.solve(stage, unknowns.log(start, timeline.point), None)
            nearest = unknowns.finish(unknowns.exp(start, steps), start)
    except FAILURES:
        return None
    timeline.accept(time, nearest, ByKey())
    return solver.forces


def constrained_scheme(
    equation: Equation, constraints: Constraints, time: float, point: Point, settings: RunSettings
) -> Scheme:
    """Return the scheme for an equation of first order."""
    timeline = _timeline(equation, constraints, time, point, settings)
    forces = _move_to_nearest(timeline, point, settings)
    if settings.accuracy is not None:
        return ConstrainedAdaptive(equation, time, timeline.point, settings, timeline)
    scheme = ConstrainedMidpoint(equation, time, timeline.point, settings, timeline)
    scheme.first_forces = forces
    return scheme


def constrained_inertial_scheme(
    equation: SecondOrderEquation, constraints: Constraints, start: Motion, settings: RunSettings
) -> SecondOrderScheme:
    """Return the scheme for an equation with inertia. A velocity into an obstacle is an impact."""
    timeline = _timeline(equation, constraints, start.time, start.point, settings)
    point = timeline.point
    moved = Motion(
        start.time, point, equation.unknowns.transport(start.point, start.velocity, point)
    )
    with serial_blas():
        velocity, _ = feasible_velocity(timeline, settings.linear, moved)
    method = ConstrainedVariational if settings.accuracy is None else ConstrainedNystrom
    return method(equation, moved._replace(velocity=velocity), settings, timeline)
