"""The motions that have no mass, friction or stiffness, in an equation with inertia.

The spin of a rod without rotary inertia about its own axis is one. The matrix of each step is
singular along such a *null mode* φ, so the errors of an iterate move it at random, and Newton's
method fails. The remedy is to fix the gauge: a spring at one node holds each mode (`pins.py`).
While φ · F = 0, that spring exerts no force in the solution, and changes nothing else.

See docs/theory.md#inertia.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.stack import Constraints
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import LinearSystem, Point
from gfe_geom.solvers.scaling import Scaling, nodal_stiffness
from gfe_geom.solvers.time.equation import Motion
from gfe_geom.solvers.time.iteration_matrix import IterationMatrix, parts_with_inertia
from gfe_geom.solvers.time.mode_forces import ModeForces
from gfe_geom.solvers.time.pins import Pins
from gfe_geom.solvers.time.second_order import SecondOrderEquation

_MOST_MODES = 64  # each costs a factorisation at the start, and a solve in every step
_MASSLESS = 1e-12  # of a node's largest mass in one factor: a smaller one may be rounding
_HELD_SHARE = 0.5  # of a null mode's stiffness in a factorisation, at least, is the shift's
_CLEAR_SLOPE = 1e-3  # of the steepest that it could have: a gap that changes along a mode
# Unknowns without mass may be far from equilibrium, which would hide the force on a mode. So they
# take Newton steps of at most this turn, until those are shorter than this share of the units.
_LONGEST_TURN = 0.5
_NEAR_EQUILIBRIUM = 1e-3
_MOST_CORRECTIONS = 8
# The share of the time to the next goal at which loads are read ahead. No periodic one vanishes at
# the golden section of every interval.
_AHEAD = 0.618


def _has_massless_motion(equation: SecondOrderEquation, at: Motion) -> bool:
    """Tell whether some free motion of a single node has no mass."""
    unknowns = equation.unknowns
    blocks = equation.inertia(at.time, at.point, surrogates=False).sparse.diagonal_blocks()
    for piece in unknowns.pieces:
        masses = np.linalg.eigvalsh(blocks[:, piece, piece])
        is_singular = masses[:, 0] <= _MASSLESS * masses[:, -1]
        if unknowns.any(is_singular & unknowns.free[:, piece].any(axis=1)):
            return True
    return False


def _short_lag(equation: SecondOrderEquation, at: Motion, duration: float) -> float:
    """Return a lag γ ≤ `duration` for which M / γ² outweighs the stiffness, wherever M is not 0."""
    unknowns = equation.unknowns
    masses = equation.inertia(at.time, at.point, surrogates=False).sparse
    stiffness = nodal_stiffness(unknowns, equation.jacobian(at, 0.0, surrogates=False).sparse)
    squares = nodal_stiffness(unknowns, masses) / stiffness
    has_mass = (masses.diagonal() > 0) & unknowns.free
    return min(float(squares[has_mass].min(initial=np.inf)) ** 0.5, duration)


def _instant_matrix(
    equation: SecondOrderEquation, linear: LinearSolver, at: Motion, lag: float
) -> tuple[LinearSystem, IterationMatrix]:
    """Return F with its pins at `at`, and the inverted A = K + C / γ + M / γ² for γ = `lag`."""
    system = equation.linearise(at, 1 / lag, surrogates=False)
    mass = equation.inertia(at.time, at.point, surrogates=False)
    parts = parts_with_inertia(system.jacobian, mass, lag**-2)
    matrix = IterationMatrix(equation.unknowns, linear, at.point, parts, lag**-2, may_sweep=False)
    matrix.invert(lag**-2)
    return system, matrix


class NullModes:
    """Finds the null modes of `equation` at the `start` of a run, and keeps its `pins` on them.

    Parameters
    ----------
    constraints : Constraints
        Those of the run. A mode that they touch is left to them.
    linear : LinearSolver
        It must factorise.
    duration : float
        That of the run.
    place : function of a node's index
        Names the node in a message.
    """

    def __init__(
        self,
        equation: SecondOrderEquation,
        constraints: Constraints,
        linear: LinearSolver,
        start: Motion,
        duration: float,
        place: Callable[[int], str],
    ) -> None:
        self._equation = equation
        self._unknowns = equation.unknowns
        self._constraints = constraints
        self._linear = linear.for_part(equation.unknowns)
        self._duration = duration
        self._place = place
        self._motion = start
        if not _has_massless_motion(equation, start):
            return
        try:
            with np.errstate(all="ignore"):
                self._lag = _short_lag(equation, start, duration)
                while self._pin_another(start):
                    pass
        except (BreakdownError, *REJECTED):  # the steps will meet that too, and report it
            equation.pins = None

    def _pin_another(self, at: Motion) -> bool:
        """Pin a mode that only the shift σ of the factors holds, and return whether there was one.

        The filter σ (A + σ D)⁻¹ D keeps just those modes: see `soft_modes.py`.
        """
        unknowns = self._unknowns
        equation = self._equation
        _, matrix = _instant_matrix(equation, self._linear, at, self._lag)
        stiffness = matrix.stiffness
        root = np.sqrt(stiffness)

        def filtered(scaled: Array) -> Array:
            solution = matrix.solve(root * scaled, with_nonlocal_part=True)
            return self._linear.least_shift * root * solution

        once = filtered(3**0.5 * unknowns.team.random(unknowns.free))  # of variance one
        mode = filtered(once)
        if not unknowns.norm(mode) > _HELD_SHARE * unknowns.norm(once):
            return False
        pins = equation.pins
        pinned = 0 if pins is None else len(pins.nodes)
        if pinned + unknowns.norm(mode) ** 2 > _MOST_MODES:  # by Hutchinson's estimate
            equation.pins = None
            return False
        node, index = np.unravel_index(np.abs(mode).argmax(), mode.shape)
        piece = next(each for each in unknowns.pieces if each.start <= index < each.stop)
        direction = np.zeros(mode.shape[1])
        direction[piece] = (mode / root)[node, piece]
        direction /= np.linalg.norm(direction)
        pin = Pins(unknowns, at.point, np.array([node]), direction[None], stiffness[[node], index])
        equation.pins = pin if pins is None else pins.joined(pin)
        return True

    def update(self, time: float, point: Point, goal: float) -> bool:
        """Anchor the pins at the state `point`, from which a step at `time` sets out for `goal`.

        A mode that a force has begun to drive is released, since it has gained a resistance too.
        If it has none, this raises a `ConvergenceError`. Returns whether any was released.
        """
        equation = self._equation
        if equation.pins is None:
            return False
        count = len(equation.pins.nodes)
        self._motion = self._motion_through(time, point)
        times = [time + _AHEAD * (goal - time)] if equation.depends_on_time else []
        for each in (*times, time):
            # F may be singular at the end of a step.
            with suppress(BreakdownError, *REJECTED), np.errstate(all="ignore"):
                self._follow(self._motion._replace(time=each))
        if equation.pins is None:
            return True
        equation.pins = equation.pins.moved_to(point)
        return len(equation.pins.nodes) < count

    def _motion_through(self, time: float, point: Point) -> Motion:
        """Return the motion at `point`, with the mean velocity since the last `update`."""
        last = self._motion
        if time > last.time:
            return Motion(time, point, -self._unknowns.log(point, last.point) / (time - last.time))
        return Motion(time, point, self._unknowns.transport(last.point, last.velocity, point))

    def _forces_near(self, at: Motion) -> ModeForces:
        """Return the forces on the modes, at a state near `at` where those are accurate enough."""
        unknowns = self._unknowns
        equation = self._equation
        assert equation.pins is not None
        for _ in range(_MOST_CORRECTIONS):
            equation.pins = equation.pins.moved_to(at.point)
            system, matrix = _instant_matrix(equation, self._linear, at, self._lag)
            forces = ModeForces(equation, at, system, matrix, self._duration)
            size = forces.scaling.error(forces.correction, forces.units)
            if not size > _NEAR_EQUILIBRIUM:
                break
            share = min(1.0, _LONGEST_TURN / max(forces.scaling.turn(forces.correction), 1e-300))
            point = unknowns.exp(at.point, -share * forces.correction)
            at = Motion(at.time, point, unknowns.transport(at.point, at.velocity, point))
        return forces

    def _follow(self, at: Motion) -> None:
        """Turn the pins along their modes at `at`, and remove those that would exert a force."""
        equation = self._equation
        if equation.pins is None:
            return
        forces = self._forces_near(at)
        pins = equation.pins
        directions = np.empty(pins.directions.shape)
        is_kept = np.ones(len(pins.nodes), bool)
        for index, (node, mode) in enumerate(zip(pins.nodes, forces.modes, strict=True)):
            directions[index] = self._turned(pins.directions[index], mode[node])
            if self._is_constrained(forces.at, forces.scaling, mode):
                is_kept[index] = False
            elif forces.drives(mode):
                if not forces.resists(mode):
                    raise self._refusal(at, node)
                is_kept[index] = False
        kept = pins.nodes[is_kept], directions[is_kept], pins.stiffness[is_kept]
        equation.pins = Pins(self._unknowns, pins.anchor, *kept) if is_kept.any() else None

    def _is_constrained(self, at: Motion, scaling: Scaling, mode: Array) -> bool:
        """Tell whether the gap of a constraint changes along `mode`, whose size is one."""
        if not self._constraints:
            return False
        rows = self._constraints.at_time(at.time).rows(at.point)
        steepest = rows.sensitivities(scaling.units(scaling.sizes(mode)))
        return self._unknowns.any(np.abs(rows.change(mode)) > _CLEAR_SLOPE * steepest)

    def _turned(self, direction: Array, mode: Array) -> Array:
        """Return the unit vector along a node's `mode`, within the factor of its `direction`."""
        turned = np.zeros(len(direction))
        for piece in self._unknowns.pieces:
            if direction[piece].any():
                turned[piece] = mode[piece]
        return turned / np.linalg.norm(turned)

    def _refusal(self, at: Motion, node: int) -> ConvergenceError:
        return ConvergenceError(
            f"At t = {at.time:.9g}, a force drives a motion that has no mass, friction or "
            f"stiffness, so its speed would be infinite. It moves {self._place(node)}. Give it one "
            "of the three, such as a rod's rotary inertia, or hold it by fixed=.",
            at.point,
        )
