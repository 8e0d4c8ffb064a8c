"""The tangent spaces of any geomstats manifold, with frames, lengths and the normal chart."""

import numpy as np

from gfe_geom.exceptions import PointError
from gfe_geom.geometry.base import Tangents, left_inverse
from gfe_geom.geometry.calls import Calls
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property

PROBE = np.sin(np.arange(1.0, 1025.0) ** 2)  # a direction with no symmetry


class GenericTangents(Tangents):
    def __init__(self, calls: Calls, points: Array) -> None:
        self.geometry, self.calls, self.points = calls.geometry, calls, points

    @cached_property
    def _projector(self) -> Array:
        """Rows that span the tangent space: the manifold's own projections of the unit vectors."""
        return self.calls.to_tangent(self.points[:, None], np.eye(self.geometry.size))

    @cached_property
    def coframes(self) -> Array:
        """They vanish on the manifold's own normals, which keeps the two-point function tame."""
        return left_inverse(self.frames) @ self._projector.mT

    def _frames(self) -> Array:
        basis = np.linalg.svd(self._projector)[2][:, : self.geometry.dim]
        gram = self.calls.inner(self.points[:, None, None], basis[:, None], basis[:, :, None])
        values, vectors = np.linalg.eigh(gram)
        if (values[:, 0] <= 0).any():
            raise PointError(values[:, 0].argmin(), "the metric is not positive definite")
        return (vectors / np.sqrt(values)[:, None]).mT @ basis

    @cached_property
    def _bending(self) -> tuple[Array, bool]:
        """Lengths at half of which geodesics leave their tangent by at most 0.3 of their length.

        Of two opposite directions the straighter counts, since the other may cross a chart's seam.
        """
        dim = self.geometry.dim
        oblique = np.resize(PROBE, dim) / np.linalg.norm(np.resize(PROBE, dim))
        directions = np.vstack([np.eye(dim), oblique]) @ self.frames
        speeds = np.linalg.norm(directions, axis=2).max(axis=1)
        lengths = np.maximum(np.abs(self.points).max(axis=1), 1) / speeds
        lengths = 2.0 ** np.round(np.log2(lengths))
        todo, straight = np.arange(len(lengths)), True
        for _ in range(60):
            half = lengths[todo, None] / 2
            vectors = np.multiply.outer([1, -1], half[..., None] * directions[todo])
            starts = np.broadcast_to(self.points[todo, None], vectors.shape)
            try:
                miss = self.calls.exp(starts, vectors) - starts - vectors
                along = miss @ self.coframes[todo].mT
                across = np.linalg.norm(miss, axis=3) / speeds[todo, None]
                bend = np.maximum(np.linalg.norm(along, axis=3), across).min(axis=0) / half
                bend = bend.max(axis=1)
            except PointError:
                bend = np.ones(len(todo))
            straight &= bool(bend.max() < 1e-12)
            todo, bend = todo[bend > 0.3], bend[bend > 0.3]
            if not len(todo):
                return lengths, straight
            lengths[todo] /= np.where(bend > 5, 8, 2)
        self.calls.exp(self.points, np.zeros_like(self.points))
        raise PointError(todo[0], "geomstats' exp does not start out along its tangent vector")

    @cached_property
    def lengths(self) -> Array:
        return self._bending[0]

    @property
    def straight(self) -> bool:
        return self._bending[1]

    def exp(self, steps: Array) -> Array:
        # On the Poincaré ball and half-space, geomstats' exp ignores vectors below 1e-8.
        vectors, tiny = self.vectors(steps), np.linalg.norm(steps, axis=1) < 1e-6 * self.lengths
        ends = self.calls.exp(self.points, vectors * ~tiny[:, None]) + vectors * tiny[:, None]
        ends = self.calls.tidy(ends)
        inside = self.geometry.contains(ends)
        if not inside.all():
            raise PointError(inside.argmin(), "a geodesic leaves the manifold")
        return ends

    def log(self, targets: Array) -> Array:
        return self.steps(self.calls.log(self.points, targets))

    def chart(self, offsets: Array, step: Array, shift: Array | None) -> Array:
        """Points ``(N, K, A)`` of the normal chart, as a sample for `Differences`."""
        s = step[:, None, None] * offsets + (0 if shift is None else shift[:, None])
        return self.calls.exp(self.points[:, None], s @ self.frames)

    def check_cells(self, cells: Array) -> None:
        """Geodesics between nodal values must stay shortest a little beyond their ends.

        And seen from any one value, no two others may look twice as far apart as they are, which
        is what happens when a cell winds round the manifold.
        """
        values, calls = self.points[cells], self.calls
        starts, ends = values[:, :, None], values[:, None]
        logs = calls.log(starts, ends)
        squares = calls.inner(starts, logs, logs)
        lengths = self.lengths[cells].min(axis=1)[:, None, None]
        slack = ((1e-7 + 1e3 * calls.noise) * lengths) ** 2
        miss = np.abs(calls.exp(starts, logs) - ends).max(axis=3)
        lost = miss > 0.5 * np.abs(ends - starts).max(axis=3) + 1e-5 * np.abs(ends).max(axis=3)
        lost &= squares <= slack
        if lost.any():
            lost &= ~self._same_point(starts, ends)
        _refuse(lost, "geomstats' log failed to find a geodesic between two of them")
        overshoot = calls.log(starts, calls.exp(starts, 1.0001 * logs)) - 1.0001 * logs
        cut = calls.inner(starts, overshoot, overshoot) > 1e-2 * squares + slack
        _refuse(cut, "two of them are joined by more than one shortest geodesic")
        gaps = logs[:, :, :, None] - logs[:, :, None]
        seen = calls.inner(starts[:, :, None], gaps, gaps)
        winding = seen > 3.999 * squares[:, None] + slack[..., None]
        _refuse(winding, "they wind round the manifold, or spread over too much of it")

    def _same_point(self, a: Array, b: Array) -> Array:
        """Whether two rows name one point, as the two sides of a chart's seam do."""
        a, b = (self.calls.exp(rows, np.zeros_like(rows)) for rows in (a, b))
        return np.abs(a - b).max(axis=-1) <= 1e-5 * (1 + np.abs(a).max(axis=-1))


def _refuse(bad: Array, reason: str) -> None:
    if bad.any():
        raise PointError(np.nonzero(bad)[0][0], reason)
