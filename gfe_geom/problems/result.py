"""A solver's `Result` or `ConvergenceError`, with a `GFEFunction` in place of a `State`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from autograd.tracer import getval

from gfe_geom.autodiff.outer import Boxes, paused, plus_changes, undefined
from gfe_geom.exceptions import ConvergenceError
from gfe_geom.forms.form import Form, terms_of
from gfe_geom.functions.classes import GFEFunction, GFESpace, inner, tracked_of
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.problems.adjoint.conditions import equalised
from gfe_geom.problems.adjoint.constrained import constrained_equilibrium
from gfe_geom.problems.adjoint.root import equilibrium
from gfe_geom.problems.discrete import FormProblem
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.enforce import ConstrainedSolution
from gfe_geom.solvers.constraints.stack import Constraints
from gfe_geom.solvers.progress import Iteration
from gfe_geom.spaces.state import State
from gfe_geom.spaces.traced import at_rest, plain_of, tracked

# Added to a ConvergenceError on a rule whose field is discontinuous in the nodal values.
_DISCONTINUITY_HINT = (
    "On Orientations with the nonconforming rule, a form jumps where a cell changes its "
    "representatives, so on rough data it may have no solution. On pixels or voxels of order 1, "
    "form.lumped() does not jump."
)


@dataclass(frozen=True, repr=False)
class Result:
    """The result of `minimize` or `solve`."""

    u: GFEFunction
    """The solution."""
    history: tuple[Iteration, ...]
    """The start, and the iterate after each accepted step."""
    multipliers: Array = field(default_factory=lambda: np.empty(0), kw_only=True)
    """For each `Constraint` in order, the derivative of the energy in its value.

    From `solve`, the λ of F(u) = Σ λ ∇c(u), where c is the integral of a `Constraint`.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"multipliers": np.empty(0)} | state)  # older pickles have none

    @property
    def iterations(self) -> int:
        """The number of accepted steps."""
        return len(self.history) - 1

    @property
    def energy(self) -> float | None:
        """The energy of `u`; None from `solve`."""
        return self.history[-1].energy

    @property
    def converged(self) -> bool:
        """Always True, since a solver that does not converge raises `ConvergenceError`."""
        return True

    def __repr__(self) -> str:
        value = self.history[-1].energy
        energy = "" if value is None else f", energy {value:.10g}"
        return (
            f"<Result: converged in {self.iterations} iterations to {self.history[-1].error:.1e}"
            f"{energy}>"
        )


@dataclass(frozen=True, repr=False)
class _TracedResult(Result):
    """A result that a user's autograd follows. Its history holds plain numbers."""

    _energy_change: Any

    @property
    def energy(self) -> float | None:
        value = self.history[-1].energy
        return None if value is None else plus_changes(value, self._energy_change)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self.u, self.history), {"multipliers": getval(self.multipliers)}


def traced_result(
    form: Form,
    start: GFEFunction,
    found: ConstrainedSolution,
    problem: FormProblem,
    constraints: Constraints,
    linear: LinearSolver,
) -> Result:
    """Return the `Result` of a solve that has read traced values, as a function of those."""
    solution = found.solution
    anchor = equalised(problem.unknowns, tracked_of(start))
    terms = terms_of(form)
    if constraints:
        u, energy_change, multipliers = constrained_equilibrium(
            terms, problem, anchor, solution.point, linear, constraints, found.multipliers
        )
    else:
        u, energy_change = equilibrium(
            terms, problem, anchor, solution.point, linear, solution.last
        )
        multipliers = np.empty(0)
    function = GFEFunction(start.space, u)
    return _TracedResult(function, solution.history, energy_change, multipliers=multipliers)


def unsolved(
    u: GFEFunction, boxes: Boxes, what: str = "The states of a failed solve"
) -> GFEFunction:
    """Return a state without a derivative, called `what`, of a solver that has read the `boxes`."""
    state = plain_of(tracked_of(u))
    moves = undefined(at_rest(state.space), list(boxes.values()), what)
    return GFEFunction(u.space, tracked(state, moves))


@contextmanager
def paused_for_solver() -> Iterator[Boxes]:
    """Pause a user's autograd, and keep the last iterate of a failure from passing for constant."""
    try:
        with paused() as read:
            yield read
    except ConvergenceError as error:
        if read and isinstance(error.u, GFEFunction):
            error.u = unsolved(error.u, read)
        raise


def result_of(start: GFEFunction, found: ConstrainedSolution, constraints: Constraints) -> Result:
    """Return the user's `Result` of a solve from `start`, which is its `u` if no step was taken."""
    point, history, _ = found.solution
    u = start if point is inner(start) else GFEFunction(start.space, point)
    if found.multipliers is None:
        return Result(u, history)
    return Result(u, history, multipliers=found.multipliers.forces.at(constraints.global_keys))


@contextmanager
def user_facing_errors(space: GFESpace) -> Iterator[None]:
    """Prepare for the user any `ConvergenceError` that the block raises.

    Its last iterate becomes a function of `space`. If the interpolation rule may be the cause, the
    message says so.
    """
    try:
        yield
    except ConvergenceError as error:
        if isinstance(error.u, State):
            error.u = GFEFunction(space, error.u)
        if any(factor.rule.jumps for factor in inner(space).factors):
            error.args = (f"{error} {_DISCONTINUITY_HINT}",)
        raise
