"""Find a direction in which a Hessian is negative, with or without a factorisation of it.

See docs/theory.md#saddles.
"""

import math

import numpy as np

from gfe_geom.linear.direct import LEAST_SHIFT
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.eigen.coordinates import BlockMap, ScaledCoordinates
from gfe_geom.solvers.eigen.driver import EigenProblem, eigenpairs
from gfe_geom.solvers.eigen.lobpcg import Tolerance, orthonormal
from gfe_geom.solvers.linearisation import Linearisation
from gfe_geom.solvers.probe import probe
from gfe_geom.solvers.soft_modes import (
    CLEAR_CURVATURE,
    RESOLVED_STIFFNESS,
    SYMMETRY_STIFFNESS,
    SoftModes,
)

# A direction only has to lead downhill, so the lowest mode is found roughly.
_TOLERANCE = Tolerance(1e-4)
_MOST_ITERATIONS = 40

_EQUAL = 1e-6  # the relative difference below which two curvatures count as one
_VANISHING_MOTION = 1e-6  # a unit vector that has no larger tangential part is normal everywhere


def _soft_modes_of_doubtful_sign(at: Linearisation) -> SoftModes | None:
    """Return the soft modes, if the Jacobian may be definite only thanks to its factors' shift.

    The buckling mode of a very slender body is negative by less than that shift.
    """
    modes = SoftModes(at, at.inverse, at.shift)
    if modes.random_part is None:
        return None
    factors = at.linear.algebra.factorisation(at.jacobian.sparse, at.unknowns.free, at.stiffness)
    return None if factors.try_definite(-SYMMETRY_STIFFNESS) else modes


def is_sign_hidden(at: Linearisation) -> bool:
    """Tell whether rounding hides the sign of the lowest mode of a slender body."""
    has_frames = at.scaling.curved.any() and not at.scaling.curved.all()
    if not (has_frames and at.exact and at.shift <= LEAST_SHIFT):
        return False
    is_slender = at.shift < LEAST_SHIFT or SoftModes(at, at.inverse, at.shift).are_graded
    return is_slender and _soft_modes_of_doubtful_sign(at) is not None


def _uniform_motions(at: Linearisation, coordinates: ScaledCoordinates) -> Array:
    """Return a block of the motions in which one factor moves along one ambient axis everywhere."""
    unknowns = at.unknowns
    largest_root = unknowns.max(coordinates.roots)
    motions = []
    for steps in unknowns.uniform_steps(at.u):
        moves = unknowns.max(np.abs(steps)) > _VANISHING_MOTION
        motions.append(coordinates.vector(moves * steps) / largest_root)
    return np.array(motions)


def _lowest_uniform_motion(
    at: Linearisation, coordinates: ScaledCoordinates, hessian: BlockMap
) -> Array | None:
    """Return the coordinates of the uniform motion of most negative curvature, if one has any.

    Where a whole field is unstable, very many modes are about equally low. A random mixture of them
    would break the field into domains and defects.
    """
    team = coordinates.team
    motions = _uniform_motions(at, coordinates)
    basis = orthonormal(motions, None, team)
    if not len(basis):
        return None
    curvatures, mixing = np.linalg.eigh(team.sum(hessian(basis) @ basis.T))
    if not curvatures[0] < -CLEAR_CURVATURE:
        return None
    lowest = mixing.T[curvatures <= (1 - _EQUAL) * curvatures[0]] @ basis
    # Among equals, rounding must not choose. So project a fixed motion in general position on them.
    general = np.sqrt(np.arange(2, len(motions) + 2)) @ motions
    return team.sum(lowest @ general) @ lowest


def negative_mode(at: Linearisation) -> Array | None:
    """Return a step ``(n, dim)`` along which the symmetric Jacobian of `at` is negative, or None.

    `at` must have a definite inverse. The step is the same in each run, and on any number of ranks.
    """
    factors = at.factorisation
    if at.exact and factors is not None and factors.shift <= LEAST_SHIFT:
        modes = _soft_modes_of_doubtful_sign(at)
        suspect = modes.random_part.step if modes and modes.random_part else None
        margin = RESOLVED_STIFFNESS
    else:
        suspect = probe(at, definite=True).suspect
        margin = LEAST_SHIFT
    if suspect is None:
        return None
    unknowns = at.unknowns
    team = unknowns.team
    coordinates = ScaledCoordinates(unknowns.free, at.stiffness, team)
    hessian = coordinates.operator(at.jacobian)
    mode = _lowest_uniform_motion(at, coordinates, hessian)
    if mode is None or not unknowns.any(mode):
        start = coordinates.vector(suspect)[None]
        if unknowns.any(~np.isfinite(start)):
            return None
        problem = EigenProblem(coordinates, hessian, coordinates.inverse(at.inverse))
        mode = eigenpairs(
            problem, 1, "lowest", tolerance=_TOLERANCE, max_iterations=_MOST_ITERATIONS, start=start
        ).vectors[0]
        mode *= math.copysign(1, team.sum(mode @ coordinates.gather(team.random(unknowns.free))))
    curvature = team.sum(mode @ hessian(mode[None])[0])
    return coordinates.steps(mode) if curvature < -margin * team.sum(mode @ mode) else None
