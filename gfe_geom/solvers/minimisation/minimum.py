"""Find a local minimum: descend to a critical point, and go on from there if it is a saddle."""

from typing import Any

from pymanopt.optimizers.optimizer import Optimizer

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.solvers.concavity import advice_to_maximise
from gfe_geom.solvers.eigen.negative_curvature import is_sign_hidden
from gfe_geom.solvers.error_check import check_error
from gfe_geom.solvers.minimisation.adapter import run_optimizer
from gfe_geom.solvers.minimisation.iterates import Iterates
from gfe_geom.solvers.minimisation.saddles import point_below_degenerate, point_below_saddle
from gfe_geom.solvers.minimisation.trials import Trials
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.problem import Point, Problem
from gfe_geom.solvers.progress import Iteration, Solution
from gfe_geom.solvers.reduced import ReducedProblem
from gfe_geom.solvers.soft_modes import ILL_CONDITIONED

_LEAST_ENERGY = 1e-305  # below it, an energy loses digits to underflow


def _descend(trials: Trials, optimizer: Optimizer | None, max_iterations: int) -> None:
    """Advance the iterates of `trials` to a critical point, or raise a `ConvergenceError`."""
    iterates = trials.iterates
    reason = "max iterations reached just after leaving a saddle"
    if not iterates.converged and max_iterations > 0:
        reason = run_optimizer(trials, optimizer, max_iterations)
    if iterates.converged:
        return
    # A line search compares energies, so it cannot get nearer than their rounding allows.
    if optimizer is not None and "step_size" in reason and iterates.gain_is_below_rounding:
        at = iterates.model
        checked = check_error(iterates.problem, at, at.u, at.residual, at.step, iterates.tol)
        iterates.stopping.settle_for(checked.error)
        return
    checked_error = iterates.stopping.checked.error if iterates.stopping.checked else 0.0
    raise ConvergenceError(
        f"minimize stopped at an estimated error of {max(iterates.error, checked_error):.1e}, with "
        f"tol = {iterates.tol:.1e}: {reason}. Check that the energy is smooth and bounded "
        f"below, or start closer.{trials.last_failure}",
        iterates.u,
        tuple(iterates.history),
    )


def _require_lower_bound(iterates: Iterates) -> None:
    """Raise at once if the energy should be maximised over a factor. The descent would not end."""
    advice = advice_to_maximise(iterates.problem, iterates.u, iterates.model.jacobian)
    if advice is not None:
        message = f"minimize finds no minimum. {advice}"
        raise ConvergenceError(message, iterates.u, tuple(iterates.history))


def _lower_point(trials: Trials, start: Point) -> Point | None:
    """Return a point below the critical point that `start` has led to, or None at a minimum.

    Warns if rounding hides which it is.
    """
    lower = point_below_saddle(trials)
    if lower is not None:
        return lower
    if is_sign_hidden(trials.iterates.model):
        message = f"The solution may be a saddle and no minimum, since {ILL_CONDITIONED}."
        trials.problem.warn(message)
        return None
    return point_below_degenerate(trials.iterates, start)


def find_minimum(
    problem: Problem,
    start: Point,
    linear: LinearSolver,
    tol: float,
    max_iterations: int,
    optimizer: Optimizer | None,
    bar: Any,
    leave_saddles: bool = True,
) -> Solution:
    """Return a local minimum near `start`, by trust regions unless an `optimizer` is given.

    If some unknowns are maximised, it is a minimum of the `ReducedProblem`, and `start` should be
    `settled`.
    """
    if problem.unknowns.maximised is not None:
        reduced = ReducedProblem(problem)
        options = tol, max_iterations, optimizer, bar, leave_saddles
        try:
            found = find_minimum(reduced, start, linear.for_part(reduced.unknowns), *options)
        except ConvergenceError as error:
            error.u = reduced.settled(error.u)
            raise
        return found._replace(point=reduced.settled(found.point))
    if not problem.unknowns.count:
        return Solution(start, (Iteration(problem.energy(start), 0.0, 0.0, 0),))
    history: list[Iteration] = []
    with serial_blas():
        while True:
            iterations_left = max_iterations - len(history)
            iterates = Iterates(problem, start, linear, tol, bar, history)
            if len(history) == 1 and (leave_saddles or not iterates.converged):
                _require_lower_bound(iterates)
            if not iterates.converged and iterates.energy_unit < _LEAST_ENERGY:
                # The energy underflows where the gradient does not, so only the gradient can lead.
                u, steps, _ = Newton(problem, linear, tol, max_iterations, bar).run(start)
                energy = problem.energy(u)
                return Solution(u, tuple(step._replace(energy=energy) for step in steps))
            trials = Trials(iterates, newton=optimizer is None)
            _descend(trials, optimizer, iterations_left)
            leave_saddles = leave_saddles and not iterates.is_interrupted
            start = _lower_point(trials, start) if leave_saddles else None
            if start is None:
                iterates.stopping.warn_if_inexact()
                return Solution(iterates.u, tuple(history), iterates.model)
            del trials, iterates  # frees their factors before the next ones are made
