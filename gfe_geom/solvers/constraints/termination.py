"""The end of the method of multipliers: the constraints hold, or they cannot be met."""

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.augmented import Springs
from gfe_geom.solvers.constraints.penalties import GROWTH
from gfe_geom.solvers.constraints.round import Round
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.progress import Solution
from gfe_geom.solvers.scaling import ROUNDING_GROWTH, Scaling

_FORCE_PER_TOL = 1e3  # the last change of a set's total force, which exceeds its remaining error
_CULPABLE = 1e-3  # of the greatest violation: a row that has a part in a contradiction


def is_solved(
    problem: Round, solution: Solution, scaling: Scaling, tol: float, *, is_slow: bool
) -> bool:
    """Tell whether the violation, and all that removing it would change, are within `tol`.

    `solution` is that of the round `problem`, and `scaling` that of the problem without
    constraints there. If `is_slow`, the violation has fallen so little that springs would stiffen.
    """
    u, _, at = solution
    unknowns = problem.unknowns
    violation = unknowns.max(problem.distances(u, scaling))
    if at is None or violation <= ROUNDING_GROWTH * scaling.noise:
        return True
    springs = problem.augmentation.springs(u)
    rounding = springs.rows.rounding(scaling)
    # Near rounding, stiffer springs would only turn it into forces.
    slack = GROWTH if is_slow else 1
    if not unknowns.any(np.abs(springs.violations) > slack * rounding):
        return True
    if violation > tol:
        return False
    force = springs.rows.force(springs.forces - springs.estimates)
    step = at.inverse(unknowns.transport(u, force, at.u))
    if scaling.error(step, problem.units(scaling)) > tol:
        return False
    sets = range(len(problem.augmentation.constraints.sets))
    return all(_has_steady_force(springs, index, rounding, tol) for index in sets)


def _has_steady_force(springs: Springs, index: int, rounding: Array, tol: float) -> bool:
    """Tell whether the total force of the set `index` has converged, as far as `rounding` allows.

    Between two walls, the force in a stiff body changes much with a gap within `tol`.
    """
    rows = springs.rows
    weights = (rows.sets == index) / np.where(springs.roots > 0, springs.roots, np.inf)
    total = rows.dot(weights, np.abs(springs.forces))
    change = abs(rows.dot(weights, springs.forces - springs.estimates))
    is_resolved = rows.unknowns.any((np.abs(springs.violations) > rounding) & (weights > 0))
    return not (is_resolved and change > _FORCE_PER_TOL * tol * total)


def contradiction(problem: Round, u: Point, scaling: Scaling) -> str:
    """Return the message that names the sets whose forces keep growing at `u`."""
    springs = problem.augmentation.springs(u)
    growth = np.abs(springs.violations) * springs.roots
    distances = problem.distances(u, scaling)
    is_violated = distances > _CULPABLE * problem.unknowns.max(distances)
    names = springs.rows.describe(growth * is_violated)
    if len(names) == 1:
        return (
            f"The constraints cannot be met: {names[0]} stays violated, however stiffly it is "
            "enforced. Check that it can hold along with the fixed values, or start nearer to a "
            "state that meets it."
        )
    return (
        f"The constraints contradict each other or the fixed values: {' and '.join(names)} stay "
        "violated, however stiffly they are enforced. If they can hold together, start nearer to "
        "a state that meets them."
    )
