"""The control of steps with thermal noise, and the warnings that their statistics are off.

The error of a step with noise is no error of its path, which is random, but a bias of the
statistics. The midpoint rule has none on a linear equation, however long the step. So a step is
measured by how far it is from linear, and by whether the modes that it does not resolve are in
equilibrium. Without `max_step`, a step is halved until both hold. With it, some steps are sampled,
and a warning is given if most of them fail plainly. See docs/theory.md#thermal-noise.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point, Scales, Unknowns
from gfe_geom.solvers.time.bath import Bath, Friction
from gfe_geom.solvers.time.equation import RunSettings
from gfe_geom.solvers.time.step_matrix import StepMatrix, StiffModes

# What one step may do, in the root mean square over the nodes. Each biases means by under 1%.
_TURN = 0.15  # radians
_QUADRATURE_ERROR = 0.01  # of the work of the forces, by the midpoint rule
_FRICTION_CHANGE = 0.15  # relative
_LEAST_WORK = 1e-3  # of kT at a node; an error in a smaller work is harmless
_ROUNDING = 1e4  # rounding errors of the values; a shorter step shows nothing else
_FASTEST_NODE = 0.06  # the weight of the largest squared turn: it may be four times the mean turn

# The *stiff share* of a motion, from 0 if a step resolves it to 1, is defined in `step_matrix.py`.
_RESOLVED = 0.1  # a motion of this stiff share errs in phase or rate by 0.3%
_RINGING = 0.5  # from this share on, a step reverses the motion
_UNRESOLVED = 0.25  # the slowest mode gets a warning from this share on
_DAMPED = 0.2  # the greatest share of friction beside a mass, at which a step damps by e^-0.5
_HEATED = 4  # the time, in mass over friction, after which a cold start lacks 2% of its energy
_NEW_LENGTH = 1.5  # the factor by which a step must grow before the slowest mode is found anew
_MEAN_ENERGY = 0.1  # the error in the mean energy of stiff modes, beyond chance, that is warned of
_EARLY_LEEWAY = 3  # times that error, before the end of a run

_PLAIN_EXCESS = 8.0  # the excess of a sampled step that fails
_VOTES = 4  # sampled steps, of which all but one must fail
_FIRST_SAMPLES = 4  # so many steps are all sampled, then each at a power of two,
_SAMPLE_PERIOD = 256  # and then one in so many
_WARM_UP = 128  # steps in which stiff modes may still be cold without a warning
_MAY_DOUBLE = 0.5  # the excess below which twice the step is worth a try


class StepStart(NamedTuple):
    """The state `point` at `time`, from which a step leads to `end`, and its `friction`."""

    time: float
    end: float
    point: Point
    friction: Friction

    @property
    def length(self) -> float:
        """The length of the step."""
        return self.end - self.time


class ThermalStep(NamedTuple):
    """The result of a step.

    Attributes
    ----------
    half : array, ``(n, dim)``
        The steps from the old state to the midpoint.
    new : Point
        The state at the end.
    matrix : function
        Returns the step's matrix.
    stiff_share : float
        The stiff share of the stiffest mode if it is known, and else one.
    """

    half: Array
    new: Point
    matrix: Callable[[], StepMatrix]
    stiff_share: float = 1.0


class _Excess(NamedTuple):
    """A measure of a step over what is allowed, about in proportion to the step's length."""

    size: float
    cause: str


def squared_turns(unknowns: Unknowns, scales: Scales, steps: Array) -> list[Array]:
    """Return for each curved piece the square of each node's turn under `steps`, ``(n,)``."""
    pieces = [piece for piece in unknowns.pieces if scales.curved[piece.start]]
    return [np.square(steps[:, piece]) @ scales.lengths[piece] ** -2 for piece in pieces]


def friction_change(
    bath: Bath, unknowns: Unknowns, start: StepStart, time: float, other: Point, velocity: Array
) -> Array:
    """Return the friction's force on `velocity` at `time` and `other`, less that at the `start`.

    The velocity and the result are ``(n, dim)``, in the frames of the start.
    """
    there = bath.friction(time, other) @ unknowns.transport(start.point, velocity, other)
    here = unknowns.transport(other, there, start.point) * unknowns.free
    return here - start.friction @ velocity


def _imbalance(modes: StiffModes, allowed: float) -> _Excess:
    """Measure the stiff share of a step, unless its stiff modes are in equilibrium."""
    if modes.is_hot:
        share = modes.matrix.share_of(modes.friction, modes.half)
        return _Excess(share / allowed, "stiff modes with far more than their thermal energy ring")
    if modes.is_cold:
        return _Excess(modes.mean_share / allowed, "stiff modes are slow to warm up")
    return _Excess(0.0, "")


