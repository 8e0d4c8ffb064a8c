"""The nonlinear equation of an implicit time step, by the simplified Newton method.

The matrix is reused over many steps, and the iteration stops by its observed rate of contraction,
as in Hairer and Wanner, *Solving Ordinary Differential Equations II*, 1996.

See docs/theory.md#backward-differences.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.time.equation import Equation, Motion
from gfe_geom.solvers.time.error_weights import ErrorWeights
from gfe_geom.solvers.time.iteration_matrix import IterationMatrix
from gfe_geom.solvers.time.prestress import PrestressTest

# Rates of contraction: the length of one correction over that of the one before.
_BEST_RATE = 0.02  # a lower one is not trusted to last
_POOR_RATE = 0.15  # a matrix that contracts more slowly is renewed,
_RENEWAL_GAIN = 1.5  # unless a new one did no better by this factor,
_POOREST_FRESH_RATE = 0.3  # or did worse than this itself
_NONLOCAL_RATE = 0.4  # a new matrix that contracts more slowly lacks its nonlocal part
_TRUSTED_RATE = 0.5  # up to this, one iteration may do without a second to confirm it
_DIVERGENT_RATE = 0.7
_AGEING = 1.07  # for each step that does not measure the rate
# An old matrix that contracts this fast is exact, as in a linear equation. That is soon in doubt.
_EXACT = 1e-8
_EXACT_AGEING = 3

# A correction with an excess below the second number is rounding, and with a fresh matrix, below
# the first.
_ROUNDING_IF_FRESH, _ROUNDING = 1e-3, 1e-9
_LONGEST_TURN = 1.0  # radians; an iterate that is further from the prediction has diverged

# Factors by which the shift may change.
_SAME_SHIFT = 1e-3  # before the matrix is inverted anew
_HIERARCHY_RANGE = 4  # before multigrid needs a new hierarchy
_MATRIX_RANGE = 100  # before the matrix is assembled anew, since ∂F/∂u is then lost in rounding

# Where matrices are prestressed, each correction gets a new one.
_MOST_MATRICES = 10  # in one solve: about two for each bend, since its stretch has to go first
_FULL_SOLVES = 20  # so many later solves do the same, since an old matrix would only add noise

_NEGLIGIBLE_CHANGE = 1e-3  # the excess by which a change of F moves a step, if it is only rounding


class IterationLimits(NamedTuple):
    """How well the equation of a step is solved.

    Attributes
    ----------
    excess : float
        The share of the allowed error that the iteration may leave of its own.
    aim : float
        The share at which it stops while it still contracts. It is no larger than `excess`.
    most_iterations : int
        Beyond that, a new matrix or a shorter step is cheaper.
    detects_linearity : bool
        Whether to trust a matrix that has proved exact. Only a poor prediction needs that.
    """

    excess: float
    aim: float
    most_iterations: int
    detects_linearity: bool


class _Stage(NamedTuple):
    """The arguments of `SimplifiedNewton.solve`."""

    guess: Motion
    corrected: Callable[[Array], Motion]
    shift: float
    share_of_run: float
    tolerance: IterationLimits


class SimplifiedNewton:
    """Solves F(t, exp z, v + c z) = 0 for the step z from a predicted motion (t, u, v).

    While the iteration is known to contract fast, one residual is enough, and the time step is
    linearly implicit. That knowledge ages, so every few steps a second iteration measures the rate.
    The matrix is renewed when the rate is poor. Until then, residuals are transported to its state
    and corrections back. Nonlocal terms stay out of the matrix until they prove stiff. Where
    matrices are prestressed (`prestress.py`), it turns into the full Newton method.
    """

    def __init__(
        self, equation: Equation, linear: LinearSolver, weights: ErrorWeights, may_sweep: bool
    ) -> None:
        self.equation = equation
        self.unknowns = equation.unknowns
        self.linear = linear
        self.weights = weights
        self._may_sweep = may_sweep
        self._matrix: IterationMatrix | None = None
        self._rate = 1.0
        self._rate_was_measured = False  # in the last solve
        self._fresh_rate = 0.0  # that of the matrix when it was new
        self._nonlocal_below = 0.0  # the shift below which nonlocal terms are stiff
        self._hierarchy_shift = 0.0  # the shift for which multigrid was built
        self._is_worn = False  # whether the matrix has contracted too slowly to be used again
        self._full_solves_due = 0
        self._last_residual: tuple[Motion, Array] | None = None

    def equation_has_changed(self) -> bool:
        """Return whether the last residual is now different, by enough to matter to its step."""
        if self._last_residual is None:
            return False
        at, before = self._last_residual
        matrix = self._matrix
        try:
            change = self.equation.residual(at) - before
            if not self.unknowns.any(change != 0):
                return False
            if matrix is None or not matrix.shift:
                return True
            change = self.unknowns.transport(at.point, change, matrix.point)
            effect = matrix.solve(change, with_nonlocal_part=False)
        except (BreakdownError, *REJECTED):
            return True
        return self.weights.excess(effect) > _NEGLIGIBLE_CHANGE

    @property
    def matrix(self) -> IterationMatrix | None:
        """The last that was used."""
        return self._matrix

    def forget_matrix(self) -> None:
        """Assemble a new matrix in the next solve."""
        self._matrix = None

    def solve(
        self,
        guess: Motion,
        corrected: Callable[[Array], Motion],
        shift: float,
        share_of_run: float,
        tolerance: IterationLimits,
    ) -> Array:
        """Return z, ``(n, dim)``, for the shift c. The error weights are prepared for the step.

        `corrected` gives the motion for any z. To first order, that is (t, exp z, v + c z).
        Raises a `BreakdownError`, or one of `exceptions.REJECTED`.
        """
        if not self.unknowns.count:
            self.weights.prepare(guess.point, guess.velocity / shift, share_of_run)
            return np.zeros(guess.velocity.shape)
        stage = _Stage(guess, corrected, shift, share_of_run, tolerance)
        matrix = self._matrix
        if matrix is not None and self._can_reuse(matrix, shift):
            try:
                steps = self._iterate(matrix, stage)
            except (BreakdownError, *REJECTED):
                pass
            else:
                is_poor = self._rate > max(_POOR_RATE, _RENEWAL_GAIN * self._fresh_rate)
                if self._rate_was_measured and is_poor:
                    self._is_worn = True
                    self._rate = self._fresh_rate
                return steps
        del matrix  # frees its memory before the next one is assembled
        return self._solve_with_new_matrix(stage)

    def _hierarchy_serves(self, shift: float) -> bool:
        built_for = self._hierarchy_shift
        return built_for / _HIERARCHY_RANGE < shift < _HIERARCHY_RANGE * built_for

    def _can_reuse(self, matrix: IterationMatrix, shift: float) -> bool:
        # Without a shift, its last inversion has failed.
        if self._is_worn or self._full_solves_due or not matrix.shift:
            return False
        if not (self.linear.direct or matrix.is_swept):
            return self._hierarchy_serves(shift)
        assembled = matrix.assembled_shift
        return assembled / _MATRIX_RANGE < shift < _MATRIX_RANGE * assembled

    def _assemble(self, at: Motion, shift: float) -> IterationMatrix:
        """Assemble and invert a new matrix."""
        self._matrix = None
        jacobian = self.equation.jacobian(at, shift, self.linear.needs_surrogate)
        parts = jacobian, self.equation.mass(at)
        matrix = IterationMatrix(
            self.unknowns, self.linear, at.point, parts, shift, self._may_sweep
        )
        self._matrix = matrix
        self._invert(matrix, shift)
        return matrix

    def _invert(self, matrix: IterationMatrix, shift: float) -> None:
        matrix.invert(shift)
        self.weights.learn_from_matrix(matrix.stiffness, matrix.multipliers)

    def _full_newton(self, stage: _Stage, prestress: PrestressTest, is_spoilt: bool) -> Array:
        """Solve with a new matrix for each correction, beginning with the one at hand.

        `is_spoilt` is what `prestress` has said of that one. Only a small correction from a matrix
        that passes the test ends the iteration.
        """
        weights = self.weights
        guess, corrected, shift, share_of_run, tolerance = stage
        at = guess
        steps = np.zeros(guess.velocity.shape)
        has_met_prestress = False
        for iteration in range(_MOST_MATRICES):
            if iteration:
                has_met_prestress |= is_spoilt
                at = corrected(steps)
                is_spoilt = prestress.rejects(self._assemble(at, shift), self._residual(at))
            correction = self._correction(at, stage, with_nonlocal_part=True)
            steps = steps - correction
            if not weights.scaling.turn(steps) <= _LONGEST_TURN:
                break
            weights.prepare(guess.point, guess.velocity / shift + steps, share_of_run)
            excess = weights.excess(correction)
            if has_met_prestress and excess > _ROUNDING_IF_FRESH:  # the equation is not linear
                self._full_solves_due = _FULL_SOLVES
            if not is_spoilt and excess <= tolerance.aim:
                return steps
        self._matrix = None
        raise BreakdownError("the equation of the step is not solved")

    def _solve_with_new_matrix(self, stage: _Stage) -> Array:
        shift = stage.shift
        self._matrix = None
        self._is_worn = False
        self._rate = 1.0
        if not self._hierarchy_serves(shift):
            self.linear.forget()
            self._hierarchy_shift = shift
        matrix = self._assemble(stage.guess, shift)
        prestress = PrestressTest(self.unknowns, stage.guess.point, self.weights.extent)
        is_spoilt = prestress.rejects(matrix, self._residual(stage.guess))
        if is_spoilt or self._full_solves_due:
            del matrix
            self._full_solves_due = max(self._full_solves_due - 1, 0)
            return self._full_newton(stage, prestress, is_spoilt)
        omits_nonlocal = matrix.has_nonlocal_part and shift >= self._nonlocal_below
        try:
            steps = self._iterate(matrix, stage)
        except BreakdownError:
            if not (omits_nonlocal and matrix.shift):
                raise
            self._nonlocal_below = 2 * shift
            steps = self._iterate(matrix, stage)
        if omits_nonlocal and self._rate > _NONLOCAL_RATE:
            self._nonlocal_below = 2 * shift
        self._fresh_rate = min(self._rate, _POOREST_FRESH_RATE)
        return steps

    def _residual(self, at: Motion) -> Array:
        if self._last_residual is None or self._last_residual[0] is not at:
            self._last_residual = at, self.equation.residual(at)
        return self._last_residual[1]

    def _correction(self, at: Motion, stage: _Stage, *, with_nonlocal_part: bool) -> Array:
        """Return the matrix's inverse times the residual of `at`, in the frames of the guess."""
        unknowns = self.unknowns
        matrix = self._matrix
        assert matrix is not None
        residual = self._residual(at)
        if at.point is not matrix.point:
            residual = unknowns.transport(at.point, residual, matrix.point)
        correction = matrix.solve(residual, with_nonlocal_part=with_nonlocal_part)
        centre = stage.guess.point
        if centre is not matrix.point:
            correction = unknowns.transport(matrix.point, correction, centre) * unknowns.free
        return correction

    def _iterate(self, matrix: IterationMatrix, stage: _Stage) -> Array:
        weights = self.weights
        guess, corrected, shift, share_of_run, tolerance = stage
        if not abs(matrix.shift / shift - 1) < _SAME_SHIFT:
            self._invert(matrix, shift)
        is_fresh = matrix.point is guess.point
        at = guess
        steps = np.zeros(guess.velocity.shape)
        previous_excess = 0.0
        good_rate = None  # that at which the iterate first met the tolerance
        for iteration in range(tolerance.most_iterations):
            is_stiff = shift < self._nonlocal_below
            correction = self._correction(at, stage, with_nonlocal_part=is_stiff)
            steps = steps - correction
            if iteration == 0:
                weights.prepare(guess.point, guess.velocity / shift + steps, share_of_run)
            excess = weights.excess(correction)
            self._rate_was_measured = measured = iteration > 0
            if measured:
                self._rate = max(excess / previous_excess, _BEST_RATE)
                is_exact = not is_fresh and iteration == 1 and excess < _EXACT * previous_excess
                if is_exact and tolerance.detects_linearity and previous_excess > 1:
                    self._rate = _EXACT
            elif self._rate < _BEST_RATE:
                self._rate = max(_EXACT_AGEING * self._rate, abs(matrix.shift / shift - 1))
            else:
                self._rate = min(_AGEING * self._rate, 1.0)
            # The corrections still to come sum to excess · rate / (1 - rate).
            is_known = self._rate < (1 if measured else _TRUSTED_RATE)
            remaining = excess * self._rate / (1 - self._rate) if is_known else np.inf
            if remaining <= tolerance.aim:
                return steps
            if good_rate is not None and self._rate > _TRUSTED_RATE:  # it has met rounding
                self._rate = good_rate
                return steps
            if measured and remaining <= tolerance.excess:
                if iteration == tolerance.most_iterations - 1:
                    return steps
                good_rate = good_rate or self._rate
            elif measured and excess < (_ROUNDING_IF_FRESH if is_fresh else _ROUNDING):
                self._rate = min(self._rate, _POOR_RATE)  # a ratio of rounding errors says nothing
                return steps
            diverges = (measured and self._rate > _DIVERGENT_RATE) or not excess < np.inf
            if diverges or weights.scaling.turn(steps) > _LONGEST_TURN:
                break
            previous_excess = excess + 1e-300
            at = corrected(steps)
        self._rate = 1.0
        raise BreakdownError("the equation of the step is not solved")
