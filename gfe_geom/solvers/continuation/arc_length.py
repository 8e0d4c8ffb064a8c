"""Pseudo-arclength continuation: follow a solution through limit points and bifurcations.

The load is one more unknown, and each step has a given length along the path (H. B. Keller,
*Numerical solution of bifurcation and nonlinear eigenvalue problems*, 1977). Lengths and angles are
those of `ArcMetric`.

See docs/theory.md#paths-by-arc-length.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.solvers.continuation.arc_metric import ArcMetric, Increment
from gfe_geom.solvers.continuation.branching import switch_branch
from gfe_geom.solvers.continuation.contact_points import (
    beyond_kink,
    first_kink,
    with_settled_contacts,
)
from gfe_geom.solvers.continuation.corrector import Corrector
from gfe_geom.solvers.continuation.critical_points import SHORT_SEGMENT, Kind, Segment
from gfe_geom.solvers.continuation.family import ProblemFamily
from gfe_geom.solvers.continuation.flutter import FlutterMonitor, may_flutter
from gfe_geom.solvers.continuation.path_state import PathState
from gfe_geom.solvers.continuation.step_control import StepControl
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.offsets import find_offsets_at_rest
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.reduced import settled

_FAILURES = (BreakdownError, *REJECTED)

_FIRST_STEPS_IN_DIAGRAM = 4  # the diagram in which lengths are measured starts this many steps wide
_LONGEST_STEP = 0.36  # so that a plot of the points still shows the shape of the path
_SHORTEST_STEP = 1e-6  # near the error of the corrector; below it, the path has a kink or an end
# Radians of a curved factor; twice as many in the step that the user has chosen.
_LONGEST_TURN = 0.3
_MAX_STEP_MARGIN = 0.95  # the corrector may change the load a little more than the prediction does

# The angle between a secant and the tangents at its ends: the aim, and the largest. Beyond that,
# the step may have jumped to another branch.
_ANGLE = 0.15
_LARGEST_ANGLE = 0.3

_STEADY_SLOPE = 0.6  # of the load's largest slope in a step: above it, no limit point lies within
_MOST_KINKS_AT_START = 5

_CORNER_LEEWAY = 50 * SHORT_SEGMENT  # beyond a kink, the path may lie far from the old tangent
_TRANSVERSAL = 1e-3  # the least cosine between the tangent and the normal of a corrector's plane
_MOST_SHORT_STEPS = 200  # in a row; a path with a few kinks takes far fewer

# A first step that has shrunk by this factor gives the path new units, down to these shares of the
# user's step and of the load, below which the difference quotient in the load is lost in rounding.
_RESCALE = 100
_LEAST_OF_STEP = 1e-12
_LEAST_OF_LOAD = 1e-7
_FIRST_TOLERANCE = 1e-10  # the first tangent needs an exact solution, whatever the user's tolerance
_FIRST_ITERATIONS = 100
_FIRST_CONSTRAINED_ITERATIONS = 500  # of all rounds together


class PathSolution(NamedTuple):
    """A solution on the path.

    If it is `doubtful`, rounding may have decided `stable`. If it `may_flutter`, it is stable as
    far as is known, but flutter has not been ruled out.
    """

    u: Point
    load: float
    kind: Kind
    stable: bool
    doubtful: bool = False
    may_flutter: bool = False


class ArcLength:
    """The endless iterable of the solutions on the path that starts near `guess`, at `load`.

    Parameters
    ----------
    step : float
        The first change of the load, whose sign gives the direction.
    max_step : float
        The largest change of the load from one solution to the next.
    switch : bool
        Whether to leave the path at its first bifurcation, for the branch that crosses there.
    flutter : FlutterMonitor, optional
        Judges stability with inertia. Without it, stability is static.
    """

    def __init__(
        self,
        family: ProblemFamily,
        guess: Point,
        load: float,
        step: float,
        *,
        max_step: float = np.inf,
        switch: bool = False,
        flutter: FlutterMonitor | None = None,
    ) -> None:
        self.family = family
        self.first_step = step
        self.max_step = max_step
        self.switch = switch
        self.flutter = flutter
        self._last = PathSolution(guess, load, "regular", stable=False)
        self._is_first_step = True
        self._pending_switch: tuple[PathState, Segment] | None = None
        self._short_steps = 0  # in a row
        self._kinks_at_start = 0

    def __iter__(self) -> Iterator[PathSolution]:
        has_begun = False
        while True:
            try:
                with serial_blas(), np.errstate(all="ignore"):
                    solutions = self._advance() if has_begun else [self._begin()]
            except _FAILURES as error:
                if not has_begun and not isinstance(error, BreakdownError):
                    raise  # the user's own start is ill posed
                raise self._failure(error) from error
            has_begun = True
            for solution in solutions:
                self._last = solution
                yield solution

    def _failure(self, cause: Exception) -> ConvergenceError:
        last = self._last
        message = f"The path cannot be followed beyond the load {last.load:.7g}: "
        message += f"{str(cause).rstrip('.')}."
        if self._is_first_step:
            message += " Check that enough nodes are fixed, and start at a regular point."
        return ConvergenceError(message, last.u, load=last.load)

    def _begin(self) -> PathSolution:
        """Find the first solution."""
        family = self.family
        load = self._last.load
        tol = min(family.tol, _FIRST_TOLERANCE)
        problem = family.unconstrained(load)
        u = settled(problem, problem.unknowns.impose(self._last.u, load))
        if family.constraints:
            u, family = family.solved(u, load, tol, _FIRST_CONSTRAINED_ITERATIONS)
            problem = family.problem(load)
        newton = Newton(problem, family.linear, tol, _FIRST_ITERATIONS)
        u = newton.run(u).point
        load_range = _FIRST_STEPS_IN_DIAGRAM * self.first_step
        self._here = PathState(family, u, load, load_range, newton.last.scaling)
        self._here.symmetries = len(self._here.neutral_modes(loaded=False))
        if self.flutter is not None:
            self.flutter.matrices(self._here)  # a bad mass is refused at once
        self._offset = self._here.rate * 0  # from the start of the path
        return self._regular_solution()

    def _regular_solution(self) -> PathSolution:
        here = self._here
        if self.flutter is None:
            stable = here.index == 0
            is_open = stable and may_flutter(here.at)
        else:
            stable = self.flutter.is_stable(here)
            is_open = stable and not self.flutter.verdict(here).is_complete
        return PathSolution(here.u, here.load, "regular", stable, here.is_doubtful, is_open)

    def _advance(self) -> list[PathSolution]:
        """Take one step. Return the critical points on the way, and then the end of the step."""
        if self._pending_switch is not None:
            solutions = [self._switch_branch(*self._pending_switch)]
        else:
            solutions = self._step()
        self._is_first_step = False
        is_short = self._control.step <= _CORNER_LEEWAY
        self._short_steps = self._short_steps + 1 if is_short else 0
        if self._short_steps > _MOST_SHORT_STEPS:
            raise BreakdownError("its steps stay too short to get on")
        return solutions

    def _step(self) -> list[PathSolution]:
        """Shorten the step until it succeeds. If none does, try to cross a kink."""
        failure: Exception = BreakdownError("the path bends too sharply")
        here = self._here
        ahead = partial(self.family.unconstrained, here.load + self.first_step)
        if find_offsets_at_rest(here.unknowns, ahead, here.u, is_start=self._is_first_step):
            here.at.rescale()
        if self._is_first_step:
            self._set_units(self.first_step)
        least_load_step = max(
            _LEAST_OF_STEP * abs(self.first_step), _LEAST_OF_LOAD * abs(self._here.load)
        )
        while self._control.step >= _SHORTEST_STEP:
            try:
                solutions = self._attempt()
                if solutions:
                    return solutions
            except _FAILURES as error:
                self._control.reject(self._control.step)
                failure = error
            if self._is_first_step:
                load_step = self._metric.unit(self._here.tangent).load * self._control.step
                if least_load_step < abs(load_step) < abs(self.first_step) / _RESCALE:
                    self._set_units(load_step)
        try:
            return self._cross_corner()
        except _FAILURES:
            raise failure from None

    def _set_units(self, load_step: float) -> None:
        """Make `load_step` the first change of the load, and derive the path's metric from it."""
        here = self._here
        self.first_step = load_step
        here.set_load_range(_FIRST_STEPS_IN_DIAGRAM * load_step)
        here.pin_symmetries()
        if here.stability.neutral.sum() > len(here.pins):
            raise BreakdownError("the load acts on a motion that has no stiffness")
        here.tangent = prediction = here.rate * load_step
        self._metric = ArcMetric(here.at.scaling, prediction * _FIRST_STEPS_IN_DIAGRAM)
        if not here.load_acts_linearly():
            axis = self._load_axis()
            prediction += here.second_order(prediction, axis, self._metric, forward_only=True)
            self._metric = ArcMetric(here.at.scaling, prediction * _FIRST_STEPS_IN_DIAGRAM)
        self._control = StepControl(self._metric.norm(here.tangent), growth=2.0)

    def _load_axis(self) -> Increment:
        """Return the unit increment of the load alone, in the direction of travel."""
        return self._metric.unit(Increment(0 * self._here.rate.steps, self._here.tangent.load))

    def _allowed_length(self, tangent: Increment) -> float:
        """Return the length of the next step along the unit `tangent`, within all bounds."""
        turn = max(self._here.at.scaling.turn(tangent.steps), 1e-300)
        if self._is_first_step:
            return min(self._control.step, 2 * _LONGEST_TURN / turn)
        by_load = _MAX_STEP_MARGIN * self.max_step / max(abs(tangent.load), 1e-300)
        return min(self._control.step, _LONGEST_STEP, _LONGEST_TURN / turn, by_load)

    def _attempt(self) -> list[PathSolution]:
        """Try one step. Return nothing if its prediction alone shows that it must be shorter."""
        here, metric = self._here, self._metric
        is_first = self._is_first_step
        tangent = metric.unit(here.tangent)
        self._control.step = length = self._allowed_length(tangent)
        prediction = tangent * length
        share = here.family.reach(here.u, here.load, prediction.steps, prediction.load)
        if share < 1:
            length = max(share * length, SHORT_SEGMENT)
            prediction = tangent * length
        if is_first and length == metric.norm(here.tangent):
            prediction = here.tangent  # it reaches the user's first load without rounding
        normal = self._load_axis() if is_first else tangent
        second_order = here.second_order(prediction, normal, metric, forward_only=is_first)
        angle = metric.norm(second_order) / length
        if angle > _LARGEST_ANGLE:
            self._control.shorten(length, angle / _ANGLE)
            return []
        corrector = Corrector(here, normal, metric, leeway=length / 2)
        end = corrector.correct(prediction + second_order)
        secant = here.log(end.u, end.load)
        segment = self._segment_to(end, secant, corrector.metric)
        if not segment.mismatch <= _LARGEST_ANGLE or metric.dot(secant, tangent) <= 0:
            raise BreakdownError("the step ends on another branch")
        if abs(secant.load) > self.max_step * (1 + 1e-9) + 4 * np.spacing(abs(end.load)):
            raise BreakdownError("the load changes by more than max_step")
        if len(end.margins.crossed):
            gradual = self._with_gradual_contacts(corrector, segment)
            if gradual is None:
                return self._pass_kink(segment)
            segment = gradual
            secant = segment.secant
        solutions = self._traverse(segment)
        if is_first:  # the metric has changed with the step
            self._control.step = length = self._metric.norm(secant)
        self._control.accept(length, segment.mismatch / _ANGLE)
        return solutions

    def _with_gradual_contacts(self, corrector: Corrector, smooth: Segment) -> Segment | None:
        """Return the step with the contacts that its end needs, if those hardly bend the path.

        So the edge of a large contact zone passes many nodes in one step.
        """
        end = with_settled_contacts(corrector, smooth.end)
        if end is None:
            return None
        segment = self._segment_to(end, smooth.secant, smooth.metric)
        slopes = np.array([each.load for each in (*segment.tangents, segment.direction)])
        slopes /= slopes[np.abs(slopes).argmax()]
        is_steady = slopes.min() > _STEADY_SLOPE and end.index == self._here.index
        if self.flutter is not None:
            is_steady &= self.flutter.is_stable(end) == self.flutter.is_stable(self._here)
        is_allowed = abs(segment.secant.load) <= self.max_step
        return segment if is_steady and is_allowed and segment.mismatch <= _LARGEST_ANGLE else None

    def _pass_kink(self, segment: Segment) -> list[PathSolution]:
        """Go to the first point of `segment` at which a contact opens or closes, and turn there."""
        kink = first_kink(segment)
        beyond = beyond_kink(kink, segment.metric)
        if beyond is kink:
            raise BreakdownError("it grazes an obstacle")
        solutions = []
        if kink is not self._here:
            solutions = self._traverse(Segment(self._here, kink, segment.metric))
            if self._pending_switch is not None:
                return solutions
        if self._is_first_step and not solutions:  # the start touches, and the load must go on
            self._here = beyond
            self._set_units(self.first_step)
            self._kinks_at_start += 1
            if self._kinks_at_start > _MOST_KINKS_AT_START:
                raise BreakdownError("the contacts at the start do not let the load change")
            return []
        turns_back = beyond.tangent.load * kink.tangent.load < 0
        if turns_back or beyond.index != kink.index:
            kind: Kind = "limit" if turns_back else "bifurcation"
            solutions[-1:] = [PathSolution(kink.u, kink.load, kind, stable=False)]
        self._here = beyond
        # A stiff contact leaves little of the old response, and the loss of one may leave much.
        self._control.step = max(self._control.step, segment.length)
        return solutions

    def _cross_corner(self) -> list[PathSolution]:
        """Cross a kink, where tangents never agree, by a step too short to reach another branch.

        It tries load control, and then displacement control.
        """
        here, metric = self._here, self._metric
        tangent = metric.unit(here.tangent)
        failure: Exception = BreakdownError("the path has no direction")
        for normal in (self._load_axis(), Increment(tangent.steps, 0.0)):
            size = metric.norm(normal)
            if not (size > 0 and metric.dot(normal, tangent) > _TRANSVERSAL * size):
                continue
            corrector = Corrector(here, normal, metric, _CORNER_LEEWAY)
            try:
                end = corrector.correct(tangent * (SHORT_SEGMENT / 2))
                if len(end.margins.crossed):
                    raise BreakdownError("its contacts do not settle")
                segment = self._segment_to(end, normal, corrector.metric)
                segment.length = min(segment.length, SHORT_SEGMENT)
                solutions = self._traverse(segment)
            except _FAILURES as error:
                failure = error
            else:
                self._control.step = max(self._control.step, _CORNER_LEEWAY)
                return solutions
        raise failure

    def _segment_to(self, end: PathState, onward: Increment, metric: ArcMetric) -> Segment:
        """Give `end` its pins, and a tangent on the side of `onward`. Return the segment to it."""
        end.orient(self._here, onward, metric)
        return Segment(self._here, end, metric)

    def _traverse(self, segment: Segment) -> list[PathSolution]:
        """Go to the end of `segment`, or to a bifurcation to switch at. Return what is passed."""
        end = segment.end
        if self._is_first_step and segment.length > SHORT_SEGMENT:
            # The metric stems from the step that was asked for, which may have been far longer.
            metric = ArcMetric(end.at.scaling, segment.secant * _FIRST_STEPS_IN_DIAGRAM)
            segment = Segment(self._here, end, metric)
        points = []
        if not end.family.holds_other_rows(self._here.family):
            points = segment.critical_points(first_bifurcation_only=self.switch)
            if self.flutter is not None:
                points += self.flutter.critical_points(segment, is_regular=not points)
        solutions = []
        for _, kind, state in sorted(points, key=lambda point: point.place):
            solutions.append(PathSolution(state.u, state.load, kind, stable=False))
            if self.switch and kind == "bifurcation":
                self._pending_switch = state, segment
                self._metric = segment.metric
                return solutions
        return [*solutions, self._arrive(end, segment.metric)]

    def _arrive(self, end: PathState, metric: ArcMetric) -> PathSolution:
        """Make `end` the present point, and widen `metric` to hold it."""
        here = self._here
        self._offset = here.transport(self._offset + here.log(end.u, end.load), end)
        self._here = end
        self._metric = ArcMetric(end.at.scaling, self._offset, metric)
        return self._regular_solution()

    def _switch_branch(self, bifurcation: PathState, segment: Segment) -> PathSolution:
        """Take the first step on the branch that crosses `segment`."""
        end, metric = switch_branch(bifurcation, segment, self.max_step)
        end.pin_symmetries(len(end.pins))
        back = end.log(bifurcation.u, bifurcation.load)
        rate = metric.unit(end.rate)
        end.tangent = rate if metric.dot(rate, back) < 0 else rate * -1
        self._control.step = metric.norm(back)
        self._pending_switch = None
        self.switch = False
        return self._arrive(end, metric)
