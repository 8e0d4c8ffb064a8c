"""Steps that are chosen by their error, for an equation with inertia.

The L-stable method of `esdirk.py` is applied to position and velocity, in normal coordinates about
the old state. A stage then has the position for its only unknown, as in a Runge–Kutta–Nyström
method. The error estimate is filtered, so modes that are too small to matter are damped and not
followed. See docs/theory.md#inertia.
"""

import math

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.time.equation import Motion, RunSettings
from gfe_geom.solvers.time.error_weights import ErrorWeights
from gfe_geom.solvers.time.esdirk import EMBEDDED_WEIGHTS, NODES, TABLEAU, combination
from gfe_geom.solvers.time.iteration_matrix import IterationMatrix
from gfe_geom.solvers.time.second_order import Parabola, SecondOrderEquation, SecondOrderScheme
from gfe_geom.solvers.time.stage_newton import Stage, StageNewton, Trial

_FAILURES = (BreakdownError, *REJECTED)

_LONGEST_STEP = 1 / 20  # of the whole run, so that a solution at rest still samples its load
_LEAST_SPACINGS = 100  # the shortest step, in units of the rounding of the time
_SHORTEST_STEP = 1e-14  # of the whole run
_STRETCH = 1e-6  # by this share a step may be longer than proposed, so that rounding adds no step
_LONGEST_TURN = 0.4  # radians in a step, which keeps the chart nearly isometric

# A run starts with Euler steps. They bring the position, the velocity and the acceleration of
# unknowns without mass into agreement with the others, one after another.
_EULER_STEPS = 3
_FIRST_STEP = 1e-4  # of the whole run
EULER_EXCESS = 0.01  # the most that they may have, since they damp every mode
_FIRST_GROWTH = 30

_ESTIMATE_FACTOR = 2  # the two sets of weights differ by less than a wave errs in a long step
_AIM = 0.6  # the excess that a new length aims at, which leaves room before a rejection
_MOST_GROWTH = 5
_LEAST_SHRINK = 0.1
_SHRINK_AFTER_FAILURE = 0.5
_ITERATION_SHARE = 0.05  # of the allowed error: what the iteration of a stage may leave
_ITERATION_SLACK = 6  # times that, if rounding stops it
# Times the accuracy: the share of the force of inertia that may be left out.
_NEGLIGIBLE_FORCE = 0.3
_MOST_ITERATIONS = 10
_MOST_EULER_ITERATIONS = 30  # unknowns without mass may jump at the start

# The weights of the earlier slopes that predict a stage's own. They are exact for as many of these
# terms of its expansion as there are earlier slopes.
_C = np.array(NODES)
_TERMS = np.array([_C**0, _C, _C**2, TABLEAU @ _C**2, _C**3])
_PREDICTORS = {k: np.linalg.solve(_TERMS[:k, :k], _TERMS[:k, k]) for k in range(2, len(NODES))}

# The lag of a `Parabola` is at most this share of the longest step so far, or of a thousandth of
# the run. It is not tied to the present step, since short ones would amplify rounding.
_LONGEST_LAG = 0.01
_LEAST_TIME_SCALE = 1e-3
_ENERGY_ROUNDING = 1e-14  # relative
_CLEAR_GAIN = 0.1  # of the energies: a gain that no rounding explains
_MOST_GAINING_ATTEMPTS = 6  # with such a gain, each of which halves the step


