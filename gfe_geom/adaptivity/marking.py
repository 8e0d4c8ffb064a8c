"""Which cells to refine: the worst, as far as rounding and the number of nodes allow."""

import numpy as np

from gfe_geom.adaptivity.children import corner_points
from gfe_geom.adaptivity.transfer import Transfer
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.discretisation import Discretisation

_FINEST = 1e-9  # the width of a cell, over the size of its coordinates, that rounding still allows


def marked(estimates: Array, fraction: float) -> Array:
    """The fewest cells with this share of the squared error, the worst first."""
    order = np.argsort(-estimates, kind="stable")
    shares = np.cumsum((estimates[order] / estimates.max()) ** 2)
    least = estimates[order[shares.searchsorted(fraction * shares[-1])]]
    # Cells that tie are all taken, so that rounding does not choose among them.
    return order[estimates[order] >= (1 - 1e-6) * least]


def too_fine(space: Discretisation, cells: Array) -> str:
    """Why one of `cells` cannot be refined, or ``""``."""
    for part in space.grid.parts:
        own = cells[(cells >= part.offset) & (cells < part.offset + part.count)]
        x = corner_points(part.mesh)[own - part.offset]
        size = np.maximum(np.abs(x).max(axis=(1, 2)), 1e-6 * space.grid.diameter)
        if (tiny := np.ptp(x, axis=1).max(axis=1) < _FINEST * size).any():
            return (
                f"the cells at {x[tiny.argmax(), 0].tolist()} are as small as rounding allows. The "
                "solution may have no finite H¹ norm there, as at a vortex or a jump in the data"
            )
    return ""


def within(
    space: Discretisation, cells: Array, limit: float, local: bool
) -> tuple[Transfer | None, bool]:
    """The refinement of as many of `cells` as `limit` allows, and whether that left some out."""
    count = len(cells)
    while count and space.count < limit:
        step = Transfer(space, np.isin(np.arange(space.grid.count), cells[:count]))
        if step.new.count <= limit:
            return step, count < len(cells)
        share = (limit - space.count) / (step.new.count - space.count)
        count = int(0.9 * share * count) if local else 0
    return None, True
