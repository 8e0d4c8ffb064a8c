"""Geodesic interpolation from a geometry's two-point function ℓ.

The value and gradient are defined by the constraints

    C₀ = Σ φᵢ ℓᵢ = 0,        Cₖ = Σ ∂ₖφᵢ ℓᵢ + φᵢ ∂ₛℓᵢ[Pₖ] = 0,

whose derivative in y is block triangular, with -K = Σ φᵢ ∂ₛℓᵢ on the diagonal.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gfe_geom.exceptions import PointError
from gfe_geom.geometry.base import Tangents
from gfe_geom.geometry.generic_mean import mean_without_frames
from gfe_geom.geometry.generic_tangents import FEW, GenericTangents
from gfe_geom.geometry.two_point import Anchors, TwoPointGeometry
from gfe_geom.interpolation.base import (
    NO_MINIMUM,
    Jet,
    Need,
    Rule,
    Second,
    Shapes,
    add_first_column,
    refuse,
    to_lanes,
    to_points,
)
from gfe_geom.interpolation.charts import Chart, linear
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property

_SINGULAR = 1e-6  # K may come from differences


def _least_eigenvalue(matrices: Array) -> Array:
    return np.linalg.eigvalsh(matrices + matrices.mT)[:, 0] / 2


def centre_of_mass(geometry: TwoPointGeometry, weights: Array, anchors: Anchors) -> Array:
    """The minimisers of Σ φᵢ dist(q, vᵢ)², by Newton's method with halved steps where it rises."""
    count = len(weights)
    points = anchors.values[np.arange(count), weights.argmax(axis=1)]
    best, potential = points.copy(), np.full(count, np.inf)
    moves, previous = np.zeros_like(points), np.full(count, np.inf)
    todo = np.arange(count)
    for iteration in range(100):
        try:
            pair = geometry.two_point(points[todo], anchors.take(todo))
            phi, lengths = weights[todo], anchors.lengths[todo]
            squares = np.einsum("nia,nia->ni", pair.logs, pair.logs)
            step = np.einsum("ni,nia->na", phi, pair.logs)
            if iteration:
                matrix = -np.einsum("ni,niab->nab", phi, pair.by_point(rough=True))
                convex = _least_eigenvalue(matrix) > _SINGULAR
                step[convex] = np.linalg.solve(matrix[convex], step[convex, :, None])[..., 0]
            size = np.linalg.norm(step, axis=1) / lengths
            step /= np.maximum(size, 1)[:, None]
            value = (phi * squares).sum(axis=1)
            rose = (value > potential[todo] + 1e-9 * squares.sum(axis=1)) & (size > 1e-4)
            kept, undone = todo[~rose], todo[rose]
            best[kept], potential[kept] = points[kept], value[~rose]
            moves[kept] = pair.tangents.vectors(step)[~rose]
            points[todo] = pair.tangents.exp(step * ~rose[:, None])
        except PointError as error:
            error.index = int(todo[error.index])
            raise
        if len(undone):
            moves[undone] /= 2
            tangents = geometry.at(best[undone])
            points[undone] = tangents.exp(tangents.steps(moves[undone]))
        at_noise = (size < 1e-5) & (size > previous[todo] / 2)
        previous[todo] = size
        todo = todo[~((size < (1e-8 if iteration else 1e-15)) | at_noise)]
        if not len(todo):
            return points
    raise PointError(todo[0], NO_MINIMUM)


