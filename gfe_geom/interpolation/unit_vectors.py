"""Both rules on spheres, hyperboloids and their quotients: q ∝ Σ φᵢ α(q·vᵢ) vᵢ."""

from typing import cast

import numpy as np

from gfe_geom.geometry.base import Tangents
from gfe_geom.geometry.unit_vectors import UnitVectorGeometry, UnitVectorTangents
from gfe_geom.interpolation import unit_vector_derivatives as derivatives
from gfe_geom.interpolation import unit_vector_mean as mean
from gfe_geom.interpolation.base import (
    NO_MINIMUM,
    Jet,
    Need,
    NodalSecond,
    Rule,
    Shapes,
    refuse,
    to_points,
)
from gfe_geom.interpolation.mapped import MappedJet
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property


class UnitVectorJet(Jet):
    """The chart is orthographic: q(s) = √(1 - κ|s|²) q + Σ sₐ Eₐ."""

    def __init__(self, rule: "UnitVectorRule", lifted: Array, shapes: Shapes) -> None:
        geometry, (nodes, phi, dphi) = rule.geometry, shapes
        self.kappa = geometry.kappa
        self.space_form = (geometry.scale, geometry.kappa)
        self.values, self.node_frames = mean.gather(lifted, nodes, self.kappa, geometry.projective)
        solution = mean.solve(self.values, phi, dphi, self.kappa, rule.weight, geometry.projective)
        self.q, self.frame, self.x, self.alpha, self.inverse, self.slopes, found = solution
        refuse(~found, NO_MINIMUM)
        self.rank = geometry.dim
        self._state = (
            phi,
            dphi,
            self.x,
            self.alpha,
            self.inverse,
            self.slopes,
            self.kappa,
            geometry.scale**-0.5,
        )

    @cached_property
    def _jacobi(self) -> tuple[Array, Array, Array, Array]:
        return derivatives.jacobi_fields(*self._state, self.q, self.frame, self.node_frames)

    @property
    def tests(self) -> Array:  # type: ignore[override]
        return self._jacobi[0]

    def cell_forces(self, flux: Array) -> Array:
        return derivatives.cell_forces(*self._state, self.q, self.frame, self.node_frames, flux)

    @cached_property
    def field(self) -> Array:  # type: ignore[override]
        return derivatives.field(self.q, self.frame, self.slopes)

    @cached_property
    def bend(self) -> Array:  # type: ignore[override]
        return (-self.kappa * self.slopes)[:, :, :, None] * self.q[:, None, None]

    def add_chart_second(self, flux: Array, hessian: Array) -> None:
        derivatives.add_chart_second(self.q, self.kappa, flux, hessian)

    def add_second(self, flux: Array, hessian: Array) -> NodalSecond:
        return NodalSecond(*derivatives.add_second(*self._state, *self._jacobi[1:], flux, hessian))

    def conditioning(self) -> Array:
        return 1 / np.linalg.eigvalsh(to_points(self.inverse))[:, -1].reshape(len(self.q), -1)


class UnitVectorRule(Rule):
    geometry: UnitVectorGeometry

    def __init__(self, geometry: UnitVectorGeometry, geodesic: bool) -> None:
        super().__init__(geometry)
        closest = mean.COSINE if geometry.projective else mean.ONE
        self.weight = mean.ARC if geodesic else closest

    def interpolate(self, nodal: Tangents, shapes: Shapes, need: Need) -> Jet:
        jet = UnitVectorJet(self, cast(UnitVectorTangents, nodal).lifted, shapes)
        embedding = self.geometry.embedding
        return jet if embedding is None else MappedJet(jet, embedding)
