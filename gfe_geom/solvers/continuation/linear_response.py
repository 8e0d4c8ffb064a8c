"""The response of a solution and of its Jacobian to the load, to first order about the load zero.

A load has no known unit, and a problem need not be defined below zero. So derivatives are forward
differences of second order, whose step is searched for.

See docs/theory.md#linear-buckling.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from gfe_geom.linear.frame_rotation import FrameRotation
from gfe_geom.linear.operator import Action, Operator, linear_combination
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.continuation.family import ProblemFamily
from gfe_geom.solvers.continuation.predictor import Predictor
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.offsets import find_offsets_at_rest
from gfe_geom.solvers.problem import Point, Problem

_FORWARD = np.array([-3, 4, -1]) / 2  # the weights of the values after zero, one and two steps
# A step aims at a change of this share of a quantity's size, far above its rounding errors.
_CHANGE = 1e-3
_ROUNDING = 1e-14  # of that size
_BENDING = 1e-4  # the aim for the second difference over the first; the error is its square
_STRIDE = 1e4  # the most by which one trial changes the step
_MOST_TRIALS = 10
_LARGEST_IDLE_STEP = 1e24  # a quantity that has not changed up to this load never does

_REFINEMENTS = 4  # each divides the effect of the factors' shift by a mode's stiffness over it
_UNSETTLED = 0.05  # the share of the last refinement in a step that goes on without end
_NET_FORCE = 1e-6  # the share of the load that acts on such a motion, if it is no rounding error


def _difference_step(function: Callable[[float], Array], size: float) -> float | None:
    """Return a step for the derivative of `function` at zero, or None if that derivative vanishes.

    `size` is that to which the rounding errors of its values are relative, or zero if they are only
    relative to the values themselves.
    """
    start = function(0.0)
    step = 1.0
    has_shrunk = False
    for trial in range(1, _MOST_TRIALS + 1):
        try:
            near = function(step) - start
            far = function(2 * step) - start
        except ValueError:  # the user's problem, or its interpolation, ends before this load
            if trial == _MOST_TRIALS:
                raise
            factor = 1 / _STRIDE
        else:
            change = np.abs(near).max()
            noise = _ROUNDING * max(size, change)
            bending = max(np.abs(far - 2 * near).max() - noise, 0)
            if change <= noise:
                if has_shrunk or step >= _LARGEST_IDLE_STEP:
                    return None
                factor = _STRIDE
            else:
                factor = _CHANGE * size / change if size else 1.0
                factor = min(factor, _BENDING * change / bending) if bending else factor
                if factor > 0.1 and (factor < 10 or has_shrunk or trial == _MOST_TRIALS):
                    return step
        has_shrunk |= factor < 1
        step *= float(np.clip(factor, 1 / _STRIDE, _STRIDE))
    return None


class LinearResponse:
    """The derivatives by the load of the solution `at` of `family`, whose load is zero.

    Attributes
    ----------
    rate : array, ``(n, dim)``
        du/dλ, with the motion of the fixed unknowns.

    Raises
    ------
    BreakdownError
        If the load acts on a motion without stiffness.
    """

    def __init__(self, family: ProblemFamily, at: Linearisation) -> None:
        self.at = at
        self._predictor = cache(lambda load: Predictor(at, family.problem(load), load))
        size = float((at.root_stiffness * at.scaling.magnitudes).max())
        step = _difference_step(self._scaled_force, size)
        self._force = np.zeros(at.residual.shape)
        self.rate = np.zeros(at.residual.shape)
        if step is not None:
            for multiple, weight in enumerate(_FORWARD / step):
                predictor = self._predictor(multiple * step)
                self._force += weight * predictor.force
                self.rate += weight * predictor.boundary_step
            self.rate -= self._solve(self._force)

    def _scaled_force(self, load: float) -> Array:
        predictor = self._predictor(load)
        root = self.at.root_stiffness
        return predictor.force / root + predictor.boundary_step * root

    def _solve(self, force: Array) -> Array:
        """Return J⁻¹ `force`, with the effect of the factors' shift refined away."""
        at = self.at
        step = np.zeros(force.shape)
        for _ in range(_REFINEMENTS):
            previous = step
            step = at.solve_shifted(force + at.shift * at.stiffness * previous, _ROUNDING**0.75)
        last, whole = (at.unknowns.norm(x * at.root_stiffness) for x in (step - previous, step))
        if last > _UNSETTLED * whole and at.shift * last > _NET_FORCE * at.residual_norm(force):
            raise BreakdownError("the load acts on a motion that has no stiffness")
        return step

    def nonlinearity(self, load: float) -> float:
        """Return the share of the force at `load` that is not proportional to the load."""
        at = self.at
        predictor = self._predictor(load)
        if find_offsets_at_rest(at.unknowns, lambda: predictor.problem, at.u, is_start=True):
            at.rescale()
        force = predictor.force
        excess = force - load * self._force
        if at.scaling.at_rounding(excess):
            return 0.0
        return at.residual_norm(excess) / max(map(at.residual_norm, (force, load * self._force)))

    def jacobian_at(self, problem: Problem, u: Point) -> Operator:
        """Return the Jacobian of `problem` at a point `u` nearby, in the frames of the solution."""
        at = self.at
        jacobian = problem.linearise(u).jacobian
        if u is at.u:
            return jacobian
        count, dim = at.residual.shape
        axes = (np.tile(axis, (count, 1)) for axis in np.eye(dim))
        frames = np.stack([at.unknowns.transport(at.u, axis, u) for axis in axes], axis=1)
        rotation = FrameRotation(jacobian.sparse.pattern, np.arange(count), dim)
        sparse = jacobian.sparse.with_data(jacobian.sparse.data.copy())
        rotation.overwrite(frames, sparse)

        def rotated(action: Action) -> Action:
            return lambda steps: rotation.forth(frames, action(rotation.back(frames, steps)))

        return Operator(sparse, tuple(map(rotated, jacobian.applied)))

    def derivative(self, jacobian: Callable[[float], Operator]) -> Operator:
        """Return the derivative at zero of a `jacobian` that depends on the load."""
        at = self.at
        jacobian = cache(jacobian)
        weights = at.unknowns.free / at.root_stiffness
        probe = np.random.default_rng(0).normal(size=weights.shape) * weights

        def image(load: float) -> Array:
            return (jacobian(load) @ probe) * weights

        step = _difference_step(image, 1.0)
        if step is None:
            return Operator(at.jacobian.sparse.with_data(np.zeros(at.jacobian.sparse.data.shape)))
        operators = [jacobian(multiple * step) for multiple in range(len(_FORWARD))]
        return linear_combination(list(_FORWARD / step), operators)
