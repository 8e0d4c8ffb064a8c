"""The smooth part of a kernel, summed on a lattice by FFT.

A kernel is split into a part that vanishes beyond `REACH` spacings, which is a sparse matrix, and a
smooth rest. Cubic B-splines interpolate the rest in both of its arguments.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.spatial import KDTree

from gfe_geom.runtime.aliases import Array, Sparse

REACH = 3.0
_FEWEST_STEPS = 12  # across the magnet, so that a coarse mesh is integrated in pieces
_POINT_COST = {2: 70, 3: 200}  # of a lattice point in one evaluation, in matrix entries
_MOST_PAIRS = 2e8
_SAMPLES = 256
_POINTS_AT_ONCE = 100_000


def choose_spacing(centres: Array, sizes: Array, corners: Array) -> float:
    """The cheapest spacing for charges at `centres` ``(k, d)``, of these diameters.

    A fine lattice has many points, and a coarse one leaves many pairs to the sparse matrix.
    """
    extent, tree = np.ptp(corners, axis=0), KDTree(centres)
    chosen = np.random.default_rng(0).permutation(len(centres))[:_SAMPLES]
    spacing, best = min(np.median(sizes) / 2, extent.max() / _FEWEST_STEPS), (np.inf, 0.0, 0.0)
    while spacing <= extent.max() / _FEWEST_STEPS:
        radii = REACH * spacing + sizes[chosen] / 2
        neighbours = tree.query_ball_point(centres[chosen], radii, return_length=True)
        pairs = len(centres) * neighbours.mean()
        if pairs > best[0]:
            break
        cost = pairs + _POINT_COST[len(extent)] * np.prod(extent / spacing + 4)
        best, spacing = min(best, (cost, spacing, pairs)), 1.15 * spacing
    if best[2] > _MOST_PAIRS:
        raise ValueError(
            f"The stray field of this mesh would take about {best[2] * 4e-8:.0f} GB, because its "
            "cells crowd into a small part of its bounding box. Grade the mesh less strongly, or "
            "give magnets that lie very far apart a mesh each."
        )
    return float(best[1])


class Lattice:
    """The convolution with `kernel`, a function of the distance, round `corners` ``(k, d)``."""

    def __init__(self, corners: Array, spacing: float, kernel: Callable[[Array], Array]) -> None:
        self.spacing, self.origin = spacing, corners.min(axis=0) - 1.001 * spacing
        self.shape = tuple(int(n) + 3 for n in (corners.max(axis=0) - self.origin) / spacing + 1e-3)
        self.size = int(np.prod(self.shape))
        # Beyond twice the length the kernel wraps round. The margin keeps that kink away.
        self.padded = [scipy.fft.next_fast_len(2 * n, real=True) for n in self.shape]
        steps = np.ix_(*[np.minimum(np.arange(n), n - np.arange(n)) for n in self.padded])
        symbol = scipy.fft.rfftn(kernel(spacing * np.sqrt(sum(s**2 for s in steps)))).real
        for step, n in zip(steps, self.padded, strict=True):
            spline = (2 + np.cos(2 * np.pi * step / n)) / 3
            symbol = symbol / spline[..., : symbol.shape[-1]] ** 2
        self.symbol = symbol

    def _splines(self, points: Array) -> Sparse:
        cells, x = np.divmod((points - self.origin) / self.spacing, 1.0)
        y = 1 - x
        splines = np.stack([y**3, 4 - 3 * x * x * (1 + y), 4 - 3 * y * y * (1 + x), x**3], -1) / 6
        weights, places = np.ones((len(points), 1)), np.zeros((len(points), 1), np.int32)
        for axis, n in enumerate(self.shape):
            own = cells[:, axis, None].astype(np.int32) + np.arange(-1, 3, dtype=np.int32)
            weights = (weights[:, :, None] * splines[:, None, axis]).reshape(len(points), -1)
            places = (n * places[:, :, None] + own[:, None]).reshape(len(points), -1)
        starts = weights.shape[1] * np.arange(len(points) + 1)
        arrays = weights.ravel(), places.ravel(), starts
        return scipy.sparse.csr_matrix(arrays, (len(points), self.size))

    def moments(self, points: Array, weights: Array) -> Sparse:
        """∫ of each B-spline over k charges, from their quadrature ``(k, Q, d)`` and ``(k, Q)``."""
        count, rows = weights.shape[1], []
        step = max(1, _POINTS_AT_ONCE // count)
        for start in range(0, len(weights), step):
            own = weights[start : start + step]
            arrays = own.ravel(), np.arange(own.size), count * np.arange(len(own) + 1)
            splines = self._splines(points[start : start + step].reshape(own.size, -1))
            rows.append(scipy.sparse.csr_matrix(arrays) @ splines)
        return scipy.sparse.vstack(rows, format="csr")

    def __call__(self, charges: Array) -> Array:
        """The potentials of `charges` ``(..., size)``. The zeros of the padding are skipped."""
        array, d = charges.reshape(*charges.shape[:-1], *self.shape), len(self.shape)
        array = scipy.fft.rfft(array, self.padded[-1])
        for axis in range(-2, -d - 1, -1):
            array = scipy.fft.fft(array, self.padded[axis], axis, overwrite_x=True)
        array *= self.symbol
        for axis in range(-d, -1):
            array = scipy.fft.ifft(array, axis=axis, overwrite_x=True)
            array = array[..., : self.shape[axis], *[slice(None)] * (-1 - axis)]
        return scipy.fft.irfft(array, self.padded[-1])[..., : self.shape[-1]].reshape(charges.shape)