def _warming(modes: StiffModes, time: float) -> _Excess:
    """Measure the stiff share of a step while friction is still heating masses, from t = 0.

    A test of their energy cannot tell a small deficit, which long steps would preserve.
    """
    rate = modes.matrix.damping_rate(modes.friction)
    if not (rate > 0 and 0 <= rate * time < _HEATED) or modes.is_hot:
        return _Excess(0.0, "")
    return _Excess(modes.mean_share / _UNRESOLVED, "stiff modes are slow to warm up")


def _slowest_mode_warning(modes: StiffModes, length: float) -> str:
    """Return a warning if a step of this `length` does not resolve any mode."""
    limit = _UNRESOLVED if modes.matrix.inertia is None else _UNRESOLVED**2
    if modes.matrix.least_share(modes.friction) <= limit:
        return ""
    return (
        f"The time step of {length:.3g} does not resolve even the slowest motion. Means over "
        "many steps are right, but not the course in time. Pass max_step=, shorter to resolve "
        "the motion, or as long to accept this."
    )


def _unsettled(share: float, when: str) -> str:
    """Return the warning that the stiff modes have had this `share` of their thermal energy."""
    return (
        f"The modes that the steps do not resolve have had {share:.0%} of their thermal energy "
        f"{when}, since long steps are slow to heat or cool them. Means that depend on them need a "
        "far longer run, or a short max_step=."
    )


