"""The algebraic unknowns of an equation in time, which have neither friction nor mass.

A midpoint rule meets their equations halfway through each step. An error in their start, or a jump
of their load, then alternates in sign from one state to the next. It never reaches the midpoints,
so it is enough to solve those equations once more in the states that the user gets.

On a curved factor they have several roots: a director may lie along its field or against it.
Newton's method finds the nearer, so the stability of its root is checked.

See docs/theory.md#the-midpoint-rule.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from gfe_geom.autodiff.outer import is_differentiating, paused
from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.forms.form import Residual, terms_of
from gfe_geom.forms.traced import parameter_changes
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.problems.adjoint.conditions import held_moves
from gfe_geom.problems.adjoint.root import root
from gfe_geom.problems.at_rest import AtRest
from gfe_geom.problems.equation import FormEquation
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.minimisation.minimum import find_minimum
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.progress import progress_bar
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.solvers.time.equation import Motion
from gfe_geom.solvers.time.second_order import SecondOrderEquation
from gfe_geom.spaces.state import State
from gfe_geom.spaces.traced import Tracked, plain_of

_MOST_ITERATIONS = 50  # a linear equation takes one, and an exponential one some tens
_MOST_DESCENT_ITERATIONS = 200  # from an unstable root, which starts slowly
_PROBE_LAG = 1e-6  # of an interval: a mass that vanishes at one instant is seen this far from it
_PROBE_STEP = 1e-3  # of the units: a random step that leaves every cell well posed

_FAILURES = (ConvergenceError, BreakdownError, ArithmeticError, *REJECTED)


class AlgebraicPart:
    """The equations of a run that contain no rate, and determine the unknowns that have none.

    Parameters
    ----------
    residual : Residual
        The user's, which autograd may be following.
    equation : FormEquation
        Its plain copy, with the inertia if there is any.
    tol, linear_solver
        As for `evolve`.

    Attributes
    ----------
    mask : mask, ``(n, dim)``
        The unknowns that the last `solved` has determined. It is updated in place.
    multipliers : mask, ``(n, dim)``
        The flat unknowns without a rate whose equations contain only unknowns that have one.
    wants_stability : bool
        Whether an unstable root is a fault. It becomes false once one has been reported.
    """

    def __init__(
        self, residual: Residual, equation: FormEquation, tol: float, linear_solver: str
    ) -> None:
        self.mask = np.zeros(equation.unknowns.free.shape, bool)
        self.multipliers = np.zeros(self.mask.shape, bool)
        self.wants_stability = True
        self._residual = residual
        self._equation = equation
        self._unknowns = equation.unknowns
        self._tol = tol
        self._linear_solver = linear_solver
        self._linear: LinearSolver | None = None
        self._last: Linearisation | None = None  # of the last solve

    def _whole_factors(self, mask: Array, point: State) -> Array:
        """Return `mask` without parts of a curved factor, which would depend on its frames."""
        unknowns = self._unknowns
        curved = unknowns.scales(point).curved
        mask = mask & unknowns.free
        for piece in unknowns.pieces:
            if curved[piece.start]:
                mask[:, piece] &= (mask | ~unknowns.free)[:, piece].all(axis=1, keepdims=True)
        return mask

    def _without_rate(self, point: State, time: float, span: float) -> Array:
        """Return the mask of the unknowns whose rate is in no equation, and no rate in theirs.

        A random motion shows it, at a time a little into the `span`, which is negative for the
        past.
        """
        unknowns = self._unknowns
        equation = self._equation
        time += _PROBE_LAG * span
        steps = Scaling(unknowns, point).units() * unknowns.probe * unknowns.free
        mask = unknowns.free
        if isinstance(equation, SecondOrderEquation):
            # This momentum includes the force of a mass that depends on another unknown.
            other = unknowns.exp(point, _PROBE_STEP * steps)
            momentum = equation.chord_momentum(time, point, other, abs(span))
            mask = self._whole_factors(momentum == 0, point)
            if equation.has_potential or not unknowns.any(mask):
                return mask
        motions = [Motion(time, point, sign * steps / span) for sign in (1, -1)]
        ahead, back = map(equation.residual, motions)
        mask = self._whole_factors(mask & (ahead == back), point)
        if not unknowns.any(mask):
            return mask
        for motion in motions:
            friction = equation.mass(motion).absolute()
            ones = 1.0 * unknowns.free
            mask &= (friction @ ones == 0) & (friction.transposed() @ ones == 0)
        return self._whole_factors(mask, point)

    def _solve(self, point: State, time: float, span: float) -> tuple[Array, State] | None:
        """Return the mask of the algebraic unknowns and the solution, or None if there are none."""
        unknowns = self._unknowns
        mask = self._without_rate(point, time, span)
        if not unknowns.any(mask):
            return None
        jacobian = AtRest(self._equation, time, unknowns).linearise(point).jacobian
        coupling = jacobian.sparse.absolute()
        is_multiplier = mask & (coupling @ (1.0 * mask) == 0)
        is_flat = ~unknowns.scales(point).curved
        self.multipliers = is_multiplier & is_flat & (coupling @ (1.0 * unknowns.free) > 0)
        mask = self._whole_factors(mask & ~is_multiplier, point)
        if not unknowns.any(mask):
            return None
        part = unknowns.restricted_to(mask)
        if self._linear is None or unknowns.any(mask != self.mask):
            self._linear = LinearSolver(part, self._linear_solver)
        problem = AtRest(self._equation, time, part)
        newton = Newton(problem, self._linear, self._tol, _MOST_ITERATIONS)
        solution, _, self._last = newton.run(point)
        if Scaling(unknowns, point).error(unknowns.log(point, solution)) <= self._tol:
            return mask, point
        # A mass may vanish in single states, as that of u u̇ does.
        if unknowns.any(mask & ~self._without_rate(solution, time, span)):
            return None
        return mask, part.finish(solution, point)

    def solved(self, point: State, time: float, span: float) -> State:
        """Return `point` with the algebraic unknowns that its other values and the `time` give.

        `span` is the time to a neighbouring state of the run. If the equations have no solution,
        the result is `point` and the `mask` is empty. The steps then fail or warn.
        """
        try:
            with serial_blas(), np.errstate(all="ignore"):
                found = self._solve(point, time, span) if span else None
        except _FAILURES:
            found = None
        self.mask[:], point = found or (False, point)
        return point

    def _problem(self, time: float) -> AtRest:
        return AtRest(self._equation, time, self._unknowns.restricted_to(self.mask))

    def _is_watched(self, point: State) -> bool:
        """Tell whether stability is wanted, and some algebraic unknown is curved."""
        unknowns = self._unknowns
        if not (self.wants_stability and unknowns.any(self.mask)):
            return False
        return unknowns.any(self.mask & unknowns.scales(point).curved)

    def _is_unstable(self, solution: State, time: float) -> bool:
        """Tell whether the `solution` that has just been `solved` for is an unstable root."""
        if not self._is_watched(solution):
            return False
        factors = None if self._last is None else self._last.factorisation
        if factors is not None and factors.is_definite:
            return False
        return self._has_negative_stiffness(solution, time)

    def _has_negative_stiffness(self, point: State, time: float) -> bool:
        """Tell whether the algebraic unknowns have one at `point`, by a new Jacobian."""
        assert self._linear is not None
        try:
            with serial_blas(), np.errstate(all="ignore"):
                is_unstable = self._problem(time).is_unstable(point, self._linear)
        except _FAILURES:
            return False
        self.wants_stability = is_unstable is not None
        return bool(is_unstable)

    def _report_instability(self, time: float) -> None:
        self.wants_stability = False
        warn(
            f"At t = {time:.6g}, an unknown without friction or mass is in an unstable "
            "equilibrium, like a director against its field or a rod beyond its buckling load. The "
            "run goes on along that. Give it a small friction, or start a new run where it has "
            "lost its stability, from values near the stable equilibrium."
        )

    def stabilised(self, solution: State, guess: State, time: float) -> State:
        """Return the `solution` just `solved` for from `guess`, or a minimum if it is unstable.

        Only an energy tells which sign is stable. Without one, this warns if the guess was no root.
        """
        if not self._is_unstable(solution, time):
            return solution
        assert self._linear is not None
        energy = self._problem(time).as_energy(solution)
        if energy is not None:
            limits = self._tol, _MOST_DESCENT_ITERATIONS
            with suppress(*_FAILURES), progress_bar("evolve", show=False) as bar:
                minimum = find_minimum(energy, guess, self._linear, *limits, None, bar).point
                return energy.unknowns.finish(minimum, guess)
        if energy is not None or solution is not guess:
            self._report_instability(time)
        self.wants_stability = False
        return solution

    def settled(self, point: State, time: float, span: float) -> State:
        """Return `point`, `solved` and `stabilised`."""
        return self.stabilised(self.solved(point, time, span), point, time)

    def watch(self, point: State, time: float, span: float) -> None:
        """Warn if the root near a later `point` is unstable.

        The matrix of the steps cannot tell: while a run stays on a root, it is never renewed.
        """
        if not (self._is_watched(point) and self._has_negative_stiffness(point, time)):
            return
        if self._is_unstable(self.solved(point, time, span), time):
            self._report_instability(time)

    def traced(self, given: Tracked, solution: State, time: float) -> Any:
        """Return the last `solution`, as a function of the `given` state and all that is traced."""
        if not self._unknowns.any(self.mask):
            return given
        if not is_differentiating():
            return solution
        assert self._linear is not None
        problem = self._problem(time)
        equation = FormEquation(self._residual, self._unknowns)
        equation.set_time(time)
        changes = parameter_changes(terms_of(equation.form), solution, 1, problem.rate)
        held = held_moves(problem.unknowns, given, solution)
        return root(problem, solution, self._linear, held, changes.vector)

    def updated(self, given: Tracked, time: float, span: float) -> Any:
        """Return a later state, `solved` and `traced`, if the last one had algebraic unknowns."""
        if not self._unknowns.any(self.mask):
            return given
        with paused():
            solution = self.solved(plain_of(given), time, span)
            if self._is_unstable(solution, time):
                self._report_instability(time)
        return self.traced(given, solution, time)
