"""The start of a constrained solve: its first multipliers and strengths, and its checks."""

import copy

import numpy as np

from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.active_set import recovered_forces
from gfe_geom.solvers.constraints.augmented import Multipliers
from gfe_geom.solvers.constraints.stack import ByKey, Constraints, Rows
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.problem import Point, Problem
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.solvers.soft_modes import SoftModes, inverse_iteration

# Strengths are relative to the stiffness of one node.
_FIRST_STRENGTH = 30  # times the least stiffness of any mode
_INVERSE_ITERATIONS = 3  # that stiffness is needed only to a factor of a few
_ZERO_MODE = 1e-12  # a least stiffness below this may be that of a free motion, and says nothing
# A body with a free motion may sink in by this share of its size. The bounds keep the springs
# well above the shift of a factorisation, and guard against the forces of a rough start.
_FIRST_DEPTH = 0.01
_STRENGTHS_IF_FREE = 1e-11, 1e-7
_GLOBAL_STRENGTH_IF_FREE = 1e-4  # one row has no edge that would have to move
# A start whose contact forces leave less than this share of its residual is nearly a solution.
_BALANCED = 1e-3
_STRENGTH_IF_BALANCED = 1.0
_MOSTLY_BALANCED = 0.5  # below this share, the forces are a better guess than none


def _inverted(problem: Problem, linear: LinearSolver, u: Point, definite: bool) -> Linearisation:
    """Linearise `problem`. A multigrid hierarchy is left for the solve, but no shift is."""
    system = problem.linearise(u, linear.needs_surrogate)
    own = copy.copy(linear) if linear.direct else linear
    return Linearisation(problem.unknowns, own, u, system, definite=definite)


def first_multipliers(
    problem: Problem, constraints: Constraints, linear: LinearSolver, u: Point, has_energy: bool
) -> Multipliers:
    """Return the first forces, and springs a little stiffer than the softest mode at `u`.

    A start that leans on its constraints gets its own forces, or the first round would let it sag
    out of its basin. One that is nearly a solution gets stiff springs too.
    """
    is_global = np.array([each.is_global for each in constraints.sets])
    if_free = np.where(is_global, _GLOBAL_STRENGTH_IF_FREE, _STRENGTHS_IF_FREE[1])
    if not problem.unknowns.count:
        return Multipliers(ByKey(), if_free)
    try:
        at = _inverted(problem, linear, u, has_energy)
    except BreakdownError:
        return Multipliers(ByKey(), if_free)
    constraints.refine(u, is_solution=True)
    rows = constraints.rows(u)
    forces = recovered_forces(rows, at.scaling, at.residual)
    is_held = rows.is_equality | (forces != 0)
    violations = np.where(is_held, np.abs(rows.values), -rows.values)
    is_off = at.unknowns.any(violations > _BALANCED**2 * rows.sensitivities(at.scaling.lengths))
    imbalance = at.residual_norm(at.residual - rows.force(forces))
    found = ByKey()
    if not is_off and imbalance < _MOSTLY_BALANCED * at.residual_norm(at.residual):
        found = ByKey(rows.keys[forces != 0], forces[forces != 0])
        if imbalance < _BALANCED * at.residual_norm(at.residual):
            return Multipliers(found, np.full(len(is_global), _STRENGTH_IF_BALANCED))
    *_, least = inverse_iteration(at, at.inverse, _INVERSE_ITERATIONS)
    if least > _ZERO_MODE:
        return Multipliers(found, np.full(len(is_global), _FIRST_STRENGTH * min(least, 1)))
    carrying = at.scaling.error(at.residual / at.stiffness) / _FIRST_DEPTH
    strength = np.clip(carrying, *_STRENGTHS_IF_FREE)
    if is_global.any() and at.exact:
        # A slender body that is pushed far beyond its critical load would crumple.
        softest = _FIRST_STRENGTH * _least_stiffness_but_for_free_motions(at)
        if_free = np.clip(softest, _STRENGTHS_IF_FREE[0], _GLOBAL_STRENGTH_IF_FREE)
    return Multipliers(found, np.where(is_global, if_free, strength))


def _least_stiffness_but_for_free_motions(at: Linearisation) -> float:
    """Return an estimate of the least |λ| at `at` among the modes that are stiffer than its shift.

    It is one if there are no such modes.
    """
    modes = SoftModes(at, at.inverse, at.shift)

    def solve(force: Array) -> Array:
        return modes.without_soft_part(at.inverse(force))

    *_, least = inverse_iteration(at, solve, _INVERSE_ITERATIONS)
    return least if least < 1 else 1.0


def global_norms(rows: Rows, stiffness: Array) -> ByKey:
    """Return norms for the global rows that count their curvature, as a gradient may vanish.

    The Hessian of g² / 2 is ∇g ∇gᵀ + g ∇²g, and the square of the norm is the size of that.
    """
    unknowns = rows.unknowns
    keys = rows.keys[rows.is_global]
    if not len(keys):
        return ByKey()
    norms = rows.norms(stiffness)[rows.is_global]
    scale = rows.movable / np.sqrt(stiffness)
    random = unknowns.team.random(rows.movable)
    for index, (key, value) in enumerate(zip(keys, rows.values[rows.is_global], strict=True)):
        [hessian] = rows.curvatures(1.0 * (rows.keys == key))
        size = unknowns.norm(scale * (hessian @ (scale * random))) / (unknowns.norm(random) or 1)
        norms[index] = np.hypot(norms[index], np.sqrt(abs(value)) * np.sqrt(size))
    return ByKey(keys[norms > 0], norms[norms > 0])


def require_movable(rows: Rows, scaling: Scaling, norms: ByKey, tol: float) -> None:
    """Raise for a row that is violated by more than `tol`, although no step could change it."""
    is_stuck = (rows.norms(scaling.stiffness) == 0) & (norms.at(rows.keys) == 0)
    badness = rows.fixed_violations(is_stuck, scaling, tol)
    if rows.unknowns.any(badness):
        raise ValueError(
            f"The start violates {rows.describe(badness)[0]} by {rows.unknowns.max(badness):.3g}, "
            "and no step can mend that: the values there are fixed, or the constraint has no "
            "slope. Change the fixed values or the start, or restrict the constraint by on=."
        )
