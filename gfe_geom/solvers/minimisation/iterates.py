"""The accepted points of a minimisation: their linearisations, their history and when to stop."""

from typing import Any

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.problem import LinearSystem, Point, Problem
from gfe_geom.solvers.progress import Iteration
from gfe_geom.solvers.rounding import clear_signal, perturbed
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.solvers.soft_modes import lower_shift_for_soft_modes
from gfe_geom.solvers.stopping import StoppingRule

# An energy is a long sum, whose rounding error is up to this many times that of one number.
ENERGY_ROUNDING = 10
_LEAST_SHARE_OF_BOUND = 1e-10  # a sample of that error may be zero by chance
_NEWTON_CONSTANT = 0.1  # a Newton step leaves about this multiple of the squared error
_FAST = 10  # a step that divides the error by this much shows that Newton's method converges


def energy_scale(at: Linearisation, units: Array) -> float:
    """Return the size of the terms that make up the energy, to which its rounding is relative.

    The energy itself may be far smaller, since its terms may cancel. So add what it would cost to
    move each node alone by one of `units`, ``(dim,)``.
    """
    root = at.unknowns.norm(at.root_stiffness * units)
    return root * root + ENERGY_ROUNDING * abs(at.energy)


def measured_rounding(problem: Problem, at: Linearisation, bound: float) -> float:
    """Return the rounding error of the energy at `at`, given a `bound` from the stiffnesses.

    That bound is far too large in a very stiff body, whose strains are tiny. The energy at other
    last digits of the values shows by how much.
    """
    sample = abs(problem.energy(perturbed(at.scaling, at.u)) - at.energy)
    least = _LEAST_SHARE_OF_BOUND * bound + ENERGY_ROUNDING**2 * at.scaling.noise * abs(at.energy)
    return min(bound, max(clear_signal(at) * sample, least))


def predicted_gain(at: Linearisation) -> float:
    """Return gᵀ H⁻¹ g, twice the fall of the energy that the Newton step promises."""
    return at.unknowns.dot(at.residual, at.preconditioned_residual)


class _DeferringRule(StoppingRule):
    """A stopping rule that keeps its warning back, since the critical point may yet be left."""

    _settled: tuple[float, float] | None = None

    def settle_for(self, error: float, scale: float = 1.0) -> None:
        self._settled = error, scale

    def warn_if_inexact(self) -> None:
        """Give the warning of `StoppingRule.settle_for`, if the accepted error calls for one."""
        if self._settled is not None:
            super().settle_for(*self._settled)


class Iterates:
    """The points that an optimizer has accepted. Each joins `history`, and is tested for stopping.

    Attributes
    ----------
    u : Point
        The last that was accepted.
    converged : bool
        Whether `u` meets the stopping rule, or `is_interrupted`.
    is_interrupted : bool
        Whether the problem has asked to stop at `u`: see `Problem.interrupts`.
    model : Linearisation
        The quadratic model at `u`, with a definite inverse. Once `u` has converged, it may be the
        model of the point before.
    units : array, ``(dim,)``
        The units of length at the start.
    energy_unit : float
        The `energy_scale` at the start.
    energy_rounding : float
        A change of the energy that rounding may cause. It starts at a bound, and is measured
        whenever a step that was accepted has raised the energy.
    inner_iterations : int
        The products with the Hessian since `u` was accepted. The optimizer's adapter counts them.
    """

    model: Linearisation

    def __init__(
        self,
        problem: Problem,
        start: Point,
        linear: LinearSolver,
        tol: float,
        bar: Any,
        history: list[Iteration],
    ) -> None:
        self.problem = problem
        self.unknowns = problem.unknowns
        self.linear = linear
        self.tol = tol
        self.bar = bar
        self.history = history
        self.stopping = _DeferringRule(problem, tol)
        self.inner_iterations = 0
        self._linearise(start, problem.earlier_scaling, None)
        self.units = self.model.units
        self.energy_unit = energy_scale(self.model, self.units)
        self._rounding_bound = ENERGY_ROUNDING * self.model.scaling.noise * self.energy_unit
        self.energy_rounding = self._rounding_bound

    @property
    def error(self) -> float:
        """The estimated distance from `u` to the minimum."""
        return self.history[-1].error

    @property
    def is_near_tolerance(self) -> bool:
        """Whether one more Newton step, which squares the error, should reach the tolerance."""
        return _NEWTON_CONSTANT * self.error**2 <= self.tol

    @property
    def converges_fast(self) -> bool:
        """Whether the last step shortened the error as only a full Newton step does."""
        return len(self.history) > 1 and self.error < self.history[-2].error / _FAST

    @property
    def gain_is_below_rounding(self) -> bool:
        """Whether what is left to gain is too little to be seen in the energy."""
        return bool(predicted_gain(self.model) <= self.energy_rounding)

    def accept(self, u: Point, energy: float | None, system: LinearSystem | None) -> None:
        """Make `u` the current point, given its `energy` and its `system` if those are known.

        Under multigrid, assembly is most of the work. So the final point is not linearised, if the
        old model shows that it has converged.
        """
        may_finish = energy is not None and not self.linear.direct and self.is_near_tolerance
        may_finish &= self.problem.earlier_scaling is None  # the next round linearises there anyway
        if may_finish and self._finish_with_old_model(u, energy):
            return
        earlier = self.model.scaling
        old_energy = self.model.energy
        del self.model  # its matrix and factors may take most of the memory
        self._linearise(u, earlier, system)
        if self.model.energy > old_energy and not self.converged:
            self.energy_rounding = measured_rounding(self.problem, self.model, self._rounding_bound)

    def _linearise(self, u: Point, earlier: Scaling | None, system: LinearSystem | None) -> None:
        linear = self.linear
        linear.adapt_to(self.inner_iterations)
        if system is None or linear.needs_surrogate:
            system = self.problem.linearise(u, linear.needs_surrogate)
        self.model = at = Linearisation(
            self.unknowns, linear, u, system, earlier=earlier, definite=True
        )
        lower_shift_for_soft_modes(self.problem, at)
        self._record(u, at.energy, at.residual, at.error)
        self.is_interrupted = self.problem.interrupts(at)
        try:
            self.converged = self.is_interrupted or self.stopping.accept(at)
        except BreakdownError as failure:
            message = f"minimize stopped: {failure}."
            raise ConvergenceError(message, u, tuple(self.history)) from None

    def _finish_with_old_model(self, u: Point, energy: float | None) -> bool:
        """Accept `u` and return True, if the current `model` shows that it has converged."""
        model = self.model
        gradient = self.problem.residual(u)
        transported = self.unknowns.transport(u, gradient, model.u) * self.unknowns.free
        step = model.inverse(transported)
        error = model.scaling.error(step)
        if not error <= self.tol or not self.stopping.accept_nearby(model, u, transported, step):
            return False
        self.converged = True
        self._record(u, energy, gradient, error)
        return True

    def _record(self, u: Point, energy: float | None, gradient: Array, error: float) -> None:
        """Add an accepted point to the history, and show it on the progress bar."""
        norm = self.unknowns.norm(gradient)
        self.history.append(Iteration(energy, norm, error, self.inner_iterations))
        self.u = u
        self.inner_iterations = 0
        self.bar.set_postfix_str(f"energy {energy:.8g}, error {error:.1e}", refresh=False)
        self.bar.update(0 if len(self.history) == 1 else 1)  # the start is no iteration
