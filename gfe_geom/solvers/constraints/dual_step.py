"""Newton's method for the multipliers of rows that are nearly dependent.

Taking the springs' forces for the next multipliers is a gradient step on the dual function. It
shifts force between two rows only in proportion to the difference of their gaps. So rows that are
nearly dependent would need very stiff springs, under which a contact cannot slide. The second-order
update solves the linearised complementarity problem instead, and the springs can stay soft:

    y = g + G x + W (μ − λ) ≥ 0,    μ ≥ 0,    μ · y = 0,    with W = G J⁻¹ Gᵀ.

Here J and x are the Jacobian and the Newton step of the round, and λ its multipliers on the active
rows. See docs/theory.md#constraints.
"""

import numpy as np
import scipy.linalg
import scipy.optimize

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.augmented import Springs
from gfe_geom.solvers.constraints.stack import ByKey, Rows
from gfe_geom.solvers.linearisation import Linearisation

_MOST_ROWS = 800  # W is dense, and beyond this it costs more than the rounds that it saves
_NEAR = 2  # times the greatest violation: a row with a wider gap is taken to stay open
_PROXIMAL = 1e-10  # is added to the unit diagonal of W, so that equal rows share their force
_LONGEST_STEP = 0.01  # in units of length: over a longer one, the contacts slide to other rows
_UNMET = 0.1  # if this share of the violation remains, the linearised rows contradict each other


def _compliances(at: Linearisation, rows: Rows, chosen: Array) -> Array:
    """Return the symmetric part of W, ``(m, m)``, for the rows with the numbers `chosen`."""
    gradients = rows.gradients[chosen].toarray().reshape(len(chosen), *at.residual.shape)
    forces = np.array([at.unknowns.restricted(at.u, each) for each in gradients])
    steps = at.inverse(forces) if at.is_factorised else np.array([at.inverse(f) for f in forces])
    matrix = forces.reshape(len(chosen), -1) @ steps.reshape(len(chosen), -1).T
    return (matrix + matrix.T) / 2


def complementary_forces(
    at: Linearisation, rows: Rows, is_chosen: Array, gaps: Array, forces: Array
) -> Array | None:
    """Solve the complementarity problem for the rows in the mask `is_chosen`.

    Parameters
    ----------
    at : Linearisation
        It has the Jacobian J.
    gaps, forces : arrays, ``(k,)``
        g + G x and λ.

    Returns
    -------
    array, ``(k,)``, or None
        The μ, with zero for all other rows. None if W would cost too much, as it does without exact
        factors and across ranks, or if the dual function has no maximum.
    """
    chosen = np.flatnonzero(is_chosen)
    if at.unknowns.team.is_shared or not (at.exact and 0 < len(chosen) <= _MOST_ROWS):
        return None
    matrix = _compliances(at, rows, chosen)
    if not (matrix.diagonal() > 0).all():
        return None
    # In these units W has a unit diagonal, and the gaps are of order one.
    scale = matrix.diagonal() ** -0.5
    matrix *= scale[:, None] * scale
    gaps = scale * gaps[chosen]
    unit = np.abs(gaps).max() or 1.0
    old = forces[chosen] / scale / unit
    new = _solve_scaled(matrix, gaps / unit, old, rows.is_equality[chosen])
    if new is None:
        return None
    found = np.zeros(len(rows.keys))
    found[chosen] = unit * scale * new
    return found


def _solve_scaled(matrix: Array, gaps: Array, old: Array, is_equality: Array) -> Array | None:
    """Return the μ ``(m,)`` for W = `matrix` and λ = `old`, or None if there is none.

    With W = RᵀR, it minimises |R μ − (R λ − R⁻ᵀ gaps)| over μ ≥ 0, by non-negative least squares.
    The force of an equality is the difference of two that are not negative.
    """
    count = len(gaps)
    try:
        factor = scipy.linalg.cholesky(matrix + _PROXIMAL * np.eye(count))
        target = factor @ old - scipy.linalg.solve_triangular(factor, gaps, trans="T")
        parts, _ = scipy.optimize.nnls(np.c_[factor, -factor[:, is_equality]], target)
    except (ValueError, RuntimeError):  # W is indefinite or not finite, or the pivoting cycles
        return None
    new = parts[:count]
    new[is_equality] -= parts[count:]
    # The proximal term stands in for what is left of each gap.
    remaining = _PROXIMAL * np.abs(new - old).max()
    return None if remaining > _UNMET else new


def second_order_forces(at: Linearisation, springs: Springs) -> ByKey | None:
    """Return the multipliers μ, from the linearisation `at` of a round and its `springs` there.

    Returns None if `complementary_forces` does, or if the solution is too far for a linear model.
    """
    rows = springs.rows
    norms = rows.norms(at.stiffness)
    divisors = np.where(norms > 0, norms, np.inf)
    gaps = rows.values + rows.change(at.step)
    violation = (np.abs(springs.violations) / divisors).max(initial=0)
    is_near = (norms > 0) & (springs.is_active | (gaps / divisors < _NEAR * violation))
    old = springs.estimates * springs.is_active
    new = complementary_forces(at, rows, is_near, gaps, old)
    if new is None:
        return None
    step = at.step + at.inverse(rows.force(new - old))
    if at.scaling.error(step) > _LONGEST_STEP:
        return None
    return ByKey(rows.keys[new != 0], new[new != 0])
