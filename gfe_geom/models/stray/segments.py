"""Straight segments in the plane, and quadrature over pairs of them. Points are complex numbers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gfe_geom.models.stray.simplices import gauss
from gfe_geom.runtime.aliases import Array

_VALUES_AT_ONCE = 2**16
_ROWS_AT_ONCE = 8192
_APART = 1.2  # lengths between the middles, from which three points on each segment do
_STRETCHES, _ACROSS = 8, 10  # points in each of three outer stretches, and of two inner ones


class PairRule(NamedTuple):
    """Quadrature on some `pairs`. The further arrays broadcast to ``(pairs, Q, P)``."""

    pairs: Array
    x: Array  # along the first segment, from 0 to 1
    y: Array  # along the second
    weights: Array
    between: Array  # from the first point to the second


def _clustered(count: int) -> tuple[Array, Array]:
    """A rule on [0, 1] for functions that are singular at the ends."""
    x, weights = gauss(count)
    return x * x * (3 - 2 * x), 6 * x * (1 - x) * weights


def _side_by_side(offsets: Array, u: Array, v: Array) -> Array:
    """Whether x u and offset + y v come close elsewhere than at two ends that meet widely."""
    x, length = np.array([0.1, 0.5, 0.9]), np.maximum(np.abs(u), np.abs(v))[:, None]
    found = np.zeros(len(u), bool)
    for start, own, other in (-offsets, u, v), (offsets, v, u):
        places = (start[:, None] + own[:, None] * x) / other[:, None]
        gaps = np.abs((places - places.real.clip(0, 1)) * other[:, None])
        found |= (gaps < 0.45 * np.minimum(x, 1 - x) * length).any(axis=1)
    return found


def _graded(offsets: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
    """x, y and weights for segments side by side.

    The outer rule breaks opposite the other segment's ends. The inner one is graded, by a sinh,
    towards the foot of each outer point.
    """
    feet = np.sort((np.c_[offsets, offsets + v] / u[:, None]).real.clip(0, 1))
    breaks = np.c_[np.zeros(len(u)), feet, np.ones(len(u))][..., None]
    (x, outer), (s, inner), spans = _clustered(_STRETCHES), gauss(_ACROSS), np.diff(breaks, axis=1)
    x, outer = (each.reshape(len(u), -1, 1) for each in (breaks[:, :3] + spans * x, spans * outer))
    places = (x * u[:, None, None] - offsets[:, None, None]) / v[:, None, None]
    foot = places.real.clip(0, 1)
    gap = np.abs(places - foot) + 1e-6
    ends = np.arcsinh((np.array([0, 1]) - foot) / gap).repeat(_ACROSS, axis=2)
    angles = ends * np.tile(s, 2)
    weights = outer * gap * np.cosh(angles) * np.abs(ends) * np.tile(inner, 2)
    return x, foot + gap * np.sinh(angles), weights


class Segments(NamedTuple):
    """Edges in pieces. The normal is -i times the direction."""

    starts: Array
    vectors: Array
    edges: Array  # the edge of each
    ends: Array  # (k, 2): where it lies along that edge, from 0 to 1

    @classmethod
    def of(cls, starts: Array, vectors: Array, longest: float) -> "Segments":
        counts = np.ceil(np.abs(vectors) / longest).astype(int)
        edges = np.repeat(np.arange(len(counts)), counts)
        index = np.arange(len(edges)) - (np.cumsum(counts) - counts)[edges]
        ends = np.c_[index, index + 1] / counts[edges, None]
        starts = starts[edges] + ends[:, 0] * vectors[edges]
        return cls(starts, (vectors / counts)[edges], edges, ends)

    def hats(self, which: Array, x: Array) -> Array:
        """Both linear functions of their edges, ``(k, 2, Q, P)``, at `x` along some segments."""
        first, last = self.ends[which].T[..., None, None]
        along = first + (last - first) * x
        return np.stack([1 - along, along], axis=1)

    def pairs(self, rows: Array, reach: float) -> Iterator[tuple[Array, Array]]:
        """Some of `rows` at a time, with the segments that come within reach of them."""
        middles, lengths = self.starts + self.vectors / 2, np.abs(self.vectors)
        points = np.c_[middles.real, middles.imag]
        tree, radius = KDTree(points), reach + 0.8 * lengths.max()
        for some in np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1):
            near = KDTree(points[some]).sparse_distance_matrix(tree, radius, output_type="ndarray")
            a, b = some[near["i"]], near["j"]
            within = near["v"] < reach + 0.4 * (lengths[a] + lengths[b])
            yield a[within], b[within]

    def rules(self, a: Array, b: Array, singular: bool) -> Iterator[PairRule]:
        """For the pairs of distinct segments, and a kernel that is smooth or `singular` at zero."""
        offsets, u, v = self.starts[b] - self.starts[a], self.vectors[a], self.vectors[b]
        close = np.abs(offsets + (v - u) / 2) < _APART * np.maximum(np.abs(u), np.abs(v))
        kinds = close.astype(int)
        kinds[close] += _side_by_side(offsets[close], u[close], v[close])
        kinds[a == b] = -1
        for kind, rule in enumerate([gauss(3), _clustered(12) if singular else gauss(5), None]):
            chosen = np.flatnonzero(kinds == kind)
            size = len(rule[0]) ** 2 if rule else 6 * _STRETCHES * _ACROSS
            step = _VALUES_AT_ONCE // size
            for k in (chosen[start : start + step] for start in range(0, len(chosen), step)):
                if rule:
                    x, y, weights = rule[0][:, None], rule[0], np.outer(rule[1], rule[1])
                else:
                    x, y, weights = _graded(offsets[k], u[k], v[k])
                there = offsets[k, None, None] + v[k, None, None] * y
                yield PairRule(k, x, y, weights, there - u[k, None, None] * x)
