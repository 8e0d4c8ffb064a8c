"""Sizes of steps and residuals that do not depend on units.

A curved factor has its own unit of length: a radian, on the unit sphere. A flat factor has none,
so the spread of its values serves.
"""

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.function import GFEFunction
from gfe_geom.spaces.pattern import BlockMatrix


def check_limits(tol: float, max_iterations: int) -> None:
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}.")
    if max_iterations < 1:
        raise ValueError(f"max_iterations must be at least 1, not {max_iterations}.")


def stiffness(u: GFEFunction, matrix: BlockMatrix) -> Array:
    """The size ``(n, dim)`` of each node's own block, factor by factor; never zero."""
    space = u.space
    blocks = matrix.diagonal_blocks()
    sizes = np.empty(blocks.shape[:2])
    for factor in space._factors:
        own = blocks[:, factor.steps, factor.steps]
        size = np.sqrt(np.einsum("nab,nab->n", own, own) / factor.geometry.dim)
        largest = size.max() or np.abs(matrix.data).max() or 1.0
        sizes[:, factor.steps] = np.where(size > 1e-14 * largest, size, largest)[:, None]
    return sizes


class Gauge:
    """The units at one iterate. `earlier` keeps them from shrinking along with a zero solution."""

    def __init__(
        self, u: GFEFunction, earlier: "Gauge | None" = None, matrix: BlockMatrix | None = None
    ) -> None:
        self.factors = u.space._factors
        self.noise = max(factor.geometry.noise for factor in self.factors)
        dim = u.space._target.dim
        self.lengths, self.magnitudes = np.empty(dim), np.empty(dim)
        self.curved = np.empty(dim, bool)
        for factor, tangents in zip(self.factors, u._tangents, strict=True):
            length = magnitude = np.median(tangents.lengths)
            if tangents.straight:
                unit = np.abs(tangents.frames[0]).max()
                magnitude = np.abs(tangents.points).max() / unit
                length = max(np.ptp(tangents.points, axis=0).max() / unit, 1e-4 * magnitude)
            self.lengths[factor.steps], self.magnitudes[factor.steps] = length, magnitude
            self.curved[factor.steps] = not tangents.straight
        self.start: Array = self.lengths.copy() if earlier is None else earlier.start
        self.lengths = np.where(
            self.curved, self.lengths, np.maximum(self.lengths, 1e-4 * self.start)
        )
        if matrix is not None:
            self.stiffness = stiffness(u, matrix)
            # A flat factor that stays at zero still picks up the rounding errors of the others.
            typical = self.stiffness.mean(axis=0)
            floor = 1e-4 * np.sqrt((typical * self.lengths**2).max() / typical)
            self.lengths = np.where(self.curved, self.lengths, np.maximum(self.lengths, floor))
            self.magnitudes = np.maximum(self.magnitudes, self.lengths)

    def sizes(self, steps: Array) -> Array:
        """The longest nodal step of each factor, for each of its unknowns, ``(dim,)``."""
        sizes = np.empty(len(self.lengths))
        for factor in self.factors:
            own = steps[:, factor.steps]
            sizes[factor.steps] = np.sqrt(np.einsum("na,na->n", own, own).max())
        return sizes

    def units(self, steps: Array) -> Array:
        """`lengths`, or for a flat factor that `steps` would move further, that distance."""
        units = np.where(self.curved, self.lengths, np.maximum(self.lengths, self.sizes(steps)))
        return np.where(units > 0, units, 1.0)

    def error(self, steps: Array) -> float:
        """The longest nodal step, relative to the units."""
        return float((self.sizes(steps) / self.units(steps)).max())

    def turn(self, steps: Array) -> float:
        """Like `error`, over the curved factors alone."""
        return float((self.sizes(steps)[self.curved] / self.lengths[self.curved]).max(initial=0))

    def at_rounding(self, residual: Array) -> bool:
        """Whether rounding the nodal values alone could cause this residual."""
        reach = np.sqrt((self.stiffness * self.magnitudes**2).max(axis=1, keepdims=True))
        return bool((np.abs(residual) <= 30 * self.noise * reach * np.sqrt(self.stiffness)).all())


class StoppingRule:
    """Converged means: the estimated error is below `tol`, or stagnates at the rounding level.

    Both are relative to the values, so they also come true where the values run away for lack of
    a solution. Once those have grown, the residual and the step itself must have shrunk as well.
    """

    def __init__(self, tol: float) -> None:
        self.tol, self.previous = tol, np.inf
        self.start: tuple[Array, float] | None = None
        self.longest: Array | float = 0.0

    def runs_away(self, gauge: Gauge, step: Array, residual: Array) -> bool:
        """Whether the values have grown while the residual or the step has not shrunk."""
        sizes, size = gauge.sizes(step), float(np.abs(residual).max())
        self.start = magnitudes, first = self.start or (gauge.magnitudes, size)
        self.longest = np.maximum(self.longest, sizes)
        grown = gauge.magnitudes > 1e3 * magnitudes
        shrunk = size <= 1e-3 * first and (sizes <= 1e-3 * self.longest)[grown].all()
        return bool(grown.any() and not shrunk)

    def __call__(self, gauge: Gauge, step: Array, residual: Array, error: float) -> bool:
        stagnant, self.previous = error > self.previous / 2, error
        if self.runs_away(gauge, step, residual):
            return False
        return error <= self.tol or (stagnant and gauge.at_rounding(residual))
