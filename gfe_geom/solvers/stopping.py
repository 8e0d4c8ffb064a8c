"""The stopping rule that Newton's method and minimisation share.

See docs/theory.md#the-stopping-rule.
"""

import math

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.error_check import CheckedError, check_error
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.offsets import find_offsets
from gfe_geom.solvers.problem import LinearSystem, Point, Problem
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.solvers.soft_modes import ILL_CONDITIONED, is_held_by_shift, least_stiffness

# Values that have grown by this factor may be running away. The residual and the step must then
# have shrunk by as much.
_RUNAWAY = 1e3
# An error that rounding leaves gets a warning from here on. It is then visible beside the error of
# a fine discretisation.
_MATTERS = 1e-5
_SMALL_MOTION = 100  # so it matters from a thousandth of the whole motion on, if that is less
_SETTLED = 1e-2  # of the least stiffness: a step that is shorter cannot change it much
_PATIENCE = 4  # checks in a row that may fail to halve the step, with a residual at rounding level


class _Growth:
    """How the values, steps and residuals of an iteration have changed since its start.

    Attributes
    ----------
    longest_steps : array, ``(dim,)``
        The largest `Scaling.sizes` of any step so far.
    residual_has_shrunk : bool
        Whether the last residual is far below the first.
    runs_away : bool
        Whether the last values are far above the first, without having converged.
    """

    def __init__(self, dim: int) -> None:
        self.longest_steps = np.zeros(dim)
        self.residual_has_shrunk = False
        self.runs_away = False
        self._initial: tuple[Array, float] | None = None  # the magnitudes and the largest residual

    def record(self, scaling: Scaling, step: Array, residual: Array) -> None:
        """Update the attributes for an iterate with this `step` and `residual`, ``(n, dim)``."""
        sizes = scaling.sizes(step)
        largest_residual = scaling.unknowns.max(np.abs(residual))
        if self._initial is None:
            self._initial = scaling.magnitudes, largest_residual
        initial_magnitudes, initial_residual = self._initial
        self.longest_steps = np.maximum(self.longest_steps, sizes)
        self.residual_has_shrunk = largest_residual <= initial_residual / _RUNAWAY
        grown = (scaling.magnitudes > _RUNAWAY * initial_magnitudes) & ~scaling.is_negligible
        step_has_shrunk = (sizes <= self.longest_steps / _RUNAWAY)[grown].all()
        self.runs_away = bool(grown.any() and not (self.residual_has_shrunk and step_has_shrunk))


class StoppingRule:
    """Converged means: the checked error is below `tol`, or rounding allows no smaller one.

    The iteration's own estimate only decides when to check: once it is below `tol`, or stagnates
    with a residual at rounding level. Both tests are relative to the values, so they also come true
    where the values run away for lack of a solution. `_Growth` excludes that.

    Attributes
    ----------
    stagnant : bool
        Whether the last estimate of the error was more than half of the one before.
    checked : CheckedError or None
        The outcome of the last check.
    """

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem = problem
        self.tol = tol
        self.stagnant = False
        self.checked: CheckedError | None = None
        self._previous_error = np.inf
        self._growth = _Growth(problem.unknowns.free.shape[1])
        self._least_bound = math.inf
        self._shortest_length = math.inf
        self._futile_checks = 0
        self._stagnations = 0

    def assume_stagnation(self) -> None:
        """Count the next estimate as stagnant, since rounding errors may halve by chance."""
        self._previous_error = 0.0

    def accept(self, at: Linearisation) -> bool:
        """Record the iterate of `at`, and return whether it is accepted as the solution.

        Warns if rounding leaves an error that matters. Raises a `BreakdownError` if it hides the
        stiffness of a whole body.
        """
        self.stagnant = at.error > self._previous_error / 2
        if self.stagnant:
            self._look_for_offsets(at)
        self._previous_error = at.error
        self._growth.record(at.scaling, at.step, at.residual)
        if self._growth.runs_away:
            return False
        is_small = at.error <= self.tol and not self._stress_is_unsettled(at)
        # Along a symmetry, another step would only follow rounding errors.
        may_be_noise = self.stagnant or is_held_by_shift(at)
        is_stuck = may_be_noise and at.scaling.at_rounding(at.residual)
        if not (is_small or is_stuck):
            return False
        checked = check_error(self.problem, at, at.u, at.residual, at.step, self.tol)
        self.checked = checked
        if checked.is_final:
            self.settle_for(checked.error)
            return True
        return self._record_failure(at, checked, is_stuck)

    def _look_for_offsets(self, at: Linearisation) -> None:
        """Test whether an offset is why the error stagnates: the 2nd, 4th, 8th… time it does."""
        self._stagnations += 1
        is_due = self._stagnations > 1 and self._stagnations.bit_count() == 1
        system = LinearSystem(at.energy, at.residual, at.jacobian)
        if is_due and find_offsets(self.problem, at.u, system):
            at.rescale()

    def _stress_is_unsettled(self, at: Linearisation) -> bool:
        """Tell whether a step within the tolerance may still change the Jacobian's softest mode.

        A load strains a very stiff column by next to nothing, and yet its stress decides whether
        the column buckles. Once the residual has shrunk, the stress is there.
        """
        if self._growth.residual_has_shrunk or self.stagnant or not at.exact:
            return False
        return at.error > _SETTLED * least_stiffness(at)

    def _record_failure(self, at: Linearisation, checked: CheckedError, is_stuck: bool) -> bool:
        """Record a failed check, and tell whether the iteration has ceased to gain on the error."""
        scaling = at.scaling
        longest_steps = self._growth.longest_steps
        # The spread of a flat factor may have collapsed on the way, as at a constant solution.
        length = scaling.error(checked.step, scaling.units(longest_steps))
        if checked.is_bound:  # it still holds later, since the steps only follow true forces
            self._least_bound = min(self._least_bound, length)
        if length < self._shortest_length / 2:
            self._shortest_length = length
            self._futile_checks = 0
        elif is_stuck:
            self._futile_checks += 1
        if self._futile_checks < _PATIENCE:
            return False
        if checked.has_many_soft_modes:
            raise BreakdownError(f"rounding hides its error, since {ILL_CONDITIONED}")
        # A small load moves a body by little, and that motion is then what must be right.
        motion = float((longest_steps / scaling.units(longest_steps)).max())
        self.settle_for(self._least_bound, min(1.0, _SMALL_MOTION * motion))
        return True

    def accept_nearby(self, at: Linearisation, u: Point, residual: Array, step: Array) -> bool:
        """Record the iterate `u`, and return whether the Jacobian of a nearby `at` accepts it.

        The `residual` of `u` and the estimate `step` are in the frames of ``at.u``.
        """
        self._growth.record(at.scaling, step, residual)
        if self._growth.runs_away:
            return False
        checked = check_error(self.problem, at, u, residual, step, self.tol)
        return checked.is_final and checked.error <= max(self.tol, _MATTERS)

    def settle_for(self, error: float, scale: float = 1.0) -> None:
        """Accept an `error` that rounding keeps from shrinking. Warn if it matters at `scale`."""
        if not error < 1:
            self.problem.warn(
                "The solution may be far off along a motion whose stiffness is lost in rounding. "
                "That motion may be nearly a symmetry, such as the shift of a wall in a long wire. "
                f"If it is not, {ILL_CONDITIONED}."
            )
        elif error > max(self.tol, _MATTERS * scale):
            bound = 10.0 ** math.ceil(math.log10(error))
            self.problem.warn(
                f"The solution may err by up to {bound:g} of its size. Either it is degenerate, or "
                f"{ILL_CONDITIONED}."
            )
