"""An implicit stage under constraints, by the simplified Newton method.

The stage F(x) = 0 becomes F(x) = Gᵀλ, with complementarity between λ and the gaps at its end. Each
iteration solves a linear complementarity problem. Its matrix and springs may be those of an earlier
step, since the residual F − Gᵀλ and the gaps are always the true ones.

While nothing touches, the scheme's own solver takes the stage, and the result is only tested.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constrained_time.contact_matrix import (
    ContactMatrix,
    ContradictionError,
    contradiction,
    solver_for,
    stage_parts,
)
from gfe_geom.solvers.constrained_time.timeline import Timeline
from gfe_geom.solvers.constraints.stack import ByKey, Rows
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.time.equation import Motion
from gfe_geom.solvers.time.prestress import PrestressTest
from gfe_geom.solvers.time.second_order import SecondOrderEquation
from gfe_geom.solvers.time.stage_newton import (
    MATRIX_RANGE,
    SAME_SHIFT,
    STAGNANT_RATE,
    Stage,
    has_converged,
    is_poor_rate,
    trusted_fresh_rate,
)

FAILURES = (BreakdownError, ConvergenceError, *REJECTED)

_MOST_ITERATIONS = 40  # the gaps must reach `tol`, however rough the stage may be otherwise
_RTOL = 1e-3  # of each complementarity problem
_MOST_RISES = 3  # of the correction, under new matrices
_NEGLIGIBLE = 0.01  # a correction of this size needs no second to confirm it
_NOISY_GAP = 100  # times the tolerance: a violation that stalls below is the gap's own rounding


class _Iterate(NamedTuple):
    """The arguments of F, and the rows at the point where the constraints must hold."""

    motion: Motion
    inertial_force: Callable[[], Array]
    time: float
    rows: Rows


class StageSolver:
    """Solves the successive stages of one run, under the constraints of a `timeline`.

    Attributes
    ----------
    forces : ByKey
        The multipliers of the last stage, on the rows that it held.
    matrix : ContactMatrix or None
        That of the last stage, or None if the scheme's own solver took it.
    last : tuple
        The steps, the `Motion` and the residual without constraints, of the last full iteration.
    """

    last: tuple[Array, Motion, Array]

    def __init__(self, timeline: Timeline, linear: LinearSolver) -> None:
        self.timeline = timeline
        self.equation = timeline.equation
        self.unknowns = timeline.unknowns
        self.linear = solver_for(timeline.at(timeline.time), linear)
        self.forces = ByKey()
        self.matrix: ContactMatrix | None = None
        self._fresh_rate = 0.0
        self._is_worn = False

    def solve(
        self, stage: Stage, steps: Array, free: Callable[[], Array] | None, end: float | None = None
    ) -> Array:
        """Return the solution x, from the predicted `steps`. Raises one of `FAILURES`.

        Parameters
        ----------
        free : function or None
            Returns the solution without constraints.
        end : float, optional
            For a midpoint rule, the time at which the constraints hold, at the steps 2 x.
        """
        timeline = self.timeline
        unknowns = self.unknowns
        is_free = not (timeline.has_equalities or unknowns.any(len(self.forces.keys) > 0))
        try:
            if is_free and free is not None:
                self.matrix = None
                steps = free()
                at = self._iterate(stage, steps, end)
                timeline.require_passage(at.time, at.rows.point)
                lacks_rows = timeline.refine(at.time, at.rows.point)
                if not (lacks_rows or unknowns.any(at.rows.values < -timeline.rounding(at.rows))):
                    return steps
            return self._solve_from(stage, steps, end)
        except FAILURES:
            self.matrix = None
            self.forces = timeline.forces
        # The prediction may lie beyond an obstacle, but the old state is on the right side.
        time = stage.trial(steps).motion.time if end is None else end
        safe = unknowns.log(stage.origin, timeline.carried_along(time))
        steps = np.where(unknowns.free, safe if end is None else safe / 2, steps)
        try:
            return self._solve_from(stage, steps, end)
        except BaseException:
            self.matrix = None
            self.forces = timeline.forces
            raise

    def _iterate(self, stage: Stage, steps: Array, end: float | None) -> _Iterate:
        motion, inertial_force, _ = stage.trial(steps)
        time = motion.time if end is None else end
        point = motion.point if end is None else self.unknowns.exp(stage.origin, 2 * steps)
        return _Iterate(motion, inertial_force, time, self.timeline.at(time).rows(point))

    def _moved(self, point: Point, vector: Array, other: Point) -> Array:
        if point is other:
            return vector
        return self.unknowns.transport(point, vector, other) * self.unknowns.free

    def _renew(self, stage: Stage, at: _Iterate) -> ContactMatrix:
        """Assemble the matrix of `at`, with springs on the rows that are held or violated."""
        self.matrix = None
        motion = at.motion
        parts = stage_parts(self.equation, motion, stage.lag, not self.linear.direct)
        matrix = ContactMatrix(self.timeline.at(motion.time), self.linear, motion.point, *parts)
        keys = matrix.rows.keys
        violated = at.rows.keys[self.timeline.violations(at.rows) > 0]
        held = np.intersect1d(np.union1d(self.forces.keys, violated), at.rows.keys)
        matrix.hold(matrix.rows.is_equality | np.isin(keys, held), self.forces.at(keys))
        is_stuck = ~np.isin(at.rows.keys, keys[matrix.is_movable])
        names = at.rows.describe(is_stuck * self.timeline.violations(at.rows))
        if names:
            raise ContradictionError(contradiction(names[:1]))
        self.matrix = matrix
        self._is_worn = False
        return matrix

    def _reusable(self, stage: Stage) -> ContactMatrix | None:
        """Return the last matrix, inverted for this `stage`, if it is likely to serve."""
        matrix = self.matrix
        if matrix is None or self._is_worn:
            return None
        shift = stage.lag ** (-2 if isinstance(self.equation, SecondOrderEquation) else -1)
        if not 1 / MATRIX_RANGE < shift / matrix.assembled_shift < MATRIX_RANGE:
            return None
        if not abs(matrix.shift / shift - 1) < SAME_SHIFT:
            matrix.invert(shift)
        return matrix

    def _correction(
        self, matrix: ContactMatrix, at: _Iterate, residual: Array | None, share: float
    ) -> Array | None:
        """Return the Newton step at the matrix's point, and update `forces`.

        Without a `residual`, the step only closes the gaps. The gaps change by G x / `share`. The
        result is None if an old matrix lacks springs, or has too many.
        """
        timeline = self.timeline
        point = at.motion.point
        keys = matrix.rows.keys
        ends = at.rows
        is_present = np.isin(keys, ends.keys)
        is_lacking = (timeline.violations(ends) > 0) & ~np.isin(ends.keys, keys[matrix.is_movable])
        if self.unknowns.any(is_lacking) or self.unknowns.any(matrix.is_held & ~is_present):
            return None
        forces = self.forces.at(keys) * matrix.is_held
        if residual is None:
            residual = np.zeros(self.unknowns.free.shape)
        else:
            here = timeline.at(at.motion.time).rows(point)
            residual = residual - here.force(ByKey(keys, forces).at(here.keys))
        scale = share * matrix.slope_ratios(ends)
        gaps = np.where(is_present, scale * ends.values_of(keys), np.inf)
        found = matrix.complementary(
            self._moved(point, residual, matrix.point),
            gaps,
            forces,
            scale * ByKey(ends.keys, timeline.rounding(ends)).at(keys),
            _RTOL,
            may_switch=matrix.point is point,
        )
        if found is None:
            return None
        self.forces = ByKey(keys[matrix.is_held], found[1][matrix.is_held])
        return found[0]

    def _newton_step(
        self,
        stage: Stage,
        at: _Iterate,
        steps: Array,
        matrix: ContactMatrix | None,
        share: float,
        *,
        is_balanced: bool,
    ) -> tuple[ContactMatrix, bool, Array]:
        """Return the matrix that has served, whether it is new, and the corrected `steps` of `at`.

        If the forces are balanced, the step only closes the gaps. For `share`, see `_correction`.
        """
        residual = None
        if not is_balanced:
            residual = self.equation.residual(at.motion) + at.inertial_force()
            self.last = steps, at.motion, residual
        correction = None if matrix is None else self._correction(matrix, at, residual, share)
        is_fresh = correction is None
        if matrix is None or correction is None:
            matrix = self._renew(stage, at)
            correction = self._correction(matrix, at, residual, share)
            assert correction is not None
        correction = self._moved(matrix.point, correction, stage.origin)
        return matrix, is_fresh, matrix.without_rounding(steps + correction, self.last[2])

    def _solve_from(self, stage: Stage, steps: Array, end: float | None) -> Array:
        """Iterate until the forces balance, and then on the gaps alone until those are closed."""
        timeline = self.timeline
        unknowns = self.unknowns
        share = 1.0 if end is None else 0.5
        matrix = self._reusable(stage)
        is_balanced = not unknowns.count
        was_fresh = False
        previous = np.inf
        rate = 0.0
        rises = 0
        prestress = PrestressTest(unknowns, stage.origin, stage.extent)
        for _ in range(_MOST_ITERATIONS):
            at = self._iterate(stage, steps, end)
            if is_balanced and timeline.refine(at.time, at.rows.point):
                matrix = None
                is_balanced = not unknowns.count
                previous = np.inf
                continue
            slack = _NOISY_GAP if rate >= STAGNANT_RATE else 1.0
            violations = timeline.violations(at.rows, self.forces.keys, slack)
            if is_balanced and not unknowns.any(violations):
                timeline.require_passage(at.time, at.rows.point)
                return steps
            if not unknowns.count:
                raise ContradictionError(contradiction(at.rows.describe(violations)))
            matrix, is_fresh, corrected = self._newton_step(
                stage, at, steps, matrix, share, is_balanced=is_balanced
            )
            correction = corrected - steps
            steps = corrected
            size = stage.size(correction * ~matrix.multipliers, steps)
            if is_fresh and not is_balanced and size < np.inf:
                held = matrix.rows.force(self.forces.at(matrix.rows.keys))
                if prestress.rejects(matrix, (self.last[2] - held) * unknowns.free):
                    matrix = None
                    previous = np.inf
                    continue
            rate = size / previous if previous else 0.0
            rises += is_fresh and rate > 1 and size > stage.slack
            if not size < np.inf or rises > _MOST_RISES:
                break
            is_measured = previous < np.inf
            is_close = size <= _NEGLIGIBLE or (is_measured and has_converged(size, rate))
            has_met_rounding = rate >= STAGNANT_RATE and size <= (stage.slack if is_fresh else 1)
            is_last = is_close or has_met_rounding
            # A first step on the gaps that is long has upset the balance again.
            is_balanced = size <= stage.slack if is_balanced else is_last
            if was_fresh and not is_fresh:
                self._fresh_rate = trusted_fresh_rate(rate) * is_measured
            if is_poor_rate(rate, self._fresh_rate) and size > _NEGLIGIBLE:
                self._is_worn = True
                matrix = None if not is_balanced else matrix
            was_fresh = is_fresh
            previous = size
        raise BreakdownError("Newton's method does not converge under the constraints")
