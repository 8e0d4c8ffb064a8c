"""A path of least energy under constraints with multipliers.

The path is sought with springs in the place of the constraints, which stiffen until it hardly
violates them. The method of multipliers then makes its saddles and minima exact, and the other
images are projected on the constraints.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.augmented import Augmentation, AugmentedProblem, Multipliers
from gfe_geom.solvers.constraints.enforce import ConstrainedSolution, constrained_root, enforce
from gfe_geom.solvers.constraints.stack import ByKey, Constraints, Rows
from gfe_geom.solvers.minimisation.minimum import find_minimum
from gfe_geom.solvers.problem import Point, Problem
from gfe_geom.solvers.progress import Iteration, Solution, progress_bar
from gfe_geom.solvers.reduced import settled
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.solvers.transition.landscape import MOST_ITERATIONS, Landscape, PathImage
from gfe_geom.solvers.transition.search import NoBarrierError, PathSearch

# Strengths of springs are relative to the stiffness of a node. A softer obstacle might let the
# path through.
_LEAST_LOCAL_STRENGTH = 1.0
_GROWTH = 30  # from one round to the next
_MOST_ROUNDS = 8  # they stiffen the springs by 2e10
# In the units of `tol`:
_VIOLATION = 1e-4  # what the springs may leave. It is small beside the error of the string.
_NEAR = 100 * _VIOLATION  # a critical point that moves farther as it is made exact may be another
_ERRORS_APART = 1e3  # times `tol`: two minima that are nearer may be one
_MOST_PROJECTIONS = 10  # each squares the violation, unless rows share nodes


def _deficits(rows: Rows) -> Array:
    """Return by how much each of the `rows` must rise to be met, ``(k,)``."""
    return np.where(rows.is_equality, -rows.values, np.maximum(-rows.values, 0))


class ConstrainedSearch:
    """The search from `guess` for a path of `problem` that meets the `constraints`.

    `search` makes the `PathSearch` of a problem without constraints from a guess. The attributes
    are those of that class.
    """

    def __init__(
        self,
        problem: Problem,
        constraints: Constraints,
        guess: list[Point],
        search: Callable[[Problem, list[Point]], PathSearch],
    ) -> None:
        self.problem = problem
        self.constraints = constraints
        self.history: list[Iteration] = []
        self._new_search = search
        self._search = search(problem, guess)

    @property
    def points(self) -> list[Point]:
        return self._search.points

    @property
    def landscape(self) -> Landscape:
        return self._search.landscape

    def _new_solver(self) -> LinearSolver:
        """Return a solver for all unknowns. Those of the `landscape` lack the maximised ones."""
        return self.landscape.new_solver().for_part(self.problem.unknowns)

    def _minimum_below(self, u: Point) -> ConstrainedSolution:
        """Return the minimum under the constraints to which `u` descends."""
        linear = self._new_solver()
        tol = self.landscape.tol
        with progress_bar("minimize", False) as bar:

            def run(problem: Problem, start: Point, iterations: int) -> Solution:
                return find_minimum(problem, start, linear, tol, iterations, None, bar)

            return enforce(
                self.problem,
                self.constraints,
                u,
                run,
                linear,
                tol,
                MOST_ITERATIONS,
                has_energy=True,
            )

    def run(self) -> list[PathImage]:
        """Return the images of the path, with the energies of the problem itself."""
        constraints = self.constraints
        guess = self.points
        first, last = (self._minimum_below(end) for end in (guess[0], guess[-1]))
        assert first.multipliers is not None and last.multipliers is not None
        guess = [first.solution.point, *guess[1:-1], last.solution.point]
        strengths = np.minimum(first.multipliers.strengths, last.multipliers.strengths)
        is_local = np.array([not each.is_global for each in constraints.sets])
        strengths[is_local] = _LEAST_LOCAL_STRENGTH
        matrix = self.problem.linearise(guess[0]).jacobian.sparse
        scaling = Scaling.of_matrix(self.problem.unknowns, guess[0], matrix)
        are_apart = self._are_apart(guess[0], guess[-1], scaling)
        for round_number in range(_MOST_ROUNDS):
            augmentation = Augmentation(constraints, Multipliers(ByKey(), strengths), scaling)
            augmentation.springs(guess[0])  # the norms of the rows are taken where they hold
            earlier = self.landscape
            self._search = self._new_search(AugmentedProblem(self.problem, augmentation), guess)
            self.landscape.adopt_snapping_nodes(earlier)
            try:
                images = self._search.run()
            except NoBarrierError:
                # Soft springs may have let both ends sag into one basin.
                if not are_apart or round_number == _MOST_ROUNDS - 1:
                    raise
                strengths = strengths * _GROWTH
                continue
            self.history += self._search.history
            guess = self.points
            gained_rows = [constraints.refine(u) for u in guess]
            violations = np.max([self._violations(u) for u in guess], axis=0)
            if not any(gained_rows) and violations.max() <= _VIOLATION:
                self._require_clear_way()
                return [self._exact(image, augmentation) for image in images]
            strengths = strengths * np.where(violations > _VIOLATION, _GROWTH, 1)
        raise self._failure("the path violates the constraints, however hard they are enforced")

    def _are_apart(self, first: Point, last: Point, scaling: Scaling) -> bool:
        """Tell whether two minima differ by more than their errors."""
        try:
            distance = scaling.error(self.problem.unknowns.log(first, last))
        except REJECTED:
            return True
        return distance > _ERRORS_APART * self.landscape.tol

    def _failure(self, reason: str) -> ConvergenceError:
        message = (
            f"transition_path stopped: {reason}. Check that they do not contradict each other or "
            "the fixed values, and give a guess that meets them."
        )
        return ConvergenceError(message, self.points[len(self.points) // 2], tuple(self.history))

    def _violations(self, u: Point) -> Array:
        """Return how far `u` is from meeting each set of constraints, in the units of `tol`."""
        rows = self.constraints.rows(u)
        sensitivities = rows.sensitivities(self.landscape.units)
        distances = np.abs(_deficits(rows)) / np.where(sensitivities > 0, sensitivities, np.inf)
        return rows.largest_of_sets(distances)

    def _projected(self, u: Point, stiffness: Array) -> Point:
        """Return a point near `u` that meets the constraints, by Gauss-Newton steps row by row."""
        violation = self._violations(u).max()
        for _ in range(_MOST_PROJECTIONS):
            if violation <= self.landscape.tol:
                break
            rows = self.constraints.rows(u)
            norms = rows.norms(stiffness)
            norms = np.where(norms > 0, norms, np.inf)
            step = rows.force(_deficits(rows) / norms / norms) / stiffness
            moved = self.problem.unknowns.exp(u, step)
            remaining = self._violations(moved).max()
            if not remaining < violation:
                break
            u = moved
            violation = remaining
        return u

    def _require_clear_way(self) -> None:
        """Raise if the geodesic between two images passes through an obstacle."""
        log = self.problem.unknowns.log
        if any(self.constraints.reach(a, log(a, b)) < 1 for a, b in pairwise(self.points)):
            raise self._failure("the path jumps through the constraints between two of its states")

    def _exact(self, image: PathImage, augmentation: Augmentation) -> PathImage:
        """Return `image` without its springs, at a point that meets the constraints."""
        landscape = self.landscape
        unknowns = self.problem.unknowns
        u = start = settled(self.problem, image.u)
        if image.is_pinned:
            u = constrained_root(
                self.problem,
                self.constraints,
                u,
                self._new_solver(),
                landscape.tol,
                MOST_ITERATIONS,
                multipliers=augmentation.updated(u),
            ).solution.point
            if landscape.scaling.error(unknowns.log(start, u), landscape.units) > _NEAR:
                raise self._failure(f"a {image.kind} is lost once the constraints hold exactly")
        else:
            u = settled(self.problem, self._projected(u, augmentation.scaling.stiffness))
        return replace(image, u=u, system=self.problem.linearise(u))
