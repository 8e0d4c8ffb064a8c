"""Batched, checked calls to a geomstats manifold, on packed arrays.

Leading axes broadcast. A failure raises `PointError` with the index along the first of them.
"""

from collections.abc import Callable

import numpy as np
from geomstats.geometry.stiefel import StiefelCanonicalMetric

from gfe_geom.exceptions import PointError
from gfe_geom.geometry.base import EPSILON, Geometry
from gfe_geom.geometry.differences import Differences, Sample
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.quiet import no_warnings
from gfe_geom.runtime.threads import serial_blas


class Calls:
    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.manifold = geometry.manifold
        self.metric = geometry.manifold.metric
        self.near = 1.0 if type(self.metric) is StiefelCanonicalMetric else 1e-4
        self.noise = EPSILON  # the relative error of exp and log, once the geometry has measured it

    def unchecked(self, function: Callable[..., Array], *rows: Array) -> Array:
        """`function` of packed rows ``(k, A)``, with the result as geomstats gives it.

        It loops over small matrices, on which a threaded BLAS is ten times slower.
        """
        with serial_blas(), np.errstate(all="ignore"), no_warnings():
            return np.asarray(function(*(np.array(self.geometry.unpack(row)) for row in rows)))

    def _call(self, name: str, function: Callable[..., Array], *arrays: Array) -> Array:
        arrays = tuple(np.broadcast_arrays(*arrays))
        leading = arrays[0].shape[:-1]
        rows = [array.reshape(-1, array.shape[-1]) for array in arrays]
        count = len(rows[0])

        def failure(row: int, what: str) -> PointError:
            reason = f"geomstats' {name} of {type(self.metric).__name__} {what}"
            return PointError(row // (count // leading[0]), reason)

        try:
            result = self.unchecked(function, *rows)
        except NotImplementedError as error:
            raise TypeError(f"{failure(0, 'is not implemented')}: {error}") from error
        except Exception as error:
            said = " ".join(str(error).split())[:90]
            raise failure(self._culprit(function, rows), f"failed ({said})") from error
        shape = () if name == "inner_product" else self.geometry.shape
        if result.size != count * np.prod(shape):
            raise TypeError(
                f"{failure(0, 'does not take batches')}: for {count} points it returned the shape "
                f"{result.shape}."
            )
        result = result.reshape(count, *shape)
        result = self.geometry.pack(result) if shape else result.real
        if not np.isfinite(result).all():
            raise failure(np.argwhere(~np.isfinite(result))[0, 0], "returned NaN or infinity")
        return result.reshape(*leading, *result.shape[1:])

    def _culprit(self, function: Callable[..., Array], rows: list[Array]) -> int:
        """The first row on which `function` raises, by bisection."""
        low, high = 0, len(rows[0])
        while high - low > 1:
            middle = (low + high) // 2
            try:
                self.unchecked(function, *(row[low:middle] for row in rows))
                low = middle
            except Exception:
                high = middle
        return low

    def exp(self, points: Array, vectors: Array) -> Array:
        return self._call("exp", self.metric.exp, vectors, points)

    def inner(self, points: Array, a: Array, b: Array) -> Array:
        return self._call("inner_product", self.metric.inner_product, a, b, points)

    def to_tangent(self, points: Array, vectors: Array) -> Array:
        return self._call("to_tangent", self.manifold.to_tangent, vectors, points)

    def tidy(self, points: Array) -> Array:
        """Remove rounding errors by the manifold's projection, where it does no more than that."""
        try:
            projected = self.unchecked(self.manifold.projection, points)
            projected = self.geometry.pack(projected.reshape(len(points), *self.geometry.shape))
        except (NotImplementedError, AttributeError, ValueError):
            return points
        moved = np.abs(projected - points).max(axis=1)
        slight = moved <= 1e5 * self.noise * np.abs(points).max(axis=1)
        return np.where(slight[:, None], projected, points)

    def differences(self, sample: Sample, n: int, lengths: Array) -> Differences:
        """Differences with steps that suit this manifold's exp and log."""
        return Differences(sample, n, lengths, self.noise)

    def log(self, points: Array, targets: Array) -> Array:
        """The log, which for near points comes from inverting exp.

        geomstats' own log takes some near pairs of rotations for antipodes. On Stiefel manifolds
        it is an iteration that stops at 1e-8, and may fail at any distance, so there most points
        count as near.
        """
        points, targets = np.broadcast_arrays(points, targets)
        size = np.abs(points).max(axis=-1)
        done = np.abs(targets - points).max(axis=-1) <= self.near * size
        logs = np.zeros(points.shape)
        if done.any():
            try:
                logs[done], miss = self._invert_exp(points[done], targets[done])
                done[done] = miss <= 50 * EPSILON * size[done]
            except PointError:
                done[...] = False
        if not done.all():
            try:
                logs[~done] = self._call("log", self.metric.log, targets[~done], points[~done])
            except PointError as error:
                error.index = int(np.nonzero(~done)[0][error.index])
                raise
        return logs

    def _invert_exp(self, points: Array, targets: Array) -> tuple[Array, Array]:
        """The fixed point of ℓ ← ℓ + tangential part of (target - exp ℓ), and the last change."""
        logs = self.to_tangent(points, targets - points)
        misses, todo = np.full(len(points), np.inf), np.arange(len(points))
        while len(todo):
            base = points[todo]
            miss = self.to_tangent(base, targets[todo] - self.exp(base, logs[todo]))
            logs[todo] += miss
            size = np.abs(miss).max(axis=-1)
            shrinking = (size < 0.8 * misses[todo]) & (size > EPSILON * np.abs(base).max(axis=-1))
            misses[todo], todo = size, todo[shrinking]
        return logs, misses
