"""The nonlinear equation of a step with inertia, by Newton's method on the positions alone.

Velocity and acceleration are functions of the position, so the matrix is K + C / γ + M / γ², for
the stiffness K, the friction C, the mass M and a lag γ. It leaves out the gyroscopic terms, which
are smaller by the angle that a node turns in the time γ.

A matrix is reused while it contracts well. In a slender body it does not, since a small rotation
misdirects the large forces of its stiff terms. It is then renewed for each solve.
The force of inertia is costly, and nearly linear. So it follows M while that is known to be enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.linear.operator import Operator
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.time.equation import Motion
from gfe_geom.solvers.time.iteration_matrix import IterationMatrix, parts_with_inertia
from gfe_geom.solvers.time.prestress import PrestressTest
from gfe_geom.solvers.time.second_order import SecondOrderEquation

# Rates of contraction: the length of one correction over that of the one before.
_BEST_RATE = 1e-3  # a lower one is not trusted to last
_POOR_RATE = 0.1  # a matrix that contracts more slowly is renewed,
_RENEWAL_GAIN = 2  # unless a new one did no better by this factor
STAGNANT_RATE = 0.5  # from here on, the next corrections outweigh the last
_DIVERGENCE = 3  # from the third correction on; the second may overshoot in a slender body
_LEAST_NONLINEARITY = 1e-4  # of the force of inertia: a lower one is not trusted to last
_AGEING = 1.1  # for each solve that does not measure the rate
_AGEING_IF_OLD = 1.5  # the same with an old matrix, which gets worse as the state moves on
_LONG_SERVICE = 12  # solves; if old matrices have served so many, their failure is no bad sign
_LONGEST_PAUSE = 256  # solves between two tries of an old matrix, when those keep failing
_SAME_FRAMES = 0.03  # within a stage, M is reused while a probe changes by less in transport
SAME_SHIFT = 1e-3  # by this share 1 / γ² may change before the matrix is inverted anew
MATRIX_RANGE = 4  # by this factor it may change before the matrix, and multigrid, are built anew


def has_converged(size: float, rate: float) -> bool:
    """Tell whether the corrections to come, which sum to `size` · rate / (1 - rate), are small."""
    return rate < STAGNANT_RATE and size * rate <= 1 - rate


def trusted_fresh_rate(rate: float) -> float:
    """Return the `rate` of a new matrix, but so low that an old one which stagnates is poor."""
    return min(rate, STAGNANT_RATE / _RENEWAL_GAIN)


def is_poor_rate(rate: float, fresh_rate: float) -> bool:
    """Tell whether a matrix with this `rate` should be renewed, if new ones have `fresh_rate`."""
    return rate > max(_POOR_RATE, _RENEWAL_GAIN * fresh_rate)


class Trial(NamedTuple):
    """An iterate: the arguments of F, and a function for the force of inertia ``(n, dim)``.

    If the `acceleration` is given, in the frames of the origin, M times it may stand in.
    """

    motion: Motion
    inertial_force: Callable[[], Array]
    acceleration: Array | None = None


class Stage(NamedTuple):
    """One equation, for the steps x ``(n, dim)`` in normal coordinates about `origin`.

    Attributes
    ----------
    extent : array, ``(dim,)``
        The largest spread of each factor in space and time so far: see `Travel`.
    lag : float
        γ. To first order, the velocity changes by x / γ and the acceleration by x / γ².
    trial : function of x
    size : function of a correction and the corrected x
        The length of the correction, over the error that the iteration may leave. It raises a
        `BreakdownError` if x has gone astray.
    slack : float
        The size that is accepted if rounding stops the iteration.
    most_iterations : int
    negligible_share : float
        If the force of inertia was M times the acceleration up to this share, as in a slender body,
        the rest is left out. A stage with zero here has the whole force, and measures that share.
    least_rate : float
        No faster contraction is relied on, whatever has been measured.
    """

    origin: Point
    extent: Array
    lag: float
    trial: Callable[[Array], Trial]
    size: Callable[[Array, Array], float]
    slack: float
    most_iterations: int
    negligible_share: float = 0.0
    least_rate: float = 0.0


class _LinearInertia(NamedTuple):
    """The force of inertia at `point`, which has followed M over corrections of this total size."""

    point: Point
    force: Array
    distance: float
    is_exact: bool


class StageNewton:
    """Solves the successive stages of one run. It stops by its observed rate of contraction.

    Attributes
    ----------
    matrix : IterationMatrix or None
        The last that was used.
    """

    def __init__(
        self, equation: SecondOrderEquation, linear: LinearSolver, may_sweep: bool
    ) -> None:
        self.equation = equation
        self.unknowns = equation.unknowns
        self.linear = linear
        self.matrix: IterationMatrix | None = None
        self._may_sweep = may_sweep
        self._hierarchy_shift = 0.0
        self._rate = 1.0  # of the first two corrections, where it was last measured
        self._size_at_rate = 1.0  # that of the first of them
        self._fresh_rate = 0.0  # the same for the last new matrix
        # What M misses of a change in the force of inertia, relative to the correction behind it.
        self._nonlinearity = 1.0
        self._gyroscopic_share = np.inf
        self._pause = 0  # the number of solves that are still to begin with a new matrix
        self._next_pause = 1
        self._last: tuple[Stage, Array, Array] | None = None

    def forget_matrix(self) -> None:
        """Assemble a new matrix in the next solve."""
        self.matrix = None

    def equation_has_changed(self) -> bool:
        """Return whether the last residual is now different, by enough to matter to its stage."""
        if self._last is None or self.matrix is None:
            return True
        stage, steps, before = self._last
        try:
            trial = stage.trial(steps)
            change = self.equation.residual(trial.motion) + trial.inertial_force() - before
            effect = self._solve(trial.motion.point, change, stage.origin)
            return stage.size(effect, steps) > _BEST_RATE
        except (BreakdownError, *REJECTED):
            return True

    def filtered(self, origin: Point, errors: list[Array]) -> list[Array]:
        """Return what remains after a stage of each of these `errors`, in the frames of `origin`.

        The filter (K + C / γ + M / γ²)⁻¹ (C / γ + M / γ²) passes slow modes, and removes those that
        are stiff or have no mass. For such filtered error estimates, see Hairer and Wanner,
        *Solving Ordinary Differential Equations II*, 1996.
        """
        matrix = self.matrix
        assert matrix is not None
        friction = self.equation.mass(self._motion) if self.equation.has_friction else None
        results = []
        for error in errors:
            error = self.unknowns.transport(origin, error, matrix.point)
            force = matrix.shift * (matrix.mass @ error)
            if friction is not None:
                force += matrix.shift**0.5 * (friction @ error)
            results.append(self._solve(matrix.point, force * self.unknowns.free, origin))
        return results

    def solve(self, stage: Stage, steps: Array) -> Array:
        """Return the solution x, from a predicted one.

        Raises a `BreakdownError`, or one of `exceptions.REJECTED`.
        """
        if not self.unknowns.count:
            return steps
        shift = stage.lag**-2
        built_for = self._hierarchy_shift
        if not built_for / MATRIX_RANGE < shift < MATRIX_RANGE * built_for:
            self.linear.forget()
            self._hierarchy_shift = shift
            self.matrix = None
        self._pause -= 1
        matrix = self.matrix
        if matrix is not None and self._pause < 0:
            if self._pause == -1:  # the rate so far is that of new matrices
                self._rate = 1.0
            try:
                if not abs(matrix.shift / shift - 1) < SAME_SHIFT:
                    matrix.invert(shift)
                return self._iterate(stage, steps, is_fresh=False)
            except (BreakdownError, *REJECTED):
                self._pause_reuse()
        del matrix  # frees its memory before the next one is assembled
        try:
            return self._iterate(stage, steps, is_fresh=True)
        except BaseException:
            self.matrix = None
            self._rate = 1.0
            raise

    def _pause_reuse(self) -> None:
        """Begin the next solves with new matrices: the more, the sooner an old one has failed."""
        has_served = self._pause < -_LONG_SERVICE
        self._next_pause = 1 if has_served else min(8 * self._next_pause, _LONGEST_PAUSE)
        self._pause = self._next_pause - 1
        self._rate = 1.0

    def _mass_serves(self, point: Point) -> bool:
        """Return whether the frames at `point` are nearly those of the matrix. They may jump."""
        assert self.matrix is not None
        probe = np.broadcast_to(
            np.sqrt(np.arange(self.unknowns.free.shape[1]) + 2.0), self.unknowns.free.shape
        )
        probe = probe * self.unknowns.free
        change = self._moved(self.matrix.point, probe, point) - probe
        return self.unknowns.max(np.abs(change)) < _SAME_FRAMES

    def _renew(self, motion: Motion, lag: float, is_same_stage: bool) -> Array:
        """Assemble and invert the matrix at `motion`, and return F there."""
        mass = None
        if is_same_stage and self.matrix and self.linear.direct and self._mass_serves(motion.point):
            mass = Operator(self.matrix.mass)
        self.matrix = None
        shift = lag**-2
        with_surrogates = self.linear.needs_surrogate
        system = self.equation.linearise(motion, 1 / lag, with_surrogates)
        mass = mass or self.equation.inertia(motion.time, motion.point, with_surrogates)
        parts = parts_with_inertia(system.jacobian, mass, shift)
        matrix = IterationMatrix(
            self.unknowns, self.linear, motion.point, parts, shift, self._may_sweep
        )
        matrix.invert(shift)
        self.matrix = matrix
        self._motion = motion
        return system.residual

    def _moved(self, point: Point, vector: Array, other: Point) -> Array:
        return vector if point is other else self.unknowns.transport(point, vector, other)

    def _solve(self, point: Point, residual: Array, origin: Point) -> Array:
        """Return the inverse of the matrix times a `residual` at `point`, at `origin`."""
        matrix = self.matrix
        assert matrix is not None
        solution = matrix.solve(self._moved(point, residual, matrix.point), with_nonlocal_part=True)
        return self._moved(matrix.point, solution, origin) * self.unknowns.free

    def _size(self, stage: Stage, correction: Array, steps: Array) -> float:
        """Return the size without Lagrange multipliers, which do not affect the next step."""
        assert self.matrix is not None
        return stage.size(correction * ~self.matrix.multipliers, steps)

    def _inertial_force(
        self, stage: Stage, trial: Trial, steps: Array, linear: _LinearInertia | None
    ) -> _LinearInertia:
        """Return the force of inertia of `trial`: the `linear` one if that is close enough."""
        point = trial.motion.point
        if linear is None:
            self._nonlinearity = min(_AGEING * self._nonlinearity, 1.0)
            assert self.matrix is not None
            if trial.acceleration is None or point is not self.matrix.point:
                self._gyroscopic_share = np.inf
                return _LinearInertia(point, trial.inertial_force(), 0.0, is_exact=True)
            if stage.negligible_share and self._gyroscopic_share < stage.negligible_share:
                force = self._mass_times(stage.origin, trial.acceleration)
                return _LinearInertia(point, force, 0.0, is_exact=False)
            force = trial.inertial_force()
            if not stage.negligible_share:
                self._measure_gyroscopic_share(stage, steps, force, trial.acceleration)
            return _LinearInertia(point, force, 0.0, is_exact=True)
        expected = self._moved(linear.point, linear.force, point) * self.unknowns.free
        if max(self._nonlinearity, stage.least_rate) * linear.distance < STAGNANT_RATE:
            return _LinearInertia(point, expected, linear.distance, is_exact=False)
        force = trial.inertial_force()
        missed = self._size(stage, self._solve(point, force - expected, stage.origin), steps)
        self._nonlinearity = max(missed / linear.distance, _LEAST_NONLINEARITY)
        return _LinearInertia(point, force, 0.0, is_exact=True)

    def _mass_times(self, origin: Point, steps: Array) -> Array:
        """Return M times `steps`, which are in the frames of `origin`, in those of the matrix."""
        matrix = self.matrix
        assert matrix is not None
        return self.unknowns.free * (matrix.mass @ self._moved(origin, steps, matrix.point))

    def _measure_gyroscopic_share(self, stage: Stage, steps: Array, force: Array, a: Array) -> None:
        """Compare the `force` of inertia at the matrix's point with M `a`, by their effects."""
        assert self.matrix is not None
        point = self.matrix.point
        part, whole = (
            self._size(stage, self._solve(point, each, stage.origin), steps)
            for each in (force - self._mass_times(stage.origin, a), force)
        )
        self._gyroscopic_share = part / whole if whole > 0 else np.inf

    def _expected_rate(self, size: float) -> float:
        """Return the rate after a first correction of this `size`, as for quadratic convergence."""
        return max(self._rate * size / self._size_at_rate, self._rate, self._nonlinearity)

    def _note_rate(
        self, iteration: int, size: float, previous: float, *, is_fresh: bool, is_renewed: bool
    ) -> float:
        """Record a correction of this `size` after the `previous`, and return the rate to expect.

        `is_fresh` tells whether this stage has assembled a matrix, and `is_renewed` whether this
        `iteration` has.
        """
        if iteration == 0:
            self._rate = min((_AGEING if is_fresh else _AGEING_IF_OLD) * self._rate, 1.0)
            return self._expected_rate(size)
        rate = size / previous
        if is_renewed and rate < STAGNANT_RATE and self._rate < 1:
            rate = min(rate, self._expected_rate(size))
        if iteration == 1 and is_renewed:  # the first matrix has gone untested
            self._rate = max(self._rate / _RENEWAL_GAIN, _BEST_RATE)
        elif iteration == 1:
            self._rate = max(rate, _BEST_RATE)
            self._size_at_rate = previous
            if is_fresh:
                self._fresh_rate = trusted_fresh_rate(rate)
        return rate

    def _iterate(self, stage: Stage, steps: Array, is_fresh: bool) -> Array:
        """Iterate from `steps`. Unless it starts with a new matrix, give up if that would pay."""
        renew = is_fresh
        previous = 0.0
        inertia = None
        has_new_mass = False
        prestress = PrestressTest(self.unknowns, stage.origin, stage.extent)
        iteration = 0  # since the last prestressed matrix, whose correction tells of no rate
        for _ in range(stage.most_iterations):
            trial = stage.trial(steps)
            motion = trial.motion
            if renew:
                force = self._renew(motion, stage.lag, has_new_mass)
                has_new_mass = True
            else:
                force = self.equation.residual(motion)
            matrix = self.matrix
            assert matrix is not None
            inertia = self._inertial_force(stage, trial, steps, inertia)
            residual = force + inertia.force
            if inertia.is_exact:
                self._last = stage, steps, residual
            solution = self._solve(motion.point, residual, matrix.point)
            correction = self._moved(matrix.point, solution, stage.origin) * self.unknowns.free
            steps = steps - correction
            size = self._size(stage, correction, steps)
            if renew and size < np.inf and prestress.rejects(matrix, residual):
                iteration = 0
                inertia = None
                continue
            has_diverged = iteration > 1 and size > _DIVERGENCE * max(previous, stage.slack)
            if has_diverged or not size < np.inf:
                break
            rate = self._note_rate(iteration, size, previous, is_fresh=is_fresh, is_renewed=renew)
            if size <= _BEST_RATE or has_converged(size, max(rate, stage.least_rate)):
                return steps
            is_poor = iteration > 0 and is_poor_rate(rate, self._fresh_rate)
            has_met_rounding = iteration > 0 and rate >= STAGNANT_RATE and size <= stage.slack
            if has_met_rounding and (renew or size <= 1):
                return steps
            if is_fresh:
                # A new matrix is no help against what it leaves out, nor while the rate is unknown.
                is_known = iteration > 0 or self._rate < 1
                poor = _POOR_RATE if iteration else STAGNANT_RATE
                is_slow = rate > max(poor, 2 * self._nonlinearity)
                renew = is_known and (is_slow or has_met_rounding)
            elif is_poor and rate >= STAGNANT_RATE:
                break
            elif is_poor:
                self._pause_reuse()
                renew = is_fresh = True
            previous = size
            iteration += 1
            force = self._moved(motion.point, inertia.force, matrix.point)
            force = force - matrix.shift * (matrix.mass @ solution)
            inertia = _LinearInertia(matrix.point, force, inertia.distance + size, is_exact=False)
        raise BreakdownError("Newton's method does not converge")
