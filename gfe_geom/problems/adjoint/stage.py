"""A backward Euler step as a function of the old state, and of all that autograd traces.

Half a step of the midpoint rule is one. So is the move of a start onto its constraints.
"""

from typing import Any, NamedTuple, NoReturn

from gfe_geom.autodiff.outer import (
    Boxes,
    attach,
    paused,
    plus_changes,
    refuse,
)
from gfe_geom.forms.assembler import assemble_mass
from gfe_geom.forms.form import Residual, terms_of
from gfe_geom.forms.pointwise.rate import MidpointRate
from gfe_geom.forms.traced import parameter_changes
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.problems.adjoint.conditions import held_moves
from gfe_geom.problems.adjoint.constrained_stage import HeldRows, constrained_stage
from gfe_geom.problems.adjoint.root import root
from gfe_geom.problems.equation import FormEquation
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constrained_time.first_order import ConstrainedMidpoint
from gfe_geom.solvers.constrained_time.projection import INSTANT
from gfe_geom.solvers.time.equation import Scheme
from gfe_geom.spaces.state import State
from gfe_geom.spaces.traced import (
    TracedField,
    Tracked,
    at_rest,
    moves_of,
    plain_of,
    refuse_ranks,
    tracked,
)
from gfe_geom.spaces.traced_maps import nodewise


class EulerStage(NamedTuple):
    """A backward Euler step of the length `lag` from `old` to `state` at `time`.

    Its fixed values are those of `anchor`, and it holds the `rows`, if any.
    """

    old: Tracked
    state: State
    time: float
    lag: float
    anchor: Tracked
    rows: HeldRows | None


def traced_stage(
    residual: Residual, plain: FormEquation, linear: LinearSolver, stage: EulerStage
) -> Any:
    """Return the state of a `stage` of the traced `residual`, whose copy is in `plain`."""
    unknowns = plain.unknowns
    old, state, time, lag, anchor, rows = stage
    before = plain_of(old)

    def velocity(other: State) -> Array:
        return MidpointRate(state, other, 2 * lag, unknowns.logs).velocity

    problem = plain.stage(before, lag, time)
    plain.set_time(time)
    with paused():
        mass = assemble_mass(problem.terms, state, velocity(before), plain.traces)
    rest = at_rest(unknowns.space)
    velocities = nodewise(velocity, old, leaders=unknowns.leaders)
    of_old = attach(rest, [velocities], lambda g: [mass.transposed() @ g])
    equation = FormEquation(residual, unknowns)
    equation.set_time(time)
    rate = MidpointRate(state, before, 2 * lag, unknowns.logs)
    of_parameters = parameter_changes(terms_of(equation.form), state, 1, rate).vector
    held = held_moves(unknowns, anchor, state)
    change = plus_changes(rest, of_old, of_parameters)
    if rows is None:
        return root(problem, state, linear, held, change)
    return constrained_stage(problem, state, linear, held, change, old, rows)


def feasible_start(residual: Residual, start: Tracked, scheme: Scheme, read: Boxes) -> Tracked:
    """Return the first state of `scheme` as a function of the user's `start`.

    The scheme has moved a start that violates a constraint, by a step of the length `INSTANT`.
    `read` are the boxes that the forms and the constraints depend on.
    """
    if not scheme.has_constraints:
        return start
    state = scheme.point
    if not (read or isinstance(start, TracedField)):
        return state
    if not isinstance(scheme, ConstrainedMidpoint):
        refuse_accuracy()
    if scheme.first_forces is None:
        refuse("A start that is far from meeting the constraints", "Start nearer to them.")
    if not len(scheme.first_forces.keys):
        return tracked(state, moves_of(start))
    refuse_ranks(state.space)
    timeline = scheme.timeline
    constraints = timeline.at(scheme.time)
    rows = HeldRows(scheme.first_forces, constraints, constraints, state, lambda new, old: new)
    stage = EulerStage(start, state, scheme.time, INSTANT * timeline.duration, start, rows)
    assert isinstance(scheme.equation, FormEquation)
    return traced_stage(residual, scheme.equation, scheme.solver.linear, stage)


def refuse_accuracy() -> NoReturn:
    """Raise, since a run that chooses its own steps cannot be differentiated."""
    refuse("A run with accuracy=", "Leave that out, and set the steps by times or max_step.")