class ThermalMonitor:
    """The judge of the steps of one run in a heat `bath`. It warns at most once."""

    def __init__(self, unknowns: Unknowns, bath: Bath, settings: RunSettings) -> None:
        self.unknowns = unknowns
        self.bath = bath
        self.settings = settings
        self._count = 0  # of the steps that have been accepted
        self._votes: deque[bool] = deque(maxlen=_VOTES)  # whether the last samples failed
        self._checked_length = 0.0  # the longest step that is known to resolve the slowest mode
        # The steps that have left modes unresolved, and the sums of their `StiffModes`' figures.
        self._stiff_steps = 0
        self._stiff_energy = 0.0
        self._stiff_count = 0.0
        self._warning = ""
        self._has_warned = False

    def examine(self, start: StepStart, step: ThermalStep) -> bool:
        """Return whether the next step may be twice as long.

        Without `max_step`, raises a `ConvergenceError` if this one is too long.
        """
        if self.settings.max_step == math.inf:
            return self._control(start, step) if self._is_above_rounding(start, step) else True
        if self._is_sampled(start.end) and self._is_above_rounding(start, step):
            self._sample(start, step)
        return True

    def accept(self, time: float) -> None:
        """Count the step that has reached `time`, and give any warning that is due."""
        self._count += 1
        self._warning = self._warning or self._energy_warning(time)
        if self._warning and not self._has_warned:
            self._has_warned = True
            warn(self._warning)

    def _is_above_rounding(self, start: StepStart, step: ThermalStep) -> bool:
        """Return whether a free unknown moves by enough to be measured."""
        scales = self.unknowns.scales(start.point)
        rounding = _ROUNDING * scales.noise * scales.magnitudes
        return self.unknowns.any(np.abs(step.half * self.unknowns.free) > rounding)

    def _stiff_modes(self, start: StepStart, step: ThermalStep) -> StiffModes:
        return StiffModes(step.matrix(), start.friction, step.half, self.bath.thermal_energy)

    def _control(self, start: StepStart, step: ThermalStep) -> bool:
        """Raise a `ConvergenceError` if the step is too long, or return whether it may double."""
        excess = max(self._nonlinearities(start, step))
        modes = None
        if excess.size <= 1 and step.stiff_share > _RESOLVED:
            modes = self._stiff_modes(start, step)
            damped_share = modes.matrix.damped_share(start.friction)
            damping = _Excess(damped_share / _DAMPED, "friction stops a mass")
            excess = max(excess, damping, _imbalance(modes, _RESOLVED), _warming(modes, start.time))
        if not excess.size <= 1:
            raise ConvergenceError(
                f"Within that step, {excess.cause}. Give closer times, or max_step=."
            )
        if modes is not None:
            self._record(modes, start.length)
        return excess.size < _MAY_DOUBLE

    def _record(self, modes: StiffModes, length: float) -> None:
        """Note the stiff `modes` of a step of this `length`, which has passed the control."""
        if not self._warning and length >= _NEW_LENGTH * self._checked_length:
            self._checked_length = length
            self._warning = _slowest_mode_warning(modes, length)
        if modes.mean_share > _UNRESOLVED and not (modes.is_hot or modes.is_cold):
            self._stiff_steps += 1
            self._stiff_energy += modes.energy
            self._stiff_count += modes.count

    def _energy_warning(self, time: float) -> str:
        """Return a warning if the mean energy of the stiff modes up to `time` is plainly off."""
        if self._stiff_steps < _WARM_UP:
            return ""
        # Before the end, a chance deviation has many tries to pass the bound, and may still fade.
        leeway = 1 if time == self.settings.end else _EARLY_LEEWAY
        two_deviations = 2 * math.sqrt(2 / self._stiff_count)  # of χ² over its mean
        share = self._stiff_energy / self._stiff_count
        if abs(share - 1) < leeway * (_MEAN_ENERGY + two_deviations):
            return ""
        return _unsettled(share, "so far")

    def _is_sampled(self, end: float) -> bool:
        """Return whether to measure the step to `end`, in a run with `max_step`."""
        count = self._count
        is_due = count < _FIRST_SAMPLES or count.bit_count() == 1 or count % _SAMPLE_PERIOD == 0
        return (is_due or end == self.settings.end) and not self._warning

    def _sample(self, start: StepStart, step: ThermalStep) -> None:
        """Note whether a step of the user's length is plainly too long. This changes no path."""
        try:
            excess = max(self._nonlinearities(start, step))
            if step.stiff_share > _RINGING:
                modes = self._stiff_modes(start, step)
                if modes.is_hot or self._count >= _WARM_UP:
                    excess = max(excess, _imbalance(modes, _RINGING / _PLAIN_EXCESS))
                is_unsettled = modes.is_plainly_off and _imbalance(modes, _RINGING).size > 1
                if start.end == self.settings.end and is_unsettled:
                    self._warning = _unsettled(modes.energy / modes.count, "at the end")
        except (BreakdownError, *REJECTED):
            return
        self._votes.append(excess.size > _PLAIN_EXCESS)
        if sum(self._votes) >= _VOTES - 1:
            self._warning = (
                f"The time step of {start.length:.3g} is so long that the statistics may be "
                f"off by several per cent or more: within it, {excess.cause}. Shorten max_step=, "
                "or leave it out to have the steps chosen for you."
            )

    def _nonlinearities(self, start: StepStart, step: ThermalStep) -> list[_Excess]:
        """Measure the turn of a step, the curvature of its forces, and its change of friction."""
        turn = self._squared_turn(start, step) / _TURN**2
        error = self._quadrature_error(start, step) / _QUADRATURE_ERROR
        change = (self._friction_change(start, step) / _FRICTION_CHANGE) ** 2
        return [
            _Excess(turn, "nodes turn far"),
            _Excess(error, "the forces are far from linear"),
            _Excess(change, "the friction changes much"),
        ]

    def _squared_turn(self, start: StepStart, step: ThermalStep) -> float:
        """Return the mean squared turn of the nodes that move, or a share of the largest."""
        unknowns = self.unknowns
        steps = 2 * step.half * unknowns.free
        turn = 0.0
        for squares in squared_turns(unknowns, unknowns.scales(start.point), steps):
            mean = unknowns.sum(squares) / max(unknowns.sum(squares > 0), 1)
            turn = max(turn, mean, _FASTEST_NODE * unknowns.max(squares))
        return turn

    def _quadrature_error(self, start: StepStart, step: ThermalStep) -> float:
        """Return the relative error of the midpoint rule, against Simpson's, in the work."""
        unknowns = self.unknowns
        old = start.point
        half = step.half * unknowns.free

        def work(time: float, point: Point) -> Array:
            """Return the work of the forces at `point` over the step, in kT, for each node."""
            force = unknowns.transport(point, self.bath.force_at_rest(time, point), old)
            return 2 * (force * half).sum(axis=1, keepdims=True) / self.bath.thermal_energy

        first = work(start.time, old)
        middle = work((start.time + start.end) / 2, unknowns.exp(old, step.half))
        last = work(start.end, step.new)
        nodes = unknowns.sum(np.asarray(unknowns.free.any(axis=1)))
        error = unknowns.norm((first + last - 2 * middle) / 6)
        return error / max(unknowns.norm(middle), _LEAST_WORK * nodes**0.5)

    def _friction_change(self, start: StepStart, step: ThermalStep) -> float:
        """Return the relative change, over a step, of the friction's force on its velocity."""
        unknowns = self.unknowns
        friction = start.friction
        half = step.half * unknowns.free
        weights = np.where(friction.sizes > 0, friction.sizes**-0.5, 0)
        drag = unknowns.norm(weights * (friction @ half))
        change = friction_change(self.bath, unknowns, start, start.end, step.new, half)
        return unknowns.norm(weights * change) / (drag or 1.0)
