"""Test functions: the variations of a geometric finite element function."""

from typing import NamedTuple

import numpy as np

from gfe_geom.interpolation.base import Jet, Need
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.batches import Batch
from gfe_geom.spaces.state import State


def variation(jet: Jet, nodes: Array, steps: Array) -> Array:
    """The value and gradient ``(G, 1 + d, A, L)`` of the test function with these nodal steps."""
    tests = jet.tests.reshape(len(nodes), -1, *jet.tests.shape[1:])
    local = np.ascontiguousarray(steps[nodes].mT)
    in_chart = np.einsum("bqkrial,bial->bqkrl", tests, local)
    return jet.push(in_chart.reshape(-1, *in_chart.shape[2:]))


class Variation(NamedTuple):
    """The inside of a `TestFunction`: nodal steps ``(n, dim)`` along a state."""

    state: State
    steps: Array

    def fields(self, batch: Batch) -> list[Array]:
        """The value and gradient of each factor, ``(G, 1 + d, A, L)``."""
        pairs = zip(self.state.space.factors, self.state.jets(batch, Need.TESTS), strict=True)
        return [variation(jet, batch.nodes(f.layout), self.steps[:, f.steps]) for f, jet in pairs]
