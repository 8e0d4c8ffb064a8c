"""Increments of the values and the load together, and the metric that gives their arc length."""

from dataclasses import dataclass

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.scaling import Scaling

# A path whose values move by less than this share of their units is one of the load alone. Without
# the bound, the metric would magnify rounding errors.
_LEAST_EXTENT = 1e-5
_LEAST_OF_OFFSET = 1e-3  # likewise for a factor that is rounded to an offset: see `offsets.py`


@dataclass(frozen=True)
class Increment:
    """A tangent vector of Mⁿ × R: the `steps` of the values, ``(n, dim)``, and that of the load."""

    steps: Array
    load: float

    def __add__(self, other: "Increment") -> "Increment":
        return Increment(self.steps + other.steps, self.load + other.load)

    def __sub__(self, other: "Increment") -> "Increment":
        return Increment(self.steps - other.steps, self.load - other.load)

    def __mul__(self, factor: float) -> "Increment":
        return Increment(self.steps * factor, self.load * factor)


class ArcMetric:
    """The lengths in a diagram of load against displacement that the path so far just fills.

    So they depend on no unit, and a stiff response counts as much as a soft one.

    Parameters
    ----------
    offset : Increment
        From the start of the path to its present end.
    earlier : ArcMetric, optional
        The metric before this end was reached. The diagram never shrinks.

    Attributes
    ----------
    largest_displacement, mean_displacement : array, ``(dim,)``
        For each factor, the largest that the displacement of any node has been, and the largest
        that its root mean square has been.
    load_range : float
        The largest change of the load.
    is_blank : bool
        Whether all values have been zero so far, so that they have no unit.
    """

    def __init__(
        self, scaling: Scaling, offset: Increment, earlier: "ArcMetric | None" = None
    ) -> None:
        self.scaling = scaling
        self.unknowns = unknowns = scaling.unknowns
        root_of_nodes = np.sqrt(unknowns.sum(len(offset.steps)))
        largest = scaling.sizes(offset.steps)
        mean = np.empty(len(largest))
        for piece in unknowns.pieces:
            steps = offset.steps[:, piece]
            mean[piece] = unknowns.norm(steps) / root_of_nodes / np.sqrt(steps.shape[1])
        load_range = abs(offset.load)
        if earlier is not None:
            largest = np.maximum(largest, earlier.largest_displacement)
            mean = np.maximum(mean, earlier.mean_displacement)
            load_range = max(load_range, earlier.load_range)
        self.largest_displacement: Array = largest
        self.mean_displacement: Array = mean
        self.load_range: float = load_range
        self._units = scaling.units(largest, default=np.inf)
        self.is_blank = bool(np.isinf(self._units).all())
        extent = np.clip(np.linalg.norm(mean / self._units), _LEAST_EXTENT, 1)
        scale = np.maximum(self._units * extent, _LEAST_OF_OFFSET * unknowns.offsets)
        self._scale = scale * root_of_nodes

    def dot(self, a: Increment, b: Increment) -> float:
        """Return the inner product of two increments at one point."""
        of_values = self.unknowns.dot(a.steps / self._scale, b.steps / self._scale)
        return of_values + (a.load / self.load_range) * (b.load / self.load_range)

    def norm(self, increment: Increment) -> float:
        """Return the length of `increment`. The whole path so far is about one long."""
        of_values = self.unknowns.norm(increment.steps / self._scale)
        return float(np.hypot(of_values, increment.load / self.load_range))

    def unit(self, increment: Increment) -> Increment:
        """Return `increment` scaled to length one."""
        return increment * (1 / self.norm(increment))

    def error(self, correction: Increment, load: float) -> float:
        """Return the size of a `correction` at `load`, as the stopping rule measures errors."""
        of_values = self.scaling.error(correction.steps, self._units)
        return max(of_values, abs(correction.load) / max(self.load_range, abs(load)))
