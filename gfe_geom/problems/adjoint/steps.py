"""The discrete adjoint of the implicit midpoint rule, with checkpoints.

A step solves F(t, p, −(2/Δt) log_p(old)) = 0 for the midpoint p, and reflects the old state in it.
That is a `root` between two maps that act node by node.

Of N steps, about √N states are stored. The backward pass computes the states between two of them
anew, and then pulls the adjoint back through those steps, one at a time. For such schemes see
A. Griewank and A. Walther, *Evaluating Derivatives*, 2008.
"""

import copy
import math
from collections import ChainMap
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from autograd.core import sum_outgrads

from gfe_geom.autodiff.outer import (
    Boxes,
    attach,
    current,
    is_traced,
    paused,
    replay,
)
from gfe_geom.forms.form import Residual
from gfe_geom.forms.traced import CHANGED_VARIABLE
from gfe_geom.functions.classes import GFEFunction, inner
from gfe_geom.problems.adjoint.conditions import imposed, refuse_traced_normals
from gfe_geom.problems.adjoint.constrained_stage import HeldRows
from gfe_geom.problems.adjoint.stage import EulerStage, refuse_accuracy, traced_stage
from gfe_geom.problems.equation import FormEquation
from gfe_geom.problems.evolution import Evolution
from gfe_geom.problems.nodal import NodalValues
from gfe_geom.problems.result import unsolved
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.solvers.constrained_time.first_order import ConstrainedMidpoint
from gfe_geom.solvers.constrained_time.timeline import Timeline
from gfe_geom.solvers.constraints.stack import ByKey, Constraints
from gfe_geom.solvers.time.equation import Scheme
from gfe_geom.solvers.time.midpoint import Midpoint
from gfe_geom.spaces.state import State
from gfe_geom.spaces.traced import (
    TracedField,
    at_rest,
    moves_of,
    refuse_ranks,
    tracked,
)
from gfe_geom.spaces.traced_maps import mapped

# A repeated step must agree with the first to this share of its length, or to this multiple of the
# tolerance of Newton's method.
_SAME_STEP = 1e-5
_TOLERANCES = 100


def _flat(state: State) -> Array:
    """Return all nodal values of `state` as one vector."""
    return np.concatenate(state.points, axis=None)


class _Checkpoints:
    """The steps of a run, of which all times but few states are stored.

    Attributes
    ----------
    times : list of float
        Step k leads from ``times[k]`` to ``times[k + 1]``.
    equation, linear : FormEquation and LinearSolver
        The plain equation and the solver with which steps were last repeated.
    """

    def __init__(self, residual: Residual, unknowns: NodalValues, start: Scheme) -> None:
        self.residual = residual
        self.unknowns = unknowns
        self.settings = start.settings._replace(max_step=math.inf, check_step=None)
        self.times = [start.time]
        self._latest: State = start.point
        self._stride = 1
        self._stored = {0: start.point.points}
        # A random projection of each step, by which a repeated one is recognised.
        self._projection = np.random.default_rng(0).normal(size=_flat(start.point).size)
        self._fingerprints: list[float] = []
        self._segment: dict[int, list[Array]] = {}
        self._constraints: Constraints | None = None
        if isinstance(start, ConstrainedMidpoint):
            self._constraints = start.timeline.at(start.time)
        self._forces: dict[int, ByKey] = {}  # of the steps in `_segment`

    def _fingerprint(self, old: State, new: State) -> float:
        return float(self._projection @ (_flat(new) - _flat(old)))

    def add(self, time: float, state: State) -> None:
        """Record a step. Drop every other checkpoint if they outnumber twice their stride."""
        self._fingerprints.append(self._fingerprint(self._latest, state))
        self._latest = state
        self.times.append(time)
        count = len(self._fingerprints)
        if count % self._stride == 0:
            self._stored[count] = state.points
        if len(self._stored) > 2 * self._stride:
            self._stride *= 2
            self._stored = {k: kept for k, kept in self._stored.items() if k % self._stride == 0}

    def _repeat_up_to(self, last: int) -> None:
        """Compute the states from the checkpoint before step `last` to the end of that step."""
        first = last - last % self._stride
        old = State(self.unknowns.space, self._stored[first])
        self._segment = {first: old.points}
        with paused():
            self.equation = FormEquation(self.residual, self.unknowns)
        self.linear = copy.copy(self.settings.linear)
        settings = self.settings._replace(linear=self.linear)
        self._forces = {}
        scheme: Any = Midpoint(self.equation, self.times[first], old, settings)
        if self._constraints:
            span = self.times[first], settings.end
            with paused():
                timeline = Timeline(self.equation, self._constraints, span, old, settings.tol)
            scheme = ConstrainedMidpoint(self.equation, span[0], old, settings, timeline)
        scheme.has_warned = True
        for k in range(first, last + 1):
            while scheme.time < self.times[k + 1]:
                with paused(), serial_blas():
                    scheme.advance(self.times[k + 1])
            new = scheme.point
            bound = _SAME_STEP * np.linalg.norm(_flat(new) - _flat(old))
            bound += _TOLERANCES * settings.tol * np.linalg.norm(_flat(new))
            if abs(self._fingerprint(old, new) - self._fingerprints[k]) > bound:
                raise ValueError(CHANGED_VARIABLE)
            self._segment[k + 1] = new.points
            if self._constraints:
                self._forces[k] = scheme.timeline.forces
            old = new

    def _traced_step(self, k: int, moves: Traced) -> Traced:
        """Return the moves at the end of step k, for the `moves` at its start."""
        unknowns = self.unknowns
        start, end = self.times[k : k + 2]
        before, after = (State(unknowns.space, self._segment[j]) for j in (k, k + 1))
        old = tracked(before, moves)
        leaders = unknowns.leaders

        def halfway(first: State, second: State) -> State:
            return unknowns.exp(first, unknowns.log(first, second) / 2)

        def reflected(centre: State, state: State) -> State:
            return unknowns.exp(centre, -unknowns.log(centre, state))

        middle = halfway(before, after)
        time = (start + end) / 2
        anchor = old
        if unknowns.boundary is not None:
            anchor = mapped(halfway, old, imposed(unknowns, old, end), leaders=leaders)
        rows = None
        if self._constraints and len(self._forces[k].keys):
            with paused():
                sets = [self._constraints.at_time(each) for each in (time, end)]
            rows = HeldRows(self._forces[k], sets[0], sets[1], after, reflected)
        stage = EulerStage(old, middle, time, (end - start) / 2, anchor, rows)
        midpoint = traced_stage(self.residual, self.equation, self.linear, stage)
        return moves_of(mapped(reflected, midpoint, old, end=after, leaders=leaders))

    def pull_back(self, steps: range, boxes: Sequence[Traced], adjoint: Array) -> list[Any]:
        """Return the adjoints of the moves before the `steps`, and of the `boxes` they read."""
        totals: list[Any] = [None] * len(boxes)
        for k in reversed(steps):
            if k not in self._segment or k + 1 not in self._segment:
                self._repeat_up_to(k)
            step = partial(self._traced_step, k)
            adjoints = replay(step, at_rest(self.unknowns.space), adjoint, boxes)
            if adjoints is None:
                raise ValueError(CHANGED_VARIABLE)
            adjoint, *parts = adjoints  # type: ignore[assignment]
            for index, part in enumerate(parts):
                if part is not None:
                    earlier = [] if totals[index] is None else [totals[index]]
                    totals[index] = sum_outgrads([*earlier, part])
        if steps.start == 0:
            self._segment = {}
        return [adjoint, *totals]


