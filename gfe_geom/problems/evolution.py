"""The output of a run in time."""

from collections.abc import Generator
from functools import partial
from typing import Any

from gfe_geom.autodiff.outer import paused
from gfe_geom.exceptions import ConvergenceError
from gfe_geom.functions.classes import GFEFunction, GFESpace, TestFunction, state_of, tracked_of
from gfe_geom.problems.algebraic import AlgebraicPart
from gfe_geom.problems.at_rest import AtRest
from gfe_geom.problems.dynamics import FormDynamics
from gfe_geom.problems.equation import FormEquation
from gfe_geom.problems.velocity import prescribed_velocity
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.offsets import find_offsets_at_rest
from gfe_geom.solvers.progress import progress_bar
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.solvers.soft_modes import ILL_CONDITIONED
from gfe_geom.solvers.time.equation import Motion, Scheme
from gfe_geom.solvers.time.null_modes import NullModes
from gfe_geom.solvers.time.second_order import SecondOrderScheme
from gfe_geom.spaces.state import State

_BAR = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
_AT_REST = 1e-3  # of the values: rounding errors alone move a symmetry by less in a long step


class Evolution(Generator[GFEFunction, None, None]):
    """The generator that `evolve` and `gradient_flow` return.

    Whatever stops it, a failure or a ``KeyboardInterrupt``, is given the attributes `u` and `t`
    too. After an interruption, iterating again goes on with the states that are still due.
    """

    u: GFEFunction
    """The last state that was yielded or, after an exception, reached."""
    t: float
    """Its time."""

    def __init__(
        self,
        equation: FormEquation,
        scheme: Scheme,
        space: GFESpace,
        times: Array,
        progress: bool | None,
        algebraic: AlgebraicPart,
    ) -> None:
        self._algebraic = algebraic
        self._equation, self._scheme, self._space = equation, scheme, space
        self._times, self._progress, self._count = times.tolist(), progress, 0
        self.u, self.t = GFEFunction(space, scheme.point), self._times[0]
        self._bar: Any = None
        self._watches_modes = not scheme.has_constraints  # whose springs are stiff on purpose

    @property
    def velocity(self) -> TestFunction:
        """The velocity of `u`, in a run with ``mass=``. Another run can go on from the two."""
        raise AttributeError("Only a run of evolve with mass= has a velocity.")

    @property
    def kinetic_energy(self) -> float:
        """The kinetic energy of `velocity`, in a run with ``mass=``."""
        raise AttributeError("Only a run of evolve with mass= has a kinetic_energy.")

    def _state(self, goal: float) -> GFEFunction:
        scheme = self._scheme
        if self._bar is None:
            self._bar = progress_bar("evolve", self._progress, 1)
            self._bar.bar_format = _BAR
        if self._equation.look_for_changes() or scheme.has_constraints:
            with serial_blas():
                scheme.resume(self.t, state_of(self.u))
        self._equation.accept_changes()
        with serial_blas():
            if scheme.time < goal:
                self._look_for_offsets(goal)
            while scheme.time < goal:
                self._advance(goal)
                self._show_progress()
        return GFEFunction(self._space, scheme.at(goal))

    def _look_for_offsets(self, goal: float) -> None:
        scheme = self._scheme
        ahead = partial(AtRest, self._equation, goal, self._equation.unknowns)
        is_start = scheme.time == self._times[0]
        with paused():
            find_offsets_at_rest(scheme.unknowns, ahead, scheme.point, is_start=is_start)

    def _consistent_state(self, goal: float) -> GFEFunction:
        """Return the `_state` at `goal`, in which the equations without a rate hold."""
        scheme = self._scheme
        last_end = scheme.time
        u = self._state(goal)
        span = self.t - goal
        if scheme.settings.accuracy is None:
            return GFEFunction(self._space, self._algebraic.updated(tracked_of(u), goal, span))
        # Controlled steps end on a solution of those equations themselves. Its stability costs a
        # factorisation, so it is checked in only one of the states that a step yields.
        if scheme.time != last_end or goal == self._times[-1]:
            with paused():
                self._algebraic.watch(state_of(u), goal, span)
        return u

    def _advance(self, goal: float) -> None:
        """Take one step towards `goal`."""
        scheme = self._scheme
        time, old = scheme.time, scheme.point
        scheme.advance(goal)
        if self._watches_modes and self._is_held_wrongly(time, old):
            self._watches_modes = False
            warn(
                f"From t = {time:.6g} on, the run may be far off along a motion whose stiffness "
                f"and mass are lost in rounding, since {ILL_CONDITIONED}."
            )

    def _is_held_wrongly(self, time: float, old: State) -> bool:
        """Tell whether the step from the state `old` at `time` has had a lost mode that matters.

        A run that has come to rest takes steps so long that even a symmetry is one.
        """
        matrix = self._scheme.iteration_matrix
        if matrix is None or not matrix.has_lost_mode:
            return False
        unknowns = self._equation.unknowns
        scaling = Scaling(unknowns, old)
        steps = unknowns.log(old, self._scheme.point)
        moved = scaling.error(steps, scaling.units(scaling.magnitudes))
        return time == self._times[0] or moved > _AT_REST

    def _show_progress(self) -> None:
        if not self._bar.disable:
            time = self._scheme.time
            first, last = self._times[0], self._times[-1]
            self._bar.set_postfix_str(f"t = {time:.4g} of {last:.4g}", refresh=False)
            self._bar.update((time - first) / (last - first) - self._bar.n)

    def _reached(self) -> GFEFunction:
        """Return the state at which the run has stopped between two of its times."""
        return GFEFunction(self._space, self._scheme.point)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def send(self, value: None) -> GFEFunction:
        return next(self)

    def __next__(self) -> GFEFunction:
        if self._count == len(self._times):
            raise StopIteration
        goal, scheme = self._times[self._count], self._scheme
        try:
            self.u, self.t = self._consistent_state(goal) if self._count else self.u, goal
        except BaseException as error:
            self._close_bar()
            if self.t < scheme.time < goal:
                self.u, self.t = self._reached(), float(scheme.time)
            if isinstance(error, ConvergenceError) or not {"u", "t"} & set(dir(error)):
                vars(error).update(u=self.u, t=self.t)
                error.add_note(f"The run reached t = {self.t:.9g}: see this exception's u and t.")
            raise
        self._count += 1
        if self._count == len(self._times):
            self._close_bar()
        return self.u

    def throw(self, kind: Any, value: Any = None, traceback: Any = None, /) -> GFEFunction:
        self._count = len(self._times)
        self._close_bar()
        return super().throw(kind, value, traceback)

    def __repr__(self) -> str:
        return f"<Evolution at t = {self.t:.6g} of {self._times[-1]:.6g}>"