class GeodesicJet(Jet):
    def __init__(
        self, geometry: TwoPointGeometry, given: Shapes, anchors: Anchors, need: Need
    ) -> None:
        self.shapes = shapes = to_points(given.both())
        self.blocks, _, self.lanes = given.nodes.shape
        self.rank, self.is_compiled = geometry.dim, geometry.path == "compiled"
        self.phi, self.dphi = shapes[:, :, 0], shapes[:, :, 1:]
        points = centre_of_mass(geometry, self.phi, anchors)
        self.pair = pair = geometry.two_point(points, anchors)
        self.by_point = pair.by_point(rough=need == Need.VALUE)
        self.matrix = -np.einsum("ni,niab->nab", self.phi, self.by_point)
        refuse(~(_least_eigenvalue(self.matrix) > _SINGULAR), NO_MINIMUM)
        self.inverse = np.linalg.inv(self.matrix)
        self.p = self.dphi.mT @ (pair.logs - pair.logs[:, :1]) @ self.inverse.mT
        field = np.concatenate([points[:, None], self.p @ pair.tangents.frames], axis=1)
        self.field = to_lanes(field, self.lanes)
        if need == Need.TESTS:
            self._solve_for_tests(geometry.dim)

    def _solve_for_tests(self, n: int) -> None:
        """The paper's linear solve, K z = φᵢ ∂ₜℓᵢ, and its derivative in x."""
        by_node = self.pair.by_node()
        along = self.phi[:, :, None, None, None] * self.pair.along(self.p)
        self.coupling = np.einsum("nik,niab->nkab", self.dphi, self.by_point)
        self.coupling += along[..., :n].sum(axis=1)
        inverse = self.inverse[:, None, None]
        right = self.shapes[..., None, None] * by_node[:, :, None]
        right[:, :, 1:] += along[..., n:] + self.coupling[:, None] @ (inverse @ right[:, :, :1])
        self.tests = to_lanes(inverse @ right, self.lanes)

    @property
    def chart(self) -> Chart | None:
        if not self.is_compiled or self.bend is not None:
            return None
        return Chart(linear, to_lanes(self.p, self.lanes), [self.field[:, 0], self.frame])

    @cached_property
    def frame(self) -> Array:  # type: ignore[override]
        return to_lanes(self.pair.tangents.frames, self.lanes)

    @cached_property
    def bend(self) -> Array | None:  # type: ignore[override]
        bend = self.pair.bend(self.p)
        return None if bend is None else to_lanes(bend, self.lanes)

    def add_chart_second(self, flux: Array, hessian: Array) -> None:
        column = self.pair.chart_second(self.p, to_points(flux))
        if column is not None:
            add_first_column(hessian, column)

    def second(self, flux: Array) -> Second:
        """With multipliers λ = -C_y⁻ᵀ flux, this is the Hessian of λ·C."""
        multipliers, n = to_points(flux) @ self.inverse, flux.shape[2]
        coupled = np.einsum("nka,nkab->nb", multipliers[:, 1:], self.coupling)
        multipliers[:, :1] += coupled[:, None] @ self.inverse
        mu = self.phi[:, :, None, None] * multipliers[:, None, 1:]
        total, mixed = self.pair.second(self.p, self.shapes @ multipliers, mu)
        rows = np.concatenate([total[:, :, None, :n], mixed], axis=2)
        hessian = np.zeros((*flux.shape[:3], *flux.shape[1:]))
        add_first_column(hessian, rows[..., :n].sum(axis=1))
        nodal = to_lanes(total[:, :, n:, n:], self.lanes)
        nodal = nodal.reshape(self.blocks, -1, *nodal.shape[1:]).sum(axis=1)
        return Second(hessian, to_lanes(rows[..., n:], self.lanes), nodal)

    def conditioning(self) -> Array:
        return to_lanes(_least_eigenvalue(self.matrix), self.lanes)


class FramelessJet(Jet):
    """Only the field, whose gradient Σ ∂ₖφᵢ ℓᵢ holds on a geodesic. The rest needs `framed`."""

    def __init__(self, field: Array, framed: Callable[[], Jet]) -> None:
        self.field, self.framed = field, framed

    def add_chart_second(self, flux: Array, hessian: Array) -> None:
        self.framed().add_chart_second(flux, hessian)

    def second(self, flux: Array) -> Second:
        return self.framed().second(flux)

    def conditioning(self) -> Array:
        return self.framed().conditioning()


class GeodesicRule(Rule):
    geometry: TwoPointGeometry

    def __init__(self, geometry: TwoPointGeometry) -> None:
        super().__init__(geometry)
        self.path = geometry.path
        # The generic Hessian holds some 4 n² logs of A numbers for each point and node.
        samples = 4 * geometry.dim**2 * geometry.size
        self.batch = 1024 if self.path == "compiled" else max(8, 2**17 // samples)

    def interpolate(self, nodal: Tangents, shapes: Shapes, need: Need) -> Jet:
        nodes = to_points(shapes.group_nodes())
        values, lengths = nodal.points[nodes], nodal.lengths[nodes].min(axis=1)
        weights, lanes = to_points(shapes.both()), shapes.nodes.shape[-1]

        def framed() -> Jet:
            anchors = Anchors(values, nodal.frames[nodes], lengths)
            return GeodesicJet(self.geometry, shapes, anchors, need)

        enough = need <= (Need.GRADIENT if nodes.shape[1] == 2 else Need.VALUE)
        if enough and isinstance(nodal, GenericTangents) and self.geometry.dim > FEW:
            with suppress(PointError):  # Newton's method may yet succeed
                if found := mean_without_frames(nodal.calls, weights[:, :, 0], values, lengths):
                    field = np.hstack([found[0][:, None], weights[:, :, 1:].mT @ found[1]])
                    return FramelessJet(to_lanes(field, lanes), framed)
        return framed()
