"""Test functions: the variations of a geometric finite element function."""

from typing import NamedTuple

from gfe_geom.interpolation.base import Need, gather
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.batches import Batch
from gfe_geom.spaces.state import State


class Variation(NamedTuple):
    """The inside of a `TestFunction`: nodal steps ``(n, dim)`` along a state."""

    state: State
    steps: Array

    def fields(self, batch: Batch) -> list[Array]:
        """The value and gradient of each factor, ``(G, 1 + d, A, L)``."""
        pairs = zip(self.state.space.factors, self.state.jets(batch, Need.TESTS), strict=True)
        return [
            jet.variation(gather(self.steps[:, f.steps], batch.nodes(f.layout))) for f, jet in pairs
        ]
