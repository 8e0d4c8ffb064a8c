"""The nonconforming rule: the polynomial through the nodal values, in the surrounding space."""

from gfe_geom.geometry.base import Tangents
from gfe_geom.interpolation.base import Jet, Need, Shapes
from gfe_geom.interpolation.lagrange import LagrangeRule


class NonconformingRule(LagrangeRule):
    """Σ φᵢ vᵢ, which any nodal values have."""

    def __call__(self, nodal: Tangents, shapes: Shapes, need: Need) -> Jet:
        return self.interpolate(nodal, shapes, need)
