"""Mⁿ as a Pymanopt manifold. Its points are functions, and its vectors their steps in `units`."""

from collections.abc import Callable

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from gfe_geom.exceptions import PointError
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.gauge import Gauge
from gfe_geom.spaces.function import GFEFunction

LONGEST_TURN = 2.0  # a longer step could pass a cell through an ill-posed state unseen


class NodalManifold(Manifold):
    """The metric is the mean square over the free unknowns. A step that fails leads to None.

    Parameters
    ----------
    is_final : function of a vector
        Whether it is the gradient at a converged point. Its norm is then zero, on which every
        optimizer stops.
    mend : function from a point to a point
        A correction of second order, which the retraction applies after exp.
    """

    def __init__(
        self,
        start: GFEFunction,
        free: Array,
        gauge: Gauge,
        units: Array,
        is_final: Callable[[Array], bool],
        mend: Callable[[GFEFunction], GFEFunction],
    ) -> None:
        super().__init__("Nodal values", int(free.sum()))
        self.start = start
        self.free = free
        self.gauge = gauge
        self.units = units
        self.is_final = is_final
        self.mend = mend
        self.random = np.random.default_rng(0)

    @property
    def typical_dist(self) -> float:
        return 1.0

    def inner_product(self, point: GFEFunction, a: Array, b: Array) -> float:
        return np.vdot(a, b) / self.dim

    def norm(self, point: GFEFunction, vector: Array) -> float:
        return 0.0 if self.is_final(vector) else np.sqrt(self.inner_product(point, vector, vector))

    def projection(self, point: GFEFunction, vector: Array) -> Array:
        return vector * self.free

    def to_tangent_space(self, point: GFEFunction, vector: Array) -> Array:
        return vector

    def zero_vector(self, point: GFEFunction) -> Array:
        return np.zeros(self.free.shape)

    def random_tangent_vector(self, point: GFEFunction) -> Array:
        vector = self.random.normal(size=self.free.shape) * self.free
        return vector / self.norm(point, vector)

    def random_point(self) -> GFEFunction | None:
        return self.exp(self.start, 0.05 * self.random_tangent_vector(self.start))

    def exp(self, point: GFEFunction, vector: Array) -> GFEFunction | None:
        steps = vector * self.units
        if point is None or not self.gauge.turn(steps) <= LONGEST_TURN:
            return None
        try:
            return point._moved(steps)
        except PointError:
            return None

    def retraction(self, point: GFEFunction, vector: Array) -> GFEFunction | None:
        moved = self.exp(point, vector)
        return None if moved is None else self.mend(moved)

    def log(self, a: GFEFunction, b: GFEFunction) -> Array:
        return self.zero_vector(a) if a is None or b is None else a._steps_to(b) / self.units

    def dist(self, a: GFEFunction, b: GFEFunction) -> float:
        return self.norm(a, self.log(a, b))

    def pair_mean(self, a: GFEFunction, b: GFEFunction) -> GFEFunction | None:
        return self.exp(a, self.log(a, b) / 2)

    def transport(self, a: GFEFunction, b: GFEFunction, vector: Array) -> Array:
        return vector if a is None or b is None else a._carry(vector, b) * self.free
