"""exp and log from a metric's geodesic equation, for a whole batch and to rounding.

Where a metric has no closed form, geomstats integrates this equation for one point at a time, and
to a few digits, which cannot be differentiated. Here the batch is one system of ODEs. It is solved
by the Runge-Kutta method DOP853 (Hairer, Nørsett and Wanner, *Solving Ordinary Differential
Equations I*, 1993), and the log by shooting.
"""

from typing import Any

import numpy as np
from geomstats.geometry.invariant_metric import InvariantMetricMatrixExpODESolver
from geomstats.numerics.geodesic import ExpODESolver
from scipy.integrate import DOP853

from gfe_geom.geometry.generic.shooting import shoot
from gfe_geom.geometry.protocols.base import TINY
from gfe_geom.runtime.aliases import Array, Manifold

_INTEGRATOR_OPTIONS = {
    "rtol": 3e-14,  # SciPy accepts none below 100 ε
    "atol": 1e-15,
    # Of the time from 0 to 1. Most geodesics are short, so a long step passes, and the control
    # shortens one that does not. SciPy's own guess is cautious, and takes further steps to grow.
    "first_step": 0.5,
}
# A geodesic that needs more steps than this is running into the edge of the manifold.
_MAX_STEPS = 200
# The relative distance from its target at which a geodesic counts as having missed it.
_MAX_MISS = 1e-10


def solves_equation(metric: Any) -> bool:
    """Return whether the exp of `metric` is one of geomstats' solvers of the geodesic equation."""
    inherited = getattr(metric.exp, "__qualname__", "") == "Connection.exp"
    solver = type(getattr(metric, "exp_solver", None))
    return inherited and solver in (ExpODESolver, InvariantMetricMatrixExpODESolver)


class GeodesicEquation:
    """Replacements for the exp and log of `metric`, on points and vectors ``(k, *shape)``."""

    def __init__(self, manifold: Manifold, metric: Any) -> None:
        self.manifold = manifold
        self.metric = metric
        self._coarse_log = metric.log  # geomstats' own, saved before `repairs.py` replaces it

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the ends of the geodesics, by integrating from time 0 to 1."""
        if type(self.metric.exp_solver) is InvariantMetricMatrixExpODESolver:
            # The equation of an invariant metric takes the velocity translated to the identity.
            inverse = np.linalg.inv(base_point)
            tangent_vec = inverse @ tangent_vec if self.metric.left else tangent_vec @ inverse
        start = np.stack([base_point, tangent_vec], axis=1)
        # Each point and velocity is scaled to the size one, so that one tolerance suits all.
        sizes = np.abs(start).max(axis=tuple(range(2, start.ndim)), keepdims=True) + TINY

        def rate(_: float, scaled: Array) -> Array:
            state = scaled.reshape(start.shape) * sizes
            return (self.metric.geodesic_equation(state) / sizes).ravel()

        solver = DOP853(rate, t0=0, y0=(start / sizes).ravel(), t_bound=1, **_INTEGRATOR_OPTIONS)
        for _ in range(_MAX_STEPS):
            solver.step()
            if solver.status != "running":
                break
        if solver.status != "finished":
            raise ValueError("the geodesic equation has no solution that far")
        return (solver.y.reshape(start.shape) * sizes)[:, 0]

    def log(self, point: Array, base_point: Array) -> Array:
        """Return the logs by shooting, with geomstats' coarse ones as the first guess.

        `calls.py` inverts exp by a cheaper iteration for near pairs, and calls this for the rest.
        """
        count = len(point)
        shape = point.shape[1:]

        def residual(vectors: Array) -> Array:
            """Return by how much the geodesics of K trial `vectors` ``(k, K, A)`` miss `point`."""
            bases = np.repeat(base_point, vectors.shape[1], axis=0)
            ends = self.exp(self.manifold.to_tangent(vectors.reshape(-1, *shape), bases), bases)
            return ends.reshape(vectors.shape) - point.reshape(count, 1, -1)

        sizes = np.maximum(np.abs(point), np.abs(base_point)).reshape(count, -1).max(axis=1)
        guess = self._coarse_log(point, base_point).reshape(count, -1)
        vectors, misses = shoot(residual, guess, sizes)
        if (misses > _MAX_MISS * sizes).any():
            raise ValueError("no geodesic was found")
        return self.manifold.to_tangent(vectors.reshape(point.shape), base_point)
