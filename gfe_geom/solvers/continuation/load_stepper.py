"""Natural continuation: follow a solution by steps in the load itself, up to a limit point.

See docs/theory.md#steps-in-a-load.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.solvers.constraints.held import HeldProblem
from gfe_geom.solvers.continuation.arc_length import ArcLength
from gfe_geom.solvers.continuation.family import ProblemFamily
from gfe_geom.solvers.continuation.predictor import Predictor
from gfe_geom.solvers.continuation.step_control import StepControl
from gfe_geom.solvers.corrections import LONGEST_CORRECTION, NEGLIGIBLE_TURN, relax
from gfe_geom.solvers.eigen.stability import SLENDER_SHIFT, Stability
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.offsets import find_offsets_at_rest
from gfe_geom.solvers.problem import Point, Unknowns
from gfe_geom.solvers.reduced import require_concave, settled
from gfe_geom.solvers.scaling import Travel
from gfe_geom.solvers.soft_modes import ILL_CONDITIONED

# Shares of the first interval between two goals.
_LONGEST_FIRST_STEP = 1 / 8
_PROBE = 1e-3  # over which the load is taken to act linearly

# Shares of the distance that the load has covered.
_SHORTEST_STEP = 1e-6  # the stepper gives up below it
_STEP_ACROSS_INSTABILITY = 1e-4  # so short that it follows the corner of a slight imperfection
_SLOW_STEP = 0.03  # steps this short are the sign of a limit point ahead

# A look ahead by arc length ends after this many points, or this many of the present steps.
_LOOK_AHEAD_POINTS = 12
_LOOK_AHEAD_STEPS = 20

_FIRST_ITERATIONS = 100  # of Newton's method from the user's start
_FIRST_CONSTRAINED_ITERATIONS = 500  # of all rounds together
_CONTACT_ITERATIONS = 100  # likewise, for a step in which contacts open or close
_CORRECTOR_ITERATIONS = 12  # a prediction that needs more is cheaper to shorten
_MOST_UNRESOLVED_FAILURES = 8  # on modes whose stiffness rounding hides; shorter steps only crawl
_PREDICTOR_RTOL = 1e-3  # of GMRES; the predictor's own error is larger

# What a prediction aims at, and the factor by which it may exceed that before it is shortened.
_TURN = 0.35  # radians of a curved factor
_SECOND_ORDER = 0.3  # its second-order correction, as a share of its length
_SLACK = 1.2

_ROUGH = 0.2  # the error that is left between two goals, as a share of the step
_SMALL_ERROR = 1e-3  # an iterate this near a solution is not far, however short the step
_CLEAN_RESIDUAL = 3  # times the change of load; a larger one is a spurious stress

# How far the tangents at both ends of a step are from its secant, relative to its length: the aim
# and the largest. If both are within a half, a cubic through the ends has no limit point.
_MISMATCH = 0.35
_LARGEST_MISMATCH = 0.5
_AT_REST = 1e-3  # of the secant: a shorter first tangent is one of zero length
# Across a kink the tangents never agree. So a step passes that is shorter than this share of the
# distance covered, than this length, or than this multiple of the errors at its ends.
_KINK_SHARE = 1e-3
_KINK_LENGTH = 1e-7
_KINK_ERRORS = 10


class LoadStepper:
    """Steps the solution of `family` from one goal, a load that the user asks for, to the next.

    Between two goals the corrector stops early, once its error is a small part of the step.

    Attributes
    ----------
    u : Point
        The last solution.
    load : float
        Its load.
    at : Linearisation
        The last one of the Newton iteration that found `u`.
    unstable_from : float or None
        The load at which the factors first showed a loss of stability.
    """

    def __init__(self, family: ProblemFamily, unknowns: Unknowns) -> None:
        self.family = family
        self.unknowns = unknowns
        self.unstable_from: float | None = None
        self._control: StepControl | None = None
        self._travel = Travel(unknowns.free.shape[1])
        self._load_distance = 0.0  # the sum of the changes of the load
        self._looked_ahead_to = 0.0  # in that same measure
        self._turn = _TURN
        self._unresolved_failures = 0  # since the last goal

    def begin(self, guess: Point, load: float) -> None:
        """Find the first solution."""
        self.load = load
        self._problem = self.family.unconstrained(load)
        start = settled(self._problem, self.unknowns.impose(guess, load))
        if self.family.constraints:
            start, self.family = self.family.solved(
                start, load, self.family.tol, _FIRST_CONSTRAINED_ITERATIONS
            )
            self._problem = self.family.problem(load)
        self._solve_exactly(start, _FIRST_ITERATIONS)

    def advance(self, goal: float) -> Point:
        """Return the solution at the load `goal`, or raise a `ConvergenceError`."""
        if not self.unknowns.count:
            self.begin(self.u, goal)
        interval = abs(goal - self.load)
        self._unresolved_failures = 0
        with serial_blas(), np.errstate(all="ignore"):
            ahead = partial(self.family.unconstrained, goal)
            if find_offsets_at_rest(self.unknowns, ahead, self.u, is_start=self._control is None):
                self.at.rescale()
            while self.load != goal:
                if self._control is None:
                    self._control = StepControl(self._first_step(goal))
                control = self._control
                load = control.next(self.load, goal)
                failure = None
                try:
                    self._attempt(control, load, is_goal=load == goal)
                except (ConvergenceError, BreakdownError, *REJECTED) as error:
                    control.reject(abs(load - self.load))
                    failure = error
                if self._unresolved_failures > _MOST_UNRESOLVED_FAILURES:
                    raise ConvergenceError(
                        f"The solution cannot be followed beyond the load {self.load:.7g}. Unless "
                        f"the load acts on a motion that nothing resists, {ILL_CONDITIONED}.",
                        self.u,
                        load=self.load,
                    ) from failure
                if self._should_look_ahead(control.step, goal):
                    self._look_for_limit_point(control.step, goal)
                shortest = max(
                    _SHORTEST_STEP * min(self._load_distance, interval),
                    1e-15 * interval,
                    4 * np.spacing(abs(load)),
                )
                if self.load != goal and control.step < shortest:
                    raise ConvergenceError(
                        f"The solution cannot be followed beyond the load {self.load:.7g}, which "
                        f"may be a limit point. follow_path passes those. {failure or ''}".rstrip(),
                        self.u,
                        getattr(failure, "history", ()),
                        load=self.load,
                    ) from failure
        return self.u

    def _solve_exactly(self, guess: Point, max_iterations: int) -> None:
        """Solve at the present load, to the tolerance."""
        newton = Newton(self._problem, self.family.linear, self.family.tol, max_iterations)
        self.u = newton.run(guess).point
        self._is_rough = False
        if self.unknowns.count:
            self.at = newton.last

    def _predictor(self, load: float) -> Predictor:
        return self.family.predictor(self.at, self.load, load)

    def _units(self, *steps: Array) -> Array:
        """Return units ``(dim,)`` in which `steps` compare, even where the values start at zero."""
        scaling = self.at.scaling
        extents = [scaling.sizes(step) for step in (self.at.step, *steps)]
        return scaling.units(self._travel.distance, *extents)

    def _lengths(self, prediction: Array, *steps: Array) -> list[float]:
        """Return the lengths of `prediction` and of other `steps`, all in the same units."""
        units = self._units(prediction, *steps)
        return [self.at.scaling.error(step, units) for step in (prediction, *steps)]

    def _first_step(self, goal: float) -> float:
        """Return a step over which the load acts about linearly, so that no turn is missed."""
        interval = goal - self.load
        norm = self.unknowns.norm

        def secant(share: float) -> Array:
            return self._predictor(self.load + share * interval).force / share

        share = _LONGEST_FIRST_STEP
        try:
            tangent = secant(_PROBE)
            while share > _PROBE and norm(secant(share) - tangent) > norm(tangent) / 2:
                share /= 4
        except (BreakdownError, *REJECTED):
            share = _PROBE
        return share * abs(interval)

    def _attempt(self, control: StepControl, load: float, *, is_goal: bool) -> None:
        """Step to `load`, or only prepare a better attempt. Raises if the step fails."""
        old = self.at
        if old.exact and old.shift > old.linear.least_shift:  # a corrector has met a soft mode
            old.refactorise()
        change = abs(load - self.load)
        predictor = self._predictor(load)
        prediction = predictor.first_order(_PREDICTOR_RTOL)
        length, old_error = self._lengths(prediction, old.step)
        # Newton's method solves a linear problem without ever linearising near its solution.
        is_far = old.error > _SMALL_ERROR and old.u is not self.u
        if (self._is_rough or is_far) and old_error > 2 * _ROUGH * length:
            self._solve_exactly(self.u, 2 * _CORRECTOR_ITERATIONS)
            return
        turn = old.scaling.turn(prediction)
        if turn / self._turn > _SLACK:
            control.shorten(change, turn / self._turn)
            return
        step = old.step + prediction
        second_order = predictor.second_order(step)
        _, correction_length, length = self._lengths(prediction, second_order, step)
        if _SLACK * _SECOND_ORDER * length < correction_length < length:
            control.shorten(change, correction_length / length / _SECOND_ORDER)
            return
        if correction_length <= LONGEST_CORRECTION * length:
            step = step + second_order

        family = self.family
        reach = family.reach(old.u, self.load, step, load - self.load)
        if reach < 1 and family.moves_obstacles(old.u, self.load, load):
            control.shorten(change, 1 / reach)
            return
        is_rough = not is_goal and family.hold is None
        if reach == 1:
            u, at = self._correct(predictor, prediction, step, roughly=is_rough)
        if reach < 1 or not self._keeps_contacts(at, predictor):
            u, at, family = self._change_contacts(reach * step, load)
        mismatch = self._mismatch(prediction, u, at, load, family)
        require_concave(at)
        self._watch_stability(at, load)
        control.accept(change, max(mismatch / _MISMATCH, turn / self._turn))
        self._travel.add(old.scaling, old.scaling.sizes(self.unknowns.log(self.u, u)))
        self._load_distance += change
        self.u = u
        self.at = at
        self.load = load
        self._problem = predictor.problem if family is self.family else family.problem(load)
        self.family = family
        self._is_rough = is_rough

    def _keeps_contacts(self, at: Linearisation, predictor: Predictor) -> bool:
        """Tell whether the held rows are those that the corrected solution of `at` needs."""
        problem = predictor.problem
        if not isinstance(problem, HeldProblem):
            return True
        steps = self.unknowns.log(self.u, at.u)
        if self.family.reach(self.u, self.load, steps, predictor.load - self.load) < 1:
            return False
        return not self.unknowns.any(len(problem.settled_margins(at, self.family.tol).crossed) > 0)

    def _change_contacts(
        self, step: Array, load: float
    ) -> tuple[Point, Linearisation, ProblemFamily]:
        """Solve at `load` from the end of `step`, with whatever contacts the solution needs.

        Returns it, its linearisation, and the family that holds its rows.
        """
        old = self.at
        tol = self.family.tol
        forces = self.family.held(self.load).forces(old.u, old.step)
        guess = self.unknowns.impose(self.unknowns.exp(old.u, step), load)
        u, family = self.family.solved(guess, load, tol, _CONTACT_ITERATIONS, forces)
        newton = Newton(family.problem(load), family.linear, tol, _CORRECTOR_ITERATIONS)
        return newton.run(u).point, newton.last, family

    def _correct(
        self, predictor: Predictor, prediction: Array, step: Array, *, roughly: bool
    ) -> tuple[Point, Linearisation]:
        """Solve at the predictor's load from the end of `step`, by Newton's method.

        `prediction` is the first-order part of `step`. Returns the solution and its linearisation.
        """
        old = self.at
        unknowns = self.unknowns
        linear = self.family.linear
        was_stable = Stability(old).by_factors

        def is_close_enough(at: Linearisation) -> bool:
            length, error = self._lengths(prediction, unknowns.transport(at.u, at.step, old.u))
            if error > max(2 * length, _SMALL_ERROR):
                raise BreakdownError("it leaves the prediction")
            # A spurious stress would spoil the next tangent, and the verdict on stability.
            norm = at.residual_norm
            is_clean = norm(at.residual) <= _CLEAN_RESIDUAL * norm(predictor.force)
            is_close = roughly and error <= _ROUGH * length and is_clean
            return is_close and Stability(at).by_factors == was_stable

        self._turn = _TURN
        guess = unknowns.impose(unknowns.exp(old.u, step), predictor.load)
        turn = old.scaling.turn(step)
        if turn > NEGLIGIBLE_TURN:
            guess = relax(predictor.problem, linear, guess, turn)
        newton = Newton(predictor.problem, linear, self.family.tol, _CORRECTOR_ITERATIONS)
        try:
            u, history, _ = newton.run(guess, is_close_enough)
        except ConvergenceError:
            self._unresolved_failures += newton.met_unresolved_mode
            raise
        if len(history) == 1:  # the prediction was good enough as it stood
            self._turn = 2 * _TURN
        return u, newton.last

    def _mismatch(
        self, prediction: Array, u: Point, at: Linearisation, load: float, family: ProblemFamily
    ) -> float:
        """Return how far the tangents at both ends of the step to `u` are from its secant.

        Raises a `ConvergenceError` if that shows a jump to another branch.
        """
        old = self.at
        secant = self.unknowns.log(old.u, u) - old.step
        if old.scaling.turn(secant) > 1:
            raise ConvergenceError("The solution turns too far in one step.")
        if family.hold is None:  # the old load's problem has its traces at hand
            backwards = Predictor(at, self._problem, self.load)
        else:
            backwards = family.predictor(at, load, self.load)
        way_back = backwards.first_order(_PREDICTOR_RTOL)
        tangents = prediction, -self.unknowns.transport(at.u, way_back, old.u)
        # A factor that sets out from rest with the square of the load, as under a voltage, has no
        # scale at which it looks linear. But on a parabola, the mean tangent is the secant.
        sizes = old.scaling.sizes(secant)
        sets_out = (self._travel.distance == 0) & (old.scaling.lengths < sizes)
        sets_out &= old.scaling.sizes(prediction) < _AT_REST * sizes
        mean = (tangents[0] + tangents[1]) / 2
        tangents = np.where(sets_out, mean, tangents[0]), np.where(sets_out, mean, tangents[1])
        deviations = [tangent - secant for tangent in tangents]
        if family.holds_other_rows(self.family):
            deviations = [self._off_kink(tangents, secant)] * 2
        # The distance covered so far, as the step of one node.
        covered = self._travel.distance[None] / np.sqrt(len(self._travel.distance))
        units = self._units(secant, covered, *tangents, *deviations)

        def length(step: Array) -> float:
            return old.scaling.error(step, units)

        error = max(self.family.tol, 0 if self._is_rough else old.error)
        floor = max(
            length(secant), _KINK_SHARE * length(covered), _KINK_LENGTH, _KINK_ERRORS * error
        )
        if family.holds_other_rows(self.family):
            floor = max(floor, *map(length, tangents))
        mismatch = max(
            length(deviation) / max(length(tangent), floor)
            for tangent, deviation in zip(tangents, deviations, strict=True)
        )
        if not mismatch <= _LARGEST_MISMATCH:
            raise ConvergenceError("The solution jumps to another branch.")
        return mismatch

    def _off_kink(self, tangents: tuple[Array, Array], secant: Array) -> Array:
        """Return how far `secant` is from any that follows one tangent and then the other."""
        units = self._units(secant, *tangents)
        first, last = tangents
        turn = (last - first) / units
        share = self.unknowns.dot((secant - first) / units, turn)
        share = np.clip(share / (self.unknowns.dot(turn, turn) or 1.0), 0, 1)
        return first + share * (last - first) - secant

    def _watch_stability(self, at: Linearisation, load: float) -> None:
        """Reject a step to `load` that is the first to lose stability, unless it is tiny.

        A slight imperfection makes the path turn sharply at a bifurcation. A step straight across
        would end on another branch, and only the loss of stability betrays that.
        """
        if self.unstable_from is not None:
            return
        if Stability(self.at).by_factors and Stability(at).by_factors is False:
            change = abs(load - self.load)
            if change > _STEP_ACROSS_INSTABILITY * self._load_distance:
                # The short steps that follow are no sign of a limit point.
                self._looked_ahead_to = max(self._looked_ahead_to, self._load_distance + change)
                raise ConvergenceError("The solution loses its stability.")
            self.unstable_from = (self.load + load) / 2

    def _should_look_ahead(self, step: float, goal: float) -> bool:
        is_slow = step < min(_SLOW_STEP * self._load_distance, abs(goal - self.load))
        is_possible = self.family.linear.direct and not self.unknowns.team.is_shared
        return is_slow and is_possible and self._load_distance > self._looked_ahead_to

    def _look_for_limit_point(self, step: float, goal: float) -> None:
        """Raise if there is a limit point just ahead. Arc length finds it far sooner than we do."""
        sign = np.sign(goal - self.load)
        family = replace(self.family, linear=LinearSolver(self.unknowns, "direct", SLENDER_SHIFT))
        limit = None
        reach = step
        with suppress(ConvergenceError):
            path = ArcLength(family, self.u, self.load, sign * step)
            for solution in islice(path, _LOOK_AHEAD_POINTS):
                reach = max(reach, sign * (solution.load - self.load))
                if reach >= abs(goal - self.load):
                    break
                if solution.kind == "limit":
                    limit = solution
                if solution.kind != "regular" or reach >= _LOOK_AHEAD_STEPS * step:
                    break
        self._looked_ahead_to = self._load_distance + reach / 2
        if limit is not None:
            raise ConvergenceError(
                f"The solution cannot be followed beyond the load {limit.load:.7g}, which is a "
                "limit point. follow_path passes it.",
                limit.u,
                load=limit.load,
            )
