"""The implicit midpoint rule with thermal noise, for an equation of first order.

The half step x from the old state solves F(t, exp x, 2 x / Δt) = f, for a random force f that is
drawn at the old state. On a linear equation this keeps the Gibbs measure exactly, at any step.

A friction that depends on the state needs the drift kT div A⁻¹. Where A is symmetric, evaluating
it at the midpoint supplies all of that, as in Fixman's method. The rest is added by a random finite
difference: see Delong and others, *Brownian dynamics without Green's functions*, 2014, and
docs/theory.md#thermal-noise.

A step uses nothing from earlier ones that could change its result, so a restart repeats it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.linear.operator import Action
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.scaling import ROUNDING_GROWTH
from gfe_geom.solvers.time.bath import Bath, Friction
from gfe_geom.solvers.time.brownian import BrownianPath
from gfe_geom.solvers.time.equation import Equation, Motion, RunSettings
from gfe_geom.solvers.time.step_matrix import StepMatrix, StiffModes
from gfe_geom.solvers.time.thermal_monitor import (
    StepStart,
    ThermalStep,
    friction_change,
    squared_turns,
)
from gfe_geom.solvers.time.thermal_steps import ThermalSteps

_LONGEST_HALF_TURN = 0.75  # radians, which keeps a whole step well away from the cut locus
_HIERARCHY_RANGE = 1.5  # the factor by which a step may change before multigrid is built anew

# The relative error that an iteration may leave in the variance of the stiffest mode. A long step
# damps stiff modes only weakly, so errors add up over many, and Newton's method must do better.
_FIXED_POINT_ERROR = 3e-3
_NEWTON_ERROR = 1e-4
_LEAST_DAMPING = 1e-3  # a lower damping ratio tightens the iteration no further
_MOST_ITERATIONS = 16
_POOR_RATE = 0.5  # of contraction, from which a new matrix is cheaper
_STIFF = 0.5  # the stiff share from which a step reverses a motion, and is slow to damp it
_CONSTANT = 1e-9  # a friction that changes by less in a step, relatively, needs no drift
_PROBE = 1e-3  # of the random half step: the length of the random finite difference
_OTHER_SEED = 1 << 256  # added to the user's, for random numbers that are independent of the force


class _Solution(NamedTuple):
    """The solution of a step's equation. `ThermalStep` explains the fields."""

    half: Array
    matrix: Callable[[], StepMatrix]
    stiff_share: float = 1.0


class _StepEquation:
    """The equation of the step of `scheme` from `start`, under the random `force`.

    If `is_frozen`, the friction of the start stands in for the one at the midpoint, which spares
    its terms.
    """

    def __init__(
        self, scheme: ThermalSteps, start: StepStart, force: Array, is_frozen: bool
    ) -> None:
        self.equation = scheme.equation
        self.bath = scheme.bath
        self.unknowns = scheme.unknowns
        self.start = start
        self.old = start.point
        self.time = (start.time + start.end) / 2
        self.length = start.length
        self.friction = start.friction
        self.force = force
        self.is_frozen = is_frozen
        self.scales = self.unknowns.scales(self.old)
        self.at_rest = Motion(self.time, self.old, np.zeros(force.shape))

    def midpoint(self, half: Array) -> Point:
        """Return the state at the steps `half`, or raise a `BreakdownError` if that is too far."""
        if half is self.at_rest.velocity:  # the zeros with which most steps begin
            return self.old
        for squares in squared_turns(self.unknowns, self.scales, half):
            if not squares.max() < _LONGEST_HALF_TURN**2:
                raise BreakdownError("a node turns too far in one step")
        return self.unknowns.exp(self.old, half)

    def motion(self, middle: Point) -> Motion:
        """Return the arguments of F, for this midpoint."""
        return Motion(self.time, middle, self.unknowns.log(middle, self.old) * (-2 / self.length))

    def transported(self, point: Point, vector: Array, other: Point) -> Array:
        """Return `vector` transported from `point` to `other`, on the free unknowns."""
        if point is other:
            return vector
        return self.unknowns.transport(point, vector, other) * self.unknowns.free

    def residual(self, half: Array, middle: Point) -> Array:
        """Return F − f at the `midpoint` of the steps `half`, in the frames of the old state."""
        if middle is self.old:
            return self.bath.force_at_rest(self.time, middle) - self.force
        if not self.is_frozen:
            whole = self.equation.residual(self.motion(middle))
            return self.transported(middle, whole, self.old) - self.force
        rest = self.transported(middle, self.bath.force_at_rest(self.time, middle), self.old)
        return rest + 2 / self.length * (self.friction @ half) - self.force

    def friction_change(self, other: Point, velocity: Array) -> Array:
        """Return by how much the friction's force on `velocity` differs at the state `other`."""
        return friction_change(self.bath, self.unknowns, self.start, self.time, other, velocity)

    def has_constant_friction(self, step: ThermalStep) -> bool:
        """Return whether the friction is the same at the end of `step`, up to rounding."""
        change = self.friction_change(step.new, step.half)
        weights = np.sqrt(self.friction.sizes)
        bound = _CONSTANT * np.abs(weights * step.half).max()
        return bool((np.abs(change) <= bound * weights).all())

    def measure(self, weights: Array, response: Array, half: Array) -> tuple[float, float]:
        """Return the weighted sizes of the noise's `response`, and of the rounding of `half`."""
        magnitudes = np.abs(half) + self.scales.magnitudes
        rounding = ROUNDING_GROWTH * self.scales.noise * float((weights * magnitudes).max())
        return float(np.abs(weights * response).max()), rounding


