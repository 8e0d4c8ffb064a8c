"""The gap between two curves of a tube, with its derivatives in their control points.

The gap of a vertex and a segment is their distance less one diameter. That of two segments is the
same where they cross. Where they run side by side, their closest points are not unique, and their
distance is not smooth. So the point on the first is *centred*: it minimises ½ distance² plus
½ ε (s − ½)², where ε is what the first term lacks in convexity. That least value stands for
½ distance². It has bounded derivatives, and the rows of the vertices carry a line contact.
"""

from typing import NamedTuple

import numpy as np

from gfe_geom.problems.constraints.tubes.bezier import Separation, closest_parameters, dot
from gfe_geom.runtime.aliases import Array

# The *convexity* of two segments is the second derivative of ½ distance² along the first, in its
# parameter. For straight ones at an angle θ it is (length · sin θ)². Between the ends, the distance
# dips by an eighth of it at most. Centring sets in below the lesser of these two convexities.
_CENTRED_SINE_SQUARED = 0.5  # times length²: far above the wiggles that the cells give a ply
_CENTRED_CONVEXITY = 0.15  # so that a dip which no row sees is about 0.2% of the diameter
# This multiple of ε is added too, or the rows between the vertices of a line contact would be
# dependent.
_LIFT = 0.01
# Where fixed ends touch, the gap beside them is of second order in the slope. Without some slack,
# its multiplier would be infinite.
_SLACK = 1e-9
_EXTENSION = 1.5  # segments: how far the second is continued, to lie beside all of the first
_SECOND_DIFFERENCE = np.array([4.0, -8.0, 4.0])  # of values at 0, ½ and 1
_LEAST_SINE_SQUARED = 1e-9  # keeps the Hessian finite where the closest points are not unique


class GapJet(NamedTuple):
    """Values ``(k,)``, gradients ``(k, 2 m d)`` and, if wanted, Hessians ``(k, 2 m d, 2 m d)``."""

    values: Array
    gradients: Array
    hessians: Array | None


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _half_squares(
    pairs: Array, low: Array, high: Array, with_hessians: bool, centring: GapJet | None = None
) -> GapJet:
    """Return the least ½ |A(s) − B(t)|² for parameters from `low` to `high`, ``(k, 2)``.

    With a `centring` ε, it is the least of that plus ε (½ (s − ½)² + `_LIFT`).
    """
    count, _, points, dimension = pairs.shape
    size = 2 * points * dimension
    strengths = 0.0 if centring is None else centring.values
    parameters = closest_parameters(pairs, low, high, strengths)
    at = Separation(pairs, parameters, strengths)
    weights = at.basis[:, :, 0].reshape(count, 2 * points)
    values = dot(at.vector, at.vector) / 2
    gradients = _outer(weights, at.vector).reshape(count, size)
    offsets = parameters[:, 0] - 0.5
    costs = offsets**2 / 2 + _LIFT
    if centring is not None:
        values += costs * centring.values
        gradients += costs[:, None] * centring.gradients
    if not with_hessians:
        return GapJet(values, gradients, None)

    # The closest points slide, which subtracts Mᵀ K⁻¹ M: K is the Hessian in the free parameters,
    # and M holds the mixed derivatives in those and the control points.
    is_free = (low < parameters) & (parameters < high) & (at.diagonal > 0)
    mixed = _outer(weights[:, None], at.tangents).reshape(count, 2, 2, points, dimension)
    for curve in range(2):
        mixed[:, curve, curve] += _outer(at.basis[:, curve, 1], at.vector)
    mixed = mixed.reshape(count, 2, size)
    held = np.einsum("ka,kb,ij->kaibj", weights, weights, np.eye(dimension))
    held = held.reshape(count, size, size)
    if centring is not None:
        assert centring.hessians is not None
        mixed[:, 0] += offsets[:, None] * centring.gradients
        held = held + costs[:, None, None] * centring.hessians
    roots = np.sqrt(np.where(is_free, at.diagonal, np.inf))
    first, second = (mixed / roots[..., None]).swapaxes(0, 1)
    cosines = (at.mixed / roots.prod(axis=1))[:, None]
    second = (second - cosines * first) / np.sqrt(np.maximum(1 - cosines**2, _LEAST_SINE_SQUARED))
    return GapJet(values, gradients, held - _outer(first, first) - _outer(second, second))


