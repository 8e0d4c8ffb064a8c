"""Leave a point at which a violated global row has no slope, as a straight line's length has none.

The row is then g + ½ x·∇²g x, and a step x that meets it solves (J + σ C) x = −F. Here C is ∇²g,
with the sign for which x·Cx > 0 lowers the violation, and σ is the multiplier, but for its sign.
Without a load F this is linear buckling. Under a load, σ is a tension like that of a chain.
"""

import copy

import numpy as np

from gfe_geom.linear.operator import LowRank, Operator, linear_combination
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.active_set import STRENGTH
from gfe_geom.solvers.constraints.stack import ByKey, Rows
from gfe_geom.solvers.linearisation import Linearisation
from gfe_geom.solvers.problem import LinearSystem, Problem
from gfe_geom.solvers.scaling import Scaling

_NO_SLOPE = 1e-8  # a row whose gradient adds less to its `global_norms` has none
# The step is only a first guess, so a few iterations do.
_MODE_ITERATIONS = 30
_TENSION_ITERATIONS = 4
_TAUT = 0.99  # a sag of this share of the wanted size shows that the tension has converged


def flat_rows(rows: Rows, scaling: Scaling, norms: ByKey) -> Array:
    """Return the mask ``(k,)`` of the violated rows without a slope, given their `global_norms`."""
    return rows.norms(scaling.stiffness) < _NO_SLOPE * norms.at(rows.keys)


class _QuadraticModel:
    """The quadratic models of `problem` and of the row `key`, at the point of the `rows`.

    Stiff springs hold the other global rows, so that no step here changes them to first order.

    Attributes
    ----------
    gap : float
        The row's value g.
    """

    def __init__(
        self, problem: Problem, linear: LinearSolver, rows: Rows, scaling: Scaling, key: int
    ) -> None:
        unknowns = rows.unknowns
        self.unknowns = unknowns
        self._linear = linear
        self._point = rows.point
        self._stiffness = scaling.stiffness
        self._system = problem.linearise(rows.point, linear.needs_surrogate)
        is_row = rows.keys == key
        [self.gap] = rows.values[is_row]
        [curvature] = rows.curvatures(-np.sign(self.gap) * is_row)
        whole = LinearSystem(0.0, np.zeros(unknowns.free.shape), curvature)
        self._curvature = unknowns.restricted_system(rows.point, whole).jacobian
        norms = rows.norms(scaling.stiffness)
        self._springs = [
            rows.force(np.sqrt(STRENGTH) / norms[index] * (rows.keys == rows.keys[index]))
            for index in np.flatnonzero(rows.is_global & ~is_row & (norms > 0))
        ]

    def gain(self, step: Array) -> float:
        """Return x·Cx, which is twice what `step` takes from the violation."""
        return self.unknowns.dot(step, self._curvature @ step)

    def _inverted(self, matrix: Operator) -> Linearisation:
        """Linearise with `matrix` for the Jacobian, and with the springs."""
        if self._springs:
            springs = LowRank(self._springs, self.unknowns)
            matrix = matrix._replace(applied=(*matrix.applied, springs))
        system = LinearSystem(self._system.energy, self._system.residual, matrix)
        own = copy.copy(self._linear) if self._linear.direct else self._linear
        return Linearisation(self.unknowns, own, self._point, system)

    def _normalised(self, step: Array) -> Array:
        """Return `step` with the length one, in the norm of the nodal stiffness."""
        return step / (self.unknowns.norm(step * np.sqrt(self._stiffness)) or 1.0)

    def _dominant_mode(self, at: Linearisation, start: Array, sign: int) -> Array:
        """Return the eigenvector of J⁻¹ C with the greatest eigenvalue of this `sign`.

        This is the power method. Adding the iterate shifts the spectrum, so that the modes of the
        other sign die out.
        """
        mode = start
        for _ in range(_MODE_ITERATIONS):
            image = at.inverse((self._curvature @ mode) * self.unknowns.free)
            mode = self._normalised(mode + sign * self._normalised(image))
        return mode

    def buckling(self) -> tuple[Array, float]:
        """Return the mode ``(n, dim)`` that costs the least energy for its gain, and its σ.

        Both are zero if no mode has a gain.
        """
        unknowns = self.unknowns
        _, residual, jacobian = self._system
        at = self._inverted(jacobian)
        force = unknowns.team.random(unknowns.free) * at.root_stiffness
        start = self._normalised(at.inverse(force))
        found = []
        for sign in (1, -1):  # if J is indefinite, a mode with a gain may have either
            mode = self._dominant_mode(at, start, sign)
            if unknowns.dot(mode, residual) > 0:
                mode = -mode
            gain = self.gain(mode)
            if gain > 0:
                found.append((mode, -unknowns.dot(mode, jacobian @ mode) / gain))
        return max(found, key=lambda pair: pair[1], default=(np.zeros(start.shape), 0.0))

    def sag(self) -> tuple[Array, float] | None:
        """Return the deflection ``(n, dim)`` under the load, and its σ.

        A chain's sag is inversely proportional to its tension, which gives a fixed-point iteration
        for σ. Returns None unless the load is heavy enough to take up all the slack.
        """
        _, residual, jacobian = self._system
        step = self._normalised(-residual / self._stiffness)
        gain = self.gain(step)
        if not gain > 0:
            return None
        # This σ balances the load along the step, if J is zero.
        tension = -self.unknowns.dot(residual, step) / np.sqrt(2 * abs(self.gap)) / np.sqrt(gain)
        for _ in range(_TENSION_ITERATIONS):
            matrix = linear_combination([1.0, tension], [jacobian, self._curvature])
            step = -self._inverted(matrix).inverse(residual)
            gain = self.gain(step)
            if not gain > 0:
                return None
            excess = np.sqrt(gain / (2 * abs(self.gap)))
            tension *= excess
        return (step, tension) if excess > _TAUT else None


def step_along_curvature(
    problem: Problem,
    linear: LinearSolver,
    rows: Rows,
    scaling: Scaling,
    key: int,
    *,
    may_buckle: bool,
) -> tuple[Array, float]:
    """Return a step ``(n, dim)`` that meets the global row `key`, and its multiplier there.

    The step is zero if the curvature of the row leads away from zero in all directions, or if
    only buckling would meet the row and not `may_buckle`.
    """
    model = _QuadraticModel(problem, linear, rows, scaling, key)
    no_step = np.zeros(rows.movable.shape), 0.0
    step, tension = model.sag() or (model.buckling() if may_buckle else no_step)
    gain = model.gain(step)
    if not gain > 0:
        return no_step
    return np.sqrt(2 * abs(model.gap) / gain) * step, float(np.sign(model.gap) * tension)
