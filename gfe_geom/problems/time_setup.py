"""The setup of a run in time: check its arguments, make its start consistent, choose its scheme."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from gfe_geom.autodiff.outer import Boxes, constant, is_differentiating, paused, refuse
from gfe_geom.forms.arguments.timed import at_time, read_timed
from gfe_geom.forms.form import Energy, Residual
from gfe_geom.forms.mass import read_mass
from gfe_geom.functions.classes import GFEFunction, GFESpace, state_of, tracked_of
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.problems.adjoint.conditions import equalised, imposed
from gfe_geom.problems.adjoint.stage import feasible_start
from gfe_geom.problems.adjoint.steps import TracedEvolution
from gfe_geom.problems.algebraic import AlgebraicPart
from gfe_geom.problems.arguments import check_limits, read_sequence
from gfe_geom.problems.bath import FormBath
from gfe_geom.problems.bath_checks import check_bath, read_noise
from gfe_geom.problems.constraints.restriction import constraints_of, depends_on, eliminating
from gfe_geom.problems.dynamics import FormDynamics
from gfe_geom.problems.equation import FormEquation
from gfe_geom.problems.evolution import Evolution, InertialEvolution
from gfe_geom.problems.fixed import Boundary
from gfe_geom.problems.maximised import Frictionless
from gfe_geom.problems.preamble import prepare
from gfe_geom.problems.velocity import initial_velocity
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.constrained_time.start import constrained_inertial_scheme, constrained_scheme
from gfe_geom.solvers.time.adaptive import Adaptive
from gfe_geom.solvers.time.equation import Motion, RunSettings, Scheme, StepCheck
from gfe_geom.solvers.time.fixed_steps import FixedSteps
from gfe_geom.solvers.time.midpoint import Midpoint
from gfe_geom.solvers.time.multipliers import multiplier_correction
from gfe_geom.solvers.time.null_modes import NullModes
from gfe_geom.solvers.time.nystrom import Nystrom
from gfe_geom.solvers.time.second_order import SecondOrderScheme
from gfe_geom.solvers.time.thermal_midpoint import ThermalMidpoint
from gfe_geom.solvers.time.thermal_variational import ThermalVariational
from gfe_geom.solvers.time.variational import Variational
from gfe_geom.spaces.state import State
from gfe_geom.spaces.traced import moves_of, tracked

_LEAST_SPACINGS = 1e3  # the shortest `max_step`, in units of the rounding of the times


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of `evolve` as the user has given them, and two that a gradient flow adds.

    Attributes
    ----------
    check_step : StepCheck or None
        As in `RunSettings`.
    frictionless : Frictionless or None
        The factors that stay at the maximum of the energy.
    """

    fixed: Any
    boundary: Boundary | None
    accuracy: float | None
    max_step: float | None
    thermal_energy: float | None
    seed: int | None
    tol: float
    linear_solver: str
    progress: bool | None
    mass: Energy | Residual | None = None
    velocity: Any = None
    check_step: StepCheck | None = None
    frictionless: Frictionless | None = None


def _check_steps(times: Array, accuracy: float | None, max_step: float | None) -> None:
    """Raise unless these arguments of `evolve` allow a step."""
    if accuracy is not None and not (isinstance(accuracy, Real) and 0 < float(accuracy) < 1):
        raise ValueError(f"accuracy must lie between 0 and 1, such as 1e-4, not {accuracy!r}.")
    if max_step is not None and not (isinstance(max_step, Real) and float(max_step) > 0):
        raise ValueError(f"max_step must be a positive time, not {max_step!r}.")
    if (np.diff(times) <= 0).any():
        raise ValueError("times must increase.")
    if max_step is not None and max_step < _LEAST_SPACINGS * np.spacing(np.abs(times).max()):
        raise ValueError(f"max_step={max_step} is lost in the rounding of the times.")


