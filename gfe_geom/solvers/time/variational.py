"""The variational midpoint rule, for an equation with inertia and the steps that the user gives.

A step from u₀ to u₁ has the action S(u₀, u₁) of the kinetic energy, and the impulse Δt F at the
geodesic midpoint m. With the momenta p₀ and p₁,

    p₀ = −∂S/∂u₀ + Δt (∂m/∂u₀)ᵀ F,        p₁ = ∂S/∂u₁ − Δt (∂m/∂u₁)ᵀ F.

These are the forced discrete Euler–Lagrange equations of Marsden and West, *Discrete mechanics and
variational integrators*, 2001. So the rule is symplectic and keeps the momenta of symmetries. In
flat space with a constant mass it is the implicit midpoint rule. See docs/theory.md#inertia.
"""

from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.linear.operator import Action, Operator
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.scaling import ROUNDING_GROWTH, Scaling, Travel, nodal_stiffness
from gfe_geom.solvers.time.energy_balance import Chord, EnergyBalance
from gfe_geom.solvers.time.equation import Motion, RunSettings
from gfe_geom.solvers.time.fixed_steps import LARGE_ERROR, FixedSteps
from gfe_geom.solvers.time.history import History
from gfe_geom.solvers.time.iteration_matrix import IterationMatrix
from gfe_geom.solvers.time.second_order import SecondOrderEquation, SecondOrderScheme
from gfe_geom.solvers.time.stage_newton import Stage, StageNewton, Trial

_LONGEST_HALF_TURN = 0.4  # radians; the chords of the action fail at twice that
_MOST_ITERATIONS = 25  # each gains only the factor of the turn; more are cheaper in two halves
_SLACK = 1e3  # times `tol`: the error that is accepted if rounding stops the iteration
_MEMORY = 3  # midpoints, which predict the next by a parabola
_ERROR_PER_SURPRISE = 1 / 12  # the error of a step is Δt³ u‴ / 12, and that of the parabola Δt³ u‴
_ERROR_PER_ALTERNATION = 0.5  # a smooth motion shows Δt² ü / 8, which should get no warning sooner
# The work of a step may be noise, unless it is this many times as long as the errors of its values:
_OVER_ROUNDING = 1e6
_OVER_TOLERANCE = 1e3

# In the velocity, a mode whose mass is below this share of the nodal one counts as having none. The
# drilling of a bent shell is such a mode, and its momentum is mostly the error of the steps.
_NEGLIGIBLE_MASS = 1e-3
_VELOCITY_ROUNDS = 4  # each gains the factor of that share
_VELOCITY_RTOL = 1e-4


class Phase(NamedTuple):
    """What a step hands on to the next, in the frames of the state between them.

    Attributes
    ----------
    momentum : array, ``(n, dim)``
    estimate : array, ``(n, dim)``
        The velocity as the positions show it.
    midpoints : History
        The last ones, without their points.
    """

    momentum: Array
    estimate: Array
    midpoints: History


def _is_noise(scaling: Scaling, steps: Array, tol: float) -> bool:
    """Tell whether `steps` are so short that the work along them may be mostly error."""
    rounding = _OVER_ROUNDING * scaling.noise * scaling.magnitudes
    least = np.maximum(rounding, _OVER_TOLERANCE * tol * scaling.lengths)
    return bool((scaling.sizes(steps) <= least).all())


def _nearly_inverse(equation: SecondOrderEquation, mass: Operator, direct: bool) -> Action:
    """Return (M + ε D)⁻¹, for the nodal masses D: by a factorisation if `direct`, else by GMRES."""
    unknowns = equation.unknowns
    nodal = nodal_stiffness(unknowns, mass.sparse)
    linear = LinearSolver(unknowns, "direct" if direct else "multigrid", _NEGLIGIBLE_MASS)
    if direct:
        return linear.inverse(mass, list, nodal, definite=False)
    shifted = Operator(mass.sparse, (lambda steps: _NEGLIGIBLE_MASS * nodal * steps,))

    def solve(momentum: Array) -> Array:
        if not unknowns.any(momentum):
            return momentum
        velocity, _ = linear.krylov(
            shifted, lambda p: p * unknowns.free / nodal, nodal**0.5, momentum, _VELOCITY_RTOL
        )
        if velocity is None:
            raise ConvergenceError("GMRES stalled on the mass; try linear_solver='direct'.")
        return velocity

    return solve