def _composed(inner: GapJet, values: Array, slopes: Array, curvatures: Array) -> GapJet:
    """Return f(`inner`), given f, f′ and f″ there."""
    hessians = inner.hessians
    if hessians is not None:
        squares = _outer(inner.gradients, inner.gradients)
        hessians = slopes[:, None, None] * hessians + curvatures[:, None, None] * squares
    return GapJet(values, slopes[:, None] * inner.gradients, hessians)


def distances(pairs: Array, with_hessians: bool = False, centring: GapJet | None = None) -> GapJet:
    """Return the distances of the curves of `pairs`, ``(k, 2, m, d)``, perhaps with `centring`."""
    zeros = np.zeros((len(pairs), 2))
    squares = _half_squares(pairs, zeros, zeros + 1, with_hessians, centring)
    values = np.sqrt(2 * squares.values)
    slopes = 1 / np.where(values > 0, values, np.inf)
    return _composed(squares, values, slopes, -(slopes**3))


def _convexities(pairs: Array, with_hessians: bool) -> GapJet:
    """Return the convexities of pairs of segments, as a second difference along the first."""
    low = np.tile([[0, -_EXTENSION], [0.5, -_EXTENSION], [1, -_EXTENSION]], (len(pairs), 1))
    high = low + [0, 1 + 2 * _EXTENSION]
    values, gradients, hessians = _half_squares(pairs.repeat(3, axis=0), low, high, with_hessians)

    def difference(samples: Array) -> Array:
        return np.tensordot(_SECOND_DIFFERENCE, samples.reshape(-1, 3, *samples.shape[1:]), (0, 1))

    second = None if hessians is None else difference(hessians)
    return GapJet(difference(values), difference(gradients), second)


def _centring(pairs: Array, lengths: Array, with_hessians: bool) -> GapJet:
    """Return ε for `pairs`, which is zero where the first curve is a vertex.

    For x = 1 − convexity / limit, it is limit · (x³ − x⁴ / 2) from 0 to 1, and linear beyond. So
    it has two derivatives, and its sum with the convexity is at least half the limit.
    """
    count, _, points, dimension = pairs.shape
    size = 2 * points * dimension
    hessians = np.zeros((count, size, size)) if with_hessians else None
    whole = GapJet(np.zeros(count), np.zeros((count, size)), hessians)
    rows = np.flatnonzero(lengths > 0)
    if not len(rows):
        return whole
    convexities = _convexities(pairs[rows], with_hessians)
    limits = np.minimum(_CENTRED_SINE_SQUARED * lengths[rows] ** 2, _CENTRED_CONVEXITY)
    x = np.clip(1 - convexities.values / limits, 0, 1)
    values = limits * x**3 * (1 - x / 2) - np.minimum(convexities.values, 0)
    found = _composed(convexities, values, x**2 * (2 * x - 3), 6 * x * (1 - x) / limits)
    for array, part in zip(whole, found, strict=True):
        if array is not None:
            array[rows] = part
    return whole


def gaps(pairs: Array, lengths: Array, with_hessians: bool = False) -> GapJet:
    """Return the gaps of `pairs`, ``(k, 2, m, d)``.

    `lengths` ``(k,)`` are the unloaded ones of the first curves. They are zero for a vertex, and no
    greater than those of the second curves.
    """
    found = distances(pairs, with_hessians, _centring(pairs, lengths, with_hessians))
    return found._replace(values=found.values + (_SLACK - 1))
