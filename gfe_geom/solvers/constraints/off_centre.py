"""Move a start off the centre of a round obstacle, where the gap has no slope to push it out.

Any side will do. But all nodes must leave on the same side, or the field would wind round the
obstacle. So they all move along one vector of the ambient space, by preference that of the load.
"""

from contextlib import suppress

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.norms import norm
from gfe_geom.solvers.constraints.stack import Constraints, Rows
from gfe_geom.solvers.problem import Point, Unknowns
from gfe_geom.solvers.scaling import Scaling

_FLAT = 1e3  # units of length: a violated row whose tangent plane is zero further off has no slope
_RANDOM_SHARE = 0.1  # of the direction, since the gap may be constant along that of the load
# The size of the obstacle is unknown. So these lengths are tried, in units of length, until the
# violation falls by a share that shows a usable slope.
_LENGTHS = np.geomspace(1e-10, 1e10, 41)
_FALL = 0.01


def off_centre(
    constraints: Constraints, rows: Rows, scaling: Scaling, residual: Array, tol: float
) -> Point:
    """Return a point near that of `rows`, at which the violated local rows have a slope.

    `residual` is that of the problem without constraints, and `tol` the violation that is allowed.
    The result is the very point of `rows` if no move is needed, or if none helps.
    """
    unknowns = rows.unknowns
    units = scaling.units(scaling.magnitudes)
    is_flat = ~rows.is_global & (rows.violations > _FLAT * rows.sensitivities(units))
    is_flat &= rows.fixed_violations(is_flat, scaling, tol) > 0
    if not unknowns.any(is_flat):
        return rows.point
    for block, lift in unknowns.lifted_blocks(rows.point):
        direction = np.zeros(residual.shape)
        direction[:, block] = _uniform_steps(unknowns, -residual[:, block], lift)
        direction *= unknowns.free * units
        step = _shortest_step(constraints, rows, is_flat, direction, scaling)
        if step is not None:
            return unknowns.exp(rows.point, constraints.reach(rows.point, step) * step)
    return rows.point


def _uniform_steps(unknowns: Unknowns, forces: Array, lift: Array) -> Array:
    """Return the steps ``(n, m)`` of one factor along the resultant of its `forces` ``(n, m)``.

    `lift` is the factor's entry in `Unknowns.lifted_blocks`. The steps have a length of about one.
    """
    ambient = np.einsum("nm,nmA->nA", forces, lift)
    resultant = np.array([unknowns.sum(column) for column in ambient.T])
    random = np.random.default_rng(0).normal(size=len(resultant))
    vector = resultant / (norm(resultant) or 1.0) + _RANDOM_SHARE * random / norm(random)
    return lift @ vector


def _shortest_step(
    constraints: Constraints, rows: Rows, is_flat: Array, direction: Array, scaling: Scaling
) -> Array | None:
    """Return the least multiple of `direction` that lessens the violation of a row in `is_flat`."""
    unknowns = rows.unknowns
    with suppress(*REJECTED):
        for length in _LENGTHS[_LENGTHS * scaling.turn(direction) <= 1]:
            moved = constraints.rows(unknowns.exp(rows.point, length * direction))
            gaps = moved.values_of(rows.keys[is_flat])
            if unknowns.any(gaps > (1 - _FALL) * rows.values[is_flat]):
                return length * direction
    return None