class Variational(FixedSteps, SecondOrderScheme):
    """The rule, from the motion `start`. It carries the momentum, and no velocity."""

    equation: SecondOrderEquation

    def __init__(self, equation: SecondOrderEquation, start: Motion, settings: RunSettings) -> None:
        super().__init__(equation, start.time, start.point, settings)
        self._newton = StageNewton(equation, settings.linear, may_sweep=False)
        self._travel = Travel(self.unknowns.free.shape[1])
        no_midpoints = History([], [], start.point, np.empty((0, *start.velocity.shape)))
        self._phase = Phase(equation.momentum(start), start.velocity, no_midpoints)
        self._next_phase = self._phase
        self._applied_force: Array | None = None  # constant over a step, at its old state
        self._balance: EnergyBalance | None = EnergyBalance(equation, start.point)

    def resume(self, time: float, point: Point) -> None:
        if self._balance is not None:
            self._balance.forget_forces()

    @property
    def iteration_matrix(self) -> IterationMatrix | None:
        return self._newton.matrix

    def forget_matrix(self) -> None:
        self._newton.forget_matrix()

    def velocity(self, held: Array | None) -> Array:
        """Return M⁻¹ p. What has no mass has the velocity that its positions show."""
        free = self.unknowns.free
        velocity = self._phase.estimate
        if held is not None:
            velocity = np.where(free, velocity, held)
        if not (self.unknowns.count and self._phase.midpoints.times):
            return velocity
        mass = self.equation.inertia(self.time, self.point, surrogates=False)
        inverse = _nearly_inverse(self.equation, mass, self.settings.linear.direct)
        for _ in range(_VELOCITY_ROUNDS):
            missing = (self._phase.momentum - mass @ velocity) * free
            # The product with M removes what the first solve has put into modes without mass.
            velocity = velocity + inverse(free * (mass @ inverse(missing)))
        return velocity

    @property
    def _limit(self) -> float:
        return super()._limit if self._balance is None else self._balance.limit

    def _settle(self, end: float) -> None:
        old = self.point
        super()._settle(end)
        if self.point is not old:  # so the past of those unknowns predicts nothing
            momentum, estimate, midpoints = self._phase
            midpoints = midpoints._replace(centre=self.point, steps=midpoints.steps * self.watched)
            self._phase = Phase(momentum, estimate * self.watched, midpoints)

    def _commit(self, time: float, point: Point) -> None:
        super()._commit(time, point)
        self._phase = self._next_phase

    def _shared_impulse(
        self, scaling: Scaling, half: Array, ends: tuple[Point, Point], first: Array
    ) -> tuple[Array, Array]:
        """Return the impulse at the midpoint whose `first` share is given, and its other share.

        The shares are g₀ = (∂m/∂u₀)ᵀ g and g₁ = (∂m/∂u₁)ᵀ g. They are the slopes at the ends of the
        Jacobi field that vanishes there, and has the kink g at m. So they follow from moving m
        along that field, by central differences. `half` is the step from u₀ to m.
        """
        unknowns = self.unknowns
        curved = scaling.curved
        sizes = scaling.sizes(first)
        if not sizes[curved].any():
            return 2 * first, first
        middle, new = ends
        probe = scaling.noise ** (1 / 3) * scaling.lengths
        scale = np.where(curved & (sizes > 0), probe / np.where(sizes > 0, sizes, 1), 1)
        kinks = []
        slopes = []
        for sign in 1, -1:
            moved = unknowns.exp(self.point, half + sign * scale * curved * first)
            kink = unknowns.log(moved, self.point) + unknowns.log(moved, new)
            kinks.append(unknowns.transport(moved, kink, middle))
            slopes.append(unknowns.log(new, moved))
        whole = np.where(curved, (kinks[1] - kinks[0]) / (2 * scale), 2 * first)
        rest = np.where(curved, (slopes[0] - slopes[1]) / (2 * scale), first)
        return whole * unknowns.free, rest * unknowns.free

    def _predicted(self, time: float) -> Array:
        """Return the steps to where the earlier midpoints put the one at `time`."""
        midpoints = self._phase.midpoints
        if len(midpoints.times) < 2 or self._has_failed:
            return (time - self.time) * self._phase.estimate
        return midpoints.value(time, len(midpoints.times) - 1)

    def _impulses(
        self, scaling: Scaling, end: float, half: Array, middle: Point
    ) -> tuple[Point, Array, Array]:
        """Return the end of the step whose `middle` lies at `half`, and its `_shared_impulse`."""
        old = self.point
        new = self.unknowns.exp(old, 2 * half)
        chord = self.equation.chord_momentum((self.time + end) / 2, old, new, end - self.time)
        first = self._phase.momentum - chord
        return new, *self._shared_impulse(scaling, half, (middle, new), first)

    def _solve_for_midpoint(self, scaling: Scaling, end: float, predicted: Array) -> Array:
        """Return the steps to the midpoint of the step to `end`, from `predicted` ones."""
        unknowns = self.unknowns
        old = self.point
        length = end - self.time

        def inertial_force(half: Array, middle: Point) -> Array:
            force = -self._impulses(scaling, end, half, middle)[1] / length
            if self._applied_force is None:
                return force
            return force - unknowns.transport(old, self._applied_force, middle) * unknowns.free

        def trial(half: Array) -> Trial:
            middle = unknowns.exp(old, half)
            velocity = half if self.equation.has_potential else -unknowns.log(middle, old)
            motion = Motion((self.time + end) / 2, middle, 2 / length * velocity)
            return Trial(motion, lambda: inertial_force(half, middle))

        def size(correction: Array, half: Array) -> float:
            sizes = scaling.sizes(half)
            if (sizes > _LONGEST_HALF_TURN * scaling.lengths)[scaling.curved].any():
                raise BreakdownError("a node turns too far in one step")
            allowed = self.settings.tol * scaling.units(sizes, self._travel.largest)
            rounding = ROUNDING_GROWTH * scaling.noise * scaling.magnitudes
            return scaling.error(correction, np.maximum(allowed, rounding))

        # Momenta are kept only as well as this is solved, so the gyroscopic terms always count.
        turn = min(scaling.turn(predicted), _LONGEST_HALF_TURN)
        stage = Stage(
            old,
            self._travel.largest,
            length / 2,
            trial,
            size,
            _SLACK,
            _MOST_ITERATIONS,
            least_rate=turn,
        )
        try:
            with np.errstate(all="ignore"):
                return self._newton.solve(stage, predicted)
        except BreakdownError as failure:
            raise ConvergenceError(failure.sentence) from failure

    def _step(self, end: float) -> tuple[Point, float]:
        unknowns = self.unknowns
        old = self.point
        time = (self.time + end) / 2
        scaling = Scaling(unknowns, old)
        held = unknowns.impose(old, end)
        to_held = 0.0 if held is old else unknowns.log(old, held) / 2
        predicted = np.where(unknowns.free, self._predicted(time), to_held)
        half = self._solve_for_midpoint(scaling, end, predicted)
        middle = unknowns.exp(old, half)
        reached, impulse, rest = self._impulses(scaling, end, half, middle)
        chord_momentum = self.equation.chord_momentum(time, reached, old, self.time - end)
        new = unknowns.finish(reached, held)
        if self._balance is not None and not _is_noise(scaling, half, self.settings.tol):
            momentum = unknowns.transport(reached, chord_momentum, new)
            chord = self._chord(end, half, (middle, new), momentum, impulse, held is not old)
            self._balance.accept(chord)
        momentum = unknowns.transport(reached, chord_momentum - rest, new) * unknowns.free
        self._next_phase = self._phase_at(new, end, half, momentum)
        self._travel.add(scaling, 2 * scaling.sizes(half))
        return new, self._large_error(scaling, end, half - predicted)

    def _chord(
        self,
        end: float,
        half: Array,
        points: tuple[Point, Point],
        momentum: Array,
        impulse: Array,
        has_moved_boundary: bool,
    ) -> Chord:
        """Return the step to `end`, whose midpoint and end are the `points`, for the balance.

        `impulse` acts at the first of them. `momentum` is that of the free motion, at the second.
        """
        unknowns = self.unknowns
        old = self.point
        middle, new = points
        length = end - self.time
        steps = 2 * half, -2 * unknowns.log(middle, old), -unknowns.log(new, old)
        return Chord(
            time=(self.time + end) / 2,
            length=length,
            points=(old, middle, new),
            steps=steps,
            kinetic_energy=unknowns.dot(momentum, steps[2]) / (2 * length),
            work=unknowns.dot(impulse, steps[1]) / length,
            has_reactions=has_moved_boundary or self.has_constraints,
        )

    def _large_error(self, scaling: Scaling, end: float, missed: Array) -> float:
        """Return the error of the step to `end`, relative to the solution, if large; else zero.

        `missed` are the steps from the predicted midpoint to the true one.
        """
        if self.has_warned or self._has_failed or len(self._phase.midpoints.times) < _MEMORY:
            return 0.0
        units = scaling.units(self._travel.largest)
        surprise = scaling.error(missed * self.watched, units)
        # An unknown that alternates does so about midpoints that are smooth.
        alternation = scaling.error(self._next_phase.midpoints.value(end, 2) * self.watched, units)
        error = max(_ERROR_PER_SURPRISE * surprise, _ERROR_PER_ALTERNATION * alternation)
        return error if error > LARGE_ERROR else 0.0

    def _phase_at(self, new: Point, end: float, half: Array, momentum: Array) -> Phase:
        """Return the phase after the step to `new`, whose midpoint lies at the steps `half`."""
        past = self._phase.midpoints
        offsets = [half, *past.steps][:_MEMORY]
        steps = [self.unknowns.transport(self.point, each - 2 * half, new) for each in offsets]
        times = [(self.time + end) / 2, *past.times][:_MEMORY]
        midpoints = History(times, [], new, np.array(steps))
        if len(times) == 1:
            return Phase(momentum, steps[0] / (times[0] - end), midpoints)
        return Phase(momentum, midpoints.slope(end, len(times) - 1), midpoints)