class ThermalMidpoint(ThermalSteps):
    """The midpoint rule in a heat `bath`, from the state `point` at `time`."""

    def __init__(
        self, equation: Equation, time: float, point: Point, settings: RunSettings, bath: Bath
    ) -> None:
        super().__init__(equation, time, point, settings)
        self.connect(bath)
        self._probes = BrownianPath(bath.seed + _OTHER_SEED, self.unknowns.free.shape)
        self._any_velocity = self.unknowns.team.random(self.unknowns.free)
        self._friction_varies = False  # under parallel transport, in any step so far
        self._settled_at: float | None = None  # the last time at which stiff modes were settled
        self._hierarchy: tuple[object, float] = None, 0.0  # its interval, and its length of step

    def _forced_step(self, start: StepStart, force: Array) -> ThermalStep:
        """Take the step with a frozen friction if that proves to be constant, and else in full."""
        if not self._friction_varies:
            frozen = _StepEquation(self, start, force, is_frozen=True)
            with suppress(BreakdownError, *REJECTED):
                step = self._solve(frozen)
                if frozen.has_constant_friction(step):
                    return step
                self._friction_varies = True
        return self._solve(_StepEquation(self, start, force, is_frozen=False))

    def _solve(self, step: _StepEquation) -> ThermalStep:
        """Solve the equation of `step`. Raises a `BreakdownError` if the step should be shorter."""
        unknowns = self.unknowns
        old = self.point
        held = unknowns.impose(old, step.start.end)
        guess = step.at_rest.velocity if held is old else unknowns.log(old, held) / 2
        half, matrix, share = self._fixed_point(step, guess) or self._newton(step, guess)
        if share > _STIFF and self._should_settle(step.friction, half, matrix()):
            raise BreakdownError("stiff modes need shorter steps to forget their start")
        new = unknowns.exp(old, 2 * half)
        if step.friction.nodal_inverse is None:
            new = self._made_consistent(step, matrix(), new)
        return ThermalStep(half, unknowns.finish(new, held), matrix, share)

    def _should_settle(self, friction: Friction, half: Array, matrix: StepMatrix) -> bool:
        """Return whether to halve the first step of an interval, so as to settle its stiff modes.

        The steps then double again, and each mode meets one of about its own time, after which it
        has forgotten its start. A run from t = 0 is no restart, so its state needs no test.
        """
        assert self._interval is not None
        if not (self._interval.may_grade and matrix.has_stiff_node(friction)):
            return False
        if self.time not in (0, self._settled_at):
            modes = StiffModes(matrix, friction, half, self.bath.thermal_energy)
            is_smooth = modes.is_hot and matrix.share_of(friction, modes.half) < _STIFF
            if is_smooth or not modes.is_plainly_off:
                return False
        self._settled_at = self.time
        return True

    def _made_consistent(self, step: _StepEquation, matrix: StepMatrix, new: Point) -> Point:
        """Return `new` after a Newton step on the equations without u̇, if there are any.

        They hold at the midpoint. On a rough path, their errors at the ends would add up.
        """
        is_algebraic = (step.friction @ self._any_velocity == 0) & self.unknowns.free
        if not is_algebraic.any():
            return new
        force = self.bath.force_at_rest(step.start.end, new)
        defect = step.transported(new, force, step.old) * is_algebraic
        return self.unknowns.exp(new, -step.transported(step.old, matrix.solve(defect), new))

    def _drift(self, step: _StepEquation, solve: Action) -> Array | float:
        """Return a random force whose mean is −kT ∂ₖAᵢⱼ (Bⱼₖ − Bₖⱼ) / 2, where B = A⁻¹.

        `solve` is Δt B / 2, or J⁻¹, which is smaller on the modes that the step does not resolve.
        """
        friction = step.friction
        if step.is_frozen or friction.is_symmetric:
            return 0.0
        assert self._interval is not None
        unknowns = self.unknowns
        # The random vectors x and y have the covariance E[y xᵀ] = kT `solve`.
        normals = self._probes.normals(*self._interval.place) * unknowns.free
        roots = np.sqrt(friction.sizes / step.length)
        thermal = math.sqrt(self.bath.thermal_energy) * normals
        x = np.where(roots > 0, thermal / roots, 0)
        y = solve(thermal * roots)

        def derivative(direction: Array, velocity: Array) -> Array:
            moved = unknowns.exp(step.old, _PROBE * direction)
            return step.friction_change(moved, velocity) / _PROBE

        return (derivative(y, x) - derivative(x, y)) / step.length

    def _matrix(self, at: Motion, length: float) -> StepMatrix:
        """Return a step's matrix. Each interval has its own multigrid, as after a restart."""
        interval, built_for = self._hierarchy
        is_near = built_for / _HIERARCHY_RANGE < length < _HIERARCHY_RANGE * built_for
        if interval is not self._interval or not is_near:
            self.settings.linear.forget()
            self._hierarchy = self._interval, length
        return StepMatrix(self.equation, self.settings.linear, at, length)

    def _fixed_point(self, step: _StepEquation, half: Array) -> _Solution | None:
        """Solve with the nodal friction in place of J, or return None if the step is too stiff.

        Two iterations are the explicit midpoint rule. After k of them at the rate ρ, the variance
        of a mode errs by ρᵏ over its damping ratio. If k is even, the leading error of an
        oscillation is one of phase, and its variance errs less.
        """
        inverse = step.friction.nodal_inverse
        if inverse is None:
            return None

        def solve(force: Array) -> Array:
            return step.length / 2 * inverse(force)

        weights = np.sqrt(step.friction.sizes)
        damping = max(step.friction.damping_ratio, _LEAST_DAMPING)
        with suppress(BreakdownError, *REJECTED):
            drift = self._drift(step, solve)
            half = half - solve(step.residual(half, step.midpoint(half)) - drift)
            thermal, rounding = step.measure(weights, solve(step.force), half)
            previous = float(np.abs(weights * half).max())
            for iteration in range(2, _MOST_ITERATIONS):
                correction = solve(step.residual(half, step.midpoint(half)) - drift)
                half = half - correction
                size = float(np.abs(weights * correction).max())
                rate = 0.0 if size <= rounding else size / previous
                if not rate < _POOR_RATE:
                    break
                stiff_share = rate
                if iteration == 2 and thermal < previous:  # a smooth motion hides the stiff modes
                    rate = min(size / thermal, _POOR_RATE) if thermal else _POOR_RATE
                gain = 1 / damping if iteration % 2 else max(1, rate / damping)
                if size <= rounding or size * rate * gain <= _FIXED_POINT_ERROR * thermal:
                    matrix = partial(self._matrix, step.at_rest, step.length)
                    return _Solution(half, matrix, stiff_share)
                previous = size
        return None

    def _newton(self, step: _StepEquation, half: Array) -> _Solution:
        """Solve by Newton's method, with the matrix of the old state for as long as that serves."""
        first = self._matrix(step.at_rest, step.length)
        matrix = first
        drift = self._drift(step, first.solve)
        weights = first.weights
        thermal, rounding = step.measure(weights, first.solve(step.force), half)
        allowed = _NEWTON_ERROR * max(step.friction.damping_ratio, _LEAST_DAMPING) * thermal
        previous = math.inf
        rate = 0.0
        for iteration in range(_MOST_ITERATIONS):
            middle = step.midpoint(half)
            is_renewed = rate > _POOR_RATE / 2
            if is_renewed:
                matrix = self._matrix(step.motion(middle), step.length)
            residual = step.residual(half, middle) - drift
            residual = step.transported(step.old, residual, matrix.point)
            correction = step.transported(matrix.point, matrix.solve(residual), step.old)
            half = half - correction
            size = float(np.abs(weights * correction).max())
            rate = size / previous
            is_exact = size <= self.settings.tol * np.abs(weights * half).max()
            # The corrections still to come add up to about size · rate / (1 − rate).
            is_rest_small = iteration > 1 and size * rate <= allowed * (1 - rate)
            if size <= max(allowed, rounding) or is_exact or is_rest_small:
                return _Solution(half, lambda: first)
            if not size < math.inf or (is_renewed and rate > 1):
                break
            previous = size
        raise BreakdownError("the equation of the step is not solved")
