"""The linearisation of a round, whose geometric stiffness −Σ λᵢ ∇²gᵢ needs good multipliers.

The force λ̂ = λ − ρ g of a stiff spring magnifies any error of the gap. The force that balances the
body's residual in the least-squares sense does not, and both agree at the solution of a round. So
the Jacobian takes the second, within the bounds that the first sets. See
docs/theory.md#constraints.
"""

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.active_set import least_squares
from gfe_geom.solvers.constraints.augmented import Augmentation, Springs
from gfe_geom.solvers.problem import LinearSystem, Point


def augmented_system(
    augmentation: Augmentation, system: LinearSystem, point: Point, *, is_start: bool
) -> LinearSystem:
    """Return the body's `system` at `point`, plus the terms of the `augmentation`.

    If `is_start`, the point is the first of its round.
    """
    springs = augmentation.springs(point)
    rows = springs.rows
    if is_start and rows.unknowns.any(springs.estimates * ~rows.is_global):
        # Springs that have just been stiffened exert far more than the body bears.
        local = springs.estimates
    else:
        local = _balancing_forces(augmentation, springs, system.residual)
    lack = _lost_in_rounding(augmentation, springs, system.residual)
    prestress = np.where(rows.is_global, springs.forces + lack, local)
    augmented = augmentation.added_to(system, point, prestress=prestress)
    if not lack.any():
        return augmented
    return augmented._replace(residual=augmented.residual - rows.force(lack))


def _balancing_forces(augmentation: Augmentation, springs: Springs, residual: Array) -> Array:
    """Return for each local row the force between λ and λ̂ that best balances `residual`, ``(k,)``.

    A step along a curved obstacle enters it to second order. The springs then press so hard that
    the body would seem to buckle. Rows count as orthogonal here, as those at different nodes are.
    """
    rows = springs.rows
    is_chosen = springs.is_active & ~rows.is_global
    if augmentation.constraints.has_dependent_rows or not rows.unknowns.any(is_chosen):
        return springs.forces
    imbalance = residual - rows.force(springs.forces)
    slopes = rows.change(imbalance / augmentation.scaling.stiffness)
    # ρ / κ is 1 / |∇g|².
    lack = springs.roots * (springs.roots * slopes) / augmentation.multipliers.strengths[rows.sets]
    lower = np.minimum(springs.estimates, springs.forces)
    upper = np.maximum(springs.estimates, springs.forces)
    return np.where(is_chosen, np.clip(springs.forces + lack, lower, upper), springs.forces)


def _lost_in_rounding(augmentation: Augmentation, springs: Springs, residual: Array) -> Array:
    """Return what the forces of the global rows lack to balance `residual`, ``(k,)``.

    It is at most the rounding error of each gap times the stiffness of its spring. That error acts
    on all nodes alike, and may far exceed their own. It would keep the residual above rounding
    level, and lend the mode of a symmetry a stiffness.
    """
    rows = springs.rows
    is_chosen = springs.is_active & rows.is_global
    if not is_chosen.any():
        return np.zeros(len(rows.keys))
    scaling = augmentation.scaling
    norms = rows.norms(scaling.stiffness)
    scale = 1 / np.where(is_chosen & (norms > 0), norms, np.inf)
    lack = least_squares(rows, scale, scaling.stiffness, residual - rows.force(springs.forces))
    bound = springs.roots * (springs.roots * rows.rounding(scaling))
    return np.clip(lack, -bound, bound)
