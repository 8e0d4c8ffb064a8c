"""The nearest state and the nearest velocity that meet the constraints.

Both are nearest in the norm of the mass. So the correction is what an impulse of the constraints'
own forces would do, and a velocity never gains kinetic energy from constraints that rest.
"""

import numpy as np

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constrained_time.contact_matrix import (
    ContactMatrix,
    contradiction,
    solver_for,
    stage_parts,
)
from gfe_geom.solvers.constrained_time.timeline import Timeline
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.solvers.time.equation import Motion
from gfe_geom.solvers.time.second_order import SecondOrderEquation

# The norm of a state is that of a stage which lasts this share of the run. The mass then outweighs
# the stiffness wherever there is any, and unknowns without one follow the others.
INSTANT = 1e-10
_MOST_ITERATIONS = 60  # a gap that is a square only halves in each, when far off
_LONGEST_TURN = 0.5  # radians in one iteration
_RTOL = 1e-6  # of each linear problem
_NOISY_GAP = 100  # times the tolerance: what a gap's own rounding may leave
_VELOCITY_RTOL = 1e-11  # of the greatest speed
_MASSLESS = 1e-9  # of the nodal mass: what a motion without any is given


def instant_matrix(
    timeline: Timeline, linear: LinearSolver, time: float, point: Point
) -> ContactMatrix:
    """Return the matrix of a stage at rest that lasts an `INSTANT`."""
    constraints = timeline.at(time)
    own = solver_for(constraints, linear)
    at_rest = Motion(time, point, np.zeros(timeline.unknowns.free.shape))
    parts = stage_parts(timeline.equation, at_rest, INSTANT * timeline.duration, not own.direct)
    return ContactMatrix(constraints, own, point, *parts)


def _step_out(timeline: Timeline, linear: LinearSolver, time: float, point: Point) -> Array:
    """Return the least steps that meet the linearised constraints."""
    matrix = instant_matrix(timeline, linear, time, point)
    rows = matrix.rows
    violations = timeline.violations(rows)
    names = rows.describe(violations * ~matrix.is_movable)
    if names:
        raise BreakdownError(
            f"no step changes {names[0]}: the values are fixed, or it has no slope"
        )
    no_forces = np.zeros(len(rows.keys))
    matrix.hold(rows.is_equality | (violations > 0), no_forces)
    no_residual = np.zeros(matrix.stiffness.shape)
    found = matrix.complementary(
        no_residual, rows.values, no_forces, timeline.rounding(rows), _RTOL
    )
    assert found is not None
    return found[0]


def feasible_state(timeline: Timeline, linear: LinearSolver, time: float, point: Point) -> Point:
    """Return `point` if it meets the constraints at `time`, and else a state near it that does.

    This is the Gauss–Newton method. Raises a `ConvergenceError` that names the rows if it fails.
    """
    unknowns = timeline.unknowns
    moved = point
    try:
        with np.errstate(all="ignore"):
            for iteration in range(_MOST_ITERATIONS):
                timeline.refine(time, moved)
                constraints = timeline.at(time)
                rows = constraints.rows(moved)
                slack = _NOISY_GAP if iteration > _MOST_ITERATIONS / 2 else 1
                violations = timeline.violations(rows, slack=slack)
                if not unknowns.any(violations):
                    return point if moved is point else unknowns.finish(moved, point)
                steps = _step_out(timeline, linear, time, moved)
                steps /= max(Scaling(unknowns, moved).turn(steps) / _LONGEST_TURN, 1)
                moved = unknowns.exp(moved, constraints.reach(moved, steps) * steps)
        raise BreakdownError(contradiction(rows.describe(violations)))
    except BreakdownError as failure:
        raise ConvergenceError(
            f"The state at t = {time:.9g} violates the constraints, and cannot be moved out: "
            f"{failure}. Check them, or start from a state that meets them.",
            point,
        ) from None


def feasible_velocity(
    timeline: Timeline, linear: LinearSolver, at: Motion
) -> tuple[Array, Array | None]:
    """Return the velocity after an inelastic impact, and the change of momentum if there is any.

    The gaps of the equalities, and of the rows that the last step has held, then stand still. None
    that is zero falls.
    """
    equation = timeline.equation
    assert isinstance(equation, SecondOrderEquation)
    unknowns = timeline.unknowns
    constraints = timeline.at(at.time)
    rows = constraints.rows(at.point)
    is_equality = rows.is_equality | np.isin(rows.keys, timeline.forces.keys)
    touches = is_equality | (rows.values <= timeline.allowed(rows))
    if not (unknowns.count and unknowns.any(touches)):
        return at.velocity, None
    of_time = timeline.rates(at.time, rows)
    rates = np.where(touches, of_time + rows.change(at.velocity), np.inf)
    speeds = rows.sensitivities(Scaling(unknowns, at.point).sizes(at.velocity), of_fixed=True)
    rounding = _VELOCITY_RTOL * (speeds + np.abs(of_time))
    is_off = np.where(is_equality, np.abs(rates), -rates) > rounding
    if not unknowns.any(is_off):
        return at.velocity, None
    own = solver_for(constraints, linear)
    own.least_shift = _MASSLESS
    mass = equation.inertia(at.time, at.point, not own.direct)
    matrix = ContactMatrix(constraints, own, at.point, (mass, mass.sparse), 1.0)
    no_forces = np.zeros(len(rates))
    try:
        with np.errstate(all="ignore"):
            matrix.hold(is_equality | is_off, no_forces)
            found = matrix.complementary(
                0 * at.velocity, rates, no_forces, rounding, _VELOCITY_RTOL, is_equality=is_equality
            )
    except BreakdownError as failure:
        raise ConvergenceError(
            f"No velocity at t = {at.time:.9g} meets the constraints: {failure}.", at.point
        ) from None
    assert found is not None
    return at.velocity + found[0], (mass @ found[0]) * unknowns.free
