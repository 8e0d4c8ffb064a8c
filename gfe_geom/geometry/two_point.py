"""What geodesic interpolation needs of a manifold that has no rule of its own.

Round each point q lies a *chart* s ↦ q(s) with q′(0) an orthonormal frame, and each nodal value
moves along a geodesic, v(t) = exp_v(t). The *two-point function* ℓ(s, t) is log_{q(s)} v(t) in
coordinates that depend on s alone and are those of the frame at s = 0. There are N points with m
nodal values each, n = dim, and Pₖ are d directions in the chart.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from gfe_geom.geometry.base import Geometry, Tangents
from gfe_geom.runtime.aliases import Array


class Anchors(NamedTuple):
    """The nodal values of each point: ``(N, m, A)``, frames ``(N, m, n, A)``, lengths ``(N,)``."""

    values: Array
    frames: Array
    lengths: Array

    def take(self, index: Array) -> "Anchors":
        return Anchors(self.values[index], self.frames[index], self.lengths[index])


class TwoPoint(ABC):
    """ℓ and the chart, with their derivatives at s = t = 0.

    Attributes
    ----------
    tangents : Tangents
        The tangent spaces at q.
    logs : array, ``(N, m, n)``
        ℓ itself.
    """

    tangents: Tangents
    logs: Array

    @abstractmethod
    def by_point(self, rough: bool = False) -> Array:
        """ℓ_s, ``(N, m, n, n)``; if `rough`, only as accurate as Newton's method needs."""

    @abstractmethod
    def by_node(self) -> Array:
        """ℓ_t, ``(N, m, n, n)``."""

    @abstractmethod
    def along(self, slopes: Array) -> Array:
        """The derivative of ℓ_s[Pₖ] in (s, t), ``(N, m, d, n, 2n)``, for P ``(N, d, n)``."""

    @abstractmethod
    def second(self, slopes: Array, nu: Array, mu: Array) -> tuple[Array, Array]:
        """Second derivatives of ν·ℓ + Σ μₖ·ℓ_s[Pₖ], for ν ``(N, m, n)`` and μ ``(N, m, d, n)``.

        Returns that in (s, t) twice, ``(N, m, 2n, 2n)``, and that in Pₖ and (s, t),
        ``(N, m, d, n, 2n)``.
        """

    def bend(self, slopes: Array) -> Array | None:
        """q″[Pₖ], ``(N, d, n, A)``; None for a linear chart."""
        return None

    def chart_second(self, slopes: Array, g: Array) -> Array | None:
        """g₀·q″ + Σ gₖ·q‴[Pₖ], then each gₖ·q″, ``(N, 1 + d, n, n)``; None for a linear chart."""
        return None


class TwoPointGeometry(Geometry):
    """A geometry that supplies its two-point function."""

    @abstractmethod
    def two_point(self, points: Array, anchors: Anchors) -> TwoPoint:
        """The two-point function between packed `points` and their nodal values."""
