"""The path of least energy between two minima, and the barrier on it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from gfe_geom.autodiff.outer import Boxes, attach, paused, undefined
from gfe_geom.exceptions import REJECTED, IllPosedError
from gfe_geom.forms.form import MASS, Energy, terms_of
from gfe_geom.functions.classes import GFEFunction, GFESpace, tracked_of
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.problems.adjoint.conditions import equalised
from gfe_geom.problems.adjoint.constrained import constrained_equilibrium
from gfe_geom.problems.adjoint.root import equilibrium
from gfe_geom.problems.arguments import check_limits
from gfe_geom.problems.constraints.restriction import constraints_of, eliminating
from gfe_geom.problems.discrete import FormProblem
from gfe_geom.problems.guess import admissible_guess, read_states
from gfe_geom.problems.maximised import Maximize, mark_maximised, require_minimised
from gfe_geom.problems.preamble import prepare, void_nodes
from gfe_geom.problems.resolution import warn_if_unresolved
from gfe_geom.problems.result import unsolved, user_facing_errors
from gfe_geom.problems.tied_start import tied_start
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.integers import whole_number
from gfe_geom.solvers.constraints.stack import Constraints
from gfe_geom.solvers.problem import Problem
from gfe_geom.solvers.progress import Iteration, progress_bar
from gfe_geom.solvers.reduced import ReducedProblem, settled
from gfe_geom.solvers.scaling import nodal_stiffness
from gfe_geom.solvers.transition.constrained import ConstrainedSearch
from gfe_geom.solvers.transition.landscape import Landscape, PathImage
from gfe_geom.solvers.transition.search import NoBarrierError, PathSearch
from gfe_geom.spaces.state import State

Search = PathSearch | ConstrainedSearch

_IMAGES = 15  # enough for a smooth curve of the energy over one pass


@dataclass(frozen=True, repr=False, eq=False)
class TransitionPath:
    """The result of `transition_path`."""

    states: tuple[GFEFunction, ...]
    """The states along the path, from the first minimum to the last. They include all of
    `saddles` and `minima`."""
    energies: Array
    """The energy of each state."""
    distances: Array
    """The arc length up to each state, from 0 to 1."""
    kinds: tuple[str, ...]
    """For each state, ``"minimum"``, ``"saddle"`` or ``"regular"``."""
    index: int
    """The number of unstable modes of `saddle`. It is 1, since the search leaves a saddle that has
    more. The zero modes of symmetries do not count."""
    history: tuple[Iteration, ...]
    """For each sweep over the states, the highest energy, the gradient there, and as the error the
    most that a state could still gain, relative to the range of `energies`."""

    @property
    def _highest(self) -> int:
        with paused():
            energies = np.array([float(energy) for energy in self.energies])
        return int(np.where(np.array(self.kinds) == "saddle", energies, -np.inf).argmax())

    @property
    def saddle(self) -> GFEFunction:
        """The highest saddle."""
        return self.states[self._highest]

    @property
    def barrier(self) -> float:
        """The energy of `saddle`, less that of the first state."""
        return self.energies[self._highest] - self.energies[0]

    @property
    def saddles(self) -> tuple[GFEFunction, ...]:
        """All saddles, in order. There is one more than there are `minima`."""
        return tuple(u for u, kind in zip(self.states, self.kinds, strict=True) if kind == "saddle")

    @property
    def minima(self) -> tuple[GFEFunction, ...]:
        """The minima on the way, in order, without the two ends."""
        inner = zip(self.states[1:-1], self.kinds[1:-1], strict=True)
        return tuple(u for u, kind in inner if kind == "minimum")

    def __repr__(self) -> str:
        count = len(self.minima)
        on_the_way = f", {count} minim{'um' if count == 1 else 'a'} on the way" if count else ""
        with paused():
            barrier = float(self.barrier)
        return f"<TransitionPath: barrier {barrier:.10g}, {len(self.states)} states{on_the_way}>"


def _discretised(
    energy: Energy, states: list[State], fixed: Any, maximize: Maximize
) -> tuple[FormProblem, Constraints, list[State]]:
    """Return the discrete problem, its constraints, and the `states` as a guess for it."""
    start, unknowns = prepare(energy, states[0], eliminating(fixed))
    if not unknowns.count:
        raise ValueError("transition_path needs a free unknown, but all are fixed.")
    mark_maximised(unknowns, maximize)
    require_minimised(unknowns, "transition_path")
    constraints = constraints_of(fixed, start, unknowns)
    problem = FormProblem(energy, unknowns)
    others = (tied_start(u, eliminating(fixed)) for u in states[1:])
    guess = admissible_guess(unknowns, [start, *others], void_nodes(energy, unknowns))
    return problem, constraints, [settled(problem, u) for u in guess]


def _distances(landscape: Landscape, images: list[PathImage]) -> Array:
    """Return the arc length up to each of the `images`, from 0 to 1."""
    lengths = np.cumsum([0, *(landscape.distance(a, b) for a, b in pairwise(images))])
    return lengths / lengths[-1]


@contextmanager
def _keeping_last_path(search: Search, space: GFESpace, read: Boxes) -> Iterator[None]:
    """Attach the path as it stands to whatever ends the `search`, even a ``KeyboardInterrupt``."""
    try:
        yield
    except NoBarrierError as reason:
        raise ValueError(
            f"No barrier parts the first and the last state: {reason}. Check with minimize that "
            "each lies near a minimum of its own, and that no symmetry turns one into the other."
        ) from None
    except BaseException as error:
        states = tuple(GFEFunction(space, point) for point in search.points)
        error.states = tuple(unsolved(u, read) for u in states) if read else states  # type: ignore[attr-defined]
        error.add_note(
            "The last path is this exception's attribute `states`, which transition_path takes as "
            "a guess. At a prompt or in a notebook, that is sys.last_value.states."
        )
        raise


def _run(search: Search) -> list[PathImage]:
    """Run `search`, and blame the guess if the energy is not defined on it."""
    try:
        return search.run()
    except REJECTED as error:
        message = (
            "The energy is not defined everywhere on the guess, whose states are joined by nodal "
            f"geodesics. Add states that lead round the trouble. {error}"
        )
        if isinstance(error, IllPosedError):
            raise IllPosedError(message, error.cell) from None
        raise ValueError(message) from None


def _differentiable(
    energy: Energy,
    problem: FormProblem,
    constraints: Constraints,
    linear: LinearSolver,
    images: list[PathImage],
    first: GFEFunction,
    read: Boxes,
) -> tuple[list[GFEFunction], Any]:
    """Return the states and energies of a path as functions of the traced values that were `read`.

    Those of critical points have a derivative. The others depend on how the images were spaced.
    """
    space = first.space
    anchor = equalised(problem.unknowns, tracked_of(first))
    states = []
    changes = {}
    for index, image in enumerate(images):
        if not image.is_pinned:
            states.append(
                unsolved(GFEFunction(space, image.u), read, "The regular states of a path")
            )
            continue
        arguments = terms_of(energy), problem, anchor, image.u, linear
        if constraints:
            u, changes[index], _ = constrained_equilibrium(*arguments, constraints)
        else:
            u, changes[index] = equilibrium(*arguments)
        states.append(GFEFunction(space, u))
    values = np.array([image.energy for image in images])
    energies = attach(values, list(changes.values()), lambda g: [g[index] for index in changes])
    is_regular = np.array([not image.is_pinned for image in images])
    zeros = undefined(0 * values, list(read.values()), "The energies of regular states", is_regular)
    return states, energies + zeros


def transition_path(
    energy: Energy,
    states: Iterable[GFEFunction],
    fixed: Any = None,
    *,
    images: int | None = None,
    maximize: Maximize = None,
    tol: float = 1e-10,
    max_iterations: int = 500,
    linear_solver: str = "auto",
    progress: bool | None = None,
) -> TransitionPath:
    """Find the path of least energy from one minimum to another, and the saddle on it.

    The path descends steepest, in the L² metric, from each of its saddles to the minima next to
    it. If a few nodes snap by themselves, they may get more weight in that metric. Each saddle has
    one unstable mode. A guess that runs over a higher saddle, as a symmetric one may, is left in a
    direction that is the same in each run. Like a minimum, the result is local: a very different
    guess may lead to a lower pass.

    Parameters
    ----------
    energy : Energy
    states : sequence of GFEFunction
        A guess, which is joined by nodal geodesics. Its ends are relaxed to minima first. Two
        states suffice if the geodesics between them are unique. All states take the values of the
        fixed nodes from the first, and the last must have them already.
    fixed, maximize
        As for `minimize`.
    images : int, optional
        The number of states in the result, with the ends: by default 15, or as many as the guess
        has. There are more only if the path has more critical points.
    tol : float
        For the saddles and minima, as for `minimize`. The states between are far less exact.
    max_iterations : int
        The most sweeps over the states.
    linear_solver, progress
        As for `minimize`.

    Raises
    ------
    ValueError
        If the way between two states of the guess is not unique, or no barrier parts its ends.
    ConvergenceError
        Its ``states`` are the last path, which can be passed in again. A ``KeyboardInterrupt``, or
        any other exception that ends the search, gets that attribute too.

    Warns
    -----
    UserWarning
        If a wall is so thin that the mesh pins it in many places, or if the energy falls along a
        zero mode of a saddle and yet no lower one is found.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> space = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1))
    >>> wells = gfe.models.Harmonic() + gfe.Energy(lambda u, w: (u[0] ** 2 - 1) ** 2 / 4)
    >>> gfe.transition_path(wells, [space.interpolate([-1.0]), space.interpolate([1.0])])
    <TransitionPath: barrier 0.25, 15 states>
    """
    if not isinstance(energy, Energy):
        raise TypeError(f"transition_path takes an Energy, not {type(energy).__name__}.")
    check_limits(tol, max_iterations)
    if images is not None and whole_number("images", images) < 3:
        raise ValueError(f"images must be at least 3, for two minima and a saddle, not {images}.")
    given = list(states) if isinstance(states, Iterable) else states
    with paused() as read:
        guess = read_states(given)
        space = given[0].space
        problem, constraints, guess = _discretised(energy, guess, fixed, maximize)
        unknowns = problem.unknowns
        count = images or max(_IMAGES, len(guess))
        mass = FormProblem(MASS, unknowns).linearise(guess[0]).jacobian.sparse
        volumes = nodal_stiffness(unknowns, mass)
        with progress_bar("transition_path", progress) as bar:

            def new_search(each: Problem, points: list[State]) -> PathSearch:
                reduced = each if unknowns.maximised is None else ReducedProblem(each)
                landscape = Landscape(reduced, volumes, linear_solver, tol)
                return PathSearch(landscape, points, count, max_iterations, bar)

            search: Search = new_search(problem, guess)
            if constraints:
                search = ConstrainedSearch(problem, constraints, guess, new_search)
            with _keeping_last_path(search, space, read), user_facing_errors(space):
                found = _run(search)
        searched = search.landscape.problem
        if isinstance(searched, ReducedProblem) and not constraints:  # or they are settled already
            found = [replace(image, u=searched.settled(image.u)) for image in found]
        for image in found:
            if image.is_pinned:
                warn_if_unresolved(image.u, unknowns)
        distances = _distances(search.landscape, found)
    if read:
        linear = search.landscape.linear.for_part(unknowns)
        path, energies = _differentiable(
            energy, problem, constraints, linear, found, given[0], read
        )
    else:
        path = [GFEFunction(space, image.u) for image in found]
        energies = np.array([image.energy for image in found])
    index = max(image.index for image in found)
    kinds = tuple(image.kind for image in found)
    return TransitionPath(tuple(path), energies, distances, kinds, index, tuple(search.history))
