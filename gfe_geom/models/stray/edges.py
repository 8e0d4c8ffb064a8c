"""The short part of a film's kernel between charges on triangles and on edges.

That part is the Laplacian of a function Φ which vanishes beyond the reach. So by the divergence
theorem, every integral over a triangle is one over its edges.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.integrate import cumulative_trapezoid

from gfe_geom.models.stray.segments import Segments
from gfe_geom.models.stray.simplices import gauss
from gfe_geom.runtime.aliases import Array, Sparse

_TABLE = 2**15


class Kernel:
    """K(r) = ∫∫ dz dz′ / (4π √(r² + (z - z′)²)) across a film, and its parts.

    With g(r) = ∫₀ʳ K s ds / r², the field g(r) **r** has the divergence K. The smooth part
    continues g inwards from the reach as a polynomial in r².
    """

    def __init__(self, thickness: float, reach: float) -> None:
        self.thickness, self.reach = thickness, reach
        r = reach * np.array([1, 0.95, 0.85, 0.7])
        self._g = np.polynomial.Polynomial.fit((r / reach) ** 2, self._whole_g(r), 3).convert()
        self._k = 2 * (self._g * np.polynomial.Polynomial([0, 1])).deriv()
        r = np.linspace(0, reach, _TABLE + 1)
        phi = cumulative_trapezoid(np.r_[0, r[1:] * self.flux(r[1:])], r, initial=0)
        self._phi, self._slopes = phi - phi[-1], np.r_[np.diff(phi), 0]

    def _whole(self, r: Array) -> Array:
        t = self.thickness
        return t * (np.arcsinh(t / r) - t / (np.hypot(r, t) + r)) / (2 * np.pi)

    def _whole_g(self, r: Array) -> Array:
        t = self.thickness
        q, a, b = np.hypot(r, t), np.minimum(r, t), np.maximum(r, t)
        cubes = (a / r) ** 2 * (q + b * b / (q + b) - a)  # (q³ - r³ - t³) / r²
        return (t * (np.arcsinh(t / r) + t / (q + t)) / 2 - cubes / 3) / (2 * np.pi)

    def smooth(self, r: Array) -> Array:
        inside = self._k(np.minimum(r / self.reach, 1) ** 2)
        return np.where(r < self.reach, inside, self._whole(np.maximum(r, self.reach)))

    def short(self, r: Array) -> Array:
        return (self._whole(r) - self._k((r / self.reach) ** 2)) * (r < self.reach)

    def flux(self, r: Array) -> Array:
        """The short part of g, which is Φ′ / r."""
        return (self._whole_g(r) - self._g((r / self.reach) ** 2)) * (r < self.reach)

    def potential(self, r: Array) -> Array:
        """Φ."""
        place = np.minimum(r * (_TABLE / self.reach), _TABLE)
        index = place.astype(np.intp)
        return self._phi.take(index) + (place - index) * self._slopes.take(index)


def _at(function: Callable[[Array], Array], between: Array) -> Array:
    """A point of weight zero may lie on the singularity."""
    distances = np.abs(between)
    return function(np.where(distances > 0, distances, distances.max()))


def _with_itself(function: Callable[[Array], Array], lengths: Array) -> Array:
    """The means of λₐ(x) λ_b(y) f(|x - y|) over segments, ``(k, 2, 2)``; f may be singular."""
    x, weights = gauss(24)
    u, weights = x**4, 4 * x**3 * weights
    same = (1 - u) ** 2 * (2 + u) / 3
    shares = np.array([[same, 1 - u - same], [1 - u - same, same]]) * weights
    return np.einsum("abq,kq->kab", shares, function(lengths[:, None] * u))


def _sum(pieces: list[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Sparse:
    flat = ([each.ravel() for each in np.broadcast_arrays(*piece)] for piece in pieces)
    values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    return scipy.sparse.csr_matrix((values, (rows, columns)), shape)


def cells_with_cells(kernel: Kernel, segments: Segments, sides: Sparse) -> Sparse:
    """-∮∮ Φ n·n′. `sides` is 1 where an edge's normal leaves a cell, and -1 where it enters."""
    every, vectors, edges = np.arange(len(segments.edges)), segments.vectors, segments.edges
    pieces = []
    for a, b in segments.pairs(every, kernel.reach):
        a, b = a[a <= b], b[a <= b]
        means = np.empty(len(a))
        for k, _, _, weights, between in segments.rules(a, b, singular=False):
            means[k] = np.einsum("...qp,...qp->...", kernel.potential(np.abs(between)), weights)
        own = _with_itself(kernel.potential, np.abs(vectors[a[a == b]]))
        means[a == b] = own.sum(axis=(1, 2)) / 2
        values = -means * (vectors[a] * vectors[b].conj()).real
        half = sides.T @ (_sum([(values, edges[a], edges[b])], (sides.shape[0],) * 2) @ sides)
        half = half.tocoo()
        pieces.append((half.data, half.row, half.col))
    half = _sum(pieces, (sides.shape[1],) * 2)
    return half + half.T


def lines_with_all(
    kernel: Kernel, segments: Segments, sides: Sparse, charged: Array
) -> tuple[Sparse, Sparse]:
    """The two linear charges of each `charged` edge, with the cells and with each other."""
    vectors, edges, lengths = segments.vectors, segments.edges, np.abs(segments.vectors)
    places = np.full((sides.shape[0], 2), -1)
    places[charged] = np.arange(2 * len(charged)).reshape(-1, 2)
    places, with_cells, with_lines = places[edges], [], []
    lines = np.flatnonzero(places[:, 0] >= 0)
    for a, b in segments.pairs(lines, kernel.reach):
        for k, x, _, weights, between in segments.rules(a, b, singular=True):
            outward = (1j * between * vectors[b[k], None, None].conj()).real
            weights = _at(kernel.flux, between) * outward * weights * lengths[a[k], None, None]
            values = (segments.hats(a[k], x) * weights[:, None]).sum(axis=(2, 3))
            with_cells.append((values, places[a[k]], edges[b[k], None]))
        a, b = a[places[b, 0] >= 0], b[places[b, 0] >= 0]
        for k, x, y, weights, between in segments.rules(a, b, singular=True):
            weights = _at(kernel.short, between) * weights
            inner = (segments.hats(b[k], y) * weights[:, None]).sum(axis=3)
            values = segments.hats(a[k], x)[..., 0] @ inner.mT
            values *= (lengths[a[k]] * lengths[b[k]])[:, None, None]
            with_lines.append((values, places[a[k], :, None], places[b[k], None]))
    hats = segments.hats(lines, np.array([0, 1]))[:, :, 0] * lengths[lines, None, None]
    values = hats @ _with_itself(kernel.short, lengths[lines]) @ hats.mT
    with_lines.append((values, places[lines, :, None], places[lines, None]))
    count = 2 * len(charged)
    square = _sum(with_lines, (count, count))
    return _sum(with_cells, (count, sides.shape[0])) @ sides, (square + square.T) / 2
