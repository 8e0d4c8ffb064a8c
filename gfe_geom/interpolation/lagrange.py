"""Lagrange interpolation of packed points: the rule of flat space, and step one of a projection."""

import numpy as np

from gfe_geom.geometry.base import Tangents
from gfe_geom.geometry.euclidean import FlatTangents
from gfe_geom.interpolation.base import Jet, Need, NodalSecond, Rule, Shapes
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property


class LagrangeJet(Jet):
    """The chart is the identity of the packed points."""

    bend = None

    def __init__(self, nodal: Tangents, shapes: Shapes) -> None:
        self.nodal, self.nodes, self.shapes = nodal, shapes.group_nodes(), shapes.both()
        values = nodal.points[self.nodes]
        # Differences keep the digits of the gradient where the values are large.
        self.field = np.einsum("gikl,gilA->gkAl", self.shapes, values - values[:, :1], order="C")
        self.field[:, 0] += values[:, 0].mT
        groups, _, self.rank, lanes = self.field.shape
        self.frame = np.tile(np.eye(self.rank)[..., None], (groups, 1, 1, lanes))
        self.flat = isinstance(nodal, FlatTangents)
        if self.flat:
            self.space_form = (1.0, 0.0)
            self.slopes = np.ascontiguousarray(self.field[:, 1:])

    @cached_property
    def tests(self) -> Array:  # type: ignore[override]
        frames = np.ascontiguousarray(self.nodal.frames[self.nodes].transpose(0, 4, 1, 3, 2))
        return np.multiply(
            self.shapes.swapaxes(1, 2)[:, :, None, :, None], frames[:, None], order="C"
        )

    def add_chart_second(self, flux: Array, hessian: Array) -> None:
        pass

    def add_second(self, flux: Array, hessian: Array) -> NodalSecond | None:
        if self.flat:
            return None
        force = np.einsum("gikl,gkAl->gilA", self.shapes, flux)
        accelerations = self.nodal.accelerations[self.nodes]
        return NodalSecond(None, np.einsum("gilA,gilAab->giabl", force, accelerations, order="C"))

    def conditioning(self) -> Array:
        return np.ones_like(self.field[:, 0, 0])


class LagrangeRule(Rule):
    def interpolate(self, nodal: Tangents, shapes: Shapes, need: Need) -> Jet:
        return LagrangeJet(nodal, shapes)