class Nystrom(SecondOrderScheme):
    """The scheme that keeps the error of each step within ``settings.accuracy``.

    Where the equation conserves energy, what a step would gain is taken from the velocity.
    """

    def __init__(self, equation: SecondOrderEquation, start: Motion, settings: RunSettings) -> None:
        super().__init__(equation, start.time, start.point, settings)
        assert settings.accuracy is not None
        self._duration = settings.end - start.time
        self._max_step = min(settings.max_step, _LONGEST_STEP * self._duration)
        self._weights = ErrorWeights(self.unknowns, start.point, settings.accuracy)
        self._newton = StageNewton(equation, settings.linear, settings.may_sweep)
        self._velocity = start.velocity
        self._acceleration = np.zeros(start.velocity.shape)
        self._step = _FIRST_STEP * self._duration
        self._time_scale = _LEAST_TIME_SCALE * self._duration
        self._euler_steps_due = _EULER_STEPS
        self._energy: float | None = None  # of the last state, if it must not be exceeded
        self._gaining_attempts = 0  # in a row, which were rejected for their gain of energy

    @property
    def iteration_matrix(self) -> IterationMatrix | None:
        return self._newton.matrix

    def forget_matrix(self) -> None:
        self._newton.forget_matrix()
        self._start_anew()

    def velocity(self, held: Array | None) -> Array:
        if held is None:
            return self._velocity
        return np.where(self.unknowns.free, self._velocity, held)

    def at(self, time: float) -> Point:
        return self.unknowns.finish(self.point, self.unknowns.impose(self.point, time))

    def resume(self, time: float, point: Point) -> None:
        """Start anew if the equation has changed, and with it the acceleration."""
        if self._euler_steps_due:
            return
        with np.errstate(all="ignore"):
            if self._newton.equation_has_changed():
                self._start_anew()

    def _start_anew(self) -> None:
        if not self._euler_steps_due:
            self._step /= _FIRST_GROWTH
        self._euler_steps_due = _EULER_STEPS
        self._energy = None

    def advance(self, goal: float) -> None:
        shortest = max(
            _LEAST_SPACINGS * np.spacing(abs(self.time)), _SHORTEST_STEP * self._duration
        )
        remaining = goal - self.time
        if remaining < shortest:  # the time is lost in rounding
            self.time = goal
            return
        cause: Exception | None = None
        while self._step >= shortest:
            # Equal steps up to the goal leave no sliver.
            count = math.ceil(remaining / min(self._step, self._max_step) - _STRETCH)
            end = goal if count <= 1 else self.time + remaining / count
            attempt = self._attempt_euler if self._euler_steps_due else self._attempt
            try:
                with np.errstate(all="ignore"):
                    if attempt(end):
                        return
                cause = None
            except _FAILURES as error:
                self._step = _SHRINK_AFTER_FAILURE * (end - self.time)
                cause = error
        self._step = shortest
        reason = f"{cause}".rstrip(".") if cause else "the solution may blow up, or its values jump"
        raise ConvergenceError(
            f"No step from t = {self.time:.9g} succeeds, down to a length of {shortest:.1e}: "
            f"{reason}.",
            self.point,
        ) from cause

    def _difference_lag(self, slope: Array, bend: Array) -> float:
        """Return the time in which curved factors turn so far that second differences are best."""
        scaling = self._weights.scaling
        speed = max(scaling.turn(slope), scaling.turn(bend) ** 0.5)
        return 1 / max(speed / (2 * scaling.noise**0.25), 1 / (_LONGEST_LAG * self._time_scale))

    def _solve_stage(
        self, time: float, lag: float, known: tuple[Array, Array], bend: Array, *, is_last: bool
    ) -> tuple[Array, Array, Array]:
        """Return x, ẋ and ẍ of a stage, from a predicted `bend` ẍ.

        They are related by x = x₀ + `lag` ẋ and ẋ = ẋ₀ + `lag` ẍ, where x₀ and ẋ₀ are `known`.
        """
        unknowns = self.unknowns
        equation = self.equation
        weights = self._weights
        known_steps, known_slope = known
        coasted = known_steps + lag * known_slope
        held = unknowns.impose(self.point, time)
        to_held = 0.0 if held is self.point else unknowns.log(self.point, held)
        predicted = np.where(unknowns.free, coasted + lag**2 * bend, to_held)
        origin = self.point
        share_of_run = (time - self.time) / self._duration
        curved = weights.scaling.curved
        difference_lag = self._difference_lag(known_slope, bend)

        def derivatives(steps: Array) -> tuple[Array, Array, Array]:
            return steps, (steps - known_steps) / lag, (steps - coasted) / lag**2

        def trial(steps: Array) -> Trial:
            path = Parabola(unknowns, origin, derivatives(steps), curved, difference_lag)
            velocity = path.slope if equation.has_potential else path.velocity
            motion = Motion(time, path.point, velocity)
            return Trial(motion, lambda: equation.inertial_force(time, path), path.bend)

        def size(correction: Array, steps: Array) -> float:
            if weights.is_setting_out:
                weights.prepare(origin, steps, share_of_run)
            share = max(_ITERATION_SHARE, weights.rounding_share / 10)
            return weights.excess(correction) / share

        iterations = _MOST_EULER_ITERATIONS if self._euler_steps_due else _MOST_ITERATIONS
        negligible = 0.0 if is_last else _NEGLIGIBLE_FORCE * weights.accuracy
        stage = Stage(
            origin, weights.extent, lag, trial, size, _ITERATION_SLACK, iterations, negligible
        )
        return derivatives(self._newton.solve(stage, predicted))

    def _excess(self, path: Parabola, length: float, errors: list[Array]) -> float:
        """Return the largest of the filtered `errors`, over what the step to `path` is allowed."""
        matrix = self._newton.matrix
        if matrix is not None:
            self._weights.learn_from_matrix(matrix.stiffness, matrix.multipliers)
        self._weights.prepare(path.point, path.steps, length / self._duration)
        if matrix is None:  # no unknown is free
            return 0.0
        return max(map(self._weights.excess, self._newton.filtered(self.point, errors)))

    def _prepare(self, length: float) -> None:
        """Set the allowed errors for the iterations of a step of this `length`."""
        self._weights.prepare(self.point, length * self._velocity, length / self._duration)

    def _end_of(self, steps: Array, slope: Array, bend: Array) -> Parabola:
        curved = self._weights.scaling.curved
        lag = self._difference_lag(slope, bend)
        return Parabola(self.unknowns, self.point, (steps, slope, bend), curved, lag)

    def _attempt_euler(self, end: float) -> bool:
        """Take a backward Euler step to `end` if it errs by little, and return whether it did."""
        length = end - self.time
        self._prepare(length)
        rest = np.zeros(self._velocity.shape)
        known = rest, self._velocity
        path = self._end_of(*self._solve_stage(end, length, known, rest, is_last=True))
        excess = self._excess(path, length, [length**2 / 2 * path.bend]) / EULER_EXCESS
        if excess > 1:
            self._step = length * max((_AIM / excess) ** 0.5 / 2, _LEAST_SHRINK**3)
            return False
        self._accept(end, path, path.velocity)
        self._euler_steps_due -= 1
        if not self._euler_steps_due:
            self._step *= _FIRST_GROWTH
        return True

    def _attempt(self, end: float) -> bool:
        """Step to `end` if the error allows it, return whether it did, and propose a new step."""
        length = end - self.time
        lag = TABLEAU[-1, -1] * length
        self._prepare(length)
        slopes = np.empty((len(NODES), *self._velocity.shape))
        bends = np.empty(slopes.shape)
        slopes[0] = self._velocity
        bends[0] = self._acceleration
        for stage, node in enumerate(NODES[1:], start=1):
            row = length * TABLEAU[stage, :stage]
            known = combination(row, slopes), self._velocity + combination(row, bends)
            # The velocities of stiff modes are smoother than their accelerations.
            if stage == 1:
                slope = self._velocity + node * length * self._acceleration
            else:
                slope = combination(_PREDICTORS[stage], slopes)
            bend = (slope - known[1]) / lag
            time = end if node == 1 else self.time + node * length
            found = self._solve_stage(time, lag, known, bend, is_last=node == 1)
            steps, slopes[stage], bends[stage] = found
        path = self._end_of(steps, slopes[-1], bends[-1])
        difference = _ESTIMATE_FACTOR * length * (TABLEAU[-1] - EMBEDDED_WEIGHTS)
        errors = [combination(difference, slopes), lag * combination(difference, bends)]
        excess = self._excess(path, length, errors)
        turn = self._weights.scaling.turn(steps) / _LONGEST_TURN
        growth = min((_AIM / max(excess, 1e-30)) ** (1 / 4), 1 / max(turn, 1e-30), _MOST_GROWTH)
        if excess > 1 or turn > 2:
            self._step = max(growth, _LEAST_SHRINK) * length
            return False
        velocity = self._without_gain(end, path)
        if velocity is None:
            self._step = length / 2
            return False
        # A step that was cut short by a goal says little about longer ones.
        self._step = max(growth * length, self._step if growth == _MOST_GROWTH else 0.0)
        self._accept(end, path, velocity)
        return True

    def _without_gain(self, end: float, path: Parabola) -> Array | None:
        """Return the velocity of `path`, slowed so that no energy is gained, if that is conserved.

        The result is None if that would move the next step by more than the allowed error. But a
        second such attempt in a row passes if its gain is small, since rounding may be the cause.
        """
        equation = self.equation
        if not equation.has_potential or equation.depends_on_time:
            return path.velocity
        if self._energy is None:
            kinetic = equation.kinetic_energy(Motion(self.time, self.point, self._velocity))
            self._energy = kinetic + equation.potential_energy(self.time, self.point)
        kinetic = equation.kinetic_energy(Motion(end, path.point, path.velocity))
        potential = equation.potential_energy(end, path.point)
        gain = kinetic + potential - self._energy
        factor = 1.0
        if gain > _ENERGY_ROUNDING * (kinetic + abs(potential)):
            factor = math.sqrt(1 - gain / kinetic) if gain < kinetic else -math.inf
            motion = self._weights.excess(path.steps)
            if not (1 - factor) * motion <= 1:
                is_clear = gain > _CLEAR_GAIN * (kinetic + abs(potential))
                # Beside an offset, both energies may be nothing but rounding errors.
                is_noise = self.unknowns.offsets.any() and motion <= self._weights.rounding_share
                self._gaining_attempts += 1
                most_attempts = _MOST_GAINING_ATTEMPTS if is_clear else 1
                if self._gaining_attempts <= most_attempts and not is_noise:
                    return None
                factor = 1.0
        self._gaining_attempts = 0
        self._energy = min(self._energy, kinetic + potential)
        return factor * path.velocity

    def _accept(self, end: float, path: Parabola, velocity: Array) -> None:
        self._weights.accept()
        self._time_scale = max(self._time_scale, end - self.time)
        self._acceleration = path.acceleration
        self._velocity = velocity
        self.time = end
        self.point = path.point
