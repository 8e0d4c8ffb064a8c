"""Whether a force drives a null mode φ of `null_modes.py`, and whether anything resists it."""

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.problem import LinearSystem
from gfe_geom.solvers.scaling import ROUNDING_GROWTH, Scaling
from gfe_geom.solvers.time.equation import Motion
from gfe_geom.solvers.time.iteration_matrix import IterationMatrix
from gfe_geom.solvers.time.second_order import Parabola, SecondOrderEquation

_CLEAR_FORCE = 100  # times its possible error: a force that drives a mode
_CLEAR_CHANGE = 10  # the same for a change of that force, which shows a resistance
_LEAST_UNIT = 1e-3  # of the values of a flat factor, whose spread may be a rounding error
_NO_PART = 1e-6  # of a mode: a flat component that moves by less is no part of it
_PROBE = 0.5  # of the units: the move along a mode that looks for a resistance
_DIFFERENCE_TURN = 1e-4  # radians, for the second differences of the force of inertia


class ModeForces:
    """The forces on the modes that the pins of `equation` hold, which are anchored at `at`.

    Parameters
    ----------
    system : LinearSystem
        F and its Jacobian at `at`, with the pins.
    matrix : IterationMatrix
        The inverted matrix A of a short step from there.
    duration : float
        That of the run.

    Attributes
    ----------
    units : array, ``(dim,)``
    modes : list of arrays, ``(n, dim)``
        The φ of each pin, whose longest nodal step is one of the `units`.
    correction : array, ``(n, dim)``
        A⁻¹ F without its part along the modes, on the components that they move.
    """

    def __init__(
        self,
        equation: SecondOrderEquation,
        at: Motion,
        system: LinearSystem,
        matrix: IterationMatrix,
        duration: float,
    ) -> None:
        pins = equation.pins
        assert pins is not None
        self.at = at
        self.scaling = scaling = Scaling(equation.unknowns, at.point)
        self.units = scaling.units(_LEAST_UNIT * scaling.magnitudes)
        self._equation = equation
        self._pins = pins
        self._duration = duration
        self._force = system.residual + self._inertial_force(at, np.zeros(at.velocity.shape))
        correction = matrix.solve(self._force, with_nonlocal_part=True)
        self.modes = []
        for index, stiffness in enumerate(pins.stiffness):
            # A force on a pin moves nothing but its mode.
            mode = matrix.solve(pins.nodal(index), with_nonlocal_part=True)
            correction -= stiffness * equation.unknowns.dot(mode, self._force) * mode
            self.modes.append(mode / scaling.error(mode, self.units))
        self._takes_part = np.abs(self.modes).max(axis=(0, 1)) > _NO_PART * self.units
        for piece in equation.unknowns.pieces:
            if scaling.curved[piece.start]:  # its components depend on the frames
                self._takes_part[piece] = self._takes_part[piece].any()
        self.correction = self._takes_part * correction
        self._errors = self._errors_of_force(system, matrix)

    def _errors_of_force(self, system: LinearSystem, matrix: IterationMatrix) -> Array:
        """Return a force ``(n, dim)`` whose work along |φ| bounds the error of φ · F.

        Out of equilibrium, the computed φ errs by A⁻¹ (∇φ)ᵀ F. That adds the work of F along the
        `correction`, for each unit of φ. The rest is rounding, and the shift of the factors.
        """
        scaling = self.scaling
        residual = self._takes_part * system.residual
        errors = np.empty(residual.shape)
        for piece in scaling.unknowns.pieces:
            forces = np.linalg.norm(residual[:, piece], axis=1, keepdims=True)
            moves = np.linalg.norm(self.correction[:, piece], axis=1, keepdims=True)
            errors[:, piece] = forces * (moves / self.units[piece] + scaling.noise)
        rounding = ROUNDING_GROWTH * scaling.noise * np.maximum(scaling.magnitudes, self.units)
        errors += system.jacobian.sparse.absolute() @ np.tile(rounding, (len(errors), 1))
        return errors + matrix.linear.least_shift * matrix.stiffness * np.abs(self.correction)

    def _inertial_force(self, at: Motion, acceleration: Array) -> Array:
        derivatives = np.zeros(at.velocity.shape), at.velocity, acceleration
        lag = _DIFFERENCE_TURN / max(self.scaling.turn(at.velocity), 1 / self._duration)
        path = Parabola(self._equation.unknowns, at.point, derivatives, self.scaling.curved, lag)
        return self._equation.inertial_force(at.time, path)

    def drives(self, mode: Array) -> bool:
        """Tell whether the force along one of the `modes` is clearly more than its error."""
        dot = self._equation.unknowns.dot
        return abs(dot(mode, self._force)) > _CLEAR_FORCE * dot(np.abs(mode), self._errors)

    def resists(self, mode: Array) -> bool:
        """Tell whether that force changes when `mode` is given a displacement and its two rates."""
        unknowns = self._equation.unknowns
        time, start, velocity = self.at
        point = unknowns.exp(start, _PROBE * mode)
        moved_mode = unknowns.transport(start, mode, point)
        speed = _PROBE * moved_mode / self._duration
        moved = Motion(time, point, unknowns.transport(start, velocity, point) + speed)
        force = self._equation.residual(moved) - self._pins.force(point)
        force += self._inertial_force(moved, speed / self._duration)
        change = unknowns.dot(moved_mode, force) - unknowns.dot(mode, self._force)
        return abs(change) > _CLEAR_CHANGE * unknowns.dot(np.abs(mode), self._errors)
