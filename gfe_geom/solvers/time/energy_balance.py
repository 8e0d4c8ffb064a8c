"""The energy that the steps of the variational midpoint rule make or lose, and their limit.

The rule gives a step the work of the force at its midpoint. What that misses of the true work is
the step's *defect*. It is zero for a linear force. A stiff term that turns with the body, such as a
rod's axial stiffness, makes it large although the motion is resolved, and the energy then grows
without bound. See docs/theory.md#inertia.
"""

import math
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.time.second_order import SecondOrderEquation

# Shares of the energy of the motion.
_LARGEST_DEFECT = 0.005  # of one step; at several times this, stiff modes gain from step to step
_QUIET_DEFECT = _LARGEST_DEFECT / 32  # a stiff term's defect grows with the fourth power of a step
_LARGE_DRIFT = 0.06  # of their sum, which gets a warning

_QUIET_STEPS = 32  # before the limit doubles; each change of length leaves an error in the energy
_SHORTEST_LIMIT = 2.0**-8  # of the longest step tried: below it, the cause is no stiff term
_SAME_LENGTH = 1.001  # lengths differ by rounding


class Chord(NamedTuple):
    """A step along geodesics, of this `length`, whose midpoint has this `time`.

    Attributes
    ----------
    points : three Points
        The start, the midpoint and the end.
    steps : three arrays, ``(n, dim)``
        The whole step, in the frames of each.
    kinetic_energy : float
    work : float
        That which the rule has given to F on the free unknowns.
    has_reactions : bool
        Whether moving Dirichlet values or constraints may do work too.
    """

    time: float
    length: float
    points: tuple[Point, Point, Point]
    steps: tuple[Array, Array, Array]
    kinetic_energy: float
    work: float
    has_reactions: bool


class EnergyBalance:
    """Rejects the steps of a run from the state `start` that err in energy, and warns of a drift.

    The energy of the motion is the greatest that has been seen so far: the kinetic one, or the work
    that the forces do between `start` and a later state.
    """

    def __init__(self, equation: SecondOrderEquation, start: Point) -> None:
        self._equation = equation
        self._start = start
        self._energy = 0.0
        self._dissipated = 0.0
        self._drift = 0.0
        self._limit = math.inf
        self._longest = 0.0
        self._quiet_steps = 0
        self._has_given_up = False
        self._has_warned = False
        self._last_force: tuple[Point, Array] | None = None

    def forget_forces(self) -> None:
        """Take note that the equation may have changed."""
        self._last_force = None

    @property
    def limit(self) -> float:
        """The length above which steps have lately been rejected."""
        return _SAME_LENGTH * self._limit

    def _force(self, time: float, point: Point) -> Array:
        """Return F at rest, on all unknowns. One step's end is the start of the next."""
        last = self._last_force
        if last is None or last[0] is not point or self._equation.depends_on_time:
            last = self._last_force = point, self._equation.static_force(time, point)
        return last[1]

    def _measure(self, chord: Chord) -> tuple[float, float, float]:
        """Return the defect by Simpson's rule, the energy of the step, and its loss to friction."""
        unknowns = self._equation.unknowns
        old, middle, new = chord.points

        def work(force: Array, point: Point, steps: Array) -> float:
            return unknowns.dot(force, unknowns.unrotated(point, steps))

        before = work(self._force(chord.time, old), old, chord.steps[0])
        halfway = chord.work
        loss = 0.0
        if chord.has_reactions or not self._equation.has_potential:
            force = self._force(chord.time, middle)
            halfway = work(force, middle, chord.steps[1])
            loss = abs(chord.work - work(force, middle, chord.steps[1] * unknowns.free))
        after = work(self._force(chord.time, new), new, chord.steps[2])
        # The second part is the energy of a mode that changes its sign in each step.
        energy = abs(chord.kinetic_energy) + abs(after - before) / 8
        return (before - 2 * halfway + after) / 6, energy, loss

    def _energy_of_motion(self, chord: Chord, energy: float, defect: float) -> float:
        """Return the energy of the motion, after a step that has this `energy` and `defect`.

        The work since the start costs assemblies, so it is found only where it may decide a test.
        """
        energy = max(energy, self._energy)
        is_drifting = not self._has_warned and abs(self._drift + defect) > _LARGE_DRIFT * energy
        if not (is_drifting or abs(defect) > _LARGEST_DEFECT * energy):
            return energy
        # Up to the midpoint, since the end may have the energy that is in question.
        work = self._equation.static_work(chord.time, self._start, chord.points[1])
        return max(energy, abs(work))

    def _adapt_limit(self, length: float, defect: float, energy: float) -> None:
        """Set the limit after a step of this `length`. Raise if the step must be halved."""
        self._longest = max(self._longest, length)
        self._quiet_steps = self._quiet_steps + 1 if abs(defect) <= _QUIET_DEFECT * energy else 0
        if abs(defect) > _LARGEST_DEFECT * energy:
            if length > _SAME_LENGTH * _SHORTEST_LIMIT * self._longest:
                self._limit = length / 2
                raise ConvergenceError("The step does not keep the energy.")
            self._has_given_up = True
            self._limit = math.inf
        elif self._quiet_steps == _QUIET_STEPS:
            self._quiet_steps = 0
            self._limit *= 2

    def accept(self, chord: Chord) -> None:
        """Record a step, or raise a `ConvergenceError` if it must be halved."""
        if self._has_given_up:
            return
        try:
            with np.errstate(all="ignore"):
                defect, energy, loss = self._measure(chord)
                energy = self._energy_of_motion(chord, energy, defect)
        except (ArithmeticError, *REJECTED):  # F may be singular at an end, or at rest
            return
        self._adapt_limit(chord.length, defect, energy)
        self._energy = energy
        self._drift += defect
        self._dissipated += loss
        if self._has_given_up or abs(self._drift) > _LARGE_DRIFT * (energy + self._dissipated):
            self._warn(chord.time + chord.length / 2)

    def _warn(self, time: float) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        warn(
            f"The fixed steps do not keep the energy: up to t = {time:.6g} they have changed it by "
            f"about {self._drift / self._energy:+.0%} of that of the motion, and it may go on "
            "growing. A term is too stiff or too rough for them. Pass accuracy=, such as 1e-4, or "
            "a shorter max_step."
        )
