"""Symmetric positive definite matrices with the affine-invariant metric."""

import autograd.numpy as anp
import numpy as np
from geomstats.geometry.spd_matrices import SPDAffineMetric, SPDMatrices

from gfe_geom.exceptions import PointError
from gfe_geom.geometry import spd_kernels
from gfe_geom.geometry.base import (
    EPSILON,
    OFF_MANIFOLD,
    Geometry,
    Metric,
    Tangents,
    as_matrix,
    as_packed,
    has_metric,
    product,
)
from gfe_geom.geometry.two_point import Anchors, TwoPoint, TwoPointGeometry
from gfe_geom.runtime.aliases import Array, Manifold, Traced
from gfe_geom.runtime.lazy import cached_property


def _refuse_singular(eigenvalues: Array) -> None:
    good = (eigenvalues > 0) & np.isfinite(eigenvalues)
    if not good.all():
        raise PointError(np.nonzero(~good)[0][0], "a matrix is singular to rounding")


class SPDTangents(Tangents):
    """With q = R Rᵀ by Cholesky, the frame is R B Rᵀ, for orthonormal symmetric matrices B."""

    def __init__(self, geometry: "SPDGeometry", points: Array) -> None:
        self.points, self.basis = points, geometry.basis
        self.root, self.inverse_root = spd_kernels.cholesky(np.array(geometry.unpack(points)))
        _refuse_singular(np.einsum("kii->ki", self.root))

    def _congruent(self, matrices: Array) -> Array:
        return spd_kernels.congruent(matrices, self.basis).reshape(
            len(matrices), len(self.basis), -1
        )

    def _frames(self) -> Array:
        return self._congruent(self.root)

    @cached_property
    def coframes(self) -> Array:
        return self._congruent(np.ascontiguousarray(self.inverse_root.mT))

    def exp(self, steps: Array) -> Array:
        ends = spd_kernels.exp(self.root, np.tensordot(steps, self.basis, 1))
        _refuse_singular(np.einsum("kii->ki", spd_kernels.cholesky(ends)[0]))
        return ends.reshape(self.points.shape)

    def log(self, targets: Array) -> Array:
        return self.diagonalize(targets[:, None])[2][:, 0]

    def diagonalize(self, targets: Array) -> tuple[Array, Array, Array]:
        """R⁻¹ v R⁻ᵀ = U Λ Uᵀ for targets v ``(N, m, A)``: Λ, U, and the steps to v."""
        matrices = np.array(targets).reshape(*targets.shape[:2], *self.root.shape[1:])
        values, vectors, logs = spd_kernels.diagonalize(self.inverse_root, matrices, self.basis)
        _refuse_singular(values)
        return values, vectors, logs


class SPDTwoPoint(TwoPoint):
    """The chart is linear, q(s) = R (I + s) Rᵀ, and ℓ = Rᵀ q(s)⁻¹ log_{q(s)}(v) q(s)⁻¹ R."""

    tangents: SPDTangents

    def __init__(self, tangents: SPDTangents, anchors: Anchors) -> None:
        self.tangents, self.anchors = tangents, anchors
        self.values, self.vectors, self.logs = tangents.diagonalize(anchors.values)
        self.n = len(tangents.basis)

    @cached_property
    def _chart_directions(self) -> Array:
        return spd_kernels.rotate_basis(self.vectors, self.tangents.basis)

    @cached_property
    def _directions(self) -> Array:
        """The n directions of s, then those of t, in the eigenbasis: ``(N, m, 2n, p, p)``."""
        frames = np.array(self.anchors.frames).reshape(self._chart_directions.shape)
        nodal = spd_kernels.rotate_frames(self.vectors, self.tangents.inverse_root, frames)
        return np.concatenate([self._chart_directions, nodal], axis=2)

    def by_point(self, rough: bool = False) -> Array:
        return spd_kernels.first(self.values, self._chart_directions, self._chart_directions, 0)

    def by_node(self) -> Array:
        nodal = np.ascontiguousarray(self._directions[:, :, self.n :])
        return spd_kernels.first(self.values, self._chart_directions, nodal, 1)

    def along(self, slopes: Array) -> Array:
        return spd_kernels.along(self.values, self._directions, np.ascontiguousarray(slopes))

    def second(self, slopes: Array, nu: Array, mu: Array) -> tuple[Array, Array]:
        return spd_kernels.second(
            self.values, self._directions, *map(np.ascontiguousarray, (slopes, nu, mu))
        )


class AffineMetric(Metric):
    @cached_property
    def _inverse(self) -> Traced:
        matrices = anp.transpose(as_matrix(self.value), (2, 3, 4, 0, 1))
        return anp.transpose(anp.linalg.inv(matrices), (3, 4, 0, 1, 2))

    def inner(self, a: Traced, b: Traced) -> Traced:
        a, b = (product(self._inverse, as_matrix(vector)) for vector in (a, b))
        return anp.sum(a * anp.swapaxes(b, 0, 1), axis=(0, 1))

    def covariant(self, direction: Traced, vector: Traced, derivative: Traced) -> Traced:
        turn = product(product(as_matrix(direction), self._inverse), as_matrix(vector))
        return derivative - as_packed(turn + anp.swapaxes(turn, 0, 1)) / 2


class SPDGeometry(TwoPointGeometry):
    curvature_bound = 0.0
    noise = 100 * EPSILON

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        unit = np.eye(self.shape[0])
        outer = np.array(
            [np.outer(unit[i], unit[j]) for i in range(len(unit)) for j in range(i + 1)]
        )
        basis = outer + outer.mT
        self.basis = basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True)

    def contains(self, points: Array) -> Array:
        matrices = np.array(self.unpack(points))
        skew = np.abs(matrices - matrices.mT).max(axis=(1, 2))
        pivots = np.einsum("kii->ki", spd_kernels.cholesky(matrices)[0])
        return (skew <= OFF_MANIFOLD * np.abs(points).max(axis=1)) & (pivots > 0).all(axis=1)

    def at(self, points: Array) -> SPDTangents:
        return SPDTangents(self, points)

    def two_point(self, points: Array, anchors: Anchors) -> TwoPoint:
        return SPDTwoPoint(self.at(points), anchors)

    def metric(self, value: Traced, derivatives: int) -> Metric:
        return AffineMetric(value)


def match(manifold: Manifold) -> Geometry | None:
    """The geometry of `manifold`, if it is 2 × 2 or 3 × 3 SPD matrices with the usual metric."""
    standard = type(manifold) is SPDMatrices and has_metric(manifold, SPDAffineMetric)
    return SPDGeometry(manifold) if standard and manifold.n in (2, 3) else None
