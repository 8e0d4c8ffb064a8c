"""SO(2) as angles and SO(3) as rotation vectors.

Both charts jump at a half turn. Interpolation runs on the unit vectors, which do not.
"""

import math
from typing import Any

import numpy as np
from geomstats.geometry.invariant_metric import BiInvariantMetric
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from gfe_geom.compiler.expressions import call
from gfe_geom.compiler.tensors import horner, where_less
from gfe_geom.geometry.base import Geometry, Metric, dot, has_metric
from gfe_geom.geometry.euclidean import FlatMetric
from gfe_geom.geometry.maps import ClosedFormMap
from gfe_geom.geometry.unit_vectors import UnitVectorGeometry, arc_series
from gfe_geom.runtime.aliases import Array, Manifold, Traced

_PLANAR = SpecialOrthogonal(2, point_type="vector")
_SPATIAL = SpecialOrthogonal(3, point_type="vector")

_ARC = arc_series(80)  # to rounding up to θ = π/2
# 2 (1 - cos θ) / θ² in powers of θ², to rounding up to θ = π.
_CHORD = np.array([2 * (-1) ** k / math.factorial(2 * k + 2) for k in range(18)])


class AngleMap(ClosedFormMap):
    """The angle of (x, y), which is Im log(x + iy)."""

    @staticmethod
    def formula(w: Array) -> Array:
        return call("atan2", w[1:], w[:1])

    def derivative(self, w: Array, order: int) -> Array:
        z = w[:, :1] + 1j * w[:, 1:]
        if order == 0:
            return np.angle(z)
        tensor = (-1) ** (order - 1) * math.factorial(order - 1) / z**order
        for _ in range(order):
            tensor = np.multiply.outer(tensor, [1, 1j])
        return tensor.imag


class RotationVectorMap(ClosedFormMap):
    """The rotation vector 2 a(q₀) r of the quaternion (q₀, r), where a is ±θ / sin θ, odd in q₀."""

    @staticmethod
    def formula(w: Array) -> Array:
        sign = where_less(w[0], 0.0, -1.0, 1.0)
        return 2 * sign * horner(_ARC[0], 1 - sign * w[0]) * w[1:]

    def derivative(self, w: Array, order: int) -> Array:
        sign = np.where(w[:, :1] < 0, -1.0, 1.0)

        def factor(k: int) -> Array:
            series = np.polynomial.polynomial.polyval(1 - np.abs(w[:, :1]), _ARC[k])
            return 2 * sign ** (k + 1) * series

        tensor = np.zeros((len(w), 3, *[4] * order))
        index: Any = (..., *[0] * order)
        tensor[index] = factor(order) * w[:, 1:]
        for axis in range(order):
            index = (..., *(slice(1, None) if other == axis else 0 for other in range(order)))
            tensor[index] = factor(order - 1)[..., None] * np.eye(3)
        return tensor


class RotationVectorMetric(Metric):
    """G = β I + γ r rᵀ, with β = 2 (1 - cos θ) / θ² and γ = (1 - β) / θ²."""

    def _series(self, coefficients: Array) -> Traced:
        return horner(coefficients, dot(self.value, self.value))

    def inner(self, a: Traced, b: Traced) -> Traced:
        r, beta, gamma = self.value, self._series(_CHORD), self._series(-_CHORD[1:])
        return beta * dot(a, b) + gamma * dot(r, a) * dot(r, b)

    def covariant(self, direction: Traced, vector: Traced, derivative: Traced) -> Traced:
        r, a, b = self.value, direction, vector
        beta, gamma = self._series(_CHORD), self._series(-_CHORD[1:])
        dbeta = self._series(np.polynomial.polynomial.polyder(_CHORD))
        dgamma = self._series(np.polynomial.polynomial.polyder(-_CHORD[1:]))
        ra, rb = dot(r, a), dot(r, b)
        christoffel = dbeta * (ra * b + rb * a)
        christoffel = christoffel + (dgamma * ra * rb + (gamma - dbeta) * dot(a, b)) * r
        return derivative + (christoffel - gamma * dot(r, christoffel) * r) / beta


class AngleGeometry(UnitVectorGeometry):
    embedding = AngleMap()

    def lift(self, points: Array) -> Array:
        return np.column_stack([np.cos(points), np.sin(points)])

    def contains(self, points: Array) -> Array:
        return np.ones(len(points), bool)

    def metric(self, value: Traced, derivatives: int) -> Metric:
        return FlatMetric(value)


class RotationVectorGeometry(UnitVectorGeometry):
    scale = 4.0
    projective = True
    conformal = False
    embedding = RotationVectorMap()

    def lift(self, points: Array) -> Array:
        half = np.linalg.norm(points, axis=1, keepdims=True) / 2
        return np.column_stack([np.cos(half), np.sinc(half / np.pi) * points / 2])

    def contains(self, points: Array) -> Array:
        return np.ones(len(points), bool)

    def metric(self, value: Traced, derivatives: int) -> Metric:
        return RotationVectorMetric(value)


def match(manifold: Manifold) -> Geometry | None:
    """The geometry of `manifold`, if it is SO(2) or SO(3) as vectors with the usual metric."""
    if type(manifold) is type(_PLANAR) and has_metric(manifold, type(_PLANAR.metric)):
        return AngleGeometry(manifold)
    if type(manifold) is type(_SPATIAL) and has_metric(manifold, BiInvariantMetric):
        return RotationVectorGeometry(manifold)
    return None
