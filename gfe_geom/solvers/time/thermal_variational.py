"""The variational midpoint rule with thermal noise, for an equation with inertia.

The random force joins F in the impulse of a step. On a linear equation the positions and the
momenta then keep the Gibbs measure exactly, at any step. The path of a mass is smooth, so a
friction that depends on the state needs no drift. See docs/theory.md#thermal-noise.
"""

import numpy as np

from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.time.bath import Bath
from gfe_geom.solvers.time.equation import Motion, RunSettings
from gfe_geom.solvers.time.second_order import SecondOrderEquation
from gfe_geom.solvers.time.step_matrix import StepMatrix
from gfe_geom.solvers.time.thermal_monitor import StepStart, ThermalStep
from gfe_geom.solvers.time.thermal_steps import ThermalSteps
from gfe_geom.solvers.time.variational import Variational


class ThermalVariational(ThermalSteps, Variational):
    """The variational midpoint rule in a heat `bath`, from the motion `start`."""

    def __init__(
        self, equation: SecondOrderEquation, start: Motion, settings: RunSettings, bath: Bath
    ) -> None:
        Variational.__init__(self, equation, start, settings)
        self.connect(bath)
        self.has_warned = True  # its estimate of the error takes the path to be smooth
        self._balance = None  # the monitor watches the energy

    def _forced_step(self, start: StepStart, force: Array) -> ThermalStep:
        old = start.point
        self._applied_force = force
        new, _ = Variational._step(self, start.end)  # noqa: SLF001

        def matrix() -> StepMatrix:
            linear = LinearSolver(self.unknowns, "auto")  # the steps keep theirs to themselves
            at_rest = Motion((start.time + start.end) / 2, old, np.zeros(force.shape))
            return StepMatrix(self.equation, linear, at_rest, start.length)

        return ThermalStep(self.unknowns.log(old, new) / 2, new, matrix)