class InertialEvolution(Evolution):
    """The generator of a run with ``mass=``, whose steps end on its times.

    The `null_modes`, if there are any, are updated before each step. The rest is as for the base.
    """

    _equation: FormDynamics
    _scheme: SecondOrderScheme
    _motion_of: tuple[GFEFunction, Motion] | None = None

    def __init__(self, null_modes: NullModes | None, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._null_modes = null_modes

    def _advance(self, goal: float) -> None:
        scheme = self._scheme
        if self._null_modes is not None:
            has_released = self._null_modes.update(scheme.time, scheme.point, goal)
            if has_released:
                scheme.forget_matrix()
        super()._advance(goal)

    def _motion(self) -> Motion:
        """Return the time, the state and the velocity of `u`, which are computed once."""
        if self._motion_of is None or self._motion_of[0] is not self.u:
            scheme = self._scheme
            unknowns = self._equation.unknowns
            held = None
            if unknowns.boundary is not None and self.t > self._times[0]:
                span = self._times[max(self._count - 2, 0)] - self.t
                held = prescribed_velocity(unknowns, scheme.point, self.t, span)
            with serial_blas():
                velocity = scheme.velocity(held)
            state = state_of(self.u)
            motion = Motion(self.t, state, unknowns.transport(scheme.point, velocity, state))
            self._motion_of = self.u, motion
        return self._motion_of[1]

    @property
    def velocity(self) -> TestFunction:
        _, state, velocity = self._motion()
        return TestFunction(self.u, self._equation.unknowns.unrotated(state, velocity))

    @property
    def kinetic_energy(self) -> float:
        return self._equation.kinetic_energy(self._motion())
