"""The base of the schemes with thermal noise, which draws the random force of each step.

`thermal_monitor.py` judges the steps. See docs/theory.md#thermal-noise.
"""

import math
from abc import abstractmethod

import numpy as np

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.time.bath import Bath
from gfe_geom.solvers.time.brownian import BrownianPath
from gfe_geom.solvers.time.fixed_steps import FixedSteps
from gfe_geom.solvers.time.thermal_monitor import StepStart, ThermalMonitor, ThermalStep


class ThermalSteps(FixedSteps):
    """Steps under the random force of a `bath`, which is drawn at the start of each and frozen.

    A subclass calls `connect` once, and defines `_forced_step`.
    """

    def connect(self, bath: Bath) -> None:
        """Put the equation into `bath`."""
        self.bath = bath
        self._path = BrownianPath(bath.seed, bath.shape)
        self._monitor = ThermalMonitor(self.unknowns, bath, self.settings)

    def advance(self, goal: float) -> None:
        try:
            super().advance(goal)
        except ConvergenceError as failure:
            if self.unknowns.scales(self.point).curved.any():
                advice = (
                    "Noise may have made the field too rough to interpolate, or for a friction "
                    "that couples nodes to stay definite. Then use the nonconforming rule, with "
                    ".lumped() on the friction, or larger cells."
                )
                failure.args = (f"{failure} {advice}", *failure.args[1:])
            raise
        self._monitor.accept(self.time)

    @abstractmethod
    def _forced_step(self, start: StepStart, force: Array) -> ThermalStep:
        """Take the step from `start` under the random `force`, ``(n, dim)`` in its frames."""

    def _step(self, end: float) -> tuple[Point, float]:
        assert self._interval is not None
        friction = self.bath.friction((self.time + end) / 2, self.point)
        start = StepStart(self.time, end, self.point, friction)
        normals = self.bath.in_frames(self.point, self._path.normals(*self._interval.place))
        strength = math.sqrt(2 * self.bath.thermal_energy / start.length)
        force = strength * friction.random_force(normals)
        try:
            with np.errstate(all="ignore"):
                step = self._forced_step(start, force)
                self._may_double = self._monitor.examine(start, step)
        except BreakdownError as failure:
            raise ConvergenceError(f"{failure}.".capitalize()) from failure
        return step.new, 0.0
