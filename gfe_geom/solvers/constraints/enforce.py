"""The method of multipliers: solve a constrained problem by a sequence of unconstrained ones.

Each *round* runs the caller's solver on a `Round`, and then takes the forces of the springs for the
next multipliers. `penalties.py` says how the springs stiffen in between, and `termination.py` when
no further round is needed. See docs/theory.md#constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.solvers.constraints.augmented import Augmentation, Multipliers
from gfe_geom.solvers.constraints.cached import CachedProblem
from gfe_geom.solvers.constraints.dual_step import second_order_forces
from gfe_geom.solvers.constraints.flat_row import flat_rows, step_along_curvature
from gfe_geom.solvers.constraints.off_centre import off_centre
from gfe_geom.solvers.constraints.penalties import FAST, GROWTH, GROWTH_IF_BLOCKED, PenaltyControl
from gfe_geom.solvers.constraints.protocol import KEY_BITS
from gfe_geom.solvers.constraints.round import LEAST_UNIT, NO_SLOPE, Round
from gfe_geom.solvers.constraints.stack import ByKey, Constraints
from gfe_geom.solvers.constraints.start import first_multipliers, global_norms, require_movable
from gfe_geom.solvers.constraints.termination import contradiction, is_solved
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.offsets import find_offsets_at_rest
from gfe_geom.solvers.problem import Point, Problem
from gfe_geom.solvers.progress import Iteration, Solution
from gfe_geom.solvers.scaling import Scaling

# A solver: from a problem, a start and the most iterations that it may take.
Run = Callable[[Problem, Point, int], Solution]

_NOISY_GAP = 1e-8  # a violation that stalls below this is put down to the rounding of the gap
_STRENGTH_IF_NUDGED = 1.0  # soft springs would let a row fall back to where it has no slope
_MOST_IDLE_ROUNDS = 100  # without a step; they count as no iterations


class ConstrainedSolution(NamedTuple):
    """A `solution`, whose history covers all rounds, and its `multipliers` if it has any."""

    solution: Solution
    multipliers: Multipliers | None


class _Rounds:
    """The state of the method of multipliers between its rounds.

    Attributes
    ----------
    history : list of Iteration
        The iterates of all rounds so far.
    tol : float
        The tolerance, which is raised if the rounding of a gap allows no less.
    """

    def __init__(
        self, problem: Problem, constraints: Constraints, linear: LinearSolver, tol: float
    ) -> None:
        self.problem = CachedProblem(problem, linear)
        self.unknowns = problem.unknowns
        self.constraints = constraints
        self.linear = linear
        self.tol = tol
        self.history: list[Iteration] = []
        self._least_units = np.zeros(self.unknowns.free.shape[1])
        self._control = PenaltyControl(len(constraints.sets))
        self._scaled: tuple[Point, Scaling] | None = None

    def scaling(self, u: Point) -> Scaling:
        """Return the scaling of the problem without constraints."""
        if self._scaled is None or self._scaled[0] is not u:
            matrix = self.problem.linearise(u, self.linear.needs_surrogate).jacobian.sparse
            self._scaled = u, Scaling.of_matrix(self.unknowns, u, matrix)
            self._least_units = np.maximum(self._least_units, LEAST_UNIT * self._scaled[1].lengths)
        return self._scaled[1]

    def solve(
        self, u: Point, multipliers: Multipliers, run: Run, max_iterations: int
    ) -> ConstrainedSolution:
        """Run rounds from `u` until the constraints hold."""
        # The kinks of the springs would hide an offset from the solver of a round.
        find_offsets_at_rest(self.unknowns, lambda: self.problem, u, is_start=False)
        u, multipliers, norms = self._with_slopes(u, multipliers)
        has_stiffened = False
        least_shift = self.linear.least_shift
        for _ in range(max_iterations + _MOST_IDLE_ROUNDS):
            problem = self._next_round(u, multipliers, norms, has_stiffened)
            strengths = multipliers.strengths
            solution = self._run(run, problem, max_iterations)
            if problem.has_run_away.any():
                growth = np.where(problem.has_run_away, GROWTH_IF_BLOCKED, 1)
                multipliers = multipliers._replace(strengths=strengths * growth)
            elif problem.is_crawling:
                u = solution.point
                multipliers = multipliers._replace(strengths=strengths / GROWTH)
            elif problem.is_predictor:
                u = solution.point
            else:
                u = solution.point
                multipliers, is_last = self._after_round(problem, solution)
                if is_last:
                    return self._finished(problem, solution, multipliers)
                if not problem.is_cut_short and self._control.violations.max() >= NO_SLOPE:
                    key = int(self._control.violations.argmax()) << KEY_BITS
                    u, multipliers, norms = self._nudged(u, multipliers, norms, key)
            has_stiffened = bool((multipliers.strengths > strengths).any())
            if has_stiffened:  # soft springs may have passed for soft modes of the body
                self.linear.least_shift = least_shift
            if len(self.history) > max_iterations:
                break
        raise ConvergenceError(
            f"The constrained solve has reached {max_iterations} iterations, at an estimated error "
            f"of {self.history[-1].error:.1e}. Raise max_iterations, or start closer.",
            u,
            tuple(self.history),
        )

    def _with_slopes(self, u: Point, multipliers: Multipliers) -> tuple[Point, Multipliers, ByKey]:
        """Return a start near `u` at which all violated rows have a slope, and its `global_norms`.

        Raises a ValueError for a violated row that no step changes.
        """
        constraints = self.constraints
        allowed = max(self.tol, _NOISY_GAP)
        constraints.refine(u)
        scaling = self.scaling(u)
        u = off_centre(constraints, constraints.rows(u), scaling, self.problem.residual(u), allowed)
        rows = constraints.rows(u)
        scaling = self.scaling(u)
        norms = global_norms(rows, scaling.stiffness)
        require_movable(rows, scaling, norms, allowed)
        flat_keys = rows.keys[flat_rows(rows, scaling, norms)]
        if len(flat_keys):
            return self._nudged(u, multipliers, norms, int(flat_keys[0]))
        return u, multipliers, norms

    def _next_round(
        self, u: Point, multipliers: Multipliers, norms: ByKey, has_stiffened: bool
    ) -> Round:
        """Return the problem of a round from `u`. `norms` are those of the global rows."""
        arguments = self.constraints, multipliers, self.scaling(u)
        augmentation = Augmentation(*arguments, norms=norms)
        # Stiffer springs let go of rows that are barely off, and the step then overshoots.
        springs = augmentation.springs(u)
        if has_stiffened and self.unknowns.any((springs.estimates > 0) & ~springs.is_active):
            augmentation = Augmentation(*arguments, may_pull=True, norms=norms)
        return Round(self.problem, augmentation, u, self._least_units, self.tol)

    def _run(self, run: Run, problem: Round, max_iterations: int) -> Solution:
        """Run one round, and add its iterates to the history."""
        repeated = 1 if self.history else 0  # its start has ended the round before
        try:
            solution = run(problem, problem.start, max_iterations + repeated - len(self.history))
        except ConvergenceError as error:
            error.history = (*self.history, *error.history[repeated:])
            if self._control.stalled_rounds:
                cause = contradiction(problem, problem.start, self.scaling(problem.start))
                error.args = (f"{cause} {error}",)
            raise
        self.history += solution.history[repeated:]
        if len(solution.history) == 1:
            steps = self.history[-1].inner_iterations
            self.history[-1] = solution.history[0]._replace(inner_iterations=steps)
        is_minimum = solution.history[-1].energy is not None and not problem.is_cut_short
        return self._after_last_step(problem, solution) if is_minimum else solution

    def _after_last_step(self, problem: Round, solution: Solution) -> Solution:
        """Take the step within `tol` that a minimiser omits, as stiff springs magnify it."""
        u, _, at = solution
        if at is None:
            return solution
        unknowns = at.unknowns
        step = -at.inverse(unknowns.transport(u, problem.residual(u), at.u) * unknowns.free)
        if not 0 < at.scaling.error(step) <= self.tol:
            return solution
        return solution._replace(point=unknowns.exp(u, unknowns.transport(at.u, step, u)))

    def _after_round(self, problem: Round, solution: Solution) -> tuple[Multipliers, bool]:
        """Return the multipliers of the next round, and whether none is needed."""
        u = solution.point
        scaling = self.scaling(u)
        is_complete = not problem.is_cut_short and not self.constraints.refine(u)
        multipliers = problem.augmentation.updated(u)
        violations = self.constraints.rows(u).largest_of_sets(problem.distances(u, scaling))
        violation = float(violations.max())
        self.history[-1] = self.history[-1]._replace(error=max(self.history[-1].error, violation))
        is_slow = violation > FAST * self._control.violations.max()
        if is_complete and is_solved(problem, solution, scaling, self.tol, is_slow=is_slow):
            return multipliers, True
        growth = self._control.record(problem, solution, scaling, violations, self.tol)
        strengths = multipliers.strengths * growth
        if self._control.has_given_up:
            if violation > _NOISY_GAP:
                raise ConvergenceError(contradiction(problem, u, scaling), u, tuple(self.history))
            self.tol = max(self.tol, _NOISY_GAP)
            return multipliers, is_complete
        at = solution.last
        if self.constraints.has_dependent_rows and problem.is_blocked.any():
            multipliers = problem.augmentation.multipliers  # the contacts will move on
        elif self.constraints.has_dependent_rows and at is not None:
            forces = second_order_forces(at, problem.augmentation.springs(at.u))
            multipliers = multipliers._replace(forces=forces or multipliers.forces)
        return multipliers._replace(strengths=strengths), False

    def _nudged(
        self, u: Point, multipliers: Multipliers, norms: ByKey, key: int
    ) -> tuple[Point, Multipliers, ByKey]:
        """Start anew from a nearby point at which the global row `key` has a slope, if any has."""
        rows = self.constraints.rows(u)
        if not rows.is_global[rows.keys == key].any():
            return u, multipliers, norms
        scaling = self.scaling(u)
        # Under a light load, the first round gives the row a slope in the right direction.
        may_buckle = bool(self.history) or scaling.at_rounding(self.problem.residual(u))
        arguments = self.problem, self.linear, rows, scaling, key
        step, multiplier = step_along_curvature(*arguments, may_buckle=may_buckle)
        if not self.unknowns.any(step):
            return u, multipliers, norms
        step = step / max(scaling.turn(step), 1)
        moved = self.unknowns.exp(u, self.constraints.reach(u, step) * step)
        forces = np.where(rows.keys == key, multiplier, multipliers.forces.at(rows.keys))
        forces[rows.is_global & (rows.keys != key)] = 0  # they may have grown without bound
        is_global = [each.is_global for each in self.constraints.sets]
        strengths = np.where(is_global, _STRENGTH_IF_NUDGED, multipliers.strengths)
        norms = global_norms(self.constraints.rows(moved), self.scaling(moved).stiffness)
        return moved, Multipliers(ByKey(rows.keys, forces), strengths), norms

    def _finished(
        self, last: Round, solution: Solution, multipliers: Multipliers
    ) -> ConstrainedSolution:
        """Give the warnings of the `last` round, and return the outcome.

        Its history ends with the energy of the problem itself, without that of the springs.
        """
        for message in last.warnings:
            self.problem.warn(message)
        if self.history[-1].energy is not None:
            energy = self.problem.linearise(solution.point).energy
            self.history[-1] = self.history[-1]._replace(energy=energy)
        return ConstrainedSolution(solution._replace(history=tuple(self.history)), multipliers)


def enforce(
    problem: Problem,
    constraints: Constraints,
    start: Point,
    run: Run,
    linear: LinearSolver,
    tol: float,
    max_iterations: int,
    *,
    multipliers: Multipliers | None = None,
    has_energy: bool = False,
) -> ConstrainedSolution:
    """Solve `problem` under the `constraints`, by the solver `run`. Without any, just call that.

    Parameters
    ----------
    start : Point
        It may violate the constraints. No step from it passes through an obstacle.
    run : function of a problem, a start and a number of iterations
        It solves to `tol` with `linear`, and heeds `Problem.reach` and `Problem.interrupts`.
    max_iterations : int
        For all rounds together.
    multipliers : Multipliers, optional
        Those of a nearby solution, as at the load or the time before.
    has_energy : bool
        Whether `run` minimises.

    Raises
    ------
    ConvergenceError
        Also if the constraints contradict each other.
    ValueError
        If the start violates a row that no step can change.
    """
    if not constraints:
        return ConstrainedSolution(run(problem, start, max_iterations), None)
    is_local = not all(each.is_global for each in constraints.sets)
    if is_local and (problem.unknowns.slip_factors or problem.unknowns.team.is_shared):
        linear.prefer_factors()  # their multigrid knows of no springs
    rounds = _Rounds(problem, constraints, linear, tol)
    with serial_blas(), np.errstate(all="ignore"):
        if multipliers is None:
            multipliers = first_multipliers(rounds.problem, constraints, linear, start, has_energy)
        return rounds.solve(start, multipliers, run, max_iterations)


def constrained_root(
    problem: Problem,
    constraints: Constraints,
    start: Point,
    linear: LinearSolver,
    tol: float,
    max_iterations: int,
    *,
    multipliers: Multipliers | None = None,
    bar: Any = None,
) -> ConstrainedSolution:
    """Find a root of `problem` under the `constraints`: `enforce` with Newton's method."""

    def run(augmented: Problem, u: Point, iterations: int) -> Solution:
        return Newton(augmented, linear, tol, iterations, bar).run(u)

    return enforce(
        problem, constraints, start, run, linear, tol, max_iterations, multipliers=multipliers
    )