class TracedEvolution(Evolution):
    """An `Evolution` inside a function that autograd differentiates.

    Parameters
    ----------
    residual : Residual
        The traced form, of which `run` has a plain copy.
    read : dict
        The boxes that were read to make that copy.
    start : State or TracedField
        The first state.
    *run
        The other arguments of `Evolution`.
    """

    def __init__(
        self, residual: Residual, read: Boxes, start: State | TracedField, *run: Any
    ) -> None:
        super().__init__(*run)
        unknowns = self._equation.unknowns
        self.u = GFEFunction(self._space, start)
        self._checkpoints = _Checkpoints(residual, unknowns, self._scheme)
        self._read_by_form = read
        self._unfinished: list[Boxes] = []  # what the steps since the last yield have read
        self._moves = moves_of(start)
        self._steps_done = 0
        if read or is_traced(self._moves):
            self._require_adjoint()

    def _require_adjoint(self) -> None:
        """Raise unless the run can be differentiated."""
        if not isinstance(self._scheme, Midpoint):
            refuse_accuracy()
        refuse_ranks(self._equation.unknowns.space)
        refuse_traced_normals(self._equation.unknowns)

    def _boxes(self) -> Boxes:
        """Return all that the steps since the last yield depend on."""
        return dict(ChainMap(self._read_by_form, *self._unfinished))

    def _reached(self) -> GFEFunction:
        return unsolved(super()._reached(), self._boxes())

    def _advance(self, goal: float) -> None:
        super()._advance(goal)
        if isinstance(self._scheme, Midpoint):
            self._checkpoints.add(self._scheme.time, self._scheme.point)

    def _state(self, goal: float) -> GFEFunction:
        # Each density is called anew after a yield, so `read` has all that these steps depend on.
        with paused() as read:
            self._unfinished.append(read)
            current(self._moves)
            state = inner(super()._state(goal))
        boxes = [box for box in self._boxes().values() if is_traced(box)]
        self._unfinished = []
        steps = range(self._steps_done, len(self._checkpoints.times) - 1)
        self._steps_done = steps.stop
        if boxes:
            self._require_adjoint()
            backward = partial(self._checkpoints.pull_back, steps, boxes)
            self._moves = attach(at_rest(state.space), [self._moves, *boxes], backward)
        return GFEFunction(self._space, tracked(state, self._moves))