class _RunSetup:
    """What all schemes need of a run of `residual` from `u0`, over the increasing `times`.

    Attributes
    ----------
    given, start : State
        `u0` with its Dirichlet values, and that state with its unknowns without a rate solved for.
    read : Boxes
        The traced values that the setup has read.
    """

    def __init__(
        self, residual: Residual, u0: GFEFunction, times: Array, options: RunOptions
    ) -> None:
        self.residual = residual
        self.u0 = u0
        self.times = times
        self.is_traced = is_differentiating()
        self.options = options
        self.time = float(times[0])
        self.first_interval = float(times[1] - times[0]) if len(times) > 1 else 0.0
        self.thermal_energy, self.seed = read_noise(options.thermal_energy, options.seed)
        if self.thermal_energy and options.accuracy is not None:
            raise ValueError(
                "accuracy= has no meaning with thermal_energy=, since the path is random and has "
                "no derivative. Leave it out, and the steps are chosen for the statistics, or give "
                "max_step=."
            )
        boundary = options.boundary
        if boundary is not None:
            boundary = partial(at_time, read_timed("boundary", boundary))
        with paused() as self.read:
            self.given, self.equation = self._start_and_equation(boundary)
            self.unknowns = self.equation.unknowns
            self.constraints = constraints_of(
                options.fixed, self.given, self.unknowns, time=self.time
            )
            self.start, self.algebraic = self._consistent_start()
        if self.constraints and self.thermal_energy:
            raise NotImplementedError(
                f"A run with thermal_energy= takes no {self.constraints.sets[0].name}: steps that "
                "end on a constraint do not keep the Gibbs measure. Put a smooth potential into "
                "the energy."
            )
        # Noise, constraints and the adjoint rely on a step to start where the last one has ended.
        may_settle = not (self.thermal_energy or self.constraints or self.is_traced)
        self.settings = RunSettings(
            linear=LinearSolver(self.unknowns, options.linear_solver),
            end=float(times[-1]),
            max_step=options.max_step or math.inf,
            tol=options.tol,
            accuracy=options.accuracy,
            may_sweep=options.linear_solver == "auto",
            check_step=options.check_step,
            algebraic=self.algebraic.mask,
            settle=self.algebraic.settled if may_settle else None,
        )

    def _start_and_equation(self, boundary: Boundary | None) -> tuple[State, FormEquation]:
        """Return the state `given` and the equation, which with a mass is a `FormDynamics`."""
        options = self.options
        state = state_of(self.u0)
        inertia = None if options.mass is None else read_mass(options.mass, state)
        whole = self.residual if inertia is None else self.residual + inertia
        start, unknowns = prepare(whole, state, eliminating(options.fixed), boundary)
        start = unknowns.impose(start, self.times[0])
        start.check()
        if options.frictionless is not None:
            start = options.frictionless.start(unknowns, start, self.times[0])
        if inertia is None:
            return start, FormEquation(self.residual, unknowns)
        dynamics = FormDynamics(self.residual, inertia, unknowns, self.times[-1] - self.time)
        dynamics.check_mass(self.time, start)
        return start, dynamics

    def _consistent_start(self) -> tuple[State, AlgebraicPart]:
        """Return `given` after the equations without a rate are solved, and those equations."""
        options = self.options
        algebraic = AlgebraicPart(self.residual, self.equation, options.tol, options.linear_solver)
        start = algebraic.solved(self.given, self.time, self.first_interval)
        # The forces of a constraint would be a part of those equations.
        states = self.given, start
        if any(depends_on(self.constraints, self.time, u, algebraic.mask) for u in states):
            algebraic.mask[:] = False
            return self.given, algebraic
        if options.frictionless is not None:  # those unknowns belong at a maximum
            algebraic.wants_stability = False
        return algebraic.stabilised(start, self.given, self.time), algebraic

    def _correct_multipliers(self, trial_of: Callable[[RunSettings], FixedSteps]) -> None:
        """Give the Lagrange multipliers of `start` the values that two short fixed steps show."""
        settings = self.settings
        multipliers = self.algebraic.multipliers
        is_plain = settings.accuracy is None and not (self.constraints or self.thermal_energy)
        if not (is_plain and self.unknowns.any(multipliers)):
            return
        length = min(self.first_interval, settings.max_step)
        linear = LinearSolver(self.unknowns, self.options.linear_solver)
        with serial_blas():
            trial = trial_of(settings._replace(linear=linear, check_step=None, settle=None))
            correction = multiplier_correction(trial, multipliers, length)
        if correction is None:
            return
        if self.is_traced:  # the new values would have no derivative
            warn(
                "A Lagrange multiplier starts at a wrong value, so its values and their gradients "
                "will alternate from step to step. Take its start from a run without gradients."
            )
            return
        self.start = self.unknowns.finish(self.unknowns.exp(self.start, correction), self.start)

    @property
    def _output(self) -> tuple[GFESpace, Array, bool | None, AlgebraicPart]:
        """The arguments of an `Evolution` that follow its equation and its scheme."""
        return self.u0.space, self.times, self.options.progress, self.algebraic

    def _bath(self) -> FormBath:
        bath = FormBath(self.equation, self.thermal_energy, self.seed)
        check_bath(bath, self.times, self.start)
        return bath

    def _first_order_scheme(self) -> Scheme:
        arguments = self.time, self.start, self.settings
        if self.constraints:
            return constrained_scheme(self.equation, self.constraints, *arguments)
        if self.thermal_energy:
            bath = self._bath()
            at_rest = Motion(self.time, self.start, np.zeros(self.unknowns.free.shape))
            self.equation.residual(at_rest)  # which shows what it reads
            return ThermalMidpoint(self.equation, *arguments, bath)
        method = Midpoint if self.options.accuracy is None else Adaptive
        return method(self.equation, *arguments)

    def _initial_motion(self, dynamics: FormDynamics) -> Motion:
        velocity = initial_velocity(
            self.options.velocity,
            state_of(self.u0),
            self.start,
            self.unknowns,
            self.time,
            self.first_interval,
        )
        motion = Motion(self.time, self.start, velocity)
        dynamics.residual(motion)  # which shows what it reads
        return motion

    def _null_modes(self, dynamics: FormDynamics, start: Motion) -> NullModes | None:
        """Pin the motions that nothing resists. That takes factors on one rank, and no noise."""
        linear = self.settings.linear
        duration = self.settings.end - self.time
        can_pin = linear.direct and not (self.unknowns.team.is_shared or self.thermal_energy)
        if not (can_pin and duration and self.unknowns.count):
            return None
        with serial_blas():
            return NullModes(dynamics, self.constraints, linear, start, duration, dynamics.place)

    def _second_order_scheme(self, dynamics: FormDynamics, motion: Motion) -> SecondOrderScheme:
        if self.constraints:
            return constrained_inertial_scheme(dynamics, self.constraints, motion, self.settings)
        if self.thermal_energy:
            return ThermalVariational(dynamics, motion, self.settings, self._bath())
        method = Variational if self.options.accuracy is None else Nystrom
        return method(dynamics, motion, self.settings)

    def _traced_start(self, scheme: Scheme, boxes: Boxes) -> Any:
        """Return the first state of `scheme`, as a function of `u0` and of the traced `boxes`."""
        unknowns = self.unknowns
        first = imposed(unknowns, equalised(unknowns, tracked_of(self.u0)), self.times[0])
        frictionless = self.options.frictionless
        if frictionless is not None:
            first = frictionless.traced_start(unknowns, first, self.given, self.times[0])
        first = self.algebraic.traced(tracked(self.given, moves_of(first)), self.start, self.time)
        return feasible_start(self.residual, tracked(self.start, moves_of(first)), scheme, boxes)

    def first_order(self) -> Evolution:
        """Return the run of an equation without a mass."""
        with paused() as read_by_scheme:
            self._correct_multipliers(partial(Midpoint, self.equation, self.time, self.start))
            scheme = self._first_order_scheme()
        boxes = self.read | read_by_scheme
        if self.thermal_energy and boxes:
            advice = "Take differences of runs with one seed and max_step."
            refuse("A run with thermal_energy=", advice)
        if self.thermal_energy or not is_differentiating():
            return Evolution(self.equation, scheme, *self._output)
        first = self._traced_start(scheme, boxes)
        return TracedEvolution(self.residual, boxes, first, self.equation, scheme, *self._output)

    def second_order(self, dynamics: FormDynamics) -> InertialEvolution:
        """Return the run of the equation `dynamics`, which has a mass."""
        with paused() as read_by_scheme:
            start = self._initial_motion(dynamics)
            self._correct_multipliers(partial(Variational, dynamics, start))
            start = start._replace(point=self.start)
            scheme = self._second_order_scheme(dynamics, start)
            null_modes = self._null_modes(dynamics, start)
        if self.read or read_by_scheme:
            refuse("evolve with mass=", "Write the velocity as a further factor, without mass=.")
        return InertialEvolution(null_modes, dynamics, scheme, *self._output)


def evolution_of(
    residual: Residual, u0: GFEFunction, times: Sequence[float] | Array, options: RunOptions
) -> Evolution:
    """Check the arguments now, and return the generator that does the work."""
    check_limits(options.tol, 1)
    moments = read_sequence(times, "times")
    _check_steps(moments, options.accuracy, constant("max_step", options.max_step))
    setup = _RunSetup(residual, u0, moments, options)
    if isinstance(setup.equation, FormDynamics):
        return setup.second_order(setup.equation)
    return setup.first_order()
